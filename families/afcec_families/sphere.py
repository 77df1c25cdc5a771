"""Circles and spheres, whole or in part."""

import math
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from scipy.special import erf

from afcec import Density, FitError, ManifoldFamily
from afcec_families._support import Array

# Straight points get a sphere of this many times their own size. A larger one would lose their digits.
_LARGEST_RADIUS = 1e6
# Gaussian quadrature on the unit interval, and the deviations past which a normal tail is nothing.
_NODES, _NODE_WEIGHTS = (np.polynomial.legendre.leggauss(32) + np.array([[1], [0]])) / 2
_TAIL = 8
# A shell counts as thick from this share of its radius.
_THICK = 0.3
# Points are bent if a plane leaves this many times the variance that a sphere does.
_CLEAR_BEND = 2
# The shares of its points that a cap's even part may hold, and its tapers beside the angle of them all.
_EVEN_SHARES, _TAPERS = np.array([0.5, 0.8, 0.9, 0.96, 0.99]), np.geomspace(0.015, 1, 24)


def _vector(values: Any) -> tuple[float, ...]:
    return tuple(np.asarray(values, dtype=np.float64).tolist())


@attrs.frozen
class Shell(Density):
    """Points about a sphere: normal across it, and even over a cap of it, with a normal taper beyond.

    Attributes
    ----------
    centre : ndarray of shape (d,)
    radius, width : float
        The width is the standard deviation across the sphere.
    direction : ndarray of shape (d,)
        The unit vector from the centre to the middle of the cap.
    opening, taper : float
        In radians: the half-angle of the even part, which is π for a whole sphere, and the standard
        deviation beyond it.
    """

    centre: Array = attrs.field(eq=_vector)
    radius: float
    width: float
    direction: Array = attrs.field(eq=_vector)
    opening: float = math.pi
    taper: float = 1.0
    feature_names: tuple[str, ...] = attrs.field(default=(), eq=False)

    @property
    def n_parameters(self) -> int:
        d = len(self.centre)
        return d + 2 if self.opening == math.pi else 2 * d + 3

    @property
    def equation(self) -> str:
        # The centre may be a large map coordinate, and must still be right to within the width.
        digits = max(5, math.ceil(math.log10(1 + max(*np.abs(self.centre), self.radius) / self.width)) + 2)
        centre = ", ".join(f"{value:.{digits}g}" for value in self.centre)
        part = "" if self.opening == math.pi else f", over {2 * math.degrees(self._reach):.3g} deg"
        return f"|point - ({centre})| = {self.radius:.{digits}g}{part}"

    @property
    def parameters(self) -> dict[str, float]:
        """The radius, and the centre in each column."""
        d = len(self.centre)
        names = self.feature_names or (tuple("xyz"[:d]) if d <= 3 else [f"x{i}" for i in range(d)])
        centre = {f"centre_{name}": float(value) for name, value in zip(names, self.centre, strict=True)}
        return {"radius": self.radius} | centre

    def residual_gradients(self, X: Array) -> Array:
        """The derivatives (n, 1 + d) of the residuals by the `parameters`."""
        return -np.column_stack([np.ones(len(X)), _polar(X, self.centre)[1]])

    def describe(self) -> dict[str, Any]:
        return {"residual sd": self.width, "family": "sphere", "equation": self.equation}

    def log_density(self, X: Array) -> Array:
        distances, directions = _polar(self.as_array(X), self.centre)
        squares = ((distances - self.radius) / self.width) ** 2
        if self.opening < math.pi:
            squares += (np.maximum(_angles(directions, self.direction) - self.opening, 0) / self.taper) ** 2
        return -0.5 * squares - self._log_normaliser

    def residuals(self, X: Array) -> Array:
        return _polar(self.as_array(X), self.centre)[0][:, None] - self.radius

    def sample(self, n_samples: int, rng: np.random.Generator) -> Array:
        d, steps = len(self.centre), np.linspace(0, 1, 4000)
        low, high = self._radial_range
        distances = low + (high - low) * steps
        angles = min(self.opening + _TAIL * self.taper, math.pi) * steps
        beyond = np.maximum(angles - self.opening, 0) / self.taper
        distance = _draw(distances, self._radial_density(distances), n_samples, rng)
        angle = _draw(angles, np.exp(-0.5 * beyond**2) * np.sin(angles) ** (d - 2), n_samples, rng)
        sideways = _polar(rng.standard_normal((n_samples, d - 1)), np.zeros(d - 1))[1]
        return self.centre + distance[:, None] * self._towards(angle, sideways)

    def mesh(self) -> Array | None:
        if len(self.centre) == 2:
            return self.centre + self.radius * self._towards(
                np.linspace(-1, 1, 400) * self._reach, np.ones(1)
            )
        if len(self.centre) > 3:
            return None
        angle, turn = np.meshgrid(np.linspace(0, self._reach, 25), np.linspace(0, 2 * np.pi, 49))
        return self.centre + self.radius * self._towards(
            angle, np.stack([np.cos(turn), np.sin(turn)], axis=-1)
        )

    def _towards(self, angle: Array, sideways: Array) -> Array:
        """Unit vectors at an angle from the cap's middle, towards unit vectors of the d - 1 other axes."""
        others = np.linalg.svd(self.direction[None])[2][1:]
        return np.cos(angle)[..., None] * self.direction + np.sin(angle)[..., None] * (sideways @ others)  # type: ignore[no-any-return]

    @property
    def _reach(self) -> float:
        """The angle out to which there are points to speak of."""
        return min(self.opening + 1.5 * self.taper, math.pi)

    @property
    def _radial_range(self) -> tuple[float, float]:
        return max(self.radius - _TAIL * self.width, 0), self.radius + (
            _TAIL + len(self.centre) ** 0.5
        ) * self.width

    def _radial_density(self, distances: Array) -> Array:
        """Up to a factor. The power is the growth of a sphere's area, which is measured at the outermost."""
        growth = (distances / self._radial_range[1]) ** (len(self.centre) - 1)
        return np.exp(-0.5 * ((distances - self.radius) / self.width) ** 2) * growth

    @cached_property
    def _log_normaliser(self) -> float:
        d, (low, high) = len(self.centre), self._radial_range
        across = (high - low) * _NODE_WEIGHTS @ self._radial_density(low + (high - low) * _NODES)
        return float(np.log(across * _cap_area(d, self.opening, self.taper)) + (d - 1) * np.log(high))


