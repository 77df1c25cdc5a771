"""A cluster that is a regression: it says how the last columns depend on the others, and no more."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from afcec._arrays import Array, Indices, Mask, spread_evenly
from afcec.density import Density, RegressionComponent
from afcec.density.errors import Errors, least_deviation
from afcec.engine.candidates.base import Candidate, Fit, Hypotheses, Members
from afcec.engine.candidates.bent import FINAL_ROWS, function_hypotheses
from afcec.family import FitError, FittedFunction, FunctionFamily
from afcec.family.batches import Batch
from afcec.family.contract import stacked
from afcec.family.precision import OriginError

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


@attrs.frozen(eq=False)
class Regression(Candidate):
    """A family's functions, and a law for the errors about them."""

    family: FunctionFamily
    law: Errors
    n_coefficients: int  # for each response
    _last_fitter: list[_Fitter] = attrs.field(factory=list, init=False)
    is_rough = True

    @property
    def n_responses(self) -> int:
        return len(self.law.least)

    @property
    def min_size(self) -> int:
        return self.law.min_points(self.n_coefficients)

    @property
    def n_parameters(self) -> int:
        return 1 + self.n_responses * self.n_coefficients + self.law.n_parameters

    def fit(self, members: Members, earlier: _Curve | None) -> Fit | None:
        return self.fit_each([members], [earlier])[0]

    def fit_each(self, clusters: Sequence[Members], earlier: Sequence[_Curve | None]) -> list[Fit | None]:
        """One M-step for all the clusters, which must differ only in their weights."""
        with np.errstate(all="ignore"):
            fitter = self._fitter(clusters[0])
            adopted = [
                fitter.adopt(old, own.weights) for old, own in zip(earlier, clusters, strict=True) if old
            ]
            improved = iter(fitter.improve(adopted))
            fits = []
            for old, members in zip(earlier, clusters, strict=True):
                curve = next(improved) if old else fitter.fresh(members.weights)
                fits.append(curve.as_fit(members) if curve else None)
        return fits

    def final_fit(self, members: Members, earlier: _Curve) -> Fit | None:
        """Raises OriginError if the best curve is beyond floating point."""
        with np.errstate(all="ignore"):
            fitter = self._fitter(members)
            curve = fitter.final(fitter.adopt(earlier, members.weights))
        return curve.as_fit(members) if curve else None

    def result(self, fit: Fit) -> Density:
        return fit.component.as_component()  # type: ignore[no-any-return]

    def _fitter(self, members: Members) -> _Fitter:
        """Its basis is costly, so it is kept for as long as the rows and the floor are the same."""
        if not any(last.X is members.X and last.floor is members.floor for last in self._last_fitter):
            law = attrs.evolve(self.law, least=least_deviation(members.floor[-self.n_responses :]))
            self._last_fitter[:] = [_Fitter(self.family, law, members)]
        return self._last_fitter[0]

    @property
    def minimal_sample_sizes(self) -> range:
        return range(self.n_coefficients, self.n_coefficients + 1)

    def hypothesise(self, X: Array, units: Array, inliers: Mask, earlier: Sequence[Any]) -> Hypotheses:
        r = self.n_responses
        y = X[:, -r:].T
        # Near a curve its value is the response, which is all that the size of its errors depends on.
        units = self.law.deviations(np.zeros((1, self.law.n_parameters)), y[None])[0]
        shapes, distances = function_hypotheses(self.family, X[:, :-r], y, units, inliers, earlier)
        return Hypotheses(shapes, distances, r, X[:, :0], 0, np.log(units).sum(axis=0))


@attrs.define(eq=False)
class _Curve(Density):
    """A regression during a fit, with what it makes of its fitter's points, and their weights in it."""

    fitter: _Fitter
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
        return sum(function.n_parameters for function in self.functions) + len(self.scatter)

    def log_density(self, X: Array) -> Array:
        return self.log_densities if X is self.fitter.X else self.as_component().log_density(X)

    def residuals(self, X: Array) -> Array:
        """In deviations, since those may vary along the curve."""
        r = len(self.functions)
        values = np.array([[function(X[:, :-r]) for function in self.functions]])
        return self.fitter.law.standardised(self.scatter[None], X[:, -r:].T - values, values)[0].T  # type: ignore[no-any-return]

    def as_fit(self, members: Members) -> Fit:
        is_floored = self.fitter.law.is_floored(self.scatter, self.values, self.weights)
        return members.fit(self, -self.likelihood / members.size, is_floored=is_floored)

    def as_component(self) -> RegressionComponent:
        fitter, (first, *others) = self.fitter, self.functions
        own = fitter.batch.X[self.weights >= _OWN_SHARE * self.weights.max()]
        return RegressionComponent(
            fitter.family,
            tuple(range(own.shape[1], len(fitter.names))),
            stacked(self.functions) if others else first,
            fitter.names,
            fitter.law,
            self.scatter,
            np.array([own.min(axis=0), own.max(axis=0)]),
        )


