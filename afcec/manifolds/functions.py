"""Whether one function explains several pieces: by their residuals, or within a tolerance."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from afcec._arrays import Array, Indices, Mask, spread_evenly
from afcec.density import Component, Density
from afcec.estimators.lines import feet_on
from afcec.family import FitError, FittedFunction
from afcec.manifolds.pieces import Piece

# In nats a point: what one function may lose, besides the price of the parameters that it saves.
TOLERANCE = 0.05
# The logarithm of how many times thicker it may leave a manifold than the pieces do.
_THICKER = 0.4
# The points that a slice needs for each parameter.
_SLICE = 5

Pair = tuple[Array, Array]  # the explanatory and the dependent coordinates of some points
Test = Callable[[Component, Sequence[Component], Sequence[Piece], Array], float]
# The share of a piece that must be inliers: of its own function, and of one that it shares with others.
EXPLAINED, _SHARED = 0.6, 0.8
# A joint fit is tried if half a piece is within this many tolerances of the other's function, or points.
_NEAR = 5
_NEIGHBOURS = 20
_MOST_POINTS = 100

Fit = Callable[[Indices, Density], Density | None]  # for some rows, a density of the same kind as another


def misfit(test: Test, components: Sequence[Component], pieces: Sequence[Piece], units: Array) -> float:
    """What one function loses by a test, as a share of what it may lose, with the axes that suit it best."""
    largest = sorted(range(len(pieces)), key=lambda i: -len(pieces[i].points))[:3]
    losses = [math.inf]
    for like in {
        (components[i].dependent_axes, components[i].family.name): components[i] for i in largest
    }.values():
        with suppress(FitError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            losses.append(float(np.nan_to_num(test(like, components, pieces, units), nan=np.inf)))
    return min(losses)


def by_pieces(
    like: Component, components: Sequence[Component], pieces: Sequence[Piece], units: Array
) -> float:
    """The test for pieces that lie apart: against a function for each, which keeps its own thickness."""
    pairs = [_pair(like, piece.points * units) for piece in pieces]
    sizes, own = np.array([len(u) for u, _ in pairs]), []
    for component, piece, (u, y) in zip(components, pieces, pairs, strict=True):
        alone, length = _loss(like, _fitted(like, u, y), u, y), np.linalg.norm(piece.points.std(axis=0))
        if alone > np.log(units[list(like.dependent_axes)] * length / 2).sum():
            return math.inf  # It is a blob, or lies across the function and not along it.
        # Axes that suit a piece badly must not flatter the function.
        entropy = -component.log_density(piece.points * units).mean()
        best = entropy - len(units) * math.log(2 * math.pi * math.e) / 2
        own.append(min(alone, best - _log_spread(u - u.mean(axis=0), like._explanatory.units) + TOLERANCE))
    weights = np.repeat(np.exp(-2 * (np.array(own) - min(own)) / len(like.dependent_axes)), sizes)
    u, y = map(np.vstack, zip(*pairs, strict=True))
    function = _fitted(like, u, y, weights / weights.mean())
    losses = sizes * (np.array([_loss(like, function, *pair) for pair in pairs]) - own)
    price = function.n_parameters * math.log(sizes.sum()) / 2
    return float(np.max(losses / (TOLERANCE * sizes + price * (1 - sizes / sizes.sum()))))


def by_slices(like: Component, _: Sequence[Component], pieces: Sequence[Piece], units: Array) -> float:
    """The test for one manifold: against a function for each slice.

    Its pieces would be an unfair yardstick, since cuts that follow the residuals make them look thin.
    """
    u, y = _pair(like, np.vstack([piece.points for piece in pieces]) * units)
    function, sizes = _fitted(like, u, y), [len(piece.points) for piece in pieces]
    # Slices cannot see a curve that doubles back, but its thickness shows it.
    squares = np.split(_squared_distances(like, function, u, y, units), np.cumsum(sizes)[:-1])
    least = np.sum((like._residual.units / units[list(like.dependent_axes)]) ** 2)
    ratios = [
        own.mean() / (np.mean(np.sum((piece.points - piece.feet) ** 2, axis=1)) + least) + 1e-300
        for own, piece in zip(squares, pieces, strict=True)
    ]
    if np.average(np.log(ratios), weights=sizes) > 2 * _THICKER:
        return math.inf
    centred = (u - u.mean(axis=0)) / units[list(like.explanatory_axes)]
    order = (centred @ np.linalg.svd(centred, full_matrices=False)[2][0]).argsort()
    count = min(len(pieces), max(int(len(u) / (_SLICE * function.n_parameters)), 2))
    gain = sum(
        len(own[0]) * (_loss(like, function, *own) - _loss(like, _fitted(like, *own), *own))
        for own in ((u[rows], y[rows]) for rows in np.array_split(order, count))
    )
    return gain / (TOLERANCE * len(u) + (count - 1) * function.n_parameters * math.log(len(u)) / 2)


def _pair(like: Component, X: Array) -> Pair:
    X = like.frame.enter(X) if like.frame else X
    return X[:, like.explanatory_axes], X[:, like.dependent_axes]


def _fitted(like: Component, u: Array, y: Array, weights: Array | None = None) -> FittedFunction:
    return like.family.rough_fit(u, y if y.shape[1] > 1 else y[:, 0], weights)


def _loss(like: Component, function: FittedFunction, u: Array, y: Array) -> float:
    return _log_spread(y - function(u).reshape(y.shape), like._residual.units)


def _log_spread(offsets: Array, least: Array) -> float:
    return float(np.linalg.slogdet(offsets.T @ offsets / len(offsets) + np.diag(least**2))[1] / 2)


def _squared_distances(like: Component, function: FittedFunction, u: Array, y: Array, units: Array) -> Array:
    """Squared distances from the function's tangent planes, in the given units."""
    along, across = units[list(like.explanatory_axes)], units[list(like.dependent_axes)]
    values, steps = function(u).reshape(y.shape), np.diag(1e-4 * u.std(axis=0))
    derivatives = np.stack(
        [(values - function(u - step).reshape(y.shape)) / step.sum() for step in steps], axis=2
    )
    derivatives, errors = derivatives * along / across[:, None], (y - values) / across
    metric = np.eye(len(across)) + derivatives @ derivatives.swapaxes(1, 2)
    return np.sum(errors * np.linalg.solve(metric, errors[:, :, None])[:, :, 0], axis=1)  # type: ignore[no-any-return]


