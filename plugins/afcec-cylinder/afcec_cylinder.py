"""A plugin of manifolds, with every optional hook: pipes and trunks in three dimensions."""

import math
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

import afcec

__all__ = ["Cylinder", "Pipe"]

Array = NDArray[np.float64]

# The directions that a fit from nothing tries for its axis: a spiral over half a sphere.
_HEIGHTS = (np.arange(150) + 0.5) / 150
_TURNS = np.arange(150) * np.pi * (3 - 5**0.5)
_DIRECTIONS = np.c_[np.sqrt(1 - _HEIGHTS**2)[:, None] * np.c_[np.cos(_TURNS), np.sin(_TURNS)], _HEIGHTS]
_SCAN_ROWS, _COLD_STEPS, _WARM_STEPS = 150, 8, 2
# A pipe's ends fade over at least this share of its length, so that it can grow.
_LEAST_TAPER = 0.02


def _values(vector: Array) -> tuple[float, ...]:
    return tuple(vector.tolist())


@attrs.frozen
class Pipe(afcec.Density):
    """Points that are even around and along a cylinder, and normal across its wall and past its ends.

    Attributes
    ----------
    centre, axis : ndarray of shape (3,)
        The middle of the axis, and the unit vector along it.
    radius, length : float
    width, taper : float
        The standard deviations across the wall, and past the ends.
    """

    centre: Array = attrs.field(eq=_values)
    axis: Array = attrs.field(eq=_values)
    radius: float
    length: float
    width: float
    taper: float
    n_parameters = 9

    def log_density(self, X: Array) -> Array:
        along, distances = _cylindrical(X, self.centre, self.axis)
        beyond = np.maximum(np.abs(along) - self.length / 2, 0) / self.taper
        # The integral of distance * exp(-across²/2), which stops at the axis.
        z = self.radius / self.width
        ring = self.width**2 * (
            math.exp(-z * z / 2) + z * math.sqrt(math.pi / 2) * (1 + math.erf(z / 2**0.5))
        )
        volume = 2 * math.pi * ring * (self.length + math.sqrt(2 * math.pi) * self.taper)
        return -0.5 * (((distances - self.radius) / self.width) ** 2 + beyond**2) - math.log(volume)

    def residuals(self, X: Array) -> Array:
        return _cylindrical(X, self.centre, self.axis)[1][:, None] - self.radius

    def describe(self) -> dict[str, Any]:
        return {"residual sd": self.width, "equation": self.equation}

    @property
    def equation(self) -> str:
        centre, axis = ", ".join(f"{v:.8g}" for v in self.centre), ", ".join(f"{v:.3f}" for v in self.axis)
        return f"radius {self.radius:.5g}, length {self.length:.4g}, along ({axis}) through ({centre})"

    def sample(self, n_samples: int, rng: np.random.Generator) -> Array:
        grid = np.linspace(max(self.radius - 8 * self.width, 0), self.radius + 8 * self.width, 2000)
        odds = grid * np.exp(-0.5 * ((grid - self.radius) / self.width) ** 2)
        distances = np.interp(rng.random(n_samples), odds.cumsum() / odds.sum(), grid)
        past = rng.normal(0, self.taper, n_samples)
        is_even = rng.random(n_samples) < self.length / (self.length + math.sqrt(2 * math.pi) * self.taper)
        along = np.where(
            is_even, self.length * (rng.random(n_samples) - 0.5), past + np.sign(past) * self.length / 2
        )
        return self._at(along, distances, rng.uniform(0, 2 * np.pi, n_samples))

    def mesh(self) -> Array:
        reach = self.length / 2 + self.taper
        along, angle = np.meshgrid(np.linspace(-reach, reach, 8), np.linspace(0, 2 * np.pi, 37))
        return self._at(along, self.radius, angle)

    def _at(self, along: Array, distance: Any, angle: Array) -> Array:
        local = np.stack([distance * np.cos(angle), distance * np.sin(angle), along], axis=-1)
        return self.centre + local @ _frames(self.axis)


