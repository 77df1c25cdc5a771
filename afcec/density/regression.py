"""A regression: the density of the responses, given the other columns."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array, by_value, frozen_array
from afcec.density.along import AlongFunction
from afcec.density.base import as_rows
from afcec.density.errors import Errors
from afcec.family import FittedFunction, FunctionFamily
from afcec.family.slopes import jacobian

_PROBES = 64


@attrs.frozen
class Uncertainty:
    """How well the data determine one curve."""

    std_errors: Array = attrs.field(converter=frozen_array, eq=by_value)  # in the order of its `parameters`
    notes: tuple[str, ...]  # likewise
    # Of shape (responses, coefficients, any): a root of the covariance of each response's coefficients.
    roots: Array = attrs.field(converter=frozen_array, eq=by_value)
    spare_points: float  # its points, less its coefficients

    def multiplier(self, level: float) -> float:
        """The standard errors on either side of an estimate that make a confidence interval."""
        from scipy.special import stdtrit

        return float(stdtrit(self.spare_points, (1 + level) / 2))


@attrs.frozen(repr=False)
class RegressionComponent(AlongFunction):
    """One curve of a `RegressionMixture`, and the scatter about it.

    Its methods take rows of the explanatory columns followed by the responses, except for `band`.

    Attributes
    ----------
    family : FunctionFamily
        The family that `function` was chosen from.
    dependent_axes : tuple of int
        The positions of the responses, which are the last columns.
    function : FittedFunction
        Maps the explanatory columns to the responses.
    feature_names : tuple of str
        The name of every column.
    """

    family: FunctionFamily
    dependent_axes: tuple[int, ...]
    function: FittedFunction
    feature_names: tuple[str, ...]
    _law: Errors
    _scatter: Array = attrs.field(converter=frozen_array, eq=by_value)
    # The least and the greatest explanatory values of its points.
    _extent: Array = attrs.field(converter=frozen_array, eq=False)
    _uncertainty: Uncertainty | None = None

    def __repr__(self) -> str:
        return f"<RegressionComponent {self.equation}>"

    @property
    def n_parameters(self) -> float:
        return self.function.n_parameters + self._law.n_parameters

    @property
    def scale(self) -> float | Array:
        """The size of the errors, one for each response: a deviation, the scale of a t, or a share."""
        scales = np.sqrt(self._law.covariance(self._scatter).diagonal())
        return scales if len(scales) > 1 else float(scales[0])

    def describe(self) -> dict[str, Any]:
        return {**self._law.describe(self._scatter), "family": self.family.name, "equation": self.equation}

    def log_density(self, X: ArrayLike) -> Array:
        with np.errstate(all="ignore"):
            return self._law.log_density(self._scatter[None], *self._departures(X))[0]  # type: ignore[no-any-return]

    def residuals(self, X: ArrayLike) -> Array:
        """The responses of each row, less the curve's values.

        Parameters
        ----------
        X : array-like of shape (n, q + r)

        Returns
        -------
        ndarray of shape (n, r)
        """
        return self._departures(X)[0][0].T  # type: ignore[no-any-return]

    def band(self, X: ArrayLike, level: float = 0.95) -> tuple[Array, Array]:
        """The confidence band of the curve, point by point.

        Parameters
        ----------
        X : array-like of shape (n, q) or (n,)
            The explanatory columns alone.
        level : float, default=0.95

        Returns
        -------
        low, high : ndarray of shape (n,) or (n, r)
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1; got {level!r}.")
        assert self._uncertainty is not None
        values = self.function(X)
        points = np.asarray(X, np.float64).reshape(len(values), -1)
        outputs = zip(self.function.outputs, self._uncertainty.roots, strict=True)
        with np.errstate(all="ignore"):
            errors = [np.linalg.norm(jacobian(output, points) @ root, axis=1) for output, root in outputs]
        reach = self._uncertainty.multiplier(level) * np.transpose(errors).reshape(values.shape)
        return values - reach, values + reach

    def _values(self, U: Array) -> Array:
        """The curve in the shape (1, r, n) that its law works with."""
        return self.function(U).reshape(len(U), len(self.dependent_axes)).T[None]

    def _departures(self, X: ArrayLike) -> tuple[Array, Array]:
        """The residuals and the values, in that shape."""
        U, y = np.split(as_rows(X, self.feature_names), [self.dependent_axes[0]], axis=1)
        values = self._values(U)
        return y.T - values, values

    def _standardised(self, X: ArrayLike) -> Array:
        with np.errstate(all="ignore"):
            return self._law.standardised(self._scatter[None], *self._departures(X))[0].T  # type: ignore[no-any-return]

    def _draw(self, U: Array, rng: np.random.Generator) -> Array:
        values = self._values(U)[0]
        return (values + self._law.sample(self._scatter, values, rng)).T  # type: ignore[no-any-return]

    def _precision(self) -> tuple[Array, Array]:
        values = self._values(np.linspace(self._extent[0], self._extent[1], _PROBES))
        return self._extent, np.fmin.reduce(self._law.deviations(self._scatter[None], values)[0], axis=1)
