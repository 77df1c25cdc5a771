"""Charts of how well models fit."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array, spread_evenly
from afcec.density.base import Density, MappedNormal
from afcec.plotting.scene import Scene
from afcec.plotting.style import colour, name_axes, new_axes
from afcec.regression.component import RegressionComponent

_MOST_POINTS = 3000
_MARKERS = "osD^vP*X"


def plot_residuals(
    model: Any,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    groups: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    limits: tuple[Any, Any] | None = None,
    ax: Any = None,
) -> Any:
    """Draw each cluster's residuals against the position along it, side by side.

    Residuals are in standard deviations, so a cluster that fits is an even band, with 95% of its
    points between the dashed lines. A wave or a bow shows that the family is too simple.

    Parameters
    ----------
    model : fitted estimator
    X : array-like of shape (n_samples, n_features)
    y, groups, labels, sigma, trials, limits : optional
        For a `RegressionMixture`, as in its fit.
    ax : matplotlib Axes, optional
    """
    scene = Scene.of(model, X, y, groups, labels, sigma=sigma, trials=trials, limits=limits)
    k = len(scene.components)
    ax = new_axes(size=(float(np.clip(1.1 * k, 6, 16)), 3.6)) if ax is None else ax
    for index, (component, own, shade) in enumerate(scene.clusters()):
        if len(own):
            standard = _standardised(component, own[spread_evenly(len(own), _MOST_POINTS)])
            along = standard[:, 0] - standard[:, 0].min()
            position = index - 0.42 + 0.84 * along / (along.max() or 1)
            ax.scatter(position, standard[:, -1], s=5, color=shade, alpha=0.7, linewidths=0)
    for height, style in (0, "-"), (-1.96, "--"), (1.96, "--"):
        ax.axhline(height, color="0.4", linewidth=0.6, linestyle=style)
    ax.set_xticks(range(0, k, k // 40 + 1))
    name_axes(ax, "cluster, and position along it", "residual / sd")
    return ax


def _standardised(component: Density, X: Array) -> Array:
    """Each point's position along a cluster first, and its residual in deviations last."""
    if isinstance(component, MappedNormal):
        return component.to_standard(X)
    if isinstance(component, RegressionComponent):  # By rank, since x may span decades.
        return np.column_stack([X[:, 0].argsort().argsort(), component._standardised(X)])
    residuals = np.reshape(component.residuals(X), (len(X), -1))[:, -1]
    return np.column_stack([X[:, X.std(axis=0).argmax()], residuals / (np.sqrt(np.mean(residuals**2)) or 1)])


def plot_history(model: Any, *, ax: Any = None) -> Any:
    """Draw the cost at each step of a fitted model's fit, on `ax` or on a new figure."""
    history = model.cost_history_
    ax = new_axes(size=(6, 3.6)) if ax is None else ax
    ax.plot(history, marker="o", markersize=3, color=colour(0))
    ax.locator_params(axis="x", integer=True)
    name_axes(ax, "step", "minus the log-likelihood of a point")
    return ax


def plot_comparison(table: Any, *, axes: Any = None) -> Any:
    """Draw the paper's three charts: likelihood by clusters and by parameters, and BIC by clusters.

    The table is from `afcec.compare`. It is drawn on three `axes`, or on a new figure's, which are returned.
    """
    axes = new_axes(1, 3, (12, 3.8)) if axes is None else axes
    clusters, likelihood = ("n_clusters", "clusters"), ("best_log_likelihood", "log-likelihood")
    charts = (clusters, likelihood), (("n_parameters", "parameters"), likelihood), (clusters, ("bic", "BIC"))
    models = list(table.groupby("model", sort=False))
    for ax, ((x, x_title), (y, y_title)) in zip(axes, charts, strict=True):
        for i, (_, rows) in enumerate(models):
            ax.plot(rows[x], rows[y], marker=_MARKERS[i % len(_MARKERS)], markersize=4, color=colour(i))
        ax.locator_params(axis="x", integer=True)
        name_axes(ax, x_title, y_title)
    # The text is set afterwards, since a legend would hide a name that begins with an underscore.
    legend = axes[0].legend(axes[0].lines[-len(models) :], ["model"] * len(models), frameon=False)
    for text, (name, _) in zip(legend.get_texts(), models, strict=True):
        text.set(text=name, parse_math=False, usetex=False)
    return axes
