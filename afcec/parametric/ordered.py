"""A curve from nothing, through points that come in order. That gives t up to a direction and a phase.

Callers silence numpy's warnings.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from afcec._arrays import Array
from afcec.family import FitError
from afcec.implicit.estimation import by_weight
from afcec.parametric.component import ParametricComponent
from afcec.parametric.curves import Curves
from afcec.parametric.estimation import measured, refitted
from afcec.parametric.fitting import Points, fitted

# So many guesses are fitted to so many stops. A family that takes one curve at a time gets an eighth.
_GUESSES, _STOPS = 192, 32


def in_order(
    family: Any, X: Array, weights: Array, units: Array, rng: np.random.Generator
) -> ParametricComponent:
    """The best of many guesses. Their linear parameters are fitted first, then all, and then t too."""
    curves: Curves = family._curves
    # Means of a few neighbours, which are too few to cut a corner.
    width = max(len(X) // _STOPS // 2, 1)
    firsts = np.linspace(0, len(X) - width, min(_STOPS, len(X))).astype(int)
    stops = X[firsts[:, None] + np.arange(width)].mean(axis=1)
    if not (size := float(stops.std(axis=0).max())):
        raise FitError("The points do not differ.")

    count, points = (
        _GUESSES // (1 if curves.is_elementwise else 8),
        Points(stops.T, np.ones(len(stops)), units),
    )
    guesses = curves.guesses(count, size, rng), _guessed_t(curves, stops / units, count, rng)
    trials = fitted(curves, *guesses, points, 1, slides=False, is_free=curves.is_linear)
    for n_kept, steps, slides in (count // 2, 4, False), (count // 6, 8, True), (4, 8, True):
        trials = fitted(curves, *trials.best(n_kept)[:2], points, steps, slides=slides)
    found = []
    for values in trials.best(2).parameters:
        with suppress(FitError, np.linalg.LinAlgError):
            start = ParametricComponent(family, values, units / units.max() * size / 100)
            found.append(refitted(measured(start, start._feet(X).t, X, weights), X, weights))
    if not found:
        raise FitError("No curve was found near the points. Check its range, its constants and its bounds.")
    return max(found, key=lambda curve: weights @ curve.log_density(X))


def _guessed_t(curves: Curves, stops: Array, count: int, rng: np.random.Generator) -> Array:
    """The points may be even in t or in length, and may cover any part of the curve, in either direction."""
    lengths = np.append(0, np.linalg.norm(np.diff(stops, axis=0), axis=1).cumsum())
    evenness, cover, place, flip = rng.random((4, count, 1))
    shares = evenness * np.linspace(0, 1, len(stops)) + (1 - evenness) * lengths / lengths[-1]
    cover = np.minimum(0.25 + 1.5 * cover, 1)
    shares = 0.999 * cover * np.where(flip < 0.5, shares, 1 - shares)
    is_ring = np.linalg.norm(stops[0] - stops[-1]) < 2 * lengths[-1] / len(stops)
    shares += place * (1 if is_ring or curves.is_closed else 1 - cover)
    return curves.low + curves.span * (shares % 1)  # type: ignore[no-any-return]


def unordered(family: Any, X: Array, weights: Array) -> ParametricComponent:
    """A quick curve, for points that lie in order along a line, or about their centre."""
    X, rng = X[by_weight(weights)], np.random.default_rng(0)
    along, across = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)[0].T[:2]
    orders, ones = (along.argsort(), np.arctan2(across, along).argsort()), np.ones(X.shape)
    found = [in_order(family, X[order], ones[:, 0], ones[0], rng) for order in orders]
    return max(found, key=lambda curve: curve.log_density(X).sum())
