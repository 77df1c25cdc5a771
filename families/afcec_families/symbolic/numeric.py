"""Turn a sympy expression into a numpy function, without generating any code."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import sympy

from afcec_families.symbolic import nodes

Function = Callable[[Sequence[Any]], Any]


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
    nodes.Exp: np.exp,
    nodes.Larger: np.maximum,
    nodes.Smaller: np.minimum,
    nodes.Where: lambda holds, value, otherwise=np.nan: np.where(holds, value, otherwise),
    nodes.Below: lambda a, b: np.less(a, b) * 1.0,
    nodes.AtMost: lambda a, b: np.less_equal(a, b) * 1.0,
    nodes.Both: np.minimum,
    nodes.Either: np.maximum,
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
