"""Fitting many functions of one family to the same points, each with its own targets and weights."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from afcec._arrays import BLOCK, Array, triangular_factor
from afcec.family.base import FitError, implements
from afcec.family.contract import FittedFunction, FunctionFamily, linear_system
from afcec.family.multistart import promising_guesses
from afcec.family.nonlinear import NonlinearFamily
from afcec.family.projection import Functions, VariableProjection, is_defined

# Steps that fail before a single step is given up, and the share of the error that is worth a step.
_ATTEMPTS, _TOL = 4, 1e-7
_BASINS = 16
# It keeps too few points from making the equations singular.
_RIDGE = 1e-14
# A basis is adapted again once this share of its weight has moved. So many bases are kept.
_NOTABLE_SHIFT, _KEPT_BASES = 0.25, 64


class Batch:
    """Serves any family, by calling it once for each function. Callers silence numpy's warnings."""

    def __init__(self, family: FunctionFamily, X: Array) -> None:
        self.family, self.X = family, np.asfortranarray(X)

    @staticmethod
    def of(family: FunctionFamily, X: Array) -> Batch:
        """The quickest kind of batch that fits as the family itself would."""
        if family.has_fixed_span:
            return _FixedBasis(family.adapt(X, np.ones(len(X))), X)
        if family.is_linear and not implements(family, *_FITTING) and len(X) <= BLOCK:
            return _AdaptedBases(family, X)
        fits = (getattr(type(family), name) is getattr(NonlinearFamily, name) for name in _FITTING)
        is_standard = isinstance(family, NonlinearFamily) and not family.is_linear and all(fits)
        return _Nonlinear(family, X) if is_standard else Batch(family, X)

    def starts(self, y: Array, count: int) -> Sequence[FittedFunction]:
        """So many functions to improve on, in every basin that these targets suggest. May raise FitError."""
        return [self.family.rough_fit(self.X, y)] * count

    def refit(
        self, functions: Sequence[FittedFunction], targets: Array, weights: Array, steps: int = 1
    ) -> tuple[Sequence[FittedFunction], Array]:
        """Improve g functions by about so many steps. Returns them, and their values of shape (g, n)."""
        improved = list(functions)
        for i, (function, y, w) in enumerate(zip(functions, targets, weights, strict=True)):
            with suppress(FitError, np.linalg.LinAlgError):
                if (rows := w > 0).any():
                    improved[i] = self.family.refit(function, self.X[rows], y[rows], w[rows])
        return improved, np.array([function(self.X) for function in improved])


_FITTING = "fit", "refit", "evaluate"


class _Nonlinear(Batch):
    """A nonlinear family, whose functions take each step together."""

    family: NonlinearFamily

    def starts(self, y: Array, count: int) -> Sequence[FittedFunction]:
        problem = VariableProjection(self.family, self.X, y, np.ones(len(y)))
        found = problem.at(promising_guesses(problem, _BASINS))
        return problem.functions(found.take(np.arange(count) % len(found.errors)))

    def refit(
        self, functions: Sequence[FittedFunction], targets: Array, weights: Array, steps: int = 1
    ) -> tuple[Sequence[FittedFunction], Array]:
        numbers = (
            functions.numbers if isinstance(functions, Functions) else [f.coefficients for f in functions]
        )
        problem = VariableProjection(self.family, self.X, targets, weights)
        shapes = np.array(numbers)[:, : problem.n_nonlinear]
        found = problem.descend(shapes, max(steps, _ATTEMPTS), _TOL, gains=steps)
        return problem.functions(found), problem.values(found.numbers)


