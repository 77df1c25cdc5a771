"""Confidence limits that follow the profile likelihood, and whether a curve owes its fit to the search.

Arrays run over k curves and their p numbers. Callers silence numpy's warnings.
"""

from functools import cached_property
from typing import Any

import numpy as np

from afcec._arrays import Array, Indices, Mask, finite, spread_evenly
from afcec.family.derivatives import are_at_bounds
from afcec.family.multistart import guesses_for, search_each
from afcec.family.projection import VariableProjection
from afcec.family.solver import Trials

# The steps of a fit in which one number is held, and the least gain in squares that is worth one.
_STEPS, _LEAST_GAIN = 30, 0.03
# A limit is found once the profile is within this share of its level, or is bracketed this closely.
_CLOSE, _NEARLY_STRAIGHT, _NARROW, _MOST_TRIALS = 0.02, 0.15, 2e-3, 40
# If a shape has a relative error above this, a fit that ends outside is repeated from the best few guesses.
_DOUBTFUL, _GUESSES, _STARTS = 0.3, 48, 3
# In lengths of the first trial: a limit that lies further off is infinite.
_FARTHEST = 1e6
# A fit is compared with those to so many shuffles, if it has points enough and its nominal p-value is higher.
_SHUFFLES, _FEWEST_POINTS, _BEYOND_CHANCE = 19, 12, 1e-7
# Without a search, the shuffles' median p-value would be a half.
_FLATTERING = 0.15


def multiplier(dof: Array | float, level: float = 0.95) -> Array:
    """The standard errors on either side of an estimate that make a symmetric interval."""
    from scipy.special import stdtrit

    return stdtrit(np.minimum(dof, 1e15), (1 + level) / 2)  # type: ignore[no-any-return]


def profile(curves: VariableProjection, numbers: Array, errors: Array, dof: Array) -> tuple[Array, Mask]:
    """The 95% limits (k, p, 2), and which standard `errors` would mislead. A number with a NaN error is held.

    Each number is moved, and the others refitted, until least squares is as much worse as it would be at the
    end of a symmetric interval if the curve were linear. An error misleads if the profile is far flatter
    than that, as for the K of V*x/(K + x) on points that do not level off.
    """
    if np.isnan(errors).all():
        return np.full((*errors.shape, 2), np.nan), np.zeros(errors.shape, bool)
    walk, is_flat = _Walks(curves, numbers, errors, dof), np.zeros(errors.shape, bool)
    going = np.arange(len(walk.sets))
    for number in range(_MOST_TRIALS):
        if not len(going):
            break
        places, heights, is_bounded = walk.trial(going)
        if not number:
            is_wide = (
                (heights < 0.5) & ~is_bounded & (2 * errors[walk.sets, walk.moved] > np.abs(walk.centres))
            )
            is_flat[walk.sets[is_wide], walk.moved[is_wide]] = True
        going = going[~walk.advance(going, places, heights, is_bounded, number)]
    limits = np.full((*errors.shape, 2), np.nan)
    limits[walk.sets, walk.moved, walk.is_up] = walk.ends.clip(*curves.bounds[:, walk.moved])
    return limits, is_flat