@attrs.frozen
class Sphere(ManifoldFamily):
    """Circles in the plane and spheres above it, whole or in part."""

    density = Shell

    def minimal_sample_size(self, n_columns: int) -> int:
        return n_columns + 1

    def fit(self, X: Array, sample_weight: Array) -> Shell:
        X, shares = np.asarray(X, dtype=np.float64), np.asarray(sample_weight) / np.sum(sample_weight)
        if X.shape[1] < 2 or not np.ptp(X, axis=0).any():
            raise FitError("A sphere needs at least two columns, and points that differ.")
        centre, flat_variance = _taubin(X, shares)
        distances, directions = _polar(X, centre)
        radius = float(shares @ distances)
        variance = float(shares @ (distances - radius) ** 2)
        whole = Shell(centre, radius, max(variance**0.5, 1e-14 * radius), np.eye(X.shape[1])[0])
        if len(X) <= self.minimal_sample_size(X.shape[1]):  # So few points say nothing of a cap.
            return whole
        if whole.width > _THICK * radius:  # It may be no shell but a ball: a sphere of next to no radius.
            mean = shares @ X
            width = float(np.sqrt(shares @ (X - mean) ** 2).mean())
            ball = Shell(mean, 1e-6 * width, width, whole.direction)
            if shares @ ball.log_density(X) > shares @ whole.log_density(X):
                return ball
        # An even spread would let a vast circle outdo a line on straight points. Only a clear bend gets one.
        is_bent = flat_variance > _CLEAR_BEND * variance
        caps = [_best_cap(directions, shares, middle, is_bent) for middle in _middles(directions, shares)]
        entropy, middle, opening, taper = min(caps, key=lambda cap: cap[0])
        n = float(np.sum(sample_weight))
        price = (X.shape[1] + 1) * math.log(max(n, 2)) / 2 / n  # BIC's, for a cap's further parameters
        if entropy + price >= math.log(_cap_area(X.shape[1], math.pi, 1.0)):
            return whole
        return attrs.evolve(whole, direction=middle, opening=opening, taper=taper)

    def floored(self, density: Shell, floor: Array) -> Shell:
        least = float(floor.max()) ** 0.5
        width, taper = max(density.width, least), max(density.taper, least / density.radius)
        is_same = (width, taper) == (density.width, density.taper)
        return density if is_same else attrs.evolve(density, width=width, taper=taper)

    def notes(self, density: Shell, X: Array) -> list[str]:
        flat_variance, *_, widest = np.linalg.eigvalsh(np.cov(X.T, bias=True))
        is_thin = flat_variance < _THICK**2 * widest
        if not is_thin or flat_variance > _CLEAR_BEND * density.width**2:
            return []
        if X.shape[1] == 2:
            return ["its points lie on a line, so the circle's centre and radius are not determined."]
        return [
            "its points lie in a plane, so the sphere's centre and radius are not determined. "
            "For a circle in space, fit the points' two coordinates in that plane."
        ]


