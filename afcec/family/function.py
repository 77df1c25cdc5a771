"""One function of a family: what a fit returns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import BLOCK, MANY_ROWS, Array, blocks, by_value, frozen_array

if TYPE_CHECKING:
    from sympy import Expr

    from afcec.family.contract import FunctionFamily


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
    """

    family: FunctionFamily
    coefficients: Array = attrs.field(converter=frozen_array, eq=by_value)
    intercept: Array = attrs.field(default=0.0, converter=frozen_array, eq=by_value)
    n_parameters: float = attrs.field()
    n_axes: int | None = attrs.field(default=None, eq=False, repr=False)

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
        given = np.asarray(X, dtype=np.float64)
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
            FittedFunction(self.family, coefficients, intercept, share, self.n_axes)
            for coefficients, intercept in zip(self.coefficients.T, self.intercept, strict=True)
        ]

    @property
    def parameters(self) -> dict[str, Any]:
        """The fitted numbers by name. With several outputs, each is an array with a value for each."""
        named = [self.family.named_parameters(f.coefficients, float(f.intercept)) for f in self.outputs]
        if not self.intercept.ndim:
            return named[0]
        return {name: np.array([values.get(name, 0.0) for values in named]) for name in named[0]}

    def expression(self, variables: Sequence[str] = ("x",)) -> Expr | None:
        """The function as a sympy expression, at full precision.

        Parameters
        ----------
        variables : sequence of str, default=("x",)
            A name for each explanatory coordinate.

        Returns
        -------
        sympy expression, or None
            None if the family has no formula. A function with several outputs gives a column matrix.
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
