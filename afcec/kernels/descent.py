"""The Levenberg-Marquardt method with variable projection, for many small problems.

A problem has t nonlinear parameters and m linear ones, which are solved for at each trial. It asks in turn
for its parts (1 + m, n), which are an offset and m columns, and for its Jacobian (t, n). Programs answer at
once. Without them `descend` returns, and its caller answers for all the problems together.
"""

import math
from typing import Any

import numpy as np

from afcec._arrays import Array, Indices
from afcec.kernels.jit import inner, reordered
from afcec.kernels.program import calls_run, run

PARTS, JACOBIAN, STEP, DONE = range(4)
STATE = np.dtype(
    [(name, "i8") for name in ("request", "steps", "gains", "missed", "rank", "is_curved")]
    + [(name, "f8") for name in ("error", "radius", "length")]
)
# Past these a value counts as undefined. A column may be the larger, as its coefficient scales it down.
_LARGEST_COLUMN, _LARGEST_VALUE = 1e280, 1e140
# A column is redundant if the others leave less than this share of it: of a part, and of a derivative.
_LEAST_SHARE, _LEAST_SHARE_OF_DERIVATIVE = 1e-9, 1e-13
# A parameter that would change by more than this share of itself is also tried on a logarithmic scale.
_LARGE_CHANGE = 0.2
# The range of the root of the damping is halved so often, on a logarithmic scale.
_BISECTIONS = 6


@reordered
def _dot(rows: Array, a: int, b: int, n: int) -> float:
    total = 0.0
    for j in range(n):
        total += rows[a, j] * rows[b, j]
    return total


@inner
def _project_out(rows: Array, target: int, direction: int, n: int) -> float:
    """Take from one row its part along another, which has unit length. Returns the size of that part."""
    overlap = _dot(rows, target, direction, n)
    for j in range(n):
        rows[target, j] -= overlap * rows[direction, j]
    return overlap


@reordered
def _weigh(rows: Array, a: int, source: Array, b: int, roots: Array, n: int) -> float:
    """Set a row to a source's times the roots. Returns the sum of its sizes, as squares could overflow."""
    total = 0.0
    for j in range(n):
        rows[a, j] = source[b, j] * roots[j]
        total += abs(rows[a, j])
    return total


@inner
def _scale(rows: Array, a: int, factor: float, n: int) -> None:
    for j in range(n):
        rows[a, j] *= factor


@inner
def _regress(rows: Array, k: int, n: int, most: int, least: float, factor: Array, order: Indices) -> int:
    """Regress row k on the first k, by Gram-Schmidt with pivoting. Returns the rank, which is at most `most`.

    Row k is left holding the residuals, and the others orthonormal directions or zeros. The first k rows of
    `factor` get each direction's overlap with each row, and its row k the coefficients.
    """
    for a in range(k + 1):
        for b in range(k + 1):
            factor[a, b] = 0.0
    rank = 0
    while rank < most:
        pivot, length = k, least
        for a in range(k):
            own = 0.0 if factor[a, a] else math.sqrt(_dot(rows, a, a, n))
            if own > length:
                pivot, length = a, own
        if pivot == k:
            break
        _scale(rows, pivot, 1 / length, n)
        order[rank], factor[pivot, pivot] = pivot, length
        rank += 1
        for a in range(k + 1):
            if not factor[a, a]:
                factor[pivot, a] = _project_out(rows, a, pivot, n)
    for place in range(rank):
        a = order[rank - 1 - place]
        factor[k, a] = (factor[a, k] - _dot(factor, a, k, k)) / factor[a, a]
    for a in range(k):
        _scale(rows, a, 0.0, 0 if factor[a, a] else n)
    return rank


