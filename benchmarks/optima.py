"""Cases with a tempting wrong optimum. ``optima.py [overlaps crossings trunks small]``."""

import sys
import tempfile
from collections import Counter
from pathlib import Path
from unittest.mock import patch

import dask.array
import numpy as np
from afcec_fourier import Fourier
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

from afcec import CEC, AfCEC, RegressionMixture, datasets
from harness import SHARED, beside, mixture_seconds, public, reference, seconds, sheets, skipped


def overlaps() -> None:
    """Sixteen sheets in 100,000 rows: six draws, five seeds. A fit is right within 0.02 nats of the best."""
    costs = {"in memory": [], "on disk": [], "on Dask": []}
    # So small a file would otherwise be loaded, and fitted as in memory.
    with tempfile.TemporaryDirectory() as folder, patch("afcec.estimators.large.MOST_ROWS_LOADED", 0):
        for draw in range(6):
            X, path = sheets(100_000, seed=draw), Path(folder, f"{draw}.npy")
            np.save(path, X)
            forms = X, np.load(path, mmap_mode="r"), dask.array.from_array(X, (25_000, 3))
            for own, form in zip(costs.values(), forms, strict=True):
                own.append([AfCEC(16, random_state=seed).fit(form).cost_ for seed in range(5)])
    best = np.min(list(costs.values()), axis=(0, 2))[:, None]
    for name, own in costs.items():
        print(f"16 sheets, {name}: {np.sum(own < best + 0.02)} of 30  target 29", flush=True)


def _series(rng: np.random.Generator, t: np.ndarray, harmonics: int = 3) -> np.ndarray:
    """A random Fourier series, as strong in its last harmonic as in its first."""
    phases = 2 * np.pi * np.outer(t, np.arange(1, harmonics + 1))
    return np.sin(phases + rng.uniform(0, 2 * np.pi, harmonics)) @ rng.uniform(0.5, 1, harmonics)


def _wave(rng: np.random.Generator, t: np.ndarray) -> np.ndarray:
    """From two to three periods, on a slope."""
    return np.sin(2 * np.pi * (rng.uniform(2, 3) * t + rng.random())) + rng.uniform(-0.5, 0.5) * (t - 0.5)


def _chirp(rng: np.random.Generator, t: np.ndarray) -> np.ndarray:
    """A wave that quickens and fades."""
    return np.sin(2 * np.pi * (t + rng.uniform(1, 2) * t**2 + rng.random())) * np.exp(-rng.random() * t)


# Each scene: its curves on 0 to 1, its family, its rows for each curve, its noise, and the range of x.
CROSSINGS = {
    "Fourier series": (_series, Fourier(), (300, 300), 0.06, (0, 2 * np.pi)),
    "waves by splines": (_wave, "spline", (300, 300), 0.05, (0, 10)),
    "a year of days, 6,000 rows": (_series, Fourier(period=365), (3000, 3000), 0.1, (0, 365)),
}
HELD_OUT = {
    "six harmonics": (lambda rng, t: _series(rng, t, 6), Fourier(6, 24), (500, 500), 0.08, (0, 24)),
    "three periods, unequal sizes": (
        lambda rng, t: _series(rng, 3 * t),
        Fourier(),
        (600, 250),
        0.08,
        (0, 6 * np.pi),
    ),
    "chirps by splines": (_chirp, "spline", (400, 250), 0.03, (1990, 2020)),
    "series by splines, 6,000 rows": (_series, "spline", (3000, 3000), 0.06, (0, 5e-3)),
}


