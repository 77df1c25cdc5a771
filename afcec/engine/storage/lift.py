"""Lifting points to every column that any candidate needs, each held once."""

from __future__ import annotations

import attrs
import numpy as np

from afcec._arrays import Array, Indices, blocks, spread_evenly
from afcec.engine.candidates.base import Layout
from afcec.engine.kernels.lanes import WIDTH
from afcec.engine.kernels.tables import NOWHERE, PADDING, Candidates, Points
from afcec.engine.problem import Problem
from afcec.engine.workers import Workers
from afcec.family.contract import linear_system
from afcec.family.least_squares import spans_constant

# Past this many columns a cluster's moments cost more than fitting it from its points.
_MOST_COLUMNS = 600
_PILOT = 256
_BLOCK_TILES = 256
# Fourth powers must not overflow.
_LARGEST = 1e120


@attrs.frozen(eq=False)
class _Source:
    """A candidate that contributes columns: `picks` indexes its basis followed by its targets."""

    layout: Layout  # with its family adapted
    picks: Indices

    def columns(self, X: Array) -> Array:
        u, y = X[:, self.layout.explanatory_axes], X[:, self.layout.dependent_axes]
        return np.concatenate([part.T for part in linear_system(self.layout.family, u, y)])


@attrs.frozen(eq=False)
class Lift:
    """The map from a point x to z = (x, the distinct basis columns of every candidate)."""

    candidates: Candidates
    n_columns: int
    is_constrained: bool
    _sources: tuple[_Source, ...]

    @classmethod
    def plan(cls, problem: Problem) -> Lift | None:
        """Work out the columns, or return None if the families do not allow the moments path."""
        layouts = [layout for candidate in problem.candidates if (layout := candidate.layout)]
        if len(layouts) < len(problem.candidates):
            return None
        pilot = np.asfortranarray(problem.X[spread_evenly(len(problem.X), _PILOT)])
        n_columns = pilot.shape[1]
        seen = {signature: axis for axis, signature in enumerate(_signatures(pilot.T))}
        sources, lifted = [], []
        for layout in layouts:
            u, y = pilot[:, layout.explanatory_axes], pilot[:, layout.dependent_axes]
            family = layout.family.adapt(u, np.ones(len(u)))
            design, targets = linear_system(family, u, y)
            if not np.isfinite(design).all():
                return None
            picks: list[int] = []
            basis, dependent = [], list(layout.dependent_axes)
            # The kernels fit a free constant more accurately than a column of ones.
            has_intercept = family.has_intercept or spans_constant(design)
            # Only a free constant can make up for a column that is shared up to a shift.
            signatures = _signatures(design.T) if has_intercept else [object() for _ in design.T]
            for pick, signature in enumerate(signatures):
                if signature not in seen:
                    seen[signature] = n_columns + len(picks)
                    picks.append(pick)
                basis.append(seen[signature])
            if targets is not y:  # The family has an offset, so its targets are new columns.
                dependent = [n_columns + len(picks) + i for i in range(len(dependent))]
                picks += [len(basis) + i for i in range(len(dependent))]
            if picks:
                sources.append(_Source(layout._replace(family=family), np.array(picks)))
            lifted.append((layout, basis, dependent, has_intercept))
            n_columns += len(picks)
            if n_columns > _MOST_COLUMNS:
                return None
        return cls(
            _tabulate(problem, lifted), n_columns, any(layout.constrain for layout in layouts), tuple(sources)
        )

    def points(self, points: Array, weights: Array, workers: Workers) -> Points | None:
        """Lift some points, which are in no cluster yet. Returns None if the basis is undefined at any."""
        tiles = np.empty((-(-len(points) // WIDTH), self.n_columns, WIDTH))

        def fill(part: slice) -> bool:
            X = np.asfortranarray(points[part.start * WIDTH : part.stop * WIDTH])
            z = np.concatenate([X.T, *(source.columns(X)[source.picks] for source in self._sources)])
            if padding := -len(X) % WIDTH:
                z = np.hstack([z, np.zeros((len(z), padding))])
            tiles[part] = z.reshape(len(z), -1, WIDTH).swapaxes(0, 1)
            return bool(z.min() > -_LARGEST and z.max() < _LARGEST)

        if not all(list(workers.map(fill, blocks(len(tiles), _BLOCK_TILES)))):
            return None
        labels = np.full(len(tiles) * WIDTH, PADDING, np.int32)
        labels[: len(points)] = NOWHERE
        return Points(tiles, np.pad(weights, (0, len(labels) - len(points))), labels)


def _signatures(columns: Array) -> list[object]:
    """A key for each column, shared by columns that are equal up to a shift and a scale."""
    n = columns.shape[1]
    ordered = np.sort(columns, axis=1)
    # Quartiles and the arctangent keep an outlier from making all columns look alike.
    low, middle, high = (ordered[:, n * quarter // 4, None] for quarter in (1, 2, 3))
    spread = np.where(high > low, high - low, ordered[:, -1:] - ordered[:, :1])
    standard = np.arctan((columns - middle) / np.where(spread > 0, spread, 1))
    keys = (standard @ np.sin(np.arange(1.0, 2 * n + 1) ** 2).reshape(n, 2)).round(9).tolist()
    # A column that the pilot shows too little of may differ from its like elsewhere.
    is_varied = np.count_nonzero(np.diff(ordered), axis=1) >= 4
    return [tuple(key) if varied else object() for key, varied in zip(keys, is_varied, strict=True)]


def _tabulate(problem: Problem, layouts: list[tuple[Layout, list[int], list[int], bool]]) -> Candidates:
    width = max(
        len([*layout.explanatory_axes, *basis, *dependent]) for layout, basis, dependent, _ in layouts
    )
    columns, floor = np.zeros((len(layouts), width), np.intp), np.ones((len(layouts), width))
    ends = np.zeros((len(layouts), 3), np.intp)
    for i, (layout, basis, dependent, _) in enumerate(layouts):
        along, across = list(layout.explanatory_axes), list(layout.dependent_axes)
        q, b, p = ends[i] = len(along), len(along + basis), len(along + basis + dependent)
        columns[i, :p] = along + basis + dependent
        floor[i, :q], floor[i, b:p] = problem.floor[along], problem.floor[across]
    min_size = np.array([candidate.min_size for candidate in problem.candidates], np.float64)
    n_parameters, extra_entropy = np.array(
        [(layout.n_parameters, layout.extra_entropy) for layout, *_ in layouts]
    ).T.copy()
    has_intercept = np.array([has_intercept for *_, has_intercept in layouts])
    return Candidates(
        columns,
        ends,
        floor,
        min_size,
        n_parameters,
        extra_entropy,
        has_intercept,
        problem.parameter_price,
        float(problem.free_parameters),
    )
