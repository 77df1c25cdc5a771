"""A cluster about a curve that is given by a parameter."""

import math
from functools import cached_property
from itertools import zip_longest
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array, by_value, default_names, frozen_array
from afcec._columns import as_rows
from afcec.density.base import Density
from afcec.density.form import FREEDOM, log_profile
from afcec.density.uncertainty import Uncertainty
from afcec.estimators.lines import Line
from afcec.parametric.curves import Curves

# The polyline that finds a point's t has from so few to so many chords, each turning by about this angle.
_CHORDS, _TURN = (64, 4096), 0.15
# In scatters: the length of curve that holds as much as the space beyond one end.
_END = 1.25


class Feet(NamedTuple):
    """The nearest places on a curve. Lengths are in scatters."""

    t: Array  # (n,)
    shares: Array  # (n,): of the curve's length, up to each
    offsets: Array  # (n, d)
    tangents: Array  # (n, d), of length one

    @property
    def squares(self) -> Array:
        return np.einsum("nd,nd->n", self.offsets, self.offsets)  # type: ignore[no-any-return]

    @property
    def normals(self) -> Array:
        """Of shape (n, d - 1, d), by the reflection that takes the last axis to the tangent."""
        identity = np.eye(self.tangents.shape[1])
        mirrors = self.tangents + identity[-1] + 1e-9 * identity[0]
        mirrors /= np.linalg.norm(mirrors, axis=1, keepdims=True)
        return identity[:-1] - 2 * mirrors[:, :-1, None] * mirrors[:, None]  # type: ignore[no-any-return]

    @property
    def residuals(self) -> Array:
        """The offsets along the normals, lengthened to the whole distance beyond an end."""
        across = np.einsum("nrd,nd->nr", self.normals, self.offsets) + 1e-100
        return across * np.sqrt(self.squares / np.sum(across**2, axis=1))[:, None]  # type: ignore[no-any-return]


