"""Many curves of one family, each with its own rows, fitted side by side.

Arrays run over k curves, n rows, p numbers of a function and s shared ones. A curve with fewer rows repeats
some, with no weight. Callers silence numpy's warnings.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from afcec._arrays import Array, Indices, finite
from afcec.family import FittedFunction
from afcec.family.derivatives import bounds_of, in_parts, named_gradients
from afcec.family.multistart import search_each
from afcec.family.projection import Functions, VariableProjection
from afcec.regression.component import RegressionComponent, Uncertainty
from afcec.regression.coordinates import are_at_bounds, least_identifiable
from afcec.regression.estimates import (
    AT_BOUND,
    CONSTANT,
    FLAT,
    UNIDENTIFIABLE,
    are_constant,
    are_flat,
    explained,
)
from afcec.regression.observations import Observations

# The rounds of reweighting, the steps of each, and the gain in nats at which a curve has converged.
_MOST_ROUNDS, _STEPS, _TOL = 50, 10, 1e-6
# In deviations: the step of a difference for the curvature, which must reach across any kink in the law.
_WIDE_STEP = 0.25


class Plate:
    """Curves like a `model`. They keep the numbers that it has in the places `shared`, and maybe its scatter."""

    def __init__(
        self, model: RegressionComponent, X: Array, weights: Array, rows: Sequence[Indices], shared: Indices
    ) -> None:
        self.model, self.errors, self.shared = model, model._law, shared
        self.family, self.bounds = in_parts(model.function), bounds_of(model.function)
        sizes = np.array([len(own) for own in rows])[:, None]
        places = np.concatenate(rows)[sizes.cumsum()[:, None] - sizes + np.arange(sizes.max()) % sizes]
        self.weights = weights[places] * (np.arange(sizes.max()) < sizes)
        U, observed = model._split(X[places.ravel()])
        self.U = U.reshape(*places.shape, -1)
        self.observed = Observations._make(c if c is None else c.reshape(len(rows), 1, -1) for c in observed)
        self.scatter = np.tile(model._scatter, (len(rows), 1))

    def _problem(self, targets: Array, precisions: Array, held: Any = None) -> VariableProjection:
        bounds = self.bounds.copy()
        bounds[:, self.shared] = self.numbers[0, self.shared] if held is None else held
        return VariableProjection(self.family, self.U, targets[:, 0], precisions[:, 0] * self.weights, bounds)

    def search(self, known: Array) -> None:
        """Find each curve by least squares. `known` has the numbers of some that have been fitted."""
        self.numbers, y = known, self.observed.y
        problem = self._problem(y, self.errors.deviations(self.scatter, self.observed, y) ** -2.0)
        found = search_each(problem, known[:, : problem.n_nonlinear])
        self.numbers, self.counts = found.numbers, problem.n_nonlinear + found.ranks
        self.values = problem.values(found.numbers)[:, None]

    def climb(self, held: Array, fits_scatter: bool) -> float:
        """Reweight and refit until no curve gains, with the shared numbers `held`. Returns the log-likelihood."""
        self.likelihoods, lengths = np.full(len(self.U), -np.inf), np.ones((len(self.U), 1, 1))
        for _ in range(_MOST_ROUNDS):
            values = np.where(np.isfinite(self.values), self.values, self.observed.y)
            if fits_scatter:
                self.scatter = self.errors.refit(self.scatter, self.observed, values, self.weights)
            residuals, precisions = self.errors.working(self.scatter, self.observed, values)
            problem = self._problem(values + lengths * residuals, precisions, held)
            numbers = problem.descend(self.numbers, _STEPS, _TOL**2).numbers
            values = problem.values(numbers)[:, None]
            logs = self.errors.log_density(self.scatter, self.observed, values)
            likelihoods = np.fmax(np.sum(logs * self.weights, axis=1, where=self.weights > 0), -np.inf)
            gains, wins = likelihoods - self.likelihoods, likelihoods >= self.likelihoods
            self.numbers[wins], self.values[wins], self.likelihoods[wins] = (
                numbers[wins],
                values[wins],
                likelihoods[wins],
            )
            lengths = np.where(wins[:, None, None], 1, lengths / 4)
            if not (np.abs(gains) > _TOL).any():
                break
        return float(finite(self.likelihoods).sum())

    def linearise(self) -> Array:
        """Find each curve's own errors. Returns the information (s, s) and the score (s, 1) of what is shared."""
        errors, scatter, observed, values = self.errors, self.scatter, self.observed, self.values
        residuals, precisions = (finite(table) for table in errors.working(scatter, observed, values))
        scores = (residuals * precisions)[:, 0] * self.weights
        if (
            errors.is_reweighted and not errors.law.is_discrete
        ):  # A heavy tail's weights overstate its curvature.
            step = _WIDE_STEP * errors.deviations(scatter, observed, values)
            down, up = (errors.scoring(scatter, observed, values + side * step)[0] for side in (-1, 1))
            shares = finite((down - up) / (2 * step) / precisions)[:, 0]
            precisions *= np.average(shares, 1, self.weights).clip(0.1)[:, None, None]
        self.problem = self._problem(finite(values), precisions)
        jacobian = finite(self.problem.derivatives(self.numbers))
        weighted = jacobian * np.sqrt(self.problem.weights)[:, None]
        lengths = np.hypot.reduce(weighted, axis=2)
        self.units = 1 / np.where(lengths > 1e-300, lengths, 1)
        self.is_at_bound = are_at_bounds(self.numbers, self.bounds, lengths)
        is_own = ~self.is_at_bound & ~np.isin(np.arange(lengths.shape[1]), self.shared)
        # Rows of zeros stand in for any that a curve lacks beside its numbers.
        scaled = np.pad(weighted * (self.units * is_own)[..., None], [(0, 0), (0, 0), (0, lengths.shape[1])])
        axes, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
        is_identifiable = sizes[:, None] > least_identifiable(self.model.function)
        self.unidentifiable = axes * ~is_identifiable * is_own[..., None]
        self.roots = finite(self.units[..., None] * axes / sizes[:, None]) * is_identifiable
        # How each curve's numbers follow the shared ones.
        overlaps = self.roots.swapaxes(1, 2) @ weighted @ weighted[:, self.shared].swapaxes(1, 2)
        self.following = np.eye(lengths.shape[1])[:, self.shared] - self.roots @ overlaps
        left = np.einsum("kps,kpn->skn", self.following, jacobian).reshape(len(self.shared), scores.size)
        return left @ np.vstack([left * self.problem.weights.ravel(), scores.ravel()]).T  # type: ignore[no-any-return]

    def curves(self, shared_root: Array, inflation: Array, dof: Array) -> Iterator[RegressionComponent]:
        """The components, given a root (s, s) of the shared numbers' covariance."""
        model, q = self.model, self.U.shape[2]
        variables = model.feature_names[:q]
        functions: list[FittedFunction] = Functions(
            model.function.family, self.numbers, self.counts, q, variables
        )[:]
        roots = np.concatenate([self.roots, self.following @ shared_root], axis=2) * inflation[:, None, None]
        gradients = named_gradients(model.function, variables)
        if not (model.function.family.is_linear or np.isin(gradients, [0, 1]).all()):
            gradients = np.array([named_gradients(function, variables) for function in functions])
        scaled = gradients * self.units[:, None]
        scaled /= np.abs(scaled).max(axis=2, keepdims=True)
        self.problem.bounds = self.bounds
        reasons = {
            AT_BOUND: scaled * self.is_at_bound[:, None],
            UNIDENTIFIABLE: scaled @ self.unidentifiable,
            FLAT: scaled * are_flat(self.problem, self.numbers, roots)[:, None],
        }
        errors, notes = explained(gradients @ roots, reasons)
        precisions = (
            self.errors.deviations(self.scatter, self.observed, self.values)[:, 0] ** -2.0 * self.weights
        )
        notes[are_constant(model.function, self.values[:, 0], precisions, self.weights.sum(axis=1), dof)] = (
            CONSTANT
        )
        extents, fields = (
            np.stack([self.U.min(axis=1), self.U.max(axis=1)], axis=1),
            (model.feature_names, self.errors),
        )
        for i, function in enumerate(functions):
            known = Uncertainty(errors[i], tuple(notes[i]), roots[i : i + 1], float(dof[i]))
            yield RegressionComponent(
                model.family, (q,), function, *fields, self.scatter[i], extents[i], known
            )