@attrs.frozen
class Cylinder(afcec.ManifoldFamily):
    """Pipes and trunks at any tilt, in three dimensions."""

    density = Pipe

    def fit(self, X: Array, sample_weight: Array) -> Pipe:
        if X.shape[1] != 3:
            raise afcec.FitError("A cylinder needs three columns.")
        mean = np.average(X, axis=0, weights=sample_weight)
        rows = slice(None, None, len(X) // _SCAN_ROWS + 1)
        # Seen along the right axis the points lie on a circle, where |u|² is linear in u.
        frames = _frames(np.vstack([np.linalg.svd(X[rows] - mean, full_matrices=False)[2], _DIRECTIONS]))[
            :, :2
        ]
        u, shares = frames @ (X[rows] - mean).T, sample_weight[rows] / sample_weight[rows].sum()
        design = np.concatenate([2 * u, np.ones_like(u[:, :1])], axis=1)
        moments = np.einsum("gin,gn->gi", design, (u**2).sum(axis=1) * shares)[..., None]
        centres = np.linalg.solve(design * shares @ design.swapaxes(1, 2), moments)[:, :2]
        distances = np.linalg.norm(u - centres, axis=1)
        radii = distances @ shares
        # The likeliest is the one with the least wall, which keeps flat patches from winning.
        best = np.nanargmin(radii**2 * ((distances - radii[:, None]) ** 2 @ shares))
        centre, axis = mean + centres[best, :, 0] @ frames[best], np.cross(*frames[best])
        return _refined(X, sample_weight, centre, axis, _COLD_STEPS)

    def refit(self, previous: Pipe, X: Array, sample_weight: Array) -> Pipe:
        warm = _refined(X, sample_weight, previous.centre, previous.axis, _WARM_STEPS)
        # A wall that is thick beside its radius has not found its pipe, and steps will not take it there.
        if warm.width < 0.1 * warm.radius:
            return warm
        return max(warm, self.fit(X, sample_weight), key=lambda pipe: sample_weight @ pipe.log_density(X))

    def floored(self, density: Pipe, floor: Array) -> Pipe:
        least = float(floor.max()) ** 0.5
        return attrs.evolve(density, width=max(density.width, least), taper=max(density.taper, least))


def _frames(axes: Array) -> Array:
    """For each unit vector, three orthonormal rows of which it is the last."""
    first = np.cross(axes, np.eye(3)[np.abs(axes).argmin(axis=-1)])
    first /= np.linalg.norm(first, axis=-1, keepdims=True)
    return np.stack([first, np.cross(axes, first), axes], axis=-2)


def _cylindrical(X: Array, centre: Array, axis: Array) -> tuple[Array, Array]:
    """Each point's position along an axis, and its distance from it."""
    offsets = np.asarray(X) - centre
    along = offsets @ axis
    return along, np.linalg.norm(offsets - along[:, None] * axis, axis=1)


def _refined(X: Array, weights: Array, centre: Array, axis: Array, steps: int) -> Pipe:
    """Take Gauss-Newton steps on the distances from the wall, and then measure the pipe."""
    shares, roots = weights / weights.sum(), np.sqrt(weights)
    for _ in range(steps):
        centre, frame = centre + shares @ (X - centre) @ axis * axis, _frames(axis)
        local = (X - centre) @ frame.T
        distances = np.maximum(np.hypot(local[:, 0], local[:, 1]), 1e-300)
        outward = local[:, :2] / distances[:, None]
        design = np.column_stack([outward, outward * local[:, 2:], np.ones(len(X))])
        step = np.linalg.lstsq(design * roots[:, None], distances * roots)[0]
        centre, axis = centre + step[:2] @ frame[:2], axis + step[2:4] @ frame[:2]
        axis = axis / np.linalg.norm(axis)
    axis = axis * np.sign(axis[np.abs(axis).argmax()])
    along, distances = _cylindrical(X, centre, axis)
    radius = shares @ distances
    low, high = np.quantile(along, [_LEAST_TAPER, 1 - _LEAST_TAPER], weights=shares, method="inverted_cdf")
    # The variance past the ends is that of the points there, if they are more than a few.
    beyond = np.maximum(np.abs(along - (low + high) / 2) - (high - low) / 2, 0)
    taper = max(np.sqrt(shares @ beyond**2 / (2 * _LEAST_TAPER)), _LEAST_TAPER * (high - low))
    if not (radius > 0 and taper > 0):
        raise afcec.FitError("These points do not span a cylinder.")
    width = max(np.sqrt(shares @ (distances - radius) ** 2), 1e-12 * radius)
    return Pipe(centre + (low + high) / 2 * axis, axis, *map(float, (radius, high - low, width, taper)))
