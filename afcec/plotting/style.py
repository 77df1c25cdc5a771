"""What every picture shares: axes, colours and literal labels."""

import colorsys
import math
from typing import Any

import numpy as np

from afcec._columns import DATE
from afcec._optional import require

Colour = tuple[float, float, float]

NOISE_COLOUR: Colour = (0.7, 0.7, 0.7)
# Grey is left out, since it marks noise.
_FIRST = ["1f77b4", "ff7f0e", "2ca02c", "d62728", "9467bd", "8c564b", "e377c2", "bcbd22", "17becf", "24307a"]


def colour(label: int) -> Colour:
    """A colour for each cluster, however many there are."""
    if label < 0:
        return NOISE_COLOUR
    if label < len(_FIRST):
        red, green, blue = (channel / 255 for channel in bytes.fromhex(_FIRST[label]))
        return red, green, blue
    # Steps of the golden angle keep neighbours apart in hue, and three tones tell like hues apart.
    saturation, value = [(0.55, 0.95), (1.0, 0.55), (0.9, 0.85)][label % 3]
    return colorsys.hsv_to_rgb(label * 0.381966 % 1, saturation, value)


def darker(shade: Colour) -> Colour:
    """A tone that shows over points of that colour."""
    return 0.6 * shade[0], 0.6 * shade[1], 0.6 * shade[2]


def new_axes(rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 5.2), **options: Any) -> Any:
    """The axes of a new figure."""
    pyplot = require("matplotlib.pyplot", "plot", "Plotting")
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained", **options)[1]


def new_panels(count: int, width: int, size: tuple[float, float], margin: float = 0) -> Any:
    """So many axes of one size, in rows of some width. The figure is taller by the margin."""
    height = math.ceil(count / width)
    grid = new_axes(height, width, (size[0] * width, size[1] * height + margin), squeeze=False).ravel()
    for spare in grid[count:]:
        spare.remove()
    return grid[:count]


def name_axes(ax: Any, *names: str) -> None:
    """Label the axes with text that is shown as it is, dollar signs and all."""
    for axis, name in zip("xyz", names, strict=False):
        getattr(ax, f"set_{axis}label")(name, parse_math=False, usetex=False)
    if ax.name != "3d":
        ax.spines[["top", "right"]].set_visible(False)


def with_times(axes: Any, units: dict[str, str]) -> Any:
    """Show dates, or the unit of a duration, on each axis that is named after a column of times."""
    dates = require("matplotlib.dates", "plot", "Drawing")
    for ax in np.ravel(axes) if units else ():
        for axis in (getattr(ax, f"{name}axis") for name in "xyz" if hasattr(ax, f"{name}axis")):
            if (unit := units.get(name := axis.get_label_text())) == DATE:
                axis.set_major_locator(locator := dates.AutoDateLocator(maxticks=8))
                axis.set_major_formatter(dates.ConciseDateFormatter(locator))
            elif unit:
                axis.set_label_text(f"{name} ({unit})")
    return axes
