"""A fitted function as a vector of numbers, and how its values change with each of them."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from afcec._arrays import Array, Mask, finite
from afcec.family.base import implements
from afcec.family.contract import FittedFunction, FunctionFamily, linear_system
from afcec.family.multistart import canonical_shapes
from afcec.family.nonlinear import NonlinearFamily
from afcec.family.projection import VariableProjection, known_bounds, parts_table
from afcec.family.solver import finite_differences

_PINNING_TRIALS = 16


def numbers_of(function: FittedFunction) -> Array:
    """The coefficients of a function of one output, and then the intercept if its family has one."""
    has_intercept = function.family.has_intercept
    return np.append(function.coefficients, function.intercept) if has_intercept else function.coefficients


def with_numbers(function: FittedFunction, numbers: Array) -> FittedFunction:
    """The function of the same family that has other numbers."""
    if function.family.has_intercept:
        return attrs.evolve(function, coefficients=numbers[:-1], intercept=numbers[-1])
    return attrs.evolve(function, coefficients=numbers)


def in_canonical_form(function: FittedFunction, X: Array) -> FittedFunction:
    """The function as users expect it: a sigmoid's top and bottom trade places if its slope is negative."""
    family = function.family
    if family.is_linear or not isinstance(family, NonlinearFamily):
        return function
    values = function(X)
    if not np.isfinite(values).all():
        return function
    problem = VariableProjection(family, X, values, np.ones(len(X)))
    shape = function.coefficients[: len(family.shape_names)]
    canonical = canonical_shapes(problem, shape[None])[0]
    return function if np.array_equal(canonical, shape) else problem.function(canonical)


@attrs.frozen(eq=False)
class _InParts(NonlinearFamily):
    """Any other family as one of these. The coefficients of one that is not linear are all its shape."""

    family: FunctionFamily
    n_coefficients: int
    effort = 0.0  # It has no guesses to search from.

    @property
    def has_intercept(self) -> bool:
        return self.family.has_intercept

    @property
    def shape_names(self) -> list[str]:
        return [] if self.family.is_linear else [""] * self.n_coefficients

    def parts(self, X: Array, shape: Any) -> list[Any]:
        if self.family.is_linear:
            design, minus_offset = linear_system(self.family, X, np.zeros((len(X), 1)))
            return [-minus_offset[:, 0], *design.T]
        return [
            np.array(
                [self.family.evaluate(X, row) for row in np.reshape(shape, (len(shape), -1)).T]
            ).squeeze()
        ]

    def guesses(self, X: Array, y: Array) -> Array:
        raise NotImplementedError

    def _shape_limits(self) -> Any:
        return self.family.coefficient_bounds() or np.empty((2, 0))


def in_parts(function: FittedFunction) -> NonlinearFamily:
    """A function's family in the form that the solver takes, with the same numbers."""
    family = function.family
    return family if isinstance(family, NonlinearFamily) else _InParts(family, len(function.coefficients))


def bounds_of(function: FittedFunction) -> Array:
    """The lowest and the highest of each number, (2, p)."""
    bounds, given = (
        np.repeat([[-np.inf], [np.inf]], len(numbers_of(function)), 1),
        known_bounds(in_parts(function)),
    )
    bounds[:, : given.shape[1]] = given
    return bounds


def are_at_bounds(numbers: Array, bounds: Array, lengths: Array) -> Mask:
    """Which numbers lie at a bound, given the length of the curve's weighted derivative by each."""
    gaps = np.minimum(numbers - bounds[0], bounds[1] - numbers)
    return (lengths > 1e-300) & (gaps * lengths <= 1e-6)  # type: ignore[no-any-return]


def has_exact_jacobian(function: FittedFunction) -> bool:
    """Whether `jacobian` is right to rounding, and does not rest on differences."""
    family = function.family
    return family.is_linear or (
        isinstance(family, NonlinearFamily)
        and (family.is_compilable or implements(family, "gradient", "gradients"))
    )


def jacobian(function: FittedFunction, X: Array) -> Array:
    """The derivatives (n, p) of the values by the numbers. Callers silence numpy's warnings."""
    family, coefficients = in_parts(function), function.coefficients
    table = parts_table(family, X, coefficients[: len(family.shape_names)], with_ones=family.has_intercept)[
        1:
    ]
    if family.shape_names:
        table = np.vstack([family.gradients(X, coefficients[None])[0], table])
    # At x = 0 the slope of x**n by n comes out as 0 * log(0), where the value does not move at all.
    return finite(table).T


def named_values(function: FittedFunction, variables: Sequence[str]) -> dict[str, float]:
    """The parameters that a table shows."""
    return function.family.table_parameters(variables, function.coefficients, float(function.intercept))


def named_table(function: FittedFunction, variables: Sequence[str], numbers: Array) -> Array:
    """The values of those parameters, for each row of other numbers."""
    return np.array([[*named_values(with_numbers(function, row), variables).values()] for row in numbers])


def named_gradients(function: FittedFunction, variables: Sequence[str], units: Array | None = None) -> Array:
    """The derivatives of each of those by the numbers. `units` are changes in the numbers that matter."""
    named = partial(named_table, function, variables)
    numbers = numbers_of(function)[None]
    is_same = numbers == named(numbers).T
    if numbers.all() and (is_same.sum(axis=1) == 1).all():  # Most families only give their numbers names.
        return 1.0 * is_same  # type: ignore[no-any-return]
    sizes = np.where(numbers != 0, np.abs(numbers), 1) if units is None else units
    return finite_differences(named, numbers, np.maximum(1e-7 * np.abs(numbers), 1e-4 * sizes))[0].T  # type: ignore[no-any-return]


def is_pinned(function: FittedFunction, X: Array, y: Array) -> Mask:
    """Which points lie on every function of this one's family, as (0, 0) lies on every ``V*x/(K + x)``."""
    numbers, rng = numbers_of(function), np.random.default_rng(0)
    numbers = np.where(numbers == 0, 1, numbers)
    # Signs are kept, since x**n vanishes at 0 only while n is positive.
    factors = [np.ones(len(numbers)), *10 ** rng.uniform(-3, 3, (_PINNING_TRIALS, len(numbers)))]
    is_on = np.ones(len(X), bool)
    for factor in factors:
        with np.errstate(all="ignore"):
            values = with_numbers(function, numbers * factor)(X[is_on])
        is_on[is_on] = np.abs(values - y[is_on]) <= 1e-12 * np.abs(y[is_on])
        if not is_on.any():
            break
    return is_on
