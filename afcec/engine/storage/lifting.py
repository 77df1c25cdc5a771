"""Lifting points into the columns that all candidates need between them, as tables for the kernels."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import attrs
import numpy as np

from afcec._arrays import Array, blocks, spread_evenly
from afcec.engine.candidates.base import Layout
from afcec.engine.problem import Problem
from afcec.engine.workers import Workers
from afcec.family.contract import linear_system
from afcec.family.least_squares import spans_constant
from afcec.kernels import jit
from afcec.kernels.lanes import WIDTH
from afcec.kernels.tables import NOWHERE, PADDING, Candidates, Points

# Past this many columns a cluster's moments cost more than fitting it from its points.
_MOST_COLUMNS = 600
_PILOT = 256
_BLOCK_TILES = 256
# Fourth powers must not overflow.
_LARGEST = 1e120


class Placed(NamedTuple):
    """Where a layout's columns are. Those of its basis may be shifted and scaled."""

    layout: Layout  # with its family adapted
    basis: list[int]
    dependent: list[int]
    has_intercept: bool
    picks: list[int]  # which of its basis, followed by its targets, it is the first to need


@attrs.frozen(eq=False)
class Columns:
    """The map from a point x to z = (x, the distinct basis columns of every layout)."""

    placed: tuple[Placed, ...]
    count: int

    @classmethod
    def plan(cls, layouts: Sequence[Layout], pilot: Array) -> Self | None:
        """Compare the columns on some points. None if any is undefined there, or they are too many."""
        count, placed = pilot.shape[1], []
        seen = {signature: axis for axis, signature in enumerate(_signatures(pilot.T))}
        for layout in layouts:
            u, y = pilot[:, layout.explanatory_axes], pilot[:, layout.dependent_axes]
            family = layout.family.adapt(u, np.ones(len(u)))
            design, targets = linear_system(family, u, y)
            if not np.isfinite(design).all():
                return None
            picks, basis, dependent = list[int](), [], list(layout.dependent_axes)
            # The kernels fit a free constant more accurately than a column of ones.
            has_intercept = family.has_intercept or spans_constant(design)
            # Only a free constant can make up for a column that is shared up to a shift.
            signatures = _signatures(design.T) if has_intercept else [object() for _ in design.T]
            for pick, signature in enumerate(signatures):
                if signature not in seen:
                    seen[signature] = count + len(picks)
                    picks.append(pick)
                basis.append(seen[signature])
            if targets is not y:  # The family has an offset, so its targets are new columns.
                dependent = [count + len(picks) + i for i in range(len(dependent))]
                picks += [len(basis) + i for i in range(len(dependent))]
            placed.append(Placed(layout._replace(family=family), basis, dependent, has_intercept, picks))
            if (count := count + len(picks)) > _MOST_COLUMNS:
                return None
        return cls(tuple(placed), count)

    def of(self, X: Array) -> list[Array]:
        """Each column of z."""
        X = np.asfortranarray(X, dtype=np.float64)
        columns = list(X.T)
        for layout, *_, picks in self.placed:
            if picks:
                u, y = X[:, layout.explanatory_axes], X[:, layout.dependent_axes]
                own = [column for part in linear_system(layout.family, u, y) for column in part.T]
                columns += [own[pick] for pick in picks]
        return columns

    def fill(self, tiles: Array, X: Array, origin: Array | float = 0.0) -> Array:
        """Write z less an origin into tiles, and return them. The last is padded with copies of a point."""
        X = np.pad(X, [(0, -len(X) % WIDTH), (0, 0)], "edge") if len(X) % WIDTH else X
        for tile_rows, column, zero in zip(
            tiles.swapaxes(0, 1), self.of(X), np.broadcast_to(origin, self.count), strict=True
        ):
            tile_rows[:] = (column - zero).reshape(-1, WIDTH)
        return tiles


def _signatures(columns: Array) -> list[object]:
    """A key for each column, shared by columns that are equal up to a shift and a scale."""
    n = columns.shape[1]
    ordered = np.sort(columns, axis=1)
    # Quartiles and the arctangent keep an outlier from making all columns look alike.
    low, middle, high = (ordered[:, n * quarter // 4, None] for quarter in (1, 2, 3))
    spread = np.where(high > low, high - low, ordered[:, -1:] - ordered[:, :1])
    with np.errstate(over="ignore"):
        standard = np.arctan((columns - middle) / np.where(spread > 0, spread, 1))
    keys = (standard @ np.sin(np.arange(1.0, 2 * n + 1) ** 2).reshape(n, 2)).round(9).tolist()
    # A column that the pilot shows too little of may differ from its like elsewhere.
    is_varied = np.count_nonzero(np.diff(ordered), axis=1) >= 4
    return [tuple(key) if varied else object() for key, varied in zip(keys, is_varied, strict=True)]


@attrs.frozen(eq=False)
class Lift:
    """A problem's lifted columns, and its candidates as the kernels see them."""

    columns: Columns
    candidates: Candidates
    is_constrained: bool

    @classmethod
    def plan(cls, problem: Problem) -> Self | None:
        """Work out the columns, or return None if the families do not allow the moments path."""
        if not jit.IS_ENABLED:
            return None
        layouts = [layout for candidate in problem.candidates if (layout := candidate.layout)]
        pilot = np.asfortranarray(problem.X[spread_evenly(len(problem.X), _PILOT)])
        if len(layouts) < len(problem.candidates) or not (columns := Columns.plan(layouts, pilot)):
            return None
        return cls(columns, _tabulate(problem, columns.placed), any(layout.constrain for layout in layouts))

    @property
    def n_columns(self) -> int:
        """The length of a lifted point."""
        return self.columns.count

    def points(self, points: Array, weights: Array, workers: Workers) -> Points | None:
        """Lift some points, which are in no cluster yet. Returns None if the basis is undefined at any."""
        tiles = np.empty((-(-len(points) // WIDTH), self.n_columns, WIDTH))

        def fill(part: slice) -> bool:
            z = self.columns.fill(tiles[part], points[part.start * WIDTH : part.stop * WIDTH])
            return bool(z.min() > -_LARGEST and z.max() < _LARGEST)

        if not all(list(workers.map(fill, blocks(len(tiles), _BLOCK_TILES)))):
            return None
        labels = np.full(len(tiles) * WIDTH, PADDING, np.int32)
        labels[: len(points)] = NOWHERE
        return Points(tiles, np.pad(weights, (0, len(labels) - len(points))), labels)


def _tabulate(problem: Problem, layouts: tuple[Placed, ...]) -> Candidates:
    width = max(len([*own.layout.explanatory_axes, *own.basis, *own.dependent]) for own in layouts)
    table = Candidates.empty(len(layouts), width)
    for i, (layout, basis, dependent, has_intercept, _) in enumerate(layouts):
        along, across = list(layout.explanatory_axes), list(layout.dependent_axes)
        q, b, p = table.ends[i] = len(along), len(along + basis), len(along + basis + dependent)
        table.columns[i, :p] = along + basis + dependent
        table.floor[i, :q], table.floor[i, b:p] = problem.floor[along], problem.floor[across]
        table.min_size[i], table.has_intercept[i] = problem.candidates[i].min_size, has_intercept
        table.n_parameters[i], table.extra_entropy[i] = layout.n_parameters, layout.extra_entropy
    return table._replace(
        parameter_price=float(problem.parameter_price), free_parameters=float(problem.free_parameters)
    )
