"""Smooth curves, as the tubes that give the shortest description of the points."""

from collections.abc import Iterable, Sequence
from itertools import cycle, islice, pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from afcec._arrays import Array, Indices
from afcec.manifolds import moves
from afcec.manifolds.moves import Move, grown
from afcec.manifolds.splines import SplineCurve
from afcec.manifolds.tubes import Intensities, Tube, TubeMixture

# More points would take longer, and would let every small flaw of the model pay for another curve.
_MOST_POINTS, _POINTS_PER_SEED = 2000, 40
# No curve is thinner than this share of the mean distance from a point to so many neighbours.
_SPACING_SHARE, _NEIGHBOURS = 0.03, 8
_EM_STEPS = 3
# In nats. Smaller gains come and go with the knots: in one move, and in a whole search.
_LEAST_GAIN, _CLEAR_GAIN = 1.0, 15.0
# A move that loses this much after a step of EM is given no more.
_HOPELESS = 60.0
# Where tubes share this much of their points, the search starts again from arcs of so many thicknesses.
_MUCH_OVERLAP, _ARC_THICKNESSES = 0.015, 25
# Later stages are tried only when the earlier have nothing to gain.
_STAGES = [(moves.cuts, moves.joins, moves.removals), (moves.swaps,), (moves.halvings,)]


class Curve(NamedTuple):
    """A tube, and the rows of its points in order along it."""

    tube: Tube
    rows: Indices

    @classmethod
    def of(cls, tube: Tube, X: Array, rows: Indices) -> Self:
        """Put some rows in order."""
        return cls(tube, rows[tube.line.project(X[rows]).positions.argsort()])


def find_curves(
    X: Array, seeds: Sequence[Indices], least_thickness: float = 0, is_rough: bool = False
) -> list[Curve]:
    """Search from some stretches of curve, each given as rows in order along it."""
    if not seeds or not np.ptp(X, axis=0).any():
        return []
    whole = TubeMixture(X, floors_of(X) + least_thickness**2)
    rows = np.random.default_rng(0).permutation(len(X))[: max(_MOST_POINTS, _POINTS_PER_SEED * len(seeds))]
    best = TubeMixture(X[rows], whole.floors[rows])
    members = [np.isin(rows, seed).astype(np.float64) for seed in seeds]
    _grow(best, [_first_guess(X[seed]) for seed in seeds], members)
    if not is_rough:
        _descend(best)
        best = _regrown(best)

    whole.replace([], {tube: whole.intensity(tube) for tube in best.tubes})
    if len(rows) < len(X):
        _refine(whole)
    owners = np.argmax([*whole.tubes.values(), whole.background], axis=0)
    return [Curve.of(tube, X, np.flatnonzero(owners == number)) for number, tube in enumerate(whole.tubes)]


def _regrown(best: TubeMixture) -> TubeMixture:
    """Where tubes overlap much, start again from their arcs, for as long as that clearly gains."""
    shares = best.responsibilities[[tube.is_slender for tube in best.tubes]]
    if np.sum(shares * (shares.sum(axis=0) - shares)) <= _MUCH_OVERLAP * len(best.X):
        return best
    # A thick tube along a row of crossings goes only if the thin ones grow through it first.
    for thinnest_first in cycle([True, False]):
        again, arcs = TubeMixture(best.X, best.floors), [arc for tube in best.tubes for arc in _arcs(tube)]
        _grow(again, arcs, again.share_out(arcs, np.ones(len(best.X))), thinnest_first)
        _descend(again)
        if not again.cost < best.cost - _CLEAR_GAIN:
            break
        best = again
    return best


def _refine(mixture: TubeMixture) -> None:
    """Fit a sample's tubes to all the points, which show their ends, and breaks that the sample hid."""
    splines, shares = list[SplineCurve](), list[Array]()
    for tube, own in zip(mixture.tubes, mixture.responsibilities, strict=True):
        splines += (parts := moves.between_breaks(tube, mixture.X[own > 0.5]))
        shares += list(mixture.share_out(parts, own)) if len(parts) > 1 else [own]
    *_, tubes = islice(mixture.em(splines, shares, mixture.background), _EM_STEPS)
    mixture.replace(list(mixture.tubes), tubes)


def floors_of(X: Array) -> Array:
    """The least variance at each point: nothing shows that is finer than their spacing, or their rounding."""
    distinct = np.unique(X, axis=0)
    ranks = np.arange(1, min(len(distinct), _NEIGHBOURS + 1))
    spacings = KDTree(distinct).query(X, 1 + ranks)[0].mean(axis=1)
    rounding = min(np.diff(np.unique(column)).min(initial=np.inf) for column in X.T)
    return (_SPACING_SHARE * spacings) ** 2 + (rounding / 2) ** 2  # type: ignore[no-any-return]


def _first_guess(ordered: Array) -> SplineCurve:
    parts = np.array_split(ordered, np.clip(len(ordered) // 3, 2, 8))
    return SplineCurve.through(np.array([part.mean(axis=0) for part in parts]))


def _arcs(tube: Tube) -> list[SplineCurve]:
    count = min(tube.line.length / tube.thickness / _ARC_THICKNESSES, tube.count / _POINTS_PER_SEED)
    return [tube.spline.between(*span) for span in pairwise(np.linspace(0, tube.line.length, int(count) + 2))]


def _grow(
    mixture: TubeMixture,
    splines: Sequence[SplineCurve],
    shares: Iterable[Array],
    thinnest_first: bool = False,
) -> None:
    *_, seeds = islice(mixture.em(splines, shares, mixture.background), _EM_STEPS)
    mixture.replace([], seeds)
    mixture.replace(list(mixture.tubes), grown(mixture, thinnest_first))


def _descend(mixture: TubeMixture) -> None:
    """Make moves until none gains."""
    outcomes: dict[object, tuple[Indices, Intensities]] = {}

    def outcome(move: Move) -> tuple[Indices, Intensities]:
        if (key := (move.old, move.name)) not in outcomes:
            splines = [spline for spline in move.guess() if spline.line.length]
            rows = mixture.near([tube.spline for tube in move.old], 2 * max(tube.reach for tube in move.old))
            part = mixture.part(rows, move.old)
            rest = part.without(move.old)
            shares = list(part.share_out(splines, 1 - rest / part.total)) if splines else []
            scored = []
            for new in islice(part.em(splines, shares, rest), _EM_STEPS):
                scored.append((part.gain(move.old, new), new))
                if scored[-1][0] < -_HOPELESS:
                    break
            # The windows' estimates are not quite those of maximum likelihood, so a step can lose a little.
            outcomes[key] = rows, max(scored, key=lambda pair: pair[0])[1]
        return outcomes[key]

    def gain_of(move: Move) -> float:
        rows, new = outcome(move)
        return mixture.part(rows, move.old).gain(move.old, new)

    def improve(candidates: Iterable[Move]) -> bool:
        """Make each move that gains, unless a better one wanted one of its tubes."""
        scored = [(gain_of(move), move) for move in candidates]
        wanted = set[Tube]()
        for gain, move in sorted(scored, key=lambda pair: -pair[0]):
            if not gain > _LEAST_GAIN:
                break
            if wanted.isdisjoint(move.old) and gain_of(move) > _LEAST_GAIN:
                rows, new = outcome(move)
                mixture.replace(move.old, {tube: mixture.widened(rows, own) for tube, own in new.items()})
            wanted.update(move.old)
        return bool(wanted)

    while any(improve(move for kind in stage for move in kind(mixture)) for stage in _STAGES):
        pass
