import pickle

import attrs
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import afcec
from afcec import AfCEC
from support import algorithm_1, bent_blobs

X, START = bent_blobs(0)


QUICK = {"n_moves": 10, "n_init": 2}


@parametrize_with_checks(
    [
        AfCEC(**QUICK),
        afcec.CEC(**QUICK),
        afcec.AcaGMM(n_init=1),
        afcec.ManifoldClustering(estimator=AfCEC(manifold_dim="auto", **QUICK)),
    ]
)
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


def test_a_grid_search_over_a_pipeline_prefers_the_bent_family():
    pipeline = make_pipeline(StandardScaler(), AfCEC(3, random_state=0))
    grid = {"afcec__family": ["linear", afcec.get_family("quadratic")]}
    assert GridSearchCV(pipeline, grid, cv=3).fit(X).best_index_ == 1


def test_a_model_survives_pickling_and_cloning():
    model = AfCEC(3, family=afcec.get_family("polynomial", degree=3), random_state=0).fit(X)
    for copy in pickle.loads(pickle.dumps(model)), clone(model).fit(X):
        np.testing.assert_array_equal(copy.score_samples(X), model.score_samples(X))


def test_components_speak_in_the_users_units_and_names():
    time = np.linspace(0, 8, 200)
    frame = pd.DataFrame({"height [m]": 100 + 3 * time - 5 * time**2, "time": time})
    model = AfCEC(1, dependent_axis="height [m]").fit(frame)
    (component,) = model.components_
    assert component.equation == "height [m] = -5*time**2 + 3*time + 100"
    assert (component.dependent_axes, component.explanatory_axes) == ((0,), (1,))
    np.testing.assert_allclose([component.mean[0], component.covariance[0, 0]], [4, time.var()])
    assert component.equation in model.summary()
    assert model.summary().to_frame()["equation"].tolist() == [component.equation]
    assert model.n_parameters_ == 6
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        component.dependent_axes = (1,)


def test_column_names_stay_text_in_a_summary():
    summary = AfCEC(1).fit(pd.DataFrame(X, columns=["<b>", "\x1b[2J"])).summary()
    assert "<b>" in summary
    assert "\x1b" not in summary
    assert "<b>" not in summary._repr_html_()


def test_information_criteria_compare_directly_with_a_gaussian_mixture():
    ours, theirs = AfCEC(1, family="linear").fit(X), GaussianMixture(reg_covar=0).fit(X)
    for method in "score", "bic", "aic":
        assert getattr(ours, method)(X) == pytest.approx(getattr(theirs, method)(X))


def test_probabilities_follow_from_the_densities():
    model = algorithm_1(3).fit(X)
    joint = model.weights_ * np.exp([component.log_density(X) for component in model.components_]).T
    np.testing.assert_allclose(model.predict_proba(X), joint / joint.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(model.predict_proba([[1e200, -1e200]]), [model.weights_])


def test_a_sample_refits_to_the_model_that_it_came_from():
    model = algorithm_1(3).fit(bent_blobs(0, d=3)[0])
    points, labels = model.sample(60_000)
    refitted = algorithm_1(3, init=labels, max_iter=0).fit(points)
    np.testing.assert_allclose(refitted.weights_, model.weights_, atol=0.01)
    for a, b in zip(refitted.components_, model.components_, strict=True):
        assert a.residual_variance == pytest.approx(b.residual_variance, rel=0.05)
        np.testing.assert_allclose(a.covariance, b.covariance, rtol=0.05, atol=0.05)


def test_relative_weights_do_not_depend_on_their_scale():
    weights = np.random.default_rng(0).random(len(X))
    a, b = (algorithm_1(3).fit(X, sample_weight=w) for w in (weights / weights.sum(), weights * 1e3))
    np.testing.assert_array_equal(a.labels_, b.labels_)
    assert a.n_clusters_ == 3


@pytest.mark.parametrize("init", ["random", X[:3], START, list(START)])
def test_every_kind_of_start_descends(init):
    model = algorithm_1(3, init=init).fit(X)
    assert model.converged_
    assert model.cost_ == model.cost_history_[-1] < model.cost_history_[0]


def test_running_out_of_iterations_warns():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert algorithm_1(3, init=START, max_iter=1).fit(X).n_iter_ == 1


@pytest.mark.parametrize(("n", "most"), [(1, 1), (3, 1), (9, 2), (40, 10)])
def test_more_clusters_than_the_data_can_hold_are_reduced(n, most):
    model = AfCEC(1000, random_state=0).fit(X[:n])
    assert model.n_clusters_ <= most
    assert np.isfinite(model.score(X[:n]))


@pytest.mark.parametrize(
    "bad",
    [
        {"n_clusters": 0},
        {"n_clusters": 2.5},
        {"family": "nope"},
        {"family": 3},
        {"method": "soft"},
        {"init": "best"},
        {"init": [0, 1]},
        {"init": np.full((2, 2), np.nan)},
        {"init": START, "n_clusters": 2},
        {"n_init": 0},
        {"max_iter": -1},
        {"tol": np.nan},
        {"min_cluster_size": 1.5},
        {"reg_covar": -1},
        {"dependent_axis": 2},
        {"dependent_axis": "depth"},
        {"n_jobs": 0},
        {"random_state": "seed"},
    ],
    ids=lambda bad: next(iter(bad)),
)
def test_a_bad_parameter_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        AfCEC(**bad).fit(X)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([[0, 1], [2, np.nan]], "NaN, first at row 1 of column 'y'"),
        ([[-np.inf, 1], [2, 3]], "infinity, first at row 0"),
        (np.empty((0, 2)), "0 sample"),
        ([["a", "b"]], "must be numeric"),
        (pd.DataFrame({"x": [1, 2], "town": ["a", "b"]}), "not: 'town'"),
        (np.ma.masked_greater(X, 1), "masked"),
        (X * 1e200, "Rescale"),
    ],
)
def test_bad_data_is_explained(data, message):
    with pytest.raises(ValueError, match=message):
        AfCEC().fit(data)


@pytest.mark.parametrize("weights", [[1, 2], -np.ones(len(X)), np.zeros(len(X)), np.full(len(X), np.nan)])
def test_bad_weights_are_explained(weights):
    with pytest.raises(ValueError, match="sample_weight"):
        AfCEC().fit(X, sample_weight=weights)


def test_an_unfitted_model_says_so():
    for use in AfCEC().summary, AfCEC().sample:
        with pytest.raises(NotFittedError):
            use()
