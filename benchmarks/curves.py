"""Smooth curves, and faces within a tolerance. ``curves.py [generated real speed]``."""

import sys

import numpy as np
from sklearn.metrics import adjusted_rand_score

from afcec import AfCEC, ManifoldClustering
from curve_scenes import HELD_OUT, IN_VIEW, room
from harness import SHARED, beside, public, seconds, skipped
from shapes import Scene

SEEDS = range(3)
CURVES = {"join": "curves"}
PLANES = {"family": "linear", "noise": True, "tolerance": 0.04}


def score(scene: Scene, seed: int, **options: object) -> float:
    """The adjusted Rand index on the points that have a label."""
    X, truth = scene
    labels = ManifoldClustering(random_state=seed, **options).fit_predict(X)
    return adjusted_rand_score(truth[truth >= 0], labels[truth >= 0])


def generated() -> None:
    """Fresh draws of each generated scene."""
    for title, scenes in ("in view during tuning", IN_VIEW), ("held out", HELD_OUT):
        means = []
        for name, scene in scenes.items():
            scores = [score(scene(np.random.default_rng(seed)), 0, **CURVES) for seed in range(100, 105)]
            means.append(np.mean(scores))
            print(f"{name:<18} {np.round(scores, 2)}", flush=True)
        print(f"{title}: mean {np.mean(means):.3f}")
    scores = [score(room(np.random.default_rng(seed)), 0, **PLANES) for seed in range(100, 105)]
    print(f"{'rooms':<18} {np.round(scores, 2)}")


def public_sets() -> dict[str, tuple[list[Scene], float | None]]:
    """The frames of each set, and its target."""

    def split(table: np.ndarray) -> Scene:
        return table[:, :-1], table[:, -1]

    def pair(name: str) -> Scene:
        return public(name), public(f"{name}.labels")

    lanes, aircraft = public("curves/lanes"), public("curves/aircraft")
    return {
        "lanes": ([split(lanes[lanes[:, 0] == frame, 1:]) for frame in np.unique(lanes[:, 0])], 0.88),
        "aircraft": ([split(aircraft)], 0.93),
        "aircraft, x and y": ([split(aircraft[:, [0, 1, 3]])], 0.83),
        **{name: ([split(public(f"curves/{name}"))], 0.97) for name in ("two_bumps", "strokes", "dashes")},
        **{name: ([pair(name)], 0.95) for name in ("spiral", "suite/mk2", "chainlink", "geometry/wires")},
        **{name: ([split(public(f"curves/{name}"))], None) for name in ("tangent", "neuron")},
    }


def real() -> None:
    """The public sets, for each seed."""
    sets, scan = public_sets(), public("geometry/room")
    rows = [("lanes, by default", sets["lanes"][0], {}, 0.8)]
    rows += [(name, frames, CURVES, target) for name, (frames, target) in sets.items()]
    rows += [("room", [(scan[:, :3], scan[:, 3])], PLANES, 0.9)]
    for name, frames, options, target in rows:
        scores = [np.mean([score(frame, seed, **options) for frame in frames]) for seed in SEEDS]
        print(f"{name:<18} {np.round(scores, 3)}  target {target}", flush=True)


def speed() -> None:
    """Beside the pieces alone, which every way of joining starts from."""
    for name, (frames, _) in public_sets().items():

        def timed(model: object, frames: list[Scene] = frames) -> object:
            return lambda seed: seconds(
                lambda: [model.set_params(random_state=seed).fit(X) for X, _ in frames]
            )

        ours, pieces = timed(ManifoldClustering(**CURVES)), timed(AfCEC(manifold_dim="auto"))
        beside(f"{name}: curves / pieces", ours, pieces, "", 3)


if __name__ == "__main__":
    if not SHARED.is_dir():
        skipped("all but the generated curves")
    for part in [generated, real, speed] if SHARED.is_dir() else [generated]:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
