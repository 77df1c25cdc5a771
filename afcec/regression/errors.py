"""An error distribution as a fit uses it: with its parameters in one vector, and with censoring and a floor.

That vector, a curve's `scatter`, holds the logarithm of each positive parameter, and any other as it is.
Arrays run over k curves, r responses and n points. A scatter may have further leading axes. Callers silence
numpy's warnings.
"""

import math
from collections.abc import Mapping
from functools import cache, cached_property
from typing import Any

import attrs
import numpy as np

from afcec._arrays import Array, Indices, by_value, frozen_array
from afcec.density.law import ErrorLaw, unit_deviation
from afcec.family.base import implements, signature
from afcec.regression.observations import ObservationModel, Observations, missing_error

_LEAST_SHARE = 1e-12
# A deviation within this factor of the least is held there.
_AT_FLOOR = 1.005
# Before any residual is known, errors are taken to be this share of the responses.
_FIRST_SHARE = 0.1
# The steps of differences: in a scatter, and in deviations for the value of a censored row.
_STEP, _CENSORED_STEP = 1e-5, 0.02
# The multiples of a Newton step that are tried. None may change a number by more than the longest step.
_STEP_LENGTHS = np.array([1, 0.3, 3])[:, None, None]
_LONGEST_STEP = 2.0
# The mean logarithm of the size of a standard normal error.
_MEAN_LOG_SIZE = -0.635


def least_deviation(floor: Array) -> Array:
    """For responses rounded to a step h, whose floor is h²/12, this is h / sqrt(2 pi).

    A level line through one of their values then has the density 1 / h that the rounding itself implies, and
    gains nothing by it.
    """
    return np.sqrt(floor * 12 / (2 * math.pi))


@cache
def _arguments_of(kind: type[ErrorLaw]) -> set[str]:
    return set(signature(kind.log_density).parameters)