@inner
def _solve_linear(
    parts: Array,
    data: Array,
    n: int,
    t: int,
    numbers: Array,
    bounds: Array,
    rows: Array,
    factor: Array,
    order: Indices,
) -> tuple[int, int]:
    """Set the linear coefficients, within their bounds. Returns the points that are missed, and the rank.

    `data` has the targets and the roots of the weights. `rows` get the basis, the residuals, and the roots
    with zeros where the parts are undefined. The last two rows of `factor` are spare.
    """
    m, missed = bounds.shape[1] - t, 0
    roots, sizes, is_held = rows[m + 1], factor[-1], factor[-2]
    for j in range(n):
        roots[j] = data[1, j]
    for a in range(m + 1):
        largest = _LARGEST_COLUMN if a else _LARGEST_VALUE
        if not _weigh(rows, m, parts, a, roots, n) < largest:
            for j in range(n):
                if not abs(parts[a, j]) < largest:
                    missed += roots[j] > 0
                    parts[a, j] = roots[j] = 0.0
    for a in range(m):
        is_held[a], numbers[t + a] = bounds[0, t + a] == bounds[1, t + a], bounds[0, t + a]
    attempt, is_settled, rank = 0, False, 0
    while not is_settled:  # An active set. Late attempts release nothing, so it ends.
        for j in range(n):
            rows[m, j] = (data[0, j] - parts[0, j]) * roots[j]
        for a in range(m):
            sizes[a] = _weigh(rows, a, parts, a + 1, roots, n)
            for j in range(n if is_held[a] else 0):
                rows[m, j] -= numbers[t + a] * rows[a, j]
            sizes[a] = math.inf if is_held[a] or sizes[a] < 1 / _LARGEST_COLUMN else sizes[a]
            _scale(rows, a, 1 / sizes[a], n)
        rank = _regress(rows, m, n, m, _LEAST_SHARE / (n + 1), factor, order)
        attempt, is_settled = attempt + 1, True
        for a in range(m):
            low, high = bounds[0, t + a], bounds[1, t + a]
            if not is_held[a]:
                free = factor[m, a] / sizes[a]
                numbers[t + a] = min(max(free, low), high)
                is_held[a] = free < low or free > high
                is_settled &= not is_held[a]
            elif attempt <= 2 * m:
                _weigh(rows, m + 2, parts, a + 1, roots, n)
                is_held[a] = numbers[t + a] == (low if _dot(rows, m + 2, m, n) < 0 else high)
                is_settled &= is_held[a] > 0
    for a in range(m):
        rank += is_held[a] > 0
    for a in range(t):
        missed = missed if abs(numbers[a]) < math.inf else n
    return missed, rank


@inner
def _linearise(jacobian: Array, rows: Array, n: int, numbers: Array, bounds: Array, units: Array) -> None:
    """Leave Kaufman's Jacobian in its place, scaled by `units`, with the residuals in the row after it."""
    t = len(units) - 1
    m = bounds.shape[1] - t
    roots, own = rows[m + 1], m + 2
    for a in range(t):
        size = _weigh(rows, own, jacobian, a, roots, n)
        if not size < _LARGEST_COLUMN:
            size = 0.0
            for j in range(n):
                rows[own, j] = rows[own, j] if abs(rows[own, j]) < _LARGEST_COLUMN else 0.0
                size += abs(rows[own, j])
        _scale(rows, own, 1 / max(size, 1e-300), n)
        for b in range(m):
            _project_out(rows, own, b, n)
        share = math.sqrt(_dot(rows, own, own, n))
        is_pressed = numbers[a] == bounds[0 if _dot(rows, own, m, n) < 0 else 1, a]
        size = 0.0 if is_pressed or share < _LEAST_SHARE_OF_DERIVATIVE / (n + 1) else size
        # As in MINPACK, a parameter is measured by the largest effect that it has had.
        units[a] = max(units[a], size * share, 1e-300)
        for j in range(n):
            jacobian[a, j] = rows[own, j] * (size / units[a])
    for j in range(n):
        jacobian[t, j] = rows[m, j]


@inner
def _damped_step(system: Array, radius: float, rows: Array, factor: Array, order: Indices) -> float:
    """Put the best linearised step within a radius in row t of `factor`. Returns what it should gain."""
    t, total, gradient = system.shape[1] - 1, 0.0, 0.0
    for a in range(t):
        total += system[a, t] ** 2
        gradient += abs(system[a, t]) * math.sqrt(_dot(system, a, a, t))
    low, high = _LEAST_SHARE_OF_DERIVATIVE, math.sqrt(gradient / radius)
    for attempt in range(_BISECTIONS + 2):
        root = 0.0 if not attempt else high if attempt > _BISECTIONS else math.sqrt(low * high)
        for a in range(t + 1):
            for b in range(t):
                rows[a, b] = system[b, a] if system[a, a] or a == t else 0.0
                rows[a, t + b] = root if a == b else 0.0
        _regress(rows, t, 2 * t, t, 0.0, factor, order)
        if not math.sqrt(_dot(factor, t, t, t)) <= radius:
            low = max(root, low)
        elif attempt:
            high = root
        else:
            break
    return total - _dot(rows, t, t, t)


