"""The contract for an error distribution: how a response scatters about its curve."""

from __future__ import annotations

import re
from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from afcec._arrays import Array, Mask
from afcec.family.base import Plugin

# In deviations: close together near the curve, and far enough apart for Cauchy's tails.
_OFFSETS = 0.1 * np.sinh(np.linspace(-17, 17, 8001))
# A discrete law is summed over this many deviations on either side, and as many counts besides.
_REACH = 60


class ErrorLaw(Plugin):
    """How a response scatters about its curve, for `RegressionMixture`.

    A subclass names its parameters in `scales`, `shares` and `shapes`, and writes `log_density`. Each curve
    gets its own values of them. Every method takes them by name, as arrays that broadcast with `y` and
    `mean`. If `log_density` also names ``trials`` or ``resolution``, every method gets the number of trials
    of each row, or the least deviation that the rounding of the responses allows.

    Examples
    --------
    >>> class Laplace(ErrorLaw):
    ...     scales = ("scale",)
    ...
    ...     def log_density(self, y, mean, scale):
    ...         return -np.abs(y - mean) / scale - np.log(2 * scale)
    >>> float(Laplace().quantile(0.75, 0.0, scale=1.0).round(3))
    0.693
    """

    __slots__ = ()

    #: The parameters that are in the response's units, such as a standard deviation.
    scales: ClassVar[Sequence[str]] = ()
    #: Those that are multiples of the curve, such as a coefficient of variation.
    shares: ClassVar[Sequence[str]] = ()
    #: The others, each with its (lowest, first, highest) value.
    shapes: ClassVar[Mapping[str, tuple[float, float, float]]] = {}
    #: Whether the responses are counts. With ``trials``, `y` is the count divided by those.
    is_discrete: ClassVar[bool] = False
    #: "log" or "logit" puts a linear family on that scale. A typed formula stays as it is written.
    link: ClassVar[str | None] = None
    #: Whether plain least squares gives the likeliest curve, which saves rounds of reweighting.
    is_least_squares: ClassVar[bool] = False
    #: The responses that `admits` accepts, in words.
    support: ClassVar[str] = "numbers"
    #: The classes of the laws that are special cases of this one. They are tried only where it does well.
    special_cases: ClassVar[Sequence[type[ErrorLaw]]] = ()

    @abstractmethod
    def log_density(self, y: Array, mean: Array, *args: Any, **parameters: Any) -> Array:
        """The logarithm of the density, or for counts of the probability. It must integrate to one over y.

        Parameters
        ----------
        y : ndarray
            The responses.
        mean : ndarray
            The curve's values. The law says what they are of the responses, such as their mean or median.
        **parameters : ndarray
            They broadcast with both.
        """

    @property
    def name(self) -> str:
        """What tables and messages call this law."""
        return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(self).__name__).lower()

    def admits(self, y: Array) -> Mask:
        """Which responses the law can give. By default, all."""
        return np.ones(np.shape(y), bool)

    def auto_rank(self, y: Array, known: Collection[str]) -> float | None:
        """Where it stands among the laws that compete under ``errors="auto"``. By default it stays out.

        Parameters
        ----------
        y : ndarray of shape (n_responses, n)
            Responses that it `admits`. For a discrete law, in steps of their grid.
        known : collection of str
            Those of "sigma", "trials" and "censored" that apply to them, and that it can take. Also
            "counts", if they lie on a grid, and often within two steps of zero.

        Returns
        -------
        float or None
            The search starts from the lowest. The normal law has 0, and the others that ship are below 10.
        """
        return None

    def deviation(self, mean: Array, *args: Any, **parameters: Any) -> Array:
        """The typical size of an error. A law with neither scales nor shares must write it.

        By default it is the scales, and the shares of the curve, added in quadrature.
        """
        sizes = [parameters[name] for name in self.scales] + [parameters[name] * mean for name in self.shares]
        if not sizes:
            raise ValueError(f"{self.name!r} errors have no scales or shares, so they need `deviation`.")
        return np.sqrt(sum(size**2 for size in sizes))  # type: ignore[no-any-return]

    def log_tails(self, y: Array, mean: Array, *args: Any, **parameters: Any) -> tuple[Array, Array]:
        """The log-probability of a response below y, and of one above it. Optional: censoring needs it."""
        raise NotImplementedError

    def log_radial(self, squares: Array, n_responses: int, *args: Any, **shapes: Any) -> Array:
        """The law's elliptical form. Optional: with it, the errors of several responses may be correlated.

        Parameters
        ----------
        squares : ndarray
            The squared length of a vector of standardised errors.
        n_responses : int
        **shapes : ndarray

        Returns
        -------
        ndarray
            The log-density of that vector.
        """
        raise NotImplementedError

    # These three are only for speed.

    def scoring(self, y: Array, mean: Array, *args: Any, **parameters: Any) -> tuple[Array, Array]:
        """The terms of a step of Fisher scoring. By default, by differences.

        Returns
        -------
        score : ndarray
            The derivative of `log_density` by `mean`.
        precision : ndarray
            The point's weight in least squares. For counts it must be Fisher's information.
        """
        deviation = self.deviation(mean, **parameters)
        step = 1e-4 * (np.minimum(deviation, np.abs(mean)) if self.is_discrete else deviation)
        up, down = (self.log_density(y, mean + shift, **parameters) for shift in (step, -step))
        return (up - down) / (2 * step), 1 / deviation**2

    def estimate(self, y: Array, mean: Array, weights: Array) -> Sequence[Array] | None:
        """The likeliest parameters in closed form. By default None, and they are found by Newton's method.

        Parameters
        ----------
        y, mean, weights : ndarray
            The last axis runs over the points, whose weights sum to one.

        Returns
        -------
        sequence of ndarray, or None
            The scales, the shares and the shapes, each without that axis.
        """
        return None

    def quantile(self, probability: Array, mean: Array, *args: Any, **parameters: Any) -> Array:
        """The response below which a given share lies, for intervals and draws. By default, integrated."""

        def of_one(probability: float, mean: Any, *values: float) -> float:
            responses, masses = masses_of(self, mean, dict(zip(parameters, values, strict=True)))
            return inverse_cdf(probability, responses, masses, self.is_discrete)  # type: ignore[no-any-return]

        return np.vectorize(of_one, [float])(probability, mean, *parameters.values())  # type: ignore[no-any-return]


