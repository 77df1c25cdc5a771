"""Whether the density dips between two sets of points."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from afcec._arrays import Array

# The points of each set that count, and the standard errors that a dip is given the benefit of.
_NEAREST, _DOUBT = (100, 40), 1.3
# The elongation from which sets are in line, and the most that it counts for.
_IN_LINE, _MOST_ALLOWANCE = 1.3, 2.5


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
        """Measure it near a place. From afar a bend looks like a dip, so a curve is seen from close."""
        sides = [own[np.linalg.norm(own - place, axis=1).argsort()[: _NEAREST[0]]] for own in (ours, theirs)]
        views = [[own[:count] for own in sides] for count in _NEAREST]
        allowances = [min(_elongation(*view), _MOST_ALLOWANCE) for view in views]
        best = int(np.argmax(allowances)) if max(allowances) > _IN_LINE else 0
        return cls(_level(_across(*views[best])), max(allowances[best], 1))


def _elongation(ours: Array, theirs: Array) -> float:
    """How many times longer than wide both sets are, along the line between them, if they do not overlap."""
    step, ratios = theirs.mean(axis=0) - ours.mean(axis=0), []
    for offsets in (own - own.mean(axis=0) for own in (ours, theirs)):
        along = np.mean((offsets @ step) ** 2) / (step @ step + 1e-300)
        across = max(np.sum(offsets**2) / len(offsets) - along, 0) + 1e-300
        ratios.append(along / across * (4 * along < step @ step))
    return math.sqrt(min(ratios))


def _across(ours: Array, theirs: Array) -> list[Array]:
    """Both sets, sorted along Fisher's direction. That runs across two wires however they are staggered."""
    offsets = np.vstack([own - own.mean(axis=0) for own in (ours, theirs)])
    scatter, step = offsets.T @ offsets, theirs.mean(axis=0) - ours.mean(axis=0)
    ridge = 1e-6 * scatter.trace() + 1e-12 * step @ step + 1e-300
    direction = np.linalg.solve(scatter + ridge * np.eye(len(step)), step)
    return [np.sort(own @ direction) for own in (ours, theirs)]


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