class _Walks:
    """The searches for all limits at once. Distances are in `units`, and a limit is at a height of one."""

    def __init__(self, curves: VariableProjection, numbers: Array, errors: Array, dof: Array) -> None:
        is_free = ~np.isnan(errors)
        jacobian = finite(curves.derivatives(numbers)) * np.sqrt(curves.weights)[:, None] * is_free[..., None]
        lengths = np.hypot.reduce(jacobian, axis=2, keepdims=True) + 1e-300
        # The errors take a number at its bound as fixed, though a walk may draw it away.
        is_loose = (is_free & ~are_at_bounds(numbers, curves.bounds, lengths[..., 0]))[..., None]
        root = np.linalg.pinv((jacobian / lengths * is_loose).mT, 1e-11) / lengths * is_loose
        self.sets, self.moved, self.is_up = sets, moved, _ = np.nonzero(is_free[..., None].repeat(2, axis=2))
        error, t, centres = errors[sets, moved], multiplier(dof)[sets], numbers[sets, moved]
        self.curves, self.centres, self.inside = curves, centres, numbers[sets]
        self.is_held = ~is_free[sets] | (np.arange(numbers.shape[1]) == moved[:, None])
        unit_errors = np.hypot.reduce(root, axis=2)[sets, moved]  # at a residual deviation of one
        # How the other numbers follow the one that is moved, to first order.
        self.ways = np.einsum("gpn,gn->gp", root[sets], root[sets, moved] / unit_errors[:, None])
        self.ways = finite(self.ways / self.ways[np.arange(len(sets)), moved, None])
        self.least, sides = _squares(curves, numbers)[sets], 2 * self.is_up - 1
        # An error also allows for the scatter, the labels and what is shared, so it sets the profile's level.
        deviations = error / unit_errors
        is_known = np.isfinite(deviations)
        self.levels = t * np.where(is_known, deviations, np.sqrt(1 + numbers.shape[1] / dof[sets]))
        self.units = sides * np.where(is_known, t * error, np.where(centres, np.abs(centres), 1) / 100)
        self.zeros, self.distances, self.ends = -centres / self.units, np.ones(len(sets)), centres.copy()
        is_vague: Any = (errors > _DOUBTFUL * np.abs(numbers))[:, : curves.n_nonlinear].any(axis=1)
        self.is_doubtful = is_vague[sets] & (
            isinstance(curves, VariableProjection) and curves.family.effort >= 1
        )
        self.tol = _LEAST_GAIN / np.median(self.least + self.levels**2)
        self.brackets = np.tile([0, np.inf], (len(sets), 2, 1))  # distances and heights, inside and outside

    def trial(self, i: Indices) -> tuple[Array, Array, Mask]:
        """The next places of some walks, the heights there, and which a bound has stopped."""
        curves, inside, moved = self.curves, self.inside[i], (np.arange(len(i)), self.moved[i])
        wanted = (self.centres[i] + self.distances[i] * self.units[i]) * (self.distances[i] != self.zeros[i])
        places = wanted.clip(*curves.bounds[:, self.moved[i]])
        starts = inside + self.ways[i] * (places - inside[moved])[:, None]
        starts[moved] = places
        problem = curves.on(self.sets[i])
        problem.bounds = np.where(self.is_held[i, None], starts[:, None], curves.bounds)
        found = problem.descend(starts, _STEPS, self.tol)
        is_outside = (found.missed > 0) | (found.errors - self.least[i] > self.levels[i] ** 2)
        if len(lost := np.flatnonzero(is_outside & self.is_doubtful[i])):
            again = self._afresh(i[lost], problem.bounds[lost])
            found.replace(lost[wins := again.beat(found.take(lost))], again.take(wins))
        heights = np.sqrt(np.maximum(found.errors - self.least[i], 0)) / self.levels[i]
        heights[found.missed > 0], self.reached = np.inf, found.numbers
        return places, heights, places != wanted

    def _afresh(self, i: Indices, bounds: Array) -> Trials:
        """From the best of some guesses. A walk cannot leave a plateau, such as a sigmoid that is a step."""
        problem, t = self.curves.on(self.sets[i]), self.curves.n_nonlinear
        options = np.hstack([self.inside[i, None, :t], self._guesses[None].repeat(len(i), axis=0)])
        problem.bounds = bounds.repeat(options.shape[1], axis=0)
        scores = problem.at(options.reshape(-1, t))
        best = np.lexsort(np.reshape([scores.errors, scores.missed], (2, len(i), -1)))[:, :_STARTS, None]
        problem.bounds = bounds.repeat(best.shape[1], axis=0)
        ends = problem.descend(np.take_along_axis(options, best, 1).reshape(-1, t), _STEPS, self.tol)
        best = np.lexsort(np.reshape([ends.errors, ends.missed], (2, len(i), -1)))
        return ends.take(best[:, 0] + np.arange(len(i)) * best.shape[1])

    @cached_property
    def _guesses(self) -> Array:
        guesses = next(guesses_for(self.curves.on(self.curves.weights > 0)))
        return guesses[spread_evenly(len(guesses), _GUESSES)]

    def advance(self, i: Indices, places: Array, heights: Array, is_bounded: Mask, number: int) -> Mask:
        """Narrow the brackets by a trial, and choose the next. Returns which walks have ended."""
        centres, units, zeros = self.centres[i], self.units[i], self.zeros[i]
        distances = (places - centres) / units
        # A profile that is nearly straight is taken for a parabola, whose slope at the estimate is known.
        is_close = np.abs(heights - 1) < (_CLOSE if number else _NEARLY_STRAIGHT)
        corrected = distances if number else 2 / (1 + np.sqrt(4 * heights - 3))
        is_close &= ~is_bounded & ((distances < zeros) == (corrected < zeros))
        # A rate or a scale may fit well on both sides of zero and not at it, so no walk leaps over that.
        has_leapt = (heights < 1) & (self.brackets[i, 0, 0] < zeros) & (zeros < distances)
        is_inside = (heights < 1) & ~has_leapt
        self.inside[i[is_inside]] = self.reached[is_inside]
        self.brackets[i[~has_leapt], :, 1 - is_inside[~has_leapt]] = np.c_[distances, heights][~has_leapt]
        (near, far), (low, high) = self.brackets[i].transpose(1, 2, 0)
        shares = np.where(high < np.inf, (1 - low) / (high - low), 0.5).clip(0.1, 0.9)
        between = near + (far - near) * np.where((far == zeros) & (high > 2), 0.9, shares)
        onward = np.where(far < np.inf, between, near * np.minimum(low ** -(1.2 * 2.0**number), 10))
        is_across = (near < zeros) & (zeros < onward) & (far < np.inf)
        self.distances[i] = np.where(has_leapt | is_across, zeros, onward)
        is_stopped = is_inside & is_bounded
        reached = np.where(is_close, corrected, far)
        self.ends[i] = np.where(is_stopped, places, (centres + reached * units) * (reached != zeros))
        is_narrow = far - near < _NARROW * np.minimum(near, np.abs(near - zeros))
        return is_close | is_stopped | is_narrow | (near >= _FARTHEST)  # type: ignore[no-any-return]


