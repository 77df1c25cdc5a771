"""Recutting a model's pieces into the things that are joined, so that none lies across a break or a dip."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from afcec._arrays import Array, Indices, Mask, rows_by_group
from afcec.density.base import MappedNormal
from afcec.geometry.bodies import SURE, Link, cells_of
from afcec.geometry.curves import Curve, find_curves
from afcec.geometry.junctions import cross
from afcec.geometry.pieces import Piece

STRAY = -1
_FEWEST = 5
# If most points are in pieces of this slenderness, they may be on thick curves.
_LONG = 3
# The aspects from which a tube is a curve, however short its pieces were: if it crosses another, and anyway.
_BAND, _THREAD = 20, 80
_SAME_PEN = 1.3
# A curve is cut into arcs that turn by this many radians, which a function can follow.
_TURN = 1.1
# A piece stands out if, in some of these stretches or more, this many thicknesses hold few points of others.
_STRETCHES, _FLANK, _FEW_OTHERS = 8, 4, 0.35

Stretch = tuple[Indices, Piece]  # an unbroken part of a piece, and its rows


class Atoms(NamedTuple):
    """First come the arcs of curves, then the patches of surfaces, and then the cells of bodies."""

    owners: Indices  # of each point; a few are `STRAY`
    curves: list[Curve]
    n_arcs: int
    n_thin: int  # the arcs and the patches
    links: list[Link]  # along the curves, and between the cells
    settled: range = range(0)  # the patches that a tolerance has already merged as far as one function goes


def curves_as_atoms(
    X: Array, labels: Indices, components: Sequence[MappedNormal], units: Array, tolerance: float
) -> Atoms:
    """Take every point to lie on a curve. `labels` has the position of each point's component."""
    stretches = list(_stretches(X, labels, components, units))
    curves = curves_among(X / units, np.arange(len(X)), stretches, tolerance)
    owners, links = _arcs(X / units, curves)
    return Atoms(owners, curves, int(owners.max()) + 1, int(owners.max()) + 1, links)


def shapes_as_atoms(
    X: Array,
    labels: Indices,
    components: Sequence[MappedNormal],
    units: Array,
    tolerance: float,
    n_settled: int,
) -> Atoms:
    """Tell curves, surfaces and bodies apart. The first `n_settled` pieces are surfaces as they stand."""
    scaled, is_settled = X / units, labels < n_settled
    stretches = list(_stretches(X, np.where(is_settled, STRAY, labels), components, units))
    standing = list(compress(stretches, _standing_out(scaled, stretches)))
    curves = _curves_that_stand_out(scaled, ~is_settled, stretches, standing, tolerance)
    owners, links = _arcs(scaled, curves)
    n_arcs = n_thin = int(owners.max()) + 1
    settled = [rows for rows in rows_by_group(labels)[:n_settled] if len(rows) >= _fewest(X)]
    for rows in settled + [rows for rows, piece in standing if piece.dim > 1]:
        owners[rows], n_thin = n_thin, n_thin + 1

    # The odd point that a thin piece has picked up far away belongs to no body either.
    is_taken = np.bincount(labels, owners != STRAY) >= 0.9 * np.bincount(labels)
    rest = np.flatnonzero((owners == STRAY) & ~is_taken[labels])
    if len(rest) >= (_fewest(X) if n_thin else 1):
        cells, between = cells_of(scaled[rest])
        owners[rest] = n_thin + cells
        links += [Link(strength, n_thin + a, n_thin + b) for strength, a, b in between]
    return Atoms(owners, curves, n_arcs, n_thin, links, range(n_arcs, n_arcs + len(settled)))


def _curves_that_stand_out(
    X: Array, is_free: Mask, stretches: Sequence[Stretch], standing: Sequence[Stretch], tolerance: float
) -> list[Curve]:
    """Thick pieces take part in the search too, since one may be a crossing."""
    is_free, is_standing = is_free.copy(), np.zeros(len(X), bool)
    for rows, piece in stretches:
        is_free[rows] = piece.dim == 1
    for rows, piece in standing:
        is_standing[rows] = piece.dim == 1
    seeds = [(rows, piece) for rows, piece in stretches if piece.dim == 1 < X.shape[1]]
    n_long = sum(len(rows) for rows, piece in seeds if piece.slenderness > _LONG)
    if not is_standing.any() and n_long < len(X) / 2:
        return []
    curves = curves_among(X, np.flatnonzero(is_free), seeds, tolerance)
    clear = [tube for tube, _ in with_clear_flanks(X, curves)]
    bands = [tube for tube in clear if tube.aspect > _BAND]
    # A thick band is better left a body, whose gaps are not bridged, unless it crosses another.
    sure = [tube for tube, rows in curves if tube.is_slender and is_standing[rows].mean() > 0.5]
    sure += [a for a in bands if a.aspect > _THREAD or any(cross(a, b) for b in bands if b is not a)]
    # However short, what is as thin as those is a stroke of the same pen.
    pen = _SAME_PEN * max((tube.thickness for tube in sure if tube.aspect > 2 * _BAND), default=0)
    sure += [tube for tube in clear if tube.thickness < pen]
    return _reclaimed(X, is_free, [curve for curve in curves if curve.tube in sure])


