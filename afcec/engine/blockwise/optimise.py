"""A whole fit over blocks: search on a sample, then finish with exact passes."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import partial

import attrs
import numpy as np

from afcec._arrays import Array
from afcec.density import Mixture
from afcec.engine.blockwise.partition import BlockPartition
from afcec.engine.blockwise.passes import UnliftableError, census
from afcec.engine.blockwise.sources import Pass, Source
from afcec.engine.blockwise.survey import Weighing
from afcec.engine.descent import Descent, Strategy
from afcec.engine.lift import Lift
from afcec.engine.moments import LiftedProblem
from afcec.engine.optimise import USABLE, Solution, optimise
from afcec.engine.problem import Problem, undefined_error


def optimise_blocks(
    sample: Problem,
    source: Source,
    weighing: Weighing,
    total_weight: float,
    strategy: Strategy,
    seed: int,
    centres: Array | None,
) -> Solution:
    """Fit every row of a source. Given `centres` and no search, the sample only sets up the columns."""
    # The sample stands for all the rows, so that sizes and penalties are theirs.
    scale = total_weight / sample.total_weight
    whole = attrs.evolve(
        sample, weights=sample.weights * scale, requested_min_size=sample.requested_min_size * scale
    )
    lifted = LiftedProblem.of(whole, Lift.plan(whole))
    centres = centres if strategy.n_moves == 0 and not sample.n_reserved else None
    found = None if lifted and centres is not None else optimise(sample, strategy, seed)
    strategy.observer.begin("all rows")
    if lifted:
        with suppress(UnliftableError):
            labels = found.slots if found else np.asarray(strategy.starts)
            if solution := _by_moments(BlockPartition(lifted, labels, source, weighing, centres), strategy):
                return solution
    return _by_census(found or optimise(sample, strategy, seed), source, weighing)


def _by_moments(partition: BlockPartition, strategy: Strategy) -> Solution | None:
    descent = Descent(partition).run(strategy)
    mixture, cost = partition.refitted()
    if not abs(cost - partition.cost) <= USABLE:
        return None
    history = [cost if passed == partition.cost else passed for passed in descent.history]
    if descent.converged and history[-1] != history[-2]:
        history[-1] -= partition.saving(mixture)
    return Solution(
        partition.problem.with_noise(mixture), history, descent.n_iter, descent.converged, "moments"
    )


def _by_census(found: Solution, source: Source, weighing: Weighing) -> Solution:
    """Fits that cannot be summed stay the sample's. One pass makes the shares and the cost exact."""
    sizes, lengths = source.total(Pass(partial(census, weighing, found.mixture), np.add))
    shares = sizes / sizes.sum()
    kept = shares > 0
    cost = lengths.sum() / sizes.sum() - shares[kept] @ np.log(shares[kept] / found.mixture.weights[kept])
    if not math.isfinite(cost):
        raise undefined_error()
    kept[: found.mixture.n_noise] = True
    mixture = Mixture(shares[kept], tuple(np.array(found.mixture.components, object)[kept]))
    return attrs.evolve(
        found, mixture=mixture, history=[*found.history, float(cost)], n_iter=found.n_iter + 1, path="general"
    )
