"""Shapes that are a little out of true, and clusters that are many and small."""

import numpy as np
import pytest
from sklearn.datasets import load_iris, load_wine
from sklearn.metrics import adjusted_rand_score

import afcec
from afcec import AfCEC, ManifoldClustering
from afcec.engine.search import loop, neighbourhoods
from afcec_families import Implicit
from support import arc, public, scene

pytestmark = pytest.mark.filterwarnings("ignore::afcec.FitWarning")

CIRCLE = Implicit("(x - a)^2 + (y - b)^2 = r^2")
rng = np.random.default_rng


class Ring(afcec.DistanceFamily):
    def distances(self, X, a, b, r):
        return np.hypot(X[:, 0] - a, X[:, 1] - b) - r


CIRCLES = pytest.mark.parametrize("family", ["sphere", CIRCLE, Ring()], ids=["sphere", "typed", "distance"])


def lobed(seed, span=2 * np.pi, n=400):
    """A unit circle with harmonics 2 to 8 that fall as 1/k², and the root mean square of those."""
    draws, k = rng(seed), np.arange(2, 9)
    angles = draws.uniform(0, span, n)
    form = 0.08 * draws.normal(size=7) / k**2 @ np.cos(k[:, None] * angles + draws.uniform(0, 7, (7, 1)))
    return draws.normal((1 + form[:, None]) * np.c_[np.cos(angles), np.sin(angles)], 0.005), form.std()


@CIRCLES
def test_a_lobed_circle_is_one_circle_with_its_form_error(family, tmp_path):
    for seed in range(3):
        X, form = lobed(seed)
        model = AfCEC(family=family, random_state=0).fit(X)
        assert model.form_errors_ == pytest.approx([form], rel=0.15)
    assert "form error" in str(model.summary())
    if not isinstance(family, Ring):
        afcec.save(model, tmp_path / "model.json")
        assert afcec.load(tmp_path / "model.json").form_errors_ == pytest.approx(model.form_errors_)


@CIRCLES
def test_a_true_circle_has_no_form_error(family):
    model = AfCEC(family=family, random_state=0).fit(arc(rng(0), [0, 0], 1, n=400))
    assert model.form_errors_.tolist() == [0]
    assert "form error" not in str(model.summary())


@pytest.mark.parametrize(("family", "name"), [("sphere", "radius"), (CIRCLE, "r")], ids=["sphere", "typed"])
def test_the_interval_of_a_lobed_arc_holds_its_radius(family, name):
    tables = (AfCEC(1, family=family).fit(lobed(seed, span=3)[0]).parameters_ for seed in range(20))
    rows = [table.set_index("parameter").loc[name] for table in tables]
    assert sum(row.lower < 1 < row.upper for row in rows) >= 16
    assert np.median([row.std_error for row in rows]) < 0.05


