"""A cluster that is a regression: it says how the last columns depend on the others, and no more."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, Self, cast

import attrs
import numpy as np

from afcec._arrays import Array, Indices, Mask, spread_evenly
from afcec.density import Density
from afcec.density.mixture import Gate
from afcec.engine.candidates.base import Candidate, Fit, Hypotheses, Members
from afcec.engine.candidates.bent import FINAL_ROWS, function_hypotheses
from afcec.engine.candidates.policy import COMMON_MOVES, CUTS, SearchPolicy
from afcec.engine.problem import Problem
from afcec.engine.storage.partition import Partition
from afcec.family import FitError, FittedFunction, FunctionFamily
from afcec.family.batches import Batch
from afcec.family.branches import on_branch, other_solutions
from afcec.family.contract import stacked
from afcec.family.precision import OriginError
from afcec.regression.component import RegressionComponent
from afcec.regression.errors import Errors, least_deviation
from afcec.regression.observations import Observations

# The rows that a search sees, and the prior of swapping tails, since curves often cross.
_SAMPLE_ROWS, _SWAP_PRIOR = 2500, 5
# In nats. EM moves smoothly, so a trial that has slowed down seldom has much left to gain.
_SLACK = 5.0
# If its precisions depend on its fit, a new curve takes this many steps in each of these rounds.
_FIRST_STEPS = 4
_FIRST_ROUNDS = 2
# A curve that is fitted from nothing sees at most this many points.
_FRESH_ROWS = 500
# A point is a curve's own if it has this share of the highest weight.
_OWN_SHARE = 0.05
# In nats. A step that loses this much has overshot, and is tried shorter.
_OVERSHOOT = 0.01
# Takes the place of a log-density of minus infinity, so that the curve which covers more points wins.
_UNCOVERED = -1e100


class _RegressionPolicy(SearchPolicy):
    """Where a regression's points lie says nothing of their cluster. Partitions are compared by ICL."""

    def places(self, problem: Problem) -> Array:
        if self.is_local:  # Under gates, a cluster may be a blob of x and y.
            return self.seeding_points(problem)[:, : len(problem.feature_names)]
        return super().places(problem)[:, : -len(errors_of(problem).least)]

    def seeding_points(self, problem: Problem) -> Array:
        return problem.X / (problem.X.std(axis=0) + 1e-300)  # type: ignore[no-any-return]

    def rounding(self, problem: Problem) -> Array:
        """The errors are those of least squares, even if they are rounding."""
        return np.zeros_like(problem.floor)

    def label_cost(self, partition: Partition) -> float:
        """BIC alone would cut a regression in two where its errors stray from the law."""
        is_charged = partition.problem.counts_clusters and partition.cost < math.inf
        return partition.cost - partition.loss if is_charged else 0.0

    def correction(self, partition: Partition) -> float:
        """AICc applies to regressions as it stands."""
        problem = partition.problem
        c = problem.simplest.minimal_sample_sizes[0]
        # For each response. A law without a scale is no surer of its curve for that.
        p = max(
            (cast(Regression, problem.simplest).n_unpaid + problem.simplest.n_parameters - 1)
            // len(errors_of(problem).least),
            c + 1,
        )
        residual_dof = partition.sizes() / problem.repetition - p - 1
        small_sample = p * (p + 1) / np.maximum(residual_dof, 1) if problem.counts_clusters else 0
        spread = scatter_gain(partition) if _pools(problem) else c * partition.precision_cost()
        return float(np.sum(small_sample)) + spread


def _pools(problem: Problem) -> bool:
    return problem.counts_clusters and (problem.groups is not None or problem.policy.is_local)


def scatter_gain(partition: Any) -> float:
    """The nats that curves gain by their own scatters, which is no reason to count another.

    Among single rows that come in any order, a heavy tail explains as much. Whole groups and stretches of x
    may well be noisier than the rest, and no distribution here says so.
    """
    problem = partition.problem
    curves = partition.components[problem.n_background :]
    if len(curves) < 2 or not _pools(problem):
        return 0.0
    sizes, logs = np.array([(curve.weights.sum(), curve.log_deviation) for curve in curves]).T
    logs -= logs.max()
    pooled = np.log(np.average(np.exp(2 * logs), weights=sizes)) / 2
    return float(sizes @ (pooled - logs) * problem.simplest.n_responses / problem.repetition)


