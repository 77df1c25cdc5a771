import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import spearmanr
from sklearn.metrics import adjusted_rand_score

import afcec
from afcec import AfCEC, ManifoldClustering
from support import arc, needs_public_data, public, run, scene, stroke

rng = np.random.default_rng(0)


def strokes(*paths, n=200):
    return scene(*(stroke(rng, path, n) for path in paths))


def dashed(period, duty, n):
    x = np.linspace(0, 60, 200)
    X = stroke(rng, np.column_stack([x, 8 * np.sin(x / 8)]), n)
    return X[np.arange(n) * 76 / n % period < duty * period]


def lanes():
    depth = np.arange(40.0, 480, 10)
    return scene(
        *(np.column_stack([(s * depth).round(), depth])[np.abs(s * depth) < 640] for s in (-3, -1, 1.1, 3.2))
    )


# Each scene, and the number of connected shapes in it.
SCENES = {
    "corner": (strokes([(0, 0), (20, 0)], [(20, 0), (20, 15)]), 1),
    "T": (strokes([(0, 0), (30, 0)], [(12, 0), (16, 20)]), 1),
    "triangle": (strokes([(0, 0), (30, 0)], [(30, 0), (10, 20)], [(10, 20), (0, 0)]), 1),
    "crossing": (strokes([(0, 0), (30, 20)], [(0, 20), (30, 0)]), 2),
    "nearly a T": (strokes([(0, 0), (30, 0)], [(15, 1.5), (15, 20)]), 2),
    "dashes": (scene(dashed(6, 0.6, 1500), stroke(rng, [(0, -6), (60, 6)], 500)), 2),
    "lanes": (lanes(), 4),
    "corner in 6-D": (
        strokes(
            *(
                [np.zeros(6), 20 * axis]
                for axis in np.array([[1, 1, 1, 1, 1, 1], [1, -1, 1, -1, 1, -1]]) / np.sqrt(6)
            )
        ),
        1,
    ),
}


def fitted(name, **options):
    return ManifoldClustering(random_state=0, **options).fit(SCENES[name][0][0])


@pytest.mark.slow
@pytest.mark.parametrize("name", SCENES)
def test_each_smooth_curve_is_a_cluster_and_a_shape_is_those_that_meet(name):
    (X, truth), n_shapes = SCENES[name]
    curves, shapes = fitted(name, join="curves"), fitted(name)
    assert (curves.n_clusters_, shapes.n_clusters_) == (truth.max() + 1, n_shapes)
    assert adjusted_rand_score(truth, curves.labels_) > 0.93
    assert any("join='curves'" in note for note in shapes.notes_) == (n_shapes < curves.n_clusters_)
    for model in curves, shapes:
        table = model.project(X)
        assert table["position"].notna().all()
        assert table["distance"].max() < 1


@pytest.mark.parametrize(
    ("parts", "n_shapes"),
    [
        pytest.param(
            [([(0, 0), (30, 0)], 600), ([(30, 0), (30, 1)], 20), ([(30, 1), (0, 1)], 600)], 1, id="short side"
        ),
        pytest.param(
            [([(0, 0), (30, 0)], 40), ([(15, 0), (15, 10)], 900)], 2, id="a dense line by a sparse one"
        ),
        pytest.param([([(0, 0), (2, 2)], 400), ([(0, 2), (2, 0)], 400)], 2, id="thick bands that cross"),
    ],
)
def test_shapes_are_what_is_connected(parts, n_shapes):
    own = np.random.default_rng(1)
    X = np.vstack([stroke(own, path, n) for path, n in parts])
    model = ManifoldClustering(random_state=0).fit(X)
    assert model.n_clusters_ == n_shapes
    assert np.bincount(model.labels_).max() > 0.85 * max(n for _, n in parts)


@pytest.mark.parametrize("seed", [1, 3, 5])
@pytest.mark.parametrize(("start", "n_shapes"), [((2, 0), 1), ((5, 0), 2)])
def test_a_curve_is_joined_to_a_blob_only_if_it_runs_into_it(start, n_shapes, seed):
    own = np.random.default_rng(seed)
    X = np.vstack(
        [arc(own, (0, 0), 2 * np.sqrt(own.uniform(size=(600, 1))), n=600), stroke(own, [start, (25, 0)], 250)]
    )
    assert ManifoldClustering(random_state=0).fit(X).n_clusters_ == n_shapes


