"""The changes that the search for curves tries. Each replaces a few tubes, and the cost decides.

Where thick curves cross, a hard partition gives the crossing to one fat piece, or turns a corner. No single
move then gains, since several would have to be made at once.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from afcec._arrays import Array, Indices, Mask
from afcec.estimators.lines import Line
from afcec.manifolds.splines import SplineCurve, chained
from afcec.manifolds.tubes import Intensities, Tube, TubeMixture

# The other ends with which each end is tried.
_PARTNERS = 2
# Arms are tried as one curve only if the cosine of the turn from one to the other is above this.
_LEAST_COSINE = 0.6
# A kink turns by this many radians, and this many times as much as the curve beside it.
_LEAST_KINK, _KINK_RATIO = 0.1, 3
_DASHES = 5
# A tube that has not had its turn yet holds its points with this share of its intensity.
_DISCOUNT = 0.15
# A step is this many thicknesses, or this many spacings if that is longer.
_STEP_THICKNESSES, _STEP_SPACINGS = 12, 6
# Where a step finds nothing, as at the end of a dash, this many are taken at once.
_LEAP = 4


class Move(NamedTuple):
    """The points of the `old` tubes go to the nearest of the splines that `guess` returns."""

    old: tuple[Tube, ...]
    name: tuple[object, ...]  # which tells it from the other moves on these tubes
    guess: Callable[[], list[SplineCurve]]


def joins(mixture: TubeMixture) -> Iterator[Move]:
    """Join each end to the few that continue it best, among which may be its own other end."""
    tubes = [tube for tube in mixture.tubes if not tube.line.is_closed]
    if not tubes:
        return
    ends, headings = map(np.vstack, zip(*(tube.tips for tube in tubes), strict=True))
    thickness, length = np.repeat([(tube.thickness, tube.line.length) for tube in tubes], 2, axis=0).T
    gaps, cosines = cdist(ends, ends), -headings @ headings.T
    ahead = np.einsum("abd,ad->ab", ends - ends[:, None], headings)
    aside = np.sqrt(np.maximum(gaps**2 - ahead**2, 0))
    detours = gaps + 2 * (aside + aside.T) + 5 * (1 - cosines) * (thickness + thickness[:, None])
    is_possible = (
        (cosines > -0.3) & (gaps < length + length[:, None]) & (-ahead < np.minimum.outer(length, length))
    )
    best = np.where(is_possible, detours, np.inf).argsort(axis=1)[:, :_PARTNERS]
    pairs = {(min(a, b), max(a, b)) for a, row in enumerate(best.tolist()) for b in row if is_possible[a, b]}
    for a, b in sorted(pairs):
        old = tuple(dict.fromkeys([tubes[a // 2], tubes[b // 2]]))
        pair, overlap = (a % 2, 2 * len(old) - 2 + b % 2), max(-ahead[a, b], -ahead[b, a], 0)
        yield Move(old, ("join", pair), partial(_joined, old, pair, overlap))


def _joined(tubes: Sequence[Tube], pair: tuple[int, int], overlap: float) -> list[SplineCurve]:
    """The ends are cut back first, since they may overlap, and are the least sure part of a curve."""
    parts = []
    for number, tube in enumerate(tubes):
        margin = min(overlap / 2 + 3 * tube.thickness, 0.4 * tube.line.length)
        first, last = (margin * (end in pair) for end in (2 * number, 2 * number + 1))
        parts.append(tube.spline.between(first, tube.line.length - last))
    return chained(parts, [pair])


def removals(mixture: TubeMixture) -> Iterator[Move]:
    """Drop each tube. If others would take most of its points, also let them adapt to those."""
    tubes, intensities = list(mixture.tubes), np.array(list(mixture.tubes.values()))
    for tube, shares in zip(tubes, mixture.responsibilities, strict=True):
        yield Move((tube,), ("drop",), list)
        rows = np.flatnonzero(shares)
        taken = intensities[:, rows] @ (shares / mixture.without([tube]))[rows] / shares.sum()
        heirs = [
            other for other, share in zip(tubes, taken, strict=True) if share > 0.2 and other is not tube
        ]
        if heirs:
            yield Move((tube, *heirs), ("absorb",), partial(list, [heir.spline for heir in heirs]))


def cuts(mixture: TubeMixture) -> Iterator[Move]:
    """Cut each tube at its sharpest bend, and at its longest sparse stretch, where it may also just end."""
    for tube in mixture.tubes:
        spacings = np.diff(tube.stations)
        is_sparse = spacings > 5 * np.median(spacings)
        if is_sparse.any():
            stretches = tube.stations[_runs(is_sparse)]
            start, stop = stretches[np.diff(stretches).argmax()]
            yield Move((tube,), ("gap",), partial(_cut, tube.spline, start, stop))
            larger = (0, start) if start > np.median(tube.stations) else (stop, tube.line.length)
            yield Move((tube,), ("trim",), partial(list, [tube.spline.between(*larger)]))
        if tube.spline.bending > 1:
            sharpest = tube.line.positions[1 + _curvatures(tube.line).argmax()]
            yield Move((tube,), ("bend",), partial(_cut, tube.spline, sharpest, sharpest))


def halvings(mixture: TubeMixture) -> Iterator[Move]:
    """Cut each tube in the middle, since a thick one can hide a corner."""
    for tube in mixture.tubes:
        middle = float(np.median(tube.stations))
        yield Move((tube,), ("halve",), partial(_cut, tube.spline, middle, middle))


def between_breaks(tube: Tube, X: Array) -> list[SplineCurve]:
    """The parts of an open tube between gaps in its points at which it also kinks, as wires do at a pylon."""
    if tube.line.is_closed or len(X) < _DASHES:
        return [tube.spline]
    positions = np.sort(tube.line.project(X).positions)
    gaps, edges = np.diff(positions), [0.0]
    # A dashed curve has many gaps alike, so a break must stand out among the widest.
    for i in np.flatnonzero(gaps > 2 * np.sort(gaps)[-max(len(X) // 100, _DASHES - 1)]):
        margin = gaps[i] / 2 + 2 * np.median(np.diff(tube.stations))
        places = positions[i] + gaps[i] / 2 + margin * np.array([-3, -1, 1, 3])
        before, across, after = np.linalg.norm(np.diff(tube.line.tangents_at(places), axis=0), axis=1)
        if across > max(_LEAST_KINK, _KINK_RATIO * max(before, after)):
            edges += [positions[i], positions[i + 1]]
    return [tube.spline.between(*span) for span in np.reshape([*edges, tube.line.length], (-1, 2))]


def _cut(spline: SplineCurve, start: float, stop: float) -> list[SplineCurve]:
    parts = [spline.between(0, start), spline.between(stop, spline.line.length)]
    return chained(parts, [(0, 3)]) if spline.line.is_closed else parts


def _curvatures(line: Line) -> Array:
    lengths = np.diff(line.positions)
    tangents = np.diff(line.vertices, axis=0) / lengths[:, None]
    return 2 * np.linalg.norm(np.diff(tangents, axis=0), axis=1) / (lengths[1:] + lengths[:-1])  # type: ignore[no-any-return]


def _runs(flags: Mask) -> Indices:
    """The start and the stop of each run of true flags."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def swaps(mixture: TubeMixture) -> Iterator[Move]:
    """Where two tubes touch, or one touches itself, connect the four arms in another way."""
    places = {tube: _places(tube) for tube in mixture.tubes}
    points = {tube: tube.line.at(own) for tube, own in places.items()}
    tubes = list(mixture.tubes)
    for a, b in ((tubes[i], tubes[j]) for i, j in (_overlapping(tubes) if tubes else ())):
        step = places[a][1]
        near = 2 * (a.thickness + b.thickness) + step
        if a is b:
            opposite = _returns(a, places[a], points[a], near)
        else:
            positions, squares = b.line.project(points[a], near)
            opposite = np.where(squares < np.inf, positions, np.nan)
        if np.isnan(opposite).all():
            continue
        for start, stop in _runs(~np.isnan(opposite)):
            middle, margin = (start + stop - 1) // 2, max(step * (stop - start) / 2, near)
            s, t = places[a][middle], opposite[middle]
            cosines = -_arms(a.line, s, margin) @ _arms(b.line, t, margin).T
            for is_aligned, turns in (True, cosines[[0, 1], [1, 0]]), (False, cosines.diagonal()):
                if turns.max() > _LEAST_COSINE:
                    guess = partial(_swapped, a, s, b, t, margin, is_aligned)
                    yield Move(tuple(dict.fromkeys([a, b])), ("swap", s, is_aligned), guess)


