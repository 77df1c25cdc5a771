"""Whole fits on large inputs: beside GaussianMixture, and as the rows, columns and clusters grow."""

import tracemalloc

from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

from afcec import AfCEC
from harness import beside, seconds, sheets


def versus_gaussians(n: int, d: int, k: int, target: str = "") -> None:
    """Compare time and likelihood. The peer has one start, on all BLAS threads or one: the quicker."""
    X, theirs = sheets(n, d, k), GaussianMixture(k, random_state=0)
    AfCEC(2).fit(X[:500])
    models = [AfCEC(k, min_cluster_size=0.16 / k, random_state=seed) for seed in range(3)]
    low, middle, high = sorted(seconds(lambda model=model: model.fit(X)) for model in models)
    peer = seconds(lambda: theirs.fit(X))
    if n < 1_000_000:
        with threadpool_limits(1):
            peer = min(peer, seconds(lambda: theirs.fit(X)))
    print(
        f"{n // 1000}k x {d}, {k} clusters: {middle:.2f} s / {peer:.1f} s = {middle / peer:.3f}"
        f"  ({low / peer:.3f} to {high / peer:.3f})  {target}"
        f"\n    log-likelihood {min(model.score(X) for model in models):.3f} against {theirs.score(X):.3f}",
        flush=True,
    )


large = sheets(10_000_001)
beside(
    "10M rows / 1M rows",
    lambda seed: seconds(lambda: AfCEC(16, random_state=seed).fit(large)),
    lambda seed: seconds(lambda: AfCEC(16, random_state=seed).fit(large[:1_000_000])),
    "at most 12",
    repeats=3,
)
tracemalloc.start()
AfCEC(16, random_state=0).fit(large)
print(f"Peak beyond the input, 10M rows: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB  at most 1000")
tracemalloc.stop()

print("\nWhole fit / GaussianMixture")
versus_gaussians(1_000_000, 3, 16, "at most 0.05")
versus_gaussians(100_000, 10, 16)
versus_gaussians(50_000, 30, 10, "at most 0.7")
versus_gaussians(100_000, 30, 16, "at most 1")
versus_gaussians(100_000, 3, 100)
