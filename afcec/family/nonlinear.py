"""Families with parameters that do not enter linearly, fitted by variable projection."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array, spread_evenly
from afcec.family import least_squares
from afcec.family.contract import FitError, FittedFunction, FunctionFamily, fit_arguments

_SCAN_ROWS = 200
_GUESSES_REFINED = 3
# A warm start gets few steps, since the engine will come back for more.
_COLD_STEPS, _WARM_STEPS = 40, 8
# Past this a value counts as undefined, since its square could overflow.
_LARGEST = 1e120


class NonlinearFamily(FunctionFamily):
    """Functions ``parts[0] + b1 * parts[1] + ... + constant``, whose parts depend on a `shape`.

    Define `shape_names`, `parts` and `guesses`. The best guesses are refined by
    `scipy.optimize.least_squares`, and the linear coefficients are solved in closed form at each
    step. A fitted function's coefficients are the shape, followed by the linear ones.

    Examples
    --------
    >>> class Decay(NonlinearFamily):
    ...     shape_names = ("rate",)
    ...
    ...     def parts(self, X, shape):
    ...         return [0, np.exp(-shape[0] * X[:, 0])]
    ...
    ...     def guesses(self, X, y):
    ...         return np.geomspace(0.1, 10, 8)[:, None] / X.std()
    >>> x = np.linspace(0, 4, 50)
    >>> Decay().fit(x, 3 * np.exp(-2 * x)).coefficients.round(4)
    array([2., 3.])
    """

    __slots__ = ()

    @property
    @abstractmethod
    def shape_names(self) -> Sequence[str]:
        """The names of the t parameters that do not enter linearly."""

    @abstractmethod
    def parts(self, X: Array, shape: Any) -> Sequence[Any]:
        """The term without a coefficient, and then each term that has one.

        Parameters
        ----------
        X : ndarray of shape (n, q)
        shape : sequence of t numbers
            To try g guesses at once, each is an array of shape (g, 1), and must broadcast.

        Returns
        -------
        sequence of 1 + m numbers or arrays of shape (n,), or (g, n)
        """

    @abstractmethod
    def guesses(self, X: Array, y: Array) -> Array:
        """Shapes to start from. A thousand are cheap, and only the best few are refined.

        Parameters
        ----------
        X : ndarray of shape (n, q)
        y : ndarray of shape (n,)

        Returns
        -------
        ndarray of shape (g, t)
        """

    def shape_bounds(self) -> tuple[ArrayLike, ArrayLike]:
        """The lowest and the highest shape, each a number or t of them. By default, none."""
        return -np.inf, np.inf

    def gradient(self, X: Array, coefficients: Array) -> Array:
        """The derivatives of `evaluate` by the shape, of shape (n, t). By default, differences."""
        t = len(self.shape_names)
        steps = 1e-7 * np.where(coefficients[:t] != 0, np.abs(coefficients[:t]), 1)
        nudged = coefficients + np.eye(t, len(coefficients)) * steps[:, None]
        here = self.evaluate(X, coefficients)
        return np.column_stack([self.evaluate(X, row) - here for row in nudged]) / steps

    # With no shape left the family is linear, and the fast engine serves it through these.

    @property
    def is_linear(self) -> bool:
        return not self.shape_names

    def basis(self, X: Array) -> Array:
        if not self.is_linear:
            raise TypeError(f"The family {self.name!r} is not linear in its parameters, so it has no basis.")
        return self._table(X, ())[1:].T

    def offset(self, X: Array) -> Array | None:
        fixed: Any = self.parts(X, ())[0] if self.is_linear else 0
        return fixed if np.ndim(fixed) else None  # A constant is left to the intercept.

    def evaluate(self, X: Array, coefficients: Array) -> Array:
        if self.is_linear:
            return super().evaluate(X, coefficients)
        if coefficients.ndim > 1:
            return np.column_stack([self.evaluate(X, column) for column in coefficients.T])
        t = len(self.shape_names)
        table = self._table(X, coefficients[:t])
        return table[0] + coefficients[t:] @ table[1:]  # type: ignore[no-any-return]

    def named_parameters(self, coefficients: Array, intercept: float) -> dict[str, float]:
        shape, linear = np.split(coefficients, [len(self.shape_names)])
        return dict(zip(self.shape_names, shape.tolist(), strict=True)) | super().named_parameters(
            linear, intercept
        )

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> FittedFunction:
        if self.is_linear:
            return super().fit(X, y, sample_weight)
        return self._fit(*fit_arguments(X, y, sample_weight), None)

    def refit(
        self, previous: FittedFunction, X: Array, y: Array, sample_weight: Array | None = None
    ) -> FittedFunction:
        if self.is_linear:
            return self.fit(X, y, sample_weight)
        return self._fit(*fit_arguments(X, y, sample_weight), previous.coefficients[: len(self.shape_names)])

    def _fit(self, X: Array, y: Array, weights: Array, start: Array | None) -> FittedFunction:
        if y.ndim > 1:  # Each output has a shape of its own.
            fits = [
                self._fit(X, y[:, i], weights, None if start is None else start[:, i])
                for i in range(y.shape[1])
            ]
            coefficients, intercept = (
                np.column_stack([f.coefficients for f in fits]),
                [f.intercept for f in fits],
            )
            return FittedFunction(self, coefficients, intercept, sum(f.n_parameters for f in fits))
        with np.errstate(all="ignore"):
            is_warm = start is not None and _is_defined(self._table(X, start)).all()
            starts = [start] if is_warm and start is not None else self._best_guesses(X, y, weights)
            refined = [
                _Projection(self, X, y, weights, shape).refine(_WARM_STEPS if is_warm else _COLD_STEPS)
                for shape in starts
            ]
        return min(refined, key=lambda result: result[0])[1]

    def _table(self, X: Array, shape: Any) -> Array:
        """The parts as one array: (1 + m, n), or (1 + m, g, n) for g shapes."""
        parts = self.parts(X, shape)
        table = np.empty(
            (len(parts), *np.shape(shape)[1:2], len(X)), dtype=X.dtype if X.dtype == object else None
        )
        for row, part in zip(table, parts, strict=True):
            row[...] = part
        return table

    def _best_guesses(self, X: Array, y: Array, weights: Array) -> list[Array]:
        """Rank every guess at once on a sample: first by the points it covers, then by its error."""
        rows = np.union1d(spread_evenly(len(X), _SCAN_ROWS), [X.argmin(axis=0), X.argmax(axis=0)])
        X, y, weights = X[rows], y[rows], weights[rows]
        guesses = np.clip(np.asarray(self.guesses(X, y), dtype=np.float64), *self.shape_bounds())
        guesses = guesses[np.isfinite(guesses).all(axis=1)]
        table = self._table(X, guesses.T[:, :, None])
        defined = _is_defined(table)
        if not defined.any():
            raise FitError(f"The family {self.name!r} is undefined at every point. Shift the data.")
        table[:, ~defined] = 0
        table[0] = y - table[0]

        shares = defined * weights
        table -= np.einsum("mgn,gn->mg", table, shares)[:, :, None] / shares.sum(axis=1, keepdims=True)
        table *= np.sqrt(shares)
        for i in range(len(table) - 1, 0, -1):  # Gram-Schmidt leaves the residuals in row 0.
            overlaps = np.einsum("mgn,gn->mg", table[: i + 1], table[i])
            table[:i] -= np.nan_to_num(overlaps[:i] / overlaps[i], posinf=0, neginf=0)[:, :, None] * table[i]
        order = np.lexsort([np.einsum("gn,gn->g", table[0], table[0]), -defined.sum(axis=1)])
        return [guesses[i] for i in order[:_GUESSES_REFINED] if defined[i].any()]


def _is_defined(table: Array) -> Any:
    return (np.abs(table) < _LARGEST).all(axis=0)


class _Projection:
    """The residuals as a function of the shape alone, with the best linear coefficients for each."""

    def __init__(self, family: NonlinearFamily, X: Array, y: Array, weights: Array, start: Array) -> None:
        # The points are fixed at the start: a shape must not win by becoming undefined at some.
        table = family._table(X, start)
        rows = _is_defined(table)
        self.uncovered = len(X) - int(rows.sum())
        self.family, self.X, self.y, self.weights = family, np.asfortranarray(X[rows]), y[rows], weights[rows]
        self.root, self.shares, self.start = np.sqrt(self.weights), self.weights / self.weights.sum(), start
        self.ridge = 1e-14 * len(rows) * np.eye(len(table) - 1)
        self.shape = np.full_like(start, np.nan)

    def _move_to(self, shape: Array) -> None:
        if (shape == self.shape).all():
            return
        self.shape, table = shape.copy(), self.family._table(self.X, shape)
        self.is_defined = _is_defined(table).all()
        if self.is_defined:
            table[0] = self.y - table[0]
            table -= (table @ self.shares)[:, None]
            table *= self.root
            lengths = np.abs(table[1:]).max(axis=1, initial=1 / _LARGEST)
            self.design = table[1:] / lengths[:, None]
            # Only the path is steered by these normal equations. The result is solved by QR.
            self.inverse = np.linalg.inv(self.design @ self.design.T + self.ridge)
            solution = self.inverse @ (self.design @ table[0])
            self.linear, self.errors = solution / lengths, solution @ self.design - table[0]

    def residuals(self, shape: Array) -> Array:
        self._move_to(shape)
        return self.errors if self.is_defined else np.full(len(self.y), _LARGEST)

    def jacobian(self, shape: Array) -> Array:
        """Kaufman's approximation: the gradient, less what the linear coefficients can absorb."""
        self._move_to(shape)
        gradient = self.family.gradient(self.X, np.concatenate([shape, self.linear])).T
        gradient = np.where(np.abs(gradient) < _LARGEST, gradient, 0)
        gradient = (gradient - (gradient @ self.shares)[:, None]) * self.root
        return (gradient - gradient @ self.design.T @ self.inverse @ self.design).T  # type: ignore[no-any-return]

    def refine(self, steps: int) -> tuple[tuple[int, float], FittedFunction]:
        """The nearest best function, and a key by which lower is better."""
        from scipy.optimize import least_squares as minimise

        bounds = self.family.shape_bounds()
        is_free = not any(np.isfinite(bound).any() for bound in bounds) and len(self.y) >= len(self.start)
        result = minimise(
            self.residuals,
            self.start,
            self.jacobian,
            bounds,
            "lm" if is_free else "trf",
            ftol=1e-5,
            x_scale="jac",
            gtol=1e-8 if is_free else None,  # For "trf" it is absolute, and so would depend on units.
            max_nfev=steps,
        )
        shape = result.x if _is_defined(self.family._table(self.X, result.x)).all() else self.start
        table = self.family._table(self.X, shape)
        linear, intercept, freedom = least_squares.solve(
            table[1:].T, (self.y - table[0])[:, None], self.weights
        )
        function = FittedFunction(self.family, [*shape, *linear[:, 0]], intercept[0], len(shape) + freedom)
        return (self.uncovered, float(self.weights @ (self.y - function(self.X)) ** 2)), function
