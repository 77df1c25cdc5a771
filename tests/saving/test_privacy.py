"""A file holds no row and no group unless it is asked to, and works all the same."""

import json
import re

import attrs
import numpy as np
import pandas as pd
import pytest

import afcec
from afcec import AfCEC, ManifoldClustering, RegressionMixture
from afcec.datasets import make_parabolas
from afcec.saving.privacy import without_data
from afcec_families import Implicit
from support import arc, run

_rng = np.random.default_rng(0)
RINGS = np.vstack([arc(_rng, [0, 0], 1), arc(_rng, [1.2, 0], 1)])
BLOBS = _rng.normal(size=(300, 2)) + np.repeat([[0, 0], [9, 0]], 150, axis=0)
PATIENTS = pd.DataFrame({"who": [f"patient{i // 6}" for i in range(60)], "x": np.arange(60) % 6})
PATIENTS["y"] = _rng.normal(_rng.normal(0, 2, 10).repeat(6) + PATIENTS.x, 0.2)


def saved(model, path, **options):
    afcec.save(model, path / "m.json", **options)
    return (path / "m.json").read_text(), afcec.load(path / "m.json")


def n_values_of(X, text):
    """How many of some values a text holds, to ten digits."""
    numbers = np.array(re.findall(r"-?\d+\.\d+(?:e-?\d+)?", text), float)
    return np.isin(X.round(10), numbers.round(10)).sum()


@pytest.mark.parametrize(
    ("model", "X"),
    [
        (ManifoldClustering(), RINGS),
        (ManifoldClustering(), BLOBS),
        (AfCEC(3), RINGS),
        (AfCEC(1, family=Implicit("(x - a)^2 + (y - b)^2 = r^2")), arc(_rng, [0, 0], 1, noise=0)),
    ],
    ids=["curves", "bodies", "pieces", "exact circle"],
)
def test_a_model_holds_no_row_and_predicts_as_it_did(model, X, tmp_path):
    text, loaded = saved(model.set_params(random_state=0).fit(X), tmp_path)
    assert n_values_of(X, text) == 0
    probes = np.vstack([X, np.random.default_rng(1).uniform(-3, 12, (500, 2))])
    np.testing.assert_array_equal(loaded.predict_proba(probes), model.predict_proba(probes))


def test_a_stream_carries_on_without_its_rows(tmp_path):
    X = make_parabolas(8000, random_state=0)[0]
    steady = AfCEC(random_state=0)
    for batch in np.split(X[:4000], 4):
        steady.partial_fit(batch)
    text, resumed = saved(steady, tmp_path)
    assert n_values_of(X, text) == 0
    assert n_values_of(X, saved(steady, tmp_path, include_data=True)[0]) == 8000
    for batch in np.split(X[4000:], 4):
        steady.partial_fit(batch), resumed.partial_fit(batch)
    assert resumed.n_clusters_ == steady.n_clusters_
    assert resumed.score(X) == pytest.approx(steady.score(X), abs=0.01)


@attrs.frozen
class Ball(afcec.Density):
    centre: tuple
    n_parameters = 2

    def log_density(self, X):
        return -0.5 * ((X - self.centre) ** 2).sum(axis=1) - np.log(2 * np.pi)


class Balls(afcec.ManifoldFamily):
    density = Ball

    def fit(self, X, sample_weight):
        return Ball(tuple(np.average(X, 0, sample_weight)))


def test_a_density_that_cannot_be_sampled_gets_rows_like_its_own():
    model = AfCEC(2, family=Balls(), random_state=0).fit(BLOBS)
    draws = without_data(model, vars(model))["stream_"].reservoir.X
    assert not np.isin(draws, BLOBS).any()
    np.testing.assert_allclose(np.cov(draws.T), np.cov(BLOBS.T), rtol=0.2, atol=0.4)


def test_groups_are_saved_only_on_request(tmp_path):
    known = PATIENTS.x, PATIENTS.y, PATIENTS.who
    model = RegressionMixture(1, varying=["level"], errors="gaussian").fit(*known[:2], groups=known[2])
    text, loaded = saved(model, tmp_path)
    assert "patient" not in text
    assert n_values_of(model.group_parameters_.level.to_numpy(), text) == 0
    np.testing.assert_array_equal(loaded.fitted_values(*known), model.fitted_values(*known))
    with pytest.raises(AttributeError, match="include_data"):
        _ = loaded.group_parameters_


@pytest.mark.parametrize("flags", [[], ["--include-data"]])
def test_the_command_saves_groups_only_on_request(flags, tmp_path):
    PATIENTS.to_csv(table := tmp_path / "in.csv", index=False)
    run("regress", table, "y = a + b*x", "--groups", "who", "-k", 1, "-m", tmp_path / "m.json", *flags)
    assert ("patient3" in json.dumps(json.loads((tmp_path / "m.json").read_text()))) == bool(flags)
