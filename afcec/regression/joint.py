"""Regressions whose parameters vary between groups or are shared, or whose errors are correlated along x.

Each needs a step in all of a function's numbers at once, by generalised least squares.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from afcec._arrays import Array
from afcec.engine.candidates.base import Fit, Members
from afcec.family import FittedFunction
from afcec.family.derivatives import (
    bounds_of,
    in_canonical_form,
    named_gradients,
    named_values,
    numbers_of,
    with_numbers,
)
from afcec.regression.candidate import Fitter, Regression, WorkingCurve
from afcec.regression.component import SCATTER, RegressionComponent
from afcec.regression.coordinates import differences, solve_constraints
from afcec.regression.effects import (
    Effects,
    GroupedCurve,
    Groups,
    Linearisation,
    count_effect_parameters,
    directions,
)
from afcec.regression.errors import Errors

# The multiples of a step that are tried in turn.
_STEP_LENGTHS = 1.0, 0.3, 0.05, 0.005
# In standard errors. Up to this bias, the estimates stay those of Lindstrom and Bates, which others report.
_TOLERATED_BIAS = 0.5
# In nats. A whole step aims that far off the peak, so it may lose this much.
_SLACK = _TOLERATED_BIAS**2 / 2
# The steps that a new curve takes at once, and the most that a final one takes.
_FIRST_STEPS = 3
_FINAL_STEPS = 20
# In nats: a curve has converged once a step gains less. Curves that share get no final fit.
_TOL, _FINAL_TOL = 0.03, 1e-3
# A change of the weights by less than this many points does not call for another step.
_FEW_POINTS = 0.1
# A group's mode moves little from one step to the next, so it gets so many steps, or stops at this gain.
_MODE_STEPS = 3
_MODE_TOL = 1e-4


@attrs.frozen(eq=False)
class JointRegression(Regression):
    """A regression of one response, with random effects, shared parameters or correlated errors."""

    varying: tuple[str, ...] = ()
    is_correlated: bool = False
    shared: tuple[str, ...] = ()
    series_axis: int | None = None

    @property
    def n_shared(self) -> int:
        return len(self.shared) + (self.errors.n_parameters - 1) * (SCATTER in self.shared)

    @property
    def min_size(self) -> int:
        return max(super().min_size + len(self.varying) - self.n_shared, 1)

    @property
    def n_parameters(self) -> float:
        n_of_effects = count_effect_parameters(len(self.varying), self.is_correlated)
        return super().n_parameters + n_of_effects + (self.series_axis is not None) - self.n_shared

    @property
    def n_of_scatter(self) -> int:
        return super().n_of_scatter * (SCATTER not in self.shared) + (self.series_axis is not None)

    def fit(self, members: Members, earlier: WorkingCurve | None) -> Fit | None:
        return None if self.shared else super().fit(members, earlier)  # One curve must not move alone.

    def final_fit(self, members: Members, earlier: WorkingCurve) -> Fit | None:
        return None if self.shared else super().final_fit(members, earlier)

    def _new_fitter(self, errors: Errors, members: Members) -> Fitter:
        return _JointFitter(self, errors, members)


@attrs.define(eq=False)
class _JointCurve(WorkingCurve):
    """A curve whose values are those of each group's own."""

    model: GroupedCurve
    about: Linearisation
    last_gain: float = np.inf  # in nats, of its latest step with these weights

    @property
    def n_parameters(self) -> float:
        return super().n_parameters + self.model.effects.n_parameters - self.fitter.candidate.n_shared

    @property
    def autocorrelation(self) -> float:
        return self.model.effects.autocorrelation

    def with_weights(self, weights: Array) -> Self:
        """The curve under other weights. It has converged no longer, unless they are nearly the same."""
        is_alike = np.abs(weights - self.weights).sum() < _FEW_POINTS
        return attrs.evolve(self, weights=weights, last_gain=self.last_gain if is_alike else np.inf)

    def log_density(self, X: Array) -> Array:
        if X is self.fitter.X:
            return self.log_densities
        censored = self.fitter.errors.recording.split(X, self.fitter.names, 1)[1].is_exact == 0
        return self.as_component().log_density(X) - censored * self.fitter.log_length  # type: ignore[no-any-return]

    def residuals(self, X: Array) -> Array:
        """If groups differ, each row has its group's effects, so that a split runs along those."""
        spreads, fitter = np.sqrt(self.model.effects.covariance.diagonal()), self.fitter
        if not spreads.any():
            return super().residuals(X)
        groups: Any = fitter.errors.recording.split(X, fitter.names, 1)[1].groups
        effects = self.about.effects[np.unique(np.asarray(fitter.observed.groups)).searchsorted(groups)]
        return effects[:, spreads > 0] / spreads[spreads > 0]  # type: ignore[no-any-return]

    def as_component(self) -> RegressionComponent:
        effects = self.model.effects
        return attrs.evolve(super().as_component(), effects=effects if effects.n_parameters else None)


