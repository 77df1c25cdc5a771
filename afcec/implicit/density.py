"""The density about a shape: Student's t across it, as real surfaces have heavy tails, and its integral."""

import math
from functools import cache

import numpy as np

from afcec._arrays import Array
from afcec.density.form import log_profile

# Of n probes, about n to this power count.
_COUNT_EXPONENT = 0.72


@cache
def normal_probes(d: int, n: int) -> Array:
    """Sobol's points for a standard normal, (d, n)."""
    from scipy.stats import qmc

    return np.ascontiguousarray(qmc.MultivariateNormalQMC(np.zeros(d), seed=0).random(n).T)


def mean_profile(residuals: Array) -> float:
    """The mean of the law's density over a window, from the residuals (r, n) of probes drawn from that.

    Few probes fall within a thin shape, so the law is widened by two normal kernels, and Richardson's
    extrapolation takes them away again.
    """
    r, n = residuals.shape
    residuals, count = residuals[:, (np.abs(residuals) < 1e50).all(axis=0)], int(n**_COUNT_EXPONENT)
    if residuals.shape[1] <= 4 * count:
        return math.nan
    total, peak = np.exp(log_profile(np.sum(residuals**2, axis=0), r)).sum(), math.exp(log_profile(0.0, r))
    if total > 4 * count * peak:
        return float(total / n)
    # The kernel takes its shape from the probes nearest to zero.
    inner, law = residuals, np.eye(r) * peak ** (-2 / r) / (2 * math.pi)
    for size in 4 * count, count:
        spread = inner @ inner.T / inner.shape[1] + law
        squares = _mahalanobis(residuals, spread)
        nearest = squares.argpartition(size)[:size]
        inner = residuals[:, nearest]
    kernel = spread * squares[nearest].max() / r**1.5
    narrow, wide = (_normal_density(residuals, law + times * kernel).sum() / n for times in (1, 2))
    return float(narrow**2 / wide)


def _mahalanobis(residuals: Array, covariance: Array) -> Array:
    if len(residuals) == 1:  # A product of matrices is slow for a single row.
        return residuals[0] ** 2 / covariance[0]  # type: ignore[no-any-return]
    return np.einsum("rn,rn->n", np.linalg.inv(covariance) @ residuals, residuals)  # type: ignore[no-any-return]


def _normal_density(residuals: Array, covariance: Array) -> Array:
    squares = np.minimum(_mahalanobis(residuals, covariance), 100)  # exp is slow where it underflows.
    return np.exp(-squares / 2) / np.sqrt(np.linalg.det(2 * math.pi * covariance))  # type: ignore[no-any-return]
