"""A whole fit over blocks: search on a sample, then finish with exact passes."""

import math
from contextlib import suppress
from functools import partial
from itertools import compress

import attrs
import numpy as np

from afcec._arrays import BLOCK, Array, blocks
from afcec.density import Mixture
from afcec.density.mixture import memberships
from afcec.engine.fits.memory import USABLE_ERROR, Solution, optimise
from afcec.engine.problem import Problem, undefined_error
from afcec.engine.sources import Source
from afcec.engine.steps.descent import Descent, Strategy
from afcec.engine.storage.blocks import BlockPartition, UnliftableError, mixture_of
from afcec.engine.storage.lifting import Lift
from afcec.engine.storage.moments import LiftedPartition, LiftedProblem
from afcec.engine.storage.points import floored_among


def optimise_blocks(
    sample: Problem, source: Source, total_weight: float, strategy: Strategy, seed: int, centres: Array | None
) -> Solution:
    """Fit every row of a source. Given `centres` and no search, the sample only sets up the columns."""
    # The sample is weighted as all the rows, so that sizes and penalties are theirs.
    scale = total_weight / sample.total_weight
    least = sample.requested_min_size * scale
    whole = attrs.evolve(sample, weights=sample.weights * scale, requested_min_size=least)
    lifted = LiftedProblem.of(whole, Lift.plan(whole))
    centres = centres if strategy.n_moves == 0 and not sample.n_background else None
    found = None if lifted and centres is not None else optimise(sample, strategy, seed)
    strategy.observer.begin("all rows")
    if lifted:
        with suppress(UnliftableError):
            start = LiftedPartition(lifted, np.asarray(found.slots if found else strategy.starts))
            if solution := _by_moments(BlockPartition(start, source, centres), sample, strategy):
                return attrs.evolve(solution, forgone=found.forgone) if found else solution
    return _with_exact_shares(found or optimise(sample, strategy, seed), source)


def _by_moments(partition: BlockPartition, sample: Problem, strategy: Strategy) -> Solution | None:
    descent = Descent(partition).run(strategy)
    fits, history = partition.stable_fits(), descent.history
    error = (sum(fit.length for fit in fits.values()) - partition.length) / partition.problem.total_weight
    if not abs(error) <= USABLE_ERROR:
        return None
    if not partition.problem.is_soft:
        history = [cost + error if cost == partition.cost else cost for cost in history]
        if descent.converged and history[-1] != history[-2]:
            history[-1] -= partition.regret(fits)
    floored = floored_among(fits.values())
    return Solution(sample, mixture_of(fits), history, descent.n_iter, descent.converged, "moments", floored)


def _with_exact_shares(found: Solution, source: Source) -> Solution:
    """Fits that cannot be summed stay the sample's. One pass makes the shares and the cost exact."""
    old = found.mixture
    sizes, labelled, lengths = source.total(partial(_totals, old, found.problem.is_soft))
    shares, kept = sizes / sizes.sum(), sizes > 0
    saving = labelled[kept] @ np.log(shares[kept] / old.weights[kept])
    cost = float(lengths.sum() - saving) / sizes.sum()
    if not math.isfinite(cost):
        raise undefined_error()
    kept[: old.n_background] = True
    mixture = Mixture(shares[kept], tuple(compress(old.components, kept)))
    floored = tuple(int(kept[:position].sum()) for position in found.floored if kept[position])
    history = [*found.history, float(cost)]
    return Solution(
        found.problem, mixture, history, found.n_iter + 1, found.converged, "general", floored, found.forgone
    )


def _totals(mixture: Mixture, is_soft: bool, X: Array, weights: Array) -> Array:
    """Each cluster's weight, the weight that is labelled with it, and the -ln(share * density) of that."""
    k = len(mixture.weights)
    result = np.zeros((3, k))
    for rows in blocks(len(X), BLOCK):
        joint, own = mixture.log_joint(X[rows]), weights[rows]
        labels = joint.argmax(axis=0)
        result[1] += np.bincount(labels, own, k)
        result[2] -= np.bincount(labels, own * joint.max(axis=0), k)
        result[0] += memberships(joint, is_soft) @ own
    return result
