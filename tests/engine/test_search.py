import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

import afcec
from afcec import AfCEC
from afcec.datasets import make_parabolas, make_spiral
from support import Slowly, Wave, algorithm_1, bent_blobs, brute_force_cost, seeds


@settings(max_examples=4)
@given(seeds, st.integers(1, 3))
def test_no_single_move_improves_on_hartigan(seed, d):
    X, start = bent_blobs(seed, d, n=45)
    weights = np.random.default_rng(seed).integers(1, 3, len(X))
    options = {"dependent_axis": 0, "min_cluster_size": 0, "tol": 0}
    model = algorithm_1(3, method="hartigan", init=start, **options).fit(X, sample_weight=weights)
    sizes = np.bincount(model.labels_, weights)
    for row, own in enumerate(model.labels_):
        for other in set(range(model.n_clusters_)) - {own} if sizes[own] - weights[row] >= 2 * d else ():
            moved = np.where(np.arange(len(X)) == row, other, model.labels_)
            rival = algorithm_1(3, init=moved, max_iter=0, **options).fit(X, sample_weight=weights)
            assert rival.cost_ > model.cost_ - 1e-8


def test_hartigan_beats_lloyd_and_the_search_beats_both():
    X = make_spiral(400, random_state=0)
    lloyd, hartigan = (algorithm_1(10, method=method).fit(X) for method in ("lloyd", "hartigan"))
    searched = algorithm_1(10, method="hartigan", n_moves="auto").fit(X)
    assert searched.cost_ < hartigan.cost_ < lloyd.cost_
    assert searched.cost_ == pytest.approx(brute_force_cost(X, searched.labels_), abs=1e-3)
    assert searched.n_clusters_ <= 10
    np.testing.assert_array_equal(searched.labels_, searched.predict(X))


def test_hartigan_says_where_it_does_not_apply():
    with pytest.raises(ValueError, match="does not apply to the family 'spline'"):
        AfCEC(family="spline", method="hartigan").fit(make_spiral(100))


@pytest.mark.parametrize("k", [2, 5, 8])
def test_auto_finds_the_number_of_planted_parabolas(k):
    found = [
        AfCEC(random_state=s).fit(make_parabolas(400 * k, n_curves=k, random_state=s)[0]) for s in range(5)
    ]
    assert sum(model.n_clusters_ == k for model in found) >= 4


@pytest.mark.parametrize(("n", "d"), [(60, 2), (300, 2), (1000, 3), (40_000, 2)])
def test_auto_finds_one_cluster_in_one_blob(n, d):
    assert AfCEC(random_state=0).fit(np.random.default_rng(0).normal(size=(n, d))).n_clusters_ == 1


def test_auto_grows_to_thirty_blobs_unless_it_is_capped():
    X = np.random.default_rng(0).normal(12 * np.argwhere(np.ones((5, 6))).repeat(50, axis=0))
    assert AfCEC(random_state=0).fit(X).n_clusters_ == 30
    assert AfCEC(max_clusters=7, random_state=0).fit(X).n_clusters_ <= 7


def test_the_search_serves_the_general_path():
    X, truth = make_parabolas(600, n_curves=3, random_state=1)
    model = AfCEC(family=Slowly(afcec.get_family("quadratic")), random_state=0).fit(X)
    assert model.n_clusters_ == 3
    assert adjusted_rand_score(truth, model.labels_) > 0.8


@pytest.mark.parametrize(
    "family", ["quadratic", Slowly(afcec.get_family("quadratic"))], ids=["moments", "general"]
)
@pytest.mark.parametrize("is_weighted", [False, True])
def test_a_large_input_is_searched_on_a_sample_and_finished_on_all_rows(family, is_weighted):
    X, truth = make_parabolas(20_000, n_curves=3, random_state=1)
    X, truth = X[truth.argsort()], np.sort(truth)
    weights, stages = 1 + is_weighted * (np.arange(len(X)) % 2), []
    model = AfCEC(3, family=family, n_moves=12, callback=lambda p: stages.append(p.stage), random_state=0)
    model.fit(X, sample_weight=weights)
    assert stages[-1] == "all rows"
    assert adjusted_rand_score(truth, model.labels_) > 0.8
    np.testing.assert_array_equal(model.labels_, model.predict(X))
    assert model.cost_ == pytest.approx(
        brute_force_cost(X.repeat(weights, 0), model.labels_.repeat(weights)), abs=1e-5
    )


def test_a_callback_sees_every_iteration_and_a_bar_goes_to_standard_error(capsys):
    X, start = bent_blobs(0)
    seen = []
    model = algorithm_1(3, family=Wave(), init=start, callback=seen.append, verbose=True).fit(X)
    assert [progress.iteration for progress in seen] == list(range(model.n_iter_ + 1))
    np.testing.assert_allclose([progress.cost for progress in seen], model.cost_history_)
    np.testing.assert_array_equal(seen[-1].predict(X), model.labels_)
    assert seen[0].components != seen[-1].components
    printed = capsys.readouterr()
    assert "100%" in printed.err
    assert not printed.out


@pytest.mark.parametrize("copies", [5, 100])
def test_repeating_every_row_is_no_evidence_for_more_clusters(copies):
    X = make_parabolas(400, n_curves=2, random_state=0)[0]
    assert AfCEC(random_state=0).fit(X, sample_weight=np.full(400, copies)).n_clusters_ == 2
    assert AfCEC(random_state=0).fit(X.repeat(copies, axis=0)).n_clusters_ == 2
