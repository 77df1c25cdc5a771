"""The family of one formula."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import sympy

from afcec import FitError, NonlinearFamily
from afcec_families._support import Array
from afcec_families.symbolic.analysis import Formula, analyse
from afcec_families.symbolic.guessing import first_guesses


def _as_text(expr: Any) -> str:
    """A sympy expression goes through the same parser as text, and so meets the same limits."""
    if isinstance(expr, sympy.Equality):
        return f"{_as_text(expr.lhs)} = {_as_text(expr.rhs)}"
    if isinstance(expr, sympy.Expr):
        if expr.has(sympy.I, sympy.oo, -sympy.oo, sympy.zoo, sympy.nan):
            raise ValueError(f"The expression {expr} is not real and finite.")
        # In text these would be read as parameters.
        constants = expr.atoms(sympy.NumberSymbol) - {sympy.pi}
        return str(expr.xreplace({constant: constant.evalf(17) for constant in constants}))
    if not isinstance(expr, str):
        raise ValueError(f"expr must be text such as 'a*x**2 + b', or a sympy expression; got {expr!r}.")
    return expr


def _as_names(variables: str | Sequence[Any] | None) -> tuple[str, ...] | None:
    if variables is None:
        return None
    names = variables.replace(",", " ").split() if isinstance(variables, str) else list(map(str, variables))
    if len(set(names)) < len(names):
        raise ValueError(f"variables must be different names; got {variables!r}.")
    return tuple(names)


def _as_initial(initial: Any) -> tuple[tuple[str, float], ...]:
    try:
        return tuple(sorted((str(name), float(value)) for name, value in dict(initial or {}).items()))
    except (TypeError, ValueError):
        raise ValueError(f"initial must map names to numbers, as {{'w': 3}}; got {initial!r}.") from None


def _as_bounds(bounds: Any) -> tuple[tuple[str, tuple[float, float]], ...]:
    try:
        pairs = {
            str(name): (float(-math.inf if low is None else low), float(math.inf if high is None else high))
            for name, (low, high) in dict(bounds or {}).items()
        }
        if not all(low < high for low, high in pairs.values()):
            raise ValueError
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must map names to (low, high) with low < high, as {{'w': (0, None)}}; got {bounds!r}."
        ) from None
    return tuple(sorted(pairs.items()))


@attrs.frozen(repr=False)
class Symbolic(NonlinearFamily):
    """The functions that a formula gives as its parameters vary.

    A formula that is linear in its parameters runs on the fast engine. Like every family, it gains a
    constant term if it has none.

    Parameters
    ----------
    expr : str or sympy expression
        Such as ``"a*sin(w*x + p)"``. Every name that is not a variable, a function or ``pi`` is a
        parameter. Text is parsed, never evaluated.
    variables : sequence of str, optional
        The names of the explanatory coordinates, in order. By default ``x``, or ``x1, x2, ...``.
        If they are all names of columns, they stand for those columns.
    initial : mapping of str to float, optional
        Starting values. Without one, a parameter is searched for.
    bounds : mapping of str to (low, high), optional
        None leaves a side open.

    Examples
    --------
    >>> x = np.linspace(0, 3, 100)
    >>> fitted = Symbolic("a*exp(b*x) + c").fit(x, 2 * np.exp(-1.5 * x) + 1)
    >>> {name: round(value, 4) for name, value in fitted.parameters.items()}
    {'a': 2.0, 'b': -1.5, 'c': 1.0}
    """

    expr: str = attrs.field(converter=_as_text)
    variables: tuple[str, ...] | None = attrs.field(default=None, converter=_as_names)
    initial: tuple[tuple[str, float], ...] = attrs.field(default=None, converter=_as_initial)
    bounds: tuple[tuple[str, tuple[float, float]], ...] = attrs.field(default=None, converter=_as_bounds)

    def __attrs_post_init__(self) -> None:
        known = sorted(parameter.name for parameter in (*self._formula.shape, *self._formula.linear))
        endings = tuple(variable.name for variable in self._formula.variables)
        for factor, term in zip(self._formula.linear, self._formula.parts[1:], strict=True):
            if term.is_number and factor.name.endswith(endings):
                warnings.warn(
                    f"In {self.expr!r}, {factor} is read as one constant. Is a * missing?", stacklevel=3
                )
        for name, _ in (*self.initial, *self.bounds):
            if name not in known:
                raise ValueError(f"{name!r} is not a parameter of {self.expr!r}. It has: {', '.join(known)}.")
        for name, value in self.initial:
            low, high = dict(self.bounds).get(name, (-math.inf, math.inf))
            if not (math.isfinite(value) and low <= value <= high):
                raise ValueError(
                    f"The initial value of {name!r} must be finite and within its bounds; got {value}."
                )

    def __repr__(self) -> str:
        options: Mapping[str, Any] = {
            "variables": self.variables,
            "initial": dict(self.initial),
            "bounds": dict(self.bounds),
        }
        return f"Symbolic({self.expr!r}{''.join(f', {k}={v!r}' for k, v in options.items() if v)})"

    @property
    def _formula(self) -> Formula:
        return analyse(self.expr, self.variables, frozenset(dict(self.bounds)))

    @property
    def shape_names(self) -> list[str]:
        return [parameter.name for parameter in self._formula.shape]

    def for_columns(self, explanatory: Sequence[str], dependent: Sequence[str]) -> Symbolic:
        if self.variables is None or not set(self.variables) <= {*explanatory, *dependent}:
            return self
        if set(self.variables) != set(explanatory):
            raise FitError(
                f"The expression {self.expr!r} is a function of the columns {', '.join(self.variables)}. "
                f"Leave those explanatory, with manifold_dim={len(self.variables)}."
            )
        return attrs.evolve(self, variables=explanatory)

    def _coordinates(self, X: Array) -> list[Array]:
        names = [variable.name for variable in self._formula.variables]
        if X.shape[1] != len(names):
            raise FitError(
                f"The expression {self.expr!r} is a function of {', '.join(names)}, but a function of "
                f"{X.shape[1]} coordinates is needed. Write it in x1, x2, ..., "
                f"or pass manifold_dim={len(names)}."
            )
        return list(X.T)

    def parts(self, X: Array, shape: Any) -> list[Any]:
        values = [*self._coordinates(X), *shape]
        return [part(values) for part in self._formula.compiled_parts]

    def gradient(self, X: Array, coefficients: Array) -> Array:
        values = [*self._coordinates(X), *coefficients]
        return np.array(
            [np.broadcast_to(slope(values), len(X)) for slope in self._formula.compiled_gradient]
        ).T

    def guesses(self, X: Array, y: Array) -> Array:
        self._coordinates(X)
        return first_guesses(self._formula, X, dict(self.initial))

    def shape_bounds(self) -> tuple[Array, Array]:
        low, high = np.transpose(
            [dict(self.bounds).get(name, (-np.inf, np.inf)) for name in self.shape_names]
        )
        return low, high

    def terms(self, variables: Sequence[sympy.Symbol]) -> list[sympy.Expr]:
        names = dict(zip(self._formula.variables, variables, strict=True))
        return [part.xreplace(names) for part in self._formula.parts[1:]]

    def expression(self, variables: Sequence[sympy.Symbol], coefficients: Array) -> sympy.Expr:
        formula = self._formula
        values = dict(zip(formula.symbols, [*variables, *map(sympy.Float, coefficients)], strict=True))
        fixed, *terms = (part.xreplace(values) for part in formula.parts)
        if self.is_linear and fixed.is_number:
            fixed = 0  # The intercept has absorbed it.
        return fixed + sum(values[factor] * term for factor, term in zip(formula.linear, terms, strict=True))

    def named_parameters(self, coefficients: Array, intercept: float) -> dict[str, float]:
        formula = self._formula
        names = [parameter.name for parameter in (*formula.shape, *formula.linear)]
        found = dict(sorted(zip(names, coefficients.tolist(), strict=True)))
        if self.is_linear and formula.parts[0].is_number:
            intercept -= float(formula.parts[0])
        # If the formula has a constant of its own, the intercept is that parameter.
        for factor, term in zip(formula.linear, formula.parts[1:], strict=True):
            if term.is_number and term != 0:
                return found | {factor.name: found[factor.name] + intercept / float(term)}
        return found | {"intercept_" if "intercept" in found else "intercept": intercept}
