"""Random effects: each group of rows has its own parameters, which are normal about its curve's.

A group's likelihood is by Laplace's approximation about its likeliest parameters, with Fisher's information
for the curvature, as in the method of Lindstrom and Bates. Arrays run over g groups, v effects, p numbers of
the function and n rows. Callers silence numpy's warnings.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from afcec._arrays import Array, Indices, by_value, finite, frozen_array, rows_by_group, spread_evenly
from afcec.family import FittedFunction
from afcec.family.derivatives import (
    bounds_of,
    jacobian,
    named_gradients,
    named_table,
    named_values,
    numbers_of,
    with_numbers,
)
from afcec.family.links import Linked
from afcec.family.nonlinear import NonlinearFamily
from afcec.family.projection import compiled, parts_table
from afcec.regression.errors import Errors
from afcec.regression.observations import Observations
from afcec.regression.series import Series

# As shares: the step of a difference, and the error within which a basis spans a column.
_RELATIVE_STEP = 1e-7
_SPANNED = 1e-6
_PROBES = 8
_MOST_STEPS = 40
# In nats: a group has its mode once a step would gain less.
_TOL = 1e-7
# The step of a difference, in deviations of a typical row.
_STEP = 0.01


def general_directions(function: FittedFunction, U: Array) -> dict[str, Array]:
    """The changes of the numbers that shift a function, tilt it about its middle, or multiply it.

    Only a linear family has them, and only those that its basis spans.
    """
    if isinstance(function.family, Linked):
        return general_directions(function.family.predictor(function.coefficients), U)
    if not function.family.is_linear:
        return {}
    targets = {"level": np.ones(len(U)), "slope": U[:, 0] - U[:, 0].mean(), "scale": function(U)}
    design, columns = jacobian(function, U), np.nan_to_num(np.column_stack([*targets.values()]))
    units = np.linalg.norm(design, axis=0) + 1e-300
    changes = np.linalg.lstsq(design / units, columns)[0] / units[:, None]
    misses = np.linalg.norm(design @ changes - columns, axis=0)
    is_spanned = misses < _SPANNED * np.linalg.norm(columns, axis=0)
    return {name: change for name, change, holds in zip(targets, changes.T, is_spanned, strict=True) if holds}


def directions(function: FittedFunction, names: Sequence[str], variables: Sequence[str], U: Array) -> Array:
    """The change (p, v) in the numbers that adds one to each of some parameters, or general directions."""
    if not names:
        return np.zeros((len(numbers_of(function)), 0))
    if not set(names) <= set(named := list(named_values(function, variables))):
        general, none = general_directions(function, U), np.zeros(len(numbers_of(function)))
        return np.column_stack([general.get(name, none) for name in names])
    gradients = named_gradients(function, variables)
    units = np.linalg.norm(gradients, axis=1, keepdims=True) + 1e-300
    is_renaming = np.array_equal(gradients.T @ gradients, np.eye(gradients.shape[1]))
    return (gradients.T if is_renaming else np.linalg.pinv(gradients / units) / units.T)[
        :, [named.index(name) for name in names]
    ]


def named_by_group(function: FittedFunction, changes: Array, variables: Sequence[str]) -> dict[str, Array]:
    """Each group's parameters, if its numbers differ by `changes` (g, p)."""
    numbers = (numbers_of(function) + changes).clip(*bounds_of(function))
    named = partial(named_table, function, variables)
    # Most families only give their numbers names, in some order.
    probes = numbers[spread_evenly(len(numbers), _PROBES)]
    is_same = (named(probes)[:, :, None] == probes[:, None]).all(axis=0)
    values = numbers[:, is_same.argmax(axis=1)] if (is_same.sum(axis=1) == 1).all() else named(numbers)
    return dict(zip(named_values(function, variables), values.T, strict=True))