@attrs.frozen
class Errors:
    """Errors that are independent between responses. `least` is each response's least deviation.

    If rows have a known sigma, the law's scales are multiples of it. If that `is_absolute`, they equal it,
    or if it `is_standard_deviation`, they are such that the law has that standard deviation.
    """

    law: ErrorLaw
    least: Array = attrs.field(converter=frozen_array, eq=by_value)
    recording: ObservationModel = attrs.Factory(ObservationModel)
    is_absolute: bool = False
    is_standard_deviation: bool = False

    @property
    def floor(self) -> Array:
        """The variance floor that `least` stands for."""
        return (self.least / least_deviation(np.ones(1))) ** 2

    # The scatter.

    @cached_property
    def _names(self) -> list[str]:
        """The fitted parameters of one response."""
        return [*(() if self.is_absolute else self.law.scales), *self.law.shares, *self.law.shapes]

    @cached_property
    def _layout(self) -> list[tuple[str, int]]:
        """The parameter and the response of each number in a scatter."""
        return [(name, response) for name in self._names for response in range(len(self.least))]

    @property
    def n_parameters(self) -> int:
        """The length of a scatter."""
        return len(self._layout)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The lowest and the highest scatter."""
        low, high = np.reshape([self._range(*place) for place in self._layout], (-1, 2)).T
        return low, high

    def _range(self, name: str, response: int) -> tuple[float, float]:
        if name in self.law.shapes:
            low, _, high = self.law.shapes[name]
            return self._to_scatter(name, low), self._to_scatter(name, high)
        is_length = name in self.law.scales and "sigma" not in self.recording.known
        return math.log(self.least[response] if is_length else _LEAST_SHARE), math.inf

    def _is_positive(self, name: str) -> bool:
        return name not in self.law.shapes or self.law.shapes[name][0] > 0

    def _to_scatter(self, name: str, value: Any) -> Any:
        return np.log(value) if self._is_positive(name) else value

    @cached_property
    def _places(self) -> dict[str, Indices]:
        """Where each parameter lies in a scatter."""
        names = np.array([name for name, _ in self._layout])
        return {name: np.flatnonzero(names == name) for name in self._names}

    @cached_property
    def _is_size(self) -> Array:
        """One for each scale and share in a scatter, and zero for the rest."""
        return np.array([name in (*self.law.scales, *self.law.shares) for name, _ in self._layout], float)

    @cached_property
    def takes(self) -> set[str]:
        """The names of the arguments of the law's density."""
        return _arguments_of(type(self.law))

    def parameters(self, scatter: Array) -> dict[str, Array]:
        """Each parameter's values for the responses, of shape (..., r)."""
        numbers = {name: scatter.take(places, axis=-1) for name, places in self._places.items()}
        return {name: np.exp(own) if self._is_positive(name) else own for name, own in numbers.items()}

    def _arguments(self, scatter: Array, observed: Observations) -> dict[str, Any]:
        arguments: dict[str, Any] = {name: own[..., None] for name, own in self.parameters(scatter).items()}
        for name in {"sigma", "trials"} & set(self.recording.known):
            if getattr(observed, name) is None:
                raise missing_error(name)
        if "trials" in self.takes:
            arguments["trials"] = 1.0 if observed.trials is None else observed.trials
        if "resolution" in self.takes:
            arguments["resolution"] = self.least[:, None]
        if observed.sigma is not None:
            unit = 1 / unit_deviation(self.law, arguments) if self.is_standard_deviation else 1
            arguments |= {name: arguments.get(name, unit) * observed.sigma for name in self.law.scales}
        return arguments

    def scaled(self, scatter: Array, log_factor: float) -> Array:
        """The scatter of errors that are larger by a factor."""
        return (scatter + self._is_size * log_factor).clip(*self.bounds) if log_factor else scatter

    def describe(self, scatter: Array) -> dict[str, float]:
        """One curve's cells in a summary."""
        return {name.replace("_", " "): float(own.mean()) for name, own in self.marginals(scatter).items()}

    def marginals(self, scatter: Array) -> dict[str, Array]:
        """The `parameters` of each response by itself."""
        return self.parameters(scatter)

    def min_points(self, n_coefficients: int) -> int:
        """The fewest points that keep a curve from collapsing onto some of them."""
        # With a shape to fit, a curve could pass through half of its points, and call the others outliers.
        return n_coefficients + len(self.least) * (1 + n_coefficients * bool(self.law.shapes)) + 1

    # The density.

    @property
    def can_censor(self) -> bool:
        """Whether a row may give only a limit."""
        return len(self.least) == 1 and implements(self.law, "log_tails")

    def log_density(self, scatter: Array, observed: Observations, values: Array) -> Array:
        """The log-density of each row, (..., k, n). For a censored row, the logarithm of a probability."""
        logs = self.law.log_density(observed.y, values, **self._arguments(scatter, observed))
        if not (self.law.scales or self.law.is_discrete):  # No scale has a floor, so the density has a cap.
            logs = np.minimum(logs, -np.log(math.sqrt(2 * math.pi) * self.least)[:, None])
        if observed.sides is not None:
            censored = observed.take(rows := observed.censored)
            tails = self._log_tail(scatter, censored, values[..., rows])
            logs[..., rows] = np.where(censored.is_exact, logs[..., rows], tails)
        return logs[..., 0, :] if len(self.least) == 1 else logs.sum(axis=-2)

    def _log_tail(self, scatter: Array, censored: Observations, values: Array) -> Array:
        assert censored.sides is not None
        below, above = self.law.log_tails(censored.y, values, **self._arguments(scatter, censored))
        return np.where(censored.sides < 0, below, above)

    def deviations(self, scatter: Array, observed: Observations, values: Array) -> Array:
        """The typical size of each error, (k, r, n)."""
        deviations = self.law.deviation(values, **self._arguments(scatter, observed))
        return np.fmax(deviations, self._least_of(observed), out=np.empty(values.shape))  # type: ignore[no-any-return]

    def _least_of(self, observed: Observations) -> Any:
        if self.law.is_discrete:
            return least_deviation(np.array(1 / 12)) / (1 if observed.trials is None else observed.trials)
        return self.least[:, None] if observed.sigma is None else 0.0

    def standardised(self, scatter: Array, observed: Observations, values: Array) -> Array:
        """The residuals in deviations. A censored row has none if its curve is beyond the limit too."""
        residuals = observed.y - values
        if observed.sides is not None:
            residuals = np.where(observed.sides * residuals < 0, 0, residuals)
        return residuals / self.deviations(scatter, observed, values)

    def is_floored(self, scatter: Array, observed: Observations, values: Array, weights: Array) -> bool:
        """Whether the least deviation is all the scatter that one curve has, at most of its points."""
        if self.law.is_discrete or observed.sigma is not None:
            return False
        if self.law.scales and (np.exp(scatter[: len(self.least)]) > _AT_FLOOR * self.least).all():
            return False  # No deviation is below a scale.
        is_least = self.deviations(scatter, observed, values) < _AT_FLOOR * self.least[:, None]
        return bool((is_least @ weights).max() > weights.sum() / 2)

    def quantile(self, probability: Any, scatter: Array, observed: Observations, values: Array) -> Array:
        """The quantile (r, n) of each response of one curve."""
        return self.law.quantile(probability, values, **self._arguments(scatter, observed))

    def sample(
        self, scatter: Array, observed: Observations, values: Array, rng: np.random.Generator
    ) -> Array:
        """Random responses (r, n) for one curve, as they would be recorded."""
        return self.quantile(rng.random(values.shape), scatter, observed, values).clip(*self.recording.limits)

    def nearest_possible(self, y: Array, otherwise: Array, observed: Observations) -> Array:
        """Responses that the law can give, in place of any that it cannot."""
        if self.law.is_discrete:
            trials = 1 if observed.trials is None else observed.trials
            y = np.round(y * trials) / trials
        return np.where(self.law.admits(y), y, otherwise)

    # Fitting.

    @cached_property
    def is_reweighted(self) -> bool:
        """Whether the points of a curve differ in their precisions."""
        return not self.law.is_least_squares or self.recording.is_censored or "sigma" in self.recording.known

    @property
    def has_deviance(self) -> bool:
        """Whether the curve sets each row's variance, up to a factor, as in a generalised linear model."""
        return not (self.law.scales or self.recording.is_censored) and len(self.least) == 1

    def start(self, observed: Observations, inherited: Mapping[str, Array] = {}) -> Array:
        """A first scatter. It takes over any parameters of the same names from another law's."""
        sigma = 1 if observed.sigma is None else observed.sigma
        levels = np.mean(np.abs(observed.y) / sigma, axis=1)
        first = [self._first(name, levels[response]) for name, response in self._layout]
        scatter = np.array(first, np.float64)
        for name in self._places.keys() & inherited.keys():
            scatter[self._places[name]] = self._to_scatter(
                name, inherited[name].mean() if name in self.law.shapes else inherited[name]
            )
        return scatter.clip(*self.bounds)

    def _first(self, name: str, level: float) -> Any:
        if name in self.law.shapes:
            return self._to_scatter(name, self.law.shapes[name][1])
        return np.log(_FIRST_SHARE * (level if name in self.law.scales else 1))

    def steps_for_each_weighting(self, most: int) -> int:
        """Counts take one step of least squares at a time, since that would end at a step from 0 to 1."""
        return 1 if self.law.is_discrete else most

    def first_targets(self, observed: Observations) -> Array:
        """What a first curve is fitted to. Counts are drawn inwards, or it would be a step from 0 to 1."""
        if not self.law.is_discrete:
            return observed.y
        margin = self._least_of(observed) / 2
        return observed.y.clip(observed.y.min() + margin, observed.y.max() - margin)

    def first_deviations(self, observed: Observations) -> Array:
        """The deviations (r, n) before there is a curve, whose values will be near the responses."""
        return self.deviations(self.start(observed)[None], observed, observed.y[None])[0]  # type: ignore[no-any-return]

    def working(self, scatter: Array, observed: Observations, values: Array) -> tuple[Array, Array]:
        """The residuals and the precisions for which least squares raises the likelihood, both (k, r, n)."""
        if not self.is_reweighted:
            return observed.y - values, self.deviations(scatter, observed, values) ** -2.0
        scores, precisions = self.scoring(scatter, observed, values)
        residuals = scores / precisions
        if not (is_sound := np.isfinite(residuals) & (precisions < np.inf)).all():
            # Where the law allows no such curve, the point just pulls it nearer.
            at_points = self.deviations(scatter, observed, np.broadcast_to(observed.y, values.shape))
            residuals = np.where(is_sound, residuals, observed.y - values)
            precisions = np.where(is_sound, precisions, at_points**-2.0)
        return residuals, precisions

    def scoring(self, scatter: Array, observed: Observations, values: Array) -> tuple[Array, Array]:
        """The scores and the precisions of Fisher scoring, with censored rows too."""
        scores, precisions = self.law.scoring(observed.y, values, **self._arguments(scatter, observed))
        precisions = precisions + np.zeros(values.shape)
        if observed.sides is not None:
            censored = observed.take(rows := observed.censored)
            own = self._censored_scoring(scatter, censored, values[..., rows])
            scores[..., rows], precisions[..., rows] = np.where(
                ~censored.is_exact, own, (scores[..., rows], precisions[..., rows])
            )
        return scores, precisions

    def _censored_scoring(self, scatter: Array, censored: Observations, values: Array) -> tuple[Array, Array]:
        deviations = self.deviations(scatter, censored, values)
        step = _CENSORED_STEP * deviations
        down, centre, up = (self._log_tail(scatter, censored, values + sign * step) for sign in (-1, 0, 1))
        scores, curvatures = (up - down) / (2 * step), (2 * centre - up - down) / step**2
        # A heavy tail curves the wrong way, so a step goes no further than just past the limit.
        least = (np.abs(scores) + 1e-12 / deviations) / (np.abs(censored.y - values) + deviations)
        return scores, np.maximum(curvatures, least)

    def refit(self, scatter: Array, observed: Observations, values: Array, weights: Array) -> Array:
        """A likelier scatter for points with these weights (k, n)."""
        if not self.n_parameters:
            return scatter
        shares = weights / weights.sum(axis=1, keepdims=True)
        if implements(self.law, "estimate") and observed.sides is None and observed.sigma is None:
            found = zip(
                self._names, self.law.estimate(observed.y, values, shares[:, None]) or (), strict=True
            )
            estimates = np.concatenate([self._to_scatter(*pair) for pair in found], axis=1)
            return np.where(estimates < np.inf, estimates, scatter).clip(*self.bounds)
        # Newton's steps are short, so a change of all the sizes by the residuals' own size is tried too.
        sizes = np.abs(self.standardised(scatter, observed, values))
        change = np.einsum("krn,kn->kr", np.log(sizes + 1e-3), shares) - _MEAN_LOG_SIZE
        rescaled = scatter + self._is_size * change[:, [response for _, response in self._layout]]
        return self._climb(scatter, observed, values, weights, np.arange(self.n_parameters), rescaled)

    def _climb(
        self,
        scatter: Array,
        observed: Observations,
        values: Array,
        weights: Array,
        free: Indices,
        *trials: Array,
    ) -> Array:
        """The likeliest of a scatter, some further trials, and a BHHH step in some of its parameters."""
        low, high = self.bounds
        directions = np.eye(self.n_parameters + 1, self.n_parameters)[[*free, -1]]  # The last is none.
        logs = self.log_density(scatter + _STEP * directions[:, None], observed, values)
        is_counted = (weights > 0) & (logs[-1] > -1e100)
        logs = np.where(is_counted, logs, 0)
        scores = ((logs[:-1] - logs[-1]) / _STEP).swapaxes(0, 1)
        derivatives = np.einsum("kpn,kn->kp", scores, weights)
        is_free = np.where(derivatives < 0, scatter[:, free] > low[free], scatter[:, free] < high[free])
        scores *= is_free[..., None]
        # The ridge shortens the step of a parameter that hardly matters.
        information = (scores * weights[:, None]) @ scores.swapaxes(1, 2) + 0.1 * np.eye(len(free))
        units = np.sqrt(information.diagonal(axis1=1, axis2=2))
        information = information / units[:, None] / units[..., None] + 1e-9 * np.eye(len(free))
        steps = np.linalg.solve(information, (derivatives * is_free / units)[..., None])[..., 0] / units
        steps = (_STEP_LENGTHS * steps).clip(-_LONGEST_STEP, _LONGEST_STEP) @ directions[:-1]

        options = np.array([*(scatter + steps), *trials]).clip(low, high)
        changes = np.where(is_counted, self.log_density(options, observed, values) - logs[-1], 0)
        gains = np.fmax(np.einsum("okn,kn->ok", changes, weights), -np.inf)
        best = options[gains.argmax(axis=0), np.arange(len(scatter))]
        return np.where(gains.max(axis=0)[:, None] > 0, best, scatter)
