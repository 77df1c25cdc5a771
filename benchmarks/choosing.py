"""How well n_clusters="auto" chooses."""

from functools import partial

import numpy as np
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import train_test_split

from afcec import AfCEC, ManifoldClustering
from afcec.datasets import make_parabolas
from harness import SHARED, public, seconds, skipped

print("Draws, of 20, in which the true number is found")
for k in range(2, 9):
    draws = (make_parabolas(400 * k, n_curves=k, random_state=1000 * k + seed)[0] for seed in range(20))
    print(f"{k} overlapping parabolas:", sum(AfCEC(random_state=0).fit(X).n_clusters_ == k for X in draws))
rng = np.random.default_rng(0)
for k, centres in (1, np.zeros((1, 2))), (30, 12.0 * np.argwhere(np.ones((5, 6)))):
    draws = (rng.normal(centres.repeat(200, axis=0)) for _ in range(20))
    print(f"{k} Gaussian blobs:", sum(AfCEC(random_state=0).fit(X).n_clusters_ == k for X in draws))

print("\nLog-likelihood on a held-out third, beside a GaussianMixture with at least as many parameters")
if not SHARED.is_dir():
    skipped("these")
for name in ["dog", "fire", "cat", "airplane"] if SHARED.is_dir() else []:
    scores = []
    for split in range(5):
        train, test = train_test_split(public(name), test_size=1 / 3, random_state=split)
        ours, d = AfCEC(random_state=0).fit(train), train.shape[1]
        k = -(-(ours.n_parameters_ + 1) // (1 + d * (d + 3) // 2))
        scores.append([ours.score(test), GaussianMixture(k, n_init=5, random_state=0).fit(train).score(test)])
    (mean, rival), wins = np.mean(scores, axis=0), sum(a > b for a, b in scores)
    print(f"{name:<9} {mean:.3f} against {rival:.3f}, ahead on {wins} of 5 splits", flush=True)


def waves(k: int) -> np.ndarray:
    """Generated, and apart."""
    t = rng.uniform(0, 10, (k, 200))
    return np.c_[t.ravel(), rng.normal(0.3 * np.sin(t) + np.arange(k)[:, None], 0.03).ravel()]


def rings(k: int, gap: float = 1.6) -> np.ndarray:
    """Generated, on a grid. With the default gap, each crosses its neighbours."""
    angles, places = rng.uniform(0, 2 * np.pi, (k, 200)), np.c_[np.divmod(np.arange(k), int(np.sqrt(k)))]
    circles = np.stack([np.cos(angles), np.sin(angles)], axis=2) * rng.uniform(0.8, 1.1, (k, 1, 1))
    return rng.normal(circles + gap * places[:, None], 0.02).reshape(-1, 2)


print("\nTen times the curves, at the same density: seconds and ARI  at most 15 times as long")
for title, model, draw in (
    ("waves", ManifoldClustering(join="curves", random_state=0), waves),
    ("crossing rings", ManifoldClustering(join="curves", random_state=0), rings),
    ("circles", AfCEC(family="sphere", random_state=0), partial(rings, gap=2.5)),
):
    model.fit(draw(3))
    for k in 3, 30, 12, 120:
        time = seconds(partial(model.fit, draw(k)))
        score = adjusted_rand_score(np.arange(k).repeat(200), model.labels_)
        print(f"{k:4} {title}: {time:5.2f} s, {score:.2f}", flush=True)
