"""A fitted model over its points, in any dimension."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array
from afcec.density import Mixture
from afcec.estimators import parameters
from afcec.plotting.curves import draw_curves
from afcec.plotting.scene import MOST_POINTS, Scene, contours
from afcec.plotting.style import Colour, colour, darker, name_axes, new_axes, new_panels, with_times
from afcec.regression.estimator import RegressionMixture

_MOST_PATCHES = 40_000
_MOST_POINTS_IN_SPACE = 20_000
_MOST_COLUMNS_PAIRED = 4
_MOST_NUMBERED = 30
_DISC = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "alpha": 0.9}


def plot(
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
    columns: Sequence[Any] | None = None,
    level: float | None = 0.95,
    prediction: bool = False,
    density: bool = False,
    numbers: bool = True,
) -> Any:
    """Draw a fitted model over its points.

    One column gives a histogram with the density. Two give each cluster's curve, over its own
    points, and its bent contour. Three give the curves or surfaces in space. More give pairs of
    columns. A `RegressionMixture` gets each curve with its confidence band, and a thin line for each group
    if they differ, or with several explanatory columns the observed values against the fitted ones. More than
    ten curves that were all named by `labels` get a panel each, for the first 96 that have rows here.

    Parameters
    ----------
    model : fitted estimator
    X : array-like of shape (n_samples, n_features)
    y, groups, labels, sigma, trials, limits : optional
        For a `RegressionMixture`, as in its fit.
    ax : matplotlib Axes, or one for each pair, optional
        Where to draw. By default, in a new figure.
    columns : two or three columns, or a list of pairs, optional
        By index or name. By default all of them, or above three the pairs among the first four.
    level : float or None, default=0.95
        In two dimensions, the share of each cluster's probability that its contour holds. For a
        regression, the confidence of the band.
    prediction : bool, default=False
        For a regression, whether to add dashed lines at each curve's prediction interval. If the fit had
        `sigma` or `trials`, they are for a row with the median of those.
    density : bool, default=False
        In two dimensions, whether to shade the mixture's density.
    numbers : bool, default=True
        In a plane, whether to write each cluster's label on it, if there are at most 30.

    Returns
    -------
    matplotlib Axes, or an array of them for several pairs or panels
    """
    if level is not None and not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, or be None for no contour; got {level!r}.")
    scene = Scene.of(model, X, y, groups, labels, sigma=sigma, trials=trials, limits=limits)
    if isinstance(model, RegressionMixture):
        if density or columns is not None:
            raise ValueError("A regression has no density to shade, and no views to choose among.")
        ax = draw_curves(ax, scene, model.n_features_in_, level, has_legend=numbers, prediction=prediction)
        return with_times(ax, model._time_units)
    if prediction:
        raise ValueError("Only a RegressionMixture has prediction intervals.")
    views = _views(columns, scene.names)
    if density and (d := len(scene.names)) > 2:
        raise ValueError(f"The density can be shaded in two dimensions only, and the model has {d}.")
    ax = _axes_for(views) if ax is None else ax
    if np.size(ax) != (count := len(views)):
        raise ValueError(f"There are {count} views to draw, so ax must hold as many axes. Or pass columns.")
    for axes, view in zip(np.ravel(ax), views, strict=True):
        if len(scene.names) == 1:
            _draw_histogram(axes, scene, model._mixture)
        elif len(view) == 3:
            _draw_space(axes, scene, view)
        else:
            draw_plane(axes, scene, view, level)
            if numbers:
                _number(axes, scene, view)
            if density:
                _shade(axes, view, model._mixture.log_density)
    return with_times(ax, model._time_units)


def _views(columns: Sequence[Any] | None, names: tuple[str, ...]) -> list[list[int]]:
    if columns is None and len(names) <= 3:
        return [list(range(len(names)))]
    if columns is None:
        return [list(pair) for pair in combinations(range(_MOST_COLUMNS_PAIRED), 2)]
    is_nested = len(columns) > 0 and all(isinstance(item, list | tuple) for item in columns)
    given = columns if is_nested else [columns]
    views = [[parameters.axis("A column", column, names) for column in view] for view in given]
    if not all(len(view) == 2 or (len(view) == 3 and len(views) == 1) for view in views):
        raise ValueError(f"columns must be two or three columns, or a list of pairs; got {columns!r}.")
    return views


def _axes_for(views: list[list[int]]) -> Any:
    if len(views) == 1:
        return new_axes(size=(7, 6), subplot_kw={"projection": "3d"}) if len(views[0]) == 3 else new_axes()
    return new_panels(len(views), min(len(views), 3), (4, 3.6))


def _are_comparable(points: Array) -> bool:
    """Whether the columns seem to share a unit, so that shapes should not be stretched."""
    widths = np.ptp(points, axis=0)
    return bool(0 < widths.max() < (3.5 if len(widths) == 2 else 6) * widths.min())


def draw_plane(ax: Any, scene: Scene, view: Sequence[int], level: float | None) -> None:
    """Draw two columns: the points, any curves, and, if they are the only columns, the contours."""
    scene.scatter(ax, view, MOST_POINTS)
    # The points set the limits, since the tip of a contour may run far out.
    ax.margins(0.07)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    for component, own, shade in scene.clusters():
        if level is not None and len(scene.names) == 2:
            _draw_outlines(ax, [outline[:, view] for outline in contours(component, own, level)], shade)
    for curve, shade in scene.shapes():
        if curve.ndim == 2:
            ax.plot(*curve[:, view].T, color=darker(shade), linewidth=1.6, solid_capstyle="round")
    if _are_comparable(scene.X[:, view]):
        ax.set_aspect("equal")
    name_axes(ax, *(scene.names[column] for column in view))


def _draw_outlines(ax: Any, outlines: list[Array], shade: Colour) -> None:
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    for outline in outlines:
        ax.plot(*outline.T, color=shade, linewidth=0.7, alpha=0.8)
    if outlines and all(np.isfinite(outline).all() for outline in outlines):
        region = Path.make_compound_path(*map(Path, outlines))  # One path, so that a ring keeps its hole.
        ax.add_artist(PathPatch(region, color=shade, alpha=0.08, linewidth=0, zorder=0.5))


def _number(ax: Any, scene: Scene, view: Sequence[int]) -> None:
    """Write each label on the point nearest the middle of its first piece."""
    first = {label: index for index, label in reversed(list(enumerate(scene.labels)))}
    for label, index in first.items() if len(first) <= _MOST_NUMBERED else ():
        if len(own := scene.X[scene.owners == index][:, view]):
            distances = np.abs((own - np.median(own, axis=0)) / (own.std(axis=0) + 1e-300)).sum(axis=1)
            disc = _DISC | {"edgecolor": colour(label)}
            ax.text(*own[distances.argmin()], str(label), fontsize=7, ha="center", va="center", bbox=disc)


def _across(limits: tuple[float, float], steps: int) -> Array:
    return np.linspace(limits[0], limits[1], steps)


def _shade(ax: Any, view: Sequence[int], log_density: Callable[[Array], Array]) -> None:
    x, y = np.meshgrid(_across(ax.get_xlim(), 400), _across(ax.get_ylim(), 400))
    values = np.exp(log_density(np.column_stack([x.ravel(), y.ravel()])[:, view])).reshape(x.shape)
    # A root keeps the broad clusters visible beside the sharp ones.
    top = np.quantile(values, 0.999) or 1.0
    ax.pcolormesh(x, y, np.sqrt(values / top), cmap="Greys", vmin=0, vmax=1.7, zorder=0, rasterized=True)


def _draw_space(ax: Any, scene: Scene, view: Sequence[int]) -> None:
    if ax.name != "3d":
        raise ValueError("Three columns need axes with projection='3d'. Or pass two columns.")
    scene.scatter(ax, view, _MOST_POINTS_IN_SPACE)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim(), zlim=ax.get_zlim())
    for grid, shade in scene.shapes():
        if not np.isfinite(grid).any():
            continue
        if grid.ndim == 2:
            ax.plot(*grid[:, view].T, color=darker(shade), linewidth=1.8, zorder=1000)
        else:
            rows = max(_MOST_PATCHES // grid.shape[1], 50)
            coordinates = np.moveaxis(grid[..., view], -1, 0)
            ax.plot_surface(*coordinates, rcount=rows, color=shade, alpha=0.45, linewidth=0)
    widths = np.ptp(scene.X[:, view], axis=0)
    # The zoom leaves room for the labels, which matplotlib does not count in three dimensions.
    ax.set_box_aspect(widths if _are_comparable(scene.X[:, view]) else None, zoom=0.86)
    ax.locator_params(nbins=4)
    name_axes(ax, *(scene.names[column] for column in view))


def _draw_histogram(ax: Any, scene: Scene, mixture: Mixture) -> None:
    ax.hist(scene.X[:, 0], bins=int(np.clip(2 * len(scene.X) ** 0.5, 10, 100)), density=True, color="0.85")
    x = _across(ax.get_xlim(), 800)[:, None]
    parts = np.exp(mixture.log_joint(x))
    for part, label in zip(parts, [*[-1] * mixture.n_background, *scene.labels], strict=True):
        ax.fill_between(x[:, 0], part, color=colour(label), alpha=0.35, linewidth=0)
    ax.plot(x, np.sum(parts, axis=0), color="0.15", linewidth=1.4)
    name_axes(ax, scene.names[0], "density")
