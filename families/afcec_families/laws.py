"""The error distributions that ship with afcec."""

import math
from collections.abc import Collection, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np
from scipy.special import betaln, digamma, gammaln, log_ndtr, ndtri, stdtr, stdtrit, xlogy

from afcec import ErrorLaw
from afcec_families._support import Array

_LOG_ROOT_2PI = math.log(2 * math.pi) / 2
# From Cauchy's law to one that no sample can tell from the normal.
_FREEDOM = 1.0, 4.0, 200.0
# With fewer degrees of freedom, a mean rests on the outliers.
_FREEDOM_OF_A_MEAN = 3.0
# A mean count or a probability is kept this far from the end of its range, so that a curve may go beyond.
_EDGE = 1e-12
_SMALL_COUNT = 3

ShapeRanges = Mapping[str, tuple[float, float, float]]
Pair = tuple[Array, Array]


class _Continuous(ErrorLaw):
    """A law of measurements. It competes unless the responses call for a law of counts."""

    rank: ClassVar[int]

    def auto_rank(self, y: Array, known: Collection[str]) -> float | None:
        # Near zero, a density that narrows with the curve is no match for a probability.
        if "counts" in known and (self.shares or len(np.unique(y)) == 2 or np.mean(y == 0) > 1 / 2):
            return None
        if len(y) > 1 and not _is_elliptical(self):
            return None
        is_symmetric_about_scale = _is_elliptical(self) and not self.shares
        return self.rank if is_symmetric_about_scale or "sigma" not in known else None


def _are_counts(y: Array, known: Collection[str]) -> bool:
    return set(known) <= {"counts"} and len(y) == 1 and bool(((y >= 0) & (y == y.round())).all())


def _is_elliptical(law: ErrorLaw) -> bool:
    return type(law).log_radial is not ErrorLaw.log_radial


class _Normal(_Continuous):
    """Normal errors, whose standard deviation is the law's `deviation`."""

    def log_density(self, y: Array, mean: Array, **sizes: Array) -> Array:
        sd = self.deviation(mean, **sizes)
        return -0.5 * ((y - mean) / sd) ** 2 - (np.log(sd) + _LOG_ROOT_2PI)

    def log_tails(self, y: Array, mean: Array, **sizes: Array) -> Pair:
        z = (y - mean) / self.deviation(mean, **sizes)
        return log_ndtr(z), log_ndtr(-z)

    def quantile(self, probability: Array, mean: Array, **sizes: Array) -> Array:
        return mean + self.deviation(mean, **sizes) * ndtri(probability)  # type: ignore[no-any-return]

    def scoring(self, y: Array, mean: Array, **sizes: Array) -> Pair:
        sd = self.deviation(mean, **sizes)
        z = (y - mean) / sd
        growth = sizes.get("relative_sd", 0) ** 2 * mean / sd  # of the deviation with the mean
        return (z + growth * (z**2 - 1)) / sd, (1 + 2 * growth**2) / sd**2


def _normal_radial(self: ErrorLaw, squares: Array, n_responses: int) -> Array:
    return -0.5 * squares - n_responses * _LOG_ROOT_2PI


@attrs.frozen
class Gaussian(_Normal):
    """Normal errors of one size all along the curve."""

    scales = ("residual_sd",)
    rank, is_least_squares = 0, True
    log_radial = _normal_radial

    def deviation(self, mean: Array, residual_sd: Array) -> Array:
        return residual_sd

    def estimate(self, y: Array, mean: Array, weights: Array) -> list[Array]:
        return [np.sqrt(np.sum(weights * (y - mean) ** 2, axis=-1))]


@attrs.frozen
class Relative(_Normal):
    """Normal errors in proportion to the curve."""

    rank, shares = 1, ("relative_sd",)
    log_radial = _normal_radial

    def auto_rank(self, y: Array, known: Collection[str]) -> float | None:
        keeps_sign = ((y > 0).all(axis=1) | (y < 0).all(axis=1)).all()
        return super().auto_rank(y, known) if keeps_sign else None

    def log_density(self, y: Array, mean: Array, relative_sd: Array, resolution: Array) -> Array:  # type: ignore[override]
        return super().log_density(y, mean, relative_sd=relative_sd, resolution=resolution)

    def deviation(self, mean: Array, relative_sd: Array, resolution: Array) -> Array:
        return np.sqrt((relative_sd * mean) ** 2 + resolution**2)


