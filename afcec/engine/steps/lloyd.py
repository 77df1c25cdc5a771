"""Algorithm 1 of the paper. On a soft problem the same loop is EM, and Hartigan's method extends it."""

from collections.abc import Iterator

from afcec.engine.storage.partition import Partition


def lloyd(partition: Partition, tol: float) -> Iterator[bool]:
    """Improve a fitted partition in place. After each iteration, yield whether it has converged."""
    converged = False
    while not converged:
        before = partition.objective
        has_moved, has_removed = iterate(partition)
        # A removal can raise the cost, so it never ends the descent. Nothing else can raise it.
        converged = not has_removed and (not has_moved or before - partition.objective <= tol)
        yield converged


def iterate(partition: Partition) -> tuple[bool, bool]:
    """Make one iteration. Returns whether any point moved, and whether any cluster was removed."""
    has_moved = partition.reassign()
    removed = remove_small_clusters(partition)
    partition.refit()
    return has_moved, removed > 0


def remove_small_clusters(partition: Partition) -> int:
    """Remove the clusters under the least size. Returns how many there were.

    The smallest goes first, and its points may save the next.
    """
    removed = 0
    while (cluster := too_small(partition)) is not None:
        partition.dissolve(cluster)
        removed += 1
    return removed


def too_small(partition: Partition) -> int | None:
    """The smallest cluster, if it is under the least size and its points have somewhere to go."""
    sizes = partition.sizes()
    smallest = int(sizes.argmin())
    is_too_small = sizes[smallest] < partition.problem.min_size
    return smallest if is_too_small and partition.can_dissolve(smallest) else None


def hartigan(partition: Partition, tol: float) -> Iterator[bool]:
    """As `lloyd`, with the moves of single points that it cannot see.

    Lloyd's iterations are cheaper, and remove the small clusters, so they go first and last.
    """
    while True:
        for _ in lloyd(partition, tol):
            yield False
        is_stable = True
        while _sweep_helps(partition, tol):
            is_stable = False
            yield False
        if is_stable:
            yield True
            return


def _sweep_helps(partition: Partition, tol: float) -> bool:
    before = partition.objective
    moved = partition.sweep()
    partition.refit()
    return bool(moved) and before - partition.objective > tol
