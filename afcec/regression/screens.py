"""Fitting curves whose rows are all labelled, in time and memory that grow only as their number does.

The engine chooses the error distribution and the random effects, on a sample of the curves. If there are
more, all are then fitted under that model: side by side in plates if they can be, and otherwise a few at a time.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import attrs
import numpy as np

from afcec._arrays import Array, Indices, blocks, finite, rows_by_group, spread_evenly
from afcec._notes import Note
from afcec.density import Mixture
from afcec.engine.fits.memory import Solution
from afcec.engine.problem import Problem
from afcec.engine.steps.descent import Observer
from afcec.family.derivatives import named_gradients, numbers_of
from afcec.family.nonlinear import NonlinearFamily
from afcec.regression.component import SCATTER, RegressionComponent, Uncertainty
from afcec.regression.estimates import CONSTANT, Estimate, are_constant, residual_dof
from afcec.regression.models import Models
from afcec.regression.observations import Observations
from afcec.regression.plates import Plate
from afcec.regression.selection import Ranking

# The curves that the engine fits together, and the rows of a plate.
_SAMPLE, _PLATE_ROWS = 16, 2048
# The steps in the shared parameters, and the gain in nats that is worth one.
_MOST_STEPS, _TOL = 30, 1e-5


class Outcome(NamedTuple):
    """The engine's solution, how the models ranked, and the final estimates."""

    solution: Solution
    ranking: Ranking
    estimate: Estimate


def screened(
    models: Models,
    solve: Callable[[Models], Outcome],
    sizes: Array,
    shared: Sequence[str],
    observer: Observer,
) -> Outcome:
    """Fit each curve whose size is enough. The log-likelihood leaves out the shares, which the labels give."""
    whole = models.null_model
    assert whole.known is not None
    first, needed = whole.n_background, whole.simplest.min_size
    rows = rows_by_group(whole.known - first, len(sizes))
    usable = np.flatnonzero(sizes >= needed * (1 - 1e-9))

    def solved(among: Models, curves: Indices) -> Outcome:
        outcome = solve(attrs.evolve(among, build=lambda model: _on(among[model], [rows[i] for i in curves])))
        problem, (mixture, log_likelihood, is_at_peak) = outcome.solution.problem, outcome.estimate
        log_likelihood -= float(problem.votes @ mixture.log_weights[problem.known])
        noted = [
            _noted_if_constant(curve, whole.X[rows[i]], whole.weights[rows[i]])
            for i, curve in zip(curves, mixture.components[first:], strict=True)
        ]
        mixture = Mixture(mixture.weights, (*mixture.components[:first], *noted))
        return outcome._replace(estimate=Estimate(mixture, log_likelihood, is_at_peak))

    solution, ranking, estimate = solved(models, sample := usable[spread_evenly(len(usable), _SAMPLE)])
    whole = attrs.evolve(whole, candidates=solution.problem.candidates, floor=solution.problem.floor)
    fitted: list[Any] = list(estimate.mixture.components[first:])
    log_likelihood, floored = (
        estimate.log_likelihood,
        tuple(first + sample[i - first] for i in solution.floored),
    )
    if len(sample) < len(usable):
        with np.errstate(all="ignore"):
            found = _in_plates(whole, fitted, [rows[i] for i in usable], shared, observer)
        if found is None:
            chosen = Models(lambda _: whole, [[0]], [], (), False)
            parts = [
                solved(chosen, usable[part])[2]
                for part in blocks(len(usable), len(rows) if shared else _SAMPLE)
            ]
            found = (
                [c for part in parts for c in part.mixture.components[first:]],
                sum(part[1] for part in parts),
            )
        (fitted, log_likelihood), floored = found, ()
    curves = dict(zip(usable.tolist(), fitted, strict=True))
    for i in np.setdiff1d(np.arange(len(rows)), usable).tolist():
        curves[i] = _unfitted(fitted[0], f"it has {sizes[i]:g} of the {needed} points that it needs")
    components = *estimate.mixture.components[:first], *(curves[i] for i in range(len(rows)))
    shares = np.bincount(whole.known, whole.votes, len(components))
    shares[first:] *= [curves[i]._is_fitted for i in range(len(rows))]
    mixture = Mixture(shares / shares.sum(), components)
    if len(sample) < len(rows):
        cost = -(log_likelihood + finite(shares * mixture.log_weights).sum()) / whole.total_weight
        solution = Solution(
            whole, mixture, [cost], solution.n_iter, solution.converged, solution.path, floored
        )
    return Outcome(solution, ranking, Estimate(mixture, log_likelihood, estimate.is_at_peak))