class _FixedBasis(Batch):
    """A linear family, whose basis is computed once, and is solved by the normal equations."""

    def __init__(self, family: FunctionFamily, X: Array) -> None:
        super().__init__(family, X)
        design, minus_offset = linear_system(self.family, self.X, np.zeros((len(X), 1)))
        self._table = np.vstack([-minus_offset.T, design.T, *[np.ones(len(X))] * self.family.has_intercept])
        self._is_defined = is_defined(self._table)
        self._frame: Array | None = None

    def starts(self, y: Array, count: int) -> Sequence[FittedFunction]:
        return [FittedFunction(self.family, np.zeros(0))] * count  # Least squares needs none.

    def refit(
        self, functions: Sequence[FittedFunction], targets: Array, weights: Array, steps: int = 1
    ) -> tuple[Sequence[FittedFunction], Array]:
        table, targets = self._table, targets - self._table[0]
        if not self._is_defined.all():
            table, targets, weights = (np.where(self._is_defined, a, 0) for a in (table, targets, weights))
        if self._frame is None:
            self._frame = _orthonormal_frame(table[1:], weights.sum(axis=0))
            self._columns = self._frame @ table[1:]
        columns, m = self._columns, len(self._frame)
        if len(weights) > m:  # Whichever has the smaller temporary.
            gram = (weights @ (columns[:, None] * columns).reshape(m * m, len(self.X)).T).reshape(
                len(weights), m, m
            )
        else:
            gram = (weights[:, None] * columns) @ columns.T
        gradient = (weights * targets) @ columns.T
        gram += np.eye(m) * (_RIDGE * gram.trace(axis1=1, axis2=2)[:, None, None] + 1e-300)
        linear = np.linalg.solve(gram, gradient[..., None])[..., 0] @ self._frame
        functions = Functions(self.family, linear, np.full(len(linear), m), self.X.shape[1])
        return functions, self._table[0] + linear @ self._table[1:]


class _AdaptedBases(Batch):
    """A linear family that adapts its basis, as by knots. A function keeps its own while its weights last."""

    def __init__(self, family: FunctionFamily, X: Array) -> None:
        super().__init__(family, X)
        self._bases: dict[int, tuple[Batch, Array]] = {}  # by the id of the adapted family, oldest first

    def refit(
        self, functions: Sequence[FittedFunction], targets: Array, weights: Array, steps: int = 1
    ) -> tuple[Sequence[FittedFunction], Array]:
        found = []
        for function, y, w in zip(functions, targets, weights, strict=True):
            batch = self._batch_for(function, w) if (w > 0).any() else None
            found.append((batch or Batch(self.family, self.X)).refit([function], y[None], w[None]))
        return [own[0] for own, _ in found], np.vstack([values for _, values in found])

    def _batch_for(self, function: FittedFunction, weights: Array) -> Batch | None:
        """One with a fixed basis, if the family has such a form for these weights."""
        shares, rows = weights / weights.sum(), weights > 0
        batch, adapted_to = self._bases.get(id(function.family), (None, shares))
        if batch and np.abs(shares - adapted_to).sum() / 2 < _NOTABLE_SHIFT:
            del self._bases[id(function.family)]  # It goes back in as the newest.
        else:
            try:
                adapted = self.family.adapt(self.X[rows], weights[rows])
            except FitError:
                return None
            if not adapted.has_fixed_span:
                return None
            batch, adapted_to = _FixedBasis(adapted, self.X), shares
        self._bases[id(batch.family)] = batch, adapted_to
        if len(self._bases) > _KEPT_BASES:
            del self._bases[next(iter(self._bases))]
        return batch


def _orthonormal_frame(columns: Array, weights: Array) -> Array:
    """The combinations of some columns (m, n) that are orthonormal, which keeps normal equations accurate."""
    rows = np.flatnonzero(weights > 0) if weights.any() else slice(None)
    weighted = columns[:, rows] * np.sqrt(weights[rows])
    sizes = np.abs(weighted).max(axis=1, initial=1e-280)
    _, lengths, turns = np.linalg.svd(triangular_factor((weighted / sizes[:, None]).T))
    is_kept = lengths > 1e-13 * lengths.max(initial=0)
    return turns[is_kept] / lengths[is_kept, None] / sizes  # type: ignore[no-any-return]
