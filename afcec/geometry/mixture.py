"""A mixture of tubes over a faint background, and EM for a few of them while the rest hold still.

The points are taken as a Poisson process. Intensities then simply add, so a change has no effect far away.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import attrs
import numpy as np

from afcec._arrays import Array, Indices
from afcec.geometry.lines import Projection
from afcec.geometry.splines import Spline
from afcec.geometry.tubes import Tube

_FEWEST_POINTS = 3
# A point has a say in a tube's fit from this responsibility.
_LEAST_SHARE = 0.01

Intensities = dict[Tube, Array]  # each tube, and its intensity at every point


class TubeMixture:
    """The points, the least variance at each of them, and the tubes so far."""

    def __init__(self, X: Array, floors: Array) -> None:
        self.X, self.floors = X, floors
        # One stray point is expected in the whole box.
        log_volume = np.log(np.ptp(X, axis=0) + 10 * np.sqrt(floors.mean())).sum()
        self.background = np.full(len(X), _exp(-log_volume))
        self.tubes: Intensities = {}
        self.total = self.background

    @property
    def cost(self) -> float:
        """The description length of the tubes, and of the points given the tubes."""
        return sum(tube.cost for tube in self.tubes) - float(np.log(self.total).sum())

    @property
    def responsibilities(self) -> Array:
        """Each tube's share of each point, of shape (k, n)."""
        return np.reshape(list(self.tubes.values()), (-1, len(self.X))) / self.total  # type: ignore[no-any-return]

    def without(self, old: Iterable[Tube]) -> Array:
        """The intensity that is left without some tubes."""
        return np.maximum(self.total - sum(self.tubes[tube] for tube in old), self.background)  # type: ignore[no-any-return]

    def gain(self, old: Sequence[Tube], new: Intensities) -> float:
        """How much `replace` would lower the cost."""
        likelihood = np.log((self.without(old) + sum(new.values())) / self.total).sum()
        return float(likelihood + sum(tube.cost for tube in old) - sum(tube.cost for tube in new))

    def replace(self, old: Iterable[Tube], new: Intensities) -> None:
        """Take some tubes out, and put others in."""
        for tube in old:
            del self.tubes[tube]
        self.tubes |= new
        self.total = sum(self.tubes.values(), self.background)

    def project(
        self, spline: Spline, reach: float = np.inf, rows: Indices | slice = slice(None)
    ) -> Projection:
        """Each point is blurred by its floor, which adds to its expected squared distance."""
        positions, squares = spline.line.project(self.X[rows], reach)
        return Projection(positions, squares + (self.X.shape[1] - 1) * self.floors[rows])

    def intensity(self, tube: Tube, projection: Projection | None = None) -> Array:
        """That of a tube at every point."""
        projection = projection or self.project(tube.spline, tube.reach)
        rows, intensity = np.flatnonzero(projection.squares < np.inf), np.zeros(len(self.X))
        intensity[rows] = _exp(tube.log_intensity(projection.of(rows)))
        return intensity

    def share_out(self, splines: Sequence[Spline], shares: Array) -> Array:
        """Give each point's share to the nearest of some splines, unless it lies beyond an end of that."""
        rows = np.flatnonzero(shares > _LEAST_SHARE)
        positions, squares = np.swapaxes([spline.line.project(self.X[rows]) for spline in splines], 0, 1)
        lengths = np.array([[spline.line.length] for spline in splines])
        overshoots = (positions - positions.clip(0, lengths)) ** 2
        table = np.zeros((len(splines), len(self.X)))
        table[(squares + overshoots).argmin(axis=0), rows] = shares[rows]
        table[:, rows] *= overshoots == 0
        return table

    def em(
        self, splines: Sequence[Spline], shares: Iterable[Array], rest: Array, most_variance: float = np.inf
    ) -> Iterator[Intensities]:
        """The steps of EM from first guesses and their shares of the points, beside an intensity `rest`."""

        def estimated(spline: Spline, projection: Projection, weights: Array) -> Tube | None:
            rows = np.flatnonzero((weights > _LEAST_SHARE) & (projection.squares < np.inf))
            if weights[rows].sum() <= _FEWEST_POINTS:
                return None
            tube = Tube.about(spline, projection.of(rows), weights[rows])
            tube = attrs.evolve(tube, variances=np.minimum(tube.variances, most_variance))
            # A ring with no hole, or a line with no length, would have an unbounded rate.
            least = 4 * np.pi if spline.line.is_closed else 1
            return tube if tube.stations[-1] - tube.stations[0] > least * tube.thickness else None

        states = []
        for spline, weights in zip(splines, shares, strict=True):
            projection = Projection(np.zeros(len(self.X)), np.full(len(self.X), np.inf))
            rows = np.flatnonzero(weights > _LEAST_SHARE)
            projection.positions[rows], projection.squares[rows] = self.project(spline, rows=rows)
            if tube := estimated(spline, projection, weights):
                states.append((tube, projection, weights))
        while True:
            new, projections = dict[Tube, Array](), {}
            for tube, projection, weights in states:
                rows = np.flatnonzero(weights > _LEAST_SHARE)
                if len(rows) < _FEWEST_POINTS:
                    continue
                spline = tube.refitted_spline(self.X[rows], projection.positions[rows], weights[rows])
                projection = self.project(spline, tube.reach)
                if tube := estimated(spline, projection, weights):
                    new[tube], projections[tube] = self.intensity(tube, projection), projection
            yield new
            total = rest + sum(new.values())
            states = [(tube, projections[tube], intensity / total) for tube, intensity in new.items()]


def _exp(logs: Array) -> Array:
    """In very many dimensions an intensity could overflow."""
    return np.exp(np.clip(logs, -300, 300))
