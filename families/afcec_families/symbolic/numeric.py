"""Turn a sympy expression into a numpy function, with nodes for what sympy would rewrite."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import sympy
from sympy.core.parameters import distribute

Function = Callable[[Sequence[Any]], Any]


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


def _erf(x: Any) -> Any:
    from scipy.special import erf

    return erf(x)


_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
UFUNCS: dict[Any, Callable[[Any], Any]] = {
    **{getattr(sympy, name): getattr(np, name) for name in (*_CIRCULAR, "exp", "log", "sign")},
    **{getattr(sympy, f"a{name}"): getattr(np, f"arc{name}") for name in _CIRCULAR},
    sympy.Abs: np.abs,
    sympy.erf: _erf,
    # Nobody can type these, but sympy's simplifications and derivatives bring them in.
    sympy.cot: lambda x: 1 / np.tan(x),
    sympy.DiracDelta: np.zeros_like,
}
OWN_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    Exp: np.exp,
    Larger: np.maximum,
    Smaller: np.minimum,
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


def compile_together(rows: Sequence[Sequence[sympy.Expr]], symbols: Sequence[sympy.Symbol]) -> Function:
    """As `compile_tree`, for lists of expressions. What they have in common is computed once."""
    program = _Program(symbols)
    outputs = [[program.place(node) for node in row] for row in rows]

    def run(values: Sequence[Any]) -> list[list[Any]]:
        results = list(values)
        for function, arguments in program.steps:
            results.append(function(*[results[i] for i in arguments]))
        return [[results[i] for i in row] for row in outputs]

    return run


class _Program:
    """Steps that each apply a function to the results at earlier places. The symbols' values come first."""

    def __init__(self, symbols: Sequence[sympy.Symbol]) -> None:
        self.symbols = symbols
        self.steps: dict[tuple[Callable[..., Any], tuple[int, ...]], int] = {}
        self.places = {symbol: i for i, symbol in enumerate(symbols)}

    def place(self, node: sympy.Expr) -> int:
        if node not in self.places:
            self.places[node] = self._new_place(node)
        return self.places[node]

    def _new_place(self, node: sympy.Expr) -> int:
        if node.is_number and not node.has(*OWN_FUNCTIONS):
            number = compile_tree(node, ())(())
            return self._step(lambda: number)
        if node.is_Add or node.is_Mul:
            # What depends only on later symbols comes first, as parameters are smaller arrays than points.
            terms = sorted(_operands(node, node.func), key=self._first_symbol, reverse=True)
            combine = partial(self._step, operator.add if node.is_Add else operator.mul)
            return reduce(combine, map(self.place, terms or [node.func()]))
        if node.is_Pow and node.exp in (1, 2, 3, 4):
            return reduce(partial(self._step, operator.mul), [self.place(node.base)] * int(node.exp))
        function = operator.pow if node.is_Pow else OWN_FUNCTIONS.get(node.func) or UFUNCS[node.func]
        return self._step(function, *map(self.place, node.args))

    def _first_symbol(self, node: sympy.Expr) -> int:
        return min(map(self.symbols.index, node.free_symbols), default=len(self.symbols))

    def _step(self, function: Callable[..., Any], *arguments: int) -> int:
        return self.steps.setdefault((function, arguments), len(self.symbols) + len(self.steps))


def _operands(node: sympy.Expr, kind: Any) -> list[sympy.Expr]:
    """Those of a sum or a product, through its brackets, without the zeros or ones that change nothing."""
    if node.func is not kind:
        return [] if node == kind.identity else [node]
    return [operand for argument in node.args for operand in _operands(argument, kind)]
