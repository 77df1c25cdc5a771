"""Turn a sympy expression into a numpy function, with nodes for what sympy would rewrite."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import sympy
from sympy.core.parameters import distribute

Function = Callable[[Sequence[Any]], Any]


class Exp(sympy.Function):  # type: ignore[misc]
    """exp, kept whole. sympy splits exp(x - 1007.5) into two factors that are both beyond a float."""


class Larger(sympy.Function):  # type: ignore[misc]
    """The larger of two values."""


class Smaller(sympy.Function):  # type: ignore[misc]
    """The smaller of two values."""


class Bearing(sympy.Function):  # type: ignore[misc]
    """atan2, kept whole."""


class Remainder(sympy.Function):  # type: ignore[misc]
    """What is left of a division, with the sign of the divisor."""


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


_FUNCTIONS = {
    Exp: sympy.exp,
    Larger: sympy.Max,
    Smaller: sympy.Min,
    Bearing: sympy.atan2,
    Remainder: sympy.Mod,
}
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


def _erf(x: Any) -> Any:
    from scipy.special import erf

    return erf(x)


_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
UFUNCS: dict[Any, Callable[[Any], Any]] = {
    **{getattr(sympy, name): getattr(np, name) for name in (*_CIRCULAR, "exp", "log", "sign")},
    **{getattr(sympy, f"a{name}"): getattr(np, f"arc{name}") for name in _CIRCULAR},
    sympy.Abs: np.abs,
    sympy.erf: _erf,
    # Nobody can type it, but sympy's simplifications bring it in.
    sympy.cot: lambda x: 1 / np.tan(x),
}
OWN_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    Exp: np.exp,
    Larger: np.maximum,
    Smaller: np.minimum,
    Bearing: np.arctan2,
    Remainder: np.remainder,
    Where: lambda holds, value, otherwise=np.nan: np.where(holds, value, otherwise),
    Below: lambda a, b: np.less(a, b) * 1.0,
    AtMost: lambda a, b: np.less_equal(a, b) * 1.0,
    Both: np.minimum,
    Either: np.maximum,
}


def compile_tree(node: sympy.Expr, symbols: Sequence[sympy.Symbol]) -> Function:
    """A function of one list, which holds a number or an array for each of `symbols`.

    Raises KeyError for a kind of node that is not on the list.
    """
    if node.is_Symbol:
        return operator.itemgetter(symbols.index(node))
    if node.is_number and not node.has(*OWN_FUNCTIONS):
        number = np.float64(node) if node.is_extended_real else np.float64(math.nan)
        return lambda values: number
    first, *others = (compile_tree(argument, symbols) for argument in node.args)
    if node.is_Add or node.is_Mul:
        combine = operator.add if node.is_Add else operator.mul
        return lambda values: reduce(combine, (other(values) for other in others), first(values))
    if node.is_Pow and node.exp in (3, 4):  # numpy's general power is ten times slower.
        return lambda values: math.prod([first(values)] * int(node.exp))
    if node.is_Pow:
        return lambda values: first(values) ** others[0](values)
    function = OWN_FUNCTIONS.get(node.func) or UFUNCS[node.func]
    return lambda values: function(first(values), *(other(values) for other in others))
