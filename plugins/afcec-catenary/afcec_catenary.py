"""A plugin that is not linear in its parameters: it gives its curve, and where to start looking."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

import afcec

__all__ = ["Catenary"]


@attrs.frozen
class Catenary(afcec.NonlinearFamily):
    """Hanging cables in a plane: ``a * cosh((x - x0) / a) + constant``."""

    shape_names = ("a", "x0")

    def parts(self, X: NDArray[np.float64], shape: Any) -> list[Any]:
        if X.shape[1] != 1:
            raise afcec.FitError(
                "A catenary is a function of one coordinate. Give two columns: distance and height."
            )
        a, x0 = shape
        # This is a * (cosh - 1), in a form that keeps its digits when the cable is taut.
        return [2 * a * np.sinh((X[:, 0] - x0) / (2 * a)) ** 2]

    def guesses(self, X: NDArray[np.float64], y: NDArray[np.float64]) -> NDArray[np.float64]:
        # For each tension, put the lowest point where the cable's slope matches the data's.
        x = X[:, 0] - X[:, 0].mean()
        width, slope = np.ptp(x) or 1.0, np.nan_to_num(x @ y / (x @ x))
        a = width * np.outer([1, -1], np.geomspace(0.03, 300, 24)).ravel()
        return np.column_stack(
            [a, X[:, 0].mean() - a * np.arcsinh(slope * width / (2 * a * np.sinh(width / (2 * a))))]
        )
