"""Every way to join two segments, ranked in one hierarchy, and the cut of that into groups."""

import math
from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from afcec._arrays import Array, Indices, spread_evenly
from afcec.manifolds.blobs import Link, grouped
from afcec.manifolds.contacts import Contact, bends_on, contacts, is_smooth
from afcec.manifolds.junctions import entered, junctions
from afcec.manifolds.pieces import Piece
from afcec.manifolds.segments import Segments

_NEIGHBOURS = 10
# A piece is tiny below this share of a typical one, and a group a scrap below this share of another.
_TINY, _SCRAP = 0.2, 0.25
# A contact is sound if the density there has this level, and its points this share of the groups' closeness.
_LEVEL, _CLOSENESS = 0.35, 0.45
# The strength of a junction at most, which is less than that of a smooth curve.
_JUNCTION = 1.5
# A group is a small cluster below this share of an average one.
_SMALL_CLUSTER = 0.2
# To reach a count, a link of this strength is broken only if there are no small clusters to count.
_FIRM = 1.6


def hierarchy(
    X: Array, pieces: Sequence[Piece], segments: Segments, misfit: Callable[[frozenset[int]], float]
) -> list[Link]:
    """Links that connect all the pieces, the strongest first. `misfit` is below 1 for one function."""
    joiner = _Joiner(pieces, segments)
    joiner.join_junctions(X)
    joiner.join_contacts()
    joiner.span_gaps(misfit)
    return sorted(joiner.links, key=lambda link: -link.strength)


class _Joiner:
    """Gathers links, the surest kinds first, since what is joined already bears on the next."""

    def __init__(self, pieces: Sequence[Piece], segments: Segments) -> None:
        self.pieces, self.segments, self.thin = pieces, segments, range(segments.n_thin)
        self.tubes = {
            arc: tube for tube, rows in segments.curves for arc in np.unique(segments.owners[rows]).tolist()
        }
        self.sizes = np.array([len(piece.points) for piece in pieces])
        self.is_tiny = self.sizes < _TINY * (self.sizes @ self.sizes) / self.sizes.sum()
        tree = KDTree(np.vstack([piece.points for piece in pieces]))
        radii, neighbours = tree.query(tree.data, np.arange(min(_NEIGHBOURS + 1, tree.n)) + 1)
        self.spacings = [np.median(own) + 1e-300 for own in np.split(radii[:, -1], self.sizes.cumsum()[:-1])]
        found = list(contacts(pieces, neighbours, segments.n_arcs, segments.n_thin))
        blobs = tree.data[self.sizes[: segments.n_thin].sum() :]
        self.entries = {(a, b) for a, b, *_ in found if self._enters(a, b, blobs)}
        # A curve has many places for a chance gap, so a valley straight ahead of it does not count.
        self.contacts = [own._replace(level=1) if own[:2] in self.entries else own for own in found]
        self.groups, self.links = DisjointSet(range(len(pieces))), list[Link]()
        for link in segments.links:
            self._add(*link)

    def _enters(self, arc: int, cell: int, blobs: Array) -> bool:
        """Whether a curve runs into a cell. `blobs` has the points of all the cells, in order."""
        if arc not in self.tubes or cell in self.thin:
            return False
        start = self.sizes[len(self.thin) : cell].sum()
        is_entered = entered(self.tubes[arc], blobs, self.spacings[cell] / 2)
        return bool(is_entered[start : start + self.sizes[cell]].any())

    def _add(self, strength: float, a: int, b: int) -> None:
        self.links.append(Link(strength, a, b))
        if strength >= 1:
            self.groups.merge(a, b)

    def join_junctions(self, X: Array) -> None:
        """Join curves at corners and Ts. Those that only cross stay apart."""
        curves = self.segments.curves
        for closeness, a, _, b, place in junctions([curve.tube for curve in curves]):
            nearest = [rows[cdist([place], X[rows]).argmin()] for rows in (curves[a].rows, curves[b].rows)]
            self._add(min(closeness, _JUNCTION), *self.segments.owners[nearest].tolist())

    def join_contacts(self) -> None:
        """Join what touches without a valley, from the densest down, so that sparse things bridge nothing."""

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
        """Whether a thin piece and the one that it touches are not just crossing, or meeting at a ridge."""
        a, b = contact[:2]
        if a in self.segments.settled and b in self.segments.settled:
            return bends_on(self.pieces[a], self.pieces[b], contact)
        if self._is_scrap(ours, theirs) or self._is_scrap(theirs, ours):
            return True
        if a not in self.tubes or b in self.thin:
            first, second = self.pieces[a], self.pieces[b]
            # A patch that is one line of a scan may lie in both the faces of a ridge.
            is_sliver = first.dim > 1 and any(own.spreads[-1] < own.spacing.mean() for own in (first, second))
            return first.dim == second.dim and not is_sliver and is_smooth(first, second, contact)
        # A small blob that several curves run into is where they cross, or only draw together.
        blob = list(theirs - set(self.thin))
        arms = {self.tubes.get(other.a): self.sizes[other.a] for other in self.contacts if other.b in blob}
        is_large = len(arms) < 3 or self.sizes[blob].sum() > max(arms.values())
        return is_large and (a, b) in self.entries

    def _is_scrap(self, group: set[int], other: set[int]) -> bool:
        has_direction = any(i in self.thin and not self.is_tiny[i] for i in group)
        return not has_direction and self.sizes[list(group)].sum() < _SCRAP * self.sizes[list(other)].sum()

    def span_gaps(self, misfit: Callable[[frozenset[int]], float]) -> None:
        """Join groups that one function explains. Then rank all other pairs, by the gap between them."""
        few = [piece.points[spread_evenly(len(piece.points), 100)] for piece in self.pieces]
        for gap, a, b in gaps_between(few):
            if b in self.thin and b not in self.segments.settled and not self.groups.connected(a, b):
                sides = self.groups.subset(a), self.groups.subset(b)
                extent = max(math.hypot(*np.ptp(np.vstack([few[i] for i in side]), axis=0)) for side in sides)
                if gap < extent and (loss := misfit(frozenset(sides[0] | sides[1]))) < 1:
                    self._add(2 - max(loss, 0), a, b)
            self._add(0.1 * min(max(self.spacings[a], self.spacings[b]) / (gap + 1e-300), 1), a, b)


