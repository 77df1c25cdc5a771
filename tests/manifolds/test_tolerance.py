import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import afcec
from afcec import ManifoldClustering
from afcec_families import Implicit
from support import arc, needs_public_data, public, run, scene, stroke

PLANES = {"family": "linear", "noise": True, "random_state": 0}


def corner(rng):
    """A floor and two walls that bow a little, each scanned in separate patches, and a heap of clutter."""
    faces = []
    for axis in range(3):
        points = np.vstack([rng.normal(centre, 0.35, (200, 3)) for centre in (1.5, (5, 2, 2), (2, 5, 5))])
        points[:, axis] = 0.015 * np.sin(1.5 * points.sum(axis=1)) + rng.normal(0, 0.002, 600)
        faces.append(points)
    X, truth = scene(*faces)
    return np.vstack([X, rng.normal(3, 0.4, (200, 3))]), np.append(truth, [-1] * 200)


def test_each_face_is_one_plane_however_unevenly_it_is_scanned(tmp_path):
    X, truth = corner(np.random.default_rng(0))
    assert ManifoldClustering(**PLANES).fit(X).n_clusters_ > 3
    afcec.save(ManifoldClustering(tolerance=0.04, **PLANES).fit(X), tmp_path / "room.json")
    model = afcec.load(tmp_path / "room.json")
    assert model.piece_labels_.tolist() == [0, 1, 2]
    assert adjusted_rand_score(truth, model.labels_) > 0.98
    assert sorted(piece.dependent_axes for piece in model.components_) == [(0,), (1,), (2,)]
    assert model.project(X)["distance"].max() <= 0.04
    np.testing.assert_array_equal(model.predict([[1.5, 1.5, 0.025], [1.5, 1.5, 0.06]]) == -1, [False, True])


def test_a_wall_is_measured_across_itself_with_no_tolerance_too():
    X = np.random.default_rng(1).uniform(0, (4, 0.02, 3), (600, 3)) @ [
        [0.8, 0.6, 0],
        [-0.6, 0.8, 0],
        [0, 0, 1],
    ]
    model = ManifoldClustering(family="linear", random_state=0).fit(X)
    assert model.project(X)["distance"].max() < 0.015


def test_a_step_above_the_tolerance_parts_two_floors():
    rng = np.random.default_rng(2)
    X, truth = scene(*(rng.uniform((0, 0, h), (4, 4, h + 0.01), (400, 3)) for h in (0, 0.2)))
    assert adjusted_rand_score(truth, ManifoldClustering(tolerance=0.04, **PLANES).fit_predict(X)) == 1
    assert ManifoldClustering(tolerance=0.15, **PLANES).fit(X).n_clusters_ == 1


@pytest.mark.parametrize("join", ["shapes", "curves"])
def test_far_stretches_of_one_line_are_one_manifold(join):
    rng = np.random.default_rng(3)
    paths = [(0, 0), (10, 5)], [(80, 40), (90, 45)], [(30, 40), (40, 25)]
    X = np.vstack([stroke(rng, path, 150) for path in paths])
    model = ManifoldClustering(join=join, family="linear", random_state=0)
    assert model.fit(X).n_clusters_ == 3
    assert model.set_params(tolerance=0.4).fit_predict(X).tolist() == [0] * 300 + [1] * 150


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", ["sphere", Implicit("(x - a)^2 + (y - b)^2 = r^2")], ids=["sphere", "equation"]
)
def test_a_circle_that_is_not_quite_round_is_one_shape(family):
    rng = np.random.default_rng(4)
    ring = arc(rng, (0, 0), 1, n=600, noise=0.002) * (1.03, 1)
    X, truth = scene(ring, arc(rng, (1, 0), 0.6, n=300, noise=0.002))
    arcs = afcec.AfCEC(6, family=family, random_state=0)
    assert arcs.fit(X).n_clusters_ > 2
    model = ManifoldClustering(estimator=arcs, tolerance=0.04).fit(X)
    assert sorted(model.piece_labels_) == [0, 1]
    assert adjusted_rand_score(truth, model.labels_) > 0.9
    assert model.summary().to_frame()["length"].tolist() == pytest.approx([6.38, 3.77], rel=0.05)


@pytest.mark.filterwarnings("ignore:1 point")
def test_a_far_stray_does_not_turn_a_curve_into_noise():
    x = np.linspace(0, 1, 200)
    X = np.vstack([np.random.default_rng(7).normal(np.column_stack([x, x**2]), 0.005), [[1e7, 1e7]]])
    assert ManifoldClustering(tolerance=0.05, noise=True, random_state=0).fit_predict(X).tolist() == [
        0
    ] * 200 + [-1]


def test_a_tolerance_below_the_scatter_is_reported():
    X = np.random.default_rng(5).normal(0, (2, 2, 0.1), (400, 3))
    with pytest.warns(UserWarning, match="thicker than the tolerance, 0.01"):
        ManifoldClustering(tolerance=0.01, **PLANES).fit(X)


def test_the_command_takes_a_tolerance(tmp_path):
    (X, truth), data, out = corner(np.random.default_rng(6)), tmp_path / "in.csv", tmp_path / "out.csv"
    pd.DataFrame(X, columns=list("xyz")).to_csv(data, index=False)
    run("fit", data, "--family", "linear", "--noise", "--tolerance", 0.04, "--labels", out)
    assert adjusted_rand_score(truth, pd.read_csv(out)["label"]) > 0.98


@pytest.mark.slow
@needs_public_data
def test_the_faces_of_a_real_room():
    scan = public("geometry/room")
    labels, is_scored = ManifoldClustering(tolerance=0.04, **PLANES).fit_predict(scan[:, :3]), scan[:, 3] >= 0
    assert adjusted_rand_score(scan[is_scored, 3], labels[is_scored]) > 0.9
