"""Fitting curves whose rows are all labelled, in time and memory that grow only as their number does.

The engine chooses the error distribution and the random effects on a sample of the curves. If there are more,
all are fitted under that model: side by side in plates if they can be, and otherwise a few at a time.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from afcec._arrays import Array, Indices, blocks, finite, rows_by_group, spread_evenly
from afcec._notes import Note
from afcec.density import Mixture
from afcec.engine.fits.memory import Solution
from afcec.engine.problem import Problem
from afcec.engine.steps.descent import Observer
from afcec.regression.component import RegressionComponent
from afcec.regression.estimates import CONSTANT, SEPARATED, Estimate, are_constant
from afcec.regression.families import least_size
from afcec.regression.models import Models
from afcec.regression.plates import fit_in_plates
from afcec.regression.selection import Ranking

# The curves that the engine fits together.
_SAMPLE = 16


class Outcome(NamedTuple):
    """The engine's solution, how the models ranked, and the final estimates."""

    solution: Solution
    ranking: Ranking
    estimate: Estimate

    @property
    def n_undetermined(self) -> int:
        """The parameters that have no standard error."""
        curves: Any = self.estimate.mixture.components[self.estimate.mixture.n_background :]
        return sum(int(np.isinf(curve._known.std_errors).sum()) for curve in curves)


def screened(
    models: Models,
    solve: Callable[[Models], Outcome],
    sizes: Array,
    shared: Sequence[str],
    observer: Observer,
) -> Outcome:
    """Fit each curve whose size is enough. The log-likelihood leaves out the shares, which labels give."""
    whole: Any = models.null_model
    first, needed = whole.n_background, least_size(whole.simplest)
    usable = np.flatnonzero(sizes >= needed * (1 - 1e-9))
    every = rows_by_group(whole.known - first, len(sizes))
    rows, sample = [every[i] for i in usable], spread_evenly(len(usable), _SAMPLE)
    solution, ranking, estimate = outcome = solve(_restricted(models, [rows[i] for i in sample]))
    model = {name: getattr(solution.problem, name) for name in ("candidates", "floor", "free_parameters")}
    whole = attrs.evolve(whole, **model)
    found = (
        _curves_of(outcome)
        if len(sample) == len(rows)
        else fit_in_plates(whole, estimate, rows, shared, observer)
    )
    if found is None:
        chosen, parts = (
            Models.only(whole),
            blocks(len(rows), len(rows) if shared else _SAMPLE),
        )
        lists, likelihoods = zip(
            *(_curves_of(solve(_restricted(chosen, rows[p]))) for p in parts), strict=True
        )
        found = [curve for own in lists for curve in own], sum(likelihoods)
    fitted, log_likelihood = dict(zip(usable.tolist(), found[0], strict=True)), found[1]
    curves = [
        fitted.get(i) or found[0][0]._unfitted(f"it has {size:g} of the {needed} points that it needs")
        for i, size in enumerate(sizes)
    ]
    votes = np.bincount(whole.known, whole.votes, first + len(curves))
    votes[first:] *= [curve._is_fitted for curve in curves]
    mixture = Mixture(votes / votes.sum(), (*estimate.mixture.components[:first], *curves))
    if len(sample) < len(curves):
        cost = -(log_likelihood + votes @ finite(mixture.log_weights)) / whole.total_weight
        solution = Solution(whole, mixture, [cost], solution.n_iter, solution.converged, solution.path)
    return Outcome(solution, ranking, Estimate(mixture, log_likelihood, estimate.is_at_peak))


def _restricted(models: Models, curves: Sequence[Indices]) -> Models:
    """The models of only some of the curves, each of which is given by its rows."""
    rows = np.sort(np.concatenate(curves))

    def on_rows(problem: Any) -> Problem:
        known = np.unique(problem.known[rows], return_inverse=True)[1] + problem.n_background
        groups = None if problem.groups is None else np.unique(problem.groups[rows], return_inverse=True)[1]
        X, weights = problem.X[rows], problem.weights[rows]
        return attrs.evolve(problem, X=X, weights=weights, known=known, groups=groups)  # type: ignore[no-any-return]

    return attrs.evolve(models, build=lambda model: on_rows(models[model]))


def _curves_of(outcome: Outcome) -> tuple[list[RegressionComponent], float]:
    """The curves that the engine has fitted, with a note on the flat ones, and their log-likelihood."""
    problem, (mixture, log_likelihood, _) = outcome.solution.problem, outcome.estimate
    curves: list[Any] = list(mixture.components[problem.n_background :])
    for i, curve in enumerate(curves):
        is_own = problem.known == i + problem.n_background
        (U, observed), weights = curve._split(problem.X[is_own]), problem.weights[is_own]
        with np.errstate(all="ignore"):
            rows = observed, curve._values(U), weights[None]
            (is_flat,) = are_constant(curve, curve._scatter[None], *rows, curve._known.spare_points)
        if is_flat and SEPARATED not in curve._known.notes:
            curves[i] = curve._with_note(CONSTANT)
        if not problem.simplest.n_shared:
            curves[i] = attrs.evolve(curves[i], uncertainty=attrs.evolve(curves[i]._known, n_common=0))
    return curves, log_likelihood - float(problem.votes @ mixture.log_weights[problem.known])


def on_curves(curves: Sequence[RegressionComponent]) -> Iterator[Note]:
    """Which curves were not fitted, and which are flat."""
    if unfitted := [i for i, curve in enumerate(curves) if not curve._is_fitted]:
        yield Note("not-fitted", "{clusters} could not be fitted. Its note in the table says why.", unfitted)
    if flat := [i for i, curve in enumerate(curves) if CONSTANT in curve._known.notes]:
        yield Note("flat", "{clusters} is flat: a constant fits its points about as well.", flat, warns=False)
