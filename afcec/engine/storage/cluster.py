"""Choosing the best candidate for one cluster, from its points."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from afcec._arrays import Array
from afcec.density import Mixture
from afcec.engine.candidates import Fit, Members
from afcec.engine.candidates.base import best_of
from afcec.engine.floor import lower_floors
from afcec.engine.problem import Problem
from afcec.family.precision import lie_far


@attrs.frozen(eq=False)
class Cluster:
    """The best fit to a cluster's points, and the other candidates' components to start from next time."""

    fit: Fit
    candidate: int
    components: Mapping[int, Any]
    is_approximate: bool = False
    _scored: list[Array] = attrs.field(factory=list, init=False)  # some points, and their log-densities

    def log_density(self, X: Array) -> Array:
        """The log-density of each point, which is kept for the next call with the same array."""
        if not self._scored or self._scored[0] is not X:
            self._scored[:] = X, Mixture(np.ones(1), (self.fit.component,)).log_joint(X)[0]
        return self._scored[1]


def fit_cluster(
    problem: Problem, members: Members, among: Iterable[int], previous: Cluster | None
) -> Cluster | None:
    """Fit the numbered candidates to some points. Returns None if none of them covers any."""
    among, best, winner, components = list(among), None, 0, dict(previous.components) if previous else {}
    for index in [i for i in among if problem.candidates[i].min_size <= members.size] or among[:1]:
        if fit := problem.candidates[index].fit(members, components.get(index)):
            components[index] = fit.component
            if fit.beats(best):
                best, winner = fit, index
    return Cluster(best, winner, components, members.approximate) if best else None


def final_cluster(problem: Problem, members: Members, cluster: Cluster) -> Cluster:
    """Let each candidate take its last, careful look at one of the clusters that the search ended with."""
    best, refused = cluster, list[Fit]()
    for index, component in cluster.components.items():
        candidate = problem.candidates[index]
        is_allowed = index == cluster.candidate or candidate.min_size <= members.size
        fit = candidate.final_fit(members, component) if is_allowed and candidate.is_rough else None
        if fit and fit.refusal:
            refused.append(fit)
        # In a tie with its own rough fit the careful one wins, as its parameters have converged.
        elif fit and (fit.beats(best.fit) or (index == best.candidate and not best.fit.beats(fit))):
            best = Cluster(fit, index, {**cluster.components, index: fit.component})
    if (fit := best_of(refused)) and fit.refusal and not best.fit.beats(fit):
        if lie_far(problem.X[:, fit.component.explanatory_axes]) or members.size > problem.total_weight / 2:
            raise fit.refusal
        # One steep or narrow cluster among others is no reason to lose the whole fit.
        warnings.warn(f"One cluster could fit better. {fit.refusal}", stacklevel=2)
    return best


def below_floor(problem: Problem, members: Members, cluster: Cluster, rounding: Array) -> Cluster:
    """A cluster that the floor holds, with the scatter that its points show. If they show none, as it is."""
    candidate, held = problem.candidates[cluster.candidate], cluster.fit
    for floor, least_gain in lower_floors(members.X, rounding):
        fit = candidate.fit(attrs.evolve(members, floor=floor), held.component)
        if fit and not fit.is_floored and fit.beats(held) and held.entropy - fit.entropy > least_gain:
            fit = attrs.evolve(fit, size=held.size)  # Under EM its share is not that of its own points.
            return Cluster(fit, cluster.candidate, {**cluster.components, cluster.candidate: fit.component})
    return cluster
