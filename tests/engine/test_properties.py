"""What must hold on any data."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import afcec
from afcec.engine.steps import lloyd
from support import Slowly, Wave, algorithm_1, bent_blobs, brute_force_cost, seeds

POLYNOMIALS = [
    *map(afcec.get_family, ["linear", "quadratic", "cubic"]),
    afcec.get_family("polynomial", degree=2),
]
polynomials = st.sampled_from(POLYNOMIALS)
families = st.sampled_from([*POLYNOMIALS, Wave()])
dimensions = st.integers(1, 4)


@pytest.mark.parametrize("family", ["quadratic", "cubic", Wave()])
@pytest.mark.parametrize("seed", range(2))
def test_the_density_integrates_to_one(family, seed):
    model = algorithm_1(3, family=family).fit(bent_blobs(seed)[0])
    axis, step = np.linspace(-25, 25, 700, retstep=True)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    assert np.exp(model.score_samples(grid)).sum() * step**2 == pytest.approx(1, abs=2e-3)


@given(seeds, dimensions, st.integers(1, 3))
def test_the_cost_is_that_of_the_definition(seed, d, degree):
    X, _ = bent_blobs(seed, d)
    model = algorithm_1(3, family=POLYNOMIALS[degree - 1], tol=0, min_cluster_size=20).fit(X)
    assert model.cost_ == pytest.approx(brute_force_cost(X, model.labels_, degree), abs=1e-9)
    np.testing.assert_array_equal(model.labels_, model.predict(X))
    np.testing.assert_allclose(model.weights_, np.bincount(model.labels_) / len(X))


@given(seeds, dimensions, families, st.booleans(), st.booleans())
def test_the_cost_rises_only_when_a_cluster_is_removed(seed, d, family, is_general, is_rounded):
    X, removals, remove = bent_blobs(seed, d)[0], [], lloyd.remove_small_clusters
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lloyd, "remove_small_clusters", lambda p: removals.append(remove(p)) or removals[-1])
        # After the descent a wall may pay a few nats to lie along its points.
        patch.setattr("afcec.engine.storage.points.PointPartition.turn_along_points", lambda _: False)
        model = algorithm_1(12, family=Slowly(family) if is_general else family, min_cluster_size=0.05)
        model.fit(X.round() if is_rounded else X)
    assert len(removals) == model.n_iter_
    assert (np.diff(model.cost_history_)[np.equal(removals, 0)] <= 1e-9).all()
    assert removals[-1] == 0
    assert np.bincount(model.labels_).min() >= 15


@given(seeds, dimensions, families, st.sampled_from(["auto", 0.3]))
def test_the_fast_and_general_paths_agree(seed, d, family, floor):
    X, start = bent_blobs(seed, d)
    weights = np.random.default_rng(seed).uniform(0.5, 2, len(X))
    fast, general = (
        algorithm_1(3, family=f, init=start, reg_covar=floor).fit(X, sample_weight=weights)
        for f in (family, Slowly(family))
    )
    assert fast.path_ == "moments"
    assert general.path_ == ("general" if d > 1 else "moments")
    np.testing.assert_array_equal(fast.labels_, general.labels_)
    np.testing.assert_allclose(fast.cost_history_, general.cost_history_, atol=1e-9)


@given(seeds, dimensions)
def test_the_linear_family_gives_gaussians(seed, d):
    X, _ = bent_blobs(seed, d)
    model = algorithm_1(3, family="linear", tol=0, min_cluster_size=20).fit(X)
    groups = [X[model.labels_ == label] for label in range(model.n_clusters_)]
    density = sum(
        len(g) / len(X) * stats.multivariate_normal(g.mean(axis=0), np.cov(g.T, bias=True)).pdf(X)
        for g in groups
    )
    np.testing.assert_allclose(model.score_samples(X), np.log(density), atol=1e-9)
    assert model.n_parameters_ == len(groups) * (1 + d + d * (d + 1) // 2) - 1


@given(seeds, dimensions, polynomials, st.sampled_from([0, -40, 1e6]), st.sampled_from([1, 1e-9, 0.3, 1e9]))
def test_a_shift_or_a_rescaling_keeps_the_labels(seed, d, family, shift, scale):
    X, _ = bent_blobs(seed, d)
    plain, moved = (algorithm_1(3, family=family).fit(data) for data in (X, (X + shift) * scale))
    np.testing.assert_array_equal(plain.labels_, moved.labels_)
    assert moved.cost_ == pytest.approx(plain.cost_ + d * np.log(scale), abs=1e-6)


@given(seeds, dimensions, families)
def test_integer_weights_equal_repeated_rows(seed, d, family):
    X, start = bent_blobs(seed, d)
    counts = np.random.default_rng(seed).integers(0, 4, len(X))
    weighted = algorithm_1(3, family=family, init=start).fit(X, sample_weight=counts)
    repeated = algorithm_1(3, family=family, init=start.repeat(counts)).fit(X.repeat(counts, axis=0))
    np.testing.assert_array_equal(weighted.labels_.repeat(counts), repeated.labels_)
    assert weighted.cost_ == pytest.approx(repeated.cost_, abs=1e-9)
    assert weighted.bic(X, counts) == pytest.approx(repeated.bic(X.repeat(counts, axis=0)))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["quadratic", Slowly(Wave())])
def test_a_seed_gives_the_same_result_for_any_number_of_threads(family):
    X, _ = bent_blobs(0, 3, n=36_000)
    one, *others = (algorithm_1(4, family=family, tol=1e-2, n_jobs=n).fit(X) for n in (1, 2, 5))
    for other in others:
        np.testing.assert_array_equal(one.labels_, other.labels_)
        np.testing.assert_array_equal(one.cost_history_, other.cost_history_)
        assert one.components_ == other.components_
