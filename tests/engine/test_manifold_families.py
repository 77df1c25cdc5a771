"""A model with nothing but a density and a fit gets everything that a family gets."""

import dask.array
import numpy as np
import pytest
from matplotlib import pyplot
from sklearn.metrics import adjusted_rand_score

import afcec
from afcec import AfCEC, registry
from afcec.engine.candidates.manifold import Manifold
from afcec.engine.problem import Problem
from afcec.engine.search.hypotheses import _minimal_samples
from rings import Ring, Rings
from support import arc, scene

rng = np.random.default_rng(0)
X, TRUTH = scene(arc(rng, [0, 0], 1, n=150), arc(rng, [1, 0], 2, n=250))


def radii(model):
    return sorted(component.radius for component in model.components_)


@pytest.fixture(scope="module")
def model():
    return AfCEC(family=Rings(), random_state=0).fit(X)


def test_the_search_finds_the_rings_and_their_number(model):
    np.testing.assert_allclose(radii(model), [1, 2], atol=0.02)
    assert adjusted_rand_score(TRUTH, model.labels_) > 0.75  # They touch.
    assert model.n_parameters_ == 9
    assert model.summary().to_frame()["family"].tolist() == ["rings", "rings"]
    assert "Ring(centre=(" in model.summary()


def test_a_worse_refit_is_not_taken():
    class Erratic(Rings):
        def refit(self, previous, X, sample_weight):
            return Ring(previous.centre + rng.normal(0, 0.1, 2), previous.radius, previous.width)

    start = TRUTH ^ (np.arange(400) % 9 == 0)
    history = AfCEC(2, family=Erratic(), init=start).fit(X).cost_history_
    assert len(history) > 2
    assert np.diff(history).max() <= 1e-12


def test_noise_and_weights():
    points = np.vstack([X, rng.uniform(-2, 3, (60, 2)), arc(rng, [9, 9], 1, n=50)])
    found = AfCEC(family=Rings(), noise=True, random_state=0).fit(points, sample_weight=np.arange(510) < 460)
    np.testing.assert_allclose(radii(found), [1, 2], atol=0.02)
    assert (found.labels_[400:460] == -1).mean() > 0.7


def test_a_stream_carries_on_from_a_saved_fit(model, tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    afcec.register_family("rings", Rings)
    afcec.save(model, tmp_path / "model.json")
    loaded = afcec.load(tmp_path / "model.json")
    np.testing.assert_array_equal(loaded.score_samples(X), model.score_samples(X))
    np.testing.assert_allclose(radii(loaded.partial_fit(arc(rng, [8, 0], 3, n=200))), [1, 2, 3], atol=0.02)


def test_dask(monkeypatch):
    monkeypatch.setattr("afcec.estimators.training.FEW_ROWS", 100)
    found = AfCEC(family=Rings(), random_state=0).fit(dask.array.from_array(X, chunks=(150, 2)))
    np.testing.assert_allclose(radii(found), [1, 2], atol=0.02)
    np.testing.assert_array_equal(found.labels_.compute(), found.predict(X))


def test_the_picture_outlines_each_ring(model):
    outlines = [line.get_xydata() for line in afcec.plot(model, X).lines]
    pyplot.close("all")
    assert sorted(round(np.ptp(outline[:, 0]) / 2) for outline in outlines) == [1, 1, 2, 2]


def test_compare():
    table = afcec.compare(X, [Rings(), "gmm"], 2, n_starts=1, held_out=0, random_state=0, verbose=False)
    assert table.set_index("model")["bic"].idxmin() == "AfCEC (rings)"


@pytest.mark.parametrize(
    "option",
    [
        {"rotate": True},
        {"manifold_dim": 1},
        {"dependent_axis": 0},
        {"reg_covar": 0.1},
        {"method": "hartigan"},
    ],
    ids=str,
)
def test_an_option_that_does_not_apply_is_refused(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))}.* appl"):
        AfCEC(family=Rings(), **option).fit(X)


def test_what_needs_a_missing_hook_says_which(model):
    with pytest.raises(ValueError, match=r"sample\(n_samples, rng\)"):
        model.sample()
    with pytest.raises(ValueError, match=r"residuals\(X\)"):
        afcec.plotting.plot_residuals(model, X)
    with pytest.raises(ValueError, match="whole manifolds already"):
        afcec.ManifoldClustering(estimator=AfCEC(family=Rings())).fit(X)
    pyplot.close("all")


def test_a_fit_that_returns_something_else_is_explained():
    class Careless(Rings):
        def fit(self, X, sample_weight):
            return 1, 2

    with pytest.raises(ValueError, match="must set `density`"):
        AfCEC(family=Careless()).fit(X)


def test_a_final_fit_is_kept_even_if_it_is_worse():
    class Corrected(Rings):
        def final_fit(self, previous, X, sample_weight):
            return Ring(previous.centre, previous.radius, 0.1)

    assert [ring.width for ring in AfCEC(2, family=Corrected(), init=TRUTH).fit(X).components_] == [0.1, 0.1]


def test_a_minimal_sample_has_different_rows():
    candidate = Manifold.on(X, Rings())
    problem = Problem(X, np.ones(len(X)), ("x", "y"), (candidate,), np.zeros(2), 1)
    assert (_minimal_samples(problem, np.arange(30), candidate, rng).sum(axis=1) == 4).all()
