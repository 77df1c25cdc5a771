"""The family of shapes that some equations describe."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, Self

import attrs
import sympy

from afcec import DistanceFamily, FitError, Note
from afcec_families._support import Array
from afcec_families.symbolic import options
from afcec_families.symbolic.analysis import MAX_PARAMETERS
from afcec_families.symbolic.numeric import compile_tree
from afcec_families.symbolic.parser import parse_equations, tokenise


class _ParsedEquations:
    """Equations as F = 0. Its functions take the variables' values and then the parameters'."""

    def __init__(self, text: str, variables: tuple[str, ...] | None, declared: frozenset[str]) -> None:
        self.expressions, self.remarks = parse_equations(text, declared)
        self.names = sorted({symbol.name for each in self.expressions for symbol in each.free_symbols})
        self.variables = variables or _default_variables(self.names)
        self.parameters = [name for name in self.names if name not in self.variables]
        symbols = [sympy.Symbol(name) for name in (*self.variables, *self.parameters)]
        self.functions = [compile_tree(expression, symbols) for expression in self.expressions]


_system = lru_cache(maxsize=64)(_ParsedEquations)


def _default_variables(names: Collection[str]) -> tuple[str, ...]:
    numbers = [int(name[1:]) for name in names if re.fullmatch("x[1-9][0-9]?", name)]
    if numbers and not {*"xyz"}.intersection(names):
        return tuple(f"x{i}" for i in range(1, max(numbers) + 1))
    return tuple("xyz"[: max(("xyz".index(name) + 1 for name in names if name in (*"xyz",)), default=0)])


@attrs.frozen(repr=False)
class Implicit(DistanceFamily):
    """The curves or surfaces that an equation gives as its parameters vary.

    Parameters
    ----------
    expr : str, sympy equation, or a list of them
        Such as ``"(x - a)^2 + (y - b)^2 = r^2"``, in the grammar of `Symbolic`. Join several with ``;``, as
        for a curve in space. Without ``=``, it is set to zero. Text is parsed, never evaluated.
    variables : sequence of str, optional
        Names of columns, or else a name for each column in order. By default they are the columns' names
        that stand in `expr`, or ``x, y, z``, or ``x1, x2, ...``. Every other name is a parameter.
    bounds, initial, fixed : mapping, optional
        As for `Symbolic`.

    Examples
    --------
    >>> import numpy as np
    >>> angle = np.linspace(0, 2, 50)
    >>> X = np.column_stack([5 + 2 * np.cos(angle), 2 * np.sin(angle) - 1])
    >>> Implicit("(x - a)^2 + (y - b)^2 = r^2").fit(X, np.ones(50)).equation
    '(x - 5)^2 + (y + 1)^2 = 2^2'
    """

    expr: str = attrs.field(converter=options.as_statements)
    variables: tuple[str, ...] | None = attrs.field(default=None, converter=options.as_names)
    bounds: options.Bounds = attrs.field(default=None, converter=options.as_bounds)
    initial: options.Values = attrs.field(default=None, converter=options.as_initial)
    fixed: options.Values = attrs.field(default=None, converter=options.as_fixed)
    is_compilable = True

    def __attrs_post_init__(self) -> None:
        system = self._equations
        if (count := len(system.parameters)) > MAX_PARAMETERS:
            raise ValueError(f"{self.expr!r} has {count} parameters, and the limit is {MAX_PARAMETERS}.")
        options.check_limits(self, system.parameters)
        if self.variables:
            self._require_shape()
        for remark in system.remarks:
            Note("formula", remark).report()

    def __repr__(self) -> str:
        return f"Implicit({', '.join(options.shown(self))})"

    def for_columns(self, n_columns: int, names: Sequence[str] | None) -> Self:
        system, columns = self._equations, [] if names is None else list(names)
        written = {*system.names, *(token.text for token in tokenise(self.expr))}
        written |= {name for name in columns if not name.isascii() and name in self.expr}
        named = [name for name in columns if name in (self.variables or written)]
        if named and (self.variables is None or len(named) == len(self.variables)):
            unmatched = written.difference(columns)
            strays = [name for name in system.variables[:n_columns] if name in unmatched]
            if strays and len(named) < n_columns:
                raise FitError(
                    f"In {self.expr!r}, {named[0]} is a column and {strays[0]} is not. Use the names "
                    f"{', '.join(columns)}, or name every column in order with the option `variables`."
                )
            variables = [name if name in named else f"column {i}" for i, name in enumerate(columns)]
        elif len(system.variables) > n_columns or len(self.variables or range(n_columns)) != n_columns:
            raise FitError(
                f"{self.expr!r} is in {', '.join(system.variables)}, but the data has {n_columns} "
                f"column{'s' * (n_columns > 1)}. Name each, in order, with the option `variables`."
            )
        else:
            variables = [*system.variables, *(f"column {i}" for i in range(len(system.variables), n_columns))]
        if self.variables == tuple(variables):
            return self
        try:
            return attrs.evolve(self, variables=variables)
        except ValueError as refusal:
            raise FitError(str(refusal)) from None

    def _require_shape(self) -> None:
        system = self._equations
        options.refuse_dots(self.expr, system.parameters)
        for expression in system.expressions:
            if not any(symbol.name in system.variables for symbol in expression.free_symbols):
                raise ValueError(
                    f"{'An equation of ' * (len(system.expressions) > 1)}{self.expr!r} has no variable. "
                    "Write it in the columns' names, in x, y, z or in x1, x2, ..., or list them with the "
                    "option `variables`."
                )
        if not system.parameters:
            raise ValueError(f"{self.expr!r} has no parameter, so there is nothing to fit.")

    @cached_property
    def _equations(self) -> _ParsedEquations:
        text, declared = options.with_fixed(self)
        return _system(text, self.variables, declared)

    @property
    def _held(self) -> dict[str, float]:
        return {}  # They are in the equations already.

    @property
    def parameter_names(self) -> list[str]:
        return self._equations.parameters

    def distances(self, X: Array, *parameters: Any) -> Any:
        return [function([*X.T, *parameters]) for function in self._equations.functions]

    def origin(self, n_columns: int) -> list[float]:
        sums = set().union(*(expression.atoms(sympy.Add) for expression in self._equations.expressions))
        pairs = [(constant, *rest.as_coeff_Mul()) for constant, rest in map(sympy.Add.as_coeff_Add, sums)]
        roots = [
            {float(-constant / factor) for constant, factor, term in pairs if term == sympy.Symbol(name)}
            for name in self._equations.variables
        ]
        return [own.pop() if len(own) == 1 else 0.0 for own in roots]

    def equation(self, values: Mapping[str, str]) -> str:
        return options.filled(self.expr, values, self._equations.names)

    def notes(self, density: Any, X: Array) -> list[str]:
        notes, errors = super().notes(density, X), density.standard_errors
        if notes or not (names := [name for name, error in errors.items() if error == math.inf]):
            return notes
        return [f"other values of {', '.join(names)} give the very same shape, so they are not determined."]
