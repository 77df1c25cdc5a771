"""Fitted functions as formulas for people to read."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter, latex_escape
from sympy.printing.str import StrPrinter

_DIGITS = 5
# A number this short was chosen, as a centre or a knot is, and not fitted. It is shown whole.
_CHOSEN_DIGITS = 12


def weighted_sum(coefficients: Iterable[float], terms: Sequence[sympy.Expr]) -> sympy.Expr:
    """Sum coefficient * term, without multiplying into a bracket such as (x - 1500)."""
    products = []
    for coefficient, term in zip(coefficients, terms, strict=True):
        factor, rest = term.as_coeff_Mul()
        if coefficient:
            products.append(sympy.Mul(float(coefficient) * factor, rest, evaluate=not rest.is_Add))
    return sympy.Add(*products)


def _short(number: float) -> str:
    is_chosen = float(f"{number:.{_CHOSEN_DIGITS}g}") == number
    return f"{number:.{_CHOSEN_DIGITS if is_chosen else _DIGITS}g}"


def _rounded_constant(expression: sympy.Expr, noise: float) -> sympy.Expr:
    """Round the constant term no coarser than the noise: it may be a large map coordinate."""
    constant, rest = expression.as_coeff_Add()
    if not constant:
        return expression
    needed = math.ceil(math.log10(abs(constant) / noise)) + 1
    return rest + float(f"{float(constant):.{min(max(_DIGITS, needed), _CHOSEN_DIGITS)}g}")


class _Text(StrPrinter):  # type: ignore[misc]
    def _print_Float(self, number: Any) -> str:
        return _short(float(number))


class _Latex(LatexPrinter):  # type: ignore[misc]
    def _print_Float(self, number: Any) -> str:
        mantissa, _, exponent = _short(float(number)).partition("e")
        return rf"{mantissa} \cdot 10^{{{int(exponent)}}}" if exponent else mantissa

    def _print_Symbol(self, symbol: Any, style: str = "plain") -> str:
        name: str = symbol.name
        if re.fullmatch(r"[^\W\d_]\d*'?", name):
            return str(super()._print_Symbol(symbol, style))
        # A column's name is text, whatever signs it holds.
        return rf"\text{{{latex_escape(name)}}}"


def as_text(name: str, expression: sympy.Expr, noise: float) -> str:
    """``name = expression``, rounded to what matters beside a residual deviation of `noise`."""
    return f"{name} = {_Text().doprint(_rounded_constant(expression, noise))}"


def as_latex(name: str, expression: sympy.Expr, noise: float) -> str:
    """The same in LaTeX."""
    sides = sympy.Symbol(name), _rounded_constant(expression, noise)
    return " = ".join(_Latex({"mul_symbol": r"\,"}).doprint(side) for side in sides)
