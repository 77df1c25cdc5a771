"""Whether the density dips between two sets of points."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from afcec._arrays import Array

# The points of each set that count, and the standard errors that a dip is given the benefit of.
_NEAREST, _DOUBT = 100, 1.3
_MOST_ALLOWANCE = 2.5


class Dip(NamedTuple):
    """What lies between two sets of points.

    `level` is the most that the density can plausibly be there, over the lower of their peaks. A curve has
    many places for a chance gap and no way round one, so a dip counts `allowance` times less if both sets
    are long and point at one another.
    """

    level: float
    allowance: float

    @classmethod
    def between(cls, ours: Array, theirs: Array, place: Array) -> Dip:
        """Measure it near a place."""
        sides = [own[np.linalg.norm(own - place, axis=1).argsort()[:_NEAREST]] for own in (ours, theirs)]
        offsets = [own - own.mean(axis=0) for own in sides]
        scatter, step = sum(own.T @ own for own in offsets), sides[1].mean(axis=0) - sides[0].mean(axis=0)
        # Fisher's direction, which runs across two wires however they are offset along their length.
        ridge = 1e-6 * np.trace(scatter) + 1e-12 * step @ step + 1e-300
        across = np.linalg.solve(scatter + ridge * np.eye(len(step)), step)
        elongation = min(_elongation(own, step / (np.linalg.norm(step) + 1e-300)) for own in offsets)
        return cls(_level([np.sort(own @ across) for own in sides]), min(max(elongation, 1), _MOST_ALLOWANCE))


def _elongation(offsets: Array, direction: Array) -> float:
    along = np.sum((offsets @ direction) ** 2)
    return math.sqrt(along / (max(np.sum(offsets**2) - along, 0) + 1e-300))


def _level(sides: list[Array]) -> float:
    """The lowest density between the medians of two sorted samples, in windows of every size."""
    peak = math.inf
    for side in sides:
        half = max(len(side) // 2, 1)
        peak = min(peak, half / ((side[half:] - side[:-half]).min(initial=np.inf) + 1e-300))
    line, (low, high) = np.sort(np.concatenate(sides)), (side[len(side) // 2] for side in sides)
    between, level, count = line[(low <= line) & (line <= high)], 1.0, 1
    while count < len(between):
        width = (between[count:] - between[:-count]).max()
        level = min(level, (count + _DOUBT * math.sqrt(count) + _DOUBT**2) / (width * peak + 1e-300))
        count *= 2
    return level
