"""Regressions, each of which has a claim on every point. They are fitted together, and only by EM."""

from __future__ import annotations

import copy
import math
from typing import Any, NamedTuple, Self

import numpy as np

from afcec._arrays import Array, Indices, Labels, sum_by_group
from afcec.density import Mixture
from afcec.density.regression import RegressionComponent
from afcec.engine import settings
from afcec.engine.candidates.regression import Curve, Fitter, Regression
from afcec.engine.kernels.sums import NEGLIGIBLE
from afcec.engine.problem import Problem, undefined_error
from afcec.engine.steps.expectation import Expectation
from afcec.engine.storage.labelled import LabelledPartition
from afcec.family.contract import stacked


class Rivals(NamedTuple):
    """Each candidate's curve for one cluster, by the number of its fitter, and which is the best."""

    curves: dict[int, Curve]
    winner: int = 0
    entropy: float = math.nan

    @property
    def best(self) -> Curve:
        """The winner's curve."""
        return self.curves[self.winner]


class CurvePartition(LabelledPartition):
    """A partition of a conditional problem. A new cluster starts from the curve that its points come from."""

    responsibilities: Array

    def __init__(self, problem: Problem, labels: Labels) -> None:
        self._take(problem)
        self.labels = labels.astype(np.int32)
        self.responsibilities = (labels == np.arange(labels.max() + 1)[:, None]).astype(np.float64)
        self._clusters = {
            slot: Rivals({}) for slot in np.unique(labels).tolist() if slot >= problem.n_background
        }
        self._moved: set[int] = set()
        self.refit_exactly()

    def _take(self, problem: Problem) -> None:
        self.problem = problem
        with np.errstate(all="ignore"):
            self.fitters = [Fitter(c, problem.X) for c in problem.candidates if isinstance(c, Regression)]
        self._backgrounds = [fit.component for fit in problem.empty_backgrounds()]

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.labels, twin._clusters, twin._moved = self.labels.copy(), dict(self._clusters), set(self._moved)
        return twin

    def extended_to(self, problem: Problem) -> CurvePartition:
        """The partition that these clusters make of other points."""
        wider = self.copy()
        wider._take(problem)
        with np.errstate(all="ignore"):
            for slot, rivals in self._clusters.items():
                curves = {i: wider.fitters[i].curve(*curve[:2]) for i, curve in rivals.curves.items()}
                wider._clusters[slot] = rivals._replace(curves=curves)
        wider.labels, wider._expectation = np.zeros(len(problem.X), np.int32), None
        wider.reassign()
        wider.refit()
        return wider

    def curve(self, cluster: int) -> tuple[Fitter, Curve]:
        """A cluster's curve, and what fitted it."""
        return self.fitters[self._clusters[cluster].winner], self._clusters[cluster].best

    def _slots_in_use(self) -> set[int]:
        return {*range(self.problem.n_background), *self._clusters}

    def _weights(self) -> Array:
        return self._weights_of(list(self._slots_in_use()) or [0])

    def _entropies(self) -> Array:
        return np.array(
            [*(b.log_volume for b in self._backgrounds), *(c.entropy for c in self._clusters.values())]
        )

    def _close(self, slot: int) -> None:
        del self._clusters[slot]

    def move(self, rows: Indices, cluster: int | None = None) -> int:
        return super().move(self.problem.whole_groups(rows), cluster)

    def plant(self, rows: Indices) -> int:
        if (slot := self.move(rows)) in self._clusters:
            self._clusters[slot] = Rivals({})
        return slot

    def _relabel(self, rows: Indices, slot: int) -> None:
        if not len(rows):
            return
        sources = np.bincount(self.labels[rows])
        if slot not in self._slots_in_use():
            self._clusters[slot] = self._clusters.get(int(sources.argmax()), Rivals({}))
        self._moved.update(np.flatnonzero(sources).tolist(), [slot])
        self.labels[rows] = slot

    def _claims(self, slots: list[int]) -> Array:
        shares = self.responsibilities[slots]
        return np.where(shares > NEGLIGIBLE, shares * self.problem.weights, 0)

    def _fit_clusters(self, renew: Any = None) -> tuple[float, float]:
        """`renew` gives a curve's rival from its fitter, itself and its claims."""
        every = sorted(self._clusters)
        claims = {slot: own for slot, own in zip(every, self._claims(every), strict=True) if own.any()}
        curves = {slot: dict(self._clusters[slot].curves) for slot in claims}
        with np.errstate(all="ignore"):
            for number, fitter in enumerate(self.fitters):
                if slots := [slot for slot in claims if number in curves[slot]]:
                    earlier, own = [curves[s][number] for s in slots], np.array([claims[s] for s in slots])
                    later = fitter.improved(earlier, own, is_new=bool(self._moved))
                    for slot, curve in zip(slots, later, strict=True):
                        curves[slot][number] = curve
                for slot in claims if renew else set(claims) - set(slots):
                    if rival := (renew or _fresh_or_same)(fitter, curves[slot].get(number), claims[slot]):
                        curves[slot][number] = rival
        self._clusters = {slot: self._ranked(curves[slot], claims[slot]) for slot in claims if curves[slot]}
        self._moved = set()
        self._shares = self.responsibilities @ self.problem.votes
        if not self._clusters and not self._shares[: self.problem.n_background].any():
            raise undefined_error()
        return 0.0, sum(self.problem.penalty(rivals.best.n_parameters) for rivals in self._clusters.values())

    def _ranked(self, curves: dict[int, Curve], claims: Array) -> Rivals:
        size = float(claims.sum())
        allowed = [i for i in curves if self.fitters[i].candidate.min_size <= size] or [min(curves)]
        losses = {i: -curves[i].likelihood(claims) for i in allowed}
        winner = min(allowed, key=lambda i: losses[i] + self.problem.penalty(curves[i].n_parameters))
        return Rivals(curves, winner, losses[winner] / size)

    def refit_exactly(self) -> None:
        self.approximate = False
        self._record(*self._fit_clusters(_fresh_or_same))

    def polish(self) -> None:
        """Give each cluster its final fit."""
        self.reassign()
        self._record(*self._fit_clusters(lambda fitter, curve, claims: curve and fitter.final(curve, claims)))

    def release_floor(self) -> bool:
        """A law holds its own floor, which the finish by Newton's method releases."""
        return False

    def floored(self) -> tuple[int, ...]:
        return ()

    def settle(self, suspects: Indices | None = None) -> None:
        """Reassign without refitting, so that the labels are the model's own."""
        self.reassign()

    def _slots(self) -> Indices:
        return np.array(sorted(self._slots_in_use()))

    def _log_densities(self) -> Array:
        flat = [np.full(len(self.labels), -box.log_volume) for box in self._backgrounds]
        return np.array([*flat, *(self._clusters[slot].best.log_density for slot in sorted(self._clusters))])

    def _log_shares(self) -> Array:
        shares = np.maximum(self._shares[self._slots(), None], 1e-300)
        return np.log(shares / shares.sum())  # type: ignore[no-any-return]

    def _log_joint(self) -> tuple[Indices, Array]:
        return self._slots(), self._log_densities() + self._log_shares()

    def _expect(self) -> Expectation:
        if (groups := self.problem.groups) is None:
            return super()._expect()
        joint = sum_by_group(self._log_densities() * self.problem.weights, groups) + self._log_shares()
        expectation = Expectation.by_slot(self._slots(), joint, np.ones(joint.shape[1]))
        return expectation._replace(shares=expectation.shares[:, groups])

    def criterion(self) -> float:
        """The objective, with the price of ambiguous labels and of curves that are thin by luck.

        Among many points a few always happen to lie close to one curve. What they gain is cancelled if each
        coefficient pays for being stated more precisely than the widest cluster's. A cluster of few
        points also pays the correction of AICc.
        """
        problem, rivals = self.problem, list(self._clusters.values())
        entropies = self._entropies()
        counts = np.array([each.best.functions[0].n_parameters for each in rivals])
        surcharge = counts @ (entropies.max() - entropies[problem.n_background :])
        if problem.counts_clusters:
            spare = self._weights()[list(self._clusters)] / problem.repetition - counts - 2
            surcharge += np.sum((counts + 1) * (counts + 2) / np.maximum(spare, 1))
        return self.objective + self.ambiguity + float(surcharge) * problem.repetition / problem.total_weight

    @property
    def ambiguity(self) -> float:
        # With this the criterion is ICL. BIC would cut a curve in two wherever its errors stray from the law.
        return self.cost - self._loss if self.problem.counts_clusters and self.cost < math.inf else 0.0

    def merge_order(self) -> Indices:
        slots = self.clusters()
        claims = self._claims(slots.tolist())
        table = np.array([np.maximum(self._clusters[slot].best.log_density, -1e6) for slot in slots])
        # What a cluster's points would lose under another's curve.
        losses = np.einsum("kn,kn->k", claims, table) - table @ claims.T
        kept, other = np.nonzero((losses < losses.T) | np.triu(losses == losses.T, 1))
        return slots[np.column_stack([kept, other])[losses[kept, other].argsort(kind="stable")]]  # type: ignore[no-any-return]

    def residuals(self, cluster: int, rows: Indices) -> Array:
        fitter, curve = self.curve(cluster)
        values = curve.values[None, :, rows]
        with np.errstate(all="ignore"):
            return fitter.law.standardised(curve.scatter[None], fitter.y[:, rows] - values, values)[0].T  # type: ignore[no-any-return]

    def mixture(self) -> Mixture:
        components = [*self._backgrounds, *map(self._component, sorted(self._clusters))]
        return Mixture(np.exp(self._log_shares()[:, 0]), tuple(components))

    def _component(self, slot: int) -> RegressionComponent:
        (fitter, curve), names = self.curve(slot), self.problem.feature_names
        U, functions = fitter.batch.X, curve.functions
        own = U[self.responsibilities[slot] >= settings.FAINT_CLAIM * self.responsibilities[slot].max()]
        return RegressionComponent(
            fitter.candidate.family,
            tuple(range(U.shape[1], len(names))),
            stacked(functions) if len(functions) > 1 else functions[0],
            names,
            fitter.law,
            curve.scatter,
            np.array([own.min(axis=0), own.max(axis=0)]),
        )

    def positions(self) -> Indices:
        """The labels as positions in `mixture`."""
        return self._slots().searchsorted(self.labels)


def _fresh_or_same(fitter: Fitter, curve: Curve | None, claims: Array) -> Curve | None:
    """The better of a curve and one fitted from nothing, which may lie in another basin."""
    if curve and fitter.candidate.family.has_fixed_span:
        return curve
    options = [option for option in (curve, fitter.fresh(claims)) if option]
    return max(options, key=lambda option: option.likelihood(claims), default=None)