_POLICY = _RegressionPolicy(
    COMMON_MOVES | CUTS | {"swap_tails": _SWAP_PRIOR},
    sample_rows=_SAMPLE_ROWS,
    rows_per_coefficient=0,
    slack=_SLACK,
    spare_points=0,
    is_local=False,
    shares_rows=True,
)
_GATED_POLICY = attrs.evolve(_POLICY, is_local=True)


def errors_of(problem: Problem) -> Errors:
    """The error distribution of a problem of regressions."""
    return cast(Regression, problem.simplest).errors


@attrs.frozen(eq=False)
class Regression(Candidate):
    """A family's functions, and a law for the errors about them."""

    family: FunctionFamily
    errors: Errors
    pilot: FittedFunction  # a quick fit of the first response, to all the rows
    feature_names: tuple[str, ...]
    # A search compares rows by their densities, so it spreads a censored row's probability over this length.
    censored_length: float = 1.0
    is_gated: bool = attrs.field(default=False, kw_only=True)  # whether its share depends on x
    n_unpaid: float = attrs.field(default=0, kw_only=True)  # parameters that only the first curve pays for
    _last_fitter: list[Fitter] = attrs.field(factory=list, init=False)
    is_rough = True

    @property
    def policy(self) -> SearchPolicy:  # type: ignore[override]
        return _GATED_POLICY if self.is_gated else _POLICY

    @property
    def n_coefficients(self) -> int:
        """Those of each response."""
        return math.ceil(self.pilot.n_parameters)

    @property
    def n_responses(self) -> int:
        return len(self.errors.least)

    @property
    def min_size(self) -> int:
        return self.errors.min_points(self.n_coefficients)

    @property
    def n_parameters(self) -> float:
        return (
            1
            + self.n_responses * self.n_coefficients
            + self.errors.n_parameters
            + self.n_of_gate
            - self.n_unpaid
        )

    @property
    def n_of_gate(self) -> int:
        """The parameters of its gate."""
        return (len(self.feature_names) - self.n_responses) * self.is_gated

    @property
    def n_of_scatter(self) -> int:
        """The parameters of its errors that are its own."""
        return self.errors.n_parameters

    def priced_by_groups(self, share: float) -> Self:
        """With this share of BIC's price on the rows, and no price for a scatter that earns it nothing."""
        return attrs.evolve(
            self, n_unpaid=self.n_parameters - share * (self.n_parameters - self.n_of_scatter)
        )

    def fit(self, members: Members, earlier: WorkingCurve | None) -> Fit | None:
        return self.fit_each([members], [earlier])[0]

    def fit_each(
        self, clusters: Sequence[Members], earlier: Sequence[WorkingCurve | None]
    ) -> list[Fit | None]:
        """One M-step for all the clusters, which must differ only in their weights."""
        with np.errstate(all="ignore"):
            curves = self._fitter(clusters[0]).fit_each(earlier, [own.weights for own in clusters])
            return [curve.as_fit(own) if curve else None for curve, own in zip(curves, clusters, strict=True)]

    def final_fit(self, members: Members, earlier: WorkingCurve) -> Fit | None:
        """Raises OriginError if the best curve is beyond floating point."""
        with np.errstate(all="ignore"):
            fitter = self._fitter(members)
            curve = fitter.final(fitter.adopt(earlier, members.weights))
        return curve.as_fit(members) if curve else None

    def result(self, fit: Fit) -> Density:
        return fit.component.as_component()  # type: ignore[no-any-return]

    def _fitter(self, members: Members) -> Fitter:
        """The fitter of these rows. Its basis is costly, so it is kept while the rows and the floor last."""
        if not any(last.X is members.X and last.floor is members.floor for last in self._last_fitter):
            floor = members.floor[: len(self.feature_names)][-self.n_responses :]
            errors = attrs.evolve(self.errors, least=least_deviation(floor))
            self._last_fitter[:] = [self._new_fitter(errors, members)]
        return self._last_fitter[0]

    def _new_fitter(self, errors: Errors, members: Members) -> Fitter:
        return Fitter(self, errors, members)

    @property
    def minimal_sample_sizes(self) -> range:
        return range(self.n_coefficients, self.n_coefficients + 1)

    def hypothesise(self, X: Array, units: Array, inliers: Mask, earlier: Sequence[Any]) -> Hypotheses:
        errors, r = self.errors, self.n_responses
        U, observed = errors.recording.split(X, self.feature_names, r)
        units = errors.first_deviations(observed)
        shapes, distances = function_hypotheses(self.family, U, observed.y, units, inliers, earlier)
        distances[:, observed.censored] = np.inf  # They would all lie on a level line.
        return Hypotheses(shapes, distances, r, X[:, :0], 0, np.log(units).sum(axis=0))


