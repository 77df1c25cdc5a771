"""The Levenberg-Marquardt method, for many small problems at once.

Arrays run over g problems, t parameters and n residuals.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array, Indices, Mask

# The dampings from which a step takes the least that keeps it within its trust region.
_DAMPINGS = np.append(0, np.geomspace(1e-24, 1e8, 65))[:, None]
# A parameter that would change by more than this share of itself is also tried on a logarithmic scale.
_LARGE_CHANGE = 0.2
# The step of a finite difference, as a share of the parameter.
_STEP = 1e-7


def solve_least_squares(
    residuals: Callable[[Array, Indices], ArrayLike],
    starts: ArrayLike,
    *,
    jacobian: Callable[[Array, Indices], ArrayLike] | None = None,
    bounds: tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf),
    max_steps: int = 100,
    tol: float = 1e-12,
) -> tuple[Array, Array]:
    """Minimise many sums of squares together, by the Levenberg-Marquardt method.

    This is the solver behind `NonlinearFamily`. The problems may be several starts for one fit, or one
    fit for each of several sets of points.

    Parameters
    ----------
    residuals : callable
        Takes rows of parameters (m, t), and the number of the problem that each row belongs to (m,). Returns
        their residuals (m, n). A row with fewer that are NaN or infinite is better, whatever its sum.
    starts : array-like of shape (g, t)
    jacobian : callable, optional
        Takes the same, and returns the residuals' derivatives (m, t, n). By default, finite differences.
    bounds : (lowest, highest), optional
        Each is a number, or t of them.
    max_steps : int, default=100
    tol : float, default=1e-12
        A problem stops when a step would gain less than this share of its sum.

    Returns
    -------
    parameters : ndarray of shape (g, t)
    sums : ndarray of shape (g,)
        Infinite if a residual is not finite.

    Examples
    --------
    >>> targets = np.array([[4.0], [9.0]])
    >>> solve_least_squares(lambda p, problems: p**2 - targets[problems], [[1.0], [1.0]])[0].round(6)
    array([[2.],
           [3.]])
    """
    starts = np.asarray(starts, np.float64)
    if starts.ndim != 2:
        raise ValueError(f"starts must have shape (g, t), a row for each problem; got {starts.shape}.")
    with np.errstate(all="ignore"):
        best = _Residuals(residuals, jacobian, *map(np.asarray, bounds)).descend(starts, max_steps, tol)
    return best.parameters, np.where(best.missed > 0, np.inf, best.errors)


def finite_differences(function: Callable[[Array], Array], at: Array, steps: Array | None = None) -> Array:
    """The derivatives (g, t, n) at g rows of parameters, of a function that maps m rows to (m, n).

    The function is called once, with t + 1 consecutive rows for each of those.
    """
    g, t = at.shape
    if steps is None:
        steps = _STEP * np.where(at != 0, np.abs(at), 1)
    perturbed = at[:, None] + np.eye(t + 1, t) * steps[:, None]  # The last of each is not moved.
    values = function(perturbed.reshape(g * (t + 1), t)).reshape(g, t + 1, -1)
    return (values[:, :-1] - values[:, -1:]) / steps[:, :, None]


@dataclass
class Trials:
    """Some values of the parameters, and how well they fit. Every array has a row for each."""

    parameters: Array  # (g, t)
    residuals: Array  # (g, n)
    missed: Array  # (g,): the number of points where the model is undefined
    errors: Array  # (g,): the sum of squares

    def take(self, rows: Any) -> Self:
        return type(self)(*[table[rows] for table in vars(self).values()])

    def ranking(self) -> Indices:
        """The best first: a trial must not win by being undefined at some points."""
        return np.lexsort([self.errors, self.missed])

    def beat(self, others: Self, share: float = 0.0, rows: Any = slice(None)) -> Mask:
        """Which are better than their rivals, some `rows` of the others, by over a share of the error."""
        missed, is_lower = others.missed[rows], self.errors < others.errors[rows] * (1 - share)
        return (self.missed < missed) | ((self.missed == missed) & is_lower)  # type: ignore[no-any-return]

    def improve(self, rows: Indices, rivals: Self) -> Mask:
        """Replace the trials in `rows` by their rivals wherever those are better, and say where."""
        wins = rivals.beat(self, rows=rows)
        if count := np.count_nonzero(wins):
            if count < len(rows):
                rows, rivals = rows[wins], rivals.take(wins)
            for name, table in vars(self).items():
                table[rows] = getattr(rivals, name)
        return wins


T = TypeVar("T", bound=Trials)


class LeastSquares(ABC, Generic[T]):
    """Problems of one form. Callers silence numpy's warnings, since a trial may well overflow."""

    low: Array
    high: Array

    @abstractmethod
    def at(self, parameters: Array, problems: Any = slice(None)) -> T:
        """Evaluate some of the problems, with their parameters held within the bounds."""

    @abstractmethod
    def _derivatives(self, trials: T, problems: Indices) -> Array:
        """How fast the residuals fall with each parameter, of shape (g, t, n)."""

    def _least_errors(self, problems: Indices) -> Array | float:
        """The errors that are rounding, and not worth a step."""
        return 0.0

    def descend(self, starts: Array, steps: int, tol: float, *, stop_at_gain: bool = False) -> T:
        """Take steps from each start, until under `tol` of its error can be gained.

        With `stop_at_gain`, a problem stops at its first step that succeeds.
        """
        best = self.at(starts, np.arange(len(starts)))
        active = np.flatnonzero(best.errors < np.inf)
        radii = np.full(len(starts), np.inf)
        units = np.full(starts.shape, 1e-300)
        for _ in range(steps if starts.size else 0):
            if not len(active):
                break
            here = best if len(active) == len(starts) else best.take(active)
            derivatives = self._free_jacobian(here, active)
            # As in MINPACK, a parameter is measured by the largest effect that it has had.
            units[active] = np.maximum(units[active], np.abs(derivatives).max(axis=2))
            step, gains = _damped_steps(derivatives / units[active, :, None], here.residuals, radii[active])
            is_worthwhile = gains > tol * here.errors + self._least_errors(active)
            if not is_worthwhile.any():
                break
            active, step = active[is_worthwhile], step[is_worthwhile]
            wins = self._try(best, active, step / units[active])
            radii[active] = np.hypot.reduce(np.abs(step), axis=1) * np.where(wins, 3, 0.25)
            if stop_at_gain:
                active = active[~wins]
        return best

    def _free_jacobian(self, trials: T, problems: Indices) -> Array:
        """The derivatives, with none for a parameter that is pressed against its bound."""
        derivatives = self._derivatives(trials, problems)
        gradient = np.einsum("gtn,gn->gt", derivatives, trials.residuals)
        is_held = np.where(gradient < 0, trials.parameters <= self.low, trials.parameters >= self.high)
        derivatives[is_held | ~np.isfinite(gradient)] = 0
        return derivatives

    def _try(self, best: T, problems: Indices, change: Array) -> Mask:
        """Keep each change that is for the better, and say which were."""
        start = best.parameters[problems]
        wins = best.improve(problems, self.at(start + change, problems))
        if wins.all():
            return wins
        # The A of A*exp(r*x) must change by decades as r moves, which no straight step follows.
        is_large = (np.abs(change) > _LARGE_CHANGE * np.abs(start)) & (start != 0)
        if (again := ~wins & is_large.any(axis=1)).any():
            curved = np.where(is_large, start * np.exp(change / start), start + change)
            wins[again] = best.improve(problems[again], self.at(curved[again], problems[again]))
        return wins


