"""What an estimator may have to say about its own result."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from sklearn.exceptions import ConvergenceWarning

from afcec.engine.problem import Problem
from afcec.engine.settings import BLOCKED_GAIN
from afcec.engine.steps.descent import Blocked

# A warning if the result may be wrong. Plain text goes only into `notes_` and the summary.
Note = Warning | str


def on_convergence(converged: bool, max_iter: int) -> Iterator[Warning]:
    """That the iterations ran out."""
    if max_iter and not converged:
        yield ConvergenceWarning(
            f"The fit did not converge in {max_iter} iterations. Raise max_iter, or tol."
        )


def on_min_size(blocked: Blocked, problem: Problem, n: float) -> Iterator[Warning]:
    """That the least size of a cluster is what stands in the way of a much better fit."""
    in_all, for_each = BLOCKED_GAIN
    if blocked.gain > max(in_all * problem.repetition / problem.total_weight, for_each):
        size, least = blocked.share * n, problem.requested_min_size / problem.total_weight * n
        yield UserWarning(
            f"A cluster of about {size:.0f} points would fit much better, but min_cluster_size allows "
            f"none under {math.ceil(least)}. Lower it, for example to {max(int(size / 2), 1)}."
        )


def on_floor(labels: Sequence[int]) -> Iterator[str]:
    """That some clusters are as thin as the floor allows, which is usual with pixels."""
    if labels:
        clusters = f"cluster{'s' * (len(labels) > 1)} {', '.join(map(str, labels))}"
        yield (
            f"The scatter of {clusters} is the variance floor, not a measurement: the points vary less than "
            "that in some direction, as exact, rounded or repeated values do."
        )
