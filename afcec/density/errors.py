"""The laws by which responses scatter about a curve.

A law's numbers for one curve, its `scatter`, are a vector without constraints: the logarithm of each
response's scale, the r(r - 1)/2 links between the responses' errors, and whatever the law adds. Arrays run
over k curves, r responses and n points. A residual is a response less the curve's value.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, ClassVar

import attrs
import numpy as np

from afcec._arrays import Array, by_value, frozen_array

_LOG_2PI = math.log(2 * math.pi)


def least_deviation(floor: Array) -> Array:
    """For responses rounded to a step h, whose floor is h²/12, this is h / sqrt(2 pi).

    A level line through one of their values then has the density 1 / h that the rounding itself implies, and
    gains nothing by it.
    """
    return np.sqrt(floor * 12 / (2 * math.pi))


@attrs.frozen
class GaussianErrors:
    """Normal errors of one size all along the curve. `least` is each response's least deviation."""

    least: Array = attrs.field(converter=frozen_array, eq=by_value)
    name: ClassVar[str] = "gaussian"
    # Whether a curve's precisions depend on its fit, so that a new curve needs more than one round.
    is_reweighted: ClassVar[bool] = False

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The lowest and the highest scatter."""
        low = np.append(np.log(self.least), np.full(math.comb(len(self.least), 2), -np.inf))
        return low, np.full(len(low), np.inf)

    @property
    def n_parameters(self) -> int:
        """The length of a scatter."""
        return len(self.bounds[0])

    def min_points(self, n_coefficients: int) -> int:
        """The fewest points that keep a curve from collapsing onto some of them."""
        return n_coefficients + len(self.least) + 1

    def units(self, scatter: Array, values: Array) -> Any:
        """What the scale is a multiple of, at each value of a curve."""
        return 1.0

    def deviations(self, scatter: Array, values: Array) -> Array:
        """The scale of each response's error at each value, given the earlier responses."""
        return np.broadcast_to(self._scales(scatter) * self.units(scatter, values), values.shape)

    def standardised(self, scatter: Array, residuals: Array, values: Array) -> Array:
        """The residuals as independent errors of scale one."""
        scaled = residuals / (self._scales(scatter) * self.units(scatter, values))
        return scaled if len(self.least) == 1 else self._links(scatter) @ scaled  # type: ignore[no-any-return]

    def log_density(self, scatter: Array, residuals: Array, values: Array) -> Array:
        """Of shape (k, n), and minus infinity where a curve is undefined."""
        log_density = self._log_standard(scatter, self._squares(scatter, residuals, values))
        log_density -= self._log_volume(scatter, values)
        return np.fmax(log_density, -np.inf, out=log_density)  # fmax turns NaN into minus infinity

    def start(self, y: Array, weights: Array) -> tuple[Array, Array]:
        """The scatter and the precisions (r, n) with which to fit a curve from nothing."""
        return np.zeros(self.n_parameters), np.broadcast_to(weights, y.shape)

    def working(self, scatter: Array, residuals: Array, values: Array, weights: Array) -> tuple[Array, Array]:
        """The residuals and the precisions for which least squares raises the likelihood."""
        return residuals, np.broadcast_to(weights[:, None], residuals.shape)

    def refit(self, scatter: Array, residuals: Array, values: Array, weights: Array) -> Array:
        """A likelier scatter for points with these weights (k, n)."""
        errors, r = residuals / self.units(scatter, values), len(self.least)
        covariance = (errors * (weights / weights.sum(axis=1, keepdims=True))[:, None]) @ errors.swapaxes(
            1, 2
        )
        least, scatter = np.exp(self.bounds[0][:r]), scatter.copy()
        if r == 1:
            scatter[:, 0] = np.log(np.fmax(np.sqrt(covariance[:, 0, 0]), least))
            return scatter
        covariance = np.nan_to_num(covariance, posinf=0, neginf=0)
        root = np.linalg.cholesky(covariance * (1 + 1e-12 * np.eye(r)) + np.diag(1e-6 * least**2))
        own = root.diagonal(axis1=1, axis2=2)
        scales = np.maximum(own, least)
        links = np.linalg.inv(root) * (own / scales)[:, :, None] * scales[:, None]
        scatter[:, : r * (r + 1) // 2] = np.hstack([np.log(scales), links[:, *np.tril_indices(r, -1)]])
        return scatter

    def is_floored(self, scatter: Array, values: Array, weights: Array) -> bool:
        """Whether the least deviation is all the scatter that one curve has, at most of its points."""
        return bool((scatter[: len(self.least)] < self.bounds[0][: len(self.least)] + 1e-6).any())

    def sample(self, scatter: Array, values: Array, rng: np.random.Generator) -> Array:
        """Random residuals (r, n) for one curve."""
        standard = self._draw(scatter, values.shape, rng)
        deviations = self.deviations(scatter[None], values[None])[0]
        return np.linalg.solve(self._links(scatter[None])[0], standard) * deviations  # type: ignore[no-any-return]

    def covariance(self, scatter: Array) -> Array:
        """The square of one curve's scale, as a matrix (r, r)."""
        root = self._scales(scatter[None])[0] * np.linalg.inv(self._links(scatter[None])[0])
        return root @ root.T  # type: ignore[no-any-return]

    def describe(self, scatter: Array) -> dict[str, float]:
        """One curve's cells in a summary."""
        return {"residual sd": self._typical_scale(scatter)}

    def _typical_scale(self, scatter: Array) -> float:
        return math.sqrt(self.covariance(scatter).diagonal().mean())

    def _scales(self, scatter: Array) -> Array:
        return np.exp(scatter[:, : len(self.least), None])

    def _links(self, scatter: Array) -> Array:
        r = len(self.least)
        links = np.tile(np.eye(r), (len(scatter), 1, 1))
        links[:, *np.tril_indices(r, -1)] = scatter[:, r : r * (r + 1) // 2]
        return links

    def _squares(self, scatter: Array, residuals: Array, values: Array) -> Array:
        standard = self.standardised(scatter, residuals, values)
        return np.einsum("krn,krn->kn", standard, standard)  # type: ignore[no-any-return]

    def _log_volume(self, scatter: Array, values: Array) -> Array:
        return scatter[:, : len(self.least)].sum(axis=1, keepdims=True)  # type: ignore[no-any-return]

    def _log_standard(self, scatter: Array, squares: Array) -> Array:
        return -0.5 * (squares + len(self.least) * _LOG_2PI)

    def _draw(self, scatter: Array, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        return rng.standard_normal(shape)


@attrs.frozen
class StudentErrors(GaussianErrors):
    """Student's t, whose heavy tails let a curve ignore outliers. It adds ln(degrees of freedom)."""

    name = "student"
    is_reweighted = True
    # From Cauchy's law to one that no sample can tell from the normal.
    _FREEDOM: ClassVar[tuple[float, float]] = 1.0, 200.0
    _FIRST_FREEDOM: ClassVar[float] = 4.0

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        low, high = GaussianErrors(self.least).bounds
        return np.append(low, math.log(self._FREEDOM[0])), np.append(high, math.log(self._FREEDOM[1]))

    def min_points(self, n_coefficients: int) -> int:
        # With fewer, a curve could pass through half of them, and call the others outliers.
        return super().min_points(n_coefficients) + n_coefficients * len(self.least)

    def start(self, y: Array, weights: Array) -> tuple[Array, Array]:
        scatter, precisions = super().start(y, weights)
        scatter[: len(y)] = np.log(np.maximum(np.ptp(y, axis=1), self.least))
        scatter[-1] = math.log(self._FIRST_FREEDOM)
        return scatter, precisions

    def working(self, scatter: Array, residuals: Array, values: Array, weights: Array) -> tuple[Array, Array]:
        return super().working(
            scatter, residuals, values, self._downweighted(scatter, residuals, values, weights)
        )

    def refit(self, scatter: Array, residuals: Array, values: Array, weights: Array) -> Array:
        from scipy.special import digamma

        scatter = super().refit(
            scatter, residuals, values, self._downweighted(scatter, residuals, values, weights)
        )
        # One scoring step in the degrees of freedom, which is kept if it helps.
        squares = self._squares(scatter, residuals, values)
        freedom, r = np.exp(scatter[:, -1:]), len(self.least)
        slopes = freedom * (digamma((freedom + r) / 2) - digamma(freedom / 2) - np.log1p(squares / freedom))
        slopes = (slopes + (squares - r) * freedom / (freedom + squares)) / 2
        step = (weights * slopes).sum(axis=1) / ((weights * slopes**2).sum(axis=1) + 1e-300)
        rival = scatter.copy()
        rival[:, -1] = (scatter[:, -1] + step.clip(-1, 1)).clip(self.bounds[0][-1], self.bounds[1][-1])
        changes = self._log_standard(rival, squares) - self._log_standard(scatter, squares)
        gains = (weights * changes).sum(axis=1)
        return np.where(gains[:, None] > 0, rival, scatter)

    def describe(self, scatter: Array) -> dict[str, float]:
        return {"scale": self._typical_scale(scatter), "df": math.exp(scatter[-1])}

    def _downweighted(self, scatter: Array, residuals: Array, values: Array, weights: Array) -> Array:
        freedom = np.exp(scatter[:, -1:])
        return weights * (freedom + len(self.least)) / (freedom + self._squares(scatter, residuals, values))  # type: ignore[no-any-return]

    def _log_standard(self, scatter: Array, squares: Array) -> Array:
        from scipy.special import gammaln

        freedom, r = np.exp(scatter[:, -1:]), len(self.least)
        peak = gammaln((freedom + r) / 2) - gammaln(freedom / 2) - r / 2 * np.log(np.pi * freedom)
        return peak - (freedom + r) / 2 * np.log1p(squares / freedom)  # type: ignore[no-any-return]

    def _draw(self, scatter: Array, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        freedom = math.exp(scatter[-1])
        return rng.standard_normal(shape) / np.sqrt(rng.chisquare(freedom, shape[1]) / freedom)


@attrs.frozen
class RelativeErrors(GaussianErrors):
    """Normal errors whose scale is a share of the curve. `least` is added in quadrature."""

    name = "relative"
    is_reweighted = True
    _LEAST_SHARE: ClassVar[float] = 1e-12

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        return GaussianErrors(np.full(len(self.least), self._LEAST_SHARE)).bounds

    def units(self, scatter: Array, values: Array) -> Array:
        return np.sqrt(values**2 + (self.least[:, None] / self._scales(scatter)) ** 2)

    def start(self, y: Array, weights: Array) -> tuple[Array, Array]:
        scatter = np.zeros(self.n_parameters)
        return scatter, weights / self.units(scatter[None], y[None])[0] ** 2

    def working(self, scatter: Array, residuals: Array, values: Array, weights: Array) -> tuple[Array, Array]:
        # Fisher scoring, in which a curve also pays for the scatter that it implies by being high.
        units, weights = self.units(scatter, values), weights[:, None]
        errors, levels = residuals / units, values / units
        variance = (weights * errors**2).sum(axis=2, keepdims=True) / weights.sum(axis=2, keepdims=True)
        information = 1 + 2 * variance * levels**2
        score = errors + levels * (errors**2 - variance)
        return units * score / information, weights * information / units**2

    def is_floored(self, scatter: Array, values: Array, weights: Array) -> bool:
        is_slight = np.abs(values) < (0.1 * self.least / np.exp(scatter[: len(self.least)]))[:, None]
        return bool((is_slight @ weights).max() > weights.sum() / 2)

    def describe(self, scatter: Array) -> dict[str, float]:
        return {"relative sd": self._typical_scale(scatter)}

    def _log_volume(self, scatter: Array, values: Array) -> Array:
        return super()._log_volume(scatter, values) + np.log(self.units(scatter, values)).sum(axis=1)  # type: ignore[no-any-return]


Errors = GaussianErrors
LAWS: dict[str, type[Errors]] = {law.name: law for law in (GaussianErrors, StudentErrors, RelativeErrors)}
