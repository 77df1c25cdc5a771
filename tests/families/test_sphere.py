import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from afcec import AfCEC
from afcec.testing import check_family
from afcec_families import Sphere
from support import arc, needs_public_data, public, scene


def shell(rng, d, n=400, is_half=False):
    directions = rng.normal(size=(n, d))
    directions[:, 0] = np.abs(directions[:, 0]) if is_half else directions[:, 0]
    return rng.normal(5 + 2 * directions / np.linalg.norm(directions, axis=1, keepdims=True), 0.05)


@pytest.mark.parametrize("d", [2, 3, 4])
@pytest.mark.parametrize("is_half", [False, True])
def test_a_whole_or_a_half_is_measured_in_any_dimension(d, is_half):
    X = shell(np.random.default_rng(d), d, is_half=is_half)
    found = Sphere().fit(X, np.ones(len(X)))
    np.testing.assert_allclose([*found.centre, found.radius, 10 * found.width], [*[5] * d, 2, 0.5], atol=0.06)
    assert found.opening == pytest.approx(np.pi / 2 if is_half else np.pi, abs=0.2)
    if is_half and d < 4:
        check_family(Sphere(), X)


@needs_public_data
def test_the_two_public_rings_are_two_clusters():
    labels = AfCEC(family="sphere", random_state=0).fit_predict(public("ring"))
    assert adjusted_rand_score(public("ring.labels"), labels) == 1


def test_evenly_filled_arcs_stay_whole_in_map_coordinates():
    rng = np.random.default_rng(0)
    X, truth = scene(arc(rng, [0, 0], 1, 3, 250), arc(rng, [4, 0], 1, 5.5, 400))
    model = AfCEC(family="sphere", random_state=0).fit(X + 5e6)
    assert adjusted_rand_score(truth, model.labels_) == 1


def test_lines_are_told_from_circles():
    rng = np.random.default_rng(0)
    line = rng.normal(np.outer(rng.random(150), [7, 2]) - 2, 0.03)
    X, _ = scene(arc(rng, [0, 0], 1, n=150), arc(rng, [3, 2], 1.5, n=150), line)
    table = AfCEC(family=["linear", "sphere"], random_state=0).fit(X).summary().to_frame()
    assert sorted(table["family"]) == ["linear", "sphere", "sphere"]


@pytest.mark.parametrize(
    "X",
    [np.c_[np.arange(50.0), np.zeros(50)], arc(np.random.default_rng(0), [0, 0], 9, noise=0).round()],
    ids=["straight", "pixels"],
)
def test_flat_points_meet_the_floor(X):
    model = AfCEC(1, family="sphere").fit(X)
    assert model.components_[0].width >= 12**-0.5 - 1e-9
    assert np.abs(model.sample(200)[0] - X.mean(axis=0)).max() < 100


def test_a_circle_in_space_says_that_it_fixes_no_sphere():
    rng = np.random.default_rng(0)
    angles = rng.uniform(0, 2 * np.pi, 300)
    circle = np.column_stack([np.cos(angles), 0.6 * np.sin(angles), 0.8 * np.sin(angles)])
    with pytest.warns(UserWarning, match="Cluster 0: its points lie in a plane.*not determined"):
        AfCEC(1, family="sphere").fit(rng.normal(circle, 0.02))
    ball = rng.normal(size=(300, 3))
    for points in ball, rng.normal(ball / np.linalg.norm(ball, axis=1, keepdims=True), 0.02):
        assert AfCEC(1, family="sphere").fit(points).notes_ == ()