@pytest.mark.slow
@needs_public_data
@pytest.mark.parametrize(("name", "seed", "least"), [("olympic", 1, 0.7), ("suite/stripes", 1, 0.95)])
def test_thick_shapes_keep_their_points(name, seed, least):
    truth = public(f"{name}.labels").reshape(len(X := public(name)), -1)[:, 0]
    assert adjusted_rand_score(truth, ManifoldClustering(random_state=seed).fit_predict(X)) > least


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_thick_rings_are_grown_through_a_tangle_of_crossings():
    own = np.random.default_rng(0)
    X, truth = scene(*(arc(own, (0.55 * i, -0.9 * (i % 2)), 1, n=300, noise=0.05) for i in range(5)))
    assert adjusted_rand_score(truth, ManifoldClustering(join="curves", random_state=0).fit_predict(X)) > 0.65


def test_a_second_search_parts_rings_that_the_first_left_linked():
    own = np.random.default_rng(100)
    X, _ = scene(*(arc(own, (1.3 * i, 0), 1, n=600) for i in range(3)))
    assert ManifoldClustering(random_state=0).fit(X).n_clusters_ == 3


def test_a_branched_cluster_gives_each_point_its_curve_and_its_position(tmp_path):
    (X, truth), model = SCENES["T"][0], fitted("T")
    afcec.save(model, tmp_path / "T.json")
    table = afcec.load(tmp_path / "T.json").project(X)
    pd.testing.assert_frame_equal(table, model.project(X))
    assert list(table) == ["cluster", "position", "distance", "x", "y", "curve"]
    assert np.mean(table["curve"] == truth) > 0.98
    for curve, length in enumerate([30, np.hypot(4, 20)]):
        own, line = (
            table[(table["curve"] == curve) & (truth == curve)],
            model.centerline(0, 1000, curve=curve),
        )
        assert abs(spearmanr(own.index, own["position"])[0]) > 0.99
        np.testing.assert_allclose(
            np.linalg.norm(own[["x", "y"]] - line[0], axis=1), own["position"], atol=0.05
        )
        assert np.linalg.norm(line[-1] - line[0]) == pytest.approx(length, rel=0.03)
    assert model.summary().to_frame()["length"].iloc[0] == pytest.approx(30 + np.hypot(4, 20), rel=0.03)
    with pytest.raises(ValueError, match=r"not a curve, but 2 of them.*curve=0"):
        model.centerline(0)
    with pytest.raises(ValueError, match="no curve 2"):
        model.centerline(0, curve=2)


@pytest.mark.parametrize(
    ("name", "length"), [("corner", 35), ("triangle", 30 + np.hypot(20, 20) + np.hypot(10, 20))]
)
def test_curves_that_follow_on_end_to_end_have_one_line(name, length):
    line = fitted(name).centerline(0, 2000)
    assert np.linalg.norm(np.diff(line, axis=0), axis=1).sum() == pytest.approx(length, rel=0.03)
    assert np.allclose(line[0], line[-1]) == (name == "triangle")


@pytest.mark.parametrize("count", [1, 2])
def test_lines_follow_their_points_whatever_count_is_forced(count):
    X, model = SCENES["lanes"][0][0], fitted("lanes", n_clusters=count, join="curves")
    assert model.n_clusters_ == count
    assert model.project(X)["distance"].max() < 2


def test_advice_on_the_dimension_is_given_only_where_it_can_help():
    wire, blob = stroke(rng, [(0, 0, 0), (9, 5, 7)], 100), rng.normal(size=(300, 2))
    with pytest.raises(ValueError, match="manifold_dim=1"):
        AfCEC(1).fit(wire).centerline(0)
    with pytest.raises(ValueError, match=r"no centre line\.$"):
        ManifoldClustering(random_state=0).fit(blob).centerline(0)


