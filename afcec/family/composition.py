"""Families made from other things: sums, products and plain functions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import attrs
import numpy as np

from afcec._arrays import Array
from afcec.family.contract import DERIVED, FittedFunction, FunctionFamily, constant_offset, offset_of
from afcec.family.least_squares import spans_constant

if TYPE_CHECKING:
    from sympy import Expr, Symbol

_MOST_PRODUCTS = 1000


def _must_be_linear(_: Any, __: Any, family: FunctionFamily) -> None:
    if not family.is_linear:
        raise TypeError(
            f"Only families that are linear in their parameters can be added or multiplied, and "
            f"{family.name!r} is not. Write the whole as one symbolic expression instead."
        )
    if family.coefficient_bounds():
        raise TypeError(
            f"{family!r} has bounds, so it cannot be added or multiplied. "
            "Write the whole as one symbolic expression instead."
        )


@attrs.frozen(repr=False)
class Pair(FunctionFamily):
    """Two linear families that make one."""

    left: FunctionFamily = attrs.field(validator=_must_be_linear)
    right: FunctionFamily = attrs.field(validator=_must_be_linear)
    sign: ClassVar[str]

    def __repr__(self) -> str:
        return f"({self.left!r} {self.sign} {self.right!r})"

    @property
    def name(self) -> str:
        names = [f"({f.name})" if isinstance(f, Pair) and f.sign != self.sign else f.name for f in self._both]
        return f" {self.sign} ".join(names)

    @property
    def has_fixed_span(self) -> bool:
        return self.left.has_fixed_span and self.right.has_fixed_span

    @property
    def dependent_column(self) -> str | None:
        return self.left.dependent_column or self.right.dependent_column

    @property
    def _both(self) -> tuple[FunctionFamily, FunctionFamily]:
        return self.left, self.right

    def for_columns(self, explanatory: Sequence[str], dependent: Sequence[str]) -> FunctionFamily:
        return type(self)(*(family.for_columns(explanatory, dependent) for family in self._both))

    def adapt(self, X: Array, sample_weight: Array) -> FunctionFamily:
        return type(self)(*(family.adapt(X, sample_weight) for family in self._both))

    def basis(self, X: Array) -> Array:
        return self._combine(self.left.basis(X), self.right.basis(X))

    def terms(self, variables: Sequence[Symbol]) -> Sequence[Expr] | None:
        left, right = (family.terms(variables) for family in self._both)
        if left is None or right is None:
            return None
        return list(self._combine(np.array([left], dtype=object), np.array([right], dtype=object))[0])

    def _combine(self, left: Any, right: Any) -> Array:
        return np.hstack([left, right])


@attrs.frozen(repr=False)
class Sum(Pair):
    """Every function of one family plus every function of another."""

    sign = "+"
    saved_revision = 2

    @property
    def has_intercept(self) -> bool:
        return self.left.has_intercept or self.right.has_intercept

    def offset(self, X: Array) -> Array | float | None:
        offsets = [offset for family in self._both if (offset := offset_of(family, X)) is not None]
        if self.has_intercept:
            offsets = [offset for offset in offsets if np.ndim(offset)]
        return sum(offsets) if offsets else None

    def upgrade_function(self, function: FittedFunction, revision: int) -> FittedFunction:
        # Every sum then had an intercept, which stood in for an offset that is a number.
        return attrs.evolve(function, intercept=function.intercept - constant_offset(function))

    def named_parameters(self, coefficients: Array, intercept: float) -> dict[str, float]:
        return ({"intercept": intercept} if intercept else {}) | super().named_parameters(
            coefficients, intercept
        )

    def roughness(self, n_axes: int) -> Array | None:
        if all(family.roughness(n_axes) is None for family in self._both):
            return None
        from scipy.linalg import block_diag

        def block(family: FunctionFamily) -> Array:
            with np.errstate(all="ignore"):
                own = family.roughness(n_axes)
                return family.basis(np.ones((1, n_axes)))[:0] if own is None else own

        return np.asarray(block_diag(*map(block, self._both)))


@attrs.frozen(repr=False)
class Product(Pair):
    """Sums of products of two families' functions. Each holds the constant, so both bases remain."""

    sign = "*"

    def adapt(self, X: Array, sample_weight: Array) -> FunctionFamily:
        adapted = [family.adapt(X, sample_weight) for family in self._both]
        with np.errstate(all="ignore"):
            if any(np.ndim(f.offset(X[:1])) or f.roughness(X.shape[1]) is not None for f in adapted):  # type: ignore[arg-type]
                raise ValueError(
                    f"Cannot form {self.name!r}: a factor has smoothing, or a term without a parameter."
                )
            if not all(f.has_intercept or spans_constant(f.basis(X)) for f in adapted):
                raise ValueError(
                    f"Cannot form {self.name!r}: a factor has no constant. "
                    "Write the whole as one symbolic expression instead."
                )
        return Product(*adapted)

    def _combine(self, left: Any, right: Any) -> Array:
        if (size := left.shape[1] * right.shape[1]) > _MOST_PRODUCTS:
            raise ValueError(
                f"{self.name!r} would have {size:,} products, and the limit is {_MOST_PRODUCTS:,}. "
                "Use smaller factors."
            )
        return np.hstack([left, right, (left[:, :, None] * right[:, None, :]).reshape(len(left), size)])


@attrs.frozen
class FromBasis(FunctionFamily):
    """A plain function as a family."""

    function: Callable[[Array], Any]
    name: str = attrs.field()

    def basis(self, X: Array) -> Array:
        columns = self.function(X)
        return np.column_stack(columns if isinstance(columns, list | tuple) else [columns])


DERIVED.update({"+": Sum, "*": Product, "basis": FromBasis})