class _Fitter:
    """Fits curves to one set of points, each with its own weights. Callers silence numpy's warnings."""

    def __init__(self, family: FunctionFamily, law: Errors, members: Members) -> None:
        self.family, self.law, r = family, law, len(law.least)
        self.X, self.floor, self.names = members.X, members.floor, members.feature_names
        self.batch = Batch.of(family, self.X[:, :-r])
        self.y = np.ascontiguousarray(self.X[:, -r:].T)

    def adopt(self, curve: _Curve, weights: Array) -> _Curve:
        """An earlier curve, on these points with these weights."""
        if curve.fitter is self:
            return _Curve(self, curve.functions, curve.scatter, curve.values, curve.log_densities, weights)
        if curve.fitter.law == self.law:
            return self._curve(curve.functions, curve.scatter, weights)
        # Its scatter was shaped by another floor.
        return self._starting_from(curve.functions, self.law.start(self.y, weights)[0], weights)

    def fresh(self, weights: Array) -> _Curve | None:
        """A curve that owes nothing to an earlier one, or None if the family has none."""
        rows = np.flatnonzero(weights > _OWN_SHARE * weights.max())
        rows = rows[spread_evenly(len(rows), _FRESH_ROWS)]
        scatter, precisions = self.law.start(self.y[:, rows], weights[rows])
        functions = self._functions(self.family.rough_fit, rows, self.y[:, rows], precisions)
        return self._starting_from(functions, scatter, weights) if functions else None

    def final(self, curve: _Curve) -> _Curve | None:
        """The family's most careful fit, under the precisions that a converged curve gives the points."""
        residuals, values, weights = self._reachable(curve.values[None], curve.weights[None])
        working, precisions = self.law.working(curve.scatter[None], residuals, values, weights)
        targets, precisions = (values + working)[0], self._as_counts(precisions, weights)[0]
        rows = np.flatnonzero(weights[0])
        rows = rows[spread_evenly(len(rows), FINAL_ROWS)]
        functions = self._functions(self.family.fit, rows, targets[:, rows], precisions[:, rows])
        return self._starting_from(functions, curve.scatter, curve.weights) if functions else None

    def improve(self, curves: list[_Curve], steps: int = 1) -> list[_Curve]:
        """The M-step: curves that are no less likely under their weights."""
        best, pending = list(curves), list(range(len(curves)))
        for stride in (1.0, 0.25) if self.law.is_reweighted else (1.0,):
            if not pending:
                break
            rivals = dict(zip(pending, self._step([best[i] for i in pending], stride, steps), strict=True))
            pending = [i for i in pending if rivals[i].likelihood < best[i].likelihood - _OVERSHOOT]
            for i, rival in rivals.items():
                best[i] = rival if rival.likelihood >= best[i].likelihood else best[i]
        return best

    def _step(self, curves: list[_Curve], stride: float, steps: int) -> list[_Curve]:
        """One round of iteratively reweighted least squares, and then the scatter."""
        r, n = self.y.shape
        scatter = np.array([curve.scatter for curve in curves])
        weights = np.array([curve.weights for curve in curves])
        residuals, values, reached = self._reachable(np.array([curve.values for curve in curves]), weights)
        working, precisions = self.law.working(scatter, residuals, values, reached)
        if reached is not weights:  # A point where a curve is undefined still pulls, so that it gets there.
            precisions = np.where(reached[:, None] > 0, precisions, weights[:, None])
        functions, values = self.batch.refit(
            [function for curve in curves for function in curve.functions],
            (values + stride * working).reshape(-1, n),
            self._as_counts(precisions, weights).reshape(-1, n),
            steps,
        )
        values = values.reshape(-1, r, n)
        scatter = self.law.refit(scatter, *self._reachable(values, weights))
        log_densities = self.law.log_density(scatter, self.y - values, values)
        return [
            _Curve(self, functions[i * r : (i + 1) * r], scatter[i], values[i], log_densities[i], weights[i])
            for i in range(len(curves))
        ]

    def _functions(self, fit: Any, rows: Indices, targets: Array, weights: Array) -> list[FittedFunction]:
        try:
            return [fit(self.batch.X[rows], y, own) for y, own in zip(targets, weights, strict=True)]
        except OriginError:
            raise
        except (FitError, np.linalg.LinAlgError):
            return []

    def _curve(self, functions: Sequence[FittedFunction], scatter: Array, weights: Array) -> _Curve:
        values = np.array([[function(self.batch.X) for function in functions]])
        log_densities = self.law.log_density(scatter[None], self.y - values, values)[0]
        return _Curve(self, functions, scatter, values[0], log_densities, weights)

    def _starting_from(self, functions: Sequence[FittedFunction], scatter: Array, weights: Array) -> _Curve:
        """The curve of these functions, once its scatter and its precisions have adjusted to the points."""
        values = self._curve(functions, scatter, weights).values[None]
        scatter = self.law.refit(scatter[None], *self._reachable(values, weights[None]))[0]
        curve = self._curve(functions, scatter, weights)
        for _ in range(_FIRST_ROUNDS if self.law.is_reweighted else 0):
            (curve,) = self.improve([curve], _FIRST_STEPS)
        return curve

    def _as_counts(self, precisions: Array, weights: Array) -> Array:
        """Scaled to add up to each curve's size, which a family's smoothing is measured against."""
        if not self.law.is_reweighted:
            return precisions
        return precisions * (weights.sum(axis=1)[:, None] / precisions.sum(axis=2))[:, :, None]  # type: ignore[no-any-return]

    def _reachable(self, values: Array, weights: Array) -> tuple[Array, Array, Array]:
        """The residuals, values and weights, with any point that a curve cannot reach moved onto it."""
        residuals, farthest = self.y - values, 1e100 * self.law.least.min()
        if np.abs(residuals).max() < farthest:
            return residuals, values, weights
        is_near = (np.abs(residuals) < farthest).all(axis=1, keepdims=True)
        return np.where(is_near, residuals, 0), np.where(is_near, values, self.y), weights * is_near[:, 0]