def by_group(function: FittedFunction, changes: Array, U: Array, groups: Indices) -> tuple[Array, Array]:
    """The values (n,) and Jacobian (p, n), with each group's parameters moved by `changes` (g, p)."""
    family = function.family
    if isinstance(family, Linked):
        predicted, derivatives = by_group(family.predictor(function.coefficients), changes, U, groups)
        values, slopes = family.inverse(predicted)
        return values, finite(slopes * derivatives)
    if family.is_linear or not (changes.any() or getattr(family, "is_compilable", False)):
        derivatives = jacobian(function, U).T
        return function(U) + np.einsum("pn,np->n", derivatives, changes[groups]), derivatives
    numbers = (numbers_of(function) + changes).clip(*bounds_of(function))
    if isinstance(family, NonlinearFamily) and (family.is_elementwise or family.is_compilable):
        return _by_row(family, numbers.T.take(groups, axis=1), U)
    values, derivatives = np.empty(len(U)), np.empty((numbers.shape[1], len(U)))
    for own, rows in zip(map(partial(with_numbers, function), numbers), rows_by_group(groups), strict=True):
        values[rows], derivatives[:, rows] = own(U[rows]), jacobian(own, U[rows]).T
    return values, derivatives


def _by_row(family: NonlinearFamily, numbers: Array, U: Array) -> tuple[Array, Array]:
    if family.is_compilable:
        program = compiled(family, U.shape[1], family.has_intercept, "column").linearised
        table = program(np.vstack([U.T, numbers])[None], np.empty((1, 0)))[0]
        return table[0], finite(table[1:])
    t = len(family.shape_names)
    shape, linear = numbers[:t], numbers[t:]
    steps = _RELATIVE_STEP * np.where(shape != 0, np.abs(shape), 1)
    perturbed = shape[:, None] + np.eye(t, t + 1)[..., None] * steps[:, None]  # The last is not moved.
    table = parts_table(family, U, perturbed, with_ones=family.has_intercept)
    values = table[0] + np.einsum("mn,mgn->gn", linear, table[1:])
    derivatives = np.vstack([(values[:-1] - values[-1]) / steps, table[1:, -1]])
    return values[-1], finite(derivatives)


@attrs.frozen(eq=False)
class Groups:
    """Which group each row is in."""

    numbers: Indices  # from 0, without gaps
    weights: Array  # the rows that each stands for
    series: Series | None = None  # their order in each group, if their errors are correlated

    @classmethod
    def of(cls, observed: Observations, places: Array | None = None) -> Self:
        """Rows that were given no groups are each a group or, if they have places, one series."""
        n = observed.y.shape[1]
        if observed.groups is None:
            numbers = np.arange(n) * (places is None)
        else:
            numbers = np.unique(observed.groups, return_inverse=True)[1]
        weights = np.ones(n) if observed.weights is None else observed.weights
        return cls(numbers, weights, None if places is None else Series.of(places, numbers))

    @cached_property
    def sizes(self) -> Array:
        """The number of rows in each group."""
        return np.bincount(self.numbers, self.weights).astype(np.float64) + 1e-300

    @cached_property
    def _indicators(self) -> Any:
        from scipy.sparse import csr_array

        n = len(self.numbers)
        return csr_array((self.weights, (self.numbers, np.arange(n))), (len(self.sizes), n))

    def sum(self, table: Array) -> Array:
        """From (..., n) to (g, ...)."""
        sums = self._indicators @ table.reshape(-1, len(self.numbers)).T
        return sums.reshape(len(self.sizes), *table.shape[:-1])  # type: ignore[no-any-return]

    def by_row(self, table: Array) -> Array:
        """From (g, ...) to (..., n)."""
        return np.ascontiguousarray(table.transpose(*range(1, table.ndim), 0)).take(self.numbers, axis=-1)

    def mean(self, values: Array) -> Array:
        """From (n,) to (g,), for values that already hold the rows' weights."""
        return np.bincount(self.numbers, values) / self.sizes

    def spread(self, totals: Array) -> Array:
        """From (g, ...) to (n, ...), with an equal part for each of a group's rows."""
        return (totals.T / self.sizes).T[self.numbers]


