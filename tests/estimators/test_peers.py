"""Our figures against the paper's and the R packages', on the public data."""

import runpy

import pytest

from afcec import AfCEC
from support import algorithm_1, needs_public_data, public, reference, shared_file

pytestmark = needs_public_data


@pytest.mark.parametrize("name", ["dog", "airplane"])
def test_the_cost_of_a_partition_matches_r_afcec(name):
    labels = public(f"{name}.r-partition")
    model = algorithm_1(len(set(labels)), init=labels, max_iter=0).fit(public(name))
    assert model.cost_ == pytest.approx(reference()["partitions"][name], abs=1e-6)
    assert model.path_ == "moments"


@pytest.mark.parametrize("name", ["ball1", "mouse1"])
def test_one_linear_cluster_matches_r_cec(name):
    model = algorithm_1(1, family="linear").fit(public(name))
    assert model.cost_ == pytest.approx(reference()["cec_r"]["one_cluster"][name]["full"], abs=1e-6)


@pytest.mark.parametrize("name", ["dog", "fire"])
def test_restarts_reach_the_papers_likelihood(name):
    X, paper = public(name), reference()["paper"][name]
    model = algorithm_1(paper["n_clusters"], n_init=500).fit(X)
    assert model.score(X) * len(X) >= 0.99 * paper["log_likelihood"]


@pytest.mark.parametrize("name", ["dog", "fire", "cat", "spiral", "parabolic", "chainlink", "airplane"])
def test_a_default_fit_beats_r_afcec_by_the_independent_scorer(name):
    X, peer = public(name), reference()["afcec_r"]["sets"][name]
    score = runpy.run_path(str(shared_file("score.py")))["cost"]
    assert score(X, AfCEC(peer["n_clusters"], random_state=0).fit(X).labels_) < peer["cost"]