def _overlapping(tubes: Sequence[Tube]) -> Indices:
    """The pairs whose boxes meet, each tube with itself included."""
    low, high = (
        np.array([end(tube.line.vertices, axis=0) + sign * tube.reach for tube in tubes])
        for end, sign in [(np.min, -1), (np.max, 1)]
    )
    return np.argwhere(np.triu(((low <= high[:, None]) & (low[:, None] <= high)).all(axis=2)))


def _places(tube: Tube) -> Array:
    return np.linspace(0, tube.line.length, min(int(tube.line.length / tube.thickness / 2) + 2, 1000))


def _returns(tube: Tube, places: Array, points: Array, near: float) -> Array:
    """For each place on a tube, a later one at which it comes back near, or NaN."""
    first, second = KDTree(points).query_pairs(near, output_type="ndarray").T
    apart = places[second] - places[first]
    if tube.line.is_closed:
        apart = np.minimum(apart, tube.line.length - apart)
    order = np.flatnonzero(apart > 4 * near)
    order = order[np.linalg.norm(points[first[order]] - points[second[order]], axis=1).argsort()[::-1]]
    opposite = np.full(len(places), np.nan)
    opposite[first[order]] = places[second[order]]  # The nearest is written last.
    return opposite


def _arms(line: Line, position: float, margin: float) -> Array:
    """The directions in which a line leaves a place, backwards and forwards. Past an end there is none."""
    inner, outer = (line.at(position + np.array([-step, step])) for step in (margin, 1.5 * margin))
    return (outer - inner) / np.linalg.norm(outer - inner, axis=1, keepdims=True).clip(1e-300)  # type: ignore[no-any-return]


