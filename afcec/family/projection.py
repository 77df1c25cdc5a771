"""Variable projection: least squares in a family's shape alone, for many shapes at once.

For each shape the linear coefficients are solved in closed form. Arrays run over g shapes, t
parameters of a shape, m linear coefficients and n points. A `family` is a `NonlinearFamily`, which is
built on this module. Callers silence numpy's warnings.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from afcec._arrays import MANY_ROWS, Array, Indices, Mask, blocks
from afcec.family import least_squares
from afcec.family.base import FitError
from afcec.family.contract import FittedFunction
from afcec.family.solver import LeastSquares, Trials
from afcec.family.tracing import Program, Tape, TracedPoints

# Past these a value counts as undefined, as it does in the solver.
_LARGEST_COLUMN, _LARGEST_VALUE = 1e280, 1e140
# A family that is written in Python is asked for this many values at a time, which stay in cache.
_SCAN_BLOCK = 32_768


class Compiled(NamedTuple):
    """The programs of a family that `is_compilable`. Their parameters are a function's numbers."""

    parts: Program
    by_shape: Program
    values: Program
    linearised: Program  # the values, and their derivative by each number


@lru_cache(maxsize=256)
def compiled(family: Any, q: int, has_intercept: bool, numbers_as: str = "parameter") -> Compiled:
    """In q columns. With ``numbers_as="column"`` each point has numbers of its own, as further columns."""
    tape = Tape()
    X, shape = TracedPoints(tape.inputs("column", q)), tape.inputs(numbers_as, len(family.shape_names))
    offset, *columns = list(family.parts(X, shape)) + [1.0] * has_intercept
    value = offset + sum(map(operator.mul, tape.inputs(numbers_as, len(columns)), columns))
    by_shape = [tape.derivatives([value], parameter)[0] for parameter in shape]
    tables = [offset, *columns], by_shape or [0], [value], [value, *by_shape, *columns]
    return Compiled._make(tape.program([[row] for row in rows]) for rows in tables)


def known_bounds(family: Any) -> Array:
    """The lowest and the highest (2, any) of a family's shape, and of any bounded linear coefficients."""
    return (_cached_bounds if family.is_compilable else _bounds)(family)


def _bounds(family: Any) -> Array:
    return np.hstack([family._shape_limits(), family.coefficient_bounds() or np.empty((2, 0))])


_cached_bounds = lru_cache(maxsize=256)(_bounds)


