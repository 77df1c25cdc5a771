"""The search alone: default fits beside the descent from the true labels. ``search.py [SEED ...]``."""

import statistics
import sys
import warnings
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

from afcec import AfCEC
from harness import SHARED, beside, mixture_seconds, public, seconds, skipped
from search_scenes import KINDS, SCENES, draw

SCANS = {
    "wires": (AfCEC(14, manifold_dim=1), 0.97),
    "star5": (AfCEC(family="linear", noise=True), 0.80),
    "star11": (AfCEC(family="linear", noise=True), 0.65),
    "circle5": (AfCEC(family="sphere", noise=True), 0.75),
}


def objective(model: Any, X: np.ndarray) -> float:
    """What the model minimises: its cost or its loss, with BIC's penalty if it finds the count."""
    loss = -model.score(X) if model.method == "em" else model.cost_
    return loss + (model.n_clusters == "auto") * model.n_parameters_ * np.log(len(X)) / 2 / len(X)


def gap(kind: str, k: int, seed: int) -> float:
    """How far the default fit ends above the descent from the true labels, in nats a point."""
    X, labels, model = draw(kind, k, seed)
    from_truth = clone(model).set_params(init=labels, n_moves=0).fit(X)
    return objective(model.fit(X), X) - objective(from_truth, X)


def scenes(seeds: list[int]) -> None:
    """The share of scenes that are within 0.01 nats a point."""
    gaps = {(kind, k, seed): gap(kind, k, seed) for kind, k in SCENES for seed in seeds}
    for kind in KINDS:
        own = {key[1:]: value for key, value in gaps.items() if key[0] == kind}
        misses = [f"{k} clusters {value:+.3f}" for (k, _), value in own.items() if value > 0.01]
        print(f"{kind:<26} {len(own) - len(misses):2} of {len(own):2}  {', '.join(misses)}")
    print(f"{np.mean(np.array(list(gaps.values())) <= 0.01):.1%} of {len(gaps)}  target 90%")


def scans() -> None:
    """The public sets on which the model is right."""
    for name, (model, target) in SCANS.items():
        X, labels = public(f"geometry/{name}"), public(f"geometry/{name}.labels")
        scores = [
            adjusted_rand_score(labels, model.set_params(random_state=s).fit_predict(X)) for s in range(5)
        ]
        print(f"{name:<8} ARI {np.round(scores, 3)}  median {statistics.median(scores):.3f}  target {target}")
    X, model = public("geometry/wires"), SCANS["wires"][0]
    beside(
        "wires / GaussianMixture(14, n_init=10)",
        lambda seed: seconds(lambda: model.set_params(random_state=seed).fit(X)),
        lambda seed: mixture_seconds(X, 14, seed),
        "at most 3",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    scans() if SHARED.is_dir() else skipped("the scans")
    scenes([int(seed) for seed in sys.argv[1:]] or [100, 101, 102])
