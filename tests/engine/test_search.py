import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

import afcec
from afcec import AfCEC
from afcec.datasets import make_parabolas, make_spiral
from afcec.engine.search.cuts import best_cut
from rings import Rings
from support import (
    Slowly,
    Wave,
    algorithm_1,
    arc,
    bent_blobs,
    brute_force_cost,
    holds_for_seeds,
    needs_public_data,
    public,
    scene,
    seeds,
)


@pytest.mark.slow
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
    assert "\r" not in printed.err
    assert not printed.out


@pytest.mark.parametrize("copies", [5, 100])
def test_repeating_every_row_is_no_evidence_for_more_clusters(copies):
    X = make_parabolas(400, n_curves=2, random_state=0)[0]
    assert AfCEC(random_state=0).fit(X, sample_weight=np.full(400, copies)).n_clusters_ == 2
    assert AfCEC(random_state=0).fit(X.repeat(copies, axis=0)).n_clusters_ == 2


def test_twin_wires_are_parted():
    rng = np.random.default_rng(0)
    t = rng.uniform(-100, 100, (8, 150))
    wire = np.arange(8)[:, None]
    X = rng.normal(np.stack([t, 0.6 * t + 9 * (wire // 2) + 0.4 * (wire % 2), t**2 / 900], axis=2), 0.03)
    labels = AfCEC(8, manifold_dim=1, random_state=0).fit_predict(X.reshape(-1, 3))
    assert adjusted_rand_score(np.repeat(range(8), 150), labels) == 1


@pytest.mark.slow
@pytest.mark.parametrize("family", ["linear", "sphere", Rings()], ids=["linear", "sphere", "plugin"])
def test_thin_shapes_are_found_in_as_much_clutter(family):
    rng = np.random.default_rng(0)
    shapes = [arc(rng, [x, 0], 1, n=70, noise=0.01) for x in (-0.6, 0.6)]
    if family == "linear":
        shapes = [rng.normal(np.outer(rng.uniform(-1, 1, 70), [1.6, slope]), 0.01) for slope in (1, -0.5)]
    X, truth = scene(rng.uniform([-1.7, -1.1], [1.7, 1.1], (140, 2)), *shapes)

    def finds_both(seed):
        model = AfCEC(family=family, noise=True, random_state=seed).fit(X)
        return model.n_clusters_ == 2 and adjusted_rand_score(truth, model.labels_) > 0.7

    assert holds_for_seeds(finds_both)


@needs_public_data
@pytest.mark.parametrize(("name", "least"), [("star5", 0.8), ("star11", 0.6)])
def test_the_public_stars_are_found(name, least):
    labels = AfCEC(family="linear", noise=True, random_state=0).fit_predict(public(f"geometry/{name}"))
    assert adjusted_rand_score(public(f"geometry/{name}.labels"), labels) > least


def test_pure_clutter_has_no_cluster():
    assert AfCEC(noise=True, random_state=0).fit(np.random.default_rng(0).random((1000, 2))).n_clusters_ == 0


def test_a_blob_is_one_sphere_of_no_radius():
    model = AfCEC(family="sphere", random_state=0).fit(np.random.default_rng(0).normal(size=(500, 2)))
    assert [(round(c.radius, 1), round(c.width, 1)) for c in model.components_] == [(0, 1)]


def long_and_short_line(n, m):
    rng = np.random.default_rng(0)
    x, u = rng.normal(5, 2, n), rng.uniform(2, 8, m)
    return scene(np.column_stack([x, rng.normal(x, 0.1)]), np.column_stack([u, rng.normal(22 - u, 0.1)]))


def test_a_least_size_that_blocks_a_much_better_fit_is_named():
    X, truth = long_and_short_line(5000, 40)
    with pytest.warns(UserWarning, match="min_cluster_size allows none under 51"):
        AfCEC(2, random_state=0).fit(X)
    with warnings.catch_warnings(action="error"):
        assert adjusted_rand_score(truth, AfCEC(2, min_cluster_size=20, random_state=0).fit_predict(X)) == 1


def test_an_object_that_the_sample_misses_is_found_on_all_rows():
    X, truth = long_and_short_line(300_000, 40)
    model = AfCEC(family="linear", max_clusters=4, min_cluster_size=20, random_state=0).fit(X)
    assert adjusted_rand_score(truth, model.labels_) > 0.99


def test_the_best_cut_is_that_of_brute_force():
    rng = np.random.default_rng(0)
    errors = np.sort(np.append(rng.normal(0, 1, 70), rng.normal(6, 0.5, 30)))

    def cost(*parts):
        return sum(len(part) / 100 * np.log(part.std() * 100 / len(part)) for part in parts)

    gains = {cut: cost(errors) - cost(errors[:cut], errors[cut:]) for cut in range(5, 96)}
    gain, side = best_cut(errors[:, None], 5)
    assert (gain, side.sum()) == (pytest.approx(max(gains.values())), max(gains, key=gains.get))


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    algorithm_1(3, verbose=True).fit(bent_blobs(0)[0])
    assert "100%|" in capsys.readouterr().err


def test_the_best_cut_finds_modes_that_no_single_column_shows():
    rng, side = np.random.default_rng(0), np.arange(400) % 2
    residuals = np.outer(rng.normal(0, 5, 400), [1, 1]) + np.outer(rng.normal(side, 0.05), [1, -1])
    gain, found = best_cut(residuals, 10)
    assert gain > 0
    assert adjusted_rand_score(side, found) > 0.95


# In the first scene only about one search in five finds the curves.
@pytest.mark.parametrize(("seed", "needed"), [(0, (1, 30)), (1, (2, 2)), (2, (2, 2))])
def test_two_series_that_cross_many_times_are_told_apart(seed, needed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 2 * np.pi, (2, 250))
    curves = np.sin(x[..., None] * [1, 2, 3] + rng.uniform(0, 6, (2, 1, 3))).sum(axis=2)
    X, truth = scene(*np.dstack([x, rng.normal(curves, 0.04)]))

    def finds_them(state):
        return adjusted_rand_score(truth, AfCEC(2, family="spline", random_state=state).fit_predict(X)) > 0.75

    assert holds_for_seeds(finds_them, *needed)
    labels = afcec.RegressionMixture(2, family="spline", random_state=0).fit(*X.T).labels_
    assert adjusted_rand_score(truth, labels) > 0.75
