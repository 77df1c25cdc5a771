"""Polynomial families."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import TYPE_CHECKING, ClassVar

import attrs
import numpy as np

from afcec import FunctionFamily
from afcec_families._support import Array, check_basis_size, whole_number

if TYPE_CHECKING:
    from sympy import Expr, Symbol

# Multiplying (x - centre)**degree out is allowed to cost two digits of accuracy.
_MOST_CANCELLATION = 100

# A monomial lists its axes, with repeats: (0, 0, 2) is x0**2 * x2.
Monomial = tuple[int, ...]


@cache
def _monomials(n_axes: int, degree: int, cross_terms: bool) -> tuple[Monomial, ...]:
    powers = range(1, degree + 1)
    if not cross_terms:
        return tuple((axis,) * power for power in powers for axis in range(n_axes))
    return tuple(m for power in powers for m in itertools.combinations_with_replacement(range(n_axes), power))


def _products(X: Array, monomials: tuple[Monomial, ...]) -> Array:
    """Each monomial is an earlier one times a coordinate, which is far quicker than a power."""
    columns = np.empty((len(monomials), len(X)), dtype=X.dtype)
    known: dict[Monomial, Array | float] = {(): 1.0}
    for column, monomial in zip(columns, monomials, strict=True):
        known[monomial] = np.multiply(known[monomial[:-1]], X[:, monomial[-1]], out=column)
    return columns.T


@attrs.frozen
class _Centred(FunctionFamily):
    """Monomials of (x - centre) / scale, which stay well conditioned far from the origin."""

    monomials: tuple[Monomial, ...] = attrs.field(repr=False)
    centre: tuple[float, ...]
    scale: tuple[float, ...]

    def basis(self, X: Array) -> Array:
        return _products((X - self.centre) / self.scale, self.monomials)

    def terms(self, variables: Sequence[Symbol]) -> list[Expr]:
        shifted = [x - centre for x, centre in zip(variables, self.centre, strict=True)]
        with _brackets_kept():
            return self._terms_of(shifted)

    def expression(self, variables: Sequence[Symbol], coefficients: Array) -> Expr:
        import sympy

        # Near the origin people expect plain powers of x. Far from it those would cancel, so the
        # bracket hides behind a dummy while the rest is multiplied out.
        reach = _MOST_CANCELLATION ** (1 / len(self.monomials[-1])) - 1
        shifted = [x - centre for x, centre in zip(variables, self.centre, strict=True)]
        hidden = [
            sympy.Dummy() if abs(centre) > reach * scale else bracket
            for bracket, centre, scale in zip(shifted, self.centre, self.scale, strict=True)
        ]
        total = sympy.expand(sympy.Add(*(coefficients * np.array(self._terms_of(hidden)))))
        with _brackets_kept():
            return total.xreplace({h: b for h, b in zip(hidden, shifted, strict=True) if h is not b})

    def table_parameters(
        self, variables: Sequence[str], coefficients: Array, intercept: float
    ) -> dict[str, float]:
        plain = dict.fromkeys([(), *self.monomials], 0.0) | {(): intercept}
        for monomial, coefficient in zip(self.monomials, coefficients.tolist(), strict=True):
            term: dict[Monomial, float] = {(): coefficient}
            for axis in monomial:
                term = _times_bracket(term, axis, self.centre[axis], self.scale[axis])
            for lower, share in term.items():
                plain[lower] += share
        if len(self.monomials) == 1:
            return {"intercept": plain[()], "slope": plain[(0,)]}
        return {_name(monomial, variables): value for monomial, value in plain.items()}

    def _terms_of(self, shifted: Sequence[Expr]) -> list[Expr]:
        return [
            math.prod(shifted[axis] for axis in m) / math.prod(self.scale[axis] for axis in m)
            for m in self.monomials
        ]


def _times_bracket(
    terms: dict[Monomial, float], axis: int, centre: float, scale: float
) -> dict[Monomial, float]:
    """Multiply a polynomial by (x - centre) / scale."""
    product = {monomial: -value * centre / scale for monomial, value in terms.items()}
    for monomial, value in terms.items():
        product[*monomial, axis] = product.get((*monomial, axis), 0.0) + value / scale
    return product


def _name(monomial: Monomial, variables: Sequence[str]) -> str:
    powers = [(variables[axis], len(list(repeats))) for axis, repeats in itertools.groupby(monomial)]
    name = "*".join(f"{variable}^{power}" if power > 1 else variable for variable, power in powers)
    return "intercept^1" if name == "intercept" else name or "intercept"


def _brackets_kept() -> AbstractContextManager[None]:
    from sympy.core.parameters import distribute

    return distribute(False)  # type: ignore[no-any-return]


class _Monomials(FunctionFamily):
    """The monomials up to some degree, with or without the cross terms."""

    __slots__ = ()
    degree: int
    _cross_terms: ClassVar[bool] = False

    @property
    def has_fixed_span(self) -> bool:
        return self.is_linear

    def _for_axes(self, n_axes: int) -> tuple[Monomial, ...]:
        size = math.comb(n_axes + self.degree, n_axes) - 1 if self._cross_terms else n_axes * self.degree
        check_basis_size(size, self, "Use a lower degree, or fewer columns.")
        return _monomials(n_axes, self.degree, self._cross_terms)

    def basis(self, X: Array) -> Array:
        X = np.asarray(X)
        return _products(X.astype(np.result_type(X, np.float64), copy=False), self._for_axes(X.shape[1]))

    def adapt(self, X: Array, sample_weight: Array) -> FunctionFamily:
        if type(self).basis is not _Monomials.basis:
            return self  # A subclass with other columns would lose them to the centring.
        # Quartiles, so that one far outlier does not drag the centre away from all the rest.
        ordered = np.sort(X[:: len(X) // 512 + 1], axis=0)
        low, middle, high = (ordered[len(ordered) * quarter // 4].tolist() for quarter in (1, 2, 3))
        spans = (ordered[-1] - ordered[0]).tolist()
        scale = [(b - a) or span or abs(a) or 1.0 for a, b, span in zip(low, high, spans, strict=True)]
        # A round centre reads well in an equation.
        centre = [round(c, -math.floor(math.log10(s / 4))) for c, s in zip(middle, scale, strict=True)]
        return _Centred(self._for_axes(X.shape[1]), tuple(centre), tuple(scale))


@attrs.frozen
class Linear(_Monomials):
    """Lines and planes, which makes each cluster a plain Gaussian."""

    degree = 1


@attrs.frozen
class Quadratic(_Monomials):
    """Each coordinate and its square, without cross terms: the paper's family."""

    degree = 2


@attrs.frozen
class Cubic(_Monomials):
    """Each coordinate, its square and its cube, without cross terms."""

    degree = 3


@attrs.frozen
class Polynomial(_Monomials):
    """Every polynomial up to a total `degree`, from 1 to 20, cross terms included."""

    degree: int = attrs.field(default=2, validator=whole_number(1, 20))
    _cross_terms = True