def gaps_between(sets: Sequence[Array]) -> list[tuple[float, int, int]]:
    """The least distance between each two sets of points, in ascending order."""
    every, starts = np.vstack(sets), np.cumsum([0, *map(len, sets[:-1])])
    table = [np.minimum.reduceat(cdist(own, every).min(axis=0), starts) for own in sets]
    return sorted((float(table[a][b]), a, b) for a, b in combinations(range(len(sets)), 2))


def cut(links: list[Link], shares: Array, n_groups: int | None) -> tuple[Indices, list[Link]]:
    """Each piece's group, the largest first, and the links that were used."""
    used = (
        [link for link in links if link.strength >= 1]
        if n_groups is None
        else _down_to(links, shares, n_groups)
    )
    labels = grouped(len(shares), used, 0)
    return (-np.bincount(labels, shares)).argsort(kind="stable").argsort()[labels], used


def _down_to(links: list[Link], shares: Array, n_groups: int) -> list[Link]:
    """The links that leave `n_groups` groups. Small clusters do not count, unless there is no other."""
    groups, sizes, least = (
        DisjointSet(range(len(shares))),
        shares.copy(),
        _SMALL_CLUSTER * shares.sum() / n_groups,
    )
    tree, stop = list[Link](), 0
    for link in links:
        if (a := groups[link.a]) != (b := groups[link.b]):
            is_last_chance = groups.n_subsets == n_groups and not stop
            has_left_firm = (
                groups.n_subsets >= n_groups and link.strength < _FIRM <= (tree or [link])[-1].strength
            )
            if np.count_nonzero(sizes >= least) >= n_groups or is_last_chance or has_left_firm:
                stop = len(tree)
            groups.merge(a, b)
            sizes[groups[a]], sizes[a + b - groups[a]] = sizes[a] + sizes[b], 0
            tree.append(link)
    used = tree if n_groups == 1 else tree[:stop]
    labels = grouped(len(shares), used, 0)
    # What is left beside the largest groups goes to one of them.
    cores = [int((labels == label).argmax()) for label in (-np.bincount(labels, shares)).argsort()[:n_groups]]
    groups = DisjointSet(range(labels.max(initial=-1) + 1))
    for link in links:
        ends = {groups[labels[link.a]], groups[labels[link.b]]}
        if len(ends) == 2 and not ends <= {groups[labels[core]] for core in cores}:
            groups.merge(*ends)
            used.append(link)
    return used
