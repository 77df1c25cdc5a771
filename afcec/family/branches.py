"""Other values of a function's parameters that give the very same curve, as when two rates trade places."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from afcec._arrays import Array
from afcec.family.contract import FittedFunction
from afcec.family.multistart import promising_guesses
from afcec.family.projection import VariableProjection

_STARTS, _STEPS = 24, 100
# With more, a parameter is periodic or undetermined, and the table says that.
_MOST_BRANCHES = 4
# Where curves are compared, as shares of each column's range. Data may span many decades.
_SHARES = np.append(np.geomspace(1e-5, 0.05, 16), np.linspace(0, 1, 24))


def other_solutions(function: FittedFunction, extent: Array, with_swaps: bool = True) -> list[FittedFunction]:
    """The branches over a box (2, q) that are more than a change of signs or a renumbering of like terms.

    `with_swaps`, those count too if they would put right an order that users do not expect.
    """
    family: Any = function.family

    def is_notable(other: FittedFunction) -> bool:
        ours, theirs = function.coefficients, other.coefficients
        if _are_alike(np.sort(np.abs(ours)), np.sort(np.abs(theirs))):
            return bool(with_swaps and family.is_conventional(theirs) and not family.is_conventional(ours))
        shape = theirs[: len(family.shape_names)]  # It may only have another phase.
        return not any(_are_alike(own, ours[: len(shape)]) for own in family.equivalent_shapes(shape))

    return list(filter(is_notable, _branches(function, extent)))


def on_branch(function: FittedFunction, extent: Array, target: Mapping[str, float]) -> FittedFunction:
    """The branch whose parameters are nearest to some values."""

    def distance(option: FittedFunction) -> float:
        pairs = ((option.parameters[name], value) for name, value in target.items())
        return sum(abs(ours - theirs) / (abs(ours) + abs(theirs) + 1e-300) for ours, theirs in pairs)

    return min([function, *_branches(function, extent)], key=distance)


@np.errstate(all="ignore")
def _branches(function: Any, extent: Array) -> list[FittedFunction]:
    """Found by fitting the family to the function's own values, from many starts."""
    t = len(getattr(function.family, "shape_names", ()))
    if not t or function.family.effort < 1 or function.intercept.ndim:
        return []
    low, high = extent
    rng = np.random.default_rng(0)
    U = low + (high - low) * np.column_stack([rng.permutation(_SHARES) for _ in low])
    values, nudges = function(U), 1 + 1e-7 * np.eye(t, len(function.coefficients))
    # The place of a step has no slope, so the values near it would pass for solutions.
    nudged = (attrs.evolve(function, coefficients=function.coefficients * own)(U) for own in nudges)
    if not np.isfinite(values).all() or any(np.array_equal(own, values) for own in nudged):
        return []
    problem = VariableProjection(function.family, U, values, np.ones(len(U)))
    starts = [
        function.family.equivalent_shapes(function.coefficients[:t]),
        promising_guesses(problem, _STARTS),
    ]
    ends = problem.descend(np.vstack(starts), _STEPS, 1e-10)
    shapes = problem.shapes(ends)[(ends.errors < 1e-16 * values.var()) & (ends.missed == 0)]
    found = [function]
    for shape in shapes:
        if len(found) <= _MOST_BRANCHES and not any(_are_alike(shape, own.coefficients[:t]) for own in found):
            found.append(problem.function(shape))
    return found[1:] if len(found) <= _MOST_BRANCHES else []


def _are_alike(first: Array, second: Array) -> bool:
    return bool((np.abs(first - second) <= 1e-4 * np.abs(first)).all())