@dataclass
class _Residuals(LeastSquares[Trials]):
    """Problems that are given by a function."""

    function: Callable[[Array, Indices], Any]
    jacobian: Callable[[Array, Indices], Any] | None
    low: Array
    high: Array

    def at(self, parameters: Array, problems: Any = slice(None)) -> Trials:
        parameters = parameters.clip(self.low, self.high)
        residuals = self._residuals(parameters, problems)
        is_defined = np.isfinite(residuals)
        residuals = np.where(is_defined, residuals, 0)
        return Trials(parameters, residuals, np.sum(~is_defined, axis=1), np.sum(residuals**2, axis=1))

    def _residuals(self, parameters: Array, problems: Indices) -> Array:
        residuals = np.asarray(self.function(parameters, problems), np.float64)
        if residuals.ndim != 2 or len(residuals) != len(parameters):
            raise ValueError(
                f"residuals must return a row for each row of parameters; for {parameters.shape} it gave "
                f"the shape {residuals.shape}."
            )
        return residuals

    def _derivatives(self, trials: Trials, problems: Indices) -> Array:
        if self.jacobian:
            derivatives = np.asarray(self.jacobian(trials.parameters, problems), np.float64)
        else:
            repeated = problems.repeat(trials.parameters.shape[1] + 1)
            derivatives = finite_differences(lambda rows: self._residuals(rows, repeated), trials.parameters)
        return np.where(np.isfinite(derivatives), -derivatives, 0)


def _damped_steps(derivatives: Array, residuals: Array, radii: Array) -> tuple[Array, Array]:
    """The best linearised step within each radius, and what it should take off the error."""
    if derivatives.shape[1] == 1:  # Along a line, the undamped step is just cut short.
        gradient, curvature = (
            np.einsum("gn,gn->g", derivatives[:, 0], other) for other in (residuals, derivatives[:, 0])
        )
        length = np.minimum(np.abs(gradient) / np.maximum(curvature, 1e-300), radii)
        return np.copysign(length, gradient)[:, None], length * (2 * np.abs(gradient) - length * curvature)
    left, singular, right = np.linalg.svd(derivatives.swapaxes(1, 2), full_matrices=False)
    singular = np.where(singular > 1e-13 * singular[:, :1], singular, 0)[:, None]
    reach = residuals[:, None] @ left
    options = singular * reach / np.maximum(singular**2 + _DAMPINGS * singular[..., :1] ** 2, 1e-300)
    too_long = (np.linalg.norm(options, axis=2) > radii[:, None]).sum(axis=1)
    step = options[np.arange(len(radii)), np.minimum(too_long, len(_DAMPINGS) - 1), None]
    taken = singular * step
    return (step @ right)[:, 0], (taken * (2 * reach - taken)).sum(axis=(1, 2))
