"""The contract between a family of functions and the engine, and the function that a fit returns."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import BLOCK, MANY_ROWS, Array, blocks, by_value, frozen_array
from afcec._columns import by_name
from afcec.family import least_squares
from afcec.family.base import Family, FitError, implements

if TYPE_CHECKING:
    from sympy import Expr, Symbol

# The subclasses that `+`, `*` and the `from_` methods build. Each enters itself, and is not imported.
DERIVED: dict[str, Callable[..., FunctionFamily]] = {}


class FunctionFamily(Family):
    """A set of functions along which a cluster may bend.

    Write `basis`, and the family is complete and runs on the fast engine. For parameters that are not
    linear, use `from_function` or `NonlinearFamily`. Families are immutable values. The rest is optional:

    - The form of the functions: `has_intercept`, `offset`, `coefficient_bounds`, `roughness`.
    - What the family takes from the data: `adapt`, `for_columns`, `dependent_column`.
    - A fit of its own: `fit` with `evaluate`, and `rough_fit`, `refit`, `effort`.
    - What users read: `name`, `named_parameters`, `table_parameters`, `text`, `terms`, `expression`.
    - What the engine infers from the rest: `is_linear`, `has_fixed_span`, `is_exact`.
    - Saved models: `saved_revision`, `upgrade_options`, `upgrade_function`.

    Examples
    --------
    >>> @attrs.frozen
    ... class Wave(FunctionFamily):
    ...     frequency: float = 1.0
    ...
    ...     def basis(self, X):
    ...         return np.hstack([np.sin(self.frequency * X), np.cos(self.frequency * X)])
    >>> X = np.linspace(0, 6, 50)[:, None]
    >>> Wave().fit(X, 3 * np.sin(X[:, 0]) + np.cos(X[:, 0])).coefficients.round(6)
    array([3., 1.])
    """

    __slots__ = ()

    # What an author writes.

    @abstractmethod
    def basis(self, X: Array) -> Array:
        """Expand explanatory coordinates into basis columns.

        Each row of the result depends on that row of `X` alone. The framework supplies the
        constant, if the family `has_intercept`, and copes with redundant columns.

        Parameters
        ----------
        X : ndarray of shape (n, q)
            Explanatory coordinates, in the user's units.

        Returns
        -------
        ndarray of shape (n, m)
            NaN or infinity marks a point where the family is undefined.
        """

    @staticmethod
    def from_function(
        function: Callable[..., Any],
        initial: Any = None,
        bounds: Any = None,
        name: str | None = None,
        *,
        fixed: Any = None,
    ) -> FunctionFamily:
        """Make a family from a plain ``f(x, a, k)``, as `scipy.optimize.curve_fit` takes it.

        It is fitted as it is, with no constant added. A family's place takes such a function directly.

        Parameters
        ----------
        function : callable
            Takes `x`, and one number for each parameter, which its signature names. With one explanatory
            column `x` is increasing, of shape (n,), and with several it is (q, n). Each value that it
            returns must depend on that point alone.
        initial : dict or sequence, optional
            Starting values, by name or in order. The signature's defaults are others. If all are given,
            other starts are tried only if they lead to a poor fit. A search takes thousands of calls.
        bounds : dict or list, optional
            A ``(low, high)`` for each parameter, by name or in order. None leaves a side open.
        name : str, optional
            By default, the function's.
        fixed : dict, optional
            Values that are held, and not fitted.

        Examples
        --------
        >>> x = np.linspace(0, 5, 30)
        >>> decay = FunctionFamily.from_function(lambda x, a, k: a * np.exp(-k * x))
        >>> {name: round(value, 6) for name, value in decay.fit(x, 40 * np.exp(-x / 2)).parameters.items()}
        {'a': 40.0, 'k': 0.5}
        """
        return DERIVED["function"](function, initial, bounds, name or _name_of(function), fixed)

    @staticmethod
    def from_basis(basis: Callable[[Array], Any], name: str | None = None) -> FunctionFamily:
        """Make a family from a function that gives its basis.

        Parameters
        ----------
        basis : callable
            Takes `X` of shape (n, q). Returns an array of shape (n, m) or (n,), or a list of them.
        name : str, optional
            By default, the function's.
        """
        return DERIVED["basis"](basis, name or _name_of(basis))

    def __add__(self, other: FunctionFamily) -> FunctionFamily:
        """The family whose basis is the union of two linear bases."""
        return DERIVED["+"](self, other) if isinstance(other, FunctionFamily) else NotImplemented

    def __mul__(self, other: FunctionFamily) -> FunctionFamily:
        """The family whose basis is the products of two linear bases, their constants included."""
        return DERIVED["*"](self, other) if isinstance(other, FunctionFamily) else NotImplemented

    # The form of the functions.

    @property
    def has_intercept(self) -> bool:
        """Whether a free constant is added to the functions.

        Set it to False if the family has a constant of its own, or is to have none.
        """
        return True

    def offset(self, X: Array) -> Array | float | None:
        """A term without a coefficient that every function of the family includes.

        Parameters
        ----------
        X : ndarray of shape (n, q)

        Returns
        -------
        ndarray of shape (n,), a number, or None
            If the family `has_intercept`, that takes the place of a number.
        """
        return None

    def coefficient_bounds(self) -> tuple[Array, Array] | None:
        """The lowest and the highest value of each linear coefficient, both of shape (m,), or None."""
        return None

    def roughness(self, n_axes: int) -> Array | None:
        """A matrix D (any, m) that smooths the fit, for so many explanatory coordinates, or None.

        ``|D @ coefficients|²`` is added to the squared error, and the fitted function then counts its
        effective degrees of freedom as its parameters.
        """
        return None

    # What the family takes from the data.

    def adapt(self, X: Array, sample_weight: Array) -> FunctionFamily:
        """Fix whatever the basis takes from the data, such as knots or a centre.

        Parameters
        ----------
        X : ndarray of shape (n, q)
        sample_weight : ndarray of shape (n,)
            Positive weights.

        Returns
        -------
        FunctionFamily
            A family that carries that state. The fitted function keeps it.
        """
        return self

    def for_columns(self, explanatory: Sequence[str], dependent: Sequence[str]) -> FunctionFamily:
        """The family to use with these named columns. Override it if your variables have names.

        Parameters
        ----------
        explanatory, dependent : sequence of str
            The user's column names. Unnamed data never comes here.

        Raises
        ------
        FitError
            If the family does not apply to this choice of columns.
        """
        return self

    @property
    def dependent_column(self) -> str | None:
        """The name of a column that the functions must predict, if the data has one of that name."""
        return None

    # A fit of its own.

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> FittedFunction:
        """Find the function with the least weighted squared error.

        Points where the family is undefined are ignored.

        Parameters
        ----------
        X : array-like of shape (n, q)
        y : array-like of shape (n,) or (n, r)
        sample_weight : array-like of shape (n,), optional

        Raises
        ------
        FitError
            If the family is undefined at every point.
        """
        X, y, weights = fit_arguments(X, y, sample_weight)
        family, columns = self.adapt(X, weights), y.reshape(len(y), -1)
        found = least_squares.solve_rows(
            lambda rows: linear_system(family, X[rows], columns[rows]),
            weights,
            family.roughness(X.shape[1]),
            has_intercept=family.has_intercept,
            bounds=family.coefficient_bounds(),
        )
        if found is None:
            raise FitError(f"The family {self.name!r} is undefined at every point. Shift the data.")
        coefficients, intercept, freedom = found
        if y.ndim == 1:
            coefficients, intercept = coefficients[:, 0], intercept[0]
        return FittedFunction(family, coefficients, intercept, freedom * columns.shape[1], X.shape[1])

    def evaluate(self, X: Array, coefficients: Array) -> Array:
        """The values of one function of the family, without its intercept.

        Parameters
        ----------
        X : ndarray of shape (n, q)
        coefficients : ndarray of shape (m,) or (m, r)

        Returns
        -------
        ndarray of shape (n,) or (n, r)
        """
        values = self.basis(X) @ coefficients
        offset = offset_of(self, X)
        return values if offset is None else (values.T + offset).T

    def rough_fit(self, X: Array, y: Array, sample_weight: Array | None = None) -> FittedFunction:
        """Fit a cluster that may soon be discarded. Override it if `fit` is slow.

        The engine calls this during its search, and `fit` on the clusters that it ends with.
        """
        return self.fit(X, y, sample_weight)

    def refit(
        self, previous: FittedFunction, X: Array, y: Array, sample_weight: Array | None = None
    ) -> FittedFunction:
        """Fit again after a cluster's points change. Override it to start from the `previous` function."""
        return self.rough_fit(X, y, sample_weight)

    @property
    def effort(self) -> float:
        """The share of its usual starts and moves that a search spends. Lower it for costly functions."""
        return 1.0

    # What users read.

    def named_parameters(self, coefficients: Array, intercept: float) -> dict[str, float]:
        """Give names to the coefficients (m,) and the intercept of a fitted function."""
        named = {f"b{i}": float(b) for i, b in enumerate(coefficients, 1)}
        return {"intercept": intercept} | named if self.has_intercept else named

    def table_parameters(
        self, variables: Sequence[str], coefficients: Array, intercept: float
    ) -> dict[str, float]:
        """The parameters that a table shows, given the name of each explanatory coordinate.

        By default `named_parameters`. Override it if `adapt` has changed the coefficients' meaning.
        """
        return self.named_parameters(coefficients, intercept)

    def text(self, variables: Sequence[str], values: Mapping[str, str]) -> str | None:
        """One function as its author wrote it, given each parameter as text. By default, `expression`."""
        return None

    def terms(self, variables: Sequence[Symbol]) -> Sequence[Expr] | None:
        """The m basis columns as sympy expressions in the q variables, or None if they have no formula.

        By default `basis` is run on symbols, which works for arithmetic and numpy's elementary functions.
        """
        from afcec.family.formulas import trace

        return trace(self.basis, variables)

    def expression(self, variables: Sequence[Symbol], coefficients: Array) -> Expr | None:
        """What `evaluate` computes, in sympy and the q variables, or None if it has no formula."""
        from afcec.family.formulas import trace, weighted_sum

        if implements(self, "evaluate"):
            whole = trace(lambda X: self.evaluate(X, coefficients), variables)
            return None if whole is None else whole[0]
        terms, offset = self.terms(variables), trace(lambda X: offset_of(self, X), variables)
        if terms is None or offset is None:
            return None
        return weighted_sum(coefficients, terms) + sum(offset)

    # What the engine infers from the rest.

    @property
    def is_linear(self) -> bool:
        """Whether `fit` is least squares on the basis of the adapted family."""
        return not implements(self, "fit", "evaluate")

    @property
    def has_fixed_span(self) -> bool:
        """Whether the family is linear and spans the same functions whatever it is adapted to.

        Such a family gets the fast engine. Declare it if your `adapt` only improves the
        conditioning, as centring a polynomial does.
        """
        return self.is_linear and not implements(self, "adapt", "roughness") and not self.coefficient_bounds()

    @property
    def is_exact(self) -> bool:
        """Whether `fit` reaches the least squared error. `check_family` holds it to that.

        It is assumed unless `fit` is your own, on something other than one fixed basis.
        """
        has_own_functions = type(self).basis is _no_basis or implements(self, "evaluate", "adapt")
        return not (implements(self, "fit") and has_own_functions)

    # Saved models.

    def upgrade_function(self, function: FittedFunction, revision: int) -> FittedFunction:
        """Translate a function of one output, with its numbers as an earlier `saved_revision` wrote them."""
        return function

    @property
    def _is_rough(self) -> bool:
        """Whether the search's fits are quicker and less careful than the last."""
        return implements(self, "rough_fit")

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if implements(cls, "fit") and not implements(cls, "basis"):
            cls.basis = _no_basis  # type: ignore[method-assign]
        if "fit" in vars(cls) and "rough_fit" not in vars(cls):  # An inherited shortcut would bypass it.
            cls.rough_fit = FunctionFamily.rough_fit  # type: ignore[method-assign]


