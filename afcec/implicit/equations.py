"""Equations F(x; θ) = 0 at many points for many shapes at once: as Python gives them, or in compiled code.

Arrays run over r equations, d columns, t parameters, g shapes and n points.
"""

import operator
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, Protocol

import attrs
import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array
from afcec.family import FitError
from afcec.family.solver import finite_differences
from afcec.family.tracing import Tape, TracedPoints
from afcec.implicit.sampson import Sampson

# The step of a finite difference, as a share of a typical size. Rounding needs that to be at least this
# share of the value.
_STEP, LEAST_SIZE = 2e-8, 0.005
# With this many points, a call for each shape is quicker than repeating its parameters.
_LONG_CALL = 1000


class DistanceSource(Protocol):
    """The members of a `DistanceFamily` that give its equations."""

    @property
    def name(self) -> str: ...
    @property
    def distances(self) -> Callable[..., Any]: ...
    @property
    def is_compilable(self) -> bool: ...
    def origin(self, n_columns: int) -> ArrayLike: ...
    def point_gradients(self, coordinates: Array, parameters: Array) -> Sequence[Sequence[Any]] | None: ...
    def parameter_gradients(
        self, coordinates: Array, parameters: Array
    ) -> Sequence[Sequence[Any]] | None: ...


@attrs.define(eq=False, slots=False)
class Equations:
    """A family's equations in d columns. Callers silence numpy's warnings."""

    source: DistanceSource
    is_elementwise: bool  # whether `distances` takes parameters with a value for each row
    has_gradients: bool
    origin: Array  # (d, 1, 1): points are given about this

    @classmethod
    def of(cls, source: Any, points: Array, parameters: Array) -> "Equations":
        """Find out, on some points (d, 1, n) and two shapes, how a family can be called."""
        if source.is_compilable:
            return _compiled(source, len(points), parameters.shape[1])
        has_gradients = source.point_gradients(points, parameters.T[..., None]) is not None
        origin = np.asarray(source.origin(len(points)), np.float64).reshape(-1, 1, 1)
        one_by_one, together = (cls(source, flag, has_gradients, origin) for flag in (False, True))
        try:
            expected = one_by_one.values(points, parameters)
        except (TypeError, IndexError) as error:
            raise FitError(
                f"Its distances failed on {len(points)} columns, with a number for each parameter: {error}"
            ) from error
        try:
            found = together.values(points, parameters)
        except (ValueError, TypeError, IndexError):
            return one_by_one
        return together if np.allclose(found, expected, equal_nan=True) else one_by_one

    def values(self, points: Array, parameters: Array) -> Array:
        """F (r, g, n), for points (d, g or 1, n) and shapes (g, t)."""
        g, n, points = len(parameters), points.shape[2], points + self.origin
        if rows := self.source.point_gradients(points, parameters.T[..., None]):
            return _table([row[:1] for row in rows], (g, n))[:, 0]
        points = np.broadcast_to(points, (len(points), g, n))
        if self.is_elementwise and n < _LONG_CALL:
            return self._call(points.reshape(-1, g * n), parameters.T.repeat(n, axis=1)).reshape(-1, g, n)
        return np.stack([self._call(points[:, i], parameters[i]) for i in range(g)], axis=1)

    def in_points(self, points: Array, parameters: Array, sizes: Array) -> tuple[Array, Array]:
        """F, and its gradient in x (r, d, g, n). `sizes` (g, d) are typical lengths in each column."""
        if rows := self.source.point_gradients(points + self.origin, parameters.T[..., None]):
            table = _table(rows, (len(parameters), points.shape[2]))
            return table[:, 0], table[:, 1:]
        count = len(points) + 1
        repeated, own = repeat_points(points, count), parameters.repeat(count, axis=0)
        derivatives = _differences(
            lambda shifts: self.values(repeated + shifts.T[..., None], own), 0 * sizes, sizes, points.shape[2]
        )
        return self.values(points, parameters), derivatives

    def in_parameters(self, points: Array, parameters: Array, scales: Array) -> Array:
        """The gradient of F in θ, (r, t, g, n). `scales` (g, t) are the parameters' typical sizes."""
        if rows := self.source.parameter_gradients(points + self.origin, parameters.T[..., None]):
            return _table(rows, (len(parameters), points.shape[2]))
        repeated = repeat_points(points, parameters.shape[1] + 1)
        sizes = scales + LEAST_SIZE * np.abs(parameters)
        return _differences(partial(self.values, repeated), parameters, sizes, points.shape[2])

    def sampson(self, points: Array, shapes: Any) -> Sampson:
        """The distances of points (d, g or 1, n) from some `Shapes`."""
        local, metric = shapes.local(points), shapes.metrics.T[..., None]
        by_parameters = partial(self.in_parameters, parameters=shapes.parameters, scales=shapes.scales)
        values, gradients = self.in_points(local, shapes.parameters, shapes.sizes)
        return Sampson(values, gradients, metric, lambda offsets: by_parameters(local - metric * offsets))

    def programs(self, *names: str) -> Any:
        """For the solver, those of some residuals and of their Jacobian. None, since Python must answer."""

    def _call(self, points: Array, values: Array) -> Array:
        n, given = points.shape[1], self.source.distances(points.T, *values)
        table = np.asarray(given, np.float64)
        table = table if isinstance(given, list | tuple) else table.T
        if table.shape[-1:] != (n,) or table.ndim > 2:
            raise FitError(
                f"The distances of the family {self.source.name!r} must have shape (n,) or (n, r); for "
                f"{n} points they have shape {np.shape(given)}."
            )
        return table.reshape(-1, n)


