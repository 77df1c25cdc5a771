"""A plugin that is linear in its parameters: a basis is all that it needs."""

import attrs
import numpy as np
from numpy.typing import NDArray

import afcec

__all__ = ["Fourier"]


@attrs.frozen
class Fourier(afcec.FunctionFamily):
    """A Fourier series in each coordinate.

    Parameters
    ----------
    n_harmonics : int, default=3
    period : float, default=2π
    """

    n_harmonics: int = attrs.field(default=3, validator=attrs.validators.in_(range(1, 101)))
    period: float = attrs.field(default=2 * np.pi, converter=float, validator=attrs.validators.gt(0))

    def basis(self, X: NDArray[np.float64]) -> NDArray[np.float64]:
        angles = np.hstack([2 * np.pi * k / self.period * X for k in range(1, self.n_harmonics + 1)])
        return np.hstack([np.sin(angles), np.cos(angles)])
