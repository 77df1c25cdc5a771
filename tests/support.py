"""Data, families and yardsticks that several test files use."""

import io
import json
import os
import runpy
import sys
from contextlib import redirect_stderr, redirect_stdout
from functools import cache
from itertools import islice
from pathlib import Path
from types import SimpleNamespace

import attrs
import numpy as np
import pytest
from hypothesis import strategies as st

import afcec
from afcec.cli import main

ROOT = Path(__file__).resolve().parents[1]
MODELS = ROOT / "tests" / "models"
SHARED = Path(os.environ.get("AFCEC_DATA") or ROOT.parent / "shared").expanduser().resolve()
MISSING = "{} is missing: set AFCEC_DATA, as docs/data.md describes"

needs_public_data = pytest.mark.skipif(not (SHARED / "data").is_dir(), reason=MISSING.format(SHARED / "data"))
seeds = st.integers(0, 2**20)


def shared_file(name):
    """A file in the folder of public data. Without it, the test that asks is skipped."""
    if not (SHARED / name).is_file():
        pytest.skip(MISSING.format(SHARED / name))
    return SHARED / name


def public(name):
    return np.loadtxt(shared_file(f"data/{name}.csv"), delimiter=",", skiprows=1)


class _NoScenes(dict):
    def __getitem__(self, name):
        pytest.skip(MISSING.format(SHARED / "scenes.py"))


@cache
def shared_scenes():
    """The mixtures of curves beside the public data, or a stand-in that shows as one skipped test."""
    path = SHARED / "scenes.py"
    return runpy.run_path(str(path))["SCENES"] if path.exists() else _NoScenes(missing=None)


def reference():
    return json.loads(shared_file("reference.json").read_text())


def algorithm_1(n_clusters, **options):
    """The paper's algorithm, from a single start."""
    return afcec.AfCEC(
        n_clusters, **{"method": "lloyd", "n_moves": 0, "n_init": 1, "random_state": 0, **options}
    )


def bent_blobs(seed, d=2, k=3, n=300):
    """Overlapping bent clusters in any dimension, and a random partition to start from."""
    rng = np.random.default_rng(seed)
    X, cluster = rng.standard_normal((n, d)), np.arange(n) % k
    for i in range(k):
        rows, axis = cluster == i, rng.integers(d)
        X[rows, axis] = 0.2 * X[rows, axis] + np.delete(X[rows], axis, 1) ** 2 @ rng.uniform(-0.7, 0.7, d - 1)
        X[rows] += rng.uniform(-3, 3, d)
    return X, rng.permutation(cluster)


def arc(rng, centre, radius, angle=2 * np.pi, n=200, noise=0.03):
    angles = rng.uniform(0, angle, n)
    return rng.normal(np.column_stack([np.cos(angles), np.sin(angles)]) * radius + centre, noise)


def stroke(rng, path, n, noise=0.1):
    """Points in order along a polyline."""
    path = np.array(path, float)
    lengths = np.append(0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum())
    places = np.sort(rng.uniform(0, lengths[-1], n))
    return rng.normal(np.column_stack([np.interp(places, lengths, column) for column in path.T]), noise)


def scene(*parts):
    """The points of several parts, and the part that each is from."""
    return np.vstack(parts), np.repeat(range(len(parts)), list(map(len, parts)))


def holds_for_seeds(check, least=3, of=5):
    """Whether a check of a search passes under enough seeds. One seed alone may be lucky, or unlucky."""
    passes = (seed for seed in range(of) if check(seed))
    return len(list(islice(passes, least))) == least


def brute_force_cost(X, labels, degree=2):
    """The cost of a partition straight from its definition, for powers without cross terms."""
    total = 0.0
    for label in np.unique(labels):
        points = X[labels == label] - X[labels == label].mean(axis=0)
        entropies = []
        for axis in range(X.shape[1]):
            u, y = np.delete(points, axis, 1), points[:, axis]
            design = np.hstack([np.ones((len(u), 1)), *(u**power for power in range(1, degree + 1))])
            residuals = y - design @ np.linalg.lstsq(design, y)[0]
            log_det = np.linalg.slogdet(u.T @ u / len(u))[1] + np.log(np.mean(residuals**2))
            entropies.append((X.shape[1] * np.log(2 * np.pi * np.e) + log_det) / 2)
        share = len(points) / len(X)
        total += share * (min(entropies) - np.log(share))
    return total


@attrs.frozen
class Wave(afcec.FunctionFamily):
    frequency: float = 1.0

    def basis(self, X):
        return np.hstack([np.sin(self.frequency * X), np.cos(self.frequency * X)])


@attrs.frozen
class Slowly(afcec.FunctionFamily):
    """Another family, held to the general path because it overrides the fit."""

    inner: afcec.FunctionFamily

    def fit(self, X, y, sample_weight=None):
        return self.inner.fit(X, y, sample_weight)


def run(*arguments, fails=False, stdin=b""):
    """Run the command in this process, and check that it fails or succeeds as expected."""
    out, err, code = io.StringIO(), io.StringIO(), 0
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(out), redirect_stderr(err):
        patch.setattr(sys, "argv", ["afcec", *map(str, arguments)])
        patch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        try:
            main()
        except SystemExit as stop:
            code = stop.code
    assert bool(code) == fails, err.getvalue()
    return SimpleNamespace(stdout=out.getvalue(), stderr=err.getvalue())
