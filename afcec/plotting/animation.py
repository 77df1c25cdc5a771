"""A fit as a film."""

from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from afcec._arrays import spread_evenly
from afcec._columns import as_numbers, as_pandas
from afcec._optional import require
from afcec.estimators.afcec import AfCEC
from afcec.estimators.cec import CEC
from afcec.estimators.progress import Progress
from afcec.plotting.clusters import draw_plane
from afcec.plotting.scene import Scene
from afcec.plotting.style import new_axes

_MOST_FRAMES = 60
_MOST_POINTS = 20_000


def animate(model: Any, X: ArrayLike, *, ax: Any = None, interval: float = 300) -> Any:
    """Fit a copy of a model, and show its winning start converge and its search improve on it.

    Parameters
    ----------
    model : AfCEC or CEC
        It need not be fitted, and is left as it is.
    X : array-like of shape (n_samples, n_features)
        The first two columns are shown.
    ax : matplotlib Axes, optional
    interval : float, default=300
        Milliseconds for each frame.

    Returns
    -------
    matplotlib.animation.FuncAnimation
        ``.save("fit.gif")`` writes it, and ``.to_jshtml()`` shows it in a notebook.
    """
    animation = require("matplotlib.animation", "plot", "Animating")
    X = as_pandas(X)
    if not isinstance(model, AfCEC | CEC) or np.shape(X)[1:] < (2,):
        raise ValueError("An animation needs an AfCEC or a CEC, and at least two columns.")
    steps: list[Progress] = []
    clone(model).set_params(callback=steps.append).fit(X)
    stages = [list(stage) for _, stage in groupby(steps, key=lambda step: step.stage)]
    starts = [stage for stage in stages if stage[0].stage.startswith("start")]
    winner = min(starts, key=lambda stage: stage[-1]._partition.criterion())
    story = [step for stage in [winner, *stages[len(starts) :]] for step in stage]
    story = [story[i] for i in np.unique(np.linspace(0, len(story) - 1, _MOST_FRAMES).round().astype(int))]

    points = np.asarray(as_numbers(X), dtype=np.float64)[spread_evenly(np.shape(X)[0], _MOST_POINTS)]
    names = story[0]._partition.problem.feature_names
    ax = new_axes() if ax is None else ax

    def draw(step: Progress) -> None:
        ax.clear()
        # A cluster keeps the colour of its slot, so that removing one does not recolour the others.
        draw_plane(ax, Scene(points, step.predict(points), step.components, step._slots, names), [0, 1], 0.95)
        ax.set_title(f"{step.stage}, step {step.iteration}: {step.n_clusters} clusters, cost {step.cost:.3f}")

    return animation.FuncAnimation(ax.figure, draw, story, interval=interval)
