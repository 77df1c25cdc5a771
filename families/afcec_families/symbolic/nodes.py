"""The parts of a formula that sympy would rewrite, or treat as complex, if it knew what they were."""

from __future__ import annotations

from collections.abc import Mapping

import sympy
from sympy.core.parameters import distribute


class Exp(sympy.Function):  # type: ignore[misc]
    """exp, kept whole. sympy splits exp(x - 1007.5) into two factors that are both beyond a float."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return self


class Larger(sympy.Function):  # type: ignore[misc]
    """The larger of two values."""


class Smaller(sympy.Function):  # type: ignore[misc]
    """The smaller of two values."""


class Where(sympy.Function):  # type: ignore[misc]
    """A condition, the value where it holds, and the value elsewhere. Without the last, it is undefined."""


class Condition(sympy.Function):  # type: ignore[misc]
    """One where something holds, and zero elsewhere."""


class Below(Condition):
    """a < b."""


class AtMost(Condition):
    """a <= b."""


class Both(Condition):
    """Two conditions hold."""


class Either(Condition):
    """At least one of two conditions holds."""


_FUNCTIONS = {Exp: sympy.exp, Larger: sympy.Max, Smaller: sympy.Min}
_LOGIC = {Below: sympy.Lt, AtMost: sympy.Le, Both: sympy.And, Either: sympy.Or}


def in_sympy(node: sympy.Expr, values: Mapping[sympy.Symbol, sympy.Expr]) -> sympy.Expr:
    """The formula in sympy's own terms, with values put in and its brackets kept as they were written."""
    if not node.args:
        return values.get(node, node)
    if isinstance(node, Condition):
        return sympy.Piecewise((1, _logic(node, values)), (0, True))
    if isinstance(node, Where):
        first, *other = (in_sympy(branch, values) for branch in node.args[1:])
        return sympy.Piecewise((first, _logic(node.args[0], values)), *((branch, True) for branch in other))
    arguments = [in_sympy(argument, values) for argument in node.args]
    if node.is_Mul:
        return _product(arguments)
    with distribute(False):
        is_worked_out = node.is_Add or all(argument.is_number for argument in arguments)
        return _FUNCTIONS.get(node.func, node.func)(*arguments, evaluate=is_worked_out)


def _logic(condition: sympy.Expr, values: Mapping[sympy.Symbol, sympy.Expr]) -> sympy.Basic:
    convert = _logic if isinstance(condition, Both | Either) else in_sympy
    return _LOGIC[condition.func](*(convert(argument, values) for argument in condition.args))


def _product(factors: list[sympy.Expr]) -> sympy.Expr:
    flat = [part for factor in factors for part in sympy.Mul.make_args(factor)]
    number = sympy.Mul(*(factor for factor in flat if factor.is_number))
    others = [factor for factor in flat if not factor.is_number]
    if number.is_zero or not others:
        return number
    leading = () if number == 1 else sympy.Mul.make_args(number)
    return sympy.Mul(*leading, *others, evaluate=False)
