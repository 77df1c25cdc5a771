import pickle

import numpy as np
import pytest

import afcec
from afcec import CEC, AfCEC
from afcec.datasets import make_circle, make_parabolas
from afcec_families import Spline
from support import algorithm_1, bent_blobs, holds_for_seeds


@pytest.fixture(autouse=True)
def small_reservoir(monkeypatch):
    monkeypatch.setattr("afcec.engine.fits.stream.RESERVOIR", 2000)


def arc(rng, height, n=250):
    u = rng.normal(size=n)
    return np.column_stack([u, rng.normal(height + 0.3 * u**2, 0.05)])


@pytest.mark.parametrize(
    "model", [AfCEC(), AfCEC(3), CEC(3), AfCEC(3, family=Spline(3), n_moves=3, n_init=2, tol=1e-3)], ids=repr
)
def test_one_pass_comes_close_to_the_batch_fit_in_constant_memory(model):
    X = make_parabolas(20_000, n_curves=3, random_state=2)[0]
    batch, sizes = pickle.loads(pickle.dumps(model.set_params(random_state=0))).fit(X[:4000]), []
    for part in np.split(X, 10):
        sizes.append(len(pickle.dumps(model.partial_fit(part))))
    assert model.score(X) > batch.score(X) - 0.05
    assert max(sizes) < 1.05 * sizes[0]


def test_the_running_moments_are_exact():
    rng = np.random.default_rng(0)
    batches = [arc(rng, 0, 2000) for _ in range(8)]
    X = np.vstack(batches)

    def is_exact(seed):  # Now and then the fit to the sample wins by chance, and replaces them.
        model = AfCEC(1, random_state=seed)
        for batch in batches:
            model.partial_fit(batch)
        return np.allclose(model.score_samples(X), AfCEC(1).fit(X).score_samples(X), 1e-7, 1e-8)

    assert holds_for_seeds(is_exact, 4, 9)


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "heights"), [(1.0, [0, 3, 6]), (0.5, [3, 6])])
def test_a_new_curve_gets_a_cluster_and_a_forgotten_one_loses_it(factor, heights):
    rng, model = np.random.default_rng(0), AfCEC(forgetting_factor=factor, random_state=0)
    for number in range(24):
        model.partial_fit(np.vstack([arc(rng, 3), arc(rng, 0 if number < 12 else 6)]))
    np.testing.assert_allclose(sorted(c.function([0.0])[0] for c in model.components_), heights, atol=0.02)


def test_a_model_saved_in_mid_stream_carries_on_as_if_it_had_not_stopped(tmp_path):
    batches = np.split(make_parabolas(8000, random_state=0)[0], 8)
    steady = AfCEC(forgetting_factor=0.9, random_state=0)
    for batch in batches[:3]:
        steady.partial_fit(batch)
    afcec.save(steady, tmp_path / "model.json", include_data=True)
    resumed = afcec.load(tmp_path / "model.json")
    for batch in batches[3:]:
        steady.partial_fit(batch), resumed.partial_fit(batch)
    assert resumed.components_ == steady.components_
    assert resumed.stream_ == steady.stream_


def test_a_stream_carries_on_from_a_fit():
    rng = np.random.default_rng(0)
    model = AfCEC(random_state=0).fit(arc(rng, 0, 1500)).partial_fit(arc(rng, 4, 500))
    np.testing.assert_allclose(sorted(model.weights_), [0.25, 0.75], atol=0.01)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_warm_start_continues_a_fit():
    X, start = bent_blobs(0)
    whole, halves = (
        algorithm_1(3, init=start, max_iter=4).fit(X),
        algorithm_1(3, init=start, max_iter=2).fit(X),
    )
    halves.set_params(warm_start=True, max_iter=1).fit(X)
    assert halves.cost_ == pytest.approx(whole.cost_)


def test_changed_parameters_take_effect_at_the_next_batch():
    X = make_parabolas(random_state=0)[0]
    model = AfCEC(3, random_state=0).partial_fit(X).set_params(n_clusters=1, family="cubic").partial_fit(X)
    assert [component.family.name for component in model.components_] == ["cubic"]


def test_the_callback_hears_of_each_batch():
    X, steps = make_circle(900, random_state=0), []
    model = AfCEC(4, callback=steps.append, random_state=0)
    for batch in np.split(X, 3):
        model.partial_fit(batch)
    assert [(step.stage, step.iteration) for step in steps] == [("batch", 1), ("batch", 2), ("batch", 3)]
    assert [step.cost for step in steps] == model.cost_history_.tolist()
    np.testing.assert_array_equal(steps[-1].predict(X), model.predict(X))