def _on(problem: Problem, curves: Sequence[Indices]) -> Problem:
    """The problem of some of the curves, each of which is given by its rows."""
    assert problem.known is not None
    rows = np.sort(np.concatenate(curves))
    known = np.unique(problem.known[rows], return_inverse=True)[1] + problem.n_background
    groups = None if problem.groups is None else np.unique(problem.groups[rows], return_inverse=True)[1]
    return attrs.evolve(problem, X=problem.X[rows], weights=problem.weights[rows], known=known, groups=groups)


def _in_plates(
    problem: Problem,
    sample: list[RegressionComponent],
    rows: list[Indices],
    shared: Sequence[str],
    observer: Observer,
) -> tuple[list[RegressionComponent], float] | None:
    """The curves of some rows and their log-likelihood, or None if plates cannot hold curves like the sample's."""
    model, family = sample[0], sample[0].family
    is_standard = family.has_fixed_span or (isinstance(family, NonlinearFamily) and family.is_exact)
    if (
        model._effects
        or len(model.dependent_axes) > 1
        or not is_standard
        or len(problem.choices(len(rows))) > 1
    ):
        return None
    U, observed = model._split(problem.X)
    if family.has_fixed_span:  # A basis about zero gives a shared intercept a number of its own.
        about = np.vstack([U, -U] if shared else [U])
        function = family.adapt(about, np.ones(len(about))).fit(U, model.function(U))
        sample = [model := attrs.evolve(model, function=function)]
    is_shared = [name in shared for name in model.parameters]
    uses = np.abs(named_gradients(model.function, model._names(model.explanatory_axes))[is_shared]) > 1e-300
    if (uses.sum(axis=1) != 1).any():
        return None
    teams, known = list(_teams(U, rows)), np.array([numbers_of(curve.function) for curve in sample])
    plates = [
        Plate(model, problem.X, problem.weights, [rows[i] for i in team], uses.argmax(axis=1))
        for team in teams
    ]

    def each(work: Callable[[Plate], Any]) -> list[Any]:
        observer.expect(len(plates))
        return [
            observer.tick() or result
            for result in problem.workers.map(np.errstate(all="ignore")(work), plates)
        ]

    observer.begin("curves")
    each(partial(Plate.search, known=known))
    log_likelihood, shared_root = _climbed(plates, each, known[0, plates[0].shared], SCATTER in shared)
    sizes, counts = np.concatenate([(p.weights.sum(axis=1), p.counts) for p in plates], axis=1)
    sizes, dof = residual_dof(sizes, counts, shared, len(model._scatter))
    ends = np.cumsum([len(team) for team in teams])
    inflations, dofs = np.split(np.sqrt(np.maximum(sizes / dof, 1)), ends), np.split(dof, ends)
    curves: dict[int, RegressionComponent] = {}
    for team, plate, *freedom in zip(teams, plates, inflations, dofs, strict=False):
        for i, curve, is_defined in zip(
            team, plate.curves(shared_root, *freedom), plate.likelihoods > -np.inf, strict=True
        ):
            curves[i] = (
                curve if is_defined else _unfitted(model, "no curve was found that allows all its points")
            )
    return [curves[i] for i in range(len(rows))], log_likelihood


