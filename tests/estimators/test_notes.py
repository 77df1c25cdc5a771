"""Every warning of a fit is one note, with a code and the clusters that it concerns."""

import pickle
import warnings

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import afcec
from afcec import AfCEC, FitWarning, ManifoldClustering, RegressionMixture
from afcec.datasets import make_circle

RING = make_circle(300, random_state=0)


def caught(model, *arguments, ignoring=None):
    with warnings.catch_warnings(record=True, action="always") as seen:
        if ignoring:
            warnings.simplefilter("ignore", ignoring)
        model.fit(*arguments)
    return [warning.message for warning in seen]


def two_bent_lines():
    x = np.tile(np.linspace(-1, 1, 150), 2)
    return x, np.repeat([0, 10], 150) + x**2 + np.random.default_rng(0).normal(0, 0.05, 300)


def test_a_note_about_several_clusters_is_given_once():
    model = RegressionMixture(2, errors="gaussian", random_state=0)
    (warning,) = [each for each in caught(model, *two_bent_lines()) if each.code == "misfit"]
    (note,) = [each for each in model.notes_ if each.code == "misfit"]
    assert note.clusters == (0, 1)
    assert "each of clusters 0, 1" in note
    assert warning.args == (note,)


def test_a_filter_takes_one_code_and_the_note_stays():
    model = AfCEC(3, max_iter=1, n_moves=0, random_state=0)
    far = np.vstack([RING, [1e9, 0]])
    assert {each.code for each in caught(model, far)} == {"convergence", "outliers"}
    assert [each.code for each in caught(model, far, ignoring=FitWarning.of("outliers"))] == ["convergence"]
    assert [each.code for each in caught(model, far, ignoring=ConvergenceWarning)] == ["outliers"]
    assert not caught(model, far, ignoring=FitWarning)
    assert {note.code for note in model.notes_ if note.warns} == {"convergence", "outliers"}


def test_a_warning_points_at_the_users_call():
    with pytest.warns(FitWarning) as seen:
        AfCEC(3, max_iter=1, n_moves=0, random_state=0).fit(RING)
    assert seen[0].filename == __file__


def test_a_fit_inside_another_does_not_warn_again():
    model = ManifoldClustering(random_state=0)
    codes = [each.code for each in caught(model, np.vstack([RING, [1e9, 0]]))]
    assert codes.count("outliers") == 1
    assert codes == [note.code for note in model.notes_ if note.warns]


def test_notes_and_warnings_survive_a_file_and_a_pickle(tmp_path):
    model = RegressionMixture(2, errors="gaussian", random_state=0)
    warning, *_ = caught(model, *two_bent_lines())
    afcec.save(model, tmp_path / "model.json")
    for copy in afcec.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model)):
        assert [vars(note) for note in copy.notes_] == [vars(note) for note in model.notes_]
    assert type(pickle.loads(pickle.dumps(warning))) is FitWarning.of(warning.code)
