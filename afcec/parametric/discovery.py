"""Finding curves among other points: smooth traces give the order, and a curve grows from each.

Callers silence numpy's warnings.
"""

import warnings
from contextlib import suppress
from itertools import combinations, product
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy.spatial.distance import cdist

from afcec._arrays import Array, Indices
from afcec.estimators.afcec import AfCEC
from afcec.family import FitError
from afcec.manifolds.joining import Joining
from afcec.manifolds.segments import curves_from_pieces
from afcec.parametric.component import ParametricComponent
from afcec.parametric.estimation import in_sequence, refitted
from afcec.parametric.ordered import in_order

# A curve follows a trace if it leaves at most this many times the trace's own scatter.
_THICKER = 1.4
# Two traces meet if their ends are within so many of their thicknesses.
_CORNER = 10
_HALVINGS, _GROWTH_STEPS = 2, 12


class _Trace(NamedTuple):
    """Some rows in order along a curve, and their scatter about it."""

    rows: Indices
    thickness: float


def traced(family: Any, X: Array, weights: Array, seed: int) -> list[ParametricComponent]:
    """Curves along the smooth traces among some points. Those are traced with care only if need be."""
    with warnings.catch_warnings(action="ignore"):  # These pieces are no result.
        pieces = AfCEC(manifold_dim=1, noise=True, random_state=seed).fit(X, sample_weight=weights)
    joining = Joining(pieces, X, X, weights, "curves", None)
    kept, units = np.flatnonzero(joining.labels >= 0), joining.units
    follower = _Follower(family, X, weights, units, np.random.default_rng(seed))
    for is_rough in True, False:
        tubes = curves_from_pieces(X[kept], joining.labels[kept], joining.components, units, 0, is_rough)
        if not tubes or follower.follow_all([_Trace(kept[rows], tube.thickness) for tube, rows in tubes]):
            break
    return follower.curves


@attrs.define(eq=False)
class _Follower:
    """Gathers the curves that follow some traces."""

    family: Any
    X: Array
    weights: Array
    units: Array
    rng: np.random.Generator
    curves: list[ParametricComponent] = attrs.Factory(list)

    def follow_all(self, traces: list[_Trace]) -> bool:
        """Halve a trace that no curve follows, and try two that meet as one. Returns whether all is whole."""
        # A trace that is far thicker than most is a crossing, or clutter.
        typical = np.median(np.concatenate([np.full(len(rows), thickness) for rows, thickness in traces]))
        waiting = [(_Trace(rows, min(own, _THICKER * typical)), _HALVINGS) for rows, own in traces]
        is_taken, found = np.zeros(len(self.X), bool), list[_Trace]()
        while waiting:
            waiting.sort(key=lambda pair: len(pair[0].rows) / pair[0].thickness)
            trace, n_halvings = waiting.pop()
            if is_taken[trace.rows].mean() > 0.7 or len(trace.rows) < 2 * len(self.family._free_names):
                continue
            if is_taken[rows := self._followed(trace)].all():
                halves = np.array_split(trace.rows, 2) if n_halvings else []
                waiting += [(trace._replace(rows=half), n_halvings - 1) for half in halves]
                continue
            is_taken[rows], trace = True, trace._replace(rows=rows)
            for other in list(found):
                if (both := self._chained(trace, other)) and len(rows := self._followed(both)):
                    is_taken[rows], trace = True, both._replace(rows=rows)
                    found = [own for own in found if own is not other]
            found.append(trace)
        is_left = any(np.sum(~is_taken[rows]) > max(len(rows) / 2, len(self.X) / 40) for rows, _ in traces)
        return not is_left and not any(self._chained(*pair) for pair in combinations(found, 2))

    def _followed(self, trace: _Trace) -> Indices:
        """The rows, in order, of a curve that follows a trace and grows from there. None if it is thicker."""
        X, curves, most = self.X, self.family._curves, _THICKER * trace.thickness * self.units[0]
        with suppress(FitError, np.linalg.LinAlgError):
            curve = in_order(self.family, X[trace.rows], self.weights[trace.rows], self.units, self.rng)
            self.curves.append(curve)  # Even a thick one may be right, if its shape is out of true.
            if curve.scatter[0] < most:
                curve, rows = self._grown(curve, len(trace.rows), most)
                self.curves[-1], t = curve, curve._feet(X[rows]).t
                return rows[in_sequence((t - curve.stretch[0]) % curves.span if curves.is_closed else t)]
        return trace.rows[:0]

    def _grown(
        self, curve: ParametricComponent, count: int, most: float
    ) -> tuple[ParametricComponent, Indices]:
        """Refit beside an even background, until a curve gains no points or gets too thick. With its rows."""
        X, log_volume = self.X, np.log(np.ptp(self.X, axis=0) + 10 * curve.scatter).sum()
        for step in range(_GROWTH_STEPS):
            prior_odds = count / max(len(X) - count, 0.1 * len(X))
            rows = np.flatnonzero(curve.log_density(X) + log_volume > -np.log(prior_odds))
            if len(rows) <= curve.n_parameters or (step > 1 and len(rows) < count + 2):
                break
            if not (wider := refitted(curve, X[rows], self.weights[rows])).scatter[0] < most:
                break
            curve, count = wider, len(rows)
        return curve, rows

    def _chained(self, first: _Trace, second: _Trace) -> _Trace | None:
        """Two traces as one, if they meet end to end. Either may run on a little, or turn back."""

        def gap(way: tuple[Indices, Indices]) -> float:
            ends = (rows[: len(rows) // 6 + 1] for rows in (way[0][::-1], way[1]))
            return float(cdist(*(self.X[rows] / self.units for rows in ends)).min())

        before, after = min(
            product([first.rows, first.rows[::-1]], [second.rows, second.rows[::-1]]), key=gap
        )
        both = _Trace(
            np.append(before, after[~np.isin(after, before)]), max(first.thickness, second.thickness)
        )
        return both if gap((before, after)) < _CORNER * both.thickness else None
