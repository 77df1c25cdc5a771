"""A mixture of regressions over its points."""

import math
from typing import Any

import numpy as np

from afcec._arrays import Array, spread_evenly
from afcec.plotting.scene import MOST_POINTS, Scene
from afcec.plotting.style import Colour, colour, darker, name_axes, new_axes, new_panels
from afcec.regression.effects import Groups

_STEPS = 600
_MOST_GROUPS, _GROUP_STEPS = 200, 60
# A column gets a logarithmic axis if it spans this ratio, and half its values lie in this share of its range.
_LEAST_RATIO, _CROWDED = 50, 0.15
_MOST_IN_LEGEND, _LONGEST_LEGEND = 10, 80
_MOST_PANELS = 96


def draw_curves(
    ax: Any, scene: Scene, q: int, level: float | None, *, has_legend: bool, prediction: bool
) -> Any:
    """One panel for each response, which are the columns after the first q."""
    r = len(scene.names) - q
    if prediction and q > 1:
        raise ValueError("Prediction intervals can be drawn only against a single explanatory column.")
    if ax is None and q == r == 1 and len(scene.cluster_names) == len(scene.components) > _MOST_IN_LEGEND:
        return _draw_panels(scene, level, prediction)
    ax = new_axes(1, r, (6.4 if r == 1 else 4.6 * r, 4.8)) if ax is None else ax
    if np.size(ax) != r:
        raise ValueError(f"There are {r} responses to draw, so ax must hold as many axes.")
    for output, axes in enumerate(np.ravel(ax)):
        if q == 1:
            _draw_against_column(axes, scene, output, level, prediction)
        else:
            _draw_against_fit(axes, scene, q + output)
    if has_legend and 0 < len(scene.components) <= _MOST_IN_LEGEND:
        _add_legend(np.ravel(ax)[0], scene)
    return ax


def _draw_panels(scene: Scene, level: float | None, prediction: bool) -> Any:
    """One for each named curve that has points."""
    present = np.unique(scene.owners[scene.owners >= 0]).tolist()
    shown = present[:_MOST_PANELS]
    width = math.ceil(math.sqrt(1.5 * len(shown)))
    grid = new_panels(len(shown), width, (2, 1.6), margin=0.4)
    low, high = np.quantile(scene.X[np.isin(scene.owners, shown), 1], [0, 1])
    for ax, i in zip(grid, shown, strict=True):
        X = scene.X[scene.owners == i]
        alone = Scene(X, np.zeros(len(X), np.intp), [scene.components[i]], [0], scene.names)
        _draw_against_column(ax, alone, 0, level, prediction)
        ax.set_title(str(scene.cluster_names[i]), fontsize=9, parse_math=False, usetex=False)
        ax.tick_params(labelsize=7)
        if ax.get_yscale() == "linear":  # On a scale of its own, noise would look like a response.
            ax.set_ylim(low - (high - low) / 20, high + (high - low) / 20)
        ax.set(xlabel=ax.get_xlabel() * (i in shown[-width:]), ylabel=ax.get_ylabel() * (i in shown[::width]))
    if len(shown) < len(present):
        grid[0].figure.suptitle(f"The first {len(shown)} of {len(present):,} curves")
    return grid


