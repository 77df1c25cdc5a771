"""A cluster that is a regression: it says how the last columns depend on the others, and no more."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from afcec._arrays import Array, Indices, Mask, spread_evenly
from afcec.density.errors import Errors
from afcec.engine import settings
from afcec.engine.candidates.base import Candidate
from afcec.engine.candidates.sketches import Sketches, along_functions
from afcec.family import FitError, FittedFunction, FunctionFamily
from afcec.family.batches import Batch
from afcec.family.precision import OriginError

# A curve's final function is searched for on this many points, and then refitted to all.
_FINAL_ROWS = 20_000
# The log-density that stands in for minus infinity, so that a curve which covers more points wins.
_UNCOVERED = -1e100


@attrs.frozen
class Regression(Candidate):
    """A family's functions, and a law for the errors about them."""

    family: FunctionFamily
    law: Errors
    n_coefficients: int  # for each response
    is_rough = True

    @property
    def n_responses(self) -> int:
        return len(self.law.least)

    @property
    def min_size(self) -> int:
        return self.law.min_points(self.n_coefficients)

    @property
    def n_parameters(self) -> int:
        return 1 + len(self.law.least) * self.n_coefficients + self.law.n_parameters

    @property
    def sketch_sizes(self) -> range:
        return range(self.n_coefficients, self.n_coefficients + 1)

    def sketch(self, X: Array, units: Array, inliers: Mask, earlier: Sequence[Any]) -> Sketches:
        r = self.n_responses
        y = X[:, -r:].T
        # Near a curve its value is the response, which is all that the size of its errors depends on.
        units = (self.law.units(np.zeros((1, self.law.n_parameters)), y[None]) * np.ones((1, *y.shape)))[0]
        found = along_functions(self.family, X[:, :-r], y, units, inliers, earlier)
        return Sketches(*found, r, X[:, :0], 0, np.log(units).sum(axis=0))


class Curve(NamedTuple):
    """A regression, with what it makes of every point."""

    functions: tuple[FittedFunction, ...]  # one for each response
    scatter: Array
    values: Array  # (r, n)
    log_density: Array  # (n,)

    def likelihood(self, claims: Array) -> float:
        """The log-likelihood of points with these weights."""
        return float(claims @ np.maximum(self.log_density, _UNCOVERED))

    @property
    def n_parameters(self) -> float:
        """Its weight included."""
        return 1 + sum(function.n_parameters for function in self.functions) + len(self.scatter)


