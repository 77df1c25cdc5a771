"""A smooth curve as a density, a normal tube about a spline, and a mixture of such over a faint background.

The points are taken as a Poisson process. Intensities then simply add, so a change has no effect far away.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import attrs
import numpy as np

from afcec._arrays import Array, Indices
from afcec.estimators.lines import Line, Projection
from afcec.manifolds.splines import SplineCurve, fit_spline

# In nats: the price of a term of the spline, and of an end for each unit of log(points). As in AIC, each
# costs a further nat for each column.
_TERM_PRICE, _END_PRICE = 3.0, 3.0
# In nats: the price of turning by a radian within two points, as it would to link the arms of a V.
_TURN_PRICE = 25.0
# A bend is dear if it is as tight as this many thicknesses, plus this many spacings between points.
_BEND_THICKNESSES, _BEND_SPACINGS = 8.0, 2.0
# The points on each side of a place from which the rate, and the variance, are estimated.
_RATE_WINDOW, _VARIANCE_WINDOW = 9, 40
# No part is thicker than this many times the median, or a tube would take in a blob at its end.
_MOST_WIDENING = 3
_LEAST_ASPECT = 12
_FEWEST_POINTS = 3
# A point has a say in a tube's fit from this responsibility.
_LEAST_SHARE = 0.01


@attrs.frozen(eq=False)
class Tube:
    """Points scattered about a spline. Their rate along it, and their variance across it, vary slowly."""

    spline: SplineCurve
    stations: Array  # the arc length at every second point, where the next two are known
    rates: Array  # in points to a unit of length
    variances: Array
    count: float

    @classmethod
    def about(cls, spline: SplineCurve, projection: Projection, weights: Array) -> Tube:
        """Estimate the rate and the variance in a sliding window of points.

        The rate is that of Vasicek's estimator of entropy, so the price of a gap grows with its logarithm.
        """
        order = projection.positions.argsort()
        positions, weights = projection.positions[order], weights[order]
        squares = projection.squares[order] / (spline.line.vertices.shape[1] - 1)
        counts = np.append(0, weights.cumsum())
        ranks, count = counts[1:] - weights / 2, counts[-1]
        stops = np.linspace(0.5, count - 0.5, int(count / 2) + 2)

        low, high = np.maximum(stops - _VARIANCE_WINDOW, 0), np.minimum(stops + _VARIANCE_WINDOW, count)
        sums = np.append(0, (weights * squares).cumsum())
        variances = (np.interp(high, counts, sums) - np.interp(low, counts, sums)) / (high - low)
        stations = np.interp(stops, ranks, positions)
        typical = np.median(np.interp(np.linspace(stations[0], stations[-1], 15), stations, variances))
        variances = np.minimum(variances, _MOST_WIDENING**2 * typical)

        # The window is at least as long as the tube is thick, or points outside a bend would pile up in it.
        deviations = np.sqrt(variances)
        low = np.minimum(np.interp(stops - _RATE_WINDOW, stops, stations), stations - deviations)
        high = np.maximum(np.interp(stops + _RATE_WINDOW, stops, stations), stations + deviations)
        low, high = np.maximum(low, stations[0]), np.minimum(high, stations[-1])
        inside = np.interp(high, stations, stops) - np.interp(low, stations, stops)
        rates = np.maximum(inside, 1) / np.maximum(high - low, deviations)
        return cls(spline, stations, rates, variances, float(count))

    @property
    def line(self) -> Line:
        return self.spline.line

    @cached_property
    def thickness(self) -> float:
        """The typical deviation across it."""
        return math.sqrt(self.variances.mean())

    @cached_property
    def aspect(self) -> float:
        """The length that its points fill, over its thickness."""
        return float(self.count / np.median(self.rates) / self.thickness)

    @property
    def is_slender(self) -> bool:
        """Whether it is long enough for its thickness to be called a curve."""
        return self.aspect > _LEAST_ASPECT

    @cached_property
    def fades(self) -> Array:
        """The lengths over which the density falls by a factor of e, past each end."""
        return np.maximum(1 / self.rates[[0, -1]], np.sqrt(self.variances[[0, -1]]) / 2)

    @cached_property
    def reach(self) -> float:
        """The distance from the line beyond which there is no density to speak of."""
        return 8 * max(math.sqrt(self.variances.max()), float(self.fades.max()))

    @cached_property
    def tips(self) -> tuple[Array, Array]:
        """Its two ends, and the unit vectors that point out of them."""
        length = self.line.length
        step = min(length / 2, max(10 * self.thickness, length / self.count))
        ends = self.line.vertices[[0, -1]]
        chords = ends - self.line.at(np.array([step, length - step]))
        return ends, chords / np.linalg.norm(chords, axis=1, keepdims=True)

    @property
    def turns(self) -> Array:
        """The change in the unit tangent from each station to the next."""
        return np.diff(self.line.tangents_at(self.stations), axis=0)

    @cached_property
    def cost(self) -> float:
        """Its description length, plus the points that it expects, which a Poisson likelihood charges for."""
        d = self.line.vertices.shape[1]
        cost = self.count + (_TERM_PRICE + d) * self.spline.n_terms + self.spline.bending
        cost += _TURN_PRICE * np.sum(self.turns**2)
        end_price = _END_PRICE * math.log(self.count) + d
        # A further loop costs as much as a ring, or two rings that touch would pass for a figure of eight.
        cost += end_price * max(self.spline.n_loops - 1, 0)
        if self.line.is_closed:
            return float(cost + end_price)
        return float(cost + 2 * end_price + self.rates[[0, -1]] @ self.fades)

    def between(self, start: float, stop: float) -> Tube:
        """The part from one arc length to a greater one."""
        inner = self.stations[(start < self.stations) & (self.stations < stop)]
        stations = np.concatenate([[start], inner, [stop]])
        rates, variances = (np.interp(stations, self.stations, own) for own in (self.rates, self.variances))
        count = self.count * len(stations) / len(self.stations)
        return Tube(self.spline.between(start, stop), stations - start, rates, variances, count)

    def log_intensity(self, projection: Projection) -> Array:
        """The logarithm of the expected number of points in a unit of volume."""
        positions, n_across = projection.positions, self.line.vertices.shape[1] - 1
        along = np.log(np.interp(positions, self.stations, self.rates))
        along += np.minimum(positions, 0) / self.fades[0]
        along += np.minimum(self.line.length - positions, 0) / self.fades[1]
        variances = np.interp(positions, self.stations, self.variances)
        return along - (projection.squares / variances + n_across * np.log(2 * np.pi * variances)) / 2  # type: ignore[no-any-return]

    def refitted_spline(self, X: Array, positions: Array, weights: Array) -> SplineCurve:
        """The M-step for the spline, which then runs from the first of the points to the last."""
        is_closed = self.line.is_closed
        start, stop = (0, self.line.length) if is_closed else self.stations[[0, -1]]
        # Knots that are closer together than the tube is thick could not be told apart.
        knots = self.spline.knots[1:-1]
        knots = knots[(start < knots) & (knots < stop - self.thickness)]
        knots = np.concatenate([[start], knots[np.diff(knots, prepend=start) > self.thickness], [stop]])
        precisions = weights / np.interp(positions, self.stations, self.variances)
        return fit_spline(
            positions, X, precisions, knots, is_closed, self._stiffness, _TERM_PRICE + X.shape[1]
        )

    def _stiffness(self, positions: Array) -> Array:
        spacings = 1 / np.interp(positions, self.stations, self.rates)
        return (_BEND_THICKNESSES * self.thickness + _BEND_SPACINGS * spacings) ** 3


Intensities = dict[Tube, Array]  # each tube, and its intensity at every point


class TubeMixture:
    """The points, the least variance at each of them, and the tubes so far."""

    def __init__(self, X: Array, floors: Array) -> None:
        self.X, self.floors = X, floors
        # One outlier is expected in the whole box.
        log_volume = np.log(np.ptp(X, axis=0) + 10 * np.sqrt(floors.mean())).sum()
        self.background = np.full(len(X), _exp(-log_volume))
        self.tubes: Intensities = {}
        self.total = self.background.copy()

    @property
    def cost(self) -> float:
        """The description length of the tubes, and of the points given the tubes."""
        return sum(tube.cost for tube in self.tubes) - float(np.log(self.total).sum())

    @property
    def responsibilities(self) -> Array:
        """Each tube's share of each point, of shape (k, n)."""
        return np.reshape(list(self.tubes.values()), (-1, len(self.X))) / self.total  # type: ignore[no-any-return]

    def near(self, splines: Iterable[SplineCurve], margin: float) -> Indices:
        """The rows in the box about some splines."""
        vertices = np.vstack([spline.line.vertices for spline in splines])
        sides = zip(self.X.T, vertices.min(axis=0) - margin, vertices.max(axis=0) + margin, strict=True)
        return np.flatnonzero(np.all([(low <= own) & (own <= high) for own, low, high in sides], axis=0))

    def part(self, rows: Indices, tubes: Iterable[Tube] = ()) -> TubeMixture:
        """The mixture at some rows, for a move on some of its tubes, which then costs only what lies near."""
        part = copy.copy(self)
        part.X, part.floors, part.background = self.X[rows], self.floors[rows], self.background[rows]
        part.total, part.tubes = self.total[rows], {tube: self.tubes[tube][rows] for tube in tubes}
        return part

    def widened(self, rows: Indices, intensity: Array) -> Array:
        """An intensity at every point, from that of a part."""
        return np.bincount(rows, intensity, len(self.X)).astype(np.float64)

    def without(self, old: Iterable[Tube]) -> Array:
        """The intensity that is left without some tubes."""
        return np.maximum(self.total - sum(self.tubes[tube] for tube in old), self.background)  # type: ignore[no-any-return]

    def gain(self, old: Sequence[Tube], new: Intensities) -> float:
        """How much `replace` would lower the cost."""
        likelihood = np.log((self.without(old) + sum(new.values())) / self.total).sum()
        return float(likelihood + sum(tube.cost for tube in old) - sum(tube.cost for tube in new))

    def replace(self, old: Iterable[Tube], new: Intensities) -> None:
        """Take some tubes out, and put others in."""
        rows = np.flatnonzero(sum([*map(self.tubes.pop, old), *new.values()], 0 * self.total))
        self.tubes |= new
        self.total[rows] = sum((own[rows] for own in self.tubes.values()), self.background[rows])

    def project(
        self, spline: SplineCurve, reach: float = np.inf, rows: Indices | slice = slice(None)
    ) -> Projection:
        """Each point is blurred by its floor, which adds to its expected squared distance."""
        positions, squares = spline.line.project(self.X[rows], reach)
        return Projection(positions, squares + (self.X.shape[1] - 1) * self.floors[rows])

    def intensity(self, tube: Tube, projection: Projection | None = None) -> Array:
        """A tube's intensity at every point."""
        projection = projection or self.project(tube.spline, tube.reach)
        rows, intensity = np.flatnonzero(projection.squares < np.inf), np.zeros(len(self.X))
        intensity[rows] = _exp(tube.log_intensity(projection.of(rows)))
        return intensity

    def share_out(self, splines: Sequence[SplineCurve], shares: Array) -> Array:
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
        self,
        splines: Sequence[SplineCurve],
        shares: Iterable[Array],
        rest: Array,
        most_variance: float = np.inf,
    ) -> Iterator[Intensities]:
        """The steps of EM from first guesses and their shares of the points, beside an intensity `rest`."""

        def estimated(spline: SplineCurve, projection: Projection, weights: Array) -> Tube | None:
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
