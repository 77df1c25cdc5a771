"""Hartigan's method, which finds the moves that Lloyd's iteration cannot see."""

from collections.abc import Iterator

from afcec.engine.steps.lloyd import lloyd
from afcec.engine.storage.partition import Partition


def hartigan(partition: Partition, tol: float) -> Iterator[bool]:
    """Improve a fitted partition in place. After each iteration, yield whether it has converged.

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