@attrs.frozen
class Combined(_Normal):
    """Normal errors with a constant part, and a part in proportion to the curve."""

    rank, scales = 3, ("constant_sd",)
    shares = ("relative_sd",)


@attrs.frozen
class Lognormal(_Continuous):
    """The curve, which is the median, times a factor whose logarithm is normal."""

    rank, shares = 6, ("log_sd",)
    support = "positive numbers"

    def admits(self, y: Array) -> Any:
        return y > 0

    def log_density(self, y: Array, mean: Array, log_sd: Array) -> Array:
        return -0.5 * (np.log(y / mean) / log_sd) ** 2 - (np.log(y * log_sd) + _LOG_ROOT_2PI)

    def log_tails(self, y: Array, mean: Array, log_sd: Array) -> Pair:
        z = np.log(y / mean) / log_sd
        return log_ndtr(z), log_ndtr(-z)

    def quantile(self, probability: Array, mean: Array, log_sd: Array) -> Array:
        return mean * np.exp(log_sd * ndtri(probability))  # type: ignore[no-any-return]

    def scoring(self, y: Array, mean: Array, log_sd: Array) -> Pair:
        return np.log(y / mean) / (mean * log_sd**2), 1 / (mean * log_sd) ** 2

    def estimate(self, y: Array, mean: Array, weights: Array) -> list[Array]:
        return [np.sqrt(np.nansum(weights * np.log(y / mean) ** 2, axis=-1))]


def _log_t(squares: Array, df: Array, dimension: int = 1) -> Array:
    peak = gammaln((df + dimension) / 2) - gammaln(df / 2) - dimension / 2 * np.log(np.pi * df)
    return peak - (df + dimension) / 2 * np.log1p(squares / df)  # type: ignore[no-any-return]


@attrs.frozen
class Student(_Continuous):
    """Student's t, whose heavy tails let a curve ignore outliers."""

    rank, scales, special_cases = 2, ("scale",), (Gaussian,)
    shapes: ClassVar[ShapeRanges] = {"df": _FREEDOM}

    def log_density(self, y: Array, mean: Array, scale: Array, df: Array) -> Array:
        return _log_t(((y - mean) / scale) ** 2, df) - np.log(scale)

    def log_radial(self, squares: Array, n_responses: int, df: Array) -> Array:
        return _log_t(squares, df, n_responses)

    def log_tails(self, y: Array, mean: Array, scale: Array, df: Array) -> Pair:
        z = (y - mean) / scale
        smaller = stdtr(df, -np.abs(z))
        return np.log(np.where(z < 0, smaller, 1 - smaller)), np.log(np.where(z < 0, 1 - smaller, smaller))

    def quantile(self, probability: Array, mean: Array, scale: Array, df: Array) -> Array:
        return mean + scale * stdtrit(df, probability)  # type: ignore[no-any-return]

    def scoring(self, y: Array, mean: Array, scale: Array, df: Array) -> Pair:
        precision = (df + 1) / (df * scale**2 + (y - mean) ** 2)
        return precision * (y - mean), precision