class VariableProjection(LeastSquares):
    """The least-squares problem of one family on some points.

    `X` is of shape (n, q), and `y` and `weights` of shape (n,). They may have a first axis for several sets.
    """

    def __init__(self, family: Any, X: Array, y: Array, weights: Array, bounds: Array | None = None) -> None:
        self.family, self.X, self.y, self.weights = family, X, y, weights
        (n, q), t = X.shape[-2:], len(family.shape_names)
        observed = np.empty((y.size // n, 2, n))
        observed[:, 0], observed[:, 1] = y, np.sqrt(weights)
        points = np.ascontiguousarray(X.reshape(-1, n, q).swapaxes(1, 2))
        self._compiled = own = compiled(family, q, family.has_intercept) if family.is_compilable else None
        bounds = known_bounds(family) if bounds is None else bounds
        super().__init__(points, observed, bounds, t, t, own[:2] if own else None)

    @property
    def least_error(self) -> Array:
        """Errors below this are rounding, and no shape is better for lowering them."""
        return 1e-28 * np.einsum("...n,...n,...n->...", self.weights, self.y, self.y)  # type: ignore[no-any-return]

    def on(self, *index: Any) -> VariableProjection:
        """The same problem on some of the points, or on some of the sets: those that index `y`."""
        return VariableProjection(self.family, self.X[index], self.y[index], self.weights[index], self.bounds)

    def at(self, shapes: Array) -> Trials:
        """Solve for the linear coefficients of any number of shapes."""
        if self.programs or self.y.ndim > 1:
            return self.descend(shapes, 0, 0)
        parts = blocks(len(shapes), _SCAN_BLOCK // len(self.y) + 1)
        return Trials.joined(*(self.descend(shapes[part], 0, 0) for part in parts))

    def shapes(self, trials: Trials) -> Array:
        return trials.numbers[:, : self.n_nonlinear]

    def values(self, numbers: Array) -> Array:
        """The values (g, n) of g functions."""
        if self._compiled:
            return self._compiled.values(self.points, numbers)[:, 0]
        table = self.parts(numbers, np.arange(len(numbers)), len(numbers))
        return table[:, 0] + np.einsum("gm,gmn->gn", numbers[:, self.n_nonlinear :], table[:, 1:])  # type: ignore[no-any-return]

    def derivatives(self, numbers: Array) -> Array:
        """The derivatives (g, p, n) of their values by every number."""
        if self._compiled:
            return self._compiled.linearised(self.points, numbers)[:, 1:]
        every = numbers, np.arange(len(numbers)), len(numbers)
        return np.hstack([*([self.jacobian(*every)] if self.n_nonlinear else []), self.parts(*every)[:, 1:]])

    def parts(self, numbers: Array, problems: Indices, g: int) -> Array:
        def of_set(X: Array, own: Array) -> Array:
            shapes = own.T[: self.n_nonlinear, :, None]
            return parts_table(self.family, X, shapes, with_ones=self.family.has_intercept).swapaxes(0, 1)

        return self._by_set(of_set, numbers, problems, g)

    def jacobian(self, numbers: Array, problems: Indices, g: int) -> Array:
        coefficients = numbers[:, : numbers.shape[1] - self.family.has_intercept]
        return self._by_set(self.family.gradients, coefficients, problems, g)

    def _by_set(self, function: Callable[..., Array], numbers: Array, problems: Indices, g: int) -> Array:
        sets = problems * len(self.points) // g
        return np.concatenate([function(self.points[i].T, numbers[sets == i]) for i in np.unique(sets)])

    def functions(self, trials: Trials) -> Functions:
        """The functions of some trials."""
        return Functions(self.family, trials.numbers, self.n_nonlinear + trials.ranks, self.X.shape[-1])

    def rough_function(self, best: Trials) -> FittedFunction:
        """The function of one trial, which may have seen only a sample if the points are many."""
        return self.functions(best)[0] if len(self.y) <= MANY_ROWS else self.function(self.shapes(best)[0])

    def function(self, shape: Array) -> FittedFunction:
        """The best function with this shape, solved by QR."""

        def system(rows: slice) -> tuple[Array, Array]:
            table = parts_table(self.family, self.X[rows], shape)
            return table[1:].T, np.where(is_defined(table), self.y[rows] - table[0], np.nan)[:, None]

        options = {"has_intercept": self.family.has_intercept, "bounds": self.family.coefficient_bounds()}
        if (found := least_squares.solve_rows(system, self.weights, None, **options)) is None:
            raise FitError(f"The family {self.family.name!r} is undefined at every point. Shift the data.")
        linear, intercept, freedom = found
        coefficients = [*shape, *linear[:, 0]]
        return FittedFunction(self.family, coefficients, intercept[0], len(shape) + freedom, self.X.shape[1])


def parts_table(family: Any, X: Array, shape: Any, *, with_ones: bool = False) -> Array:
    """A family's parts as one array: (1 + m, n), or (1 + m, g, n) for g shapes."""
    parts = [*family.parts(X, shape), *[1.0] * with_ones]
    table = np.empty((len(parts), *np.shape(shape)[1:2], len(X)), X.dtype if X.dtype == object else None)
    for row, part in zip(table, parts, strict=True):
        row[...] = part
    return table


def is_defined(table: Array) -> Mask:
    """Where every part of a table is a number that can be worked with."""
    return (np.abs(table[0]) < _LARGEST_VALUE) & (np.abs(table[1:]) < _LARGEST_COLUMN).all(axis=0)  # type: ignore[no-any-return]


@dataclass
class Functions(Sequence[FittedFunction]):
    """Functions given by their numbers. Of hundreds, few may be wanted, so each is built when it is."""

    family: Any
    numbers: Array
    counts: Indices  # of free parameters
    n_axes: int
    variables: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        row = self.numbers[index]
        coefficients, intercept = (row[:-1], row[-1]) if self.family.has_intercept else (row, 0.0)
        return FittedFunction(
            self.family, coefficients, intercept, int(self.counts[index]), self.n_axes, self.variables
        )
