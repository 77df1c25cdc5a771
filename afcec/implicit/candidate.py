"""A cluster about a shape of a `DistanceFamily`, whose hypotheses are solved and scored in one batch."""

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from afcec._arrays import Array, Mask
from afcec.density import Density
from afcec.density.covariance import Full
from afcec.engine.candidates.base import Candidate, Fit, Hypotheses, Members
from afcec.engine.candidates.frozen import SurrogateTable
from afcec.engine.candidates.manifold import Manifold
from afcec.engine.candidates.plain import Plain
from afcec.engine.candidates.policy import COMMON_MOVES
from afcec.implicit import DistanceFamily, ImplicitComponent, estimation, fitting
from afcec.implicit.fitting import Shapes
from afcec.implicit.structure import Structure

# The hypotheses of one move. Those that take several steps are fewer, by their points times parameters.
_MOST_HYPOTHESES, _FEWEST_HYPOTHESES, _WORK = 128, 48, 1200
# A hypothesis is refitted so many times to its inliers, in so many steps, on so many of them.
_REFITS, _REFIT_STEPS, _REFIT_ROWS = 3, 2, 100
# The rows that a search sees, and the prior of the moves that go by RANSAC.
_SAMPLE_ROWS, _RANSAC_PRIOR = 2500, 3
# The share of its price that a hypothesis must gain, since a descent will add little to its refits.
_LEAST_PROMISE = 0.5
# In deviations. During a trial, a cluster whose points' mean has moved less keeps its fit.
_SMALL_SHIFT = 0.03


@attrs.frozen(eq=False)
class ImplicitCandidate(Manifold):
    """The shapes of one family."""

    family: DistanceFamily
    # A fit from nothing is slow, so RANSAC takes the place of every cut.
    policy = attrs.evolve(
        Manifold.policy,
        moves=COMMON_MOVES
        | {"extend": 1}
        | dict.fromkeys(["resplit", "ransac_within", "restart"], _RANSAC_PRIOR),
        first_move="restart",
        starts=(1,),
        sample_rows=_SAMPLE_ROWS,
        n_refits=_REFITS,
        least_promise=_LEAST_PROMISE,
    )

    @property
    def _structure(self) -> Structure:
        return self.family._structure(self.d)

    @property
    def min_size(self) -> int:
        return self.family.minimal_sample_size(self.d) + self.d

    @property
    def minimal_sample_sizes(self) -> range:
        size = self.family.minimal_sample_size(self.d)
        return range(size, size + (1 if self.family._minimal_fit else 2))

    @property
    def n_hypotheses(self) -> int:
        work = 1 if self._structure.is_linear else self.minimal_sample_sizes[0] * self._structure.rank
        return int(np.clip(_WORK / max(work, 1), _FEWEST_HYPOTHESES, _MOST_HYPOTHESES))

    def surrogates(self, table: SurrogateTable) -> Sequence[Candidate]:
        return [Plain(Full(), self.d)]  # Shapes that stand apart each fill one Gaussian.

    def hypothesise(self, X: Array, units: Array, inliers: Mask, earlier: Sequence[Any]) -> Hypotheses:
        structure, columns, g = self._structure, np.ascontiguousarray(X.T), len(inliers)
        # The rows are in random order, so the first of them are a fair sample.
        rows = (~inliers).argsort(axis=1, kind="stable")[:, : min(inliers.sum(axis=1).max(), _REFIT_ROWS)]
        points, weights = columns[:, rows], np.take_along_axis(inliers, rows, axis=1).astype(np.float64)
        places = X / units
        extent = places.std(axis=0).max()
        metrics = np.tile(extent * units, (g, 1))
        if earlier:
            shapes = fitting.grown(structure, points, weights, self.start_from(earlier), _REFIT_STEPS)
        else:
            rng = np.random.default_rng(rows.ravel())
            shapes = fitting.started(structure, points, weights, metrics, self.family._minimal_fit, rng)
        r, plain = structure.n_equations, shapes._replace(metrics=metrics)
        distances = extent * np.sqrt(plain.sampson(structure, columns[:, None]).squares)
        distances *= fitting.crowding(structure, points, plain)[:, None] ** (1 / r)
        distances[~fitting.is_reached(structure, columns[:, None], plain)] = np.inf
        each = list(zip(*shapes, strict=True))
        return Hypotheses(each, distances.clip(max=1e30), r, places, self.d - r, math.log(units.prod()))

    def start_from(self, shapes: Sequence[Any]) -> Shapes:
        return Shapes(*map(np.array, zip(*shapes, strict=True)))

    def fit(self, members: Members, earlier: Any) -> Fit | None:
        if members.approximate and isinstance(earlier, ImplicitComponent):
            mean = members.weights @ members.X / members.size
            if np.abs(earlier._whitener @ (mean - earlier._mean)).max() < _SMALL_SHIFT:
                return members.measure(earlier)
        return super().fit(members, earlier)

    def _is_floored(self, density: Any, members: Members) -> bool:
        return self.family.floored(density, 1.001 * members.floor) is not density

    def _new_density(self, members: Members, earlier: Any) -> Density:
        if isinstance(earlier, Shapes):
            return estimation.refitted(self.family, earlier, members.X, members.weights, is_final=False)
        return super()._new_density(members, earlier)  # type: ignore[no-any-return]
