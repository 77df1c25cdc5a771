"""What an expression is made of: its variables, and which parameters enter linearly."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cache, lru_cache, partial

import sympy

from afcec_families.symbolic.numeric import Function, Where, compile_tree
from afcec_families.symbolic.parser import parse

MAX_PARAMETERS = 50
PERIODIC = sympy.sin, sympy.cos, sympy.tan, sympy.cot


class Formula:
    """An expression as ``parts[0] + linear[0] * parts[1] + ...``, whose parts depend on `shape`.

    Its compiled functions take the values of the variables, the shape and the linear parameters.
    `declared` are the names that the user has listed anywhere, which are never read as anything else.
    """

    def __init__(self, text: str, variables: tuple[str, ...] | None, declared: frozenset[str]) -> None:
        self.text, self.declared = text, declared
        self.expression, self.left, self.remarks = parse(text, declared)
        names = sorted(symbol.name for symbol in self.expression.free_symbols)
        if self.left in names:
            raise ValueError(f"{self.left!r} stands on both sides of the '='. Solve the equation for it.")
        self.variables = [sympy.Symbol(name) for name in variables or _default_variables(names)]
        self.parameters = [symbol for name in names if (symbol := sympy.Symbol(name)) not in self.variables]
        if (count := len(self.parameters)) > MAX_PARAMETERS:
            raise ValueError(f"The expression has {count} parameters, and the limit is {MAX_PARAMETERS}.")

        # In V*(x - B) either may be linear. The outer one is, since it sets the curve's scale.
        outermost_first = sorted(self.parameters, key=lambda parameter: _depth(self.expression, parameter))
        self.linear = linear_among(self.expression, outermost_first)
        self.shape = [parameter for parameter in self.parameters if parameter not in self.linear]
        self.symbols = [*self.variables, *self.shape, *self.linear]
        self.parts = [_part(self.expression, self.linear, factor) for factor in (None, *self.linear)]
        self.waves = sorted(self.expression.atoms(*PERIODIC), key=str)
        self.repeated = {parameter for parameter in self.shape if self.expression.count(parameter) > 1}
        sums = self.expression.atoms(sympy.Add)  # Those of two parameters, such as top - bottom.
        self.differences = [n for n in sums if _is_difference(n) and n.free_symbols <= {*self.parameters}]
        self.compile: Callable[[sympy.Expr], Function] = cache(partial(compile_tree, symbols=self.symbols))
        try:
            self.compiled_parts = [self.compile(part) for part in self.parts]
        except KeyError as error:
            raise ValueError(f"The expression {text!r} needs {error}, which is not supported.") from None


analyse = lru_cache(maxsize=256)(Formula)


def linear_among(expression: sympy.Expr, parameters: Iterable[sympy.Symbol]) -> list[sympy.Symbol]:
    """Take each parameter that is linear together with those already taken. They come back by name."""
    linear: list[sympy.Symbol] = []
    for parameter in parameters:
        if _degree(expression, {*linear, parameter}) <= 1:
            linear.append(parameter)
    return sorted(linear, key=str)


def _is_difference(node: sympy.Expr) -> bool:
    terms = [term.as_coeff_Mul() for term in node.args]
    return sorted(sign for sign, _ in terms) == [-1, 1] and all(rest.is_Symbol for _, rest in terms)


def _default_variables(names: Sequence[str]) -> list[str]:
    numbers = [int(name[1:]) for name in names if re.fullmatch("x[1-9][0-9]?", name)]
    return ["x"] if "x" in names or not numbers else [f"x{i}" for i in range(1, max(numbers) + 1)]


def _depth(node: sympy.Expr, parameter: sympy.Symbol) -> int:
    """The most brackets that the parameter stands in."""
    inner = [_depth(argument, parameter) for argument in node.args if argument.has(parameter)]
    return max(inner, default=0) + (not node.is_Mul)


def _degree(node: sympy.Expr, parameters: Collection[sympy.Symbol]) -> int:
    """0 if free of the parameters, 1 if linear in all of them together, and otherwise more.

    Read from the tree, since expanding it can take exponential time.
    """
    if node.is_Symbol:
        return int(node in parameters)
    degrees = [_degree(argument, parameters) for argument in node.args]
    if node.is_Add or isinstance(node, Where):  # A condition that holds a parameter has degree 2.
        return max(degrees)
    return sum(degrees) if node.is_Mul else 2 * any(degrees)


def _part(node: sympy.Expr, linear: Sequence[sympy.Symbol], factor: sympy.Symbol | None) -> sympy.Expr:
    """What multiplies one linear parameter or, for None, what stands without any."""
    if not node.has(*linear):
        return node if factor is None else sympy.S.Zero
    if node.is_Symbol:
        return sympy.S(int(node == factor))
    if isinstance(node, Where):
        return Where(node.args[0], *(_part(branch, linear, factor) for branch in node.args[1:]))
    return node.func(*(_part(a, linear, factor) if node.is_Add or a.has(*linear) else a for a in node.args))
