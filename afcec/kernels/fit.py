"""From a cluster's moments to its density."""

import math

import numpy as np

from afcec._arrays import Array
from afcec.kernels.factor import clamp, regress, scale_row
from afcec.kernels.jit import inline, inner, linked, pasted
from afcec.kernels.tables import (
    ENTROPY,
    FLOOR_SHARE,
    ILL_CONDITIONED,
    LEAST_SCORE,
    PENALTY,
    SIZE,
    TURNOVER,
    Candidates,
    Fits,
    SumTable,
)

_LOG_2PI = math.log(2 * math.pi)
# A variance below this share of the terms that cancelled to give it is largely rounding error.
_ROUNDING = 1e-14

# The layers of the scratch array.
_COVARIANCE, _SCALED, _INVERSE, _VECTORS, _MAGNITUDE, _MEANS, _UNITS = range(7)

# Fits whose costs differ by less than this are equal, and the earlier one wins.
TIE = 1e-10
# Explanatory coordinates are flat if the floor supplies this much of their variance in some direction.
FLAT = 1 - 1e-6
# During a trial, a cluster keeps its candidate unless its size changes by this share.
_SMALL_CHANGE = 0.3


def has_changed_little(size: float, earlier_size: float) -> bool:
    """Whether a cluster may keep its candidate during a trial."""
    return abs(size - earlier_size) < _SMALL_CHANGE * size


_has_changed_little = inline(has_changed_little)


def scratch_for(candidates: Candidates) -> Array:
    """Working memory for the kernels that fit."""
    p = candidates.columns.shape[1]
    return np.zeros((_UNITS + 1, p, p))


@inline
def _rounding_error(scratch: Array, whitener: Array, row: int, first: int) -> float:
    total = 0.0
    for j in range(first, row + 1):
        total += abs(whitener[row, j]) * scratch[_MAGNITUDE, 0, j]
    return _ROUNDING * total * total


@inner
def _whiten(
    scratch: Array, whitener: Array, floor: Array, first: int, start: int, end: int
) -> tuple[float, float]:
    """Whiten the rows `start` to `end`, which combine the columns from `first` on.

    Their covariance is clamped to the floor. Returns half its log-determinant, and half the
    whitened variance that the clamping added.
    """
    covariance, scaled, inverse = scratch[_COVARIANCE], scratch[_SCALED], scratch[_INVERSE]
    units, size = scratch[_UNITS, 0], end - start
    # In units of the floor, the constraint is that no eigenvalue is below one.
    for i in range(size):
        units[i] = 1 / math.sqrt(max(floor[start + i], _rounding_error(scratch, whitener, start + i, first)))

    half_log_det = added = 0.0
    for clamping in False, True:
        for i in range(size):
            for j in range(i + 1):
                scaled[i, j] = covariance[start + i, start + j] * units[i] * units[j]
        if clamping:
            added = clamp(scaled, size, inverse, scratch[_VECTORS])
        half_log_det = trace = 0.0
        for i in range(size):
            scale_row(inverse, i, 0, 1 / math.sqrt(max(regress(scaled, inverse, i, 0, i), 0.5)))
            half_log_det -= math.log(inverse[i, i] * units[i])
            for j in range(i + 1):
                trace += inverse[i, j] ** 2
        # The trace of the inverse bounds every eigenvalue, so a healthy cluster stops here.
        if trace <= 1:
            break

    for i in range(size - 1, -1, -1):
        scale_row(whitener, start + i, first, inverse[i, i] * units[i])
        for earlier in range(i):
            for j in range(first, start + earlier + 1):
                whitener[start + i, j] += inverse[i, earlier] * units[earlier] * whitener[start + earlier, j]
    return half_log_det, added / 2