@attrs.frozen
class FittedFunction:
    """One function of a family: ``family.evaluate(X, coefficients) + intercept``.

    Parameters
    ----------
    family : FunctionFamily
        The family, with any state that it took from the data.
    coefficients : ndarray of shape (m,) or (m, r)
    intercept : float or ndarray of shape (r,), default=0
    n_parameters : float, optional
        The number of free parameters. By default every coefficient counts, and the intercept if
        the family has one.
    n_axes : int, optional
        The number of explanatory coordinates. If it is given, calls are checked against it.
    variables : tuple of str, optional
        Their names, by which the columns of a DataFrame go.
    """

    family: FunctionFamily
    coefficients: Array = attrs.field(converter=frozen_array, eq=by_value)
    intercept: Array = attrs.field(default=0.0, converter=frozen_array, eq=by_value)
    n_parameters: float = attrs.field()
    n_axes: int | None = attrs.field(default=None, eq=False, repr=False)
    variables: tuple[str, ...] = attrs.field(default=(), eq=False, repr=False)

    @n_parameters.default
    def _count_numbers(self) -> int:
        return self.coefficients.size + self.intercept.size * self.family.has_intercept

    def __call__(self, X: ArrayLike) -> Array:
        """Evaluate the function.

        Parameters
        ----------
        X : array-like of shape (n, q)
            A flat list is n points for a curve, and one point for a surface.

        Returns
        -------
        ndarray of shape (n,) or (n, r)
            NaN where the function is undefined.
        """
        given = by_name(X, self.variables)
        points = given if given.ndim > 1 else given.reshape((-1, 1) if self.n_axes in (None, 1) else (1, -1))
        if self.n_axes not in (None, points.shape[1]):
            raise ValueError(
                f"This is a function of {self.n_axes} coordinate(s), so X must have shape "
                f"(n, {self.n_axes}); got {given.shape}."
            )
        if len(points) > MANY_ROWS:
            return np.concatenate([self(points[rows]) for rows in blocks(len(points), BLOCK)])
        with np.errstate(all="ignore"):
            return self.family.evaluate(points, self.coefficients) + self.intercept

    @property
    def outputs(self) -> list[FittedFunction]:
        """One function for each dependent coordinate."""
        if not self.intercept.ndim:
            return [self]
        share = self.n_parameters / len(self.intercept)
        return [
            FittedFunction(self.family, coefficients, intercept, share, self.n_axes, self.variables)
            for coefficients, intercept in zip(self.coefficients.T, self.intercept, strict=True)
        ]

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters as tables show them. With several outputs, each is an array of their values."""
        q, family = self.n_axes or 1, self.family
        variables = self.variables or (["x"] if q == 1 else [f"x{i}" for i in range(1, q + 1)])
        named = [
            family.table_parameters(variables, own.coefficients, float(own.intercept))
            | family.fixed_parameters
            for own in self.outputs
        ]
        if not self.intercept.ndim:
            return named[0]
        return {name: np.array([values.get(name, 0.0) for values in named]) for name in named[0]}

    def expression(self, variables: Sequence[str] = ("x",)) -> Expr | None:
        """The function as a sympy expression at full precision, given a name for each coordinate.

        It is None if the family has no formula. A function with several outputs gives a column matrix.
        """
        import sympy

        if self.intercept.ndim:
            outputs = [output.expression(variables) for output in self.outputs]
            return None if None in outputs else sympy.ImmutableMatrix(outputs)
        body = self.family.expression([sympy.Symbol(name) for name in variables], self.coefficients)
        return body if body is None or not self.intercept else body + float(self.intercept)


def stacked(outputs: Sequence[FittedFunction]) -> FittedFunction:
    """The function whose `outputs` are these."""
    return attrs.evolve(
        outputs[0],
        coefficients=np.column_stack([output.coefficients for output in outputs]),
        intercept=[output.intercept for output in outputs],
        n_parameters=sum(output.n_parameters for output in outputs),
    )


def _name_of(function: Callable[..., Any]) -> str:
    return str(getattr(function, "__name__", "custom")).strip("<>")


def _no_basis(self: FunctionFamily, X: Array) -> Array:
    raise TypeError(f"The family {self.name!r} is not linear in its parameters, so it has no basis.")


@attrs.frozen
class Constant(FunctionFamily):
    """The only function of no coordinates: what a cluster in one dimension gets."""

    def basis(self, X: Array) -> Array:
        return np.empty((len(X), 0))


def fit_arguments(X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None) -> tuple[Array, Array, Array]:
    """The arguments of `fit` as float arrays, without the rows that weigh nothing."""
    X, y = np.asarray(X, dtype=np.float64), np.asarray(y, dtype=np.float64)
    X = X.reshape(-1, 1) if X.ndim < 2 else X
    weights = np.ones(len(X)) if sample_weight is None else np.asarray(sample_weight, dtype=np.float64)
    if y.shape[:1] != X.shape[:1] or weights.shape != X.shape[:1]:
        raise ValueError(
            "X, y and sample_weight must have one row for each point; "
            f"their shapes are {X.shape}, {y.shape} and {weights.shape}."
        )
    if len(X) and weights.min() > 0:
        return X, y, weights
    if not (weights >= 0).all() or not weights.any():
        raise ValueError("A fit needs at least one point of positive weight, and no negative weight.")
    used = weights > 0
    return X[used], y[used], weights[used]


def linear_system(family: FunctionFamily, X: Array, y: Array) -> tuple[Array, Array]:
    """The design (n, m) and the targets (n, r) of an adapted linear family."""
    with np.errstate(all="ignore"):
        design, offset = np.asarray(family.basis(X), dtype=np.float64), offset_of(family, X)
    if design.ndim != 2 or len(design) != len(X):
        raise ValueError(
            f"The basis of the family {family.name!r} must have shape (n, m), one row for each point; "
            f"for X of shape {X.shape} it has shape {design.shape}."
        )
    return design, y if offset is None else y - np.reshape(offset, (-1, 1))


def offset_of(family: FunctionFamily, X: Array) -> Array | float | None:
    """A family's offset, unless it is a number that the intercept stands in for."""
    offset = family.offset(X)
    return offset if np.ndim(offset) or (offset and not family.has_intercept) else None  # type: ignore[arg-type]


def constant_offset(function: FittedFunction) -> float:
    """The offset that a function includes, if that is a number, and otherwise zero."""
    with np.errstate(all="ignore"):
        offset = offset_of(function.family, np.ones((1, function.n_axes or 1)))
    return offset if isinstance(offset, float) else 0.0
