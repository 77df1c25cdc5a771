"""Check that a change to the code alone has left every result as it was, bit for bit.

``unchanged.py REVISION`` runs seeded fits over every path in that commit and in this tree, on generated data.
It exits with 1 if any labels, cost or standard error differ.
"""

import hashlib
import json
import os
import subprocess
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

from harness import ROOT, checked_out
from scorecard import KEPT, use_tree


def densities(rng: np.random.Generator) -> Iterator[tuple[str, Any]]:
    """Each storage, step and kind of candidate."""
    import dask.array as da

    from afcec import CEC, AcaGMM, AfCEC, ManifoldClustering, datasets
    from afcec_families import Implicit, Symbolic

    X, many = (datasets.make_parabolas(n, random_state=0)[0] for n in (600, 20_000))
    ring = datasets.make_circle(150, noise=0.02, random_state=0)
    rings = np.vstack([ring, ring * 0.7 + [1.2, 0], rng.uniform(-1, 2, (60, 2))])
    faces = rng.uniform(0, 4, (600, 3)) * np.repeat([[1, 1, 0.01], [0.01, 1, 1]], 300, axis=0)
    circle = Implicit("(x - a)^2 + (y - b)^2 = r^2")
    for name, model, data in (
        ("counted", AfCEC(), X),
        ("told", AfCEC(4), X),
        ("lloyd", AfCEC(4, method="lloyd", n_moves=0), X),
        ("em", AfCEC(3, method="em", noise=True), X),
        ("rotated", AfCEC(3, rotate=True), X),
        ("spline", AfCEC(3, family="spline"), X),
        ("cubic", AfCEC(family=["linear", "cubic"]), X),
        ("formula", AfCEC(3, family=Symbolic("a*exp(b*x)")), X),
        ("greedy", AfCEC(2, manifold_dim=4), rng.normal(size=(300, 9))),
        ("sampled", AfCEC(), many),
        ("blocks", AfCEC(3), da.from_array(many, 5000)),
        ("sphere", AfCEC(family="sphere", noise=True), rings),
        ("sphere, told", AfCEC(2, family="sphere"), rings),
        ("equation", AfCEC(family=circle, noise=True), rings),
        ("equation, told", AfCEC(2, family=circle, noise=True), rings),
        ("equation or line", AfCEC(family=[circle, "linear"], noise=True), rings),
        ("cec", CEC(noise=True), X),
        ("acagmm", AcaGMM(3), X),
        ("shapes", ManifoldClustering(), X),
        ("curves", ManifoldClustering(join="curves", noise=True), rings),
        ("faces", ManifoldClustering(family="linear", noise=True, tolerance=0.05), faces),
    ):
        yield name, model.set_params(random_state=0).fit(data)
    yield "stream", AfCEC(random_state=0).partial_fit(X[::2]).partial_fit(X[1::2])


def regressions(rng: np.random.Generator) -> Iterator[tuple[str, Any]]:
    """Each set of laws, and each thing that may be known of a row."""
    from afcec import RegressionMixture

    x, groups = np.tile(np.geomspace(0.1, 20, 10), 12), np.arange(120) // 10
    mean = np.where(groups % 2, 60, 100) * x / (1 + x)
    y, enzyme = rng.normal(mean, 3), {"formula": "V*x/(K + x)"}
    subjects = rng.normal(mean * rng.normal(1, 0.05, 12)[groups], 2)
    for name, options, response, known in (
        ("formula", enzyme, y, {}),
        ("seeded", {"n_clusters": 2, "init": "k-means++", "family": "cubic"}, y, {}),
        ("noise", enzyme | {"noise": True, "errors": "student"}, y, {}),
        ("effects", enzyme, subjects, {"groups": groups}),
        ("shared", enzyme | {"shared": ["K"]}, y, {"labels": np.where(groups < 4, groups % 2, -1)}),
        ("sigma", enzyme, y, {"sigma": 3}),
        ("weights", enzyme, y, {"sample_weight": 1 + groups % 3}),
        ("censored", enzyme, np.where(y < 15, "<15", y.astype(str)), {}),
        ("counts", enzyme, rng.poisson(mean), {}),
        ("small counts", enzyme, rng.poisson(mean / 20), {}),
        ("successes", enzyme, rng.binomial(50, mean / 110), {"trials": 50}),
        ("responses", enzyme, np.c_[y, subjects], {}),
    ):
        yield name, RegressionMixture(random_state=0, **options).fit(x, response, **known)
    yield (
        "sampled",
        RegressionMixture(random_state=0).fit(x.repeat(50), rng.normal((groups % 2).repeat(50), 0.1)),
    )


def digests(part: str) -> dict[str, str]:
    """One for each fit of a part."""
    warnings.simplefilter("ignore")
    found = {}
    for name, model in globals()[part](np.random.default_rng(0)):
        errors = model.parameters_.std_error.tolist() if part == "regressions" else []
        result = np.asarray(model.labels_).tolist(), float(model.cost_), errors
        found[f"{part}: {name}"] = hashlib.sha256(repr(result).encode()).hexdigest()
    return found


def results_of(tree: Path) -> dict[str, str]:
    """The digests of every fit in a tree."""
    with ProcessPoolExecutor(2, get_context("spawn"), use_tree, [tree]) as pool:
        first, second = pool.map(digests, ["densities", "regressions"])
    return first | second


if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    commit = subprocess.check_output(["git", "rev-parse", sys.argv[1]], cwd=ROOT, text=True).strip()
    kept = KEPT / f"{commit}-{hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:8]}-fits.json"
    if not kept.exists():
        kept.write_text(json.dumps(results_of(checked_out(commit, KEPT / commit))))
    then, now = json.loads(kept.read_text()), results_of(ROOT)
    changed = [name for name in now if now[name] != then[name]]
    print(f"Of {len(now)} fits, {len(changed)} changed.", *changed, sep="\n")
    sys.exit(bool(changed))