@inner
def _gather(
    points: Array, observed: Array, r: int, keeps_all: bool, own: Array, data: Array
) -> tuple[int, float]:
    """Copy the points that have a weight. Returns their number, and the error that is only rounding."""
    count, least = 0, 0.0
    for j in range(observed.shape[1]):
        if keeps_all or observed[1, j] > 0:
            data[0, count], data[1, count] = observed[0, j], observed[1, j]
            for a in range(len(points)):
                own[a, count] = points[a, j]
            count, least = count + 1, least + 1e-28 * r * (observed[0, j] * observed[1, j]) ** 2
    for j in range((r - 1) * count):  # Each equation has them again.
        data[0, count + j], data[1, count + j] = data[0, j], data[1, j]
    return count, least


@inner
def _judge(state: Any, error: float, missed: int, rank: int, t: int, best: Array, trial: Array) -> None:
    """Keep a trial if it is better, and otherwise bend or shorten its step."""
    error = error if error < math.inf else math.inf
    if missed < state["missed"] or (missed == state["missed"] and error < state["error"]):
        for a in range(len(best)):
            best[a] = trial[a]
        state["missed"], state["error"], state["rank"] = missed, error, rank
        state["radius"], state["gains"] = 3 * state["length"], state["gains"] - 1
        state["request"] = JACOBIAN if state["steps"] and state["gains"] >= 0 and error < math.inf else DONE
        return
    is_straight = not state["is_curved"]
    for a in range(t * is_straight):
        # The A of A*exp(r*x) must change by decades as r moves, which no straight step follows.
        if abs(trial[a] - best[a]) > _LARGE_CHANGE * abs(best[a]) > 0:
            trial[a], state["is_curved"] = best[a] * np.exp(trial[a] / best[a] - 1), 1
    if not (is_straight and state["is_curved"]):
        state["radius"], state["request"] = state["length"] / 4, STEP if state["steps"] else DONE


@calls_run
def descend(
    programs: tuple[Any, Any],
    points: Array,
    observed: Array,
    limits: Array,
    settings: tuple[int, int, float],
    states: Any,
    numbers: Array,
    systems: Array,
    tables: Array,
    bases: Array,
    scratch: tuple[Array, Array, Array, Array, Array, Indices],
) -> None:
    """Carry g problems on until each is done, or has a request that there is no program for.

    `numbers` has each one's best parameters, and then its trial. `systems` has the factor of its Jacobian,
    and in the last row its parameters' units. `tables` get the answers, and `bases` are for `_solve_linear`.
    """
    (r, most, tol), (registers, own_points, data, small, factor, order) = settings, scratch
    g, t, is_fed = len(states), systems.shape[2] - 1, not len(programs[0])
    for i in range(g):
        state, best, trial, system = states[i], numbers[0, i], numbers[1, i], systems[i]
        if state["request"] == DONE:
            continue
        table, rows, bounds = tables[i * is_fed], bases[i * is_fed], limits[i * len(limits) // g]
        source, targets, units = points[i * len(points) // g], observed[i * len(observed) // g], system[t + 1]
        count, least = _gather(source, targets, r, is_fed, own_points, data)
        n, m = r * count, bounds.shape[1] - t
        while state["request"] != DONE:
            if state["request"] == PARTS:
                run((programs[0], own_points, count, trial, registers, table))
                missed, rank = _solve_linear(table, data, n, t, trial, bounds, rows, factor, order)
                _judge(state, max(_dot(rows, m, m, n), least), missed, rank, t, best, trial)
            else:
                run((programs[1], own_points, count, best, registers, table))
                _linearise(table, rows, n, best, bounds, units)
                _regress(table, t, n, most, _LEAST_SHARE_OF_DERIVATIVE, system, order)
                state["request"] = STEP
            if state["request"] == STEP:
                gain = _damped_step(system, state["radius"], small, factor, order)
                for a in range(t):
                    trial[a] = best[a] + factor[t, a] / units[a]
                state["length"], state["is_curved"] = math.sqrt(_dot(factor, t, t, t)), 0
                state["steps"] -= 1
                state["request"] = PARTS if gain > tol * state["error"] + least else DONE
            for a in range(t):
                trial[a] = min(max(trial[a], bounds[0, a]), bounds[1, a])
            if is_fed:
                break
