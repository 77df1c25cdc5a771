"""ManifoldClustering's accuracy and speed. ``manifolds.py [generated suite scans adelaide speed]``."""

import sys
import warnings
from collections.abc import Callable

import numpy as np
from sklearn.cluster import HDBSCAN
from sklearn.metrics import adjusted_rand_score

from afcec import AfCEC, ManifoldClustering
from harness import SHARED, beside, misclassified, public, reference, seconds, skipped
from shapes import SCENES, parabolas, rings

SEEDS = range(3)


def score(truth: np.ndarray, labels: np.ndarray) -> float:
    """The adjusted Rand index on the points that are not noise."""
    return adjusted_rand_score(truth[truth >= 0], labels[truth >= 0])


def fits(X: np.ndarray, seeds: range = SEEDS, **options: object) -> list[np.ndarray]:
    """The labels for each seed."""
    return [ManifoldClustering(random_state=seed, **options).fit_predict(X) for seed in seeds]


def generated() -> None:
    """Fresh draws of each generated scene, and two parabolas at every size and in two units."""
    means = []
    for name, scene in SCENES.items():
        draws = [scene(np.random.default_rng(seed)) for seed in range(100, 105)]
        scores = [score(truth, fits(X, range(1))[0]) for X, truth in draws]
        means.append(np.mean(scores))
        print(f"{name:<16} {np.round(scores, 2)}", flush=True)
    print(f"mean {np.mean(means):.3f}")
    for n in 300, 3000, 20_000, 100_000:
        draws = [parabolas(np.random.default_rng(seed), n)[0] for seed in range(100, 105)]
        models = [ManifoldClustering(random_state=0).fit(X * unit) for X in draws for unit in (1, (1, 1e6))]
        right = sum(model.piece_labels_.tolist() == [0, 1] for model in models)
        print(f"two parabolas of one piece each, {n} points: {right} of {len(models)}", flush=True)


def suite() -> None:
    """Scored as the peers are: untold against the best labelling, and told against the first."""
    rows = {}
    for name, peers in reference()["suite"]["sets"].items():
        X = public(f"suite/{name}")
        truths = public(f"suite/{name}.labels").reshape(len(X), -1).T
        untold = [max(score(truth, labels) for truth in truths) for labels in fits(X)]
        told = [score(truths[0], labels) for labels in fits(X, n_clusters=len(set(truths[0]) - {-1}))]
        rows[name] = np.mean(untold), peers["hdbscan"], np.mean(told), peers["genie"]
        print(f"{name:<18} {np.round(rows[name], 2)}", flush=True)
    print("untold, HDBSCAN, told, Genie; the targets are 0.85 and 0.87")
    print(f"{'all':<18} {np.mean(list(rows.values()), axis=0).round(3)}")
    scores = [score(public("olympic.labels"), labels) for labels in fits(public("olympic"), range(10))]
    print(f"olympic, ten seeds: {min(scores):.2f} to {max(scores):.2f}  target 0.5")


def scans() -> None:
    """Wires and roofs, with every point scored."""
    planes = {"family": "linear", "manifold_dim": 2, "noise": True}
    for name, options, target in (
        ("wires", {"manifold_dim": 1}, 0.95),
        ("roof1", planes, 0.85),
        ("roof2", planes, 0.85),
    ):
        truth, found = public(f"geometry/{name}.labels"), fits(public(f"geometry/{name}"), **options)
        print(f"{name:<6} {np.round([adjusted_rand_score(truth, own) for own in found], 3)}  target {target}")


def adelaide() -> None:
    """Matches between two photographs: moving objects (F) and planes (H)."""
    for kind, options, target in ("F", {}, 8), ("H", {"manifold_dim": 2, "dependent_axis": [2, 3]}, 6.5):
        pieces, errors = AfCEC(family="polynomial", noise=True, **options), []
        for path in sorted((SHARED / "data" / "adelaide").glob(f"{kind}_*.labels.csv")):
            X, truth = public(f"adelaide/{path.name.split('.')[0]}"), public(f"adelaide/{path.stem}")
            errors.append(
                [misclassified(truth.astype(int), own) for own in fits(X, range(5), estimator=pieces)]
            )
        print(f"{kind}: {np.mean(errors):.1%} misclassified over {len(errors)} pairs  target {target}%")


def speed() -> None:
    """Beside scikit-learn's HDBSCAN, and against the number of points."""

    def ours(*sets: np.ndarray) -> Callable[[int], float]:
        return lambda seed: seconds(lambda: [ManifoldClustering(random_state=seed).fit(X) for X in sets])

    def peer(*sets: np.ndarray) -> Callable[[int], float]:
        return lambda _: seconds(lambda: [HDBSCAN(max(5, len(X) // 100)).fit(X) for X in sets])

    sets = {name: public(f"suite/{name}") for name in reference()["suite"]["sets"]}
    beside("the whole suite / HDBSCAN", ours(*sets.values()), peer(*sets.values()), "target 10", 3)
    for name, X in sets.items():
        if len(X) >= 5000:
            beside(f"{name} / HDBSCAN", ours(X), peer(X), "target 15", 3)
    for n in 900, 9000, 90_000:
        few, many = (rings(np.random.default_rng(0), count)[0] for count in (n, 10 * n))
        beside(f"three rings, {10 * n} points / {n}", ours(many), ours(few), "target 10", 3)


if __name__ == "__main__":
    warnings.simplefilter("ignore", FutureWarning)
    parts = [generated, suite, scans, adelaide, speed] if SHARED.is_dir() else [generated]
    if not SHARED.is_dir():
        skipped("all but the generated shapes")
    for part in parts:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
    if len(parts) == 1:
        print("The rest is skipped: it needs the public data.")