def crossings() -> None:
    """Two curves that cross many times, in 20 draws of each scene.

    A fit is right if its ARI is within 0.1 of the true curves'. Where two curves run together, another
    labelling can cost as little as the true one. No search could be right there, so such ties are counted.
    """
    for name, (curve, family, sizes, noise, (low, high)) in (CROSSINGS | HELD_OUT).items():
        models = {
            "AfCEC(2)": AfCEC(2, family=family),
            "RegressionMixture(2)": RegressionMixture(2, family=family),
            "untold": RegressionMixture(family=family),
        }
        right, tied = Counter(), Counter()
        for seed in range(100, 120):
            rng, labels = np.random.default_rng(seed), np.repeat([0, 1], sizes)
            t = rng.random(len(labels))
            curves = np.array([curve(rng, t), curve(rng, t)])
            x, y = low + (high - low) * t, rng.normal(np.choose(labels, curves), noise)
            best = adjusted_rand_score(labels, np.abs(curves - y).argmin(axis=0))
            for title, model in models.items():
                data = (np.column_stack([x, y]),) if isinstance(model, AfCEC) else (x, y)
                model.set_params(random_state=seed).fit(*data)
                if adjusted_rand_score(labels, model.labels_) > best - 0.1:
                    right[title] += 1
                else:
                    from_truth = clone(model).set_params(n_clusters=2, init=labels).fit(*data)
                    tied[title] += model.cost_ < from_truth.cost_ + 0.01
        counts = ", ".join(f"{title} {right[title]} (+{tied[title]} tied)" for title in models)
        print(f"{name:<30} {counts}  target 18 of 20", flush=True)


def _circle(points: np.ndarray) -> tuple[np.ndarray, float]:
    """The centre and the radius of the algebraic circle through some points, seen from above."""
    mean = points[:, :2].mean(axis=0)
    flat = points[:, :2] - mean
    centre = np.linalg.lstsq(np.column_stack([2 * flat, np.ones(len(flat))]), np.sum(flat**2, axis=1))[0][:2]
    return mean + centre, np.linalg.norm(flat - centre, axis=1).mean()


def trunks() -> None:
    """A trunk is right if a cylinder has its radius within 1.5 cm, and its axis within 3 cm."""
    table = public("geometry/pines")
    X, labels = table[:, :3], table[:, -1]

    def is_found(points: np.ndarray, cylinder: object) -> bool:
        centre, radius = _circle(points)
        rise = (points[:, 2].mean() - cylinder.centre[2]) / cylinder.axis[2]
        miss = np.linalg.norm((cylinder.centre + rise * cylinder.axis)[:2] - centre)
        return abs(cylinder.radius - radius) < 0.015 and miss < 0.03

    models = [AfCEC(16, family="cylinder", noise=True, random_state=seed) for seed in range(5)]
    beside(
        "pines / GMM",
        lambda seed: seconds(lambda: models[seed].fit(X)),
        lambda seed: mixture_seconds(X, 16, seed),
        "at most 3",
    )
    references = [X[labels == trunk] for trunk in np.unique(labels[labels >= 0])]
    right = [sum(any(is_found(own, c) for c in model.components_) for own in references) for model in models]
    print(f"pines: {right} of {len(references)} trunks  target 14")


def small() -> None:
    """A printed character, and four Gaussians on which R gains two nats by a speck."""
    try:
        X = datasets.make_character("父", random_state=0)
    except ValueError as error:
        print(f"Skipped the character. {error}")
    else:
        scores = np.array([AfCEC(4, random_state=seed).fit(X).score(X) * len(X) for seed in range(20)])
        print(f"父: {np.sum(scores > 887.5)} of 20 seeds reach 888, and the worst {scores.min():.0f}")
    X, peer = public("fourGaussians"), reference()["cec_r"]["clusterings"]["fourGaussians"]
    costs = np.array([CEC(peer["n_clusters"], random_state=seed).fit(X).cost_ for seed in range(20)])
    print(
        f"fourGaussians: {np.sum(costs <= peer['cost'] + 1e-4)} of 20 seeds reach R's cost, and the worst is "
        f"{(costs.max() - peer['cost']) * len(X):.1f} nats above it"
    )


if __name__ == "__main__":
    for part in overlaps, crossings, trunks, small:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part() if SHARED.is_dir() or part in (overlaps, crossings) else skipped(part.__name__)
