"""The moments path over blocks. It holds no labels, only the rule that gives them."""

from functools import partial

import attrs
import numpy as np

from afcec._arrays import Array, Labels
from afcec.density import Mixture
from afcec.density.mixture import Expectation, e_step
from afcec.engine.candidates import Fit, Layout
from afcec.engine.seeding import nearest_centre
from afcec.engine.sources import Source
from afcec.engine.storage.cluster import Task, along_its_points, fit_clusters
from afcec.engine.storage.lifting import Lift
from afcec.engine.storage.moments import LiftedPartition, SummedPartition, log_joint
from afcec.engine.workers import Workers
from afcec.family.least_squares import Moments, pooled
from afcec.kernels.assign import EVERY_CLUSTER, assign
from afcec.kernels.sums import add_points, add_shares
from afcec.kernels.tables import Fits, Points, SumTable


class UnliftableError(Exception):
    """The basis is undefined at some point, so moments cannot serve."""


class BlockPartition(SummedPartition):
    """Sums that come from a pass over a source. Its E-step gives them in place of the responsibilities.

    It starts from a partition of a sample that weighs as much as all the rows, or else from `centres`.
    """

    def __init__(self, start: LiftedPartition, source: Source, centres: Array | None) -> None:
        super().__init__(start._lift, 1)
        self.problem, self._table, self._fits, self._source = start.problem, start._table, start._fits, source
        for slot in set(range(0 if centres is None else len(centres))) - start._slots_in_use():
            self._open(slot, self._table.origin[0])  # A centre that the sample missed may yet have points.
        self._gather(self._present_fits() if centres is None else centres)
        self.refit()

    def _present_fits(self) -> Fits:
        return self._fits.take(np.arange(len(self._fits.candidate)))

    def _pass(self, clusters: Fits | Array, origin: Array) -> Expectation:
        rule = _Rule(self._lift, origin, clusters, self.problem.is_soft)
        return self._source.total(rule.sums, Expectation.plus)

    def _gather(self, clusters: Fits | Array, known: Array | None = None) -> None:
        """Take the sums that some clusters give. They may be `known` already, about the present origins."""
        self._sum_afresh(lambda origin: self._pass(clusters, origin).responsibilities, known)
        self._rule = _Rule(self._lift, self._table.origin.copy(), clusters, self.problem.is_soft)

    def _assign(self, source: int | None = None) -> bool:
        # Handing out one cluster's points is a whole reassignment too: the others stay where they are.
        before = self._table.sums.copy()
        self._gather(self._present_fits())
        return not np.array_equal(before, self._table.sums)

    def _e_step(self) -> Expectation:
        return self._pass(self._present_fits(), self._table.origin.copy())

    def _adopt(self, responsibilities: Array) -> None:
        self._gather(self._present_fits(), responsibilities)

    def _fit_clusters(self) -> tuple[float, float]:
        self.length, penalty = super()._fit_clusters()
        return self.length, penalty

    def mixture(self) -> Mixture:
        return mixture_of(self.stable_fits())

    def stable_fits(self) -> dict[int, Fit]:
        """Refit each slot by one more pass, with its basis adapted to its own points."""
        problem = self.problem
        labels = self._rule.labels(problem.X, problem.weights)
        chosen, layouts = {}, {}
        for slot in np.flatnonzero(self._fits.candidate >= 0).tolist():
            own = problem.X[labels == slot] if (labels == slot).any() else problem.X
            members, index = problem.members(own, np.ones(len(own))), int(self._fits.candidate[slot])
            (cluster,) = fit_clusters(problem, [Task(members, [index], {})])
            if cluster and problem.candidates[index].stands_across(cluster.fit.component):
                index = along_its_points(problem, members, cluster, problem.choices(slot)).candidate
            chosen[slot] = problem.candidates[index]
            layouts[slot] = problem.candidates[index].adapted_layout(own)
        totals = self._source.total(partial(self._rule.moments, layouts), _pool_each)
        fits = dict(enumerate(problem.empty_backgrounds()))
        for (slot, candidate), moments in zip(chosen.items(), totals, strict=True):
            if moments:
                fits[slot] = candidate.fit_moments(moments, layouts[slot], problem)
        return fits

    def regret(self, fits: dict[int, Fit]) -> float:
        """What the cost falls by when the stable fits reassign the points."""
        compute = partial(self._rule.regret, self._present_fits(), list(fits), mixture_of(fits))
        return self._source.total(compute) / self.problem.total_weight


def mixture_of(fits: dict[int, Fit]) -> Mixture:
    """The mixture in which each fit has the share of its size."""
    sizes = np.array([fit.size for fit in fits.values()])
    return Mixture(sizes / sizes.sum(), tuple(fit.component for fit in fits.values()))


def _pool_each(first: list[Moments | None], second: list[Moments | None]) -> list[Moments | None]:
    return list(map(pooled, first, second))


@attrs.frozen(eq=False)
class _Rule:
    """How a worker shares out any block: among some fitted clusters, or to the nearest of some centres."""

    lift: Lift
    origin: Array
    clusters: Fits | Array
    is_soft: bool

    def _lifted(self, X: Array, weights: Array) -> Points:
        if (points := self.lift.points(X, weights, Workers())) is None:
            raise UnliftableError
        return points

    def _labelled(self, X: Array, points: Points) -> tuple[Labels, Array]:
        """The slot of each row, and each cluster's sums."""
        table = SumTable.about(self.origin)
        if isinstance(self.clusters, Fits):
            assign(points, self.lift.candidates, self.clusters, table, EVERY_CLUSTER)
        else:
            add_points(points, table, nearest_centre(X, self.clusters))
        return points.labels[: len(X)], table.sums

    def _e_step(self, points: Points, weights: Array) -> Expectation | None:
        """None if each point goes wholly to one cluster."""
        if not (self.is_soft and isinstance(self.clusters, Fits)):
            return None
        slots, joint = log_joint(points, len(weights), self.lift, self.clusters)
        return e_step(joint, weights).in_rows(slots)

    def labels(self, X: Array, weights: Array) -> Labels:
        """The likeliest slot of each row."""
        return self._labelled(X, self._lifted(X, weights))[0]

    def sums(self, X: Array, weights: Array) -> Expectation:
        """Each cluster's sums: one iteration's worth of work. Only an E-step measures the cost too."""
        points = self._lifted(X, weights)
        if (expectation := self._e_step(points, weights)) is None:
            return Expectation(self._labelled(X, points)[1], 0, 0)
        table = SumTable.about(self.origin)
        add_shares(points, table, expectation.responsibilities)
        return expectation._replace(responsibilities=table.sums)

    def moments(self, layouts: dict[int, Layout], X: Array, weights: Array) -> list[Moments | None]:
        """Each listed cluster's moments in its own layout, for the stable refit."""
        points = self._lifted(X, weights)
        if expectation := self._e_step(points, weights):
            shares = expectation.responsibilities[list(layouts)]
        else:
            shares = self._labelled(X, points)[0] == np.array(list(layouts))[:, None]
        return [layout.moments(X, weights, own) for layout, own in zip(layouts.values(), shares, strict=True)]

    def regret(self, final: Fits, slots: list[int], mixture: Mixture, X: Array, weights: Array) -> float:
        """What the cost falls by, in nats, when the final model of these slots reassigns the points."""
        before, after = self.labels(X, weights), attrs.evolve(self, clusters=final).labels(X, weights)
        rows = np.flatnonzero(before != after)
        return float(weights[rows] @ mixture.regrets(X[rows], np.searchsorted(slots, before[rows])))
