"""Choosing the best candidate for a cluster, from its points."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from afcec._arrays import Array
from afcec._notes import Note
from afcec.engine.candidates import Fit, Members, best_of
from afcec.engine.floor import lower_floors
from afcec.engine.problem import Problem
from afcec.family.precision import lie_far

# In nats a point. Within this of the rough fit, the careful one wins: its parameters have converged.
_FINAL_TIE = 1e-6
# In nats, what chance may give one fit over another; and in variance, how much thinner is far thinner.
_CHANCE, _FAR_THINNER = 3.0, 9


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
            with np.errstate(all="ignore"):
                self._scored[:] = X, np.fmax(self.fit.component.log_density(X), -np.inf)  # fmax removes NaN
        return self._scored[1]

    def with_fit(self, fit: Fit, candidate: int) -> Cluster:
        return Cluster(fit, candidate, {**self.components, candidate: fit.component})


class Task(NamedTuple):
    """A cluster to fit: its points, the numbers of the candidates to try, and the fits to start from."""

    members: Members
    candidates: Sequence[int]
    starts: Mapping[int, Any]


def fit_clusters(problem: Problem, tasks: Sequence[Task]) -> list[Cluster | None]:
    """The best cluster for each task, or None if no candidate covers any of its points."""
    components = [dict(task.starts) for task in tasks]
    tasks_of: dict[int, list[int]] = {}
    for i, (members, candidates, _) in enumerate(tasks):
        large_enough = [c for c in candidates if problem.candidates[c].min_size <= members.size]
        for candidate in large_enough or candidates[:1]:
            tasks_of.setdefault(candidate, []).append(i)

    best: list[Cluster | None] = [None] * len(tasks)
    for candidate, own in sorted(tasks_of.items()):
        earlier = [components[i].get(candidate) for i in own]
        fits = problem.candidates[candidate].fit_each([tasks[i].members for i in own], earlier)
        for i, fit in zip(own, fits, strict=True):
            if fit:
                components[i][candidate] = fit.component
            leader = best[i]
            if fit and (leader is None or fit.beats(leader.fit)):
                best[i] = Cluster(fit, candidate, components[i], tasks[i].members.approximate)
    return best


def final_cluster(problem: Problem, members: Members, cluster: Cluster) -> Cluster:
    """Let each candidate take its last, careful look at one of the clusters that the search ended with."""
    best, refused = cluster, list[Fit]()
    for index, component in cluster.components.items():
        candidate = problem.candidates[index]
        is_allowed = index == cluster.candidate or candidate.min_size <= members.size
        fit = candidate.final_fit(members, component) if is_allowed and candidate.is_rough else None
        if fit and fit.refusal:
            refused.append(fit)
        elif fit and _supersedes(fit, best.fit, is_same_candidate=index == best.candidate):
            best = cluster.with_fit(fit, index)
    fit = best_of(refused)
    if fit and fit.refusal and not best.fit.beats(fit):
        if lie_far(problem.X[:, fit.component.explanatory_axes]) or members.size > problem.total_weight / 2:
            raise fit.refusal
        # One steep or narrow cluster among others is no reason to lose the whole fit.
        Note("origin", f"One cluster could fit better. {fit.refusal}").report()
    return best


def _supersedes(final: Fit, earlier: Fit, is_same_candidate: bool) -> bool:
    return (
        (final.is_final or final.beats(earlier, -_FINAL_TIE)) if is_same_candidate else final.beats(earlier)
    )


def along_its_points(problem: Problem, members: Members, cluster: Cluster, choices: Sequence[int]) -> Cluster:
    """Of the fits that only chance could tell from a cluster's own, one that is far thinner, if there is one.

    A wall is as likely under ``z = f(x, y)`` as under ``x = f(y, z)``, but only the second is its equation.
    """

    def thickness(own: Cluster) -> float:
        return float(np.sum(own.fit.component.residuals(members.X) ** 2))

    candidate, best = problem.candidates[cluster.candidate], cluster
    rivals = [[c] for c in choices if type(problem.candidates[c]) is type(candidate)]
    for rival in filter(None, fit_clusters(problem, [Task(members, c, cluster.components) for c in rivals])):
        is_as_likely = rival.fit.beats(cluster.fit, -_CHANCE / members.size)
        if is_as_likely and _FAR_THINNER * thickness(rival) < thickness(best):
            best = rival
    return best


def below_floor(problem: Problem, members: Members, cluster: Cluster, rounding: Array) -> Cluster:
    """A cluster that the floor holds, with the scatter that its points show. If they show none, as it is."""
    candidate = problem.candidates[cluster.candidate]
    held = members.measure(cluster.fit.component)
    for floor, least_gain in lower_floors(members.X, rounding):
        fit = candidate.fit(attrs.evolve(members, floor=floor), cluster.fit.component)
        if fit and not fit.is_floored and fit.beats(held, least_gain):
            # Under EM its share is not that of its own points.
            return cluster.with_fit(attrs.evolve(fit, size=cluster.fit.size), cluster.candidate)
    return cluster
