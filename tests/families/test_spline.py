import numpy as np
import pytest
from scipy.interpolate import make_lsq_spline

from afcec import AfCEC
from afcec.family.batches import Batch
from afcec_families import Linear, Spline
from support import algorithm_1, bent_blobs

rng = np.random.default_rng(0)
x = np.sort(rng.uniform(0, 6 * np.pi, 900))
y = rng.normal(np.sin(x), 0.1)


def test_the_fit_is_scipys_least_squares_spline_on_quantile_knots():
    knots = np.quantile(x, np.linspace(0, 1, 7), method="inverted_cdf")
    expected = make_lsq_spline(x, y, np.pad(knots, 3, mode="edge"))
    fitted = Spline(7).fit(x, y)
    np.testing.assert_allclose(fitted(x), expected(x), atol=1e-10)
    assert fitted.n_parameters == len(expected.c)
    beyond = np.array([1.0, 100.0])
    np.testing.assert_allclose(fitted(x[-1] + beyond), expected(x[-1]) + beyond * expected(x[-1], nu=1))


def test_one_cluster_follows_three_periods_of_a_sine():
    (component,) = AfCEC(1, family="spline").fit(np.column_stack([x, y])).components_
    assert np.sqrt(component.residual_variance) == pytest.approx(0.1, rel=0.1)
    assert component.equation == "y = spline(x)"


def test_smoothing_counts_the_trace_of_the_hat_matrix():
    family, u = Spline(smoothing=2), x[::15]
    hat = family.fit(u, np.eye(len(u)))(u)
    assert family.fit(u, y[::15]).n_parameters == pytest.approx(np.trace(hat))
    assert 2 < np.trace(hat) < 13
    np.testing.assert_allclose(Spline(smoothing=1e10).fit(x, y)(x), Linear().fit(x, y)(x), atol=1e-5)


def test_only_a_tensor_product_follows_an_interaction():
    U = rng.uniform(-1, 1, (400, 2))
    z = U[:, 0] ** 2 * U[:, 1]
    tensor, additive = (Spline(3, tensor=flag).fit(U, z) for flag in (True, False))
    np.testing.assert_allclose(tensor(U), z, atol=1e-10)
    assert np.std(additive(U) - z) > 0.1
    assert (tensor.n_parameters, additive.n_parameters) == (25, 9)


@pytest.mark.parametrize("family", [Spline(4), Spline(6, smoothing=5)])
@pytest.mark.parametrize("seed", range(4))
def test_the_cost_descends_though_the_knots_move(family, seed):
    X, start = bent_blobs(seed)
    model = algorithm_1(3, family=family, init=start).fit(X)
    assert (np.diff(model.cost_history_) > 1e-10).sum() <= 3 - model.n_clusters_


def test_a_batch_keeps_a_functions_knots_until_its_weights_move():
    batch, first_half = Batch.of(Spline(), x[:, None]), 1.0 * (x < 3 * np.pi)

    def refit(function, weights):
        functions, values = batch.refit([function], y[None], weights[None])
        return functions[0], values[0]

    start, values = refit(Spline().fit(x, y), first_half)
    np.testing.assert_allclose(values, Spline().fit(x, y, first_half)(x), atol=1e-7)
    perturbed = first_half * rng.uniform(0.8, 1, len(x))
    kept, values = refit(start, perturbed)
    assert kept.family is start.family
    np.testing.assert_allclose(values, start.family.fit(x, y, perturbed)(x), atol=1e-7)
    np.testing.assert_allclose(refit(kept, np.ones(len(x)))[1], Spline().fit(x, y)(x), atol=1e-7)
