"""A plugin of shapes from their distances: pipes and trunks in three dimensions."""

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

import afcec

__all__ = ["Cylinder", "Pipe", "Wall"]

Array = NDArray[np.float64]

# A wall's length leaves out this share of its points at each end.
_END_SHARE = 0.02


def _values(vector: Array) -> tuple[float, ...]:
    return tuple(vector.tolist())


@attrs.frozen
class Pipe(afcec.Density):
    """Points that are even around and along a cylinder, and normal across its wall and past its ends.

    Older saved models hold these. `Cylinder` fits a `Wall`.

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
        return _equation(self)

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


def _equation(shape: "Pipe | Wall") -> str:
    centre, axis = ", ".join(f"{v:.8g}" for v in shape.centre), ", ".join(f"{v:.3f}" for v in shape.axis)
    return f"radius {shape.radius:.5g}, length {shape.length:.4g}, along ({axis}) through ({centre})"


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


class Wall(afcec.ImplicitComponent):
    """Points about a cylinder, as `Cylinder` fits them."""

    @property
    def axis(self) -> Array:
        """The unit vector along it."""
        axis = np.array([self.parameters[name] for name in "uvw"])
        return axis * np.sign(axis[np.abs(axis).argmax()])  # type: ignore[no-any-return]

    @property
    def centre(self) -> Array:
        """The middle of its axis."""
        return self._ends.mean(axis=0)  # type: ignore[no-any-return]

    @property
    def radius(self) -> float:
        """Its `standard_errors` has an entry of this name."""
        return self.parameters["radius"]

    @property
    def length(self) -> float:
        """Of the part that holds its points."""
        return float(np.linalg.norm(np.diff(self._ends, axis=0)))

    @property
    def width(self) -> float:
        """The standard deviation across it."""
        return max(self.residual_sd, float(self.scatter.min()))

    @property
    def equation(self) -> str:
        return _equation(self)

    @property
    def _ends(self) -> Array:
        point = np.array([self.parameters[name] for name in "abc"])
        along = np.quantile((self.support - point) @ self.axis, [_END_SHARE, 1 - _END_SHARE])
        return point + np.outer(along, self.axis)  # type: ignore[no-any-return]


def _about_axis(coordinates: Array, parameters: Array) -> tuple[Array, Array, Array]:
    """How far points lie along an axis, in lengths of (u, v, w), and from it, and in which direction."""
    offsets, axis = coordinates - parameters[:3], parameters[3:6]
    along = np.sum(offsets * axis, axis=0) / np.sum(axis**2, axis=0)
    offsets -= along * axis
    distance = np.sqrt(np.sum(offsets**2, axis=0))
    return along, distance, offsets / distance


@attrs.frozen
class Cylinder(afcec.DistanceFamily):
    """Pipes and trunks at any tilt, in three dimensions."""

    density = Wall
    former_densities = (Pipe,)

    def distances(self, X: Array, a: Any, b: Any, c: Any, u: Any, v: Any, w: Any, radius: Any) -> Any:
        """From the wall about the axis through (a, b, c) along (u, v, w)."""
        x, y, z = X[:, 0] - a, X[:, 1] - b, X[:, 2] - c
        along = (u * x + v * y + w * z) / (u * u + v * v + w * w)
        return np.sqrt((x - along * u) ** 2 + (y - along * v) ** 2 + (z - along * w) ** 2) - radius

    # The gradients are optional. Without them, a fit takes about twice as long.

    def point_gradients(self, coordinates: Array, parameters: Array) -> list[list[Any]]:
        _, distance, outward = _about_axis(coordinates, parameters)
        return [[distance - parameters[6], *outward]]

    def parameter_gradients(self, coordinates: Array, parameters: Array) -> list[list[Any]]:
        along, _, outward = _about_axis(coordinates, parameters)
        return [[*-outward, *(-along * outward), -1]]

    def for_columns(self, n_columns: int, names: Sequence[str] | None) -> "Cylinder":
        if n_columns != 3:
            raise afcec.FitError("A cylinder needs three columns.")
        return self
