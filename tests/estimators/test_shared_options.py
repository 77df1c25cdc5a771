"""An option has one name and one meaning in every estimator that it makes sense for."""

import json

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from afcec import CEC, AcaGMM, AfCEC, FixedRadius, ManifoldClustering, RegressionMixture
from support import arc, run, scene

_rng = np.random.default_rng(0)
_x = _rng.normal(5, 2, (2, 80))
LINES, TRUTH = scene(*(np.column_stack([x, _rng.normal(x / 2 + 9 * i, 0.2)]) for i, x in enumerate(_x)))
ESTIMATORS = [AfCEC(), CEC(), AcaGMM(n_init=1), ManifoldClustering(), RegressionMixture(errors="gaussian")]


def fitted(model, X=LINES, **options):
    model = clone(model).set_params(random_state=0, **options)
    return model.fit(*X.T) if isinstance(model, RegressionMixture) else model.fit(X)


@pytest.mark.parametrize("model", ESTIMATORS, ids=type)
@pytest.mark.parametrize(("n_clusters", "expected"), [("auto", 2), (None, 2), (1, 1)])
def test_n_clusters(model, n_clusters, expected):
    model = fitted(model, n_clusters=n_clusters)
    assert model.n_clusters_ == expected
    assert isinstance(model.notes_, tuple)


def test_acagmm_has_one_name_for_the_count():
    assert AcaGMM(3).n_clusters == 3
    assert "n_components" not in AcaGMM().get_params()


@pytest.mark.parametrize("model", [AfCEC(), CEC(), AcaGMM(n_init=1), ManifoldClustering()], ids=type)
def test_a_warning_about_the_result_is_a_note_too(model):
    with pytest.warns(UserWarning, match="1 point.s. lie over") as raised:
        model = fitted(model, np.vstack([LINES, [1e9, 0]]))
    assert model.notes_ == (str(raised[0].message),)
    assert model.notes_[0] in model.summary()


@pytest.mark.parametrize("covariance_type", ["full", "diag", ["spherical", FixedRadius(0.04)]], ids=str)
def test_cec_sets_noise_aside(covariance_type):
    rng = np.random.default_rng(0)
    X, truth = scene(
        rng.uniform(-9, 9, (100, 2)), rng.normal(3, 0.5, (150, 2)), rng.normal(-3, 0.2, (150, 2))
    )
    model = fitted(CEC(covariance_type=covariance_type, noise=True), X)
    assert np.mean((model.labels_ == -1) == (truth == 0)) > 0.97
    deviations = sorted(c.covariance[0, 0] ** 0.5 for c in model.components_)
    assert deviations == pytest.approx([0.2, 0.5], rel=0.15)


def test_manifold_clustering_hands_its_options_to_the_pieces(capsys):
    rng = np.random.default_rng(0)
    X = np.vstack([arc(rng, (0, 0), 1, noise=0.01), rng.uniform(-3, 3, (60, 2))])
    options = {"family": "cubic", "manifold_dim": 1, "noise": True, "n_jobs": 1}
    model = fitted(ManifoldClustering(verbose=True, **options), X)
    assert "100%" in capsys.readouterr().err
    assert model.summary() == fitted(ManifoldClustering(estimator=AfCEC(**options)), X).summary()
    mixed = fitted(ManifoldClustering(estimator=AfCEC(family="linear"), noise=True), X).pieces_
    assert (mixed.family, mixed.noise) == ("linear", True)


@pytest.mark.parametrize("init", [TRUTH, [[5, 2], [5, 12]], "k-means++"], ids=["labels", "centres", "seeds"])
def test_a_regression_starts_where_it_is_told(init):
    model = fitted(RegressionMixture(2, errors="gaussian", init=init, max_iter=0))
    assert adjusted_rand_score(TRUTH, model.labels_) > (0.2 if isinstance(init, str) else 0.99)
    assert (model.n_clusters_, model.n_iter_) == (2, 0)


def test_a_regression_stops_when_it_is_told_and_calls_back():
    start, steps = TRUTH ^ (np.arange(160) % 4 == 0), []
    model = RegressionMixture(2, errors="gaussian", init=start, callback=steps.append)
    with pytest.warns(ConvergenceWarning, match="raise max_iter"):
        assert model.set_params(max_iter=1).fit(*LINES.T).n_iter_ == 1
    assert model.set_params(max_iter=300, tol=1).fit(*LINES.T).n_iter_ == 1
    model.set_params(tol=1e-6, init=TRUTH).fit(*LINES.T)
    assert adjusted_rand_score(TRUTH, steps[-1].predict(LINES)) == 1
    assert steps[-1].components[1].parameters["intercept"] == pytest.approx(9, abs=0.2)


@pytest.mark.parametrize(
    "arguments",
    [
        ["fit", "--estimator", "acagmm", "-k", "auto", "--n-init", 1],
        ["fit", "--estimator", "cec", "--noise", "--init", "random"],
        ["fit", "--join", "-k", "auto", "--noise", "--family", "linear"],
        ["regress", "--max-iter", 50, "--tol", 1e-4, "--init", "k-means++", "-k", 2, "--errors", "gaussian"],
    ],
    ids=str,
)
def test_the_commands_have_them_too(arguments, tmp_path):
    np.save(tmp_path / "lines.npy", LINES)
    facts = json.loads(run(*arguments, tmp_path / "lines.npy", "--seed", 0, "--json").stdout)
    assert (facts["n_clusters"], facts["notes"]) == (2, [])
