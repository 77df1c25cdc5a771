"""A regression: the density of the responses, given the other columns."""

import math
from statistics import NormalDist
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array, Indices, by_value, frozen_array
from afcec._columns import by_name
from afcec.density.along import AlongFunction
from afcec.density.mixture import Gate
from afcec.density.uncertainty import Uncertainty
from afcec.density.uniform import Uniform
from afcec.family import FittedFunction, FunctionFamily
from afcec.family.derivatives import is_pinned, jacobian
from afcec.regression.effects import Effects, GroupedCurve, Groups, by_group, named_by_group
from afcec.regression.errors import Errors
from afcec.regression.observations import ObservationModel, Observations

_PROBES, _DRAWS = 64, 2**13
# What stands for a law's parameters among those that curves share.
SCATTER = "scatter"
# The log-density of what cannot be noise. Minus infinity is for points beyond the box, which are.
_NEVER = -1e100
_NOT_FITTED = "not fitted: "


@attrs.frozen(repr=False)
class RegressionComponent(AlongFunction):
    """One curve of a `RegressionMixture`, and the scatter about it.

    Its methods take rows of the explanatory columns followed by the responses, except for `band` and
    `prediction_interval`. If the fit had `sigma` or `trials`, `log_density` needs that as a further column.
    With `trials`, a response is the share of them that succeeded. If groups differ, `function` has their mean
    parameters, and `log_density` takes each row for a new group's.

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
    gate : object or None
        If the shares depend on x: the `mean` and the `deviation` of this curve's explanatory columns.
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
    _effects: Effects | None = None
    gate: Gate | None = None

    def __repr__(self) -> str:
        return f"<RegressionComponent {self.equation}>"

    @property
    def n_parameters(self) -> float:
        n_of_effects = self._effects.n_parameters if self._effects else 0
        n_of_gate = self.gate.n_parameters if self.gate else 0
        return self.function.n_parameters + self._law.n_parameters + n_of_effects + n_of_gate

    @property
    def autocorrelation(self) -> float:
        """The correlation of each error with the one before it along x. Zero if they are independent."""
        return self._effects.autocorrelation if self._effects else 0.0

    @property
    def spreads(self) -> dict[str, float]:
        """The standard deviation between groups of each parameter that varies."""
        return self._effects.spreads if self._effects else {}

    @property
    def scale(self) -> float | Array:
        """The size of the errors, one for each response.

        It is the law's first parameter: a deviation, the scale of a t, or a share of the curve. If the law
        fits none of those, it is the mean deviation of a typical row.
        """
        law, fitted = self._law.law, self._law.marginals(self._scatter)
        sizes = [fitted[name] for name in (*law.scales, *law.shares) if name in fitted]
        scales = sizes[0] if sizes else np.nanmean(self._typical_deviations(), axis=1)
        return scales if len(scales) > 1 else float(scales[0])

    def describe(self) -> dict[str, Any]:
        return {**self._sizes(), "family": self.family.name, "equation": self.equation}

    def _sizes(self) -> dict[str, float]:
        spreads = {f"spread of {name}": spread for name, spread in self.spreads.items()}
        spreads |= {"autocorrelation": self.autocorrelation} if self.autocorrelation else {}
        return self._law.describe(self._scatter) | spreads if self._is_fitted else {}

    def _equations(self) -> list[Any]:
        return super()._equations() if self._is_fitted else []

    def log_density(self, X: ArrayLike) -> Array:
        U, observed = self._split(X)
        values = self._values(U)
        log_density, rows = np.zeros(len(U)), self._unpinned(U, observed, values)
        U, observed = U[rows], observed.take(rows)
        with np.errstate(all="ignore"):
            if self._effects and len(U):  # A group's rows have equal parts of its log-likelihood.
                model = self._grouped(U, observed)
                log_density[rows] = model.groups.spread(model.linearised().log_likelihoods)
            else:
                log_density[rows] = self._law.log_density(self._scatter[None], observed, values[..., rows])[0]
        return np.fmax(log_density, -np.inf)

    def residuals(self, X: ArrayLike) -> Array:
        """The responses (n, r) of each row, less the curve's values."""
        U, observed = self._split(X)
        return (observed.y - self._values(U)[0]).T  # type: ignore[no-any-return]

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
        U = self._explanatory(X, level)
        values = self.function(U)
        reach = self._known.multiplier(level) * self._errors_of_values(U).T.reshape(values.shape)
        return values - reach, values + reach

    def prediction_interval(
        self,
        X: ArrayLike,
        level: float = 0.95,
        *,
        sigma: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> tuple[Array, Array]:
        """Where a new response of this curve will lie, given its scatter and the curve's own uncertainty.

        If groups differ, it is the response of a new group.

        Parameters
        ----------
        X : array-like of shape (n, q) or (n,)
            The explanatory columns alone.
        level : float, default=0.95
        sigma, trials : float or array-like of shape (n,), optional
            Those of the new responses, if the fit had them.

        Returns
        -------
        low, high : ndarray of shape (n,) or (n, r)
            They end at any limits, as `sample`'s draws do. With `trials` they are shares, as the curve is.
        """
        U, law = self._explanatory(X, level), self._law
        values = self._values(U)[0]
        planned = law.recording.planned(values, sigma=sigma, trials=trials)
        with np.errstate(all="ignore"):
            if self.spreads:
                pairs = [self._of_new_group(u, planned.take([i]), level) for i, u in enumerate(U)]
                edges = np.array(pairs).T
            else:
                edges = np.array([self._edge(U, planned, level, side).T for side in (-1, 1)])
        low, high = edges.clip(*law.recording.limits).reshape(2, *self.function(U).shape)
        return low, high

    def _edge(self, U: Array, planned: Observations, level: float, side: int) -> Array:
        """The law's quantile (r, n) on one side, widened by the uncertainty of the curve."""
        values, normal = planned.y, NormalDist().inv_cdf((1 + level) / 2)
        quantile = self._law.quantile((1 + side * level) / 2, self._scatter, planned, values)
        # As in least squares: Student's t, and a scale that was fitted to residuals which the curve shrank.
        inflation = math.sqrt(1 + self.function.outputs[0].n_parameters / self._known.spare_points)
        reach = np.hypot(inflation * (quantile - values) / normal, self._errors_of_values(U))
        edge = values + side * reach * self._known.multiplier(level)
        return self._law.nearest_possible(edge, quantile, planned)

    def _of_new_group(self, u: Array, planned: Observations, level: float) -> Array:
        """Both quantiles at one place, from quasi-random draws of the curve, its effects and an error."""
        from scipy.special import ndtri
        from scipy.stats import qmc

        assert self._effects is not None
        root = np.hstack([self._effects.directions @ self._effects.root, self._known.roots[0]])
        if not np.isfinite(root).all():
            return np.array([-np.inf, np.inf])
        uniform = qmc.Sobol(1 + root.shape[1], seed=0).random(_DRAWS)
        changes, places = ndtri(uniform[:, 1:]) @ root.T, np.tile(u, (_DRAWS, 1))
        values = by_group(self.function, changes, places, np.arange(_DRAWS))[0]
        draws = self._law.quantile(uniform[:, 0], self._scatter, planned, values[None])
        return np.nanquantile(draws, [(1 - level) / 2, (1 + level) / 2], method="inverted_cdf")

    @property
    def _known(self) -> Uncertainty:
        """The uncertainty, which every finished fit has."""
        assert self._uncertainty is not None
        return self._uncertainty

    @property
    def _is_fitted(self) -> bool:
        """False for a labelled curve that only keeps its place, with NaN for its parameters."""
        return not (self._uncertainty and "".join(self._uncertainty.notes[:1]).startswith(_NOT_FITTED))

    def _row_by_row(self) -> Self:
        """The curve for rows that are no series."""
        if not (self._effects and self._effects.series_axis is not None):
            return self
        return attrs.evolve(self, effects=attrs.evolve(self._effects, series_axis=None, autocorrelation=0))

    def _with_note(self, note: str) -> Self:
        return attrs.evolve(
            self, uncertainty=attrs.evolve(self._known, notes=(note,) * len(self._known.notes))
        )

    def _unfitted(self, reason: str) -> Self:
        """A curve like this one, all of whose numbers are unknown."""
        intercept = self.function.intercept + (np.nan if self.function.family.has_intercept else 0)
        function = attrs.evolve(
            self.function, coefficients=self.function.coefficients + np.nan, intercept=intercept
        )
        unknown = attrs.evolve(self._known, std_errors=self._known.std_errors + np.inf, limits=())
        curve = attrs.evolve(self, function=function, uncertainty=unknown, effects=None)
        return curve._with_note(_NOT_FITTED + reason)

    def _explanatory(self, X: ArrayLike, level: float) -> Array:
        """The places (n, q) of an interval, once they and its level have been checked."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1; got {level!r}.")
        U = by_name(X, self.feature_names[: len(self.explanatory_axes)])
        return U.reshape(len(self.function(U)), -1)

    def _errors_of_values(self, U: Array) -> Array:
        """The standard errors (r, n) of the curve."""
        outputs = zip(self.function.outputs, self._known.roots, strict=True)
        with np.errstate(all="ignore"):
            return np.array([np.linalg.norm(jacobian(output, U) @ root, axis=1) for output, root in outputs])

    def _split(self, X: ArrayLike) -> tuple[Array, Observations]:
        return self._law.recording.split(X, self.feature_names, len(self.dependent_axes))

    def _values(self, U: Array) -> Array:
        """The curve in the shape (1, r, n) that its law works with."""
        return self.function(U).reshape(len(U), len(self.dependent_axes)).T[None]

    def _grouped(self, U: Array, observed: Observations) -> GroupedCurve:
        assert self._effects is not None
        axis = self._effects.series_axis
        groups = Groups.of(observed, None if axis is None else U[:, axis])
        return GroupedCurve(self.function, self._law, self._scatter, self._effects, U, observed, groups)

    def _unpinned(self, U: Array, observed: Observations, values: Array) -> Indices | slice:
        """The rows that say something. One that every curve passes through is certain."""
        pinned = np.flatnonzero((observed.y == values[0]).all(axis=0))
        for output, y in zip(self.function.outputs, observed.y, strict=True):
            pinned = pinned[is_pinned(output, U[pinned], y[pinned])] if len(pinned) else pinned
        return np.delete(np.arange(len(U)), pinned) if len(pinned) else slice(None)

    def _own_effects(self, U: Array, observed: Observations) -> Array:
        """The effects (g, v) of the groups among some rows, in the order of their numbers."""
        groups, rows = Groups.of(observed), self._unpinned(U, observed, self._values(U))
        effects = np.zeros((len(groups.sizes), len(self.spreads)))
        if len(seen := np.unique(groups.numbers[rows])):
            with np.errstate(all="ignore"):
                effects[seen] = self._grouped(U[rows], observed.take(rows)).linearised().effects
        return effects

    def _values_with(self, effects: Array, U: Array, groups: Indices) -> Array:
        """The values (n,) of some groups' own curves."""
        assert self._effects is not None
        changes = effects @ self._effects.directions.T
        with np.errstate(all="ignore"):
            return by_group(self.function, changes, U, groups)[0]

    def _own_values(self, U: Array, observed: Observations) -> Array:
        """`_values`, but on each group's own curve."""
        if not (self.spreads and len(U)):
            return self._values(U)
        return self._values_with(self._own_effects(U, observed), U, Groups.of(observed).numbers)[None, None]

    def _own_parameters(self, X: Array) -> dict[str, Array]:
        """The parameters of each group among some rows. An effect such as a level is given as an offset."""
        assert self._effects is not None
        effects, variables = self._own_effects(*self._split(X)), self._names(self.explanatory_axes)
        named = named_by_group(self.function, effects @ self._effects.directions.T, variables)
        return dict(zip(self._effects.names, effects.T, strict=True)) | named

    def _fitted_effects(self, X: Array) -> float:
        """The degrees of freedom that the groups' own curves take from the residuals of some rows."""
        if not (self._effects and len(X)):
            return 0.0
        with np.errstate(all="ignore"):
            return self._grouped(*self._split(X)).degrees_of_freedom()

    def _standardised(self, X: ArrayLike) -> Array:
        U, observed = self._split(X)
        with np.errstate(all="ignore"):
            return self._law.standardised(self._scatter[None], observed, self._own_values(U, observed))[0].T  # type: ignore[no-any-return]

    def _draw(self, U: Array, planned: Observations, rng: np.random.Generator) -> Array:
        values = self._values(U)[0]
        if self._effects and self.spreads:  # Each row is a new group's.
            effects = rng.standard_normal((len(U), len(self.spreads))) @ self._effects.root.T
            values = self._values_with(effects, U, np.arange(len(U)))[None]
        with np.errstate(all="ignore"):
            return self._law.sample(self._scatter, planned, values, rng).T

    def _typical_deviations(self) -> Array:
        """The deviations (r, any) at some places along the curve."""
        values = self._values(np.linspace(self._extent[0], self._extent[1], _PROBES))
        observed = attrs.evolve(self._law.recording, is_constant=True).planned(values[0])
        with np.errstate(all="ignore"):
            return self._law.deviations(self._scatter[None], observed, values)[0]  # type: ignore[no-any-return]

    def _precision(self) -> tuple[Array, Array]:
        return self._extent, np.fmin.reduce(self._typical_deviations(), axis=1)


@attrs.frozen
class UniformResponse(Uniform):
    """Noise behind regressions. Its box is in the last named columns, whatever the others are."""

    recording: ObservationModel = attrs.Factory(ObservationModel)
    is_discrete: bool = False  # whether it gives each number of successes the same probability

    @property
    def log_volume(self) -> float:
        return float(np.log1p(self.recording.typical)) if self.is_discrete else super().log_volume

    def log_density(self, X: ArrayLike) -> Array:
        r = len(self.low)
        observed = self.recording.split(X, self.feature_names, r)[1]
        if self.is_discrete and observed.trials is not None:
            return -np.log1p(observed.trials)
        log_density = Uniform(self.low, self.high, self.feature_names[-r:]).log_density(observed.y.T)
        log_density[observed.censored] = _NEVER  # The box ends at the limits.
        return log_density
