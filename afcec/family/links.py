"""A linear family on the scale of a link, as in a generalised linear model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array
from afcec.family.contract import FittedFunction, FunctionFamily, fit_arguments, stacked

if TYPE_CHECKING:
    from sympy import Expr, Symbol

_MOST_STEPS, _TOL = 30, 1e-10
_STEP_LENGTHS = 1.0, 0.3, 0.05


@attrs.frozen
class Linked(FunctionFamily):
    """``exp(f)`` for the link "log", and ``top/(1 + exp(-f))`` for "logit". f's intercept comes last."""

    linear: FunctionFamily
    link: str = attrs.field(validator=attrs.validators.in_(["log", "logit"]))
    top: float = 1.0
    has_intercept = False

    @property
    def name(self) -> str:
        return f"{self.linear.name} ({self.link} link)"

    @property
    def is_exact(self) -> bool:
        return self.linear.is_exact

    def basis(self, X: Array) -> Array:
        raise TypeError(f"The family {self.name!r} is not linear in its parameters, so it has no basis.")

    def roughness(self, n_axes: int) -> Array | None:
        return self.linear.roughness(n_axes)

    def predictor(self, coefficients: Array) -> FittedFunction:
        """The function f."""
        if not self.linear.has_intercept:
            return FittedFunction(self.linear, coefficients, 0 * coefficients[0])
        return FittedFunction(self.linear, coefficients[:-1], coefficients[-1])

    def inverse(self, predicted: Array) -> tuple[Array, Array]:
        """The values for those of f, and their derivatives by those."""
        if self.link == "log":
            return (values := np.exp(predicted)), values
        shares = 1 / (1 + np.exp(-predicted))
        return self.top * shares, self.top * shares * (1 - shares)

    def evaluate(self, X: Array, coefficients: Array) -> Array:
        return self.inverse(self.predictor(coefficients)(X))[0]

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> FittedFunction:
        X, y, weights = fit_arguments(X, y, sample_weight)
        if y.ndim > 1:
            return stacked([self.fit(X, column, weights) for column in y.T])
        # Halfway to the mean, no response lies at an end of the range.
        start = ((y + np.average(y, weights=weights)) / (2 * self.top)).clip(1e-3, None)
        start = start * self.top if self.link == "log" else start / (1 - start).clip(1e-3, None)
        return self._descend(self.linear.fit(X, np.log(start), weights), X, y, weights, _MOST_STEPS)

    def refit(
        self, previous: FittedFunction, X: Array, y: Array, sample_weight: Array | None = None
    ) -> FittedFunction:
        assert isinstance(previous.family, Linked)
        predictor = attrs.evolve(
            previous.family.predictor(previous.coefficients), n_parameters=previous.n_parameters
        )
        return self._descend(predictor, *fit_arguments(X, y, sample_weight), 1)

    @np.errstate(all="ignore")
    def _descend(
        self, predictor: FittedFunction, X: Array, y: Array, weights: Array, steps: int
    ) -> FittedFunction:
        """Gauss-Newton steps, each of which is a fit of the linear family."""

        def squares(function: FittedFunction) -> float:
            return float(np.nansum(weights * (y - self.inverse(function(X))[0]) ** 2))

        for _ in range(steps):
            values, slopes = self.inverse(predicted := np.nan_to_num(predictor(X)).clip(-30, 300))
            own, moves = (
                weights * slopes**2 + 1e-300,
                np.nan_to_num((y - values) / slopes, posinf=0, neginf=0),
            )
            trials = (
                self.linear.refit(predictor, X, predicted + length * moves, own * (weights.sum() / own.sum()))
                for length in _STEP_LENGTHS
            )
            before = squares(predictor)
            predictor = next((trial for trial in trials if squares(trial) <= before), predictor)
            if steps == 1 or squares(predictor) >= (1 - _TOL) * before:
                break
        numbers = np.append(predictor.coefficients, [predictor.intercept] * self.linear.has_intercept)
        family = attrs.evolve(self, linear=predictor.family)
        return FittedFunction(family, numbers, 0, predictor.n_parameters, X.shape[1])

    def table_parameters(
        self, variables: Sequence[str], coefficients: Array, intercept: float
    ) -> dict[str, float]:
        predictor = self.predictor(coefficients)
        return self.linear.table_parameters(variables, predictor.coefficients, float(predictor.intercept))

    def expression(self, variables: Sequence[Symbol], coefficients: Array) -> Expr | None:
        from sympy import exp

        if (inner := self.predictor(coefficients).expression([str(v) for v in variables])) is None:
            return None
        return (
            exp(inner, evaluate=False) if self.link == "log" else self.top / (1 + exp(-inner, evaluate=False))
        )
