"""Shapes from typed equations: how well, and how fast. ``implicit.py [shapes photographs speed]``."""

import statistics
import sys

import numpy as np
from sklearn.metrics import adjusted_rand_score

from afcec import AfCEC
from afcec_families import Implicit
from harness import (
    MATCHES,
    SHARED,
    beside,
    misclassified,
    mixture_seconds,
    public,
    reference,
    seconds,
    skipped,
)
from implicit_scenes import DEVELOPED, HELD_OUT, KINDS, scene

# No constant was chosen on these.
SEEDS = range(200, 209)


def fit(family, X, seed):
    """With the count found, among clutter."""
    return AfCEC(family=family, noise=True, random_state=seed).fit(X)


def shapes() -> None:
    """The labels, the count, and how far each parameter is from the truth."""
    for kind in (*DEVELOPED, *HELD_OUT):
        scores, counts, errors = [], [], []
        for seed in SEEDS:
            X, labels, truths = scene(kind, seed)
            model = fit(Implicit(KINDS[kind][2]), X, seed)
            scores.append(adjusted_rand_score(labels, model.labels_))
            counts.append(model.n_clusters_ == 3)
            for label, truth in enumerate(truths if model.n_clusters_ else ()):
                found = model.components_[np.bincount(model.labels_[labels == label] + 1).argmax() - 1]
                errors += [abs(found.parameters[p] - v) / found.standard_errors[p] for p, v in truth.items()]
        print(
            f"{kind + ' (held out)' * (kind in HELD_OUT):<28} ARI {np.median(scores):.3f} (least "
            f"{min(scores):.2f}, asked 0.88)  count right in {sum(counts)} of {len(SEEDS)}  "
            f"95% cover {np.mean(np.less(errors, 1.96)):.2f}  worst {max(errors):.1f} errors",
            flush=True,
        )


def photographs() -> None:
    """The Adelaide pairs in raw pixels, and five circles beside the family that is made for them."""
    if not SHARED.is_dir():
        return skipped("the photographs")
    for (kind, equation), most in zip(MATCHES.items(), (5, 5.5), strict=True):
        family, errors = Implicit(equation, variables="x y u v"), []
        for path in sorted((SHARED / "data" / "adelaide").glob(f"{kind}_*.labels.csv")):
            name = f"adelaide/{path.name.split('.')[0]}"
            truth = public(f"{name}.labels").astype(int)
            errors.append([misclassified(truth, fit(family, public(name), s).labels_) for s in SEEDS[:5]])
        by_seed, peer = 100 * np.mean(errors, axis=0), reference()["adelaide"]["progressive_x"][kind]
        print(
            f"Adelaide {kind}, {len(errors)} pairs: {by_seed.mean():.1f}% misclassified "
            f"({by_seed.min():.1f} to {by_seed.max():.1f} by seed), at most {most}. "
            f"Progressive-X has {peer} on all the pairs."
        )
    X, truth = public("geometry/circle5"), public("geometry/circle5.labels")
    for family in Implicit("(x - a)^2 + (y - b)^2 = r^2"), "sphere":
        score = statistics.mean(adjusted_rand_score(truth, fit(family, X, seed).labels_) for seed in SEEDS)
        print(f"circle5, {family}: ARI {score:.3f}")
    return None


def speed() -> None:
    """A thousand points beside a Gaussian mixture, and a hundred times as many beside those."""
    for kind, (*_, equation) in DEVELOPED.items():

        def ours(seed, n=1000, kind=kind, equation=equation):
            X = scene(kind, SEEDS[seed], n)[0]
            return seconds(lambda: fit(Implicit(equation), X, seed))

        def peer(seed, kind=kind):
            return mixture_seconds(scene(kind, SEEDS[seed])[0], 3, seed)

        beside(f"{kind}, 1,000 points / GMM", ours, peer, "at most 20", len(SEEDS))
        beside(
            f"{kind}, 100,000 / 1,000 points", lambda seed, f=ours: f(seed, 100_000), ours, "at most 10", 3
        )


if __name__ == "__main__":
    for part in shapes, photographs, speed:
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
