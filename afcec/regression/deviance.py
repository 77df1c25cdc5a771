"""Maximum likelihood as least squares, on deviance residuals, so that one walk finds every profile.

Weights that were fixed at the estimate would do only close to it: the variance of a count or of a proportion
follows the curve. Arrays run over k curves and n rows. Callers silence numpy's warnings.
"""

from typing import Any, Self

import numpy as np

from afcec._arrays import Array, Indices, finite
from afcec.family.projection import VariableProjection
from afcec.family.solver import LeastSquares, Trials
from afcec.regression.errors import Errors
from afcec.regression.observations import Observations


def as_likelihood(
    problem: VariableProjection, errors: Errors, scatter: Array, observed: Observations, weights: Array
) -> Any:
    """The `Deviance` of nonlinear curves, if their errors have one, or else the problem as it stands."""
    if not (errors.has_deviance and problem.n_nonlinear):
        return problem
    # A density that widens with the curve is greatest when that is a little off the response.
    beside = observed.y + finite(errors.working(scatter, observed, observed.y)[0])
    saturated = np.fmax(*(errors.log_density(scatter, observed, own) for own in (observed.y, beside)))
    return Deviance(problem, errors, scatter, observed, weights, saturated)


class Deviance(LeastSquares):
    """Curves with a scatter (k, any), observations (k, 1, n), weights and highest log-densities (k, n)."""

    def __init__(
        self,
        problem: VariableProjection,
        errors: Errors,
        scatter: Array,
        observed: Observations,
        weights: Array,
        saturated: Array,
    ) -> None:
        self._problem, self._errors, self._scatter, self._observed = problem, errors, scatter, observed
        self.y, self.weights, self._saturated = np.zeros(weights.shape), weights, saturated
        p = problem.bounds.shape[-1]
        super().__init__(problem.points, np.stack([self.y, np.sqrt(weights)], axis=1), problem.bounds, p, p)

    def on(self, sets: Indices) -> Self:
        """The same problem for some of the curves."""
        observed = Observations._make(own if own is None else own[sets] for own in self._observed)
        tables = self._scatter[sets], observed, self.weights[sets], self._saturated[sets]
        return type(self)(self._problem.on(sets), self._errors, *tables)

    def values(self, numbers: Array) -> Array:
        """The deviance residuals, for a row of numbers for each curve."""
        return self._residuals(numbers)[0]

    def derivatives(self, numbers: Array) -> Array:
        """Their expected derivatives (k, p, n), whose products are Fisher's information."""
        return self._residuals(numbers)[2][:, None] * self._problem.derivatives(numbers)

    def descend(self, starts: Array, steps: int, tol: float, gains: int | None = None) -> Trials:
        """From the better of each start and the same with its linear numbers solved for."""
        self._problem.bounds = self.bounds
        solved = self._problem.descend(starts, 0, 0).numbers
        is_better = super().descend(solved, 0, 0).beat(super().descend(starts, 0, 0))
        return super().descend(np.where(is_better[:, None], solved, starts), steps, tol, gains)

    def parts(self, numbers: Array, problems: Indices, g: int) -> Array:
        return self.on(problems).values(numbers)[:, None]

    def jacobian(self, numbers: Array, problems: Indices, g: int) -> Array:
        own = self.on(problems)
        return own._residuals(numbers)[1][:, None] * own._problem.derivatives(numbers)

    def _residuals(self, numbers: Array) -> tuple[Array, Array, Array]:
        """With their derivatives by the curves' values: as they are, and as they are expected."""
        arguments = self._scatter, self._observed, self._problem.values(numbers)[:, None]
        scores, precisions = (own[:, 0] for own in self._errors.scoring(*arguments))
        sizes = np.sqrt(2 * np.maximum(self._saturated - self._errors.log_density(*arguments), 0))
        expected = np.sqrt(precisions)
        slopes = np.where(sizes > 1e-4, np.abs(scores) / sizes, expected)
        return np.where(self.weights > 0, -np.copysign(sizes, scores), 0), finite(slopes), finite(expected)
