"""Form error: a real shape is its equation, plus a smooth deviation from that, plus noise.

The deviation is a Gaussian process along the shape, with a Matérn kernel of order 3/2 that is as long as the
points' extent. On a circle its harmonics fall about as 1/k².
"""

import math
from typing import NamedTuple, Self

import numpy as np

from afcec._arrays import Array, finite, spread_evenly
from afcec.density.base import Density

FREEDOM = 4.0
# The points that measure a deviation.
MOST_ROWS = 1000
# Of its extent: a shape is a little out of true up to this share, and another shape beyond twice that.
SLIGHT = 0.05


def log_profile(squares: Array | float, r: int) -> Array:
    """The log-density of r residuals under Student's t, from their sum of squares."""
    peak = math.lgamma((FREEDOM + r) / 2) - math.lgamma(FREEDOM / 2) - r / 2 * math.log(FREEDOM * math.pi)
    return peak - (FREEDOM + r) / 2 * np.log1p(squares / FREEDOM)


def robust_weights(squares: Array, r: int) -> Array:
    """What each point counts for in an M-step."""
    return (FREEDOM + r) / (FREEDOM + squares)


def efficiency(squares: Array, r: int, weights: Array, n_parameters: int) -> float:
    """The information in a residual, by the sandwich of an M-estimator, whatever the errors' true law is."""
    robust, n = robust_weights(squares, r), weights.sum()
    slope = weights @ (robust * (1 - 2 * squares / r / (FREEDOM + squares))) / n
    variance = weights @ (robust**2 * squares) / max(r * n - n_parameters, 1)
    return float(slope**2 / (variance + 1e-300))


class Offsets(NamedTuple):
    """Where some points lie about a shape, to first order, with each column divided by a unit."""

    feet: Array  # (n, d)
    residuals: Array  # (n, r)
    normals: Array  # (n, r, d), orthonormal

    @classmethod
    def of(cls, shape: Density, X: Array, units: Array) -> Self:
        """From any `residuals` that vanish on the shape."""
        (n, d), points = X.shape, X / units
        step = 1e-6 * np.linalg.norm(points.std(axis=0)) + 1e-12 * np.abs(points).max()
        moved = X + step * units * np.eye(d + 1, d, -1)[:, None]
        values = finite(np.reshape(shape.residuals(moved.reshape(-1, d)), (d + 1, n, -1)))
        gradients, identity = np.moveaxis(values[1:] - values[0], 0, 2) / step, np.eye(values.shape[2])
        products = gradients @ gradients.mT * (1 + 1e-12 * identity) + 1e-200 * identity
        whitener = np.linalg.inv(np.linalg.cholesky(products))
        residuals, normals = np.einsum("nrs,ns->nr", whitener, values[0]), whitener @ gradients
        return cls(points - np.einsum("nr,nrd->nd", residuals, normals), residuals, normals)

    @property
    def typical(self) -> float:
        """The median distance from the shape."""
        return float(np.median(np.linalg.norm(self.residuals, axis=1)))


