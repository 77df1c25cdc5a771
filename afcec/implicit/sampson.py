"""Sampson's distance from some equations."""

import operator
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from afcec._arrays import Array

# The squared distance of a point where the equations are undefined.
VAST = 1e100


class Sampson:
    """The first-order distance L⁻¹F, where LLᵀ = ∇F ∇Fᵀ. It is free of the scale of the equations.

    It takes r values, their gradients in d columns, the length that counts as one in each column, and a
    function from `offsets` to the gradients in the parameters there.
    Each entry is an array (g, n), or is traced.
    """

    def __init__(self, values: Any, gradients: Any, metric: Any, at_feet: Callable[[Array], Any]) -> None:
        self._values, self._at_feet = values, at_feet
        self._normals: list[list[Any]] = []
        self._factor: list[list[Any]] = []  # the rows of L, with the inverse of each diagonal entry
        for gradient in gradients:  # By Gram-Schmidt orthogonalisation.
            normal, row = list(map(operator.mul, gradient, metric)), []
            for earlier in self._normals:
                row.append(_dot(normal, earlier))
                normal = [ours - row[-1] * theirs for ours, theirs in zip(normal, earlier, strict=True)]
            length = np.sqrt(_dot(normal, normal))
            row.append(1 / np.where(length < np.inf, length, np.nan))  # An overflow must not pass for a fit.
            self._normals.append([entry * row[-1] for entry in normal])
            self._factor.append(row)

    def _whitened(self, column: Any) -> list[Any]:
        """L⁻¹ times a vector with an entry for each equation."""
        solved: list[Any] = []
        for entry, (*earlier, inverse) in zip(column, self._factor, strict=True):
            solved.append((entry - _dot(earlier, solved) if earlier else entry) * inverse)
        return solved

    @cached_property
    def residuals(self) -> Array:
        """Of shape (r, g, n)."""
        return np.array(self._whitened(self._values))

    @cached_property
    def squares(self) -> Array:
        """The squared distances (g, n)."""
        squares = _dot(self.residuals, self.residuals)
        return np.where(squares < VAST, squares, VAST)

    @property
    def normals(self) -> Array:
        """Of shape (r, d, g, n), orthonormal in the metric."""
        return np.array(self._normals)

    @property
    def volumes(self) -> Array:
        """Det L, of shape (g, n)."""
        return 1 / reduce(operator.mul, [row[-1] for row in self._factor])  # type: ignore[no-any-return]

    @cached_property
    def offsets(self) -> Array:
        """From the shape to each point, (d, g, n), in the metric."""
        return np.array([_dot(self.residuals, column) for column in zip(*self._normals, strict=True)])

    @property
    def jacobian(self) -> Array:
        """The residuals' derivatives (r, t, g, n). Taken at the nearest points, they allow for L's change."""
        columns = self._at_feet(self.offsets).swapaxes(0, 1)
        return np.array([self._whitened(column) for column in columns]).swapaxes(0, 1)


def _dot(first: Sequence[Any] | Array, second: Sequence[Any] | Array) -> Any:
    return reduce(operator.add, map(operator.mul, first, second))