class InlierGroup(NamedTuple):
    """A function, the pieces that it explains, and the rows of its inliers."""

    density: Density
    pieces: list[int]
    rows: Indices


def distances_from(density: Density, X: Array, units: Array | float = 1) -> Array:
    """How far each point is from a cluster's curve or surface, to first order."""
    with np.errstate(all="ignore"):
        feet = feet_on(density, X, units * np.ones(X.shape[1]), n_steps=1)
        distances = np.linalg.norm((X - feet) / units, axis=1)
    return np.nan_to_num(distances, nan=np.inf)  # type: ignore[no-any-return]


def merged(
    X: Array, members: Sequence[Indices], hosts: dict[int, Density], fit: Fit, tolerance: float
) -> list[InlierGroup]:
    """Let each host, from the largest, take in every piece that a joint fit explains along with its own."""
    few = [X[rows[spread_evenly(len(rows), _MOST_POINTS)]] for rows in members]
    probes, starts = np.vstack(few), np.cumsum([0, *map(len, few[:-1])])

    def medians(distances: Array) -> Array:
        return np.array([np.median(own) for own in np.split(distances, starts[1:])])

    def explains(density: Density, pieces: list[int]) -> bool:
        return all(np.mean(distances_from(density, few[i]) <= tolerance) >= _SHARED for i in pieces)

    free, found = set(range(len(members))), []
    for host in sorted(hosts, key=lambda piece: -len(members[piece])):
        if host not in free:
            continue
        free.remove(host)
        group, refused = InlierGroup(hosts[host], [host], members[host]), set[int]()
        while True:
            misses = medians(distances_from(group.density, probes))
            gaps = np.minimum.reduceat(KDTree(X[group.rows]).query(probes)[0], starts)
            near = [i for i in free - refused if min(misses[i], gaps[i]) < _NEAR * tolerance]
            for guest in sorted(near, key=misses.__getitem__):
                rows, pieces = np.union1d(group.rows, members[guest]), [*group.pieces, guest]
                if (joint := fit(rows, group.density)) and explains(joint, pieces):
                    free.remove(guest)
                    group = InlierGroup(joint, pieces, rows)
                    break
                refused.add(guest)
            else:
                break
        found.append(group)
    return found


def refined(
    X: Array,
    is_free: Mask,
    owners: Indices,
    groups: list[InlierGroup],
    fit: Fit,
    tolerance: float,
    has_noise: bool,
) -> tuple[list[Density], Indices]:
    """Share the free points out among some groups, refit those, and merge again, until none merge.

    A piece can hold a strip of a neighbouring face, which keeps it from its own. Without noise, a point
    that is no inlier of any group stays where it is.
    """
    while True:
        is_inlier = is_free & np.array([distances_from(group.density, X) <= tolerance for group in groups])
        votes = _voted(X, owners, is_inlier)
        owners = votes if has_noise else np.where(votes < 0, owners, votes)
        members = [np.flatnonzero(votes == number) for number in range(len(groups))]
        members = [rows if len(rows) else group.rows for rows, group in zip(members, groups, strict=True)]
        hosts = {i: fit(rows, groups[i].density) or groups[i].density for i, rows in enumerate(members)}
        groups = merged(X, members, hosts, fit, tolerance)
        if len(groups) == len(hosts):
            return list(hosts.values()), owners
        numbers = np.full(len(hosts) + 1, -1)
        for number, group in enumerate(groups):
            numbers[group.pieces] = number
        owners = numbers[owners]


def _voted(X: Array, owners: Indices, is_inlier: Mask) -> Indices:
    """Of the groups that have a point within tolerance, the one that most of its neighbours are in, or -1."""
    is_owned = owners >= 0
    count = min(_NEIGHBOURS, int(is_owned.sum()))
    neighbours = owners[is_owned][KDTree(X[is_owned]).query(X, np.arange(count) + 1)[1]]
    votes = np.array([np.sum(neighbours == number, axis=1) for number in range(len(is_inlier))]) * is_inlier
    return np.where(votes.any(axis=0), votes.argmax(axis=0), -1)
