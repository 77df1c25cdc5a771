"""Curves in space, tilted frames and background noise."""

import numpy as np
import pytest
from scipy.stats import ortho_group
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import afcec
from afcec import AcaGMM, AfCEC
from afcec.datasets import make_parabolas
from afcec_families import Symbolic
from support import Slowly, algorithm_1, bent_blobs, needs_public_data, public


def wires(rng, d, n=1800):
    t, wire = rng.normal(size=n), np.arange(n) % 3
    coefficients = rng.normal(size=(3, 4, d - 1)) * np.c_[[0.5, 0.7, 0.4, 0.2]]
    others = np.einsum("np,npd->nd", t[:, None] ** np.arange(4), coefficients[wire])
    return np.column_stack([rng.normal(others, 0.05), t])[:, rng.permutation(d)], wire


def turned(X, angle):
    return X @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]


@pytest.mark.parametrize("d", [3, 10])
def test_interleaved_wires_are_separated_and_beat_their_rivals(d):
    X, wire = wires(np.random.default_rng(d), d)
    train, test = X[:1200], X[1200:]
    model = AfCEC(3, family="cubic", manifold_dim=1, random_state=0).fit(train)
    assert adjusted_rand_score(wire, model.predict(X)) >= 0.95
    assert model.n_parameters_ == 3 * (1 + 2 + 4 * (d - 1) + d * (d - 1) // 2) - 1
    k = -(-(model.n_parameters_ + 1) // (1 + d * (d + 3) // 2))
    for rival in AfCEC(3, family="cubic", random_state=0), GaussianMixture(k, n_init=3, random_state=0):
        assert model.score(test) > rival.fit(train).score(test)


@pytest.mark.parametrize("d", [3, 8], ids=["every subset", "greedy"])
def test_auto_tells_a_wire_from_a_sheet(d):
    rng = np.random.default_rng(0)
    t, (u, v) = rng.normal(size=500), rng.normal(size=(2, 700))
    wire, sheet = np.column_stack([t**2, t, t - t**2 + 6]), np.column_stack([u, v, u**2 - v**2 / 2])
    X = rng.normal(np.pad(np.vstack([wire, sheet]), [(0, 0), (0, d - 3)]), 0.03)
    model = AfCEC(2, manifold_dim="auto", n_moves=10, random_state=0).fit(X)
    assert [model.components_[label].explanatory_axes for label in model.labels_[[0, -1]]] == [(1,), (0, 1)]
    assert model.path_ == ("moments" if d == 3 else "general")


@pytest.mark.parametrize("options", [{"manifold_dim": 1}, {"manifold_dim": 2}, {"noise": True}], ids=str)
def test_both_paths_agree(options):
    X, start = bent_blobs(0, 4)
    family = afcec.get_family("quadratic")
    fast, general = (algorithm_1(3, family=f, init=start, **options).fit(X) for f in (family, Slowly(family)))
    np.testing.assert_allclose(fast.cost_history_, general.cost_history_, atol=1e-9)


@pytest.mark.parametrize(
    ("d", "options"),
    [(3, {"manifold_dim": 1}), (2, {"rotate": True}), (3, {"rotate": True}), (2, {"noise": True})],
)
def test_each_model_is_a_true_density_that_can_be_sampled(d, options):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, d))
    X[:, -1] += 0.4 * X[:, 0] ** 2
    X = np.vstack(
        [X @ ortho_group.rvs(d, random_state=0), rng.uniform(-6, 6, (60 * ("noise" in options), d))]
    )
    model = algorithm_1(1, **options).fit(X)
    axis, step = np.linspace(-14, 14, 900 if d == 2 else 90, retstep=True)
    grid = np.stack(np.meshgrid(*[axis] * d), axis=-1).reshape(-1, d)
    log_density = model.score_samples(grid)
    mass = np.exp(log_density) * step**d
    assert mass.sum() == pytest.approx(1, abs=3e-3)
    assert model.score(model.sample(40_000)[0]) == pytest.approx(
        mass[mass > 0] @ log_density[mass > 0], abs=0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize("family", ["quadratic", Symbolic("a*cosh(k*(x - m))")], ids=str)
def test_with_rotation_the_cost_does_not_depend_on_the_angle(family):
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1.6, 200)
    X = np.column_stack([u, rng.normal(3 * u**2, 0.05)])
    models = [algorithm_1(1, family=family, rotate=True).fit(turned(X, a) + 50) for a in np.linspace(0, 3, 5)]
    upright = algorithm_1(1, family=family).fit(X)
    assert np.ptp([model.cost_ for model in models]) < 0.02
    assert max(model.cost_ for model in models) < upright.cost_ + 0.005
    assert models[3].n_parameters_ == upright.n_parameters_ + 1