class Form(NamedTuple):
    """The likeliest deviation from a shape, which is none unless it pays for itself by BIC."""

    cost: float  # of the residuals, in nats, with the deviation integrated out
    error: float  # the root mean square of the deviation
    amplitude: float  # of the process

    @classmethod
    def of(cls, feet: Array, residuals: Array, weights: Array, least: float, most: float) -> Self:
        """The noise has at `least` some scale, and the deviation at `most` some share of the extent."""
        basis, extent = _basis(feet)
        return cls._in(basis, residuals, weights, least, most * extent)

    @classmethod
    def _in(cls, basis: Array, residuals: Array, weights: Array, least: float, most: float) -> Self:
        r, n, ratios = residuals.shape[1], weights.sum(), np.geomspace(0.03, 1e8, 40)[:, None]
        variance, robust = noise_of(np.sum(residuals**2, axis=1), r, weights, least)
        plain = cls(_cost(residuals, weights, variance), 0.0, 0.0)
        for _ in range(2):  # The first deviation shows which points are outliers.
            gains, axes = np.linalg.eigh(basis.T * robust @ basis)
            gains, shown = gains.clip(0), (basis @ axes).T * robust @ residuals
            # Each ratio of the deviation's variance to the noise's has its evidence in closed form.
            shrinkage, powers = ratios / (1 + ratios * gains), np.sum(shown**2, axis=1)
            squares = robust @ np.sum(residuals**2, axis=1) - shrinkage @ powers
            occam = r * np.log1p(ratios * gains).sum(axis=1) / 2
            costs = n * r * np.log(np.maximum(squares / (n * r), least**2)) / 2 + occam
            best = np.where(shrinkage**2 * gains @ powers <= robust.sum() * most**2, costs, np.inf).argmin()
            coefficients = shown * shrinkage[best, :, None]
            deviation = basis @ (axes @ coefficients)
            variance, robust = noise_of(np.sum((residuals - deviation) ** 2, axis=1), r, weights, least)
        amplitude = math.sqrt(ratios[best, 0] * variance)
        prior = np.sum((coefficients / amplitude) ** 2) / 2 + occam[best] + math.log(max(n, 2)) / 2
        cost = float(_cost(residuals - deviation, weights, variance) + prior)
        error = math.sqrt(weights @ np.sum(deviation**2, axis=1) / n)
        return cls(cost, error, amplitude) if cost < plain.cost else plain


def form_error(offsets: Offsets, jacobian: Array, weights: Array) -> tuple[float, Array]:
    """That of a fitted shape, and a root (t, any) of the covariance that it gives t parameters.

    The fit has taken up a part of the deviation, so its size is judged by restricted likelihood. `jacobian`
    (r, n, t) is that of the residuals.
    """
    feet, residuals, normals = offsets
    # Normals that do not cancel show an open part of a shape, whose deviation has longer waves than it shows.
    openness = np.linalg.norm(normals.mean(axis=0), axis=1).min()
    roots, basis = np.sqrt(weights / weights.mean())[:, None], _basis(feet, 1 + 1.5 * openness)[0]
    design = (finite(jacobian) * roots).reshape(-1, jacobian.shape[2])
    units = np.hypot.reduce(design, axis=0)[:, None] + 1e-300
    influences = np.split(np.linalg.pinv(design / units.T, 1e-9) / units, len(jacobian), axis=1)
    shifts = np.array([own @ (basis * roots) for own in influences])
    taken = np.mean(finite(jacobian) @ shifts, axis=0)
    form = Form._in(basis - taken, residuals, roots[:, 0] ** 2, 1e-12 * np.abs(feet).max() + 1e-100, math.inf)
    return form.error, form.amplitude * np.hstack(list(shifts))


def _basis(feet: Array, length: float = 1) -> tuple[Array, float]:
    """Nyström's features of the kernel, and the extent: the root mean square distance from the mean.

    Every eighth point is a knot, so that a whole has as many as its parts.
    """
    offsets = feet - feet.mean(axis=0)
    extent = math.sqrt(np.mean(np.sum(offsets**2, axis=1))) + 1e-300
    places, knots = (
        offsets * (math.sqrt(3) / (length * extent)),
        spread_evenly(len(feet), max(len(feet) // 8, 12)),
    )
    lengths = np.sum(places**2, axis=1)
    distances = np.sqrt(np.maximum(lengths[:, None] + lengths[knots] - 2 * places @ places[knots].T, 0))
    kernel = (1 + distances) * np.exp(-distances)
    variances, axes = np.linalg.eigh(kernel[knots])
    return kernel @ (axes / np.sqrt(variances.clip(1e-10))), extent


def noise_of(squares: Array, r: int, weights: Array, least: float) -> tuple[float, Array]:
    """The squared scale of Student's t, and the weights that the points then have."""
    order = squares.argsort()
    median = squares[order[weights[order].cumsum().searchsorted(weights.sum() / 2)]]
    variance = max(float(median) / r, least**2)
    for _ in range(4):
        robust = weights * robust_weights(squares / variance, r)
        variance = max(float(robust @ squares / robust.sum()) / r, least**2)
    return variance, robust


def _cost(residuals: Array, weights: Array, variance: float) -> float:
    r = residuals.shape[1]
    return float(
        weights @ (r * math.log(variance) / 2 - log_profile(np.sum(residuals**2, axis=1) / variance, r))
    )
