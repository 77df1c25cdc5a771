"""Responses that are counts in some unit, such as colonies times a dilution."""

import math
from typing import Any

import attrs
import numpy as np

from afcec._arrays import Array
from afcec.regression.errors import Errors
from afcec.regression.observations import Observations

# A grid has at most so many steps, and a value may miss it by this share of one.
_MOST_STEPS, _TOLERANCE = 1e5, 1e-4
# Counts are small if this share of those above zero are a 1 or a 2.
_SHARE_OF_SMALL = 0.1


def grid_step(y: Array) -> float:
    """The largest step of which all values are whole multiples, by Euclid's algorithm, or else zero."""
    values = np.unique(np.abs(y[y != 0], dtype=np.float64))
    step, is_whole = float(values.min(initial=np.inf)), bool((values == values.round()).all())
    while len(values) and step * _MOST_STEPS > values[-1]:
        step = float(values[-1] / np.round(values[-1] / step)) if _fits(values[-1:], step) else step
        if _fits(values, step):
            # A few whole numbers may have a common factor by chance.
            is_chance = is_whole and len(np.unique(y)) * math.log(step) < -math.log(_TOLERANCE)
            return 1.0 if is_chance else step
        remainders = np.abs(values - step * np.round(values / step))
        step = float(remainders[remainders > _TOLERANCE * step].min())
    return float(is_whole)


def _fits(values: Array, step: float) -> bool:
    return bool((np.abs(values / step - np.round(values / step)) <= _TOLERANCE).all())


def are_small_counts(y: Array, step: float) -> bool:
    """Whether responses with this `grid_step` often come so near to zero that the grid matters."""
    return bool(y.min() >= 0 and y.any() and np.mean(y[y > 0] < 2.5 * step) > _SHARE_OF_SMALL)


@attrs.frozen
class CountErrors(Errors):
    """A discrete law of the responses in steps. Each probability is spread over a step, as a density."""

    step: float = 1.0

    @property
    def _in_steps(self) -> Errors:
        return Errors(self.law, self.least / self.step, self.recording)

    def _counted(self, observed: Observations, values: Array) -> tuple[Observations, Array]:
        return observed._replace(y=observed.y / self.step), values / self.step

    def log_density(self, scatter: Array, observed: Observations, values: Array) -> Array:
        return self._in_steps.log_density(scatter, *self._counted(observed, values)) - math.log(self.step)

    def deviations(self, scatter: Array, observed: Observations, values: Array) -> Array:
        return self._in_steps.deviations(scatter, *self._counted(observed, values)) * self.step

    def first_targets(self, observed: Observations) -> Array:
        return self._in_steps.first_targets(observed._replace(y=observed.y / self.step)) * self.step

    def scoring(self, scatter: Array, observed: Observations, values: Array) -> tuple[Array, Array]:
        scores, precisions = self._in_steps.scoring(scatter, *self._counted(observed, values))
        return scores / self.step, precisions / self.step**2

    def refit(self, scatter: Array, observed: Observations, values: Array, weights: Array) -> Array:
        return self._in_steps.refit(scatter, *self._counted(observed, values), weights)

    def quantile(self, probability: Any, scatter: Array, observed: Observations, values: Array) -> Array:
        return self._in_steps.quantile(probability, scatter, *self._counted(observed, values)) * self.step

    def nearest_possible(self, y: Array, otherwise: Array, observed: Observations) -> Array:
        return self._in_steps.nearest_possible(y / self.step, otherwise / self.step, observed) * self.step
