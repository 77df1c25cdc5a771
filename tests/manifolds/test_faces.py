"""Walls, floors, roofs and wires, as scanners see them."""

import dask.array as da
import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from afcec import AfCEC, ManifoldClustering
from afcec.manifolds.pieces import is_on_sheet
from support import arc, public, scene


def wall(axis, n=400, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 4, (n, 3))
    X[:, axis] = rng.normal(2, 0.01, n)
    return X


@pytest.mark.parametrize("family", ["linear", "quadratic"])
@pytest.mark.parametrize("axis", range(3))
def test_a_wall_gets_its_own_equation(axis, family):
    (face,) = AfCEC(1, family=family, random_state=0).fit(wall(axis)).components_
    assert face.dependent_axes == (axis,)
    assert face.residual_variance == pytest.approx(1e-4, rel=0.3)


def test_so_does_a_wall_that_is_visited_in_blocks():
    model = AfCEC(1, family="linear", random_state=0).fit(da.from_array(wall(0, 20_000), 5000))
    assert model.components_[0].dependent_axes == (0,)


def test_a_steep_line_stays_a_function_of_x():
    x = np.linspace(0, 1, 200)
    X = np.c_[x, np.random.default_rng(0).normal(1000 * x, 100)]
    assert AfCEC(1, family="linear").fit(X).components_[0].dependent_axes == (1,)


@pytest.mark.parametrize("flatness", [1, 0])
@pytest.mark.parametrize("seed", range(3))
def test_a_level_floor_within_the_tolerance_is_no_noise(seed, flatness):
    model = ManifoldClustering(family="linear", noise=True, tolerance=0.04, random_state=0)
    assert np.mean(model.fit_predict(wall(2, seed=seed) * [1, 1, flatness]) == 0) > 0.97


@pytest.mark.parametrize("kind", [AfCEC, ManifoldClustering])
def test_a_fit_that_finds_only_noise_says_why(kind):
    with pytest.warns(UserWarning, match="Every point was taken for noise") as raised:
        model = kind(noise=True, random_state=0).fit(np.random.default_rng(0).random((300, 2)))
    assert (model.n_clusters_, len(raised)) == (0, 1)


def test_too_few_points_for_the_count_are_explained():
    with pytest.warns(UserWarning, match="room for only 1 of the 2 clusters: each needs 140 points"):
        AfCEC(2, family="quadratic", random_state=0).fit(np.random.default_rng(0).normal(size=(199, 70)))


def test_a_pile_of_one_point_is_a_cluster_that_has_its_points():
    X = wall(2, 1000) @ np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    X[:150] = 0
    model = ManifoldClustering(family="linear", noise=True, tolerance=0.04, random_state=0).fit(X)
    assert set(model.labels_) - {-1} == set(range(model.n_clusters_)) == {0, 1}


def test_only_the_final_clusters_are_warned_of():
    rng = np.random.default_rng(0)
    line = np.c_[np.linspace(5, 7, 120), rng.normal(0, 0.01, 120)]
    X = np.vstack([line, arc(rng, [0, 0], 1, n=400, noise=0.01)])
    for seed in range(3):
        with pytest.warns(UserWarning, match="lie on a line") as raised:
            model = ManifoldClustering(family="sphere", tolerance=0.05, random_state=seed).fit(X)
        assert [str(warning.message)[:9] for warning in raised] == [f"Cluster {model.labels_[0]}"]


def scanned_gable(seed):
    """Its scan lines are far thinner than they are apart."""
    rng = np.random.default_rng(seed)
    x = rng.normal(np.linspace(0, 12, 25).repeat(50), 0.03)
    y = rng.uniform(-5, 5, len(x))
    return np.c_[x + 0.3 * y, y, rng.normal(-0.5 * np.abs(y), 0.03)], y > 0


def test_the_lines_of_a_scan_do_not_hide_its_faces():
    X, truth = scanned_gable(0)
    labels = ManifoldClustering(family="linear", noise=True, random_state=0).fit_predict(X)
    assert adjusted_rand_score(truth, labels) > 0.9


@pytest.mark.parametrize(("name", "least"), [("gable", 0.8), ("roof1", 0.8), ("roof2", 0.6)])
def test_real_roofs(name, least):
    X = public(f"geometry/{name}")
    X, truth = (X[:, :3], X[:, 3]) if X.shape[1] > 3 else (X, public(f"geometry/{name}.labels"))
    labels = ManifoldClustering(family="linear", noise=True, random_state=0).fit_predict(X)
    assert adjusted_rand_score(truth, labels) > least


def twin_wires(seed, n=18_700):
    """Seven twin bundles over two spans that meet at 25 degrees. They end 4 m short of the pylon."""
    rng, wires = np.random.default_rng(seed), []
    arms = [(-6, 20), (6, 20), (-7.5, 26), (7.5, 26), (-5.5, 32), (5.5, 32), (0, 38)]
    for side, (offset, height), twin in ((s, arm, t) for s in (-1, 1) for arm in arms for t in (0, 0.4)):
        t = rng.uniform(4, 300, n // 28)
        sag = 30 * t / 300 * (1 - t / 300)
        wires.append(rng.normal(np.c_[side * 0.976 * t, offset + twin + 0.216 * t, height - sag], 0.04))
    return scene(*wires)


@pytest.mark.slow
def test_twin_wires_over_two_spans_are_each_a_cluster():
    X, truth = twin_wires(0)
    assert is_on_sheet(X[::3]).mean() < 0.3
    assert adjusted_rand_score(truth, ManifoldClustering(manifold_dim=1, random_state=0).fit_predict(X)) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("has_kink", [False, True])
def test_a_gap_ends_a_curve_only_where_it_kinks(has_kink):
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 100, 6000) * np.resize([-1, 1], 6000)
    X = rng.normal(np.c_[x, 0.1 * (np.abs(x) if has_kink else x)], 0.02)
    assert ManifoldClustering(join="curves", random_state=0).fit(X).n_clusters_ == 1 + has_kink
