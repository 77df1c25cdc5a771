"""Pieces that one function or equation explains within a tolerance, as RANSAC would count them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from afcec._arrays import Array, Indices, Mask, spread_evenly
from afcec.density import Density
from afcec.geometry.lines import feet_on

# The share of a piece that must be inliers: of its own function, and of one that it shares with others.
EXPLAINED, _SHARED = 0.6, 0.8
# A joint fit is tried if half a piece is within this many tolerances of the other's function, or points.
_NEAR = 5
_NEIGHBOURS = 20
_MOST_POINTS = 100

Fit = Callable[[Indices, Density], Density | None]  # for some rows, a density of the same kind as another


class Consensus(NamedTuple):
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
) -> list[Consensus]:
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
        group, refused = Consensus(hosts[host], [host], members[host]), set[int]()
        while True:
            misses = medians(distances_from(group.density, probes))
            gaps = np.minimum.reduceat(KDTree(X[group.rows]).query(probes)[0], starts)
            near = [i for i in free - refused if min(misses[i], gaps[i]) < _NEAR * tolerance]
            for guest in sorted(near, key=misses.__getitem__):
                rows, pieces = np.union1d(group.rows, members[guest]), [*group.pieces, guest]
                if (joint := fit(rows, group.density)) and explains(joint, pieces):
                    free.remove(guest)
                    group = Consensus(joint, pieces, rows)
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
    groups: list[Consensus],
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