class _CompiledEquations(Equations):
    """A program's parameters are a shape's, and then its origin and its metric."""

    def __init__(self, source: Any, d: int, t: int) -> None:
        base, tape = np.asarray(source.origin(d), np.float64), Tape()
        super().__init__(source, True, True, base.reshape(-1, 1, 1))
        X, parameters = tape.inputs("column", d), tape.inputs("parameter", t)
        origin, metric = tape.inputs("parameter", d), tape.inputs("parameter", d)

        def values(local: Sequence[Any], at: Sequence[Any]) -> list[Any]:
            given = source.distances(TracedPoints(list(map(operator.add, local, base))), *at)
            return list(given) if isinstance(given, list | tuple) else [given]

        def gradients(outputs: Sequence[Any], variables: Sequence[Any]) -> Any:
            return np.array([tape.derivatives(outputs, variable) for variable in variables], object).T

        def at_feet(offsets: Any) -> Any:
            feet = list(map(operator.sub, local, map(operator.mul, metric, offsets)))
            return gradients(values(feet, held := list(map(tape.copy, parameters))), held)

        local = list(map(operator.sub, X, origin))
        F, about_origin = values(X, parameters), values(local, parameters)
        sampson = Sampson(about_origin, gradients(about_origin, local), metric, at_feet)
        tables = {name: getattr(sampson, name) for name in dir(Sampson) if not name.startswith("_")}
        tables |= {"values": F, "by_points": gradients(F, X), "by_parameters": gradients(F, parameters)}
        arrays = {name: np.array(table, object) for name, table in tables.items()}
        self._shapes = {name: array.shape for name, array in arrays.items()}
        self._programs = {  # The first axis is that of the equations, or takes their place.
            name: tape.program(array.reshape(len(array) if array.ndim else 1, -1).T)
            for name, array in arrays.items()
        }

    def table(self, name: str, points: Array, parameters: Array) -> Array:
        """One of the equations' tables, or of the members of `Sampson`, with g and n as its last axes."""
        program, g, n = self._programs[name], len(parameters), points.shape[2]
        tables = program(points.swapaxes(0, 1), parameters).reshape(g, program.n_rows, program.n_equations, n)
        return tables.transpose(2, 1, 0, 3).reshape(*self._shapes[name], g, n)

    def values(self, points: Array, parameters: Array) -> Array:
        return self.table("values", points, parameters)

    def in_points(self, points: Array, parameters: Array, sizes: Array) -> tuple[Array, Array]:
        return self.values(points, parameters), self.table("by_points", points, parameters)

    def in_parameters(self, points: Array, parameters: Array, scales: Array) -> Array:
        return self.table("by_parameters", points, parameters)

    def sampson(self, points: Array, shapes: Any) -> Any:
        return _OnDemand(partial(self.table, points=points, parameters=shapes.numbers))

    def programs(self, *names: str) -> Any:
        return tuple(self._programs[name] for name in names)


_compiled = lru_cache(maxsize=64)(_CompiledEquations)


class _OnDemand:
    """An object whose members are computed from their names, when they are first read."""

    def __init__(self, compute: Callable[[str], Array]) -> None:
        self._compute = compute

    def __getattr__(self, name: str) -> Array:
        return vars(self).setdefault(name, self._compute(name))  # type: ignore[no-any-return]


def _table(rows: Sequence[Sequence[Any]], shape: tuple[int, ...]) -> Array:
    table = np.empty((len(rows), len(rows[0]), *shape))
    for k, row in enumerate(rows):
        for j, entry in enumerate(row):
            table[k, j] = entry
    return table


def repeat_points(points: Array, count: int) -> Array:
    """Points (d, g or 1, n) for so many consecutive variants of each shape."""
    return points.repeat(count, axis=1) if points.shape[1] > 1 else points


def _differences(function: Callable[[Array], Array], at: Array, sizes: Array, n: int) -> Array:
    """The derivatives (r, k, g, n) at rows (g, k), of a function that maps m rows to (r, m, n)."""
    derivatives = finite_differences(lambda rows: function(rows).swapaxes(0, 1), at, _STEP * sizes)
    return derivatives.reshape(*at.shape, -1, n).transpose(2, 1, 0, 3)
