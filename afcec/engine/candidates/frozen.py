"""Families with one fixed basis that resemble a family without one, so that moments can search for it."""

from typing import Any

import attrs
import numpy as np

from afcec._arrays import Array, Indices, Mask
from afcec.family.batches import Batch
from afcec.family.contract import FunctionFamily
from afcec.family.nonlinear import NonlinearFamily
from afcec.family.projection import parts_table

_STEPS = 6
# Sums of squares could not hold a column that varies by more.
_LARGEST = 1e40


@attrs.define(eq=False)
class SurrogateTable:
    """The columns of a surrogate problem, with their floors, and some regions of a few of its rows."""

    X: Array
    floor: Array
    pilot: Indices
    regions: Mask  # (any, len(pilot))

    def add_turned(self, rotation: Array) -> int:
        """Append the first columns as another frame sees them. Returns the position of the first."""
        d, first = len(rotation), len(self.floor)
        turned = (self.X[:, :d] - np.median(self.X[self.pilot, :d], axis=0)) @ rotation.T
        self.X, self.floor = np.hstack([self.X, turned]), np.append(self.floor, rotation**2 @ self.floor[:d])
        return first


@attrs.frozen(eq=False)
class Frozen(FunctionFamily):
    """A linear family that has been adapted once and for all, or a nonlinear one at a single shape."""

    inner: Any
    shape: tuple[float, ...] = ()

    @property
    def has_intercept(self) -> bool:
        return bool(self.inner.has_intercept)

    def basis(self, X: Array) -> Array:
        return parts_table(self.inner, X, self.shape)[1:].T if self.shape else self.inner.basis(X)

    def offset(self, X: Array) -> Array | float | None:
        return self.inner.parts(X, self.shape)[0] if self.shape else self.inner.offset(X)  # type: ignore[no-any-return]


def frozen_forms(family: FunctionFamily, X: Array, y: Array, regions: Mask) -> list[Frozen]:
    """A nonlinear family is frozen at the shape that suits each region (g, n). Some families have no form."""
    if family.is_linear:
        return [Frozen(family.adapt(X, np.ones(len(X))))]
    batch = Batch.of(family, X)
    if not isinstance(family, NonlinearFamily) or type(batch) is Batch:  # It fits in a way of its own.
        return []
    with np.errstate(all="ignore"):
        starts, targets = batch.starts(y, len(regions)), np.broadcast_to(y, regions.shape)
        functions = batch.refit(starts, targets, regions.astype(np.float64), _STEPS)[0]
        shapes = [tuple(function.coefficients[: len(family.shape_names)].tolist()) for function in functions]
        return [Frozen(family, s) for s in shapes if np.abs(parts_table(family, X, s)).max() < _LARGEST]