class Fitter:
    """Fits the curves of one candidate to one set of points, several at a time.

    A curve's `claims` are the weights that the points have in it. Callers silence numpy's warnings.
    """

    def __init__(self, candidate: Regression, X: Array) -> None:
        self.candidate, self.law, r = candidate, candidate.law, len(candidate.law.least)
        self.batch, self.y = Batch.of(candidate.family, X[:, :-r]), np.ascontiguousarray(X[:, -r:].T)

    def curve(self, functions: Sequence[FittedFunction], scatter: Array) -> Curve:
        """A given regression on these points."""
        values = np.array([[function(self.batch.X) for function in functions]])
        log_density = self.law.log_density(scatter[None], self.y - values, values)[0]
        return Curve(tuple(functions), scatter, values[0], log_density)

    def fresh(self, claims: Array) -> Curve | None:
        """A curve that owes nothing to an earlier one, or None if the family has none."""
        rows = np.flatnonzero(claims > settings.FAINT_CLAIM * claims.max())
        rows = rows[spread_evenly(len(rows), settings.FRESH_ROWS)]
        scatter, weights = self.law.start(self.y[:, rows], claims[rows])
        functions = self._fitted(rows, self.y[:, rows], weights, is_final=False)
        return self.through(functions, scatter, claims) if functions else None

    def final(self, curve: Curve, claims: Array) -> Curve:
        """The family's most careful fit, under the weights that a converged curve gives the points.

        Raises OriginError if that is beyond floating point.
        """
        residuals, values, counted = self._departures(curve.values[None], claims[None])
        working, weights = self.law.working(curve.scatter[None], residuals, values, counted)
        rows, weights = np.flatnonzero(counted[0]), self._as_counts(weights, counted)
        rows = rows[spread_evenly(len(rows), _FINAL_ROWS)]
        functions = self._fitted(rows, (values + working)[0][:, rows], weights[0][:, rows], is_final=True)
        if not functions:
            return curve
        rival = self.through(functions, curve.scatter, claims)
        # In a tie the careful one wins, as its parameters have converged, and are the plainest.
        margin = settings.FINAL_TIE * float(claims.sum())
        return rival if rival.likelihood(claims) >= curve.likelihood(claims) - margin else curve

    def _fitted(self, rows: Indices, targets: Array, weights: Array, is_final: bool) -> list[FittedFunction]:
        family = self.candidate.family
        fit = family.fit if is_final else family.rough_fit
        try:
            return [fit(self.batch.X[rows], y, w) for y, w in zip(targets, weights, strict=True)]
        except OriginError:
            raise
        except (FitError, np.linalg.LinAlgError):
            return []

    def through(self, functions: Sequence[FittedFunction], scatter: Array, claims: Array) -> Curve:
        """The curve that starts from these functions, once it has settled on its points."""
        values = self.curve(functions, scatter).values[None]
        scatter = self.law.refit(scatter[None], *self._departures(values, claims[None]))[0]
        curve = self.curve(functions, scatter)
        return self.improved([curve], claims[None], is_new=True)[0] if self.law.is_reweighted else curve

    def improved(self, curves: Sequence[Curve], claims: Array, *, is_new: bool = False) -> list[Curve]:
        """The M-step: curves that are no less likely. They go further if their points are new to them."""
        best = list(curves)
        for _ in range(settings.NEW_ROUNDS if is_new and self.law.is_reweighted else 1):
            behind = np.arange(len(best))
            # A scoring step can overshoot, and is then tried shorter.
            for stride in (1.0, 0.25) if self.law.is_reweighted else (1.0,):
                rivals = self._step([best[i] for i in behind], claims[behind], stride, is_new)
                gains = [
                    c.likelihood(claims[i]) - best[i].likelihood(claims[i])
                    for i, c in zip(behind, rivals, strict=True)
                ]
                for i, rival, gain in zip(behind, rivals, gains, strict=True):
                    best[i] = rival if gain >= 0 else best[i]
                if not len(behind := behind[np.less(gains, -settings.OVERSHOOT)]):
                    break
        return best

    def _step(self, curves: list[Curve], claims: Array, stride: float, is_new: bool) -> list[Curve]:
        scatter, (r, n) = np.array([curve.scatter for curve in curves]), self.y.shape
        residuals, values, counted = self._departures(np.array([curve.values for curve in curves]), claims)
        working, weights = self.law.working(scatter, residuals, values, counted)
        # A point where a curve is undefined keeps its claim, so that the curve tries to reach it.
        weights = weights if counted is claims else np.where(counted[:, None] > 0, weights, claims[:, None])
        functions, values = self.batch.refit(
            [function for curve in curves for function in curve.functions],
            (values + stride * working).reshape(-1, n),
            self._as_counts(weights, claims).reshape(-1, n),
            settings.NEW_STEPS if is_new else 1,
        )
        values = values.reshape(-1, r, n)
        scatter = self.law.refit(scatter, *self._departures(values, claims))
        log_density = self.law.log_density(scatter, self.y - values, values)
        return [
            Curve(tuple(functions[i * r : (i + 1) * r]), scatter[i], values[i], log_density[i])
            for i in range(len(curves))
        ]

    def _as_counts(self, weights: Array, claims: Array) -> Array:
        """Weights that add up to each curve's size, which a family's smoothing is measured against."""
        if not self.law.is_reweighted:
            return weights
        return weights * (claims.sum(axis=1)[:, None] / weights.sum(axis=2))[:, :, None]  # type: ignore[no-any-return]

    def _departures(self, values: Array, claims: Array) -> tuple[Array, Array, Array]:
        """The residuals, values and claims, with any point that a curve cannot reach moved onto it."""
        residuals = self.y - values
        if np.abs(residuals).max() < (most := 1e100 * self.law.least.min()):
            return residuals, values, claims
        is_near = (np.abs(residuals) < most).all(axis=1, keepdims=True)
        return np.where(is_near, residuals, 0), np.where(is_near, values, self.y), claims * is_near[:, 0]
