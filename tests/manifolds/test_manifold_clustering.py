import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from sklearn.datasets import make_moons
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from afcec import AfCEC, ManifoldClustering
from afcec.datasets import make_circle, make_spiral
from support import arc, needs_public_data, public, scene

rng = np.random.default_rng(0)


def sphere(n, radius):
    directions = rng.normal(size=(n, 3))
    return rng.normal(radius * directions / np.linalg.norm(directions, axis=1, keepdims=True), 0.02)


def helix(phase):
    t = rng.uniform(0, 12, 600)
    return rng.normal(np.column_stack([np.cos(t + phase), np.sin(t + phase), 0.3 * t]), 0.03)


RINGS = scene(*(make_circle(500, noise=0.02, random_state=i) + np.array([1.2 * i, 0]) for i in range(2)))
SCENES = {
    "crossing rings": RINGS,
    "moons": make_moons(600, noise=0.06, random_state=1),
    "spiral": scene(make_spiral(900, noise=0.03, random_state=0)),
    "helices": scene(helix(0), helix(np.pi)),
    "spheres": scene(sphere(500, 1), sphere(800, 2)),
    "near blobs": scene(*(rng.normal(divmod(i, 3), 0.15, (100, 2)) for i in range(9))),
    "filled bars": scene(*(rng.uniform((0, 1.4 * i), (8, 1.4 * i + 1), (700, 2)) for i in range(2))),
    "tiles that meet at a corner": scene(*(rng.uniform(i, i + 1, (400, 2)) for i in range(2))),
    "exact crossing lines": scene(*(rng.uniform(-1, 1, (300, 1)) * [1, slope] for slope in (1, -0.7))),
    "one column": scene(rng.normal(0, 1, (200, 1)), rng.normal(9, 1, (200, 1))),
}


@pytest.mark.parametrize("name", SCENES)
def test_whole_manifolds_are_found(name):
    X, truth = SCENES[name]
    model = ManifoldClustering(random_state=0).fit(X)
    assert model.n_clusters_ == truth.max() + 1
    assert adjusted_rand_score(truth, model.predict(X)) > 0.9
    k = model.pieces_.n_clusters_
    groups = connected_components(
        coo_array((np.ones(len(model.joins_)), model.joins_.T), (k, k)), directed=False
    )[1]
    assert adjusted_rand_score(groups, model.piece_labels_) == 1
    np.testing.assert_array_equal(model.predict_proba(X).argmax(axis=1), model.labels_)
    np.testing.assert_allclose(model.weights_, np.bincount(model.labels_) / len(X), atol=0.02)
    assert model.bic(X) == model.pieces_.bic(X)


@pytest.mark.parametrize("count", [1, 4])
def test_a_given_count_is_met(count):
    assert set(ManifoldClustering(count, random_state=0).fit_predict(RINGS[0])) == set(range(count))


def test_specks_do_not_use_up_the_count():
    local = np.random.default_rng(1)
    X, truth = scene(arc(local, (0, 0), 1, n=400), arc(local, (0, 0), 1.4, n=400))
    specks = [local.normal(place, 0.02, (12, 2)) for place in [(6, 6), (-7, 5), (0, -8)]]
    labels = ManifoldClustering(2, random_state=0).fit_predict(np.vstack([X, *specks]))
    assert adjusted_rand_score(truth, labels[:800]) > 0.98


def test_a_count_that_cannot_be_met_is_reported():
    with pytest.warns(ConvergenceWarning, match="Only 1 manifold"):
        ManifoldClustering(3, random_state=0).fit(np.linspace((0, 0), (1, 2), 100))


@pytest.mark.parametrize(("n", "unit"), [(300, 1), (3000, 1), (3000, (1e6, 1)), (20_000, (1, 1e6))])
def test_a_parabola_is_one_piece_with_one_equation(n, unit):
    local, truth = np.random.default_rng(n), np.arange(n) % 2
    x = local.uniform(-2, 2, n)
    X = np.column_stack([x, local.normal((x**2 + 1) * (1 - 2 * truth), 0.1)]) * unit
    model = ManifoldClustering(random_state=0).fit(X)
    assert model.piece_labels_.tolist() == [0, 1]
    assert adjusted_rand_score(truth, model.labels_) == 1


def test_planes_are_not_joined_across_their_ridge():
    ground = np.random.default_rng(2).uniform(-5, 5, (1200, 2))
    X = np.random.default_rng(3).normal(np.column_stack([ground, -0.6 * np.abs(ground[:, 0])]), 0.03)
    labels = ManifoldClustering(estimator=AfCEC(family="linear", noise=True), random_state=0).fit_predict(X)
    assert adjusted_rand_score(ground[:, 0] > 0, labels) > 0.9


def test_a_far_point_is_not_given_to_a_thin_piece_in_the_noises_place():
    local = np.random.default_rng(4)
    X = np.vstack([arc(local, (0, 0), 1, n=400, noise=0.01), local.uniform(-4, 4, (100, 2))])
    model = ManifoldClustering(estimator=AfCEC(noise=True), random_state=0).fit(X)
    grid = local.uniform(-3, 3, (2000, 2))
    assert set(model.predict(grid[np.abs(np.hypot(*grid.T) - 1) > 0.3])) == {-1}


def test_the_users_estimator_is_used_and_left_unfitted():
    X, pieces = np.vstack([RINGS[0], rng.uniform(-3, 4, (150, 2))]), AfCEC(noise=True, random_state=0)
    model = ManifoldClustering(estimator=pieces).fit(X)
    assert not hasattr(pieces, "labels_")
    assert (model.labels_[1000:] == -1).mean() > 0.85
    assert adjusted_rand_score(RINGS[1], model.labels_[:1000]) > 0.85


@pytest.mark.slow
@needs_public_data
@pytest.mark.parametrize(
    ("name", "target"),
    [("spiral", 0.95), ("ring", 0.99), ("chainlink", 0.99), ("jain", 0.9), ("parabolic", 0.85)],
)
def test_published_labels_are_matched(name, target):
    assert (
        adjusted_rand_score(
            public(f"{name}.labels"), ManifoldClustering(random_state=0).fit_predict(public(name))
        )
        >= target
    )


@pytest.mark.slow
def test_each_ring_of_a_chain_is_followed_through_its_crossings():
    own = np.random.default_rng(0)
    X, truth = scene(*(arc(own, [1.1 * i, -(i % 2)], 1, n=250, noise=0.04) for i in range(5)))
    assert adjusted_rand_score(truth, ManifoldClustering(random_state=0).fit_predict(X)) > 0.8