def masses_of(law: ErrorLaw, mean: Any, parameters: Mapping[str, Any]) -> tuple[Array, Array]:
    """A grid of responses about one value of a curve, and the probability of each one's cell."""
    deviation, trials = law.deviation(mean, **parameters), parameters.get("trials", 1)
    if law.is_discrete:
        reach = int(_REACH * (np.nan_to_num(deviation) * trials + 1))
        responses, widths = (np.round(mean * trials) + np.arange(-reach, reach + 1)) / trials, np.ones(1)
    else:
        responses, widths = mean + deviation * _OFFSETS, deviation * np.gradient(_OFFSETS)
    with np.errstate(all="ignore"):
        masses = np.nan_to_num(np.exp(law.log_density(responses, mean, **parameters)) * widths)
    is_possible = law.admits(responses) & ((responses <= 1) | ("trials" not in parameters))
    return responses, masses * is_possible


def unit_deviation(law: ErrorLaw, parameters: Mapping[str, Any]) -> Array:
    """The standard deviation of errors whose scales are one, where the curve is zero."""
    offsets, ones = _OFFSETS[::10], dict.fromkeys(law.scales, 1.0)
    masses = np.exp(law.log_density(offsets, np.zeros(1), **{**parameters, **ones})) * np.gradient(offsets)
    return np.sqrt((masses @ offsets**2) / masses.sum(axis=-1))[..., None]  # type: ignore[no-any-return]


def inverse_cdf(probability: Any, grid: Array, masses: Array, is_discrete: bool = False) -> Any:
    """The quantiles of a law that is given by the masses of the cells of a grid."""
    totals, wanted = masses.cumsum(), probability * masses.sum()
    if is_discrete:
        return grid[totals[:-1].searchsorted(wanted)]
    return np.interp(wanted, totals - masses / 2, grid)