def _teams(U: Array, rows: list[Indices]) -> Iterator[list[int]]:
    """The curves of each plate. They are alike in size and in their range of x, so they can share guesses."""
    sizes = np.array([len(own) for own in rows])
    low, high = (
        f.reduceat(U[np.concatenate(rows)], sizes.cumsum() - sizes) for f in (np.minimum, np.maximum)
    )
    widths = 4 ** np.ceil(np.log2(high - low + 1e-300) / 2)
    keys = np.column_stack([np.ceil(np.log2(sizes)), widths, np.round(low / widths)])
    for alike in rows_by_group(np.unique(keys, axis=0, return_inverse=True)[1].ravel()):
        yield from (
            alike[part].tolist() for part in blocks(len(alike), _PLATE_ROWS // sizes[alike].max() + 1)
        )


def _climbed(
    plates: list[Plate], each: Callable[..., list[Any]], held: Array, shares_scatter: bool
) -> tuple[float, Array]:
    """Newton's method on the profile likelihood of what is shared. Returns its peak, and a root of the covariance."""
    best, step, model = -np.inf, 0 * held, plates[0].model
    for _ in range(_MOST_STEPS):
        if shares_scatter:
            _pool_scatter(plates)
        trial = (held + step).clip(*plates[0].bounds[:, plates[0].shared])
        reached = sum(each(partial(Plate.climb, held=trial, fits_scatter=not shares_scatter)))
        equations = sum(each(Plate.linearise))
        information, score = equations[:, :-1], equations[:, -1]
        units = np.sqrt(information.diagonal()) + 1e-300
        variances, axes = np.linalg.eigh(information / np.outer(units, units))
        root = axes / units[:, None] / np.sqrt(variances.clip(1e-14))
        if abs(reached - best) < _TOL or (np.sum((score @ root) ** 2) < _TOL and not shares_scatter):
            break
        held, step, best = (
            (trial, root @ (score @ root), reached) if reached > best else (held, step / 4, best)
        )
    return reached, root


def _pool_scatter(plates: list[Plate]) -> None:
    """Fit one scatter to the rows of all the curves."""
    columns = zip(*((*plate.observed, plate.values, plate.weights) for plate in plates), strict=True)
    y, *known, values, weights = (
        own[0] if own[0] is None else np.concatenate(own, axis=None) for own in columns
    )
    values, weights = np.where(np.isfinite(values), values, y), weights * np.isfinite(values)
    observed, first = Observations(y[None], *known), plates[0]
    scatter = first.errors.refit(first.scatter[:1], observed, values[None, None], weights[None])
    for plate in plates:
        plate.scatter[:] = scatter


def _noted_if_constant(curve: RegressionComponent, X: Array, weights: Array) -> RegressionComponent:
    (U, observed), known = curve._split(X), curve._known
    with np.errstate(all="ignore"):
        precisions = curve._law.deviations(curve._scatter[None], observed, values := curve._values(U)) ** -2.0
        is_constant = are_constant(
            curve.function, values, precisions * weights, weights.sum(), known.spare_points
        )
    flat = attrs.evolve(known, notes=(CONSTANT,) * len(known.notes))
    return attrs.evolve(curve, uncertainty=flat) if is_constant.all() else curve


def _unfitted(model: RegressionComponent, reason: str) -> RegressionComponent:
    """A curve like another, all of whose numbers are unknown."""
    function = attrs.evolve(
        model.function,
        coefficients=np.nan * model.function.coefficients,
        intercept=np.nan * model.function.intercept,
    )
    known, notes = model._known, (f"not fitted: {reason}",) * len(model._known.notes)
    unknown = Uncertainty(np.full(len(notes), np.inf), notes, np.nan * known.roots, 1.0)
    return attrs.evolve(model, function=function, uncertainty=unknown, effects=None)


def on_curves(curves: Sequence[RegressionComponent]) -> Iterator[Note]:
    """Which curves were not fitted, and which are flat."""
    if unfitted := [i for i, curve in enumerate(curves) if not curve._is_fitted]:
        yield Note("not-fitted", "{clusters} could not be fitted. Its note in the table says why.", unfitted)
    if flat := [i for i, curve in enumerate(curves) if CONSTANT in curve._known.notes]:
        yield Note("flat", "{clusters} is flat: a constant fits its points about as well.", flat, warns=False)
