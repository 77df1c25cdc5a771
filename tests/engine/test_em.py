"""Soft assignment: the one loop as EM, wherever the points are held."""

import dask.array
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp
from sklearn.mixture import GaussianMixture

import afcec
from afcec import CEC, AfCEC
from afcec_families import Spline, Symbolic
from support import Slowly, bent_blobs, needs_public_data, public, reference, seeds

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

QUADRATIC = afcec.get_family("quadratic")


def log_joint(X, weights, components):
    return np.array([np.log(w) + c.log_density(X) for w, c in zip(weights, components, strict=True)])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"family": Spline(3)},
        {"family": Symbolic("a*exp(b*x)")},
        {"family": "sphere"},
        {"rotate": True},
    ],
    ids=str,
)
def test_the_likelihood_never_falls(options):
    (X, start), steps = bent_blobs(1), []
    model = AfCEC(3, method="em", init=start, max_iter=12, callback=steps.append, **options).fit(X)
    likelihoods = [logsumexp(log_joint(X, step.weights, step.components), axis=0).mean() for step in steps]
    assert np.diff([*likelihoods, model.score(X)]).min() > -1e-9
    assert likelihoods[-1] > likelihoods[0] + 0.1


@pytest.mark.parametrize("covariance_type", ["full", "diag", "spherical"])
def test_cec_is_scikit_learns_gaussian_mixture(covariance_type):
    X, start = bent_blobs(2, 3)
    first = CEC(3, covariance_type=covariance_type, init=start, max_iter=0).fit(X)
    precisions = np.linalg.inv([c.covariance for c in first.components_])
    theirs = GaussianMixture(
        3,
        covariance_type=covariance_type,
        weights_init=first.weights_,
        means_init=[c.mean for c in first.components_],
        precisions_init={
            "full": precisions,
            "diag": precisions.diagonal(0, 1, 2),
            "spherical": precisions[:, 0, 0],
        }[covariance_type],
        reg_covar=0,
        tol=0,
        max_iter=20,
    ).fit(X)
    ours = CEC(3, covariance_type=covariance_type, method="em", init=start, tol=0, max_iter=20).fit(X)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-7)
    assert ours.bic(X) == pytest.approx(theirs.bic(X))


@settings(max_examples=10)
@given(seeds, st.integers(2, 3), st.booleans())
def test_both_paths_agree_and_the_cost_is_that_of_the_labels(seed, d, noise):
    X, start = bent_blobs(seed, d)
    weights = np.random.default_rng(seed).integers(1, 4, len(X))
    fast, general = (
        AfCEC(3, family=f, method="em", noise=noise, init=start, max_iter=15).fit(X, sample_weight=weights)
        for f in (QUADRATIC, Slowly(QUADRATIC))
    )
    assert (fast.path_, general.path_) == ("moments", "general")
    np.testing.assert_allclose(fast.cost_history_, general.cost_history_, atol=1e-8)
    np.testing.assert_array_equal(fast.labels_, fast.predict(X))
    best = fast.score_samples(X) + np.log(fast.predict_proba(X).max(axis=1))
    assert fast.cost_ == pytest.approx(-np.average(best, weights=weights))


@pytest.mark.slow
@needs_public_data
@pytest.mark.parametrize("name", ["dog", "fire"])
def test_the_search_beats_the_papers_likelihood(name):
    X, paper = public(name), reference()["paper"][name]
    # One seed in ten misses on fire, and which they are depends on the processor's rounding.
    scores = [AfCEC(paper["n_clusters"], method="em", random_state=seed).fit(X).score(X) for seed in range(9)]
    assert np.median(scores) * len(X) > paper["log_likelihood"]


def test_overlapping_clusters_are_right_in_memory_in_blocks_and_in_a_stream():
    # A hard partition would narrow the one and hollow out the other.
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40_000, 2)) * np.where(np.arange(40_000) % 2, 1, 3)[:, None]
    options = {"method": "em", "n_moves": 5, "n_init": 1, "tol": 1e-5, "random_state": 0}
    streamed = CEC(2, **options)
    for batch in np.split(X, 5):
        streamed.partial_fit(batch)
    for model in CEC(2, **options).fit(X), CEC(2, **options).fit(dask.array.from_array(X, 15_000)), streamed:
        np.testing.assert_allclose(
            sorted(c.covariance.trace() / 2 for c in model.components_), [1, 9], rtol=0.08
        )
        np.testing.assert_allclose(model.weights_, 0.5, atol=0.03)
        if model is not streamed:
            assert model.cost_ == pytest.approx(
                -log_joint(X, model.weights_, model.components_).max(0).mean()
            )
