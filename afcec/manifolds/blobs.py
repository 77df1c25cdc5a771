"""Blobs and filled shapes: the basins of the density, and how deep the valleys between them are."""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from afcec._arrays import Array, Indices, Mask

# The points of each set that count, and the standard errors that a valley is given the benefit of.
_NEAREST, _CONFIDENCE = (100, 40), 1.3
# The elongation from which sets are in line, and the most that it counts for.
_IN_LINE, _MOST_ALLOWANCE = 1.3, 2.5
_NEIGHBOURS = 8
# A valley is real from this many times the noise of the density's estimate, and this much in its logarithm.
_DEPTH, _LEAST_DEPTH = 4.8, 0.16
# A shallower one will do if a wider count finds the density there below this share of the peaks'.
_LEVEL = 0.42
# Below this share it needs no depth at all: the sides meet at a bottleneck. That takes so many points to see.
_BOTTLENECK, _FEWEST_AT_BOTTLENECK = 0.2, 60
# A basin with a smaller share of the points is no thing of its own.
_LEAST_SHARE = 0.005
# The strength of a link where there is surely no valley.
SURE = 2.25


class Valley(NamedTuple):
    """What lies between two sets of points.

    `level` is the most that the density can plausibly be there, over the lower of their peaks. A curve has
    many places for a chance gap and no way round one, so a valley counts `allowance` times less if both sets
    are long and point at one another.
    """

    level: float
    allowance: float

    @classmethod
    def between(cls, ours: Array, theirs: Array, place: Array) -> Self:
        """Measure it near a place. From afar a bend looks like a valley, so a curve is seen from close."""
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
        level = min(
            level, (count + _CONFIDENCE * math.sqrt(count) + _CONFIDENCE**2) / (width * peak + 1e-300)
        )
        count *= 2
    return level


class Link(NamedTuple):
    """A join of two things. Those of strength 1 or more are made, unless a number of groups is given."""

    strength: float
    a: int
    b: int


def grouped(count: int, links: list[Link], least: float = 1) -> Indices:
    """Number the groups that the links of some strength make of so many things."""
    groups = DisjointSet(range(count))
    for link in links:
        if link.strength >= least:
            groups.merge(link.a, link.b)
    return np.unique([groups[i] for i in range(count)], return_inverse=True)[1]


def cells_of(X: Array) -> tuple[Indices, list[Link]]:
    """The cell of each point, within which there is surely no valley, and the links between the cells."""
    # Copies of a point would each be a peak of their own.
    X, copies = np.unique(X, axis=0, return_inverse=True)
    if len(X) <= 2 * _NEIGHBOURS:
        return np.zeros(copies.size, np.intp), []
    distances, near = KDTree(X).query(X, np.arange(2, _NEIGHBOURS + 2))
    # How far an edge reaches beyond the neighbourhood of its other end, as one across a gap does.
    overreach = np.maximum(np.log(distances / distances[near, -1]), 0)
    is_mutual, rough = overreach == 0, np.log(distances.mean(axis=1))
    sparsity = (rough + (rough[near] * is_mutual).sum(axis=1)) / (1 + is_mutual.sum(axis=1))
    chance = max(_DEPTH * 1.48 * np.median(np.abs(rough - sparsity)), _LEAST_DEPTH)

    basins = _climbed(sparsity, near, is_mutual)
    first, second = np.repeat(np.arange(len(X)), _NEIGHBOURS), near.ravel()
    passes = np.maximum(sparsity[first], sparsity[second]) + 2 * overreach.ravel()
    edges = np.flatnonzero(basins[first] != basins[second])
    edges = edges[passes[edges].argsort()]
    pairs = np.sort([basins[first[edges]], basins[second[edges]]], axis=0)
    edges = edges[np.sort(np.unique(pairs[0] * len(X) + pairs[1], return_index=True)[1])]

    members = np.split(basins.argsort(), np.bincount(basins).cumsum()[:-1])
    groups, links, refused = DisjointSet(range(len(members))), [], set()
    for i, j, height in zip(first[edges], second[edges], passes[edges], strict=True):
        a, b = groups[basins[i]], groups[basins[j]]
        if a == b or frozenset((a, b)) in refused:
            continue
        sides = members[a], members[b]
        core = max(np.partition(sparsity[rows], len(rows) // 4)[len(rows) // 4] for rows in sides)
        strength, fewest = min(math.sqrt(chance / max(height - core, 1e-300)), SURE), min(map(len, sides))
        if fewest < max(_NEIGHBOURS, _LEAST_SHARE * len(X)):
            strength = SURE
        elif strength**2 < 2 or fewest >= _FEWEST_AT_BOTTLENECK:
            strength = _reviewed(strength, Valley.between(X[sides[0]], X[sides[1]], (X[i] + X[j]) / 2))
        links.append(Link(float(strength), int(basins[i]), int(basins[j])))
        if strength >= 1:
            groups.merge(a, b)
            members[groups[a]] = np.concatenate(sides)
        else:
            refused.add(frozenset((a, b)))
    cells = grouped(len(members), links, SURE)
    between = [
        Link(strength, int(cells[a]), int(cells[b])) for strength, a, b in links if cells[a] != cells[b]
    ]
    return cells[basins][copies.ravel()], between


def _reviewed(strength: float, valley: Valley) -> float:
    """The strength of a link, given a count of the points across the whole width of both sides."""
    if valley.level * valley.allowance < _BOTTLENECK:
        strength = min(strength, valley.level * valley.allowance / _BOTTLENECK)
    return (
        strength * math.sqrt(min(valley.level / _LEVEL, 1) * valley.allowance)
        if strength**2 < 2
        else strength
    )


def _climbed(sparsity: Array, near: Indices, is_mutual: Mask) -> Indices:
    """Number the peaks that points reach by stepping to their densest mutual neighbour."""
    options, own = np.where(is_mutual, sparsity[near], np.inf), np.arange(len(near))
    steps = np.where(options.min(axis=1) < sparsity, near[own, options.argmin(axis=1)], own)
    while (steps != (further := steps[steps])).any():
        steps = further
    return np.unique(steps, return_inverse=True)[1]