def _squares(curves: VariableProjection, numbers: Array) -> Array:
    return np.nansum(curves.weights * (curves.y - curves.values(numbers)) ** 2, axis=1)  # type: ignore[no-any-return]


def is_by_chance(curve: VariableProjection, numbers: Array) -> bool:
    """Whether one curve fits its points well only because so many were tried, as some sine fits any noise."""
    from scipy.special import fdtrc

    (y,), (weights,), n = curve.y, curve.weights, curve.y.size
    variation = weights @ (y - np.average(y, weights=weights)) ** 2
    count, dof = max(len(numbers) - 1, 1), n - len(numbers)

    def p_value(errors: Array) -> Array:
        return fdtrc(count, dof, np.maximum(variation / errors - 1, 0) * dof / count)  # type: ignore[no-any-return]

    (error,) = _squares(curve, numbers[None])
    if n < _FEWEST_POINTS or not p_value(error) > _BEYOND_CHANCE or curve.family.effort < 1:
        return False
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(n), (_SHUFFLES, 1)), axis=1)
    shuffled = VariableProjection(curve.family, curve.X.repeat(_SHUFFLES, axis=0), y[orders], weights[orders])
    rivals = search_each(shuffled, numbers[None, : curve.n_nonlinear], is_thorough=False)
    errors = np.where(rivals.missed, variation, rivals.errors)
    return bool(errors.min() <= error and np.median(p_value(errors)) < _FLATTERING)