def _polar(X: Array, centre: Array) -> tuple[Array, Array]:
    """The distance of each point from a centre, and the unit vector towards it."""
    offsets = X - centre
    distances = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
    return distances, offsets / np.maximum(distances, 1e-300)[:, None]


def _angles(directions: Array, middle: Array) -> Array:
    # From the chord, since the arc cosine of a small angle has no digits.
    chords = directions - middle
    return 2 * np.arcsin(np.minimum(np.sqrt(np.einsum("ij,ij->i", chords, chords)) / 2, 1))  # type: ignore[no-any-return]


def _taubin(X: Array, shares: Array) -> tuple[Array, float]:
    """The centre by Taubin's fit, which is sound on short arcs too, and the variance about the best plane."""
    mean = shares @ X
    squares = np.einsum("ij,ij->i", X - mean, X - mean)
    size = np.sqrt(shares @ squares)
    table = np.column_stack([(squares - size**2) / (2 * size), X - mean])
    scatter = (table.T * shares) @ table
    bend, *normal = np.linalg.eigh(scatter)[1][:, 0]
    bend = math.copysign(max(abs(bend), 1 / _LARGEST_RADIUS), bend)
    return mean - size * np.array(normal) / bend, float(np.linalg.eigvalsh(scatter[1:, 1:])[0])


def _middles(directions: Array, shares: Array) -> list[Array]:
    """Where a cap may be centred: on the mean direction or, on a circle, opposite the widest gap."""
    mean = shares @ directions
    middles = [mean / np.linalg.norm(mean) if mean.any() else np.eye(len(mean))[0]]
    if directions.shape[1] == 2:
        bearings = np.sort(np.arctan2(directions[:, 1], directions[:, 0]))
        gaps = np.diff(bearings, append=bearings[0] + 2 * np.pi)
        bearing = bearings[gaps.argmax()] + gaps.max() / 2 + np.pi
        middles.append(np.array([np.cos(bearing), np.sin(bearing)]))
    return middles


def _best_cap(
    directions: Array, shares: Array, middle: Array, may_be_even: bool
) -> tuple[float, Array, float, float]:
    """The cross-entropy of the directions under the best cap about a middle, and that cap."""
    angles = _angles(directions, middle)
    order = angles.argsort()
    quantiles = angles[order[np.searchsorted(shares[order].cumsum(), _EVEN_SHARES + 1e-9)]]
    openings = np.append(0, quantiles) if may_be_even else np.zeros(1)
    excess = np.maximum(angles - openings[:, None], 0) ** 2 @ shares
    tapers = max(quantiles[-1], 1e-14) * _TAPERS
    entropies = excess[:, None] / (2 * tapers**2) + np.log(_cap_area(len(middle), openings[:, None], tapers))
    i, j = np.unravel_index(entropies.argmin(), entropies.shape)
    return float(entropies[i, j]), middle, float(openings[i]), float(tapers[j])


def _cap_area(d: int, opening: Any, taper: Any) -> Any:
    """The integral of a cap's profile over the unit sphere in d dimensions. The angles broadcast."""
    if d == 2:
        return 2 * opening + math.sqrt(2 * math.pi) * taper * erf((np.pi - opening) / (math.sqrt(2) * taper))
    opening, taper = np.asarray(opening)[..., None], np.asarray(taper)[..., None]
    tail = np.minimum(_TAIL * taper, np.pi - opening)
    even = opening * np.sin(opening * _NODES) ** (d - 2)
    tapered = tail * np.exp(-0.5 * (tail * _NODES / taper) ** 2) * np.sin(opening + tail * _NODES) ** (d - 2)
    equator = 2 * math.pi ** ((d - 1) / 2) / math.gamma((d - 1) / 2)
    return equator * ((even + tapered) @ _NODE_WEIGHTS)


def _draw(grid: Array, density: Array, n_samples: int, rng: np.random.Generator) -> Array:
    """Random values from a density that is known on an even grid."""
    mass = np.append(0, np.cumsum(density[1:] + density[:-1]))
    return np.interp(rng.random(n_samples) * mass[-1], mass, grid)  # type: ignore[no-any-return]
