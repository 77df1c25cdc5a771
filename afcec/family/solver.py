"""Many small least-squares problems at once, and how they are handed to the compiled solver.

Arrays run over g problems, t nonlinear and m linear parameters, d columns, n points and r equations.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array, Indices, Mask
from afcec.family.tracing import Program, plain

# The step of a finite difference, as a share of the parameter.
_STEP = 1e-7
_UNBOUNDED = np.array([[-np.inf], [np.inf]])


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
        best = _Residuals(residuals, jacobian, starts, bounds).descend(starts, max_steps, tol)
    return best.numbers, np.where(best.missed > 0, np.inf, best.errors)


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


class Trials(NamedTuple):
    """Some values of the parameters, and how well they fit. Every array has a row for each."""

    numbers: Array  # (g, t + m)
    missed: Indices  # the number of points where the model is undefined
    errors: Array  # the sum of squares
    ranks: Indices  # the number of linear parameters that are not redundant

    def take(self, rows: Any) -> Trials:
        return Trials._make(table[rows] for table in self)

    def replace(self, rows: Any, others: Trials) -> None:
        for table, other in zip(self, others, strict=True):
            table[rows] = other

    @staticmethod
    def joined(*parts: Trials) -> Trials:
        return Trials._make(map(np.concatenate, zip(*parts, strict=True)))

    def ranking(self) -> Indices:
        """The best first: a trial must not win by being undefined at some points."""
        return np.lexsort([self.errors, self.missed])

    def beat(self, others: Trials, share: float = 0.0) -> Mask:
        """Which are better than their rivals, by over a share of the error."""
        is_lower = self.errors < others.errors * (1 - share)
        return (self.missed < others.missed) | ((self.missed == others.missed) & is_lower)  # type: ignore[no-any-return]


@dataclass
class LeastSquares(ABC):
    """Fitting ``parts[0] + linear @ parts[1:]`` to targets. Callers silence numpy's warnings.

    Consecutive problems share each set of points, and each set of targets.
    """

    points: Array  # (any, d, n)
    observed: Array  # (any, 2, n): the targets, and the roots of the weights
    bounds: Array  # (2, t or more): the least and the greatest first parameters; or one such for each problem
    n_nonlinear: int
    rank: int  # of the Jacobian, at most
    programs: tuple[Program, Program] | None = None  # which take the place of the two methods below
    n_equations: int = 1

    @abstractmethod
    def parts(self, numbers: Array, problems: Indices, g: int) -> Array:
        """The parts (any, 1 + m, r·n) of some of g problems."""

    @abstractmethod
    def jacobian(self, numbers: Array, problems: Indices, g: int) -> Array:
        """The derivatives (any, t, r·n) of their fitted values."""

    def descend(self, starts: Array, steps: int, tol: float, gains: int | None = None) -> Trials:
        """Take steps from each start, until under `tol` of its error can be gained, or so many have gained.

        A start has t numbers or more. Any beyond t + m are constants of its problem.
        """
        from afcec.kernels import descent as kernel
        from afcec.kernels.program import BLOCK, NO_PROGRAM

        (g, given), t, r = starts.shape, self.n_nonlinear, self.n_equations
        starts, low, high = starts.astype(np.float64), self.bounds[..., 0, :t], self.bounds[..., 1, :t]
        starts[:, :t] = np.minimum(np.maximum(starts[:, :t], low), high)
        if self.programs:
            code, first, m = (self.programs[0].code, self.programs[1].code), None, self.programs[0].n_rows - 1
        else:
            first = self.parts(starts, np.arange(g), g)
            code, m = (NO_PROGRAM, NO_PROGRAM), first.shape[1] - 1
        bounds = np.empty((g if self.bounds.ndim > 2 else 1, 2, t + m))
        bounds[:], bounds[..., : self.bounds.shape[-1]] = _UNBOUNDED, self.bounds
        numbers, states = np.zeros((2, g, max(t + m, given))), np.empty(g, kernel.STATE)
        numbers[:, :, :given] = starts
        states[:] = kernel.PARTS, steps if t else 0, gains or steps, 2**62, 0, 0, np.inf, np.inf, np.inf
        n, size, count = r * self.observed.shape[2], max(t, m) + 1, 1 if self.programs else g
        tables, bases = np.empty((count, size, n)), np.empty((count, m + 3, n))
        shapes = (max(map(len, code)), BLOCK), self.points.shape[1:], (2, n), (t + 1, 2 * t), (size + 2, size)
        data: Any = code, plain(self.points), plain(self.observed), bounds, (r, self.rank, float(tol))
        work = states, numbers, np.zeros((g, t + 2, t + 1)), tables, bases
        advance = partial(kernel.descend, *data, *work, (*map(np.empty, shapes), np.empty(size, np.intp)))  # type: ignore[call-arg]
        if first is not None:
            tables[:, : m + 1] = first
        advance()
        while first is not None and self._answered(states["request"], numbers, tables):
            advance()
        return Trials(numbers[0, :, : t + m], states["missed"], states["error"], states["rank"])

    def _answered(self, requests: Indices, numbers: Array, tables: Array) -> bool:
        """Put in the tables what each problem has asked for. Returns whether any has."""
        from afcec.kernels.descent import DONE, JACOBIAN, PARTS

        for request, at, function in (PARTS, numbers[1], self.parts), (JACOBIAN, numbers[0], self.jacobian):
            if len(problems := np.flatnonzero(requests == request)):
                answers = function(at[problems], problems, len(requests))
                tables[problems, : answers.shape[1]] = answers
        return bool((requests != DONE).any())


class _Residuals(LeastSquares):
    """Problems that are given by a function."""

    def __init__(self, function: Callable[..., Any], derivatives: Any, starts: Array, bounds: Any) -> None:
        self._function, self._derivatives, t = function, derivatives, starts.shape[1]
        limits = np.array([np.broadcast_to(side, t) for side in bounds], np.float64)
        n = self.parts(starts.clip(*limits), np.arange(len(starts)), 0).shape[2]
        super().__init__(np.empty((1, 0, n)), np.array([[np.zeros(n), np.ones(n)]]), limits, t, t)

    def parts(self, numbers: Array, problems: Indices, g: int) -> Array:
        residuals = np.asarray(self._function(numbers, problems), np.float64)
        if residuals.ndim != 2 or len(residuals) != len(numbers):
            raise ValueError(
                f"residuals must return a row for each row of parameters; for {numbers.shape} it gave "
                f"the shape {residuals.shape}."
            )
        return residuals[:, None]

    def jacobian(self, numbers: Array, problems: Indices, g: int) -> Array:
        if self._derivatives:
            return np.asarray(self._derivatives(numbers, problems), np.float64)
        repeated = problems.repeat(numbers.shape[1] + 1)
        return finite_differences(lambda rows: self.parts(rows, repeated, g), numbers)
