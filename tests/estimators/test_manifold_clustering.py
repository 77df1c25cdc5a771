import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score

from afcec import AfCEC, ManifoldClustering
from afcec.datasets import make_circle, make_spiral
from support import needs_public_data, public, scene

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
}


@pytest.mark.parametrize("name", SCENES)
def test_whole_manifolds_are_found(name):
    X, truth = SCENES[name]
    model = ManifoldClustering(random_state=0).fit(X)
    assert model.n_clusters_ == truth.max() + 1 < model.pieces_.n_clusters_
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


def test_the_users_estimator_is_used_and_left_unfitted():
    X, pieces = np.vstack([RINGS[0], rng.uniform(-3, 4, (150, 2))]), AfCEC(noise=True, random_state=0)
    model = ManifoldClustering(estimator=pieces).fit(X)
    assert not hasattr(pieces, "labels_")
    assert (model.labels_[1000:] == -1).mean() > 0.85
    assert adjusted_rand_score(RINGS[1], model.labels_[:1000]) > 0.85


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
