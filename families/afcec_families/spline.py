"""B-splines, with knots from each cluster's own points."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from numbers import Real
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import block_diag

from afcec import FunctionFamily
from afcec_families._support import MAX_BASIS_SIZE, Array, check_basis_size, whole_number

if TYPE_CHECKING:
    from sympy import Expr, Symbol


def _non_negative(_: Any, option: Any, value: Any) -> None:
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{option.name} must be a finite number of at least 0; got {value!r}.")


@attrs.frozen
class Spline(FunctionFamily):
    """Splines with knots at the quantiles of each cluster's points, and straight beyond them.

    Parameters
    ----------
    n_knots : int, default=12
        The knots along each coordinate, the two ends included. A curve has
        ``n_knots + degree - 1`` coefficients.
    degree : int, default=3
    smoothing : float, default=0
        The weight of the coefficients' squared second differences, beside the sum of squared
        errors. 1 is mild, and a large value gives a straight line. A smoothed spline counts its
        effective degrees of freedom as its parameters.
    tensor : bool, default=False
        Whether a surface is a tensor product. Otherwise it is a sum of one spline per coordinate.
    """

    n_knots: int = attrs.field(default=12, validator=whole_number(2, 1000))
    degree: int = attrs.field(default=3, validator=whole_number(1, 7))
    smoothing: float = attrs.field(default=0.0, validator=_non_negative)
    tensor: bool = attrs.field(default=False, validator=attrs.validators.in_([False, True]))

    def basis(self, X: Array) -> Array:
        """The basis on the knots of `X` itself. A fitted function keeps its own knots."""
        return self.adapt(X, np.ones(len(X))).basis(X)

    def adapt(self, X: Array, sample_weight: Array) -> FunctionFamily:
        size, n_axes = self.n_knots + self.degree - 1, X.shape[1]
        check_basis_size(size**n_axes if self.tensor else size * n_axes, self, "Use fewer knots.")
        levels = np.linspace(0, 1, self.n_knots)
        quantiles = np.quantile(X, levels, axis=0, weights=sample_weight, method="inverted_cdf")
        knots = tuple(tuple(np.unique(column).tolist()) for column in quantiles.T)
        return _OnKnots(knots, self.degree, self.smoothing, self.tensor)


class _Axis:
    """The B-splines of one coordinate."""

    def __init__(self, knots: Sequence[float], degree: int) -> None:
        if len(knots) == 1:  # A constant coordinate supports only a constant.
            knots, degree = (knots[0], np.nextafter(knots[0], np.inf)), 0
        self.knots, self.degree, self.size = np.array(knots), degree, len(knots) + degree - 1
        padded = np.concatenate([[knots[0]] * degree, knots, [knots[-1]] * degree])
        self.splines = BSpline.construct_fast(padded, np.eye(self.size), degree)
        self.derivatives = self.splines(self.knots[[0, -1]], nu=1)

    def basis(self, x: Array) -> Array:
        inside = x.clip(self.knots[0], self.knots[-1])
        columns: Array = self.splines(inside)
        beyond = np.flatnonzero(x != inside)
        overshoot = (x - inside)[beyond]
        columns[beyond] += overshoot[:, None] * self.derivatives[(overshoot > 0).astype(int)]
        return columns

    def bends(self) -> Array:
        """Second differences over the Greville points, so that a straight line has none."""
        if self.size < 3:
            return np.zeros((0, self.size))
        greville = np.convolve(self.splines.t[1:-1] - self.knots[0], np.ones(self.degree), "valid")
        steps = np.diff(greville)
        return np.diff(np.diff(np.eye(self.size), axis=0) * (steps.mean() / steps)[:, None], axis=0)  # type: ignore[no-any-return]

    def formula(self, x: Symbol, coefficients: Array) -> Expr:
        """One spline as a Taylor polynomial on each interval, and a line on either side."""
        import sympy

        def taylor(knot: float, degree: int) -> Expr:
            factors = [self.splines(knot, nu=p) @ coefficients / math.factorial(p) for p in range(degree + 1)]
            return sympy.Add(*(float(factor) * (x - knot) ** p for p, factor in enumerate(factors) if factor))

        knots = self.knots.tolist()
        with sympy.core.parameters.distribute(False):
            inner = [taylor(knot, self.degree) for knot in knots[:-1]]
            pieces = [taylor(knots[0], 1), *inner, taylor(knots[-1], 1)]
        conditions = [*(sympy.Lt(x, knot, evaluate=False) for knot in knots), True]
        return sympy.Piecewise(*zip(pieces, conditions, strict=True), evaluate=False)


@attrs.frozen
class _OnKnots(FunctionFamily):
    """Splines whose knots are fixed."""

    knots: tuple[tuple[float, ...], ...] = attrs.field(
        validator=attrs.validators.deep_iterable(attrs.validators.max_len(MAX_BASIS_SIZE))
    )
    degree: int = attrs.field(validator=whole_number(1, 7))
    smoothing: float
    tensor: bool

    @property
    def has_fixed_span(self) -> bool:
        return not self.smoothing

    @cached_property
    def _axes(self) -> list[_Axis]:
        return [_Axis(knots, self.degree) for knots in self.knots]

    def basis(self, X: Array) -> Array:
        return self._combine([axis.basis(x) for axis, x in zip(self._axes, X.T, strict=True)])

    def _combine(self, bases: list[Any]) -> Array:
        if self.tensor:
            bases = [reduce(lambda a, b: np.hstack([column[:, None] * b for column in a.T]), bases)]
        # B-splines sum to one, and the framework supplies the constant, so one of each set goes.
        return np.hstack([basis[:, 1:] for basis in bases])

    def roughness(self, n_axes: int) -> Array | None:
        if not self.smoothing:
            return None
        if self.tensor:
            bends: Array = np.vstack([self._bends_along(axis) for axis in self._axes])[:, 1:]
        else:
            bends = block_diag(*(axis.bends()[:, 1:] for axis in self._axes))
        return math.sqrt(self.smoothing) * bends

    def _bends_along(self, bent: _Axis) -> Array:
        factors = [axis.bends() if axis is bent else np.eye(axis.size) for axis in self._axes]
        return reduce(lambda a, b: np.asarray(np.kron(a, b)), factors)

    def terms(self, variables: Sequence[Symbol]) -> list[Expr]:
        bases = [
            np.array([[axis.formula(x, unit) for unit in np.eye(axis.size)]], dtype=object)
            for axis, x in zip(self._axes, variables, strict=True)
        ]
        return list(self._combine(bases)[0])

    def expression(self, variables: Sequence[Symbol], coefficients: Array) -> Expr | None:
        if self.tensor:
            return super().expression(variables, coefficients)
        shares = np.split(coefficients, np.cumsum([axis.size - 1 for axis in self._axes])[:-1])
        curves = zip(self._axes, variables, shares, strict=True)
        return sum(axis.formula(x, np.append(0, share)) for axis, x, share in curves)
