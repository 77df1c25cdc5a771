import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.spatial.distance import cdist
from scipy.stats import spearmanr

import afcec
from afcec import AfCEC, ManifoldClustering
from support import arc, run


def parabola(n=400, noise=0.05):
    rng = np.random.default_rng(0)
    x = np.append([-1, 1], rng.uniform(-1, 1, n))
    return np.column_stack([x, rng.normal(x**2, noise)])


@pytest.mark.slow
def test_a_conical_spiral_is_measured_along_its_whole_length():
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 6 * np.pi, 2000)
    X = rng.normal(np.column_stack([(1 + 0.3 * t) * np.cos(t), (1 + 0.3 * t) * np.sin(t), 0.5 * t]), 0.08)
    model = ManifoldClustering(random_state=0).fit(X)
    length = quad(lambda t: np.sqrt((1 + 0.3 * t) ** 2 + 0.09 + 0.25), 0, 6 * np.pi)[0]
    table = model.project(X)
    assert abs(spearmanr(t, table["position"])[0]) > 0.999
    assert model.summary().to_frame()["length"].iloc[0] == pytest.approx(length, rel=0.02)
    assert np.sqrt(np.mean(table["distance"] ** 2)) == pytest.approx(0.08 * np.sqrt(2), rel=0.1)


@pytest.mark.parametrize("model", [ManifoldClustering(), AfCEC(1, family="sphere")], ids=["joined", "sphere"])
@pytest.mark.parametrize("noise", [0.03, 0.25])
def test_a_ring_has_one_closed_line(model, noise, tmp_path):
    X = arc(np.random.default_rng(1), (3, 4), 2, n=800, noise=noise)
    line = model.set_params(random_state=0).fit(X).centerline(0, 100)
    assert line.shape == (100, 2)
    np.testing.assert_allclose(line[0], line[-1], atol=1e-6)
    np.testing.assert_allclose(np.hypot(*(line - (3, 4)).T), 2, atol=0.6 * noise)
    np.testing.assert_allclose(np.hypot(*np.diff(line, axis=0).T), 4 * np.pi / 99, rtol=0.03)
    afcec.save(model, tmp_path / "ring.json")
    np.testing.assert_allclose(afcec.load(tmp_path / "ring.json").centerline(0, 100), line)


@pytest.mark.parametrize("options", [{}, {"rotate": True}, {"family": "spline"}])
def test_the_nearest_point_of_a_curve_agrees_with_brute_force(options):
    X = parabola()
    model = AfCEC(1, random_state=0, **options).fit(X)
    line, table = model.centerline(0, 20_000), model.project(X)
    distances, length = cdist(X, line), np.hypot(*np.diff(line, axis=0).T).sum()
    assert length == pytest.approx(np.sqrt(5) + np.arcsinh(2) / 2, rel=0.04)
    np.testing.assert_allclose(table["distance"], distances.min(axis=1), atol=2e-4)
    np.testing.assert_allclose(table["position"], distances.argmin(axis=1) * length / 19_999, atol=2e-3)
    np.testing.assert_allclose(table[["x", "y"]], line[distances.argmin(axis=1)], atol=2e-3)


def test_a_surface_has_a_distance_and_no_position():
    rng = np.random.default_rng(2)
    directions = rng.normal(size=(300, 3))
    X = rng.normal(2 * directions / np.linalg.norm(directions, axis=1, keepdims=True), 0.05)
    model = AfCEC(1, family="sphere").fit(X)
    table, (sphere,) = model.project(X), model.components_
    assert table["position"].isna().all()
    expected = np.abs(np.linalg.norm(X - sphere.centre, axis=1) - sphere.radius)
    np.testing.assert_allclose(table["distance"], expected, atol=1e-5)
    with pytest.raises(ValueError, match="not a curve"):
        model.centerline(0)


def test_a_filled_or_branched_shape_has_no_line():
    rng = np.random.default_rng(3)
    comb = [rng.uniform((0, 3 * i), (8, 3 * i + 0.6), (250, 2)) for i in range(4)]
    for X in rng.uniform(0, 1, (1500, 2)), np.vstack([*comb, rng.uniform((-0.6, 0), (0, 9.6), (300, 2))]):
        with pytest.raises(ValueError, match="not a curve"):
            ManifoldClustering(1, random_state=0).fit(X).centerline(0)


def test_a_frame_keeps_its_names_and_its_index_and_noise_has_only_a_label():
    X = np.vstack([parabola(), np.random.default_rng(4).uniform(-5, 5, (40, 2))])
    frame = pd.DataFrame(X, columns=["distance", "height"], index=np.arange(len(X)) + 7)
    model = AfCEC(1, noise=True, random_state=0).fit(frame)
    table = model.project(frame)
    assert list(table) == ["cluster", "position", "distance", "distance_", "height"]
    assert table.index.equals(frame.index)
    assert table.iloc[:, 1:].isna().all(axis=1).tolist() == (model.labels_ == -1).tolist()
    with pytest.raises(ValueError, match="no cluster 1"):
        model.centerline(1)


def test_the_command_adds_the_projection_to_its_labels(tmp_path):
    data, labels, model = (tmp_path / name for name in ("in.csv", "out.csv", "model.json"))
    pd.DataFrame(parabola(), columns=["a", "b"]).to_csv(data, index=False)
    run("fit", data, "--join", "--project", "--labels", labels, "--model", model)
    table = pd.read_csv(labels)
    assert list(table) == ["a", "b", "position", "distance", "nearest_a", "nearest_b", "label"]
    assert abs(spearmanr(table["a"], table["position"])[0]) > 0.999
    assert run("predict", data, "-m", model, "--project").stdout == labels.read_text()
    assert "needs --labels" in run("fit", data, "--project", fails=True).stderr
