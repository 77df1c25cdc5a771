"""ManifoldClustering() against published labels."""

import numpy as np
from sklearn.metrics import adjusted_rand_score

from afcec import ManifoldClustering
from harness import SHARED, public

TARGETS = {
    "spiral": 0.95,
    "ring": 0.99,
    "chainlink": 0.99,
    "jain": 0.9,
    "parabolic": 0.85,
    "mk2": 0.9,
    "olympic": 0.5,
}

print(
    "Adjusted Rand index, seeds 0 to 9"
    if SHARED.is_dir()
    else "Skipped: it needs the public data in ../shared."
)
for name, target in TARGETS.items() if SHARED.is_dir() else ():
    X, truth = public(name), public(f"{name}.labels")
    scores = np.array(
        [adjusted_rand_score(truth, ManifoldClustering(random_state=s).fit_predict(X)) for s in range(10)]
    )
    spread = f"({scores.min():.2f} to {scores.max():.2f})"
    print(
        f"{name:<10} {np.median(scores):.2f}  {spread}  {(scores >= target).sum()} of 10 reach {target}",
        flush=True,
    )