def test_tilted_parabolas_descend_and_match_acagmm():
    rng = np.random.default_rng(1)
    u = rng.normal(size=(3, 400))
    X = np.vstack(
        [turned(np.column_stack([t, rng.normal(t**2, 0.1)]), 0.7 + 2 * i) + 2 * i for i, t in enumerate(u)]
    )
    train, test = X[::2], X[1::2]
    model = AfCEC(3, rotate=True, n_moves=10, random_state=0).fit(train)
    assert (np.diff(model.cost_history_) > 1e-9).sum() <= 3 - model.n_clusters_
    assert model.score(test) >= AcaGMM(3, n_init=2, random_state=0).fit(train).score(test)
    assert "'" in model.components_[0].equation


@pytest.mark.parametrize("seed", range(4))
def test_clutter_goes_to_the_noise(seed):
    curves, truth = make_parabolas(1200, noise=0.03, random_state=seed)
    X = np.vstack(
        [curves, np.random.default_rng(seed).uniform(curves.min(axis=0), curves.max(axis=0), (300, 2))]
    )
    model = AfCEC(noise=True, random_state=0).fit(X)
    assert model.n_clusters_ == 3
    assert adjusted_rand_score(truth, model.labels_[:1200]) >= 0.9
    assert model.noise_weight_ == pytest.approx(0.2, abs=0.03)
    np.testing.assert_array_equal(model.labels_, model.predict(X))
    np.testing.assert_array_equal(model.predict_proba(X).argmax(axis=1), model.labels_ % 4)
    assert model.predict([[1e3, 1e3]]) == -1


def test_nothing_but_noise_and_no_noise_at_all():
    rng = np.random.default_rng(0)
    clutter = AfCEC(noise=True, random_state=0).fit(rng.random((500, 2)))
    assert (clutter.n_clusters_, set(clutter.labels_)) == (0, {-1})
    assert "background noise" in clutter.summary()
    assert AfCEC(noise=True, random_state=0).fit(make_parabolas(random_state=0)[0]).noise_weight_ < 0.01


@needs_public_data
def test_the_clutter_of_a_public_set_is_found():
    is_noise, found = (
        public("ring_noisy.labels") == -1,
        AfCEC(noise=True, random_state=0).fit(public("ring_noisy")),
    )
    assert (found.labels_[is_noise] == -1).mean() > 0.8
    assert (found.labels_[~is_noise] == -1).mean() < 0.02


@pytest.mark.parametrize(
    "options",
    [{"noise": True}, {"manifold_dim": 1}, {"rotate": True, "manifold_dim": 1, "n_moves": 2, "tol": 1e-3}],
    ids=str,
)
def test_each_model_streams_and_runs_on_dask(options, monkeypatch):
    import dask.array

    monkeypatch.setattr("afcec.estimators.training.FEW_ROWS", 100)
    X = wires(np.random.default_rng(0), 3, 1500)[0]
    batch, streamed, lazy = (AfCEC(3, family="cubic", n_init=1, random_state=0, **options) for _ in range(3))
    for part in np.split(X, 3):
        streamed.partial_fit(part)
    lazy.fit(dask.array.from_array(X, chunks=(800, 3)))
    assert min(streamed.score(X), lazy.score(X)) > batch.fit(X).score(X) - 0.3


@pytest.mark.parametrize(
    "bad", [{"manifold_dim": 2}, {"manifold_dim": 0}, {"rotate": "yes"}, {"noise": 0.2}], ids=str
)
def test_a_bad_option_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        AfCEC(**bad).fit(bent_blobs(0)[0])
