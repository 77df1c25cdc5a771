"""Recover the formula of a numpy function by running it on symbols."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy

_ELEMENTARY: dict[str, Callable[[Any], Any]] = {
    **{name: getattr(sympy, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"arc{name}": getattr(sympy, f"a{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "exp": sympy.exp,
    "log": sympy.log,
    "log1p": lambda x: sympy.log(1 + x),
    "sqrt": sympy.sqrt,
}


def _formula(value: Any) -> Any:
    if isinstance(value, _Traced):
        return value.formula
    number = float(value)
    return sympy.Integer(int(number)) if number.is_integer() else sympy.Float(number)


def _binary(operation: Callable[[Any, Any], Any]) -> tuple[Any, Any]:
    def forward(self: _Traced, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented  # numpy then broadcasts it
        return _Traced(operation(self.formula, _formula(other)))

    def reflected(self: _Traced, other: Any) -> Any:
        return _Traced(operation(_formula(other), self.formula))

    return forward, reflected


class _Traced:
    """An array element that records what is done to it."""

    def __init__(self, formula: Any) -> None:
        self.formula = formula

    __add__, __radd__ = _binary(operator.add)
    __sub__, __rsub__ = _binary(operator.sub)
    __mul__, __rmul__ = _binary(operator.mul)
    __truediv__, __rtruediv__ = _binary(operator.truediv)
    __pow__, __rpow__ = _binary(operator.pow)

    def __neg__(self) -> _Traced:
        return _Traced(-self.formula)

    def __abs__(self) -> _Traced:
        return _Traced(abs(self.formula))

    def __bool__(self) -> bool:
        raise TypeError("A branch on the data has no single formula.")

    def __eq__(self, other: object) -> bool:
        return bool(self)

    def __getattr__(self, name: str) -> Callable[[], _Traced]:
        # On an array of objects, np.sin calls each element's method `sin`.
        if name not in _ELEMENTARY:
            raise AttributeError(name)
        return lambda: _Traced(_ELEMENTARY[name](self.formula))


def trace(function: Callable[[Any], Any], variables: Sequence[sympy.Symbol]) -> list[sympy.Expr] | None:
    """The formulas of the outputs of `function` for one row, or None if it cannot run on symbols."""
    row = np.empty((1, len(variables)), dtype=object)
    row[0] = [_Traced(variable) for variable in variables]
    try:
        outputs = function(row)
        return [] if outputs is None else [_formula(output) for output in np.ravel(outputs)]
    except Exception:  # Anyone's code may fail in any way on symbols, and a formula is optional.
        return None
