"""One Lloyd iteration: beside one of KMeans, and a plugin's or a formula's beside a built-in's."""

import time
from collections.abc import Callable

import numpy as np
from sklearn.cluster import KMeans

import afcec
from afcec_families import Symbolic
from harness import beside, seconds, sheets

ITERATIONS = 30


def ours(X: np.ndarray, k: int, family: object = "quadratic") -> Callable[[int], float]:
    """Time the iterations from random centres, by the callback that follows each."""

    def run(seed: int) -> float:
        times: list[float] = []
        afcec.AfCEC(
            k,
            family=family,
            method="lloyd",
            init=X[seed * k :][:k],
            min_cluster_size=0,
            max_iter=ITERATIONS,
            tol=0,
            callback=lambda _: times.append(time.perf_counter()),
        ).fit(X)
        return np.diff(times).mean()

    return run


def kmeans(X: np.ndarray, k: int) -> Callable[[int], float]:
    """Time the iterations from the same centres, as the difference between a long fit and a short one."""

    def run(seed: int) -> float:
        short, long = (KMeans(k, init=X[seed * k :][:k], max_iter=n, tol=0) for n in (1, ITERATIONS + 1))
        return (seconds(lambda: long.fit(X)) - seconds(lambda: short.fit(X))) / (long.n_iter_ - short.n_iter_)

    return run


print("One iteration / one of KMeans")
for n, d, k, target in (
    (1000, 3, 16, "at most 1.5"),
    (1000, 3, 100, ""),
    (1000, 10, 16, ""),
    (200, 30, 16, ""),
):
    X = sheets(n * 1000, d, k)
    beside(f"{n}k x {d}, {k} clusters", ours(X, k), kmeans(X, k), target)

print("\nOne iteration / one of the quadratic family, 1M x 2, 16 clusters")
X = sheets(1_000_000, 2)
for family in afcec.get_family("fourier", n_harmonics=1, period=30), Symbolic("a*x**2 + b*x + c"):
    beside(repr(family), ours(X, 16, family), ours(X, 16), "at most 1.5")
