"""Generated scenes whose true labels are known, each with the estimator that suits it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from afcec import CEC, AfCEC
from afcec_families import Symbolic

Parts = list[np.ndarray]
Generator = np.random.Generator


def bundles(rng: Generator, k: int, n: int = 200) -> Parts:
    """Twin wires that sag in space, in map coordinates."""
    heading, parts = rng.uniform(0, np.pi), []
    for wire in range(k):
        t, bundle = rng.uniform(-150, 150, n), wire // 2
        side, height = (
            9 * (bundle % 3) + 0.4 * (wire % 2),
            20 + 7 * (bundle // 3) + t**2 / (2200 + 40 * bundle),
        )
        east, north = (
            t * np.cos(heading) - side * np.sin(heading),
            t * np.sin(heading) + side * np.cos(heading),
        )
        parts.append(rng.normal(np.column_stack([east + 1.2e5, north + 4.8e5, height]), 0.035))
    return parts


def sheaf(rng: Generator, k: int, n: int = 150) -> Parts:
    """Parallel parabolas, six to twelve deviations apart."""
    x, bend = rng.uniform(-1, 1, (k, n)), rng.uniform(-1, 1)
    y = bend * x**2 + 0.01 * rng.uniform(6, 12, (k, 1)).cumsum(axis=0)
    return list(np.stack([x, rng.normal(y, 0.01)], axis=2))


def crossing(rng: Generator, k: int, n: int = 200, ratio: float = 1) -> Parts:
    """Parabolas over one range. The largest has `ratio` times the points of the smallest."""
    sizes = np.geomspace(1, ratio, k)
    xs = [rng.uniform(-1, 1, int(size)) for size in sizes / sizes.mean() * n]
    return [np.column_stack([x, rng.normal(np.polyval(rng.uniform(-1, 1, 3), x), 0.015)]) for x in xs]


def segments(rng: Generator, k: int, n: int = 60, length: float = 1, d: int = 2) -> Parts:
    """Straight lines of about this length, in a box of side one."""
    ways = rng.normal(size=(k, 1, d))
    ways *= rng.uniform(0.7, 1, (k, 1, 1)) * length / np.linalg.norm(ways, axis=2, keepdims=True)
    centres = 0.5 + rng.uniform(-0.5, 0.5, (k, 1, d)) * max(1 - length, 0.4)
    return list(rng.normal(centres + rng.uniform(-0.5, 0.5, (k, n, 1)) * ways, 0.003))


def circles(rng: Generator, k: int, n: int = 70) -> Parts:
    """Circles that cross."""
    angles, radii = rng.uniform(0, 2 * np.pi, (k, n)), rng.uniform(15, 35, (k, 1, 1))
    rims = radii * np.stack([np.cos(angles), np.sin(angles)], axis=2)
    return list(rng.normal(rng.uniform(25, 75, (k, 1, 2)) + rims, 0.3))


def planes(rng: Generator, k: int, n: int = 250) -> Parts:
    """Square patches that cut through one another."""
    frames = np.linalg.qr(rng.normal(size=(k, 3, 3)))[0]
    flat = np.dstack([rng.uniform(-5, 5, (k, n, 2)), rng.normal(0, 0.04, (k, n))])
    return list(flat @ frames + rng.uniform(-3, 3, (k, 1, 3)))


def blobs(rng: Generator, k: int, n: int = 80) -> Parts:
    """Gaussians of unequal shapes, on a jittered grid."""
    centres = 9 * rng.permutation(np.argwhere(np.ones((7, 7))))[:k] + rng.normal(size=(k, 2))
    return list(rng.normal(size=(k, n, 2)) @ rng.uniform(-1.2, 1.2, (k, 2, 2)) + centres[:, None])


def tilted(rng: Generator, k: int, n: int = 150) -> Parts:
    """Parabolas, each in a frame of its own."""
    t = rng.uniform(-1, 1, (k, n))
    frames = np.linalg.qr(rng.normal(size=(k, 2, 2)))[0]
    return list(np.stack([t, rng.normal(t**2, 0.03)], axis=2) @ frames + rng.uniform(-1, 1, (k, 1, 2)))


def graphs(function: Callable, low: list, high: list, noise: float, rng: Generator, k: int) -> Parts:
    """Curves of one formula over 0 to 10, with parameters drawn between two lists."""
    x = rng.uniform(0, 10, (k, 150))
    y = function(x, *rng.uniform(low, high, (k, len(low))).T[:, :, None])
    return list(np.stack([x, rng.normal(y, noise)], axis=2))


logistics = partial(
    graphs, lambda x, K, r, t: K / (1 + np.exp(-r * (x - t))), [0.6, 0.8, 2], [1.8, 2, 8], 0.012
)
sines = partial(graphs, lambda x, a, w, p: a * np.sin(w * x + p), [1, 0.6, 0], [2, 2.5, 6], 0.04)
decays = partial(graphs, lambda x, a, k, c: a * np.exp(-k * x) + c, [20, 0.2, 0], [90, 1, 30], 0.4)
LOGISTIC, SINE, DECAY = map(Symbolic, ["y = K/(1 + exp(-r*(x - t)))", "y = a*sin(w*x + p)", "a*exp(-k*x)"])

# Each kind: how it is drawn, its numbers of clusters, its share of clutter, and the estimator.
KINDS: dict[str, tuple[Callable[..., Parts], tuple[int, ...], float, Any]] = {
    "bundles": (bundles, (2, 6, 12, 18, 24), 0, AfCEC(manifold_dim=1)),
    "sheaf": (sheaf, (2, 4, 8, 14), 0, AfCEC()),
    "crossing": (crossing, (2, 3, 5, 8, 12), 0, AfCEC()),
    "crossing, EM": (crossing, (3, 6), 0, AfCEC(method="em")),
    "unequal": (partial(crossing, n=400, ratio=20), (2, 3, 4, 6), 0, AfCEC()),
    "parabolas in 30% clutter": (crossing, (2, 4, 6), 0.3, AfCEC()),
    "parabolas in 60% clutter": (crossing, (2, 3, 5), 0.6, AfCEC()),
    "lines in 40% clutter": (segments, (3, 6, 10), 0.4, AfCEC(family="linear")),
    "lines in 60% clutter": (segments, (2, 5, 8), 0.6, AfCEC(family="linear")),
    "sticks": (partial(segments, length=0.35), (10, 20, 30, 40), 0, AfCEC(family="linear")),
    "sticks in space": (
        partial(segments, length=0.6, d=3),
        (8, 25),
        0.3,
        AfCEC(family="linear", manifold_dim=1),
    ),
    "planes": (planes, (3, 6, 10), 0, AfCEC(family="linear")),
    "planes in 50% clutter": (planes, (2, 5), 0.5, AfCEC(family="linear")),
    "blobs": (blobs, (5, 20, 40), 0, CEC()),
    "circles": (circles, (2, 4, 7), 0, AfCEC(family="sphere")),
    "circles in 50% clutter": (circles, (2, 3, 5), 0.5, AfCEC(family="sphere")),
    "logistics": (logistics, (2, 3, 4), 0, AfCEC(family=LOGISTIC)),
    "sines": (sines, (2, 3), 0, AfCEC(family=SINE)),
    "decays in 30% clutter": (decays, (2, 3), 0.3, AfCEC(family=DECAY)),
    "splines": (logistics, (2, 3), 0, AfCEC(family="spline")),
    "tilted": (tilted, (2, 3, 5), 0, AfCEC(rotate=True)),
}
SCENES = [(kind, k) for kind, (_, counts, *_) in KINDS.items() for k in counts]


def draw(kind: str, k: int, seed: int) -> tuple[np.ndarray, np.ndarray, Any]:
    """The points, their labels, and the estimator. Every other scene tells it the number of clusters."""
    (make, _, clutter, model), number = KINDS[kind], SCENES.index((kind, k))
    rng = np.random.default_rng([seed, number])
    parts = make(rng, k)
    X, labels = np.vstack(parts), np.repeat(range(k), list(map(len, parts)))
    extra = rng.uniform(X.min(axis=0), X.max(axis=0), (int(len(X) * clutter / (1 - clutter)), X.shape[1]))
    order = rng.permutation(len(X) + len(extra))
    options = {"n_clusters": k if (number + seed) % 2 else "auto", "random_state": seed} | (
        {"noise": True} if clutter else {}
    )
    model = type(model)(**model.get_params() | options)
    return np.vstack([X, extra])[order], np.append(labels, np.full(len(extra), -1))[order], model