def _draw_against_column(ax: Any, scene: Scene, output: int, level: float | None, prediction: bool) -> None:
    curves: list[Any] = list(scene.clusters())
    x, y = scene.X[:, 0], scene.X[:, 1 + output]
    if _spans_decades(x):
        # A control at a dose of zero keeps its place, on a short linear stretch.
        ax.set_xscale("log") if x.min() else ax.set_xscale("symlog", linthresh=x[x > 0].min(), linscale=0.5)
    # Errors of one size would be stretched out of shape near zero.
    if y.min() > 0 and _spans_decades(y) and all(c._law.law.shares for c, *_ in curves):
        ax.set_yscale("log")
    scene.scatter(ax, [0, 1 + output], MOST_POINTS)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    scale = ax.xaxis.get_transform()
    for curve, own, shade in curves:
        if curve.spreads and len(own):
            _draw_groups(ax, curve, own, shade)
        first, last = scale.transform(np.quantile(own[:, 0], [0, 1]) if len(own) else curve._extent[:, 0])
        grid = scale.inverted().transform(np.linspace(first, last, _STEPS))
        ax.plot(grid, curve.function(grid).reshape(_STEPS, -1)[:, output], color=darker(shade), linewidth=1.2)
        if level is not None:
            low, high = (edge.reshape(_STEPS, -1)[:, output] for edge in curve.band(grid, level))
            ax.fill_between(grid, low, high, color=shade, alpha=0.3, linewidth=0)
        if prediction:
            recording = curve._law.recording
            typical = dict.fromkeys({"sigma", "trials"} & set(recording.known), recording.typical)
            for edge in curve.prediction_interval(grid, level or 0.95, **typical):
                ax.plot(grid, edge.reshape(_STEPS, -1)[:, output], "--", color=darker(shade), linewidth=0.7)
    name_axes(ax, scene.names[0], scene.names[1 + output])


def _draw_groups(ax: Any, curve: Any, own: Array, shade: Colour) -> None:
    """Each group's own curve, as far as its rows reach."""
    from matplotlib.collections import LineCollection

    U, observed = curve._split(own)
    effects, groups, scale = curve._own_effects(U, observed), Groups.of(observed), ax.xaxis.get_transform()
    shown = spread_evenly(len(effects), _MOST_GROUPS)
    ends = np.array([np.quantile(scale.transform(U[groups.numbers == group, 0]), [0, 1]) for group in shown])
    grid = scale.inverted().transform(np.linspace(ends[:, 0], ends[:, 1], _GROUP_STEPS).T.ravel())
    values = curve._values_with(effects[shown], grid[:, None], np.arange(len(shown)).repeat(_GROUP_STEPS))
    lines = np.column_stack([grid, values]).reshape(len(shown), _GROUP_STEPS, 2)
    ax.add_collection(LineCollection(list(lines), colors=[shade], linewidths=0.5, alpha=0.6, zorder=0.5))


def _draw_against_fit(ax: Any, scene: Scene, column: int) -> None:
    curves: list[Any] = list(scene.clusters())
    for curve, own, shade in curves:
        fitted = curve._own_values(*curve._split(own))[0, column - len(scene.names)]
        ax.scatter(fitted, own[:, column], s=8, color=shade, alpha=0.7, linewidths=0)
    middle = float(np.median(scene.X[:, column]))
    ax.axline((middle, middle), slope=1, color="0.4", linewidth=0.6)
    name_axes(ax, f"{scene.names[column]}, fitted", scene.names[column])


def _spans_decades(values: Array) -> bool:
    if values.min() < 0 or not values.any():
        return False
    positive = values[values > 0]
    top = positive.max()
    return bool(top > _LEAST_RATIO * positive.min() and np.median(positive) < _CROWDED * top)


def _add_legend(ax: Any, scene: Scene) -> None:
    from matplotlib.lines import Line2D

    names = scene.cluster_names
    titles = [*map(str, names), *map(str, scene.labels[len(names) :])]
    entries = [f"{title}: {curve.equation}" for title, curve in zip(titles, scene.components, strict=True)]
    is_short = max(map(len, entries)) <= _LONGEST_LEGEND
    if not is_short:
        entries = [*titles[: len(names)], *(f"cluster {title}" for title in titles[len(names) :])]
    legend = ax.legend(
        [Line2D([], [], color=colour(label), linewidth=2) for label in scene.labels],
        entries,
        loc="lower left",
        bbox_to_anchor=(0, 1.03),  # Clear of the power of ten that an axis may show.
        ncols=1 if is_short else 5,
        frameon=False,
        fontsize=8,
    )
    for text in legend.get_texts():
        text.set(parse_math=False, usetex=False)
