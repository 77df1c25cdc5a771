"""Lifting a problem's points and candidates into the kernels' tables."""

from __future__ import annotations

import attrs
import numpy as np

from afcec._arrays import Array, blocks, spread_evenly
from afcec.engine.kernels import jit
from afcec.engine.kernels.lanes import WIDTH
from afcec.engine.kernels.tables import NOWHERE, PADDING, Candidates, Points
from afcec.engine.problem import Problem
from afcec.engine.storage.columns import Columns, Placed
from afcec.engine.workers import Workers

_PILOT = 256
_BLOCK_TILES = 256
# Fourth powers must not overflow.
_LARGEST = 1e120


@attrs.frozen(eq=False)
class Lift:
    """A problem's lifted columns, and its candidates as the kernels see them."""

    columns: Columns
    candidates: Candidates
    is_constrained: bool

    @classmethod
    def plan(cls, problem: Problem) -> Lift | None:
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
