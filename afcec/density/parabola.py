"""AcaGMM's cluster: a Gaussian in the arc length along a parabola and the distance from it."""

import math
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array, by_value, frozen_array
from afcec.density.base import MappedNormal, as_point

# The density has poles on the evolute. They are cut off at this height, to keep a likelihood finite.
_LEAST_JACOBIAN = 1e-12
_NEWTON_STEPS = 60


def projections(a: float, x: Array, y: Array) -> Array:
    """Each t at which (t, a t²) is a foot of the perpendicular from (x, y), of shape (3, n).

    The nearest is first. Where there is only one, the others are NaN.
    """
    # In the slope s = 2at the condition is s³ + 3ps - 2q = 0.
    p, q = (2 - 4 * a * y) / 3, 2 * a * x
    discriminant = q * q + p * p * p
    feet = np.full((3, len(x)), np.nan)
    with np.errstate(all="ignore"):
        # Cardano's root, arranged so that nothing cancels and nothing is divided by a.
        u = np.cbrt(np.abs(q) + np.sqrt(discriminant))
        feet[0] = np.where(u == 0, 0, 2 * x / (u * u + p + (p / u) ** 2))
    three = np.flatnonzero((discriminant <= 0) & (p < 0))
    if len(three):
        radius = np.sqrt(-p[three])
        angle = np.arccos(np.minimum(np.abs(q[three]) / radius**3, 1))
        feet[:, three] = np.copysign(radius, q[three]) * np.cos((angle + 2 * np.pi * np.c_[:3]) / 3) / a
    return feet


def arc_length(a: float, t: Array) -> Array:
    """The signed length of y = a x² from the vertex to x = t."""
    slope = 2 * a * t
    ratio = np.divide(np.arcsinh(slope), slope, out=np.ones_like(t), where=slope != 0)
    return t / 2 * (np.sqrt(1 + slope * slope) + ratio)  # type: ignore[no-any-return]


def straighten(a: float, x: Array, y: Array, t: Array) -> tuple[Array, Array, Array]:
    """The arc length, the signed distance and the Jacobian |1 - κp| of (x, y), seen from its foot t."""
    slope = 2 * a * t
    speed = np.sqrt(1 + slope * slope)
    distance = (y - a * t * t - slope * (x - t)) / speed
    return arc_length(a, t), distance, np.abs(1 - 2 * a * distance / (speed * speed * speed))


@attrs.frozen(repr=False)
class ParabolicComponent(MappedNormal):
    """One cluster of `AcaGMM`.

    In the frame ``(x, y, ...) = axes @ (point - centre)`` its curve is ``y = a x² + b``.

    Attributes
    ----------
    centre : ndarray of shape (d,)
    axes : ndarray of shape (d, d)
        Orthonormal rows.
    a, b : float
    deviations : ndarray of shape (d,)
        The standard deviations of the arc length, of the distance, and along each further axis.
    feature_names : tuple of str
    """

    centre: Array = attrs.field(converter=frozen_array, eq=by_value)
    axes: Array = attrs.field(converter=frozen_array, eq=by_value)
    a: float
    b: float
    deviations: Array = attrs.field(converter=frozen_array, eq=by_value)
    feature_names: tuple[str, ...]
    manifold_dim = 1

    def __repr__(self) -> str:
        return f"<ParabolicComponent {self.equation} at {as_point(self.centre)}>"

    @property
    def equation(self) -> str:
        """The curve in its own frame, as text."""
        return f"v = {self.a:.5g}*u**2 {'-' if self.b < 0 else '+'} {abs(self.b):.5g}"

    @property
    def n_parameters(self) -> float:
        return self.count_parameters(len(self.centre))

    @staticmethod
    def count_parameters(d: int) -> int:
        """The free parameters of a component in d dimensions."""
        return d + d * (d + 1) // 2 + 2

    def _local(self, X: ArrayLike) -> Array:
        local = self.axes @ (self.as_array(X) - self.centre).T
        local[1] -= self.b
        return local

    def log_density(self, X: ArrayLike) -> Array:
        return self.log_scores(X)[0]

    def log_scores(self, X: ArrayLike) -> tuple[Array, Array]:
        """The log of the true density, and of the original score, which is not a density.

        The score is the Gaussian at the nearest foot. The density divides by the Jacobian, and
        sums over every foot.
        """
        with np.errstate(all="ignore"):
            local = self._local(X)
            x, y, rest = local[0], local[1], local[2:] / self.deviations[2:, None]
            common = -0.5 * (rest * rest).sum(axis=0) - np.log(self.deviations * math.sqrt(2 * math.pi)).sum()

            def scores(rows: Any, t: Array) -> tuple[Array, Array]:
                length, distance, jacobian = straighten(self.a, x[rows], y[rows], t[rows])
                score = common[rows] - 0.5 * (
                    (length / self.deviations[0]) ** 2 + (distance / self.deviations[1]) ** 2
                )
                return score - np.log(np.maximum(jacobian, _LEAST_JACOBIAN)), score

            nearest, *others = projections(self.a, x, y)
            density, score = scores(slice(None), nearest)
            inside = np.flatnonzero(np.isfinite(others[0]))
            for t in others:
                density[inside] = np.logaddexp(density[inside], scores(inside, t)[0])
        return np.fmax(density, -np.inf), np.fmax(score, -np.inf)

    def to_standard(self, X: ArrayLike) -> Array:
        local = self._local(X)
        x, y = local[:2]
        local[0], local[1], _ = straighten(self.a, x, y, projections(self.a, x, y)[0])
        return local.T / self.deviations

    def from_standard(self, standard: ArrayLike) -> Array:
        local = np.asarray(standard, dtype=np.float64) * self.deviations
        length, distance = local[:, 0].copy(), local[:, 1].copy()
        t = length.copy()  # Too far out, from where Newton's method comes in without overshooting.
        for _ in range(_NEWTON_STEPS):
            t -= (arc_length(self.a, t) - length) / np.hypot(1, 2 * self.a * t)
        normal = distance / np.hypot(1, 2 * self.a * t)
        local[:, 0], local[:, 1] = t - 2 * self.a * t * normal, self.a * t * t + self.b + normal
        return self.centre + local @ self.axes

    def describe(self) -> dict[str, Any]:
        frame = {
            "centre": as_point(self.centre),
            "u": as_point(self.axes[0].round(3)),
            "v": as_point(self.axes[1].round(3)),
        }
        return {"residual sd": float(self.deviations[1]), "equation": self.equation, **frame}
