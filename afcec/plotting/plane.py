"""A model in the plane."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from afcec._optional import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot(model: Any, X: ArrayLike, *, ax: Axes | None = None, level: float = 0.95) -> Axes:
    """Draw the points by cluster, with each cluster's curve and bent confidence contour.

    Parameters
    ----------
    model : fitted estimator
    X : array-like of shape (n_samples, 2)
    ax : matplotlib Axes, optional
        Where to draw. By default, in a new figure.
    level : float, default=0.95
        The share of each cluster's probability that its contour holds.

    Returns
    -------
    matplotlib Axes
    """
    pyplot = require("matplotlib.pyplot", "plot", "Plotting")
    labels, points = model.predict(X), np.asarray(X, dtype=np.float64)
    if points.shape[1] != 2:
        raise ValueError(f"plot draws two columns, but the model has {points.shape[1]}.")
    ax = ax or pyplot.subplots(layout="constrained")[1]
    angle = np.linspace(0, 2 * np.pi, 400)
    circle = np.sqrt(-2 * np.log(1 - level)) * np.column_stack([np.cos(angle), np.sin(angle)])
    for label, component in enumerate(model.components_):
        colour, own = f"C{label}", points[labels == label]
        ax.scatter(own[:, 0], own[:, 1], s=6, color=colour, linewidths=0)
        ax.plot(*component.from_standard(circle * [1, 0]).T, color=colour)
        ax.plot(*component.from_standard(circle).T, color=colour, linewidth=0.6)
    names = model.components_[0].feature_names
    ax.set_xlabel(names[0], parse_math=False)
    ax.set_ylabel(names[1], parse_math=False)
    return ax
