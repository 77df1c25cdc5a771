"""A cluster's own system of axes."""

import attrs
import numpy as np

from afcec._arrays import Array, by_value, frozen_array


@attrs.frozen
class Frame:
    """A rotation about a pivot: x' = pivot + rotation @ (x - pivot). It keeps volumes, and so densities."""

    rotation: Array = attrs.field(converter=frozen_array, eq=by_value)
    pivot: Array = attrs.field(converter=frozen_array, eq=by_value)

    def enter(self, X: Array) -> Array:
        """Rows in the user's coordinates, in the frame's."""
        return (self.rotation @ (X - self.pivot).T).T + self.pivot

    def leave(self, X: Array) -> Array:
        """Rows in the frame's coordinates, in the user's."""
        return (X - self.pivot) @ self.rotation + self.pivot

    def describe(self) -> str:
        """For a table: in the plane, the angle of the frame's first axis."""
        pivot = f"({', '.join(f'{value:.8g}' for value in self.pivot)})"
        if len(self.pivot) != 2:
            return f"turned about {pivot}"
        return (
            f"turned {np.degrees(np.arctan2(self.rotation[0, 1], self.rotation[0, 0])):.1f} deg about {pivot}"
        )
