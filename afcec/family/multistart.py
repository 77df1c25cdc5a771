"""Finding a nonlinear family's best shape, with nothing to start from but its guesses."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from afcec._arrays import MANY_ROWS, Array, Mask, spread_evenly
from afcec.family.projection import VariableProjection
from afcec.family.solver import Trials

# The points that a quick search sees, a thorough one, and the last look for jumps.
_QUICK_ROWS, _THOROUGH_ROWS, _PATTERN_ROWS = 128, 500, 50_000
# How many guesses of a round are descended from, and for how many steps.
_QUICK_STARTS, _QUICK_STEPS = 6, 10
_STARTS, _STEPS = 24, 30
_FINAL_STEPS = 200
# A warm start gets few steps, since the engine will come back for more.
_WARM_STEPS, _WARM_TOL = 6, 1e-3
# A thorough search ends after this many rounds in all, or this many without a gain.
_MOST_ROUNDS, _IDLE_ROUNDS = 12, 3
# If this share of a round's starts end at the best shape, there is no other basin to speak of.
_CONSENSUS = 0.4
# Errors that differ by less than this share are those of one optimum.
_SAME = 1e-5
# For many sets at once: the guesses and the starts of each round. A set is done once two starts agree.
_ROUNDS_FOR_EACH = (48, 3), (2000, 8), (2000, 16)


def quick_search(problem: VariableProjection) -> Trials:
    """A good shape, from one round on a few points."""
    sample = _sample(problem, _QUICK_ROWS)
    starts = promising_guesses(sample, _QUICK_STARTS)
    best = _best(sample.descend(starts, _QUICK_STEPS, 1e-4))
    return _finished(_sample(problem, MANY_ROWS), best, _STEPS, 1e-6)


def warm_search(problem: VariableProjection, start: Array) -> Trials:
    """The shape that a few steps lead to, or a fresh one if that is undefined anywhere."""
    found = _sample(problem, MANY_ROWS).descend(start[None], _WARM_STEPS, _WARM_TOL)
    return quick_search(problem) if found.missed[0] else found


def promising_guesses(problem: VariableProjection, count: int) -> Array:
    """Up to `count` of the family's guesses, which fit well and differ."""
    sample = _sample(problem, _QUICK_ROWS)
    return _group_winners(sample, next(guesses_for(sample)), count)