@attrs.frozen
class Effects:
    """How the rows of a group hang together: by its own parameters, and by errors that are correlated."""

    names: tuple[str, ...]
    # Of shape (p, v): what one unit of each effect adds to the function's numbers.
    directions: Array = attrs.field(converter=frozen_array, eq=by_value)
    covariance: Array = attrs.field(converter=frozen_array, eq=by_value)
    is_correlated: bool = False
    series_axis: int | None = None  # the column along which errors are correlated, if they are
    autocorrelation: float = 0.0

    @property
    def n_parameters(self) -> int:
        return count_effect_parameters(len(self.names), self.is_correlated) + (self.series_axis is not None)

    @property
    def spreads(self) -> dict[str, float]:
        """The standard deviation of each effect."""
        return dict(zip(self.names, np.sqrt(self.covariance.diagonal()).tolist(), strict=True))

    @cached_property
    def root(self) -> Array:
        """Maps standard normal numbers to effects."""
        units = np.sqrt(self.covariance.diagonal())
        if not self.is_correlated:
            return np.diag(units)
        variances, axes = np.linalg.eigh(self.covariance / (np.outer(units, units) + 1e-300))
        return units[:, None] * (axes * np.sqrt(variances.clip(0))) @ axes.T  # type: ignore[no-any-return]


def count_effect_parameters(n_effects: int, is_correlated: bool) -> int:
    """The number of variances and correlations of some random effects."""
    return n_effects * (n_effects + 1) // 2 if is_correlated else n_effects


class Linearisation(NamedTuple):
    """A curve's model about each group's own estimate."""

    effects: Array  # (g, v)
    covariances: Array  # (g, v, v): of the effects, given the group's rows
    log_likelihoods: Array  # (g,)
    values: Array  # (n,): of the groups' own curves
    derivatives: Array  # (p, n)
    residuals: Array  # (n,): the working ones
    precisions: Array  # (n,)


