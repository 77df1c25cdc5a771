"""Many labelled curves of one family, fitted side by side.

Arrays run over the k curves of a plate, n rows, p numbers of a function and s shared ones. A curve with fewer
rows repeats some, with no weight.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from afcec._arrays import Array, Indices, Mask, blocks, finite, rows_by_group
from afcec.density.uncertainty import UNIDENTIFIABLE, Uncertainty, explained, with_profiles
from afcec.engine.problem import Problem
from afcec.engine.steps.descent import Observer
from afcec.family import NonlinearFamily
from afcec.family.derivatives import (
    are_at_bounds,
    bounds_of,
    in_parts,
    named_gradients,
    named_values,
    numbers_of,
)
from afcec.family.multistart import search_each
from afcec.family.projection import Functions, VariableProjection
from afcec.regression import estimates
from afcec.regression.component import SCATTER, RegressionComponent
from afcec.regression.coordinates import least_identifiable
from afcec.regression.deviance import as_likelihood
from afcec.regression.observations import Observations

_PLATE_ROWS = 2048
# The rounds of reweighting or of steps in what is shared, and the gain in nats that is worth another.
_MOST_ROUNDS, _TOL = 50, 1e-5
# The steps of least squares in one round, and their tolerance.
_STEPS, _STEP_TOL = 10, 1e-12
# In deviations: the step of a difference for the curvature, which must reach across any kink in the law.
_WIDE_STEP = 0.25


@np.errstate(all="ignore")
def fit_in_plates(
    problem: Problem,
    sample: estimates.Estimate,
    rows: list[Indices],
    shared: Sequence[str],
    observer: Observer,
) -> tuple[list[RegressionComponent], float] | None:
    """The curves of some rows and their log-likelihood. None if plates cannot hold any like the sample's."""
    examples: Sequence[Any] = sample.mixture.components[problem.n_background :]
    model, family = examples[0], examples[0].family
    is_plain = not model._effects and len(model.dependent_axes) == len(problem.choices(len(rows))) == 1
    if not is_plain or not (
        family.has_fixed_span or (isinstance(family, NonlinearFamily) and family.is_exact)
    ):
        return None
    U = model._split(problem.X)[0]
    if family.has_fixed_span:  # A basis about zero gives a shared intercept a number of its own.
        about = np.vstack([U, -U] if shared else [U])
        function = family.adapt(about, np.ones(len(about))).fit(U, model.function(U))
        examples = [model := attrs.evolve(model, function=function)]
    variables = model._names(model.explanatory_axes)
    is_shared = np.isin(list(named_values(model.function, variables)), shared)
    uses = named_gradients(model.function, variables)[is_shared] != 0
    if (uses.sum(axis=1) != 1).any():
        return None
    teams, places = list(_teams(U, rows)), uses.argmax(axis=1)
    plates = [_Plate(model, problem, [rows[i] for i in team], places) for team in teams]

    def each(work: Callable[[_Plate], Any]) -> Iterator[Any]:
        observer.expect(len(plates))
        for result in problem.workers.map(np.errstate(all="ignore")(work), plates):
            observer.tick()
            yield result

    observer.begin("curves")
    known = np.array([numbers_of(curve.function) for curve in examples])
    sizes, counts = np.hstack(list(each(partial(_Plate.search, known=known))))
    log_likelihood, root = _profile(plates, each, known[0, places], SCATTER in shared)
    own, pooled = (
        estimates.residual_dof(sizes, counts, [*shared, *s], len(model._scatter)) for s in ([], [SCATTER])
    )
    freedoms = np.array([*own, *pooled])
    parts = zip(plates, np.hsplit(freedoms, np.cumsum([len(team) for team in teams])), strict=False)
    made = problem.workers.map(
        np.errstate(all="ignore")(lambda p: list(p[0].curves(root, is_shared, p[1]))), list(parts)
    )
    curves = [curve for own in made for curve in own]
    return [curves[i] for i in np.concatenate(teams).argsort()], log_likelihood


