"""Fitted functions as formulas: recovered by running numpy code on symbols, and printed for people."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import sympy
from sympy.printing.latex import LatexPrinter, latex_escape
from sympy.printing.str import StrPrinter

from afcec._arrays import Array

_ELEMENTARY: dict[str, Callable[[Any], Any]] = {
    **{name: getattr(sympy, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"arc{name}": getattr(sympy, f"a{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "exp": sympy.exp,
    "log": sympy.log,
    "log1p": lambda x: sympy.log(1 + x),
    "sqrt": sympy.sqrt,
}
_LEAST_DIGITS, _EVERY_DIGIT = 5, 17
# A number this short was chosen, as a centre or a knot is, and not fitted. It is shown whole.
_CHOSEN_DIGITS = 12
# In residual deviations: how far rounding may move a curve, and the size of a term that is left out.
_TOLERANCE, _NEGLIGIBLE = 0.03, 1e-6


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


def weighted_sum(coefficients: Iterable[float], terms: Sequence[sympy.Expr]) -> sympy.Expr:
    """Sum coefficient * term, without multiplying into a bracket such as (x - 1500)."""
    products = []
    for coefficient, term in zip(coefficients, terms, strict=True):
        factor, rest = term.as_coeff_Mul()
        if coefficient:
            products.append(sympy.Mul(float(coefficient) * factor, rest, evaluate=not rest.is_Add))
    return sympy.Add(*products)


class Equation:
    """``name = expression``, with the digits that matter beside the `noise` over the `extent` (2, q)."""

    def __init__(
        self, name: str, expression: sympy.Expr, variables: Sequence[str], extent: Array, noise: float
    ) -> None:
        self._name, self._expression = sympy.Symbol(name), expression
        floats = sorted(expression.atoms(sympy.Float))
        exact = np.array(floats, dtype=np.float64)
        self._numbers = {number: repr(float(number)) for number in floats}
        try:
            terms = _compile_terms(expression, variables, floats, _probes(extent))
            sizes = np.abs(terms(exact)).max(axis=1)
        except Exception:  # A plugin's formula may use a function that numpy lacks. It keeps every digit.
            return
        sized = zip(sympy.Add.make_args(expression), sizes, strict=True)
        self._expression = sympy.Add(*(term for term, size in sized if not size < _NEGLIGIBLE * noise))
        self._numbers = dict(zip(floats, _rounded(exact, terms, _TOLERANCE * noise), strict=True))

    @property
    def text(self) -> str:
        """As Python would have it."""
        return f"{self._name.name} = {_Text(self._numbers).doprint(self._expression)}"

    @property
    def latex(self) -> str:
        """In LaTeX."""
        printer = _Latex(self._numbers, {"mul_symbol": r"\,"})
        return f"{printer.doprint(self._name)} = {printer.doprint(self._expression)}"


def as_typed(function: Any, variables: Sequence[str], extent: Array, noise: float) -> str | None:
    """A function in its family's own `text`, with an `Equation`'s digits. None if a number does nothing."""
    family, probes = function.family, _probes(extent).T

    def values(numbers: Array) -> Array:
        with np.errstate(all="ignore"):
            return (family.evaluate(probes, numbers[:-1]) + numbers[-1])[None]  # type: ignore[no-any-return]

    exact = np.append(function.coefficients, function.intercept)
    for others in 1 - np.eye(len(exact))[:-1]:
        if np.abs(values(exact * others) - values(exact)).max() < _NEGLIGIBLE * noise:
            return None
    *coefficients, intercept = map(float, _rounded(exact, values, _TOLERANCE * noise))
    named = family.named_parameters(np.array(coefficients), intercept) | family.fixed_parameters
    return str(family.text(variables, {name: _short(value, _EVERY_DIGIT) for name, value in named.items()}))


def _probes(extent: Array) -> Array:
    """Points (q, n) all over a box. They crowd towards its faces, since data may span many decades."""
    near_an_end = np.append(0, np.geomspace(1e-9, 1e-2, 40))
    shares = np.concatenate([near_an_end, np.linspace(0.01, 0.99, 300), 1 - near_an_end])
    rng = np.random.default_rng(0)
    return np.array([low + (high - low) * rng.permutation(shares) for low, high in extent.T])


def _compile_terms(
    expression: sympy.Expr, variables: Sequence[str], floats: Sequence[sympy.Float], probes: Array
) -> Callable[[Array], Array]:
    """The value of each term at each probe, as a function of the numbers in the expression."""
    # Every symbol is replaced, so that no user's text is in the code that sympy compiles.
    atoms = [*map(sympy.Symbol, variables), *floats]
    placeholders = {atom: sympy.Symbol(f"_{i}") for i, atom in enumerate(atoms)}
    with sympy.evaluate(False):
        terms = [term.xreplace(placeholders) for term in sympy.Add.make_args(expression)]
    function = sympy.lambdify(list(placeholders.values()), terms, ["scipy", "numpy"], docstring_limit=0)

    def values(numbers: Array) -> Array:
        with np.errstate(all="ignore"):
            results = function(*probes, *numbers)
        return np.array([np.broadcast_to(result, probes.shape[1:] or 1) for result in results], np.float64)

    return values


def _rounded(exact: Array, terms: Callable[[Array], Array], tolerance: float) -> list[str]:
    """Each number with as few digits as keep the sum of the terms within the tolerance."""
    truth = terms(exact).sum(axis=0)
    defined = np.isfinite(truth)

    def written(digits: Sequence[int]) -> list[str]:
        return [_short(number, count) for number, count in zip(exact.tolist(), digits, strict=True)]

    def suffices(digits: Sequence[int]) -> bool:
        values = terms(np.array(written(digits), np.float64))[:, defined].sum(axis=0)
        return bool((np.abs(values - truth[defined]) <= tolerance).all())

    # First a count for all, and then each number gives up the digits that it does not need.
    counts = range(_LEAST_DIGITS, _EVERY_DIGIT)
    digits = [next((count for count in counts if suffices([count] * len(exact))), _EVERY_DIGIT)] * len(exact)
    for i, most in enumerate(digits):
        fewer = (n for n in range(_LEAST_DIGITS, most) if suffices([*digits[:i], n, *digits[i + 1 :]]))
        digits[i] = next(fewer, most)
    return written(digits)


def _short(number: float, digits: int) -> str:
    is_chosen = float(f"{number:.{_CHOSEN_DIGITS}g}") == number
    return f"{number:.{_CHOSEN_DIGITS if is_chosen else digits}g}"


class _Numbers:
    """Makes a sympy printer write each number as it is told."""

    def __init__(self, numbers: dict[Any, str], *settings: Any) -> None:
        super().__init__(*settings)
        # Printers take the sign off a number before they print it.
        self._numbers = {abs(float(number)): text.lstrip("-") for number, text in numbers.items()}

    def _digits(self, number: Any) -> str:
        size = abs(float(number))
        return "-" * bool(number < 0) + self._numbers.get(size, repr(size))


class _Text(_Numbers, StrPrinter):  # type: ignore[misc]
    def _print_Float(self, number: Any) -> str:
        return self._digits(number)


class _Latex(_Numbers, LatexPrinter):  # type: ignore[misc]
    def _print_Float(self, number: Any) -> str:
        mantissa, _, exponent = self._digits(number).partition("e")
        return rf"{mantissa} \cdot 10^{{{int(exponent)}}}" if exponent else mantissa

    def _print_Symbol(self, symbol: Any, style: str = "plain") -> str:
        name: str = symbol.name
        if re.fullmatch(r"[^\W\d_]\d*'?", name):
            return str(super()._print_Symbol(symbol, style))
        # A column's name is text, whatever signs it holds.
        return rf"\text{{{latex_escape(name)}}}"