def _swapped(a: Tube, s: float, b: Tube, t: float, margin: float, is_aligned: bool) -> list[SplineCurve]:
    """Cut out both places. Each leaves an end that arrives, and next in number an end that departs."""
    parts, pairs, arrivals = list[SplineCurve](), list[tuple[int, int]](), list[int]()
    for tube, places in [(a, [s, t])] if a is b else [(a, [s]), (b, [t])]:
        length, first = tube.line.length, len(parts)
        edges = np.concatenate([[0], *([place - margin, place + margin] for place in places), [length]])
        spans = np.maximum.accumulate(edges.clip(0, length)).reshape(-1, 2)
        parts += [tube.spline.between(start, stop) for start, stop in spans]
        arrivals += [2 * part + 1 for part in range(first, len(parts) - 1)]
        if tube.line.is_closed:
            pairs.append((2 * first, 2 * len(parts) - 1))
    p, q = arrivals
    return chained(parts, pairs + ([(p, q + 1), (q, p + 1)] if is_aligned else [(p, q), (p + 1, q + 1)]))


def grown(mixture: TubeMixture, thinnest_first: bool = False) -> Intensities:
    """Grow each tube in turn, from the one that shares least, unless earlier ones have covered it."""
    shares = dict(zip(mixture.tubes, mixture.responsibilities, strict=True))
    waiting, taken = mixture.total - mixture.background, mixture.background
    result: Intensities = {}
    purities = {tube: np.average(own, weights=own + 1e-300) for tube, own in shares.items()}
    for seed in sorted(shares, key=lambda tube: (tube.thickness if thinnest_first else 1) / purities[tube]):
        covered = taken / (taken + _DISCOUNT * mixture.tubes[seed])
        waiting = np.maximum(waiting - mixture.tubes[seed], 0)
        if shares[seed] @ covered < 0.6 * shares[seed].sum():
            tube, intensity = _grown(mixture, seed, taken + _DISCOUNT * waiting)
            result[tube], taken = intensity, taken + intensity
    return result


def _grown(mixture: TubeMixture, tube: Tube, rest: Array) -> tuple[Tube, Array]:
    """Extend both ends while that lowers the cost. It may not thicken, or it would swallow a crossing."""
    intensity, variance = mixture.tubes[tube], float(np.median(tube.variances))

    def longer(spline: SplineCurve, rate: float, step: float) -> tuple[Tube, Array] | None:
        spline = _extended(spline, step)
        even = Tube(spline, np.zeros(1), np.array([rate]), np.array([variance]), tube.count)
        part = mixture.part(rows := mixture.near([spline], 2 * max(even.reach, tube.reach)))
        odds = part.intensity(even) / rest[rows]
        *_, fitted = islice(part.em([spline], [odds / (1 + odds)], rest[rows], variance), 2)
        for new, own in fitted.items():
            if new.cost - tube.cost + 1 < np.log((rest[rows] + own) / (rest + intensity)[rows]).sum():
                return new, mixture.widened(rows, own)
        return None

    for is_reversed in False, True:
        spline = tube.spline.reversed() if is_reversed else tube.spline
        while True:
            rate = float(np.median(tube.rates))
            step = max(_STEP_THICKNESSES * tube.thickness, _STEP_SPACINGS / rate)
            if np.linalg.norm(np.subtract(*tube.tips[0])) < min(step, spline.line.length / 4):
                return tube, intensity  # It has come round to its start.
            found = longer(spline, rate, step)
            leap = min(_LEAP * step, 1.5 * spline.line.length)
            if not found and leap > 2 * step and _is_gap_ahead(mixture.X, spline, step, tube.thickness, rate):
                found = longer(spline, rate, leap)
            if not found:
                break
            tube, intensity = found
            spline = tube.spline
    return tube, intensity


def _is_gap_ahead(X: Array, spline: SplineCurve, step: float, thickness: float, rate: float) -> bool:
    ahead = _extended(spline, step).line.between(spline.line.length + step / 2, spline.line.length + step)
    return bool(np.sum(ahead.project(X, 2 * thickness).squares < np.inf) < rate * step / 4)


def _extended(spline: SplineCurve, step: float, n_chords: int = 8) -> SplineCurve:
    """Go on along the circle through its last few steps."""
    half = min(3 * step, spline.line.length) / 2
    last = spline.line.at(spline.line.length - half * np.array([2, 1, 0]))
    chords = np.diff(last, axis=0)
    first, second = chords / np.linalg.norm(chords, axis=1, keepdims=True).clip(1e-300)
    cosine = np.clip(first @ second, -1, 1)
    normal = cosine * second - first
    normal /= np.linalg.norm(normal) or 1
    ahead = (np.arange(n_chords) + 0.5) * step / n_chords
    angles = np.arccos(cosine) * (0.5 + ahead / half)
    headings = np.outer(np.cos(angles), second) + np.outer(np.sin(angles), normal)
    arc = SplineCurve.through(last[-1] + headings.cumsum(axis=0) * step / n_chords)
    return chained([spline, arc], [(1, 2)])[0]
