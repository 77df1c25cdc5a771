"""Data on disk, on Dask workers and in a stream. It writes 2.4 GB to the temporary folder."""

import tempfile
import tracemalloc
from pathlib import Path

import dask.array
import numpy as np
from distributed import Client, LocalCluster

from afcec import AfCEC
from harness import seconds, sheets

BLOCK = 1_000_000


def read_block(path: Path, start: int) -> np.ndarray:
    """Each worker reads its own rows, as it would from shared storage."""
    return np.array(np.load(path, mmap_mode="r")[start : start + BLOCK])


def on_disk(path: Path, in_memory: AfCEC) -> None:
    """Fit and label 10M and 100M mapped rows."""
    mapped, times = np.load(path, mmap_mode="r"), []
    tracemalloc.start()
    for n in 10 * BLOCK, 100 * BLOCK:
        model = AfCEC(16, random_state=0)
        tracemalloc.reset_peak()
        times.append(seconds(lambda model=model, n=n: model.fit(mapped[:n])))
        heap, gap = tracemalloc.get_traced_memory()[1] / 1e6, model.cost_ - in_memory.cost_
        print(
            f"{n // BLOCK}M on disk: {times[-1]:.1f} s, heap {heap:.0f} MB, cost {gap:+.4f} from 1M in memory"
        )
    tracemalloc.stop()
    print(
        f"100M / 10M: {times[1] / times[0]:.1f}  about 10; heap at most 1000; cost within 0.01",
        flush=True,
    )


def on_workers(path: Path) -> None:
    """Fit and label 20M rows with one single-threaded worker, and with two."""
    parts = (dask.delayed(read_block)(path, start) for start in range(0, 20 * BLOCK, BLOCK))
    X, times = (
        dask.array.concatenate([dask.array.from_delayed(part, (BLOCK, 3), float) for part in parts]),
        {},
    )

    def fit_and_label(rows: int) -> None:
        AfCEC(16, random_state=0).fit(X[:rows]).labels_.max().compute()

    # Dask's own setting hands every temporary array back to the system at once; see docs/scaling.md.
    limits = {"MALLOC_TRIM_THRESHOLD_": 2**28, "MALLOC_MMAP_THRESHOLD_": 2**25}
    dask.config.set({f"distributed.nanny.pre-spawn-environ.{name}": size for name, size in limits.items()})
    for n_workers in 1, 2:
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with LocalCluster(n_workers=n_workers, **options) as cluster, Client(cluster):
            fit_and_label(4 * BLOCK)
            times[n_workers] = sorted(seconds(lambda: fit_and_label(20 * BLOCK)) for _ in range(3))
    (one_low, one, one_high), (two_low, two, two_high) = times.values()
    spread = f"({one_low / two_high:.2f} to {one_high / two_low:.2f})"
    print(
        f"20M rows, one worker / two: {one:.1f} s / {two:.1f} s = {one / two:.2f}  {spread}  at least 1.6",
        flush=True,
    )


def in_a_stream(X: np.ndarray, in_memory: AfCEC) -> None:
    """One pass of partial_fit."""
    model = AfCEC(16, random_state=0)
    elapsed = seconds(lambda: [model.partial_fit(batch) for batch in np.split(X, len(X) // 10_000)])
    gap = model.score(X) - in_memory.score(X)
    print(f"1M rows streamed: {elapsed:.1f} s, log-likelihood {gap:+.4f} from the batch fit  within 0.05")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "points.npy")
        np.save(file, sheets(100 * BLOCK))
        first = read_block(file, 0)
        reference = AfCEC(16, random_state=0).fit(first)
        on_disk(file, reference)
        on_workers(file)
        in_a_stream(first, reference)