@attrs.frozen
class Skewed(_Continuous):
    """The two-piece t: its upper half is `skew` times as wide as its lower half.

    The curve is the mean. Below 3 degrees of freedom it stays where the mean would be at 3.
    """

    rank, scales = 4, ("scale",)
    special_cases: ClassVar[tuple[type[ErrorLaw], ...]] = Gaussian, Student
    shapes: ClassVar[ShapeRanges] = {"df": _FREEDOM, "skew": (1 / 8, 1.0, 8.0)}

    def log_density(self, y: Array, mean: Array, df: Array, skew: Array, **sizes: Array) -> Array:
        scale = self.deviation(mean, **sizes)
        z, _ = _within_half((y - mean) / scale, df, skew)
        return _log_t(z**2, df) - np.log(scale)

    def log_tails(self, y: Array, mean: Array, df: Array, skew: Array, **sizes: Array) -> Pair:
        z, width = _within_half((y - mean) / self.deviation(mean, **sizes), df, skew)
        outer = width * stdtr(df, -np.abs(z))
        return np.log(np.where(z < 0, outer, 1 - outer)), np.log(np.where(z < 0, 1 - outer, outer))

    def quantile(self, probability: Array, mean: Array, df: Array, skew: Array, **sizes: Array) -> Array:
        lower, upper = _widths(skew)
        below = lower * stdtrit(df, probability / lower)
        above = -upper * stdtrit(df, (1 - probability) / upper)
        from_mode = np.where(probability < lower / 2, below, above)
        return mean + self.deviation(mean, **sizes) * (from_mode - _mean_size(df) * (upper - lower))  # type: ignore[no-any-return]

    def scoring(self, y: Array, mean: Array, df: Array, skew: Array, **sizes: Array) -> Pair:
        scale = self.deviation(mean, **sizes)
        errors = (y - mean) / scale
        z, width = _within_half(errors, df, skew)
        growth = sizes.get("relative_scale", 0) ** 2 * mean / scale  # of the scale with the mean
        weight = (df + 1) / (df + z**2)
        score = weight * z / width * (1 + growth * errors) - growth
        return score / scale, (weight / width**2 + 2 * growth**2) / scale**2


def _mean_size(df: Array) -> Array:
    """The mean size of an error under Student's t."""
    df = np.maximum(df, _FREEDOM_OF_A_MEAN)
    return 2 * df / (df - 1) * np.exp(_log_t(np.zeros(()), df))


def _widths(skew: Array) -> Pair:
    """The widths of the lower and the upper half, which average one."""
    return 2 / (1 + skew), 2 * skew / (1 + skew)


def _within_half(errors: Array, df: Array, skew: Array) -> Pair:
    """Each error's distance from the mode in widths of its own half, and that width."""
    lower, upper = _widths(skew)
    from_mode = errors + _mean_size(df) * (upper - lower)
    width = np.where(from_mode < 0, lower, upper)
    return from_mode / width, width


@attrs.frozen
class Flexible(Skewed):
    """The two-piece t, whose scale has a constant part and a part in proportion to the curve."""

    rank, shares = 5, ("relative_scale",)
    special_cases = Gaussian, Relative, Student, Combined, Skewed


class _Counts(ErrorLaw):
    """A law of whole numbers whose score is the error over the variance."""

    is_discrete, link = True, "log"
    support = "whole numbers from 0"

    def admits(self, y: Array) -> Any:
        return (y >= 0) & (y == np.round(y))

    def auto_rank(self, y: Array, known: Collection[str]) -> float | None:
        if not _are_counts(y, known) or y.max() == 1:
            return None
        if self.shapes and y.min() >= _SMALL_COUNT:  # Any rounded measurements would pass for such counts.
            return None
        return (-2 if "counts" in known else 7) + len(self.shapes)

    def scoring(self, y: Array, mean: Array, **parameters: Array) -> Pair:
        inside = self._inside(mean)
        # Past the end of its range a curve fits some counts exactly, and they have no say in it.
        is_idle = (inside != mean) & (np.abs(y - inside) < 2 * _EDGE)
        precision = np.where(is_idle, _EDGE, 1 / self.deviation(inside, **parameters) ** 2)
        return precision * (y - inside), precision

    def _inside(self, mean: Array) -> Array:
        return np.maximum(mean, _EDGE)


@attrs.frozen
class Poisson(_Counts):
    """Counts whose variance is their mean, which is the curve."""

    def log_density(self, y: Array, mean: Array) -> Array:
        mean = self._inside(mean)
        return y * np.log(mean) - mean - gammaln(y + 1)  # type: ignore[no-any-return]

    def deviation(self, mean: Array) -> Array:
        return np.sqrt(self._inside(mean))

    def quantile(self, probability: Array, mean: Array) -> Array:
        from scipy.stats import poisson

        return poisson.ppf(probability, self._inside(mean))  # type: ignore[no-any-return]


