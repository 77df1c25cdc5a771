"""Every way to join two atoms, ranked in one hierarchy."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from afcec._arrays import spread_evenly
from afcec.geometry.atoms import Atoms
from afcec.geometry.bodies import Link
from afcec.geometry.contacts import Contact, contacts, is_smooth
from afcec.geometry.ends import End, Ends, continuations
from afcec.geometry.pieces import Piece

_NEIGHBOURS = 10
# A piece is tiny below this share of a typical one, and a group a scrap below this share of another.
_TINY, _SCRAP = 0.2, 0.25
# A contact is sound if the density there has this level, and its points this share of the groups' closeness.
_LEVEL, _CLOSENESS = 0.35, 0.45
# A contact in this share of a curve is at its end.
_END = 0.25


def hierarchy(pieces: Sequence[Piece], atoms: Atoms, misfit: Callable[[frozenset[int]], float]) -> list[Link]:
    """Links that connect all the pieces, the strongest first. `misfit` is below 1 for one function."""
    joiner = _Joiner(pieces, atoms)
    joiner.continue_curves()
    joiner.join_contacts()
    joiner.span_gaps(misfit)
    return sorted(joiner.links, key=lambda link: -link.strength)


class _Joiner:
    """Gathers links, the surest kinds first, since what is joined already bears on the next."""

    def __init__(self, pieces: Sequence[Piece], atoms: Atoms) -> None:
        self.pieces, self.atoms, self.strands = pieces, atoms, range(atoms.n_strands)
        self.curves = {i: pieces[i] for i in self.strands if pieces[i].dim == 1}
        self.sizes = np.array([len(piece.points) for piece in pieces])
        self.is_tiny = self.sizes < _TINY * (self.sizes @ self.sizes) / self.sizes.sum()
        self.data = KDTree(np.vstack([piece.points for piece in pieces]))
        radii, neighbours = self.data.query(self.data.data, np.arange(min(_NEIGHBOURS + 1, self.data.n)) + 1)
        self.spacings = [np.median(own) + 1e-300 for own in np.split(radii[:, -1], self.sizes.cumsum()[:-1])]
        self.contacts = list(contacts(pieces, neighbours, self.strands))
        self.groups, self.links, self.taken = DisjointSet(range(len(pieces))), list[Link](), set[End]()
        for strength, a, b in atoms.links:
            self._add(strength, a, b)
            if a in self.curves and b in self.curves:
                tips = [self.curves[i].feet[Ends.of(self.curves[i]).rows] for i in (a, b)]
                self.taken |= set(zip((a, b), divmod(int(cdist(*tips).argmin()), 2), strict=True))

    def _add(self, strength: float, a: int, b: int) -> None:
        self.links.append(Link(strength, a, b))
        if strength >= 1:
            self.groups.merge(a, b)

    def continue_curves(self) -> None:
        """The end of a curve continues into one other at most: that is what carries it through a crossing."""
        # A tiny piece has no reliable direction, so it gets only the ends that are left over.
        found = continuations(self.curves, self.data)
        for rank, p, q in sorted(found, key=lambda c: (self.is_tiny[c[1][0]] or self.is_tiny[c[2][0]], c[0])):
            if not self.taken & {p, q}:
                self.taken |= {p, q}
                self._add(1 + 1.5 / (1 + rank), p[0], q[0])

    def join_contacts(self) -> None:
        """Join what touches without a dip, from the densest down, so that sparse things bridge nothing."""

        def spacing(contact: Contact) -> float:
            return float(max(self.spacings[contact.a], self.spacings[contact.b]))

        for contact in sorted(self.contacts, key=lambda c: spacing(c) / (c.level + 1e-9)):
            sides = self.groups.subset(contact.a), self.groups.subset(contact.b)
            core = max(
                min(self.spacings[i] for i in side if not self.is_tiny[i] or i in contact[:2])
                for side in sides
            )
            strength = min(contact.level / _LEVEL, core / spacing(contact) / _CLOSENESS, 2)
            self._add(
                strength if self._agree(contact, *sides) else min(strength, 1) / 2, contact.a, contact.b
            )

    def _agree(self, contact: Contact, ours: set[int], theirs: set[int]) -> bool:
        """Whether a strand and the piece that it touches are not just crossing, or meeting at a ridge."""
        a, b = contact[:2]
        if b < self.atoms.n_traced:
            return False
        if self._is_scrap(ours, theirs) or self._is_scrap(theirs, ours):
            return True
        if a not in self.curves or (b in self.strands and b not in self.curves):
            return self.pieces[a].dim == self.pieces[b].dim and is_smooth(
                self.pieces[a], self.pieces[b], contact
            )
        first = self._end_at(contact, 0)
        if b in self.curves:  # A corner, or a T.
            second = self._end_at(contact, 1)
            return bool(first and second) or self._stops(first, b) or self._stops(second, a)
        # A small body among several arms is the middle of a crossing.
        body = list(theirs - set(self.strands))
        arms = list({other.a for other in self.contacts if other.b in body and other.level >= _LEVEL})
        return bool(first) and (len(arms) < 3 or self.sizes[body].sum() > 2 * self.sizes[arms].max())

    def _is_scrap(self, group: set[int], other: set[int]) -> bool:
        has_direction = any(i in self.strands and not self.is_tiny[i] for i in group)
        return not has_direction and self.sizes[list(group)].sum() < _SCRAP * self.sizes[list(other)].sum()

    def _end_at(self, contact: Contact, side: int) -> End | None:
        """The free end with which a curve meets the other piece, if it does."""
        number = (contact.a, contact.b)[side]
        place = (
            np.median(self.curves[number].along[:, 0].argsort().argsort()[contact.rows[side]])
            / self.sizes[number]
        )
        end = number, int(place > 0.5)
        return end if min(place, 1 - place) < _END and end not in self.taken else None

    def _stops(self, end: End | None, obstacle: int) -> bool:
        """Whether there is an end, and nothing goes on beyond the piece that it runs into."""
        if end is None:
            return False
        curve, ends = self.curves[end[0]], Ends.of(self.curves[end[0]])
        tip, row = curve.feet[curve.along[:, 0].argsort()[-end[1]]], ends.rows[end[1]]
        near = 1.5 * curve.thickness[row] + curve.spacing[row]
        beyond = tip + (4 * np.median(self.pieces[obstacle].thickness) + 2 * near) * ends.outward[end[1]]
        return bool(self.data.query(beyond)[0] > near)

    def span_gaps(self, misfit: Callable[[frozenset[int]], float]) -> None:
        """Join groups that one function explains. Then rank all other pairs, by the gap between them."""
        few = [piece.points[spread_evenly(len(piece.points), 100)] for piece in self.pieces]
        every, starts = np.vstack(few), np.cumsum([0, *map(len, few[:-1])])
        table = [np.minimum.reduceat(cdist(own, every).min(axis=0), starts) for own in few]
        for gap, a, b in sorted((float(table[a][b]), a, b) for a, b in combinations(range(len(few)), 2)):
            if b in self.strands and not self.groups.connected(a, b):
                sides = self.groups.subset(a), self.groups.subset(b)
                extent = max(math.hypot(*np.ptp(np.vstack([few[i] for i in side]), axis=0)) for side in sides)
                if gap < extent and (loss := misfit(frozenset(sides[0] | sides[1]))) < 1:
                    self._add(2 - max(loss, 0), a, b)
            self._add(0.1 * min(max(self.spacings[a], self.spacings[b]) / (gap + 1e-300), 1), a, b)
