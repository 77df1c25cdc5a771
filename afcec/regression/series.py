"""Errors that are correlated along x: a first-order autoregression, from each row of a series to the next."""

from typing import Self

import attrs
import numpy as np

from afcec._arrays import Array, Indices

# The correlations that a fit chooses among. A negative one would only narrow the intervals.
_CORRELATIONS = 1 - np.geomspace(1, 1e-5, 2000)


def series_axis(U: Array, series: Indices) -> int | None:
    """The column that orders each series, if only one varies within them, and most of its values are new."""
    first_rows = np.unique(series, return_index=True)[1]
    axes = np.flatnonzero((U[first_rows[series]] != U).any(axis=0))
    if len(axes) != 1:
        return None
    places = U[:, axes[0]]
    order = np.lexsort((places, series))
    is_replicate = (np.diff(places[order]) == 0) & (np.diff(series[order]) == 0)
    return int(axes[0]) if 2 * is_replicate.sum() < len(U) else None


@attrs.frozen(eq=False)
class Series:
    """The rows that follow another of their series, and the row that each follows."""

    later: Indices
    earlier: Indices

    @classmethod
    def of(cls, places: Array, series: Indices) -> Self:
        """Rows that tie in their place are shuffled, since a table may be sorted by its responses too."""
        order = np.lexsort((np.random.default_rng(0).permutation(len(places)), places, series))
        follows = np.diff(series[order]) == 0
        return cls(order[1:][follows], order[:-1][follows])

    def whitened(self, errors: Array, correlation: float) -> Array:
        """What is new in each error (..., n), scaled to the size of the error itself."""
        white, carried = errors.copy(), correlation * errors[..., self.earlier]
        white[..., self.later] = (errors[..., self.later] - carried) / np.sqrt(1 - correlation**2)
        return white

    def correlation(self, values: Array) -> float:
        """That of neighbouring values (..., n), by the statistic of Durbin and Watson."""
        offsets = values - values.mean(axis=-1, keepdims=True)
        steps = offsets[..., self.later] - offsets[..., self.earlier]
        return float(1 - np.mean(steps**2) / (2 * np.mean(offsets**2)))

    def likeliest(self, errors: Array, weights: Array, precisions: Array, now: float) -> tuple[float, float]:
        """The likeliest correlation, and the logarithm of the factor by which the errors' scale then grows.

        The products of the rows of `errors` (any, n) add up to the expected products of the true errors.
        """
        later, earlier = errors[:, self.later], errors[:, self.earlier]
        counts, rho = (weights * precisions)[self.later], np.append(_CORRELATIONS, now)
        own, steps, before = (np.sum(each**2 * counts) for each in (later, later - earlier, earlier))
        firsts = np.sum(errors**2 * weights * precisions) - own
        squares = firsts + (rho * steps + (1 - rho) * (own - rho * before)) / (1 - rho**2)
        costs = weights.sum() * np.log(squares) + weights[self.later].sum() * np.log1p(-(rho**2))
        best = np.nan_to_num(costs, nan=np.inf).argmin()
        return float(rho[best]), float(np.log(squares[best] / squares[-1]) / 2)


def effective_size(n_rows: Array, n_series: Array, correlation: float) -> Array:
    """The number of independent rows that would say as much about a mean."""
    return (n_rows * (1 - correlation) + 2 * n_series * correlation) / (1 + correlation)