def _reclaimed(X: Array, is_free: Mask, curves: Sequence[Curve]) -> list[Curve]:
    """Give back to each curve the points within it that went to a tube which has been turned down."""
    is_free, result = is_free & ~_is_on(curves, len(X)), []
    for tube, rows in curves:
        is_within = tube.line.project(X, 2 * tube.thickness).squares < np.inf
        rows = np.union1d(rows, np.flatnonzero(is_free & is_within))
        is_free[rows] = False
        result.append(Curve(tube, rows[tube.line.project(X[rows]).positions.argsort()]))
    return result


def _is_on(curves: Sequence[Curve], n: int) -> Mask:
    return np.isin(np.arange(n), np.concatenate([[], *(rows for _, rows in curves)]))


def curves_among(X: Array, rows: Indices, stretches: Sequence[Stretch], tolerance: float) -> list[Curve]:
    """The smooth curves among some ascending rows, from stretches of those."""
    seeds = [rows.searchsorted(own[piece.along[:, -1].argsort()]) for own, piece in stretches]
    found = find_curves(X[rows], seeds, tolerance / 2)
    return [Curve(tube, rows[own]) for tube, own in found if len(own) >= _fewest(X)]


def _fewest(X: Array) -> int:
    return max(_FEWEST, int(X.shape[1]) + 3)


def _stretches(
    X: Array, labels: Indices, components: Sequence[MappedNormal], units: Array
) -> Iterator[Stretch]:
    """A function runs on for ever, so its piece can pick up points from a distant arm."""
    for label, component in enumerate(components):
        rows = np.flatnonzero(labels == label)
        if len(rows) < _fewest(X):
            continue
        piece = Piece.of(component, X[rows], units)
        fragments = piece.fragments()
        for fragment in np.flatnonzero(np.bincount(fragments) >= _fewest(X)):
            part = rows[fragments == fragment]
            yield part, Piece.of(component, X[part], units) if fragments.any() else piece


def _standing_out(X: Array, stretches: Sequence[Stretch]) -> list[bool]:
    """Whether each is thin, with few points right beside it. A slice of a filled shape has many."""
    is_thin = np.zeros(len(X), bool)
    for rows, piece in stretches:
        is_thin[rows] = piece.is_thin
    return [
        piece.is_thin and _has_clear_flanks(piece, np.delete(X, rows, 0), np.delete(is_thin, rows))
        for rows, piece in stretches
    ]


def with_clear_flanks(X: Array, curves: Sequence[Curve]) -> Iterator[Curve]:
    """The curves that have few points right beside them."""
    is_thin = _is_on(curves, len(X))
    for tube, rows in curves:
        if _has_clear_flanks(
            Piece.along_tube(tube, X[rows]), np.delete(X, rows, 0), np.delete(is_thin, rows)
        ):
            yield Curve(tube, rows)


def _has_clear_flanks(piece: Piece, others: Array, is_thin: Mask) -> bool:
    flank, spacing = _FLANK * math.sqrt(np.mean(piece.thickness**2)), float(np.median(piece.spacing))
    distances, rows = KDTree(piece.feet).query(others, distance_upper_bound=math.hypot(flank, 2 * spacing))
    is_near = distances < np.inf
    rows = rows[is_near]
    steps = others[is_near] - piece.feet[rows]
    steps -= np.einsum("ndq,neq,ne->nd", piece.tangents[rows], piece.tangents[rows], steps)
    # A row of a lattice has no thickness, so its spacing counts too, but not against a twin wire.
    reach = np.where(is_thin[is_near], flank, max(flank, 2 * spacing * (piece.dim == 1)))
    # Where it is crossed, others crowd a short stretch. A neighbouring slice runs all along it.
    count = max(_STRETCHES, int(min(piece.slenderness, len(piece.feet) / 10)) if piece.dim == 1 else 0)
    places = count * piece.along[:, -1].argsort().argsort() // len(piece.feet)
    crowds = np.bincount(places[rows[np.linalg.norm(steps, axis=1) < reach]], minlength=count)
    return bool(np.quantile(crowds, 0.3) < _FEW_OTHERS * len(piece.feet) / count)


def _arcs(X: Array, curves: Sequence[Curve]) -> tuple[Indices, list[Link]]:
    """The arc of each point, and the links from each arc to the next."""
    owners, links, first = np.full(len(X), STRAY), list[Link](), 0
    for tube, rows in curves:
        turning = np.linalg.norm(np.diff(tube.line.tangents_at(tube.stations), axis=0), axis=1).sum()
        count = max(min(int(turning / _TURN) + 1, len(rows) // (3 * _fewest(X))), 1)
        owners[rows] = first + np.arange(len(rows)) * count // len(rows)
        arcs = [*range(first, first + count)] + [first] * (tube.line.is_closed and count > 2)
        links += [Link(SURE, a, b) for a, b in pairwise(arcs)]
        first += count
    return owners, links