@attrs.define(eq=False)
class WorkingCurve(Density):
    """A regression during a fit, with what it makes of its fitter's points, and their weights in it."""

    fitter: Fitter
    functions: Sequence[FittedFunction]  # one for each response
    scatter: Array
    values: Array  # (r, n)
    log_densities: Array  # (n,)
    weights: Array  # (n,)
    likelihood: float = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        self.likelihood = float(self.weights @ np.maximum(self.log_densities, _UNCOVERED))

    @property
    def n_parameters(self) -> float:
        n_of_functions = sum(function.n_parameters for function in self.functions)
        return (
            n_of_functions
            + len(self.scatter)
            + self.fitter.candidate.n_of_gate
            - self.fitter.candidate.n_unpaid
        )

    @cached_property
    def gate(self) -> Gate | None:
        if not self.fitter.candidate.is_gated:
            return None
        U, shares = self.fitter.batch.X, self.weights / self.weights.sum()
        # One more point, spread as widely as them all, keeps a curve from claiming a single place.
        variance = shares @ (U - shares @ U) ** 2 + U.var(axis=0) / self.weights.sum()
        return Gate(shares @ U, np.sqrt(variance) + 1e-300)

    @property
    def autocorrelation(self) -> float:
        return 0.0

    @cached_property
    def log_deviation(self) -> float:
        """The size of what is new in each error, measured at the same values for every curve."""
        errors, observed = self.fitter.errors, self.fitter.observed
        with np.errstate(all="ignore"):
            logs = np.log(errors.deviations(self.scatter[None], observed, observed.y[None]))
        return float(logs.mean() + np.log1p(-(self.autocorrelation**2)) / 2)

    def log_density(self, X: Array) -> Array:
        if X is self.fitter.X:
            return self.log_densities
        observed, values = self._at(X)
        return self.fitter.log_densities(self.scatter[None], values, observed)[0]  # type: ignore[no-any-return]

    def residuals(self, X: Array) -> Array:
        """In deviations, since those may vary along the curve."""
        with np.errstate(all="ignore"):
            return self.fitter.errors.standardised(self.scatter[None], *self._at(X))[0].T  # type: ignore[no-any-return]

    def _at(self, X: Array) -> tuple[Observations, Array]:
        U, observed = self.fitter.errors.recording.split(X, self.fitter.names, len(self.functions))
        return observed, np.array([[function(U) for function in self.functions]])

    def as_fit(self, members: Members) -> Fit:
        fitter = self.fitter
        is_floored = fitter.errors.is_floored(self.scatter, fitter.observed, self.values, self.weights)
        return members.fit(self, -self.likelihood / members.size, is_floored=is_floored)

    def as_component(self) -> RegressionComponent:
        fitter, (first, *others) = self.fitter, self.functions
        own = fitter.batch.X[self.weights >= _OWN_SHARE * self.weights.max()]
        return RegressionComponent(
            fitter.family,
            tuple(range(own.shape[1], len(fitter.names))),
            stacked(self.functions) if others else first,
            fitter.names,
            fitter.errors,
            self.scatter,
            np.array([own.min(axis=0), own.max(axis=0)]),
            gate=self.gate,
        )


