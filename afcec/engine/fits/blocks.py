"""A whole fit over blocks: search on a sample, then finish with exact passes."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import partial
from itertools import compress

import attrs
import numpy as np

from afcec._arrays import Array
from afcec.density import Mixture
from afcec.engine.blockwise.sources import Pass, Source
from afcec.engine.blockwise.survey import Weighing
from afcec.engine.fits.memory import USABLE, Solution, optimise
from afcec.engine.problem import Problem, undefined_error
from afcec.engine.steps.descent import Descent, Strategy
from afcec.engine.storage.blocks import BlockPartition
from afcec.engine.storage.lift import Lift
from afcec.engine.storage.lifted import LiftedPartition, LiftedProblem
from afcec.engine.storage.passes import UnliftableError, census
from afcec.engine.storage.points import floored_among, mixture_of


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
    centres = centres if strategy.n_moves == 0 and not sample.n_background else None
    found = None if lifted and centres is not None else optimise(sample, strategy, seed)
    strategy.observer.begin("all rows")
    if lifted:
        with suppress(UnliftableError):
            start = LiftedPartition(lifted, found.slots if found else np.asarray(strategy.starts))
            if solution := _by_moments(BlockPartition(start, source, weighing, centres), strategy):
                return attrs.evolve(solution, blocked=found.blocked) if found else solution
    return _by_census(found or optimise(sample, strategy, seed), sample, source, weighing)


def _by_moments(partition: BlockPartition, strategy: Strategy) -> Solution | None:
    descent = Descent(partition).run(strategy)
    fits, history = partition.stable_fits(), descent.history
    error = (sum(fit.length for fit in fits.values()) - partition.length) / partition.problem.total_weight
    if not abs(error) <= USABLE:
        return None
    if not partition.problem.is_soft:
        history = [cost + error * (cost == partition.cost) for cost in history]
        if descent.converged and history[-1] != history[-2]:
            history[-1] -= partition.regret(fits)
    listed = list(fits.values())
    return Solution(
        mixture_of(listed),
        history,
        descent.n_iter,
        descent.converged,
        "moments",
        floored=floored_among(listed),
    )


def _by_census(found: Solution, sample: Problem, source: Source, weighing: Weighing) -> Solution:
    """Fits that cannot be summed stay the sample's. One pass makes the shares and the cost exact."""
    sizes, labelled, lengths = source.total(
        Pass(partial(census, weighing, found.mixture, sample.is_soft), np.add)
    )
    shares, kept = sizes / sizes.sum(), sizes > 0
    cost = (lengths.sum() - labelled[kept] @ np.log(shares[kept] / found.mixture.weights[kept])) / sizes.sum()
    if not math.isfinite(cost):
        raise undefined_error()
    kept[: sample.n_background] = True
    mixture = Mixture(shares[kept], tuple(compress(found.mixture.components, kept)))
    return Solution(
        mixture,
        [*found.history, float(cost)],
        found.n_iter + 1,
        found.converged,
        "general",
        blocked=found.blocked,
        floored=tuple(int(kept[:i].sum()) for i in found.floored if kept[i]),
    )