@attrs.frozen(repr=False)
class ParametricComponent(Density):
    """Points about a curve: Student's t in their distance from it, and piecewise linear along it.

    A `ParametricFamily` makes these.

    Attributes
    ----------
    family : ParametricFamily
    scatter : ndarray of shape (d,)
        The scale of the errors in each column.
    residual_sd : float
        The root mean square of the points' `residuals`.
    stretch : ndarray of shape (2,)
        The values of t between which its points lie. On a closed curve it may run past the end of the range.
    """

    family: Any
    _values: Array = attrs.field(converter=frozen_array, eq=by_value)
    scatter: Array = attrs.field(converter=frozen_array, eq=by_value)
    # The density along it, at even shares of its length.
    _rates: Array = attrs.field(default=(1, 1), converter=frozen_array, eq=by_value)
    residual_sd: float = math.nan
    stretch: Array = attrs.field(default=(math.nan, math.nan), converter=frozen_array, eq=by_value)
    _mass: float = 1.0  # what is left of the density where the curve's bends and crossings cut it off
    _uncertainty: Uncertainty | None = None
    feature_names: tuple[str, ...] = attrs.field(default=(), eq=False)

    def __repr__(self) -> str:
        return f"ParametricComponent({self.equation})"

    @property
    def n_parameters(self) -> int:
        return len(self._values) + 4  # The scatter, and about three for the smoothed rates.

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters by name, in canonical form."""
        free = dict(zip(self.family._free_names, self._values.tolist(), strict=True))
        return free | dict(self.family.fixed_parameters)

    @property
    def standard_errors(self) -> dict[str, float]:
        """The standard errors of `parameters`, given the cluster's points. Infinite if undetermined."""
        errors = self._uncertainty.std_errors if self._uncertainty else math.nan * self._values
        return dict(zip_longest(self.parameters, errors.tolist(), fillvalue=0.0))  # type: ignore[arg-type]

    @property
    def equation(self) -> str:
        # A position may be a large map coordinate, and must still be right to within the scatter.
        digits = int(np.clip(math.log10(np.abs(self._line.vertices).max() + 1) + 3, 5, 17))
        texts = {name: f"{value:.{digits}g}" for name, value in self.parameters.items()}
        return str(self.family.equation(texts))

    def describe(self) -> dict[str, Any]:
        return {"residual sd": self.residual_sd, "family": self.family.name, "equation": self.equation}

    def point(self, t: ArrayLike) -> Array:
        """The places (n, d) at some values of t."""
        return self._curves.at(np.array(t, np.float64, ndmin=2), self._values[None])[0].T  # type: ignore[no-any-return]

    def latent(self, X: ArrayLike) -> dict[str, Array]:
        """The t of each point's nearest place, under its name."""
        return {self.family._latent[0]: self._feet(self._rows(X)).t}

    @np.errstate(all="ignore")
    def log_density(self, X: ArrayLike) -> Array:
        feet, rates = self._feet(self._rows(X)), self._rates
        ends = 0 if self._curves.is_closed else _END * (rates[0] + rates[-1])
        total = (np.trapezoid(rates) / (len(rates) - 1) * self._line.length + ends) * self._mass
        along = np.log(np.interp(feet.shares, np.linspace(0, 1, len(rates)), rates) / total)
        across = log_profile(feet.squares, len(self.scatter) - 1) - np.log(self.scatter).sum()
        return np.fmax(along + across, -np.inf)  # type: ignore[no-any-return]

    def residuals(self, X: ArrayLike) -> Array:
        """The signed distances from the curve in the data's units, of shape (n, d - 1)."""
        feet = self._feet(self._rows(X))
        lengths = np.linalg.norm(feet.offsets * self.scatter, axis=1) / np.sqrt(feet.squares + 1e-300)
        return feet.residuals * lengths[:, None]  # type: ignore[no-any-return]

    def sample(self, n_samples: int, rng: np.random.Generator) -> Array:
        points = self._drawn(n_samples, rng)
        while len(points) < n_samples:
            points = np.vstack([points, self._drawn(n_samples, rng)])
        return points[:n_samples]

    def mesh(self) -> Array:
        start, stop = self.stretch
        line = self.point(self._curves.within(np.linspace(start, stop, 4 * len(self._line.vertices))))
        is_whole = self._curves.is_closed and stop - start >= self._curves.span
        return np.vstack([line[:-1], line[:1]]) if is_whole else line

    @property
    def _curves(self) -> Curves:
        return self.family._curves  # type: ignore[no-any-return]

    @cached_property
    def _line(self) -> Line:
        """In scatters, at even steps of t."""
        curves, count = self._curves, _CHORDS[0]
        for _ in range(2):
            vertices = self.point(np.linspace(curves.low, curves.high, count + 1)) / self.scatter
            chords = np.diff(vertices, axis=0)
            chords /= np.linalg.norm(chords, axis=1, keepdims=True) + 1e-300
            if not (needed := np.linalg.norm(np.diff(chords, axis=0), axis=1).sum() / _TURN) > count:
                break
            count = min(int(needed) + 1, _CHORDS[1])
        vertices[-1] = vertices[0 if curves.is_closed else -1]
        return Line(vertices if np.abs(vertices).max() < 1e100 else np.zeros_like(vertices))

    @property
    def _grid(self) -> Array:
        return np.linspace(self._curves.low, self._curves.high, len(self._line.vertices))

    def _rows(self, X: ArrayLike) -> Array:
        return as_rows(X, self.feature_names or tuple(default_names(len(self.scatter))))

    def _feet(self, X: Array) -> Feet:
        positions = self._line.project(X / self.scatter).positions
        return self._feet_at(np.interp(positions, self._line.positions, self._grid), X)

    @np.errstate(all="ignore")
    def _feet_at(self, t: Array, X: Array) -> Feet:
        """From a t that is nearly right, a point slides along the tangent, by up to half a chord."""
        curves, line, step = self._curves, self._line, self._curves.span / (len(self._line.vertices) - 1)
        places, velocities = curves.moving(t, self._values)
        offsets, velocities = (X - places) / self.scatter, velocities / self.scatter
        speeds = np.sqrt(np.einsum("nd,nd->n", velocities, velocities))[:, None] + 1e-150
        slides = np.clip(np.einsum("nd,nd->n", offsets, velocities) / speeds[:, 0] ** 2, -step / 2, step / 2)
        moved = curves.within(t + slides)
        offsets -= (slides if curves.is_closed else moved - t)[:, None] * velocities
        shares = np.interp(moved, self._grid, line.positions) / line.length
        return Feet(moved, shares, offsets, velocities / speeds)

    def _drawn(self, count: int, rng: np.random.Generator) -> Array:
        """Of so many points about the curve, those that no other part of it is nearer to."""
        line, grid = self._line, np.linspace(0, 1, 2000)
        totals = np.interp(grid, np.linspace(0, 1, len(self._rates)), self._rates).cumsum()
        shares = np.interp(rng.uniform(totals[0], totals[-1], count), totals, grid)
        t = np.interp(shares * line.length, line.positions, self._grid)
        errors = rng.standard_normal((count, len(self.scatter) - 1))
        errors /= np.sqrt(rng.chisquare(FREEDOM, (count, 1)) / FREEDOM)
        places = self.point(t)
        points: Array = (
            places + np.einsum("nr,nrd->nd", errors, self._feet_at(t, places).normals) * self.scatter
        )
        return points[self._feet(points).squares > 0.98 * np.sum(errors**2, axis=1) - 1e-3]  # type: ignore[no-any-return]

    def _error_units(self, n_columns: int) -> Array:
        return self.scatter
