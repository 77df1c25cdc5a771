"""Fitting many functions of one family to the same points, each with its own targets and weights."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import attrs
import numpy as np

from afcec._arrays import Array
from afcec.family.base import FitError
from afcec.family.contract import FunctionFamily, linear_system
from afcec.family.function import FittedFunction
from afcec.family.nonlinear import NonlinearFamily
from afcec.family.projection import Projection, Trials, parts_table

# Steps that fail before a single step is given up, and the share of the error that is worth a step.
_ATTEMPTS, _TOL = 4, 1e-7


class Batch:
    """Serves any family, by calling it once for each function. Callers silence numpy's warnings."""

    def __init__(self, family: FunctionFamily, X: Array) -> None:
        self.family, self.X = family, np.asfortranarray(X)

    @staticmethod
    def of(family: FunctionFamily, X: Array) -> Batch:
        """The quickest kind of batch that fits as the family itself would."""
        if family.has_fixed_span:
            return _FixedBasis(family, X)
        fits = (getattr(type(family), name) is getattr(NonlinearFamily, name) for name in _FITTING)
        is_standard = isinstance(family, NonlinearFamily) and not family.is_linear and all(fits)
        return _Shapes(family, X) if is_standard else Batch(family, X)

    def refit(
        self, functions: Sequence[FittedFunction], targets: Array, weights: Array, steps: int = 1
    ) -> tuple[list[FittedFunction], Array]:
        """Improve g functions by about so many steps. Returns them, and their values of shape (g, n)."""
        improved = list(functions)
        for i, (function, y, w) in enumerate(zip(functions, targets, weights, strict=True)):
            with suppress(FitError, np.linalg.LinAlgError):
                if (rows := w > 0).any():
                    improved[i] = self.family.refit(function, self.X[rows], y[rows], w[rows])
        return improved, np.array([function(self.X) for function in improved])


_FITTING = "fit", "refit", "evaluate"


class _Shapes(Batch):
    """A nonlinear family, whose functions take each step together."""

    family: NonlinearFamily

    def refit(
        self, functions: Sequence[FittedFunction], targets: Array, weights: Array, steps: int = 1
    ) -> tuple[list[FittedFunction], Array]:
        shapes = np.array([function.coefficients[: len(self.family.shape_names)] for function in functions])
        problem = Projection(self.family, self.X, targets, weights)
        found = problem.descend(shapes, max(steps, _ATTEMPTS), _TOL, just_one=steps == 1)
        table = parts_table(
            self.family, self.X, found.shapes.T[:, :, None], with_ones=self.family.has_intercept
        )
        values = table[0] + np.einsum("gm,mgn->gn", found.linear, table[1:])
        return _functions(self.family, found, functions), values


class _FixedBasis(Batch):
    """A linear family, whose basis is computed once."""

    def __init__(self, family: FunctionFamily, X: Array) -> None:
        super().__init__(family.adapt(X, np.ones(len(X))), X)
        design, minus_offset = linear_system(self.family, self.X, np.zeros((len(X), 1)))
        ones = [np.ones(len(X))] * self.family.has_intercept
        self._columns = _Columns(np.vstack([-minus_offset.T, design.T, *ones]))

    def refit(
        self, functions: Sequence[FittedFunction], targets: Array, weights: Array, steps: int = 1
    ) -> tuple[list[FittedFunction], Array]:
        found = Projection(self._columns, self.X, targets, weights).at(np.empty((len(functions), 0)))
        table = self._columns.table
        return _functions(self.family, found, functions), table[0] + found.linear @ table[1:]


@attrs.frozen(eq=False)
class _Columns(NonlinearFamily):
    """Parts that are known already, and have no shape."""

    table: Array
    shape_names = ()
    has_intercept = False

    def parts(self, X: Array, shape: Any) -> list[Array]:
        return list(self.table)

    def guesses(self, X: Array, y: Array) -> Array:
        return np.empty((1, 0))


def _functions(
    family: FunctionFamily, found: Trials, earlier: Sequence[FittedFunction]
) -> list[FittedFunction]:
    numbers = np.hstack([found.shapes, found.linear, np.zeros((len(earlier), 1 - family.has_intercept))])
    return [
        FittedFunction(family, row[:-1], row[-1], function.n_parameters, function.n_axes)
        for row, function in zip(numbers, earlier, strict=True)
    ]
