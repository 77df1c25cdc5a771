"""Scores, intervals and errors are those of the model that was fitted."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize

import afcec
from afcec import AfCEC, RegressionMixture
from afcec.regression import joint


def rng():
    return np.random.default_rng(0)


def test_the_criteria_of_labelled_lines_are_those_of_least_squares():
    x, labels = np.tile(np.arange(12.0), 2), np.repeat(["b", "a"], 12)
    y = rng().normal(x + 0.5 * (labels == "a"), 0.5)
    model = RegressionMixture(errors="gaussian").fit(x, y, labels=labels)
    residuals = [own - np.polyval(np.polyfit(x[:12], own, 1), x[:12]) for own in np.split(y, 2)]
    each = [stats.norm.logpdf(own, 0, own.std()).sum() for own in residuals]
    assert model.bic(x, y, labels=labels) == pytest.approx(-2 * sum(each) + 6 * np.log(24))
    assert model.aic(x, y, labels=labels) == pytest.approx(-2 * sum(each) + 12)
    assert model.score(x[:12], y[:12], labels=labels[:12]) == pytest.approx(each[0] / 12)


def test_a_partly_labelled_fit_scores_its_own_likelihood():
    x, labels = np.tile(np.arange(30.0), 2), np.repeat([0, -1, 1, -1], [5, 25, 5, 25])
    y = rng().normal(x + 2 * (np.arange(60) >= 30), 0.5)
    model = RegressionMixture(2, errors="gaussian", random_state=0).fit(x, y, labels=labels)
    assert model.score(x, y, labels=labels) * 60 == pytest.approx(model.log_likelihood_)


@pytest.mark.parametrize("groups", [None, np.repeat(range(6), 7)])
def test_a_pile_that_the_fit_left_out_is_not_scored(groups, tmp_path):
    x = np.tile([0, 0.1, 0.3, 1, 3, 10, 30], 6)
    y = np.where(x == 0, 100, rng().normal(5 + 80 / (1 + x), 1))
    with pytest.warns(UserWarning, match="so they were left out"):
        model = RegressionMixture(1, formula="d + a/(1 + x/c)").fit(x, y, groups=groups)
    afcec.save(model, tmp_path / "m.json")
    expected = -2 * model.log_likelihood_ + model.n_parameters_ * np.log(36)
    assert afcec.load(tmp_path / "m.json").bic(x, y, groups=groups) == pytest.approx(expected)
    with pytest.raises(ValueError, match="No row is left"):
        model.score(x[x == 0], y[x == 0])


@pytest.mark.parametrize("kind", [AfCEC, afcec.CEC, afcec.AcaGMM])
def test_a_stray_that_the_fit_left_out_is_not_scored(kind):
    X = np.vstack([rng().normal(size=(200, 2)), [1e6, 0]])
    with pytest.warns(UserWarning, match="left out of the fit"):
        model = kind(1, random_state=0).fit(X)
    assert model.bic(X) == pytest.approx(model.bic(X[:-1]))
    assert kind(1, random_state=0).fit(X[:-1]).score(X) < -1e6


def test_the_interval_of_a_new_group_is_the_quantiles_of_its_draws():
    groups, x = np.repeat(range(200), 4), np.tile([-2.0, -1, 1, 2], 200)
    y = np.exp(rng().normal(2, 0.6, 200)[groups] - 0.2 * x + rng().normal(0, 0.1, 800))
    model = RegressionMixture(1, formula="exp(m - k*x)", varying=["m"], errors="lognormal", random_state=0)
    (curve,) = model.fit(x, y, groups=groups).components_
    law = stats.lognorm(np.hypot(curve.spreads["m"], curve.scale), scale=curve.function([1.0]))
    np.testing.assert_allclose(curve.prediction_interval([1.0], 0.9), law.interval(0.9), 0.015)


def test_an_interval_ends_at_a_limit_as_the_draws_do():
    x = np.linspace(0, 10, 80)
    model = RegressionMixture(1, errors="gaussian", limits=(1, None)).fit(x, rng().normal(x, 0.5).clip(1))
    low, high = model.components_[0].prediction_interval([1.0])
    assert low == model.sample(np.ones(100), 0)[0].min() == 1 < high


@pytest.mark.parametrize("errors", ["student", "skewed"])
def test_sigma_is_the_standard_deviation_under_any_law(errors):
    x = np.linspace(0, 10, 2000)
    y = x + 2 * stats.t(6, scale=(4 / 6) ** 0.5).rvs(2000, rng())
    model = RegressionMixture(1, errors=errors, random_state=0).fit(x, y, sigma=2)
    assert model.sample(np.zeros(200_000))[0].std() == pytest.approx(2, rel=0.02)


def test_a_student_fit_with_sigma_is_the_likeliest():
    x = np.linspace(0, 10, 300)
    y = x + stats.t(5, scale=0.6**0.5).rvs(300, rng())
    best = minimize(
        lambda p: -stats.t(p[2], p[0] + p[1] * x, (1 - 2 / p[2]) ** 0.5).logpdf(y).sum(),
        [0, 1, 5],
        bounds=[(None, None), (None, None), (2.1, 200)],
    )
    model = RegressionMixture(1, errors="student").fit(x, y, sigma=1)
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("n_outliers", [0, 30])
def test_noise_among_successes_takes_only_the_outliers(n_outliers):
    x, trials = rng().uniform(-2, 2, 300), rng().integers(30, 60, 300)
    y = np.random.default_rng(2).binomial(trials, 1 / (1 + np.exp(-2 * x)))
    y[:n_outliers] = np.random.default_rng(1).integers(trials[:n_outliers] + 1)
    model = RegressionMixture(formula="1/(1 + exp(-(a + b*x)))", noise=True, random_state=0)
    assert model.fit(x, y, trials=trials).n_clusters_ == 1
    assert model.noise_weight_ == pytest.approx(n_outliers / 300, abs=0.04)
    every = np.exp(model.score_samples(np.zeros(41), np.arange(41), trials=40))
    assert every.sum() == pytest.approx(1)


def test_three_points_give_a_line_its_errors():
    x, y = [1, 2, 4.0], [1.1, 1.9, 4.3]
    expected = stats.linregress(x, y)
    errors = RegressionMixture(formula="a + b*x").fit(x, y).parameters_.std_error
    np.testing.assert_allclose(errors, [expected.intercept_stderr, expected.stderr], 1e-5)


def test_a_step_that_rounding_defeats_does_not_end_the_fit(monkeypatch):
    def failing_at_times(self, *arguments, step=joint._JointFitter._covariance, calls=[]):  # noqa: B006
        calls.append(None)
        if len(calls) % 5 == 0:
            raise np.linalg.LinAlgError("Matrix is not positive definite")
        return step(self, *arguments)

    groups, x = np.repeat(range(12), 6), np.tile(np.arange(6.0), 12)
    y = rng().normal(rng().normal(0, 2, 12)[groups] + x, 0.3)
    monkeypatch.setattr(joint._JointFitter, "_covariance", failing_at_times)
    model = RegressionMixture(1, formula="a + b*x", varying=["a"], errors="gaussian").fit(x, y, groups=groups)
    assert model.components_[0].parameters["b"] == pytest.approx(1, abs=0.05)
