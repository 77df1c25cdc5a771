"""The kernels' scores for many rows against the components' own, which few rows get."""

import tracemalloc

import attrs
import numpy as np
import pytest

import afcec
from afcec import CEC, AfCEC
from afcec.engine.scoring import CompiledMixture, compiled
from afcec_families import Spline, Symbolic
from support import Wave, bent_blobs


@attrs.frozen
class Folded(afcec.FunctionFamily):
    def basis(self, X):
        return np.abs(X)


FAST = {
    "quadratic": AfCEC(3),
    "wires": AfCEC(3, family="cubic", manifold_dim=1),
    "several families": AfCEC(3, family=["linear", "polynomial"], manifold_dim="auto"),
    "a plugin": AfCEC(3, family=Wave()),
    "an offset": AfCEC(3, family=Symbolic("a*x1 + x2**2", intercept=False)),
    "noise": AfCEC(3, noise=True),
    "gaussians": CEC(3),
}


def in_small_parts(method, X):
    return np.concatenate([method(part) for part in np.array_split(X, 4)])


@pytest.mark.parametrize("name", FAST)
@pytest.mark.parametrize("shift", [0, 1e5])
def test_many_rows_get_the_same_answers_as_few(name, shift):
    model = FAST[name].set_params(n_moves=0, n_init=1, random_state=0).fit(bent_blobs(0, 3)[0] + shift)
    if not shift:
        assert isinstance(compiled(model._mixture), CompiledMixture)
    X = np.random.default_rng(0).standard_t(2, (40_001, 3)) * 2 + shift
    np.testing.assert_array_equal(model.predict(X), in_small_parts(model.predict, X))
    np.testing.assert_allclose(model.score_samples(X), in_small_parts(model.score_samples, X), 1e-8, 1e-8)
    np.testing.assert_allclose(model.predict_proba(X), in_small_parts(model.predict_proba, X), atol=1e-7)


@pytest.mark.parametrize("family", [Folded(), Symbolic("a*log(x)")], ids=["folded", "undefined"])
def test_a_function_is_followed_where_its_clusters_never_were(family):
    rng = np.random.default_rng(1)
    x = rng.uniform(50, 60, 400)
    model = AfCEC(2, family=family, random_state=0).fit(
        np.column_stack([x, rng.normal(x + 9 * (x > 55), 0.1)])
    )
    X = rng.uniform(-80, 80, (40_000, 2))
    np.testing.assert_allclose(model.score_samples(X), in_small_parts(model.score_samples, X), 1e-8)
    np.testing.assert_array_equal(model.predict(X), in_small_parts(model.predict, X))


def test_the_kept_tables_follow_a_new_fit_and_new_shares():
    model, X = AfCEC(3, n_moves=0, random_state=0), np.random.default_rng(0).normal(0, 4, (40_000, 3))
    for seed in range(3):
        model.fit(bent_blobs(seed, 3)[0])
        for _ in range(2):
            np.testing.assert_allclose(model.score_samples(X), in_small_parts(model.score_samples, X), 1e-8)
            model.weights_ = np.array([0.98, 0.01, 0.01])


def test_an_exact_tie_goes_the_same_way():
    half = np.random.default_rng(2).normal((3, 0), 1, (100, 2))
    model = CEC(2, random_state=0).fit(np.vstack([half, half * [-1, 1]]))
    X = np.column_stack([np.zeros(40_000), np.linspace(-3, 3, 40_000)])
    np.testing.assert_array_equal(model.predict(X), in_small_parts(model.predict, X))


def test_a_fit_in_blocks_is_the_least_squares_one_and_never_holds_its_whole_basis():
    rng = np.random.default_rng(3)
    x, weights = rng.uniform(0, 9, (100_000, 1)), rng.uniform(0.5, 2, 100_000)
    y = rng.normal(np.sin(x[:, 0]), 0.1)
    tracemalloc.start()
    function = Spline(40).fit(x, y, weights)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    design = np.column_stack([function.family.basis(x), np.ones(len(x))])
    expected = np.linalg.lstsq(design * weights[:, None] ** 0.5, y * weights**0.5)[0]
    np.testing.assert_allclose([*function.coefficients, function.intercept], expected, atol=1e-9)
    assert peak < design.nbytes / 2
