import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.mixture import GaussianMixture

from afcec import CEC, AfCEC, FixedCovariance, FixedEigenvalues, FixedMean, FixedRadius
from support import bent_blobs, needs_public_data, public, reference, seeds

MODELS = {
    **{name: name for name in ("full", "diag", "spherical")},
    "fixed_covariance": FixedCovariance([[2, 1], [1, 3]]),
    "fixed_radius": FixedRadius(1.5),
    "fixed_eigenvalues": FixedEigenvalues([0.1, 0.22]),
    "fixed_mean": FixedMean([0, 0]),
}


@needs_public_data
@pytest.mark.parametrize("name", ["ball1", "mouse1"])
def test_every_energy_matches_r(name):
    for model, energy in reference()["cec_r"]["one_cluster"][name].items():
        assert CEC(1, covariance_type=MODELS[model]).fit(public(name)).cost_ == pytest.approx(
            energy, abs=1e-6
        )


@needs_public_data
@pytest.mark.filterwarnings("ignore:A cluster of about")
@pytest.mark.parametrize("name", ["dog", "fire", "cat", "airplane", "mixShapes"])
def test_a_default_fit_is_no_worse_than_r(name):
    peer = reference()["cec_r"]["clusterings"][name]
    assert CEC(peer["n_clusters"], random_state=0).fit(public(name)).cost_ <= peer["cost"] + 1e-4


@pytest.mark.slow
@needs_public_data
@pytest.mark.filterwarnings("ignore:A cluster of about")
def test_no_seed_leaves_one_of_four_gaussians_in_pieces():
    # R gains its last two nats by a speck inside a Gaussian, which about half of the seeds find.
    peer, X = reference()["cec_r"]["clusterings"]["fourGaussians"], public("fourGaussians")
    costs = np.array([CEC(peer["n_clusters"], random_state=seed).fit(X).cost_ for seed in range(8)])
    assert costs.max() < peer["cost"] + 2.5 / len(X)
    assert costs.min() <= peer["cost"] + 1e-4


@pytest.mark.filterwarnings("ignore:Hartigan")
@given(seeds, st.integers(1, 4), st.sampled_from(["lloyd", "hartigan"]))
def test_full_covariances_are_the_linear_family(seed, d, method):
    X, start = bent_blobs(seed, d)
    plain, bent = (
        CEC(3, init=start, method=method).fit(X),
        AfCEC(3, family="linear", init=start, method=method).fit(X),
    )
    np.testing.assert_array_equal(plain.labels_, bent.labels_)
    assert plain.bic(X) == pytest.approx(bent.bic(X))


@pytest.mark.parametrize("name", ["full", "diag", "spherical"])
def test_one_cluster_is_scikit_learns_gaussian(name):
    X, _ = bent_blobs(0, 3)
    theirs = GaussianMixture(covariance_type=name, reg_covar=0).fit(X)
    assert CEC(1, covariance_type=name).fit(X).bic(X) == pytest.approx(theirs.bic(X))


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_every_model_descends_on_the_fast_path_to_its_true_cost(model):
    X, start = bent_blobs(1)
    fitted = CEC(3, covariance_type=model, init=start, tol=0).fit(X)
    joint = [
        np.log(w) + stats.multivariate_normal(c.mean, c.covariance).logpdf(X)
        for w, c in zip(fitted.weights_, fitted.components_, strict=True)
    ]
    assert fitted.cost_ == pytest.approx(-np.max(joint, axis=0).mean())
    assert (np.diff(fitted.cost_history_) > 1e-9).sum() <= 3 - fitted.n_clusters_
    assert fitted.path_ == "moments"


@pytest.mark.parametrize("seed", range(3))
def test_a_list_gives_each_cluster_its_own_model(seed):
    rng = np.random.default_rng(seed)
    shapes = [[2, 2], [0.2, 0.2], [3, 0.1], [0.1, 3]]
    X = np.vstack([rng.normal([15 * i, 0], shape, (150, 2)) for i, shape in enumerate(shapes)])
    needle = FixedEigenvalues([9, 0.01])
    fitted = CEC(covariance_type=[needle, FixedRadius(0.04), needle, FixedRadius(4)], random_state=seed).fit(
        X
    )
    found = [component.model for component in sorted(fitted.components_, key=lambda c: c.mean[0])]
    assert found == [FixedRadius(4), FixedRadius(0.04), needle, needle]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance_type": "tied"}, "covariance_type must be"),
        ({"covariance_type": FixedMean([0, 0, 0])}, "must list 2 numbers"),
        ({"covariance_type": ["full", "diag"], "n_clusters": 3}, "one model for each cluster"),
        ({"covariance_type": "diag", "method": "hartigan"}, "applies only"),
    ],
)
def test_a_bad_model_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        CEC(**options).fit(bent_blobs(0)[0])


def test_a_covariance_must_be_positive_definite():
    with pytest.raises(ValueError, match="positive definite"):
        FixedCovariance([[1, 2], [2, 1]])
