"""Recutting a model's pieces into the things that are joined, so that none lies across a break or a dip."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from afcec._arrays import Array, Indices, Mask
from afcec.density.base import MappedNormal
from afcec.geometry.bodies import SURE, Link, cells_of
from afcec.geometry.pieces import Piece
from afcec.geometry.tracing import Trace, crossing_curves

STRAY = -1
_FEWEST = 5
# Curves may cross if the model's labels are this uncertain, in nats a point. Pieces this slender are traced.
_LEAST_DOUBT, _LEAST_SLENDERNESS = 0.03, 3
# A traced curve is cut into arcs that turn by this many radians.
_TURN = 1.1
# A piece stands out if, in some of these stretches, this many thicknesses hold few points of others.
_STRETCHES, _FLANK, _FEW_OTHERS = 8, 4, 0.35


class Atoms(NamedTuple):
    """First come the *strands*, which are thin and so have a direction. The others are cells of bodies."""

    owners: Indices  # of each point; a few are `STRAY`
    n_traced: int  # the first strands are arcs of curves that cross
    n_strands: int
    links: list[Link]  # along those curves, and between the cells


def atoms_of(
    X: Array, labels: Indices, doubts: Array, components: Sequence[MappedNormal], units: Array
) -> Atoms:
    """`labels` has the position of each point's component, and `doubts` the entropy of that choice."""
    fewest, scaled = max(_FEWEST, X.shape[1] + 3), X / units
    stretches = [
        pair
        for label, component in enumerate(components)
        for pair in _stretches(component, X, np.flatnonzero(labels == label), units, fewest)
    ]
    stretches.sort(key=lambda pair: doubts[pair[0]].mean())
    seeds = [
        piece
        for _, piece in stretches
        if piece.dim == 1 < X.shape[1] and piece.slenderness > _LEAST_SLENDERNESS
    ]
    traces = crossing_curves(scaled, seeds) if seeds and doubts.mean() > _LEAST_DOUBT else []
    arcs, links = _arcs(traces, scaled, labels, fewest)

    owners, is_thin, n_strands = np.full(len(X), STRAY), np.zeros(len(X), bool), len(arcs)
    for number, rows in enumerate(arcs):
        owners[rows] = number
    for rows, piece in stretches:
        is_thin[rows] = piece.is_thin
    for rows, piece in stretches:
        free = rows[owners[rows] == STRAY]
        if (
            piece.is_thin
            and len(free) >= fewest
            and _stands_out(piece, np.delete(scaled, rows, 0), np.delete(is_thin, rows))
        ):
            owners[free], n_strands = n_strands, n_strands + 1

    # The odd point that a strand has picked up far away belongs to no body either.
    is_taken = np.bincount(labels, owners != STRAY) >= 0.9 * np.bincount(labels)
    rest = np.flatnonzero((owners == STRAY) & ~is_taken[labels])
    if len(rest) >= (fewest if n_strands else 1):
        cells, between = cells_of(scaled[rest])
        owners[rest] = n_strands + cells
        links += [Link(strength, n_strands + a, n_strands + b) for strength, a, b in between]
    return Atoms(owners, len(arcs), n_strands, links)


def _stretches(
    component: MappedNormal, X: Array, rows: Indices, units: Array, fewest: int
) -> Iterator[tuple[Indices, Piece]]:
    """The unbroken parts of a piece. A curve can run on, and pick up points from a distant arm."""
    if len(rows) < fewest:
        return
    fragments = (piece := Piece.of(component, X[rows], units)).fragments()
    for fragment in np.flatnonzero(np.bincount(fragments) >= fewest):
        part = rows[fragments == fragment]
        yield part, Piece.of(component, X[part], units) if fragments.any() else piece


def _stands_out(piece: Piece, others: Array, is_thin: Mask) -> bool:
    """Whether few other points lie right beside a piece, as they would beside a slice of a filled shape."""
    flank, spacing = _FLANK * math.sqrt(np.mean(piece.thickness**2)), float(np.median(piece.spacing))
    distances, rows = KDTree(piece.feet).query(others, distance_upper_bound=math.hypot(flank, 2 * spacing))
    is_near = distances < np.inf
    rows = rows[is_near]
    steps = others[is_near] - piece.feet[rows]
    steps -= np.einsum("ndq,neq,ne->nd", piece.tangents[rows], piece.tangents[rows], steps)
    # A row of a lattice has no thickness, so its spacing counts too, but not against a twin wire.
    reach = np.where(is_thin[is_near], flank, max(flank, 2 * spacing * (piece.dim == 1)))
    # Where it is crossed, others crowd a short stretch. A neighbouring slice runs all along it.
    places = _STRETCHES * piece.along[:, -1].argsort().argsort() // len(piece.feet)
    counts = np.bincount(places[rows[np.linalg.norm(steps, axis=1) < reach]], minlength=_STRETCHES)
    return bool(np.quantile(counts, 0.3) < _FEW_OTHERS * len(piece.feet) / _STRETCHES)


def _arcs(
    traces: Sequence[Trace], X: Array, labels: Indices, fewest: int
) -> tuple[list[Indices], list[Link]]:
    """The points of some curves, in arcs that a function can follow, and the links between those."""
    arcs, links = list[Indices](), list[Link]()
    if not traces:
        return arcs, links
    distances, places = np.array([trace.distances(X) for trace in traces]).swapaxes(0, 1)
    is_near, nearest = distances.min(axis=0) < 3, distances.argmin(axis=0)
    # A piece that lies mostly on the curves goes to them whole, with its outliers.
    is_taken = is_near | (np.bincount(labels, is_near) > 0.75 * np.bincount(labels))[labels]
    for number, trace in enumerate(traces):
        rows, chords = np.flatnonzero(is_taken & (nearest == number)), np.diff(trace.vertices[::3], axis=0)
        chords /= np.linalg.norm(chords, axis=1, keepdims=True)
        turning = np.arccos(np.sum(chords[1:] * chords[:-1], axis=1).clip(-1, 1)).sum()
        count, first = min(int(turning / _TURN) + 1, len(rows) // (3 * fewest)), len(arcs)
        arcs += np.array_split(rows[places[number, rows].argsort()], count) if count else []
        links += [Link(SURE, a, a + 1) for a in range(first, len(arcs) - 1)]
        links += [Link(SURE, first, len(arcs) - 1)] * (trace.is_closed and count > 2)
    return arcs, links