def test_a_sensor_that_rests_is_on_its_sphere():
    directions = rng(0).normal(size=(300, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    X = rng(1).normal(48 * np.vstack([directions, np.tile(directions[0], (300, 1))]), 0.6)
    assert AfCEC(family="sphere", random_state=0).fit(X).n_clusters_ == 1


@CIRCLES
def test_close_concentric_circles_stay_apart(family):
    X, truth = scene(*(arc(rng(seed), [0, 0], r, n=300, noise=0.005) for seed, r in enumerate([1, 1.03])))
    assert adjusted_rand_score(truth, AfCEC(family=family, random_state=0).fit_predict(X)) > 0.95


def test_a_warped_table_is_one_plane_and_no_vast_cylinder():
    x, y = rng(0).uniform(-1, 1, (2, 1500))
    X = np.c_[x, y, rng(1).normal(0.012 * x**2 + 0.008 * np.sin(3 * y) + 0.008 * np.sin(4 * x * y), 0.002)]
    model = AfCEC(family=["linear", "cylinder"], random_state=0).fit(X)
    assert model.summary().to_frame().family.tolist() == ["linear"]


def test_a_small_clump_among_shapes_is_noise():
    rings = [arc(rng(seed), [3 * seed, 0], 1, n=200, noise=0.01) for seed in range(3)]
    X = np.vstack([*rings, rng(3).normal([1.5, 1.5], 0.03, (25, 2))])
    model = AfCEC(family="sphere", noise=True, random_state=0).fit(X)
    assert (model.n_clusters_, set(model.labels_[600:])) == (3, {-1})


@pytest.mark.slow
@pytest.mark.parametrize("family", ["sphere", CIRCLE], ids=["sphere", "typed"])
def test_real_coins(family):
    table = public("geometry/coins")
    model = AfCEC(family=family, noise=True, random_state=0).fit(table[:, :2])
    assert 24 <= model.n_clusters_ <= 27


def test_a_spiral_does_not_shrink_its_pitch_to_fill_the_plane():
    class Spiral(afcec.DistanceFamily):
        def distances(self, X, a, c, b, p):
            u, v = X[:, 0] - a, X[:, 1] - c
            return b * ((np.hypot(u, v) / b + p - np.arctan2(v, u) + np.pi) % (2 * np.pi) - np.pi)

    for seed in range(3):
        t = 30 * np.sqrt(rng(seed).random(800))
        X = rng(seed).normal(np.c_[t * np.cos(t), t * np.sin(t)], 0.25)
        (spiral,) = AfCEC(1, family=Spiral(), random_state=0).fit(X).components_
        assert spiral.parameters["b"] == pytest.approx(1, abs=0.01)


# Many clusters.


def blobs(k, n):
    centres = np.c_[np.divmod(np.arange(k), int(np.sqrt(k)))]
    return rng(0).normal(centres.repeat(n, axis=0), 0.06), np.arange(k).repeat(n)


def waves(k):
    t = rng(0).uniform(0, 10, (k, 200))
    return np.c_[t.ravel(), rng(1).normal(0.3 * np.sin(t) + np.arange(k)[:, None], 0.03).ravel()]


@pytest.mark.parametrize("noise", [False, True])
def test_there_may_be_more_than_a_hundred_clusters(noise):
    X, truth = blobs(144, 30)
    assert adjusted_rand_score(truth, afcec.CEC(noise=noise, random_state=0).fit_predict(X)) > 0.95


def test_a_given_count_keeps_the_least_size_of_the_paper():
    X = np.vstack([rng(0).normal(size=(3000, 2)), rng(1).normal(9, 0.05, (20, 2))])
    assert np.bincount(AfCEC(random_state=0).fit_predict(X)).min() == 20
    assert np.bincount(AfCEC(2, random_state=0).fit_predict(X)).min() >= 31


def test_a_move_sees_only_its_neighbourhood(monkeypatch):
    def rows_in_trials(k):
        rows, descend = [], loop._descend
        with monkeypatch.context() as patch:
            patch.setattr(loop, "_descend", lambda *a: rows.append(len(a[0].labels)) or descend(*a))
            afcec.CEC(random_state=0).fit(blobs(k, 30)[0])
        return sum(rows)

    assert rows_in_trials(400) < 25 * rows_in_trials(36)  # On all the rows it would be 120 times.


def test_short_tracks_are_clusters():
    draws, t = rng(0), np.linspace(0.1, 1, 12)[:, None]
    tracks = [t * draws.normal(size=3) + 0.2 * t**2 * draws.normal(size=3) for _ in range(15)]
    labels = AfCEC(manifold_dim=1, random_state=0).fit_predict(draws.normal(np.vstack(tracks), 0.002))
    assert adjusted_rand_score(np.arange(180) // 12, labels) > 0.85


@pytest.mark.parametrize("n", [30, 300, 3000])
def test_a_blob_and_even_clutter_gain_no_small_clusters(n):
    for seed in range(4):
        assert AfCEC(random_state=0).fit(rng(seed).normal(size=(n, 2))).n_clusters_ == 1
        assert AfCEC(noise=True, random_state=0).fit(rng(seed).random((n, 2))).n_clusters_ == 0


@pytest.mark.slow
def test_curves_that_a_sample_cannot_show_are_found():
    labels = AfCEC(random_state=0).fit_predict(waves(250))
    assert adjusted_rand_score(np.arange(50_000) // 200, labels) > 0.4  # Each wave is about three pieces.


def test_a_patch_of_one_shape_is_no_hidden_structure(monkeypatch):
    monkeypatch.setattr(neighbourhoods, "_HIDDEN_GAIN", -np.inf)
    model = AfCEC(family="sphere", random_state=0).fit(arc(rng(0), [0, 0], 1, n=20_000))
    assert model.n_clusters_ == 1
    assert model.n_iter_ < 3  # It did not start again from cells.


@pytest.mark.slow
def test_many_waves_are_as_many_curves():
    labels = ManifoldClustering(join="curves", random_state=0).fit_predict(waves(60))
    assert adjusted_rand_score(np.arange(12_000) // 200, labels) > 0.95


# Ordinary tables.


@pytest.mark.parametrize(("load", "count"), [(load_iris, 3), (load_wine, 3), (load_wine, "auto")])
def test_plainer_gaussians_find_the_classes_of_small_tables(load, count, tmp_path):
    X, truth = load(return_X_y=True)
    model = AfCEC(count, random_state=0).fit(X)
    afcec.save(model, tmp_path / "model.json")
    assert adjusted_rand_score(truth, afcec.load(tmp_path / "model.json").predict(X)) > 0.85
    assert str(model.summary()).startswith("3 clusters")
    assert model.partial_fit(X).sample(5)[0].shape == (5, X.shape[1])


def test_a_named_family_or_a_clear_bend_stays_quadratic():
    U = rng(0).normal(size=(150, 3))
    bent = np.c_[U, rng(1).normal(np.sum(U**2, axis=1), 0.1)]
    for model in AfCEC(3, family="quadratic").fit(load_wine().data), AfCEC(random_state=0).fit(bent):
        assert {component.family.name for component in model.components_} == {"quadratic"}
