"""Families with parameters that do not enter linearly, fitted by variable projection."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array
from afcec.family import precision
from afcec.family.base import FitError, shape_limits
from afcec.family.branches import on_branch
from afcec.family.contract import FittedFunction, FunctionFamily, fit_arguments, stacked
from afcec.family.multistart import quick_search, thorough_search, warm_search
from afcec.family.projection import VariableProjection, compiled, parts_table
from afcec.family.solver import Trials, finite_differences


class NonlinearFamily(FunctionFamily):
    """Functions ``parts[0] + b1 * parts[1] + ... + constant``, whose parts depend on a `shape`.

    Define `shape_names`, `parts` and `guesses`. The best guesses are refined by the
    Levenberg-Marquardt method, and the linear coefficients are solved in closed form at each
    step. A fitted function's coefficients are the shape, followed by the linear ones. The rest is optional:

    - The search: `shape_bounds`, `is_compilable`, `gradient` or `gradients`, and `is_elementwise`.
    - What users read: `equivalent_shapes`, `lowest_alias`, `starting_values`, `is_conventional`.
    - Any other member of `FunctionFamily`.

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
    #: Whether `parts` also takes arrays of shape (g, n), with a value for each point. Groups that differ in
    #: their parameters are then evaluated all at once.
    is_elementwise: ClassVar[bool] = False
    #: Whether `parts` does only arithmetic and numpy's elementary functions, on ``X[:, i]`` and the shape.
    #: It is then recorded once, differentiated exactly, and run compiled. The family must be hashable.
    is_compilable: ClassVar[bool] = False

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
    def guesses(self, X: Array, y: Array) -> Array | Iterator[Array]:
        """Shapes to start from. A thousand are cheap, and only the best few are refined.

        Parameters
        ----------
        X : ndarray of shape (n, q)
        y : ndarray of shape (n,)

        Returns
        -------
        ndarray of shape (g, t), or an iterator of them
            Later batches are asked for only while the starts disagree on the best shape.
        """

    # The search.

    def shape_bounds(self) -> Mapping[str, Any] | Sequence[Any]:
        """A ``(low, high)`` for each parameter of the shape, by name or in order. None leaves a side open."""
        return {}

    def _shape_limits(self) -> tuple[Array, Array]:
        return shape_limits(self.name, self.shape_names, self.shape_bounds())

    def gradient(self, X: Array, coefficients: Array) -> Array:
        """The derivatives of `evaluate` by the shape, of shape (n, t). By default, differences."""
        return self._default_gradients(X, coefficients[None])[0].T  # type: ignore[no-any-return]

    def gradients(self, X: Array, coefficients: Array) -> Array:
        """The gradients of g functions at once. Override it if that is quicker than `gradient` for each.

        Parameters
        ----------
        X : ndarray of shape (n, q)
        coefficients : ndarray of shape (g, t + m)

        Returns
        -------
        ndarray of shape (g, t, n)
        """
        if type(self).gradient is NonlinearFamily.gradient:
            return self._default_gradients(X, coefficients)
        return np.array([self.gradient(X, row).T for row in coefficients])

    def _default_gradients(self, X: Array, coefficients: Array) -> Array:
        t = len(self.shape_names)
        if self.is_compilable and t:
            return compiled(self, X.shape[1], has_intercept=False).by_shape(X.T[None], coefficients)
        linear = coefficients[:, t:].repeat(t + 1, axis=0)

        def values(shapes: Array) -> Array:
            table = parts_table(self, X, shapes.T[:, :, None])
            return table[0] + np.einsum("gm,mgn->gn", linear, table[1:])  # type: ignore[no-any-return]

        return finite_differences(values, coefficients[:, :t])

    # What users read.

    def equivalent_shapes(self, shape: Array) -> Array:
        """Shapes that may give the same function as this one, the simplest first. By default, none.

        Parameters
        ----------
        shape : ndarray of shape (t,)

        Returns
        -------
        ndarray of shape (g, t)
            Those that give another function are ignored.
        """
        return np.empty((0, len(shape)))

    @property
    def starting_values(self) -> dict[str, float]:
        """Any that the user gave, by name. Of two sets of values for one curve, the nearer is fitted."""
        return {}

    def is_conventional(self, coefficients: Array) -> bool:
        """False if users would expect another order of these numbers, as when a top lies below its bottom."""
        return True

    def lowest_alias(self, X: Array, shape: Array) -> Array:
        """The shape with any frequency folded to what evenly spaced points resolve. By default, as it is."""
        return shape

    def _origin_advice(self, origin: Array) -> str:
        """Tell the user how to measure the coordinates from another origin (q,), for an error's message."""
        return f"Subtract {', '.join(f'{value:.15g}' for value in origin)} from the explanatory column(s)."

    # The members of `FunctionFamily` that follow from those.

    @property
    def is_exact(self) -> bool:
        return True

    # With no shape left the family is linear, and the fast engine serves it through these.

    @property
    def is_linear(self) -> bool:
        return not self.shape_names

    def basis(self, X: Array) -> Array:
        if not self.is_linear:
            raise TypeError(f"The family {self.name!r} is not linear in its parameters, so it has no basis.")
        return parts_table(self, X, ())[1:].T

    def offset(self, X: Array) -> Array | float | None:
        return self.parts(X, ())[0] if self.is_linear else None

    def evaluate(self, X: Array, coefficients: Array) -> Array:
        if self.is_linear:
            return super().evaluate(X, coefficients)
        if coefficients.ndim > 1:
            return np.column_stack([self.evaluate(X, column) for column in coefficients.T])
        t = len(self.shape_names)
        table = parts_table(self, X, coefficients[:t])
        return table[0] + coefficients[t:] @ table[1:]  # type: ignore[no-any-return]

    def named_parameters(self, coefficients: Array, intercept: float) -> dict[str, float]:
        shape, linear = np.split(coefficients, [len(self.shape_names)])
        named = dict(zip(self.shape_names, shape.tolist(), strict=True))
        return named | super().named_parameters(linear, intercept)

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> FittedFunction:
        X, y, weights = fit_arguments(X, y, sample_weight)
        if (known := np.isfinite(np.column_stack([X, y])).all(axis=1)).any():  # As a linear fit does.
            X, y, weights = X[known], y[known], weights[known]
        return precision.checked_fit(
            self, lambda U: self._search(U, y, weights, thorough_search), X, y, weights
        )

    def rough_fit(self, X: Array, y: Array, sample_weight: Array | None = None) -> FittedFunction:
        return self._search(*fit_arguments(X, y, sample_weight), quick_search)

    def refit(
        self, previous: FittedFunction, X: Array, y: Array, sample_weight: Array | None = None
    ) -> FittedFunction:
        if self.is_linear:
            return self.rough_fit(X, y, sample_weight)
        starts = (output.coefficients[: len(self.shape_names)] for output in previous.outputs)
        return self._search(*fit_arguments(X, y, sample_weight), lambda own: warm_search(own, next(starts)))

    def _search(
        self, X: Array, y: Array, weights: Array, search: Callable[[VariableProjection], Trials]
    ) -> FittedFunction:
        if self.is_linear:
            return super().fit(X, y, weights)
        if y.ndim > 1:  # Each output has a shape of its own.
            return stacked([self._search(X, column, weights, search) for column in y.T])
        with np.errstate(all="ignore"):
            problem = VariableProjection(self, X, y, weights)
            if (best := search(problem)).missed[0] == len(y):
                raise FitError(f"The family {self.name!r} is undefined at every point. Shift the data.")
            is_final = search is thorough_search
            function = problem.function(problem.shapes(best)[0]) if is_final else problem.rough_function(best)
        if search in (quick_search, thorough_search) and self.starting_values.keys() not in (
            {*self.shape_names},
            set(),
        ):
            return on_branch(function, np.array([X.min(axis=0), X.max(axis=0)]), self.starting_values)
        return function