def _teams(U: Array, rows: list[Indices]) -> Iterator[Indices]:
    """The curves of each plate. They are alike in size and in their range of x, so they can share guesses."""
    sizes, ordered = np.array([len(own) for own in rows]), U[np.concatenate(rows)]
    low, high = (side.reduceat(ordered, sizes.cumsum() - sizes) for side in (np.minimum, np.maximum))
    widths = 4 ** np.ceil(np.log2(high - low + 1e-300) / 2)
    keys = np.column_stack([np.ceil(np.log2(sizes)), widths, np.round(low / widths)])
    for alike in rows_by_group(np.unique(keys, axis=0, return_inverse=True)[1].ravel()):
        yield from (alike[part] for part in blocks(len(alike), _PLATE_ROWS // sizes[alike].max() + 1))


def _profile(plates: list["_Plate"], each: Any, held: Array, shares_scatter: bool) -> tuple[float, Array]:
    """Newton's method on the profile likelihood of what is shared: its peak, and a root of the covariance."""
    best, step, first = -np.inf, 0 * held, plates[0]
    for _ in range(_MOST_ROUNDS):
        if shares_scatter:
            _pool_scatter(plates)
        trial = (held + step).clip(*first.bounds[:, first.shared])
        reached = sum(each(partial(_Plate.climb, held=trial, fits_scatter=not shares_scatter)))
        equations = np.sum([plate.equations for plate in plates], axis=0)
        information, score = equations[:, :-1], equations[:, -1]
        units = np.sqrt(np.abs(information.diagonal())) + 1e-300
        variances, axes = np.linalg.eigh(information / np.outer(units, units))
        root = axes / units[:, None] / np.sqrt(np.abs(variances) + 1e-14)
        if abs(reached - best) < _TOL or (np.sum((score @ root) ** 2) < _TOL and not shares_scatter):
            break
        if reached > best:
            held, step, best = trial, root @ (score @ root), reached
        else:
            step /= 4
    return reached, root


def _pool_scatter(plates: list["_Plate"]) -> None:
    """Fit one scatter to the rows of all the curves."""
    columns = zip(*((*plate.observed, plate.reached, plate.weights) for plate in plates), strict=True)
    joined: Any = [own[0] if own[0] is None else np.concatenate(own, axis=None) for own in columns]
    y, *known, values, weights = joined
    observed, first = Observations(y[None], *known), plates[0]
    scatter = first.errors.refit(first.scatter[:1], observed, values[None, None], weights[None])
    for plate in plates:
        plate.scatter[:] = scatter


class _Plate:
    """Curves like a `model`, whose numbers in the places `shared` are common to all plates."""

    def __init__(self, model: Any, problem: Problem, rows: Sequence[Indices], shared: Indices) -> None:
        self.model, self.errors, self.shared = model, model._law, shared
        self.family, self.bounds = in_parts(model.function), bounds_of(model.function)
        sizes = np.array([len(own) for own in rows])[:, None]
        places = np.concatenate(rows)[sizes.cumsum()[:, None] - sizes + np.arange(sizes.max()) % sizes]
        self.weights = problem.weights[places] * (np.arange(sizes.max()) < sizes)
        U, observed = model._split(problem.X[places.ravel()])
        self.U = U.reshape(*places.shape, -1)
        self.observed = observed.side_by_side(len(rows))
        self.scatter = np.tile(model._scatter, (len(rows), 1))

    @property
    def reached(self) -> Array:
        """The curves' values (k, 1, n), or the responses where those are undefined."""
        return np.where(np.isfinite(self.values), self.values, self.observed.y)

    def _deviations(self, values: Array) -> Array:
        return self.errors.deviations(self.scatter, self.observed, values)  # type: ignore[no-any-return]

    def _problem(self, targets: Array, precisions: Array, held: Array | None = None) -> VariableProjection:
        bounds = self.bounds.copy()
        bounds[:, self.shared] = bounds[:, self.shared] if held is None else held
        return VariableProjection(self.family, self.U, targets[:, 0], precisions[:, 0] * self.weights, bounds)

    def search(self, known: Array) -> Array:
        """Find each curve by least squares, given the numbers of a few. Returns their sizes and counts."""
        y = self.errors.first_targets(self.observed)
        problem = self._problem(y, self._deviations(y) ** -2.0, known[0, self.shared])
        found = search_each(problem, known[:, : problem.n_nonlinear])
        self.numbers, self.counts = found.numbers, problem.n_nonlinear + found.ranks
        self.values = problem.values(found.numbers)[:, None]
        return np.array([self.weights.sum(axis=1), self.counts])

    def climb(self, held: Array, fits_scatter: bool) -> float:
        """Reweight and refit with the shared numbers held, until no curve gains. Returns the likelihood."""
        self.likelihoods, lengths = np.full(len(self.U), -np.inf), np.ones((len(self.U), 1, 1))
        n_gains = self.errors.steps_for_each_weighting(_STEPS)
        for _ in range(_MOST_ROUNDS):
            if fits_scatter:
                self.scatter = self.errors.refit(self.scatter, self.observed, self.reached, self.weights)
            residuals, precisions = self.errors.working(self.scatter, self.observed, self.reached)
            problem = self._problem(self.reached + lengths * residuals, precisions, held)
            numbers = problem.descend(self.numbers, _STEPS, _STEP_TOL, n_gains).numbers
            values = problem.values(numbers)[:, None]
            logs = np.fmax(self.errors.log_density(self.scatter, self.observed, values), -np.inf)
            likelihoods = np.sum(logs * self.weights, axis=1, where=self.weights > 0)
            gains, wins = likelihoods - self.likelihoods, likelihoods >= self.likelihoods
            self.numbers[wins], self.values[wins] = numbers[wins], values[wins]
            self.likelihoods[wins], lengths = likelihoods[wins], np.where(wins[:, None, None], 1, lengths / 4)
            if not (np.abs(gains) > _TOL / 10).any():
                break
        self._linearise(fits_scatter and bool(self.scatter.size))
        return float(finite(self.likelihoods).sum())

    def _linearise(self, has_own_scales: bool) -> None:
        """Find each curve's covariance given the shared numbers, and the normal `equations` of those."""
        errors, values, p = self.errors, self.reached, self.numbers.shape[1]
        residuals, precisions = map(finite, errors.working(self.scatter, self.observed, values))
        scores = (residuals * precisions)[:, 0] * self.weights
        # The weights of a heavy-tailed law overstate its curvature.
        if errors.is_reweighted and not errors.law.is_discrete:
            step = _WIDE_STEP * self._deviations(values)
            down, up = (errors.scoring(self.scatter, self.observed, values + s)[0] for s in (-step, step))
            curvatures = np.vecdot(finite((down - up) / (2 * step))[:, 0], self.weights)
            precisions *= np.fmax(curvatures / np.vecdot(precisions[:, 0], self.weights), 0.1)[:, None, None]
        self.problem = self._problem(values + residuals, precisions)
        jacobian = finite(self.problem.derivatives(self.numbers))
        weighted = jacobian * np.sqrt(self.problem.weights)[:, None]
        lengths = np.hypot.reduce(weighted, axis=2)
        self.units = 1 / np.where(lengths > 1e-300, lengths, 1)
        self.is_at_bound = are_at_bounds(self.numbers, self.bounds, lengths)
        is_own = (~self.is_at_bound & ~np.isin(np.arange(p), self.shared))[..., None]
        padded = np.pad(weighted * self.units[..., None] * is_own, [(0, 0), (0, 0), (0, p)])  # n may be < p
        axes, sizes, _ = np.linalg.svd(padded, full_matrices=False)
        is_identifiable = sizes[:, None] > least_identifiable(self.model.function)
        self.unidentifiable = axes * ~is_identifiable * is_own
        self.roots = finite(self.units[..., None] * axes / sizes[:, None]) * is_identifiable
        overlaps = self.roots.mT @ weighted @ weighted[:, self.shared].mT
        self.following = np.eye(p)[:, self.shared] - self.roots @ overlaps  # how all follow the shared ones
        left = self.following.mT @ jacobian
        scores = left @ scores[..., None]
        information = left * self.problem.weights[:, None] @ left.mT
        if has_own_scales:  # A curve that the shared numbers suit badly widens, and then has less say.
            information -= 2 * scores @ scores.mT / self.weights.sum(axis=1)[:, None, None]
        self.equations = np.concatenate([information, scores], axis=2).sum(axis=0)

    def curves(self, shared_root: Array, is_shared: Mask, freedoms: Array) -> Iterator[RegressionComponent]:
        """The components, given a root (s, s) of the shared numbers' covariance, and `residual_dof` twice."""
        model, q, dof = self.model, self.U.shape[2], freedoms[1]
        names, like = model.feature_names, model.function
        functions = Functions(like.family, self.numbers, self.counts, q, names[:q])[:]
        roots = np.concatenate([self.following @ shared_root, self.roots], axis=2)
        gradients = common = named_gradients(like, names[:q])
        if not (like.family.is_linear or np.isin(gradients, [0, 1]).all()):
            gradients = np.array([named_gradients(function, names[:q]) for function in functions])
        scaled = gradients * self.units[:, None]
        scaled /= np.abs(scaled).max(axis=2, keepdims=True)
        sizes, dofs = np.where(is_shared, freedoms[2:, :, None], freedoms[:2, :, None])
        loadings = gradients @ roots * np.sqrt(np.maximum(sizes / dofs, 1))[..., None]
        reasons = {
            estimates.AT_BOUND: scaled * self.is_at_bound[:, None],
            UNIDENTIFIABLE: scaled @ self.unidentifiable,
        }
        errors, notes = explained(loadings, reasons)
        rows = self.observed, self.values, self.weights
        is_constant = estimates.are_constant(model, self.scatter, *rows, dof[:, None])
        is_separated = estimates.are_certain(self.errors, self.likelihoods)
        has_no_profile = is_constant | is_separated | np.isinf(self.likelihoods)
        wanted = np.where(is_shared | has_no_profile[:, None], np.nan, errors)
        likelihood = as_likelihood(self.problem, self.errors, self.scatter, self.observed, self.weights)
        limits = with_profiles(likelihood, self.numbers, common, wanted, notes, dof)
        errors = np.where(np.isnan(wanted), errors, wanted)
        errors[is_separated[:, None] & ~is_shared], notes[is_separated] = np.inf, estimates.SEPARATED
        notes[is_constant], notes[:, is_shared] = estimates.CONSTANT, estimates.SHARED
        roots *= np.sqrt(np.maximum(freedoms[0] / dof, 1))[:, None, None]
        extents = np.stack([self.U.min(axis=1), self.U.max(axis=1)], axis=1)
        for i, function in enumerate(functions):
            tables = loadings[i], len(self.shared), limits[i], dofs[i]
            known = Uncertainty(errors[i], tuple(notes[i]), roots[i : i + 1], float(dof[i]), *tables)
            curve = RegressionComponent(
                model.family, (q,), function, names, self.errors, self.scatter[i], extents[i], known
            )
            yield (
                curve if self.likelihoods[i] > -np.inf else curve._unfitted("no curve allows all its points")
            )
