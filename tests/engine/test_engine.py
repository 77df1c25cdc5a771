import subprocess
import sys

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import afcec
from afcec.engine.floor import variance_floor
from support import Slowly, algorithm_1, bent_blobs, brute_force_cost

rng = np.random.default_rng(0)
QUADRATIC = afcec.get_family("quadratic")
both_paths = pytest.mark.parametrize("family", [QUADRATIC, Slowly(QUADRATIC)], ids=["moments", "general"])


@both_paths
def test_the_axis_is_chosen_by_cross_entropy_and_not_by_squared_error(family):
    t = rng.uniform(-1, 1, 300)
    X = np.column_stack([1000 * rng.normal(t**2, 0.05), t])
    assert algorithm_1(1, family=family).fit(X).components_[0].dependent_axes == (0,)
    assert algorithm_1(1, family=family, dependent_axis=-1).fit(X).components_[0].dependent_axes == (1,)


@both_paths
def test_a_start_of_nothing_but_small_clusters_is_not_wiped_out(family):
    X = afcec.datasets.make_circle(600, random_state=0)
    sectors = (np.arctan2(*X.T).argsort().argsort() // 20).astype(int)
    model = algorithm_1(30, family=family, init=sectors, min_cluster_size=40).fit(X)
    assert model.n_clusters_ >= 5
    assert np.bincount(model.labels_).min() >= 40


def test_no_iterations_just_evaluates_the_start():
    X, start = bent_blobs(0)
    start[:6] = 7
    model = algorithm_1(4, init=10 * start - 3, max_iter=0, min_cluster_size=0.1).fit(X)
    np.testing.assert_array_equal(model.labels_, np.minimum(start, 3))
    assert model.cost_ == pytest.approx(brute_force_cost(X, start))
    assert (model.n_iter_, model.converged_) == (0, False)


def test_more_starts_never_do_worse():
    X = afcec.datasets.make_spiral(random_state=0)
    costs = [algorithm_1(8, n_init=n).fit(X).cost_ for n in (1, 5, 25)]
    assert costs[0] >= costs[1] >= costs[2]
    assert costs[0] > costs[2]


def test_a_loose_tolerance_still_gives_the_labels_that_the_model_predicts():
    X, start = bent_blobs(1, n=3000)
    model = algorithm_1(3, init=start, tol=0.05).fit(X)
    np.testing.assert_array_equal(model.labels_, model.predict(X))
    joint = [np.log(w) + c.log_density(X) for w, c in zip(model.weights_, model.components_, strict=True)]
    assert model.cost_ == pytest.approx(-np.max(joint, axis=0).mean())


@both_paths
def test_a_flat_cluster_is_clamped_and_pays_its_true_cross_entropy(family):
    x = rng.normal(size=200)
    X = np.column_stack([x, 2 * x])
    model = algorithm_1(1, family=family, reg_covar=1e-4, dependent_axis=1).fit(X)
    assert model.components_[0].residual_variance == pytest.approx(1e-4)
    assert model.components_[0].covariance.item() == pytest.approx(x.var())
    assert model.cost_ == pytest.approx(np.log(2 * np.pi * np.e * x.var()) / 2 + np.log(2 * np.pi * 1e-4) / 2)


def test_the_floor_follows_a_grid_and_ignores_far_points():
    plain = rng.normal(size=2000)
    columns = [plain.round(1), (plain * 30).round().astype(np.float32) * np.float32(0.01), plain]
    columns += [np.append(plain[1:], 1e12), plain + 1e6 * (np.arange(2000) % 2)]
    floor = variance_floor(np.column_stack(columns))
    np.testing.assert_allclose(floor[:2], [0.1**2 / 12, 0.01**2 / 12], rtol=1e-3)
    assert (floor[2:] < 1e-9).all()


@pytest.mark.parametrize(("family", "gap"), [("quadratic", 1e7), ("cubic", 1e4)])
def test_groups_too_far_apart_for_shared_moments_are_fitted_exactly(family, gap):
    u, group = rng.normal(size=400), np.arange(400) % 2
    X = np.column_stack([u, rng.normal(u**2, 0.05)]) + gap * group[:, None]
    model = algorithm_1(2, family=family).fit(X)
    assert adjusted_rand_score(group, model.labels_) == 1
    assert model.cost_ == pytest.approx(brute_force_cost(X, group, afcec.get_family(family).degree), abs=1e-6)


def test_the_kernels_load_where_no_cache_can_be_written():
    program = (
        "from numba.core.caching import CacheImpl; CacheImpl._locator_classes = [];"  # nowhere to write
        "from afcec.kernels.assign import assign; assert assign.stats.cache_path is None"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
