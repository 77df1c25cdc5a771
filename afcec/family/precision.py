"""Noticing a fit that floating point has spoiled, because the coordinates lie far from zero.

On calendar years, ``a*exp(0.6*x)`` needs an `a` of 1e-525. The fit stops at the last rate that a
float can hold, and nothing in its result says so. The same fit from a nearby origin shows it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from afcec._arrays import Array
from afcec.family.base import FitError
from afcec.family.contract import FittedFunction

# A coefficient beyond 10 to plus or minus this has run into the limits of a float.
_EXTREME = 200
# Coordinates are far from zero if they lie this many of their widths away.
_FAR = 20
# Nearer than that, the origin is blamed only if moving it gains this many residual variances, besides what
# a spike could gain on this many points.
_CLEAR_GAIN, _SPIKE = 25, 3


class OriginError(FitError):
    """The best function is beyond floating point. `function` is the one that fits ``X - origin``."""

    def __init__(self, message: str, function: FittedFunction, origin: Array) -> None:
        super().__init__(message)
        self.function, self.origin = function, origin

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (*self.args, self.function, self.origin)


def checked_fit(
    family: Any, fit: Callable[[Array], FittedFunction], X: Array, y: Array, weights: Array
) -> FittedFunction:
    """Return ``fit(X)``, or raise OriginError if only the origin keeps it from a better function."""
    is_far = lie_far(X)
    try:
        function = fit(X)
    except FitError:
        if is_far and _overflows(family, X):
            _raise_if_better(
                family, fit, X, lambda shifted, U: np.isfinite(_errors(shifted, U, y, weights).sum())
            )
        raise
    sizes = np.abs(function.coefficients[function.coefficients != 0])
    has_lost_a_term = len(sizes) < function.coefficients.size
    if (np.abs(np.log10(sizes)) > _EXTREME).any() or (is_far and has_lost_a_term):
        errors = _errors(function, X, y, weights)
        margin = 1e-6 * errors.sum() + 1e-20 * np.sum(weights @ y**2)
        margin += 0 if is_far else errors.sum() * _CLEAR_GAIN / (len(y) + _CLEAR_GAIN)

        def is_better(shifted: FittedFunction, U: Array) -> bool:
            gains = np.sort(errors - _errors(shifted, U, y, weights))
            return bool(gains[: len(gains) - (0 if is_far else _SPIKE)].sum() > margin)

        _raise_if_better(family, fit, X, is_better)
    return function


def lie_far(X: Array) -> bool:
    """Whether some points are far from zero for their width, in any column."""
    width = np.ptp(X, axis=0)
    return bool(((np.abs(X).min(axis=0) > _FAR * width) & (width > 0)).any())


def _overflows(family: Any, X: Array) -> bool:
    """Whether a family is undefined for its size, and not, like a logarithm, outside its domain."""
    try:
        with np.errstate(all="ignore", over="raise"):
            family.parts(X, np.ones(len(family.shape_names)))
    except FloatingPointError:
        return True
    return False


def _raise_if_better(
    family: Any,
    fit: Callable[[Array], FittedFunction],
    X: Array,
    is_better: Callable[[FittedFunction, Array], bool],
) -> None:
    origin = np.array([_round_origin(column) for column in X.T])
    try:
        shifted = fit(X - origin)
    except FitError:
        return
    if is_better(shifted, X - origin):
        problem = (
            "The best curve is beyond floating point, because the explanatory values lie so far from zero."
        )
        raise OriginError(f"{problem} {family._origin_advice(origin)}", shifted, origin) from None


def _errors(function: FittedFunction, X: Array, y: Array, weights: Array) -> Array:
    """Each point's weighted squared error."""
    with np.errstate(all="ignore"):
        return weights * np.sum((y - function(X)).reshape(len(y), -1) ** 2, axis=1)  # type: ignore[no-any-return]


def _round_origin(values: Array) -> float:
    """A round number at or just below the least value."""
    step = 10.0 ** np.round(np.log10(np.ptp(values) or 1) - 1)
    return float(f"{np.floor(values.min() / step + 0.1) * step:.15g}")
