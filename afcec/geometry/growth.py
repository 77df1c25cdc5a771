"""A start for the search in which the surest tubes have first run on as far as the points take them.

Where thick curves cross, a hard partition gives the crossing to one fat piece, or turns a corner. No single
move then gains, since several would have to be made at once.
"""

from __future__ import annotations

from itertools import islice

import numpy as np

from afcec._arrays import Array
from afcec.geometry.mixture import Intensities, TubeMixture
from afcec.geometry.splines import Spline, chained
from afcec.geometry.tubes import Tube

# A tube that has not had its turn yet holds its points with this share of its intensity.
_DISCOUNT = 0.15
# A step is this many thicknesses, or this many spacings if that is longer.
_STEP_THICKNESSES, _STEP_SPACINGS = 12, 6
# Where a step finds nothing, as at the end of a dash, this many are taken at once.
_LEAP = 4


def grown(mixture: TubeMixture) -> Intensities:
    """Grow each tube in turn, from the one that shares least, unless earlier ones have covered it."""
    shares = dict(zip(mixture.tubes, mixture.responsibilities, strict=True))
    waiting, taken = dict(mixture.tubes), mixture.background
    result: Intensities = {}
    for seed in sorted(shares, key=lambda tube: -np.average(shares[tube], weights=shares[tube] + 1e-300)):
        covered = taken / (taken + _DISCOUNT * waiting.pop(seed))
        if shares[seed] @ covered < 0.6 * shares[seed].sum():
            tube, intensity = _grown(mixture, seed, taken + _DISCOUNT * sum(waiting.values()))
            result[tube], taken = intensity, taken + intensity
    return result


def _grown(mixture: TubeMixture, tube: Tube, rest: Array) -> tuple[Tube, Array]:
    """Extend both ends while that lowers the cost. It may not thicken, or it would swallow a crossing."""
    intensity, variance = mixture.tubes[tube], float(np.median(tube.variances))

    def cost(tube: Tube, intensity: Array) -> float:
        return tube.cost - float(np.log(rest + intensity).sum())

    def longer(spline: Spline, rate: float, step: float) -> tuple[Tube, Array] | None:
        spline = _extended(spline, step)
        even = Tube(spline, np.zeros(1), np.array([rate]), np.array([variance]), tube.count)
        odds = mixture.intensity(even) / rest
        *_, fitted = islice(mixture.em([spline], [odds / (1 + odds)], rest, variance), 2)
        return next((own for own in fitted.items() if cost(*own) < cost(tube, intensity) - 1), None)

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


def _is_gap_ahead(X: Array, spline: Spline, step: float, thickness: float, rate: float) -> bool:
    ahead = _extended(spline, step).line.between(spline.line.length + step / 2, spline.line.length + step)
    return bool(np.sum(ahead.project(X, 2 * thickness).squares < np.inf) < rate * step / 4)


def _extended(spline: Spline, step: float, n_chords: int = 8) -> Spline:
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
    arc = Spline.through(last[-1] + headings.cumsum(axis=0) * step / n_chords)
    return chained([spline, arc], [(1, 2)])[0]
