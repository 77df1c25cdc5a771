"""What an expression is made of: its variables, and which parameters enter linearly."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from functools import cached_property, lru_cache

import sympy

from afcec_families.symbolic.numeric import Function, compile_tree
from afcec_families.symbolic.parser import parse

MAX_PARAMETERS = 50


class Formula:
    """An expression as ``parts[0] + linear[0] * parts[1] + ...``, whose parts depend on `shape`.

    Its compiled functions take the values of the variables, the shape and the linear parameters.
    """

    def __init__(self, text: str, variables: tuple[str, ...] | None, bounded: frozenset[str]) -> None:
        self.expression, left = parse(text)
        names = sorted(symbol.name for symbol in self.expression.free_symbols)
        if left in names:
            raise ValueError(f"{left!r} stands on both sides of the '='. Solve the equation for it.")
        self.variables = [sympy.Symbol(name) for name in variables or _default_variables(names)]
        if not self.expression.free_symbols & set(self.variables):
            raise ValueError(
                f"The expression {text!r} does not depend on {', '.join(map(str, self.variables))}. "
                "Write it in x, or in x1, x2, ..., or list its variables with the option `variables`."
            )
        parameters = [symbol for name in names if (symbol := sympy.Symbol(name)) not in self.variables]
        if len(parameters) > MAX_PARAMETERS:
            raise ValueError(
                f"The expression has {len(parameters)} parameters, and the limit is {MAX_PARAMETERS}."
            )

        # A bound needs the iterative solver, so a bounded parameter counts as part of the shape.
        self.linear: list[sympy.Symbol] = []
        for parameter in parameters:
            if parameter.name not in bounded and _degree(self.expression, {*self.linear, parameter}) <= 1:
                self.linear.append(parameter)
        self.shape = [parameter for parameter in parameters if parameter not in self.linear]
        self.symbols = [*self.variables, *self.shape, *self.linear]
        self.parts = [_part(self.expression, self.linear, factor) for factor in (None, *self.linear)]
        try:
            self.compiled_parts = [self.compile(part) for part in self.parts]
        except KeyError as error:
            raise ValueError(f"The expression {text!r} needs {error}, which is not supported.") from None

    def compile(self, node: sympy.Expr) -> Function:
        """A numpy function for a piece of the expression."""
        return compile_tree(node, self.symbols)

    @cached_property
    def compiled_gradient(self) -> list[Function]:
        """The derivative by each parameter of the shape."""
        return [self.compile(_derivative(self.expression, parameter)) for parameter in self.shape]


analyse = lru_cache(maxsize=256)(Formula)


def _default_variables(names: Sequence[str]) -> list[str]:
    numbers = [int(name[1:]) for name in names if re.fullmatch("x[1-9][0-9]?", name)]
    return ["x"] if "x" in names or not numbers else [f"x{i}" for i in range(1, max(numbers) + 1)]


def _degree(node: sympy.Expr, parameters: Collection[sympy.Symbol]) -> int:
    """0 if free of the parameters, 1 if linear in all of them together, and otherwise more.

    Read from the tree, since expanding it can take exponential time.
    """
    if node.is_Symbol:
        return int(node in parameters)
    degrees = [_degree(argument, parameters) for argument in node.args]
    return max(degrees) if node.is_Add else sum(degrees) if node.is_Mul else 2 * any(degrees)


def _part(node: sympy.Expr, linear: Sequence[sympy.Symbol], factor: sympy.Symbol | None) -> sympy.Expr:
    """What multiplies one linear parameter or, for None, what stands without any."""
    if not node.has(*linear):
        return node if factor is None else sympy.S.Zero
    if node.is_Symbol:
        return sympy.S(int(node == factor))
    return node.func(*(_part(a, linear, factor) if node.is_Add or a.has(*linear) else a for a in node.args))


def _derivative(node: sympy.Expr, parameter: sympy.Symbol) -> sympy.Expr:
    """Apply the chain rule on the real line; sympy's own would take abs and sign as complex."""
    if not node.has(parameter):
        return sympy.S.Zero
    if node.is_Symbol:
        return sympy.S.One
    dummies = [sympy.Dummy(real=not node.is_Pow) if a.has(parameter) else a for a in node.args]
    outer, inner = node.func(*dummies), {d: a for d, a in zip(dummies, node.args, strict=True) if d is not a}
    # Left to itself sympy writes the slope of u**v as v * u**v / u, which is 0/0 at u = 0.
    slopes = [
        (sympy.powsimp(outer.diff(d), combine="exp"), _derivative(a, parameter)) for d, a in inner.items()
    ]
    with sympy.evaluate(False):
        return sympy.Add(*(outside.xreplace(inner) * inside for outside, inside in slopes))
