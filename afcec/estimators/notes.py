"""The notes that several estimators give."""

import math
from collections.abc import Iterator, Sequence

from afcec._notes import Note
from afcec.engine.fits.memory import Solution

# A cluster below the least size is worth a note if it would gain this many nats, and this many a point.
_NOTABLE_GAIN = 50
_NOTABLE_GAIN_PER_POINT = 0.002


def on_convergence(converged: bool, max_iter: int) -> Iterator[Note]:
    """That the iterations ran out."""
    if max_iter and not converged:
        text = f"The fit did not converge in {max_iter} iterations. Raise max_iter, or tol."
        yield Note("convergence", text)


def on_min_size(solution: Solution, n: float) -> Iterator[Note]:
    """That the least size of a cluster is what stands in the way of a much better fit to n points."""
    problem, (gain, share) = solution.problem, solution.forgone
    if gain > max(_NOTABLE_GAIN * problem.repetition / problem.total_weight, _NOTABLE_GAIN_PER_POINT):
        size, least = share * n, problem.requested_min_size / problem.total_weight * n
        text = f"A cluster of about {size:.0f} points would fit much better, but min_cluster_size allows none"
        advice = f"Lower it, for example to {max(int(size / 2), 1)}."
        yield Note("min-size", f"{text} under {math.ceil(least)}. {advice}")


def on_too_few_clusters(solution: Solution, count: int | None) -> Iterator[Note]:
    """Why there is no cluster, or why there cannot be as many as were asked for."""
    problem = solution.problem
    if len(solution.mixture.components) == problem.n_background:
        yield Note(
            "all-noise",
            "Every point was taken for noise: no cluster describes them better than an even spread over "
            "their box. A shape that fills its box, as a level floor does, needs noise=False.",
        )
    elif problem.capacity < (count or 1):
        yield Note(
            "fewer-clusters",
            f"There is room for only {problem.capacity} of the {count} clusters: each needs "
            f"{math.ceil(problem.min_size)} points, for its parameters or by min_cluster_size, and there are "
            f"{problem.total_weight:.0f}. Use fewer columns, a simpler model, or a lower min_cluster_size.",
        )


def on_floor(labels: Sequence[int], risk: str = "") -> Iterator[Note]:
    """That some clusters are as thin as the floor allows. That is usual with pixels, so only a risk warns."""
    if labels:
        text = "The scatter of {clusters} is the variance floor, not a measurement"
        reason = "the points vary less than that in some direction, as exact, rounded or repeated values do"
        yield Note("floor", f"{text}: {reason}.{risk}", labels, bool(risk))
