"""What an estimator may have to say about its own result."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from sklearn.exceptions import ConvergenceWarning

from afcec._arrays import Array, Indices
from afcec.engine.fits.memory import Solution
from afcec.engine.outliers import FAR

# A cluster below the least size is worth a note if it would gain this many nats, and this many a point.
_NOTABLE_GAIN = 50
_NOTABLE_GAIN_PER_POINT = 0.002
# In standard errors: a possible bias that is worth a note.
_NOTABLE_OVERLAP = 2
_NOTABLE_STRAYS = 0.02

# A warning if the result may be wrong. Plain text goes only into `notes_` and the summary.
Note = Warning | str


def on_convergence(converged: bool, max_iter: int) -> Iterator[Warning]:
    """That the iterations ran out."""
    if max_iter and not converged:
        yield ConvergenceWarning(
            f"The fit did not converge in {max_iter} iterations. Raise max_iter, or tol."
        )


def on_strays(count: int) -> Iterator[Warning]:
    """That some points were left out."""
    if count:
        yield UserWarning(
            f"{count} point(s) lie over {FAR} times the data's width from the rest. They are labelled, "
            "but were left out of the fit and its cost, which they would have ruined."
        )


def on_min_size(solution: Solution, n: float) -> Iterator[Warning]:
    """That the least size of a cluster is what stands in the way of a much better fit to n points."""
    problem, (gain, share) = solution.problem, solution.forgone
    if gain > max(_NOTABLE_GAIN * problem.repetition / problem.total_weight, _NOTABLE_GAIN_PER_POINT):
        size, least = share * n, problem.requested_min_size / problem.total_weight * n
        yield UserWarning(
            f"A cluster of about {size:.0f} points would fit much better, but min_cluster_size allows "
            f"none under {math.ceil(least)}. Lower it, for example to {max(int(size / 2), 1)}."
        )


def on_too_few_clusters(solution: Solution, count: int | None) -> Iterator[Warning]:
    """Why there is no cluster, or why there cannot be as many as were asked for."""
    problem = solution.problem
    if len(solution.mixture.components) == problem.n_background:
        yield UserWarning(
            "Every point was taken for noise: no cluster describes them better than an even spread over "
            "their box. A shape that fills its box, as a level floor does, needs noise=False."
        )
    elif problem.capacity < (count or 1):
        yield UserWarning(
            f"There is room for only {problem.capacity} of the {count} clusters: each needs "
            f"{math.ceil(problem.min_size)} points, for its parameters or by min_cluster_size, and there are "
            f"{problem.total_weight:.0f}. Use fewer columns, a simpler model, or a lower min_cluster_size."
        )


def on_floor(labels: Sequence[int]) -> Iterator[str]:
    """That some clusters are as thin as the floor allows, which is usual with pixels."""
    if labels:
        yield (
            f"The scatter of {_named(labels)} is the variance floor, not a measurement: the points vary "
            "less than that in some direction, as exact, rounded or repeated values do."
        )


def on_overlap(probabilities: Array, labels: Indices, n: float) -> Iterator[Warning]:
    """That whole points go to one of two overlapping shapes, which pushes them apart. The rows sample n."""
    for label in range(probabilities.shape[1]):
        own = probabilities[labels == label] * (n / len(labels))
        # Of m points, each that is another's moves the fit by about 1/m scatters. An error is 1/√m.
        if own.sum() - own[:, label].sum() > _NOTABLE_OVERLAP * math.sqrt(own.sum()):
            yield UserWarning(
                f"Cluster {label}: it overlaps another, which may bias its parameters by more than their "
                "standard errors. Use method='em'."
            )


def on_smooth_joins(pairs: Sequence[tuple[int, int]]) -> Iterator[Warning]:
    """That shapes run into one another. One such pair may be chance."""
    if len(pairs) > 1:
        listed = ", ".join(f"{a} and {b}" for a, b in pairs[:3]) + ", among others" * (len(pairs) > 3)
        yield UserWarning(
            f"Some clusters run into one another without a corner ({listed}). They may be pieces of a shape "
            "that the family lacks. Try a wider equation, or ManifoldClustering."
        )


def on_several_curves(counts: Sequence[int]) -> Iterator[str]:
    """That some shapes are more than one smooth curve."""
    if several := [f"cluster {label} is {count}" for label, count in enumerate(counts) if count > 1]:
        yield (
            f"Some shapes are several smooth curves: {', '.join(several)}. For a cluster to each, pass "
            "join='curves' (--curves)."
        )


def on_thick_curves(labels: Sequence[int]) -> Iterator[Warning]:
    """That some of what were asked for as curves are not."""
    if labels:
        yield UserWarning(
            f"The points of {_named(labels)} do not lie along a curve: they are too wide for their length. "
            "They may be clutter, for noise=True, or blobs or surfaces, for join='shapes'."
        )


def on_points_off_curves(share: float) -> Iterator[Warning]:
    """That some points have the label of a curve that does not pass through them."""
    if share > _NOTABLE_STRAYS:
        yield UserWarning(
            f"{share:.0%} of the points lie on no curve, and have the nearest one's label. "
            "For -1, pass noise=True."
        )


def on_merging_curves(pairs: Sequence[tuple[int, int]]) -> Iterator[Warning]:
    """That some curves could have exchanged their tails."""
    if pairs:
        listing = ", ".join(f"{a} and {b}" for a, b in pairs)
        yield UserWarning(
            f"Clusters {listing} run together for a stretch, so their tails may be swapped there."
        )


def _named(labels: Sequence[int]) -> str:
    return f"cluster{'s' * (len(labels) > 1)} {', '.join(map(str, labels))}"