@pytest.mark.parametrize("units", [(1, 1, 1), (1e5, 1, 0)])
def test_a_column_of_mere_scatter_or_in_other_units_does_not_hide_the_curves(units):
    X, truth = strokes([(0, 0, 0), (30, 20, 0)], [(0, 20, 0), (30, 0, 0)])
    labels = ManifoldClustering(join="curves", random_state=0).fit_predict(X * units)
    assert adjusted_rand_score(truth, labels) > 0.93


def test_what_is_not_a_curve_is_reported():
    X = np.vstack([stroke(rng, [(0, 0), (30, 0)], 300), rng.normal((15, 15), 2, (200, 2))])
    with pytest.warns(UserWarning, match="cluster 1 do not lie along a curve"):
        ManifoldClustering(join="curves", random_state=0).fit(X)


def test_points_that_are_on_no_curve_are_reported():
    X = np.vstack(
        [stroke(np.random.default_rng(3), [(0, 0), (30, 0)], 100), [(2, 9), (15, -12), (28, 14), (9, 20)]]
    )
    with pytest.warns(UserWarning, match="4% of the points lie on no curve"):
        ManifoldClustering(join="curves", random_state=0).fit(X)


def test_curves_that_run_together_are_reported():
    x = np.linspace(-30, 30, 100)
    X, _ = strokes([(-30, 0), (30, 0)], np.column_stack([x, x**2 / 200]), n=600)
    with pytest.warns(UserWarning, match="0 and 1 run together"):
        ManifoldClustering(join="curves", random_state=0).fit(X)


def test_clutter_is_noise_and_the_curves_are_whole():
    X, truth = scene(arc(rng, (0, 0), 10, n=500, noise=0.1), stroke(rng, [(-15, -5), (15, 5)], 300))
    model = ManifoldClustering(join="curves", noise=True, random_state=0).fit(
        np.vstack([X, rng.uniform(-15, 15, (300, 2))])
    )
    assert model.n_clusters_ == 2
    assert adjusted_rand_score(truth, model.labels_[:800]) > 0.9
    assert np.mean(model.labels_[800:] == -1) > 0.85


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"join": "curve"}, "join must be"),
        ({"join": "curves", "manifold_dim": 2}, "manifold_dim cannot be 2"),
        ({"join": "curves", "family": "sphere", "tolerance": 1}, "whole manifolds already"),
        ({"tolerance": 0}, "tolerance must be a number above 0"),
        ({"tolerance": "4 cm"}, "tolerance must be a number above 0"),
    ],
)
def test_options_that_make_no_sense_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ManifoldClustering(**options).fit(rng.normal(size=(50, 3)))


@pytest.mark.parametrize(("field", "value"), [("rates", -1), ("variances", 0)])
def test_a_damaged_curve_does_not_load(field, value, tmp_path):
    afcec.save(fitted("crossing"), path := tmp_path / "model.json")
    text = json.loads(path.read_text())
    text["fitted"]["tubes_"][0][field]["values"][0] = value
    path.write_text(json.dumps(text))
    with pytest.raises(ValueError, match="a curve is invalid"):
        afcec.load(path)


def test_the_command_finds_curves_and_numbers_the_branches(tmp_path):
    data, out = tmp_path / "in.csv", tmp_path / "out.csv"
    X, truth = SCENES["T"][0]
    pd.DataFrame(X, columns=["a", "b"]).to_csv(data, index=False)
    run("fit", data, "--curves", "--labels", out)
    assert adjusted_rand_score(truth, pd.read_csv(out)["label"]) > 0.93
    assert "--curves" in run("fit", data, "--join", "--project", "--labels", out).stdout
    assert adjusted_rand_score(truth, pd.read_csv(out)["curve"]) > 0.93
    assert "--curves needs" in run("fit", data, "--curves", "--estimator", "cec", fails=True).stderr


@pytest.mark.slow
@needs_public_data
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("name", "target"), [("two_bumps", 0.97), ("dashes", 0.97), ("aircraft", 0.93)])
def test_real_curves_are_found(name, target):
    table = public(f"curves/{name}")
    labels = ManifoldClustering(join="curves", random_state=0).fit_predict(table[:, :-1])
    assert adjusted_rand_score(table[:, -1], labels) > target