def _fit_candidate(
    candidates: Candidates, candidate: int, table: SumTable, cluster: int, fits: Fits, scratch: Array
) -> float:
    """Fit one candidate to a cluster. Returns its cross-entropy plus its penalty, per point."""
    columns, floor = candidates.columns[candidate], candidates.floor[candidate]
    q, b, p = candidates.ends[candidate, 0], candidates.ends[candidate, 1], candidates.ends[candidate, 2]
    origin, sums, covariance = table.origin[cluster], table.sums[cluster], scratch[_COVARIANCE]
    whitener, facts = fits.whitener[cluster], fits.facts[cluster]
    m, r = len(origin), p - b
    share, has_intercept = 1 / sums[m, m], candidates.has_intercept[candidate]

    # Without an intercept, the regression's columns are measured from zero instead of from their mean.
    means, uncentred = scratch[_MEANS, 0], p if has_intercept else q
    for i in range(p):
        u = columns[i]
        means[i] = origin[u] + sums[m, u] * share
        distance = 1e-15 * origin[u] ** 2 if i < uncentred else means[i] ** 2
        scratch[_MAGNITUDE, 0, i] = math.sqrt(sums[m + 1, u] * share + distance)
        for j in range(0 if i < q else q, i + 1):
            v = columns[j]
            covariance[i, j] = (sums[max(u, v), min(u, v)] - sums[m, u] * sums[m, v] * share) * share
            if i >= uncentred:
                covariance[i, j] += means[i] * means[j]
            whitener[i, j] = 1.0 if i == j else 0.0

    rank = 0
    for i in range(q, p):
        variance = regress(covariance, whitener, i, q, min(i, b))
        if i < b:  # A basis column is dropped if the earlier ones leave little but rounding error.
            is_kept = variance > 100 * _rounding_error(scratch, whitener, i, q)
            scale_row(whitener, i, q, 1 / math.sqrt(variance) if is_kept else 0.0)
            rank += is_kept
        for j in range(b, i + 1):  # The dependent columns keep the covariance of their residuals.
            for column in range(q, b):
                covariance[i, j] -= covariance[i, column] * covariance[j, column]

    log_det_along, floor_along = _whiten(scratch, whitener, floor, 0, 0, q)
    log_det_across, floor_across = _whiten(scratch, whitener, floor, q, b, p)
    half_log_det, floor_share = log_det_along + log_det_across, floor_along + floor_across
    for i in range(p):
        whitener[i, -1] = 0.0
        for j in range(0 if i < q else q, min(i + 1, uncentred)):
            whitener[i, -1] -= whitener[i, j] * means[j]

    # A coordinate that does not vary explains nothing. It must not win for the columns that it loses.
    is_flat = r > 0 and floor_along > FLAT / 2
    n_coefficients = has_intercept + (b - q if is_flat else rank)
    n_parameters = candidates.n_parameters[candidate] + r * n_coefficients
    normaliser = half_log_det + (q + r) / 2 * _LOG_2PI + candidates.extra_entropy[candidate]
    fits.candidate[cluster] = candidate
    facts[SIZE], facts[TURNOVER] = sums[m, m], sums[m + 1, m]
    facts[ENTROPY], facts[FLOOR_SHARE] = normaliser + (q + r) / 2 - floor_share, floor_share
    facts[PENALTY] = candidates.parameter_price * (n_parameters - candidates.free_parameters)
    facts[LEAST_SCORE] = normaliser + math.log(share)
    facts[ILL_CONDITIONED] = max(facts[ILL_CONDITIONED], 1.0 if rank < b - q else 0.0)
    return facts[ENTROPY] + facts[PENALTY] * share + is_flat * 10 * TIE  # type: ignore[no-any-return]


fit_candidate, fitting_kernel = linked(
    _fit_candidate, Candidates.empty(1, 1), 0, SumTable.empty(1, 1), 0, Fits.empty(1, 1), np.zeros((1, 1, 1))
)


@pasted
def fit_best(
    candidates: Candidates, table: SumTable, cluster: int, fits: Fits, scratch: Array, approximate: bool
) -> None:
    """Fit the candidate that costs least. If `approximate`, a cluster that changed little keeps its own."""
    size = table.sums[cluster, -2, -1]
    present = fits.candidate[cluster]
    is_kept = approximate and _has_changed_little(size, fits.facts[cluster, SIZE])
    best, least = fits.choices[cluster, 0], math.inf
    fits.facts[cluster, ILL_CONDITIONED] = 0.0
    # Backwards, so that the winner of a tie is the one that was fitted last.
    for candidate in range(fits.choices[cluster, 1] - 1, fits.choices[cluster, 0] - 1, -1):
        if size >= candidates.min_size[candidate] and (candidate == present or not is_kept):
            cost = fit_candidate((candidates, candidate, table, cluster, fits, scratch))
            if cost < least + TIE:
                best, least = candidate, min(cost, least)
    if best != fits.candidate[cluster] or least == math.inf:
        fit_candidate((candidates, best, table, cluster, fits, scratch))


@inline
def code_length(facts: Array) -> float:
    """N (H - ln n): a cluster's part of the cost."""
    return facts[SIZE] * (facts[ENTROPY] - math.log(facts[SIZE]))  # type: ignore[no-any-return]


@fitting_kernel
def refit(
    candidates: Candidates, table: SumTable, fits: Fits, scratch: Array, approximate: bool
) -> tuple[float, float]:
    """Refit every cluster that has changed. Returns the sums of n (H - ln n) and of the penalties."""
    length = penalty = 0.0
    for cluster in range(len(fits.candidate)):
        sums, facts = table.sums[cluster], fits.facts[cluster]
        if sums[-2, -1] == 0:
            fits.candidate[cluster] = -1
        if fits.candidate[cluster] >= 0:
            if facts[TURNOVER] != sums[-1, -1]:
                fit_best(candidates, table, cluster, fits, scratch, approximate)
            length += code_length(facts)
            penalty += facts[PENALTY]
    return length, penalty