class Fitter:
    """Fits curves to one set of points, each with its own weights. Callers silence numpy's warnings."""

    def __init__(self, candidate: Regression, errors: Errors, members: Members) -> None:
        self.candidate, self.errors = candidate, errors
        self.family, self.names = candidate.family, candidate.feature_names
        self.X, self.floor, self.log_length = members.X, members.floor, math.log(candidate.censored_length)
        U, self.observed = errors.recording.split(self.X, self.names, len(errors.least))
        self.batch, self.y = Batch.of(self.family, U), self.observed.y

    def log_densities(self, scatter: Array, values: Array, observed: Observations) -> Array:
        """The log-densities (k, n), with minus infinity where a curve is undefined."""
        log_densities = np.fmax(self.errors.log_density(scatter, observed, values), -np.inf)
        if observed.sides is not None:
            log_densities[:, observed.censored] -= self.log_length
        return log_densities

    def fit_each(
        self, earlier: Sequence[WorkingCurve | None], weights: Sequence[Array]
    ) -> list[WorkingCurve | None]:
        """An M-step for each earlier curve, and a new curve wherever there is none."""
        pairs = list(zip(earlier, weights, strict=True))
        improved = iter(self.improve([self.adopt(old, own) for old, own in pairs if old]))
        return [next(improved) if old else self.fresh(own) for old, own in pairs]

    def adopt(self, curve: WorkingCurve, weights: Array) -> WorkingCurve:
        """An earlier curve, on these points with these weights."""
        if curve.fitter is self:
            return WorkingCurve(
                self, curve.functions, curve.scatter, curve.values, curve.log_densities, weights
            )
        if type(curve.fitter.family) is not type(self.family):  # It had another link.
            return self.fresh(weights) or self._curve(
                [self.candidate.pilot], self.errors.start(self.observed), weights
            )
        if curve.fitter.errors == self.errors and type(curve) is WorkingCurve:
            return self._curve(curve.functions, curve.scatter, weights)
        # Its scatter was shaped by another model, or by another floor.
        inherited = curve.fitter.errors.marginals(curve.scatter)
        scatter = self.errors.start(self.observed.take(_own_rows(weights)), inherited)
        return self._starting_from(curve.functions, scatter, weights)

    def fresh(self, weights: Array) -> WorkingCurve | None:
        """A curve that owes nothing to an earlier one, or None if the family has none."""
        rows = _own_rows(weights)
        own = self.observed.take(rows)
        precisions = self._as_counts(self.errors.first_deviations(own)[None] ** -2.0, weights[None, rows])[0]
        is_piloted = len(own.y) == 1 and len(rows) == len(weights) and not self.errors.law.is_discrete
        fit = partial(self.family.refit, self.candidate.pilot) if is_piloted else self.family.rough_fit
        functions = self._functions(fit, rows, self.errors.first_targets(own), precisions)
        return self._starting_from(functions, self.errors.start(own), weights) if functions else None

    def final(self, curve: WorkingCurve) -> WorkingCurve | None:
        """The family's most careful fit, under the precisions that a converged curve gives the points."""
        values, weights = self._reachable(curve.values[None], curve.weights[None])
        working, precisions = self.errors.working(curve.scatter[None], self.observed, values)
        targets, precisions = (values + working)[0], self._as_counts(precisions, weights)[0]
        rows = np.flatnonzero(weights[0])
        rows = rows[spread_evenly(len(rows), FINAL_ROWS)]
        functions = self._functions(self.family.fit, rows, targets[:, rows], precisions[:, rows])
        return self._starting_from(functions, curve.scatter, curve.weights) if functions else None

    def improve(self, curves: list[WorkingCurve], steps: int = 1) -> list[WorkingCurve]:
        """The M-step: curves that are no less likely under their weights."""
        best, pending = list(curves), list(range(len(curves)))
        for step_length in (1.0, 0.25) if self.errors.is_reweighted else (1.0,):
            if not pending:
                break
            stepped = self._step([best[i] for i in pending], step_length, steps)
            trials = dict(zip(pending, stepped, strict=True))
            pending = [i for i in pending if trials[i].likelihood < best[i].likelihood - _OVERSHOOT]
            for i, trial in trials.items():
                best[i] = trial if trial.likelihood >= best[i].likelihood else best[i]
        return best

    def _step(self, curves: list[WorkingCurve], step_length: float, steps: int) -> list[WorkingCurve]:
        """One round of iteratively reweighted least squares, and then the scatter."""
        r, n = self.y.shape
        scatter = np.array([curve.scatter for curve in curves])
        weights = np.array([curve.weights for curve in curves])
        targets, counts = np.concatenate([self.y] * len(curves)), weights.repeat(r, axis=0)
        if self.errors.is_reweighted:
            # A point where a curve is undefined still pulls, so that the curve gets there.
            values = self._reachable(np.array([curve.values for curve in curves]), weights)[0]
            working, precisions = self.errors.working(scatter, self.observed, values)
            targets, counts = values + step_length * working, self._as_counts(precisions, weights)
        earlier = [function for curve in curves for function in curve.functions]
        functions, values = self.batch.refit(earlier, targets.reshape(-1, n), counts.reshape(-1, n), steps)
        values = values.reshape(-1, r, n)
        scatter = self.errors.refit(scatter, self.observed, *self._reachable(values, weights))
        log_densities = self.log_densities(scatter, values, self.observed)
        return [
            WorkingCurve(
                self, functions[i * r : (i + 1) * r], scatter[i], values[i], log_densities[i], weights[i]
            )
            for i in range(len(curves))
        ]

    def _functions(self, fit: Any, rows: Indices, targets: Array, weights: Array) -> list[FittedFunction]:
        try:
            functions = [fit(self.batch.X[rows], y, own) for y, own in zip(targets, weights, strict=True)]
        except OriginError:
            raise
        except (FitError, np.linalg.LinAlgError):
            return []
        if len(rows) == len(self.X) or not self._has_two_solutions:
            return functions
        return [on_branch(function, self._extent, self.candidate.pilot.parameters) for function in functions]

    @cached_property
    def _extent(self) -> Array:
        return np.array([self.batch.X.min(axis=0), self.batch.X.max(axis=0)])

    @cached_property
    def _has_two_solutions(self) -> bool:
        """If so, every curve takes the branch of the pilot, so that a name means the same in all."""
        return bool(other_solutions(self.candidate.pilot, self._extent, with_swaps=False))

    def _curve(self, functions: Sequence[FittedFunction], scatter: Array, weights: Array) -> WorkingCurve:
        values = np.array([[function(self.batch.X) for function in functions]])
        log_densities = self.log_densities(scatter[None], values, self.observed)[0]
        return WorkingCurve(self, functions, scatter, values[0], log_densities, weights)

    def _starting_from(
        self, functions: Sequence[FittedFunction], scatter: Array, weights: Array
    ) -> WorkingCurve:
        """The curve of these functions, once its scatter and its precisions have adjusted to the points."""
        values = self._curve(functions, scatter, weights).values[None]
        scatter = self.errors.refit(scatter[None], self.observed, *self._reachable(values, weights[None]))[0]
        curve = self._curve(functions, scatter, weights)
        for _ in range(_FIRST_ROUNDS if self.errors.is_reweighted else 0):
            (curve,) = self.improve([curve], self.errors.steps_for_each_weighting(_FIRST_STEPS))
        return curve

    def _as_counts(self, precisions: Array, weights: Array) -> Array:
        """The weights (k, r, n) of least squares. They add up to each curve's size, as smoothing expects."""
        weights = weights[:, None]
        if not self.errors.is_reweighted:
            return np.broadcast_to(weights, precisions.shape)
        precisions = precisions * weights
        return precisions * (weights.sum(axis=2, keepdims=True) / precisions.sum(axis=2, keepdims=True))  # type: ignore[no-any-return]

    def _reachable(self, values: Array, weights: Array) -> tuple[Array, Array]:
        """The values and the weights, with any point that a curve cannot reach moved onto it."""
        distances, farthest = np.abs(self.y - values), 1e100 * self.errors.least.min()
        if distances.max() < farthest:
            return values, weights
        is_near = (distances < farthest).all(axis=1, keepdims=True)
        return np.where(is_near, values, self.y), weights * is_near[:, 0]


def _own_rows(weights: Array) -> Indices:
    """Enough of a curve's own points for a first fit."""
    rows = np.flatnonzero(weights > _OWN_SHARE * weights.max())
    return rows[spread_evenly(len(rows), _FRESH_ROWS)]