@attrs.frozen
class NegativeBinomial(_Counts):
    """Counts whose variance is ``mean + dispersion * mean**2``."""

    special_cases = (Poisson,)
    shapes: ClassVar[ShapeRanges] = {"dispersion": (1e-5, 0.1, 100.0)}

    def log_density(self, y: Array, mean: Array, dispersion: Array) -> Array:
        size, odds = 1 / dispersion, dispersion * self._inside(mean)
        ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
        return ways + y * np.log(odds) - (y + size) * np.log1p(odds)  # type: ignore[no-any-return]

    def deviation(self, mean: Array, dispersion: Array) -> Array:
        mean = self._inside(mean)
        return np.sqrt(mean + dispersion * mean**2)

    def quantile(self, probability: Array, mean: Array, dispersion: Array) -> Array:
        from scipy.stats import nbinom

        return nbinom.ppf(probability, 1 / dispersion, 1 / (1 + dispersion * self._inside(mean)))  # type: ignore[no-any-return]


class _Successes(_Counts):
    """A law of the share of some trials that succeed. The curve is the probability of success."""

    link = "logit"
    support = "0 and 1, or successes out of `trials`"

    def admits(self, y: Array) -> Any:
        return (y >= 0) & (y <= 1)

    def auto_rank(self, y: Array, known: Collection[str]) -> float | None:
        is_binary = _are_counts(y, known) and not self.shapes  # One trial shows no correlation.
        return len(self.shapes) if "trials" in known or is_binary else None

    def _inside(self, mean: Array) -> Array:
        return np.clip(mean, _EDGE, 1 - _EDGE)


def _log_ways(y: Array, trials: Array) -> Array:
    return -np.log1p(trials) - betaln(y * trials + 1, (1 - y) * trials + 1)  # type: ignore[no-any-return]


@attrs.frozen
class Binomial(_Successes):
    """Successes in independent trials."""

    def log_density(self, y: Array, mean: Array, trials: Array) -> Array:
        mean = self._inside(mean)
        return _log_ways(y, trials) + trials * (xlogy(y, mean) + xlogy(1 - y, 1 - mean))  # type: ignore[no-any-return]

    def deviation(self, mean: Array, trials: Array) -> Array:
        mean = self._inside(mean)
        return np.sqrt(mean * (1 - mean) / trials)

    def quantile(self, probability: Array, mean: Array, trials: Array) -> Array:
        from scipy.stats import binom

        return binom.ppf(probability, trials, self._inside(mean)) / trials  # type: ignore[no-any-return]


@attrs.frozen
class BetaBinomial(_Successes):
    """Successes in trials that are correlated within a row, and so scatter more."""

    special_cases = (Binomial,)
    shapes: ClassVar[ShapeRanges] = {"correlation": (1e-6, 0.05, 0.95)}

    def log_density(self, y: Array, mean: Array, correlation: Array, trials: Array) -> Array:
        a, b = self._beta(mean, correlation)
        return _log_ways(y, trials) + betaln(a + y * trials, b + (1 - y) * trials) - betaln(a, b)  # type: ignore[no-any-return]

    def deviation(self, mean: Array, correlation: Array, trials: Array) -> Array:
        mean = self._inside(mean)
        return np.sqrt(mean * (1 - mean) * (1 + correlation * (trials - 1)) / trials)

    def scoring(self, y: Array, mean: Array, correlation: Array, trials: Array) -> Pair:  # type: ignore[override]
        a, b = self._beta(mean, correlation)
        score = digamma(a + y * trials) - digamma(a) - digamma(b + (1 - y) * trials) + digamma(b)
        precision = super().scoring(y, mean, correlation=correlation, trials=trials)[1]
        return np.where(precision > _EDGE, (a + b) * score, 0), precision

    def _beta(self, mean: Array, correlation: Array) -> Pair:
        mean, total = self._inside(mean), 1 / correlation - 1
        return mean * total, (1 - mean) * total