@attrs.frozen(eq=False)
class GroupedCurve:
    """A curve with effects, on some rows. In a series, its values are those that leave whitened errors."""

    function: FittedFunction
    errors: Errors
    scatter: Array
    effects: Effects
    U: Array
    observed: Observations
    groups: Groups

    def linearised(
        self, start: Array | None = None, steps: int = _MOST_STEPS, tol: float = _TOL
    ) -> Linearisation:
        """Climb to each group's mode by Fisher scoring, from some effects or from none."""
        root, numbers = self.effects.root, self.groups.numbers
        loadings, identity = self.effects.directions @ root, np.eye(len(root))
        standard = np.zeros((len(self.groups.sizes), len(root)))
        if start is not None and root.any():
            units = np.linalg.norm(root, axis=1) + 1e-300
            unit_root = root / units[:, None]  # A diagonal one is its own inverse.
            standard = (start / units) @ (
                np.linalg.pinv(unit_root, 1e-6).T if self.effects.is_correlated else unit_root
            )
        log_joint, values, derivatives = self._at(standard, loadings)
        step_lengths = np.ones(len(standard))
        for remaining in range(steps, -1, -1):
            residuals, precisions = self._working(values)
            by_standard = loadings.T @ derivatives
            weighted = by_standard * precisions
            curvatures = identity + self.groups.sum(weighted[:, None] * by_standard)
            gradients = self.groups.sum(weighted * residuals) - standard
            inverses = _inverses(curvatures)
            moves = np.einsum("gab,gb->ga", inverses, gradients) * step_lengths[:, None]
            if not remaining or not (np.einsum("ga,ga->g", moves, gradients) > 2 * tol).any():
                break
            trial = self._at(standard + moves, loadings)
            wins = trial[0] >= log_joint
            standard = np.where(wins[:, None], standard + moves, standard)
            log_joint, step_lengths = np.where(wins, trial[0], log_joint), np.where(wins, 1, step_lengths / 4)
            values = np.where(wins[numbers], trial[1], values)
            derivatives = np.where(wins[numbers], trial[2], derivatives)
        log_likelihoods = log_joint - _log_determinants(curvatures) / 2
        if self.errors.is_reweighted and not self.errors.law.is_discrete and root.any():
            log_likelihoods += self._beyond_laplace(standard, inverses, values, by_standard)
        log_likelihoods = np.fmax(log_likelihoods, -np.inf)
        covariances = root @ inverses @ root.T
        return Linearisation(
            standard @ root.T, covariances, log_likelihoods, values, derivatives, residuals, precisions
        )

    def _beyond_laplace(self, standard: Array, inverses: Array, values: Array, derivatives: Array) -> Array:
        """What Gauss-Hermite quadrature adds, with three nodes along each axis.

        The precisions of a heavy-tailed law overstate its curvature, so Laplace alone would underrate it.
        """
        variances, axes = np.linalg.eigh(np.nan_to_num(inverses))
        moves = (axes * np.sqrt(3 * variances.clip(0))[:, None]).swapaxes(1, 2)
        moves = np.concatenate([0 * moves[:, :1], moves, -moves], axis=1)  # (g, nodes, v)
        nodes = values + np.sum(self.groups.by_row(moves) * derivatives, axis=1)
        scatters = np.tile(self.scatter, (len(nodes), 1))
        logs = np.fmax(self.errors.log_density(scatters, self.observed, nodes[:, None]), -1e100)
        log_joint = self.groups.sum(logs) - np.sum((standard[:, None] + moves) ** 2, axis=2) / 2
        # Under a normal law each of these is one. No node lies above the mode, if that has been reached.
        ratios = np.exp(np.fmin(log_joint[:, 1:] - log_joint[:, :1], 0) + 3 / 2).reshape(len(moves), 2, -1)
        return np.log(2 / 3 + ratios.sum(axis=1) / 6).sum(axis=1)  # type: ignore[no-any-return]

    def _at(self, standard: Array, loadings: Array) -> tuple[Array, Array, Array]:
        """The log-density of each group's rows and effects together, and the values and derivatives."""
        numbers, changes = self.groups.numbers, standard @ loadings.T
        values, derivatives = self._whitened(*by_group(self.function, changes, self.U, numbers))
        logs = self.errors.log_density(self.scatter[None], self.observed, values[None, None])[0]
        if series := self.groups.series:
            logs[series.later] -= np.log1p(-(self.effects.autocorrelation**2)) / 2
        log_joint = np.bincount(numbers, logs * self.groups.weights) - np.sum(standard**2, axis=1) / 2
        return np.fmax(log_joint, -np.inf), values, derivatives

    def _whitened(self, values: Array, derivatives: Array) -> tuple[Array, Array]:
        if not (series := self.groups.series):
            return values, derivatives
        y, correlation = self.observed.y[0], self.effects.autocorrelation
        return y - series.whitened(y - values, correlation), series.whitened(derivatives, correlation)

    def likeliest_autocorrelation(self, about: Linearisation, weights: Array) -> tuple[float, float]:
        """`Series.likeliest`, as a step of EM. The doubt in a group's effects is doubt in its errors."""
        if not (series := self.groups.series):
            return 0.0, 0.0
        directions = self.effects.directions
        values, derivatives = by_group(
            self.function, about.effects @ directions.T, self.U, self.groups.numbers
        )
        variances, axes = np.linalg.eigh(finite(about.covariances))
        roots = self.groups.by_row(axes * np.sqrt(variances.clip(0))[:, None])
        doubts = np.einsum("an,abn->bn", directions.T @ derivatives, roots)
        errors = finite(np.vstack([self.observed.y[0] - values, doubts]))
        return series.likeliest(errors, weights, about.precisions, self.effects.autocorrelation)

    def _working(self, values: Array) -> tuple[Array, Array]:
        """The working residuals and the precisions, for values (n,) or (m, n)."""
        working = self.errors.working(self.scatter[None], self.observed, values.reshape(-1, 1, len(self.U)))
        residuals, precisions = (table.reshape(values.shape) for table in working)
        is_near = np.abs(residuals) < 1e50 * self.errors.least[0]
        return np.where(is_near, residuals, 0), np.where(is_near, precisions, 0)

    def degrees_of_freedom(self) -> float:
        """The degrees of freedom that the groups' own curves take up."""
        about = self.linearised()
        return float(self.groups.weights * about.precisions @ self.variances_of_values(about))

    def variances_of_values(self, about: Linearisation) -> Array:
        """The doubt (n,) that remains in the groups' own curves."""
        by_effect = self.effects.directions.T @ about.derivatives
        return _variances(by_effect, self.groups.by_row(about.covariances))

    def normal_equations(self, about: Linearisation, basis: Array) -> tuple[Array, Array]:
        """Each group's information (g, m, m) and score (g, m) along m changes (p, m) of the curve's numbers.

        They are those of generalised least squares, in which the effects are integrated out.
        """
        by_effect, v = self.effects.directions.T @ about.derivatives, len(self.effects.names)
        from_curve = about.residuals + np.sum(by_effect * self.groups.by_row(about.effects), axis=0)
        columns = np.vstack([by_effect, basis.T @ about.derivatives, from_curve])
        sums = self.groups.sum((columns * about.precisions)[:, None] * columns)
        cross = sums[:, :v, v:]
        explained = cross.swapaxes(1, 2) @ about.covariances @ cross
        marginal = finite(sums[:, v:, v:] - explained)
        return marginal[:, :-1, :-1], marginal[:, :-1, -1]

    def volume_gradients(self, about: Linearisation) -> Array:
        """The derivatives (g, p), by a group's own numbers, of the log-volume that its effects may lie in."""
        directions, is_linear = self.effects.directions, self.function.family.is_linear
        if not self.effects.covariance.any() or (is_linear and not self.errors.is_reweighted):
            return np.zeros((len(about.effects), len(about.derivatives)))
        covariances = self.groups.by_row(about.covariances)
        steps = _STEP / np.sqrt(about.derivatives**2 @ about.precisions / len(self.U))
        perturbations = np.diag(finite(steps))
        values, by_number = self._each_perturbed(about.effects @ directions.T, perturbations)
        precisions = np.vstack([self._working(values)[1], about.precisions])
        variances = [_variances(directions.T @ own, covariances) for own in (*by_number, about.derivatives)]
        log_volumes = -self.groups.sum(precisions * variances) / 2
        derivatives = (log_volumes[:, :-1] - log_volumes[:, -1:]) / steps
        return finite(derivatives)

    def _each_perturbed(self, changes: Array, perturbations: Array) -> tuple[Array, Array]:
        """The values (m, n) and Jacobians (m, p, n) of the groups' curves, after each of m perturbations."""
        m, n = len(perturbations), len(self.U)
        copies = (self.groups.numbers + len(changes) * np.arange(m)[:, None]).ravel()
        perturbed = np.concatenate(changes + perturbations[:, None])
        values, derivatives = by_group(self.function, perturbed, np.tile(self.U, (m, 1)), copies)
        return self._whitened(values.reshape(m, n), derivatives.reshape(-1, m, n).swapaxes(0, 1))


def _variances(derivatives: Array, covariances: Array) -> Array:
    """The variances of n values, from their Jacobian (v, n) in effects with covariances (v, v, n)."""
    return np.einsum("an,abn,bn->n", derivatives, covariances, derivatives).clip(0)  # type: ignore[no-any-return]


def _log_determinants(curvatures: Array) -> Array:
    """The log-determinants of matrices I + M. Whatever rounding does, none is below ln(1 + trace M)."""
    least = np.trace(curvatures, axis1=1, axis2=2) - curvatures.shape[1] + 1
    return np.fmax(np.linalg.slogdet(curvatures)[1], np.log(least))  # type: ignore[no-any-return]


def _inverses(curvatures: Array) -> Array:
    """The inverses of matrices that are at least the identity, even if rounding has lost that."""
    sound = finite(curvatures.clip(-1e200, 1e200))
    identity = np.eye(curvatures.shape[1])
    return np.linalg.inv(sound * (1 + 1e-12 * identity) + 1e-200 * identity)  # type: ignore[return-value]
