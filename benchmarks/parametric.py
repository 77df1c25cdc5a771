"""Parametric curves: their count, intervals and density, and their speed. ``parametric.py [curves speed]``.

The data are generated, except for the spiral that was traced by hand.
"""

import statistics
import sys
import warnings
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score

from afcec import AfCEC
from afcec_families import Parametric
from harness import SHARED, mixture_seconds, public, seconds, skipped
from parametric_scenes import DEVELOPED, OTHERS, scene

DRAWS = range(100, 110)


def _held(model: AfCEC, truths: list[dict]) -> list[bool]:
    """Whether each interval holds the truth. A curve may run either way, and an angle go round."""
    table = model.parameters_.set_index(["cluster", "parameter"])
    options = []
    for truth in truths:
        row = []
        for cluster in range(model.n_clusters_):
            own = table.loc[cluster].loc[list(truth)]
            ways = [np.array([*truth.values()])]
            ways += [ways[0].reshape(2, 4)[:, ::-1].ravel()] if "a3" in truth else []
            if "b" in truth and abs(own.estimate.get("p", 0) - truth.get("p", 0)) > 1:  # An ellipse's axes.
                swapped = truth | {"a": truth["b"], "b": truth["a"]}
                ways += [
                    np.array([*(swapped | {"p": truth["p"] + turn}).values()])
                    for turn in (np.pi / 2, -np.pi / 2)
                ]
            misses = np.array(ways) - own.estimate.to_numpy()
            misses = np.where(own.index == "p", (misses + np.pi) % (2 * np.pi) - np.pi, misses)
            best = min(misses, key=np.linalg.norm)
            row.append((np.linalg.norm(best), np.abs(best) <= (own.upper - own.estimate).to_numpy()))
        options.append(row)
    pairs = zip(*linear_sum_assignment([[miss for miss, _ in row] for row in options]), strict=True)
    return [flag for truth, cluster in pairs for flag in options[truth][cluster][1]]


def _integral(curve, rng: np.random.Generator) -> float:
    """By importance sampling from a kernel estimate about its mesh."""
    from scipy.spatial.distance import cdist

    centres = curve.point(np.linspace(*dict(curve.family.latent)["t"], 600))
    width, d = 4 * curve.scatter[0], centres.shape[1]
    points = rng.normal(centres[rng.integers(600, size=20_000)], width)
    proposal = np.exp(-cdist(points, centres, "sqeuclidean") / (2 * width**2)).mean(axis=1)
    return float(np.mean(np.exp(curve.log_density(points)) / proposal) * (2 * np.pi * width**2) ** (d / 2))


def curves() -> None:
    """Three among a fifth as much clutter, with the count found."""
    print("kind: right counts, median ARI (at least 0.88), coverage (0.9), integrals (within 3%)")
    for kind, (family, _) in (DEVELOPED | OTHERS).items():
        counts, scores, held, integrals = 0, [], [], []
        for seed in DRAWS:
            X, labels, truths = scene(kind, seed)
            model = AfCEC(family=family, noise=True, random_state=seed).fit(X)
            counts += model.n_clusters_ == 3
            scores.append(adjusted_rand_score(labels, model.labels_))
            held += _held(model, truths)
            integrals.append(_integral(model.components_[0], np.random.default_rng(0)))
        print(
            f"{kind:<18} {counts} of {len(DRAWS)}, {statistics.median(scores):.2f}, {np.mean(held):.2f}, "
            f"{min(integrals):.3f} to {max(integrals):.3f}",
            flush=True,
        )
    if not SHARED.is_dir():
        return skipped("the traced spiral")
    spiral = Parametric("x = u + b*t*cos(t + p); y = v + b*t*sin(t + p)", {"t": (0, 30)})
    for count in 1, "auto":
        model = AfCEC(count, family=spiral, random_state=0).fit(public("geometry/drawn_spiral"))
        print(
            f"The traced spiral, n_clusters={count}:",
            [round(c.parameters["b"], 3) for c in model.components_],
        )
    return None


def speed() -> None:
    """Beside GMM's ten starts, and on a hundred times the points."""
    for kind, (family, _) in DEVELOPED.items():
        fit = AfCEC(family=family, noise=True, random_state=0).fit
        draws = [scene(kind, seed)[0] for seed in DRAWS[:6]]
        times = [seconds(partial(fit, X)) for X in draws][1:]  # The first warms up.
        ratios = [own / mixture_seconds(X, 3, 0) for own, X in zip(times, draws[1:], strict=True)]
        large = statistics.median(seconds(partial(fit, scene(kind, seed, 90_000)[0])) for seed in DRAWS[1:4])
        print(
            f"{kind:<18} {statistics.median(times):.2f} s, {statistics.median(ratios):.0f} times GMM "
            f"({min(ratios):.0f} to {max(ratios):.0f}; at most 30); "
            f"90,000 points {large / statistics.median(times):.1f} times that (at most 10)",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in curves, speed:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
