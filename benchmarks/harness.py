"""What the benchmarks share: data, timing beside a peer, and the table."""

import json
import os
import statistics
import subprocess
import tarfile
import time
import warnings
from collections.abc import Callable
from io import BytesIO
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

warnings.simplefilter("ignore", UserWarning)

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("AFCEC_DATA") or ROOT.parent / "shared").expanduser()
# What the matches between two photographs satisfy: on a plane (H), and on a rigid object (F).
MATCHES = {
    "H": "u*(g*x + h*y + i) = a*x + b*y + c; v*(g*x + h*y + i) = d*x + k*y + f",
    "F": "u*(a*x + b*y + c) + v*(d*x + k*y + f) + g*x + h*y + i = 0",
}


def checked_out(revision: str, folder: Path) -> Path:
    """A folder with the files of a commit. If it exists, it is taken to hold them."""
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", revision], cwd=ROOT)
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def skipped(what: str) -> None:
    """Say what was left out for want of the public data."""
    print(f"Skipped {what}: no public data in {SHARED}. Set AFCEC_DATA, as docs/data.md describes.")


def public(name: str) -> np.ndarray:
    """A public data set from the folder that AFCEC_DATA names."""
    return np.loadtxt(SHARED / "data" / f"{name}.csv", delimiter=",", skiprows=1)


def reference() -> dict:
    """The peers' figures on the public sets."""
    return json.loads((SHARED / "reference.json").read_text())


def sheets(n: int, d: int = 3, k: int = 16, seed: int = 0) -> np.ndarray:
    """Points on k overlapping quadratic sheets, each bent along a random axis."""
    rng = np.random.default_rng(seed)
    centres, bends, axes = rng.uniform(-4, 4, (k, d)), rng.uniform(-0.6, 0.6, (k, d)), rng.integers(d, size=k)
    X = np.empty((n, d))
    for start in range(0, n, 100_000):
        block = X[start : start + 100_000]
        block[:] = rng.standard_normal(block.shape)
        sheet = rng.integers(k, size=len(block))
        dependent = np.arange(len(block)), axes[sheet]
        noise, block[dependent] = block[dependent], 0
        block[dependent] = (bends[sheet] * block**2).sum(axis=1) + 0.1 * noise
        block += centres[sheet]
    return X


def misclassified(truth: np.ndarray, labels: np.ndarray) -> float:
    """The share of points outside the best matching of clusters. Noise matches only noise."""
    table = np.zeros((truth.max() + 2, labels.max() + 2))
    np.add.at(table, (truth + 1, labels + 1), 1)
    clusters = table[1:, 1:]
    return 1 - (table[0, 0] + clusters[linear_sum_assignment(-clusters)].sum()) / len(truth)


def seconds(run: Callable[[], object]) -> float:
    """The wall time of one call."""
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def mixture_seconds(X: np.ndarray, n_components: int, seed: int) -> float:
    """The time of a Gaussian mixture's ten starts at its best: on small data, with one BLAS thread."""
    with threadpool_limits(1):
        return seconds(lambda: GaussianMixture(n_components, n_init=10, random_state=seed).fit(X))


def beside(
    name: str, ours: Callable[[int], float], peer: Callable[[int], float], target: str, repeats: int = 5
) -> None:
    """Take both timings in turn, warm, for each seed, and print the median ratio with its range."""
    ours(0), peer(0)
    pairs = [(ours(seed), peer(seed)) for seed in range(repeats)]
    ratios = [a / b for a, b in pairs]
    a, b = (statistics.median(times) for times in zip(*pairs, strict=True))
    print(
        f"{name:<44} {a * 1e3:9.1f} ms / {b * 1e3:9.1f} ms = {statistics.median(ratios):6.3f}"
        f"  ({min(ratios):.3f} to {max(ratios):.3f})  {target}",
        flush=True,
    )
