"""Every kind of family, and prediction, at speed. ``families.py [fits prediction rows]``."""

import statistics
import sys
import tracemalloc
import warnings

from sklearn.cluster import KMeans

from afcec import AfCEC
from afcec_families import Symbolic
from harness import SHARED, beside, mixture_seconds, public, seconds, sheets, skipped

# The options, and the cost on dog that is not to be exceeded.
KINDS = {
    "quadratic": ({}, None),
    "spline": ({"family": "spline"}, -1.902),
    "sphere": ({"family": "sphere"}, None),
    "a*exp(b*x)": ({"family": Symbolic("a*exp(b*x)")}, -1.857),
    "rotate=True": ({"rotate": True}, -1.857),
}


def fits() -> None:
    """Five clusters on two characters, beside ten starts of a Gaussian mixture."""
    for name in ("dog", "fire") if SHARED.is_dir() else ():
        X = public(name)
        for kind, (options, most) in KINDS.items():
            cost = statistics.median(AfCEC(5, random_state=seed, **options).fit(X).cost_ for seed in range(3))
            beside(
                f"{name}, {kind}, cost {cost:.3f}",
                lambda seed, X=X, o=options: seconds(lambda: AfCEC(5, random_state=seed, **o).fit(X)),
                lambda seed, X=X: mixture_seconds(X, 5, seed),
                f"at most {2 if options else 0.4}" + f", cost at most {most}" * bool(most and name == "dog"),
            )
    if not SHARED.is_dir():
        skipped("the fits")


def prediction() -> None:
    """A million points in 3-D, and 16 clusters."""
    X = sheets(1_000_000)
    ours, peer = AfCEC(16, random_state=0).fit(X), KMeans(16, random_state=0).fit(X[:50_000])
    for method, most in (ours.predict, 3), (ours.score_samples, 5):
        beside(
            f"{method.__name__} / KMeans.predict",
            lambda _, method=method: seconds(lambda: method(X)),
            lambda _: seconds(lambda: peer.predict(X)),
            f"at most {most}",
            repeats=9,
        )


def rows() -> None:
    """The general path's time and memory as the rows grow."""
    for kind, (options, _) in list(KINDS.items())[1:]:
        model, times = AfCEC(5, random_state=0, **options), []
        for n in 10_000, 100_000, 1_000_000:
            X = sheets(n, 2, 5)
            times.append(seconds(lambda X=X, model=model: model.fit(X)))
        tracemalloc.start()
        model.fit(X)
        peak = tracemalloc.get_traced_memory()[1] / X.nbytes
        tracemalloc.stop()
        print(
            f"{kind:<12} 10k, 100k, 1M rows: {', '.join(f'{t:.1f} s' for t in times)}  at most 10x a step;"
            f"  peak {peak:.1f}x the input  at most 4",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    for part in fits, prediction, rows:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