class _NormalEquations(NamedTuple):
    """A curve's normal equations, in units that suit its numbers."""

    units: Array  # (p,)
    information: Array  # (p, p)
    score: Array  # (p,)
    # The same for each group, in the numbers themselves.
    informations: Array
    scores: Array


class _JointFitter(Fitter):
    def __init__(self, candidate: JointRegression, errors: Errors, members: Members) -> None:
        super().__init__(candidate, errors, members)
        self._varying, self._is_correlated = candidate.varying, candidate.is_correlated
        self._shared, self._shares_scatter = set(candidate.shared) - {SCATTER}, SCATTER in candidate.shared
        self._axis, observed = candidate.series_axis, self.observed
        if self._axis is None and not self._varying:
            observed = observed._replace(groups=None, weights=None)
        self._groups = Groups.of(observed, None if self._axis is None else self.batch.X[:, self._axis])
        self._variables = self.names[:-1]
        self._plain = Fitter(Regression(self.family, errors, candidate.pilot, self.names), errors, members)

    def fit_each(
        self, earlier: Sequence[WorkingCurve | None], weights: Sequence[Array]
    ) -> list[WorkingCurve | None]:
        curves = [
            self._adopted(old, own) if old else self._new(own)
            for old, own in zip(earlier, weights, strict=True)
        ]
        if self.candidate.n_shared and not all(old and old.fitter is self for old in earlier):
            curves = self._alike(curves, earlier, weights)
        fitted, tol = [curve for curve in curves if curve], _FINAL_TOL if self.candidate.n_shared else _TOL
        for _ in range(1 if all(old and old.fitter is self for old in earlier) else _FIRST_STEPS):
            teams = [fitted] if self.candidate.n_shared else [[curve] for curve in fitted]
            fitted = [curve for team in teams if team for curve in self._improved(team, tol)]
        improved = iter(fitted)
        return [curve and next(improved) for curve in curves]

    def adopt(self, curve: WorkingCurve, weights: Array) -> WorkingCurve:
        return self._adopted(curve, weights)

    def final(self, curve: WorkingCurve) -> WorkingCurve | None:
        assert isinstance(curve, _JointCurve)
        for _ in range(_FINAL_STEPS):
            (curve,) = self._improved([curve], _FINAL_TOL)
        return curve

    # Starting.

    def _new(self, weights: Array) -> _JointCurve | None:
        curve = self._plain.fresh(weights)
        return self._joint(curve.functions[0], curve.scatter, None, weights) if curve else None

    def _adopted(self, curve: WorkingCurve, weights: Array) -> _JointCurve:
        """An earlier curve keeps the variances of the effects that it has in common with these."""
        if not isinstance(curve, _JointCurve) or type(curve.fitter.family) is not type(self.family):
            curve = self._plain.adopt(curve, weights)
            # What varies or is shared goes by name, so a name must mean the same in every curve.
            function = in_canonical_form(curve.functions[0], self.batch.X)
            return self._joint(function, curve.scatter, None, weights)
        if curve.fitter is self:
            return curve.with_weights(weights)
        old, scatter = curve.model.effects, curve.scatter
        kept = np.equal.outer(np.array(self._varying, str), np.array(old.names, str)).astype(np.float64)
        covariance = kept @ old.covariance @ kept.T
        covariance = covariance if self._is_correlated else np.diag(covariance.diagonal())
        if curve.fitter.errors != self.errors and curve.fitter.X is not self.X:
            scatter = self._plain.adopt(curve, weights).scatter
        elif curve.fitter.errors != self.errors:
            scatter = self.errors.start(self.observed, curve.fitter.errors.marginals(scatter))
            scatter = self._scatters([attrs.evolve(curve, scatter=scatter, weights=weights)])[0]
        return self._joint(curve.functions[0], scatter, covariance, weights, old.autocorrelation)

    def _alike(
        self,
        curves: list[_JointCurve | None],
        earlier: Sequence[WorkingCurve | None],
        weights: Sequence[Array],
    ) -> list[_JointCurve | None]:
        """The curves with the shared values of an earlier one, or else of one through all their points."""
        settled = (curve for curve, old in zip(curves, earlier, strict=True) if old)
        if (model := next(settled, None) or self._new(np.sum(weights, axis=0))) is None:
            return [None] * len(curves)
        target = self._shared_values(model.functions[0])
        alike: list[_JointCurve | None] = []
        for curve, own in zip(curves, weights, strict=True):
            options = [model.with_weights(own)]
            if curve:
                function = curve.functions[0]
                gaps = target - self._shared_values(function)
                change = np.linalg.pinv(self._shared_gradients(function)) @ gaps
                scatter = (model if self._shares_scatter else curve).scatter
                moved = with_numbers(function, numbers_of(function) + change)
                options.append(self._joint(moved, scatter, curve.model.effects.covariance, own))
            alike.append(max(options, key=lambda option: option.likelihood))
        return alike

    def _joint(
        self,
        function: FittedFunction,
        scatter: Array,
        covariance: Array | None,
        weights: Array,
        autocorrelation: float = 0.0,
        start: Array | None = None,
    ) -> _JointCurve:
        U, v = self.batch.X, len(self._varying)
        covariance = np.zeros((v, v)) if covariance is None else covariance
        ways = directions(function, self._varying, self._variables, U)
        serial = () if self._axis is None else (self._axis, autocorrelation)
        effects = Effects(self._varying, ways, covariance, self._is_correlated, *serial)
        model = GroupedCurve(function, self.errors, scatter, effects, U, self.observed, self._groups)
        about = model.linearised(start, _MODE_STEPS * (3 if start is None else 1), _MODE_TOL)
        log_densities = self._groups.spread(about.log_likelihoods) - ~self.observed.is_exact * self.log_length
        return _JointCurve(
            self, [function], scatter, about.values[None], log_densities, weights, model, about
        )

    # The M-step.

    def _improved(self, curves: list[_JointCurve], tol: float) -> list[_JointCurve]:
        """One step for curves that stand or fall together."""
        if all(abs(curve.last_gain) < tol for curve in curves):
            return curves
        with suppress(np.linalg.LinAlgError):  # Rounding can leave the equations with no solution.
            if stepped := self._stepped(curves):
                return stepped
        return [attrs.evolve(curve, last_gain=0) for curve in curves]

    def _stepped(self, curves: list[_JointCurve]) -> list[_JointCurve] | None:
        """After the longest step that gains, if any does."""
        equations = [self._equations(curve) for curve in curves]
        changes, scatters = self._changes(curves, equations), self._scatters(curves)
        serials = [curve.model.likeliest_autocorrelation(curve.about, curve.weights) for curve in curves]
        for step_length in _STEP_LENGTHS:
            trials = []
            for curve, own, change, scatter, serial in zip(
                curves, equations, changes, scatters, serials, strict=True
            ):
                function, effects = curve.functions[0], curve.model.effects
                numbers = (numbers_of(function) + step_length * change).clip(*bounds_of(function))
                target = self._covariance(curve, own, change)
                covariance = effects.covariance + step_length * (target - effects.covariance)
                # The groups' own curves stay where they were, as far as their effects allow.
                scaled = effects.directions / own.units[:, None]
                start = curve.about.effects - np.linalg.lstsq(scaled, step_length * change / own.units)[0]
                correlation, growth = serial if step_length == 1 else (effects.autocorrelation, 0)
                scaled_scatter = scatter if self._shares_scatter else self.errors.scaled(scatter, growth)
                moved = with_numbers(function, numbers), scaled_scatter, covariance
                trials.append(self._joint(*moved, curve.weights, correlation, start))
            gain = sum(trial.likelihood for trial in trials) - sum(curve.likelihood for curve in curves)
            if gain > (-_SLACK if step_length == 1 else 0):
                return [attrs.evolve(trial, last_gain=gain) for trial in trials]
        return None

    def _equations(self, curve: _JointCurve) -> _NormalEquations:
        function, weights = curve.functions[0], self._groups.mean(curve.weights)
        numbers = numbers_of(function)
        informations, scores = curve.model.normal_equations(curve.about, np.eye(len(numbers)))
        information, score = informations.T @ weights, weights @ scores
        if (roughness := function.family.roughness(len(self._variables))) is not None:
            m, precision = roughness.shape[1], np.average(curve.about.precisions, weights=curve.weights)
            information[:m, :m] += precision * roughness.T @ roughness
            score[:m] -= precision * roughness.T @ roughness @ numbers[:m]
        low, high = bounds_of(function)
        is_free = np.where(score < 0, numbers > low, numbers < high) | bool(self._shared)
        sizes = np.sqrt(information.diagonal().clip(0))
        units = np.where(sizes > 1e-150, 1 / sizes, np.abs(numbers) + 1e-150)
        scales = units * is_free
        information = scales[:, None] * information * scales  # In this order, so that a zero stays zero.
        correction = _beyond_tolerance(weights @ _volume_scores(curve, informations) * scales, information)
        return _NormalEquations(units, information, score * scales + correction, informations, scores)

    def _changes(self, curves: list[_JointCurve], equations: list[_NormalEquations]) -> list[Array]:
        """The Gauss-Newton step in each curve's numbers, after which the shared parameters are equal."""
        from scipy.linalg import block_diag

        if len(curves) == 1:
            return [np.linalg.lstsq(e.information, e.score, 1e-13)[0] * e.units for e in equations]
        information = block_diag(*(e.information for e in equations))
        score = np.concatenate([e.score for e in equations])
        step, free = np.zeros(len(score)), np.eye(len(score))
        if self._shared:
            functions = [curve.functions[0] for curve in curves]
            gradients = [
                self._shared_gradients(f) * e.units for f, e in zip(functions, equations, strict=True)
            ]
            gaps = np.diff([self._shared_values(function) for function in functions], axis=0).ravel()
            step, free = solve_constraints(differences(gradients), -gaps)
        remaining = free.T @ (score - information @ step)
        step += free @ np.linalg.lstsq(free.T @ information @ free, remaining, 1e-13)[0]
        parts = np.split(step, np.cumsum([len(e.units) for e in equations])[:-1])
        return [part * e.units for part, e in zip(parts, equations, strict=True)]

    def _shared_values(self, function: FittedFunction) -> Array:
        named = named_values(function, self._variables)
        return np.array([value for name, value in named.items() if name in self._shared])

    def _shared_gradients(self, function: FittedFunction) -> Array:
        is_shared = [name in self._shared for name in named_values(function, self._variables)]
        return named_gradients(function, self._variables)[is_shared]

    def _covariance(self, curve: _JointCurve, equations: _NormalEquations, change: Array) -> Array:
        """The effects' covariance after Fisher scoring, which may reach zero where EM would crawl."""
        from scipy.optimize import nnls

        effects, weights = curve.model.effects, self._groups.mean(curve.weights)
        informations = effects.directions.T @ equations.informations @ effects.directions
        sizes = (informations.T @ weights).diagonal() / weights.sum()
        if not (self._varying and sizes.max() > 0):
            return effects.covariance
        units = np.where(sizes > 1e-300, sizes, np.inf) ** -0.5
        informations, square_units = informations * np.outer(units, units), np.outer(units, units)
        scores = (equations.scores - equations.informations @ change) @ effects.directions * units
        now = effects.covariance / (square_units + 1e-300)
        # The new covariance C solves sum(A C A) = sum(s s' - A + A now A), for informations A and scores s.
        totals = scores[:, :, None] * scores[:, None] - informations + informations @ now @ informations
        totals, v = totals.T @ weights, len(units)
        if not np.isfinite(totals).all():  # as when a parameter has run off to where it has no effect
            return effects.covariance
        if self._is_correlated:
            system = np.einsum("g,gac,gbd->abcd", weights, informations, informations).reshape(v * v, v * v)
            variances, axes = np.linalg.eigh(np.linalg.lstsq(system, totals.ravel())[0].reshape(v, v))
            return (axes * variances.clip(0)) @ axes.T * square_units  # type: ignore[no-any-return]
        system = informations.T**2 @ weights
        root = np.linalg.cholesky(system + 1e-9 * system.trace() * np.eye(v))
        return np.diag(nnls(root.T, np.linalg.solve(root, totals.diagonal()))[0]) * square_units  # type: ignore[no-any-return]

    def _scatters(self, curves: list[_JointCurve]) -> list[Array]:
        """The scatters, by EM. A row's uncertain value counts at one standard error on either side."""
        scatters = []
        for team in [curves] if self._shares_scatter else [[curve] for curve in curves]:
            values = np.concatenate([own for curve in team for own in self._uncertain_values(curve)])
            n_copies = len(values) // len(self.X)
            weights = np.concatenate([np.tile(curve.weights, n_copies // len(team)) for curve in team])
            observed = self.observed.take(np.tile(np.arange(len(self.X)), n_copies))
            is_near = np.abs(observed.y[0] - values) < 1e50 * self.errors.least[0]
            values = np.where(is_near, values, observed.y[0])
            weights = weights * is_near * len(team) / n_copies
            scatter = self.errors.refit(team[0].scatter[None], observed, values[None, None], weights[None])[0]
            scatters += [scatter] * len(team)
        return scatters

    def _uncertain_values(self, curve: _JointCurve) -> list[Array]:
        if not curve.model.effects.names:
            return [curve.about.values]
        errors = np.sqrt(curve.model.variances_of_values(curve.about))
        return [curve.about.values - errors, curve.about.values + errors]


def _volume_scores(curve: _JointCurve, informations: Array) -> Array:
    """What least squares leaves out of each group's score (g, p), and is biased by however many there are."""
    derivatives, effects = curve.model.volume_gradients(curve.about), curve.model.effects
    # As the curve moves, a group's effects make up for a part of that.
    covariance = effects.directions @ effects.covariance @ effects.directions.T
    return derivatives - np.einsum("gab,gb->ga", informations, derivatives @ covariance)  # type: ignore[no-any-return]


def _beyond_tolerance(score: Array, information: Array) -> Array:
    """None of a score that would move the estimates but little, and nearly all of one that moves them far."""
    if not score.any():
        return score
    squared_bias = float(score @ np.linalg.lstsq(information, score, 1e-13)[0])
    return score * (1 - _TOLERATED_BIAS**2 / max(squared_bias, _TOLERATED_BIAS**2))
