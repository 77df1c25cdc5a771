"""Cutting the hierarchy of links into groups."""

from __future__ import annotations

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from afcec._arrays import Array, Indices
from afcec.geometry.bodies import Link, grouped

# A group is a speck below this share of an average one.
_SPECK = 0.2
# To reach a count, a link of this strength is broken only if there are no specks to count.
_FIRM = 1.6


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
    """The links that leave so many groups. Specks do not use up the count, unless nothing else can."""
    groups, sizes, least = DisjointSet(range(len(shares))), shares.copy(), _SPECK * shares.sum() / n_groups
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