def thorough_search(problem: VariableProjection) -> Trials:
    """The best shape that several rounds find."""
    sample, rng = _sample(problem, _THOROUGH_ROWS), np.random.default_rng(0)
    batches = guesses_for(sample)
    guesses = next(batches)
    best, idle = sample.at(guesses[:1]), 0
    for _ in range(_MOST_ROUNDS):
        fresh = sample.descend(_group_winners(sample, guesses, _STARTS), _STEPS, _SAME / 100)
        leader = _best(fresh, best)
        if min(guesses.shape) > 1:
            mixed = _group_winners(sample, _crossovers(sample.shapes(leader), guesses, rng), _STARTS // 2)
            leader = _best(sample.descend(np.vstack([sample.shapes(leader), mixed]), _STEPS, _SAME / 100))
        idle = 0 if leader.beat(best, _SAME)[0] else idle + 1
        best = leader
        # A lone guess is the user's own start, which is trusted unless it leads nowhere.
        is_agreed = np.mean(~best.beat(fresh, _SAME)) >= _CONSENSUS
        if idle == _IDLE_ROUNDS or (is_agreed and (len(guesses) > 1 or _explains(sample, best))):
            break
        guesses = next(batches, guesses)
    # Rivals that a sample cannot tell apart are left to all the points.
    wider = _sample(problem, _PATTERN_ROWS)
    if len(wider.y) > len(sample.y):
        runners_up = wider.shapes(fresh)[fresh.ranking()[:_QUICK_STARTS]]
        best = _best(wider.descend(np.vstack([wider.shapes(best), runners_up]), _QUICK_STEPS, _SAME))
    best = _pattern_search(wider, best, guesses) if len(guesses) > 1 else best
    return _finished(problem, best, _FINAL_STEPS, 1e-13)


def _explains(problem: VariableProjection, best: Trials) -> Mask:
    """Whether the fit to each set covers its points, and leaves under half of the error of a constant."""
    level = np.average(problem.y, -1, problem.weights + 1e-300, keepdims=True)
    variation = np.sum(problem.weights * (problem.y - level) ** 2, axis=-1)
    return (best.missed == 0) & (2 * best.errors < variation)  # type: ignore[no-any-return]


def search_each(problem: VariableProjection, known: Array, is_thorough: bool = True) -> Trials:
    """The best shape for each of several sets of like points, from common guesses and some `known` shapes.

    A set on which the starts do not come to agree gets a search of its own, if it `is_thorough`.
    """
    sample, is_pending = (
        _sample(problem, _QUICK_ROWS if is_thorough else _THOROUGH_ROWS),
        np.ones(len(problem.y), bool),
    )
    if not problem.n_nonlinear:
        return problem.at(np.empty((len(problem.y), 0)))
    # Where two sets of values give one curve, a tie keeps all the sets on the branch of the first known.
    best = sample.descend(known[:1].repeat(len(problem.y), axis=0), _STEPS, _SAME / 100)
    batches, guesses = guesses_for(problem.on(problem.weights > 0)), known
    for number, (n_guesses, n_starts) in enumerate(_ROUNDS_FOR_EACH):
        if not len(sets := np.flatnonzero(is_pending)):
            break
        guesses, own = next(batches, guesses), sample.on(sets)
        tried = np.vstack([known, guesses[spread_evenly(len(guesses), n_guesses)]])
        tried = np.resize(tried, (-(-len(tried) // n_starts), n_starts, tried.shape[1]))
        scores = own.at(np.concatenate([*tried] * len(sets)))
        keys = np.reshape([scores.errors, scores.missed], (2, len(sets), -1, n_starts))
        winners = np.lexsort(keys, axis=1)[:, 0]  # of each interleaved group
        ends = own.descend(np.concatenate(tried[winners, np.arange(n_starts)]), _STEPS, _SAME / 100)
        rivals = [ends.take(slice(i, None, n_starts)) for i in range(n_starts)]
        for rival in rivals:
            best.replace(sets[wins := rival.beat(best.take(sets), _SAME)], rival.take(wins))
        n_agreeing = sum(~best.take(sets).beat(rival, 100 * _SAME) for rival in rivals)
        # Starts that miss a peak also agree, on a level line. That is believed only of all the guesses.
        is_pending[sets] = (n_agreeing < 2) | (~_explains(own, best.take(sets)) & (number == 0))
    for i in np.flatnonzero(is_pending & is_thorough):
        found = thorough_search(alone := sample.on(i, sample.weights[i] > 0))
        best.replace([i], _best(alone.at(alone.shapes(found)), best.take([i])))
    return _finished(problem, best, _FINAL_STEPS, 1e-13)


def _sample(problem: VariableProjection, size: int) -> VariableProjection:
    """Some of the points, with the extremes, where a function is most often undefined."""
    if problem.y.shape[-1] <= size:
        return problem
    if problem.y.ndim > 1:
        return problem.on(slice(None), spread_evenly(problem.y.shape[1], size))
    extremes = [problem.X.argmin(axis=0), problem.X.argmax(axis=0)]
    return problem.on(np.union1d(spread_evenly(len(problem.y), size), extremes))


def guesses_for(problem: VariableProjection) -> Iterator[Array]:
    """The family's guesses for some points, in batches."""
    given = problem.family.guesses(problem.X, problem.y)
    for batch in islice(given if isinstance(given, Iterator) else [given], _MOST_ROUNDS):
        yield np.asarray(batch, dtype=np.float64)


def _group_winners(problem: VariableProjection, guesses: Array, count: int) -> Array:
    """The best of each of `count` interleaved groups. The best overall would often share one basin."""
    if len(guesses) == 1:
        return guesses
    count = max(round(count * problem.family.effort), 2)
    order = _sample(problem, 2 * _QUICK_ROWS).at(guesses).ranking()
    return guesses[order[np.unique(order % count, return_index=True)[1]]]


def _crossovers(best: Array, guesses: Array, rng: np.random.Generator) -> Array:
    """Shapes that keep part of the best. With one peak in place, these look for the other."""
    a, b = guesses[rng.integers(len(guesses), size=(2, 2 * len(guesses)))]
    perturbed = best + (a - b) * 10 ** rng.uniform(-3, 0, (len(a), 1))
    others = np.where(rng.random((len(a), 1)) < 0.75, a, perturbed)
    keys = rng.random(a.shape)
    is_replaced = keys <= np.maximum(keys.min(axis=1, keepdims=True), rng.uniform(0, 0.6, (len(a), 1)))
    return np.where(is_replaced, others, best)


def _pattern_search(problem: VariableProjection, best: Trials, guesses: Array) -> Trials:
    """Try long and short moves of each parameter. Where a function jumps, no slope leads the way."""
    spread = np.subtract(*np.sort(guesses, axis=0)[[3 * len(guesses) // 4, len(guesses) // 4]])
    moves = np.concatenate(np.diag(spread) * 0.5 ** np.arange(2, 16)[:, None, None])
    best = problem.at(problem.shapes(best))
    for _ in range(_MOST_ROUNDS):
        options = problem.shapes(best) + np.vstack([moves, -moves])
        rival = problem.descend(options[problem.at(options).ranking()[:1]], _QUICK_STEPS, _SAME)
        if not rival.beat(best, _SAME)[0]:
            break
        best = rival
    return best


def _best(*trials: Trials) -> Trials:
    every = Trials.joined(*trials)
    return every.take(every.ranking()[:1])


def _finished(problem: VariableProjection, start: Trials, steps: int, tol: float) -> Trials:
    """Converge on all the points."""
    best = problem.descend(problem.shapes(start), steps, tol)
    shapes, sets = problem.shapes(best), problem.points.swapaxes(1, 2)
    aliases = np.array([problem.family.lowest_alias(X, shape) for X, shape in zip(sets, shapes, strict=True)])
    if (aliases != shapes).any():
        folded = problem.descend(aliases, steps, tol)  # Its phase has yet to follow.
        is_rounding = (np.abs(aliases) < _SAME**2 * np.abs(shapes)).any(axis=1)  # Such a wave is only noise.
        is_better = is_rounding | (folded.errors <= (1 + _SAME) * best.errors + 1e8 * problem.least_error)
        best.replace(is_better, folded.take(is_better))
    canonical = canonical_shapes(problem, problem.shapes(best))
    return best if np.array_equal(canonical, problem.shapes(best)) else problem.at(canonical)


def canonical_shapes(problem: VariableProjection, shapes: Array) -> Array:
    """For each set of points, the shape that users expect among those that give the same function."""
    sample, (k, t) = _sample(problem, _QUICK_ROWS), shapes.shape
    others = [problem.family.equivalent_shapes(shape) for shape in shapes]
    if not any(map(len, others)):
        return shapes
    options = shapes[:, None].repeat(max(map(len, others)) + 1, axis=1)  # The last is the given one.
    for own, equivalents in zip(options, others, strict=True):
        own[: len(equivalents)] = equivalents
    found = sample.at(options.reshape(-1, t))
    missed, errors = found.missed.reshape(k, -1), found.errors.reshape(k, -1)
    numbers = found.numbers.reshape(*errors.shape, -1)
    values = sample.values(found.numbers).reshape(k, len(options[0]), -1)
    gaps = np.nansum((values - values[:, -1:]) ** 2 * sample.weights[..., None, :], axis=2)
    is_same = gaps <= 1e-10 * errors[:, -1:] + 1e8 * sample.least_error[..., None]
    is_same &= missed == missed[:, -1:]
    # Users expect the constant that they did not write to be small, and amplitudes to be positive.
    linear, added = np.split(numbers[..., t:], [numbers.shape[2] - t - problem.family.has_intercept], axis=2)
    added = (np.abs(added).sum(axis=2) / (sample.y.std(axis=-1, keepdims=True) + 1e-300)).round(3)
    return numbers[np.arange(k), np.lexsort([(linear < 0).sum(axis=2), added, ~is_same])[:, 0], :t]
