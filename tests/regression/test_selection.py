"""The models that compete for a regression, each against data on which it alone is right."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal, stats
from sklearn.metrics import adjusted_rand_score

import afcec
from afcec import RegressionMixture
from afcec.regression.counts import grid_step
from support import shared_file

pytestmark = pytest.mark.filterwarnings("ignore::afcec.FitWarning")

LINE, ENZYME, DOSES = "a + b*x", "V*x/(K + x)", np.geomspace(0.05, 50, 8)
rng = np.random.default_rng


def fit(x, y, known=(), **options):
    return RegressionMixture(random_state=0, **options).fit(x, y, **dict(known))


def codes(model):
    return {note.code for note in model.notes_}


def reloaded(model, folder):
    afcec.save(model, folder / "model.json")
    return afcec.load(folder / "model.json")


def drift(seed, shape, correlation):
    """Stationary errors of unit variance along the last axis."""
    shocks = rng(seed).normal(size=(*shape[:-1], shape[-1] + 500))
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], shocks)[..., 500:]


def cultures(seed, n):
    groups, x, draws = np.repeat(range(n), 8), np.tile(DOSES, n), rng(seed)
    return x, draws.normal(draws.normal(120, 12, n)[groups] * x / (0.8 + x), 4), groups


# Shares that depend on x.


def simpson(seed, k, n=60):
    """Rising lines, each lower and further right than the last."""
    labels, draws = np.repeat(range(k), n), rng(seed)
    x = draws.normal(2.5 * labels)
    return x, draws.normal(x - 5 * labels, 0.6), labels


@pytest.mark.parametrize("k", [2, 3, 5])
def test_rising_lines_along_a_falling_one_are_found(k):
    for seed in range(3):
        x, y, labels = simpson(seed, k)
        model = fit(x, y)
        assert adjusted_rand_score(labels, model.labels_) > 0.9
        assert model.selection_.query("chosen").along_x.item() == "shares"
        assert "pieces" not in codes(model)


@pytest.mark.parametrize("count", ["auto", 2])
def test_predictions_and_draws_weigh_the_curves_by_x(count, tmp_path):
    x, y, _ = simpson(0, 2, 200)
    fitted = fit(x, y, n_clusters=count)
    model = reloaded(fitted, tmp_path)
    assert model.predict([-1.0, 3.5]) == pytest.approx([-1, -1.5], abs=0.25)
    assert model.sample(np.full(500, 3.5))[0].mean() == pytest.approx(-1.5, abs=0.25)
    assert model.score(x, y) * 400 == pytest.approx(fitted.log_likelihood_)
    grid = np.linspace(-12, 8, 2001)
    assert np.trapezoid(np.exp(model.score_samples(np.full(2001, 1.2), grid)), grid) == pytest.approx(1)


def test_a_bent_curve_is_not_two_lines_with_their_own_x():
    x = np.linspace(0, 10, 15).repeat(4)  # Replicates, so that no correlated errors can take up the bend.
    for seed in range(4):
        assert fit(x, rng(seed).normal(x + 0.06 * x**2, 0.25), formula=LINE).n_clusters_ == 1


def test_a_noisier_stretch_is_no_further_curve():
    x = rng(0).uniform(0, 10, 300)
    assert fit(x, rng(1).normal(x, np.where(abs(x - 5) < 1.5, 3, 0.5))).n_clusters_ == 1


# Groups.


def test_subjects_that_differ_in_their_noise_are_one_curve():
    groups, x = np.repeat(range(30), 10), np.tile(np.arange(10.0), 30)
    y = rng(0).normal(x + rng(1).normal(0, 2, 30)[groups], np.where(groups % 2, 0.4, 2))
    assert fit(x, y, {"groups": groups}, formula=LINE, errors="gaussian").n_clusters_ == 1


def test_triplicates_of_one_kind_are_one_curve():
    models = [fit(x, y, {"groups": g}, formula=ENZYME) for x, y, g in (cultures(s, 3) for s in range(6))]
    assert [model.n_clusters_ for model in models] == [1] * 6
    assert sum(model.varying_ == ("V",) for model in models) >= 4


def test_a_weight_within_a_group_counts_a_repeated_row():
    (x, y, groups), weights = cultures(0, 12), rng(0).integers(1, 4, 96)
    options = {"n_clusters": 1, "formula": ENZYME, "varying": ["V"], "errors": "gaussian"}
    weighted = fit(x, y, {"groups": groups, "sample_weight": weights}, **options)
    repeated = fit(x.repeat(weights), y.repeat(weights), {"groups": groups.repeat(weights)}, **options)
    for column in "estimate", "std_error", "spread":
        np.testing.assert_allclose(weighted.parameters_[column], repeated.parameters_[column], 2e-3)
    assert weighted.score(x, y, weights, groups) * weights.sum() == pytest.approx(
        repeated.log_likelihood_, 1e-4
    )


def test_kinds_are_split_along_the_groups_own_estimates():
    groups, x, draws = np.repeat(range(32), 12), np.tile(np.linspace(-5, 5, 12), 32), rng(0)
    slopes, levels = draws.normal(groups[::12] % 4, 0.05), draws.normal(0, 30, 32)
    y = draws.normal(levels[groups] + slopes[groups] * x, 0.3)
    model = fit(x, y, {"groups": groups}, formula=LINE, errors="gaussian", varying=["a", "b"])
    assert adjusted_rand_score(groups % 4, model.labels_) == 1


def test_a_score_of_few_levels_is_censored_at_its_ends():
    groups, x, draws = np.repeat(range(80), 6), np.tile(np.arange(6.0), 80), rng(3)
    y = np.digitize(draws.normal(draws.normal(0, 1, 80)[groups] + 0.25 * x, 0.6), [0, 1, 2]) + 1
    model = fit(x, y, {"groups": groups}, formula=LINE)
    assert (model.n_clusters_, model.limits_) == (1, (1, 4))
    assert model.components_[0].parameters["b"] == pytest.approx(0.25, abs=0.05)


# Errors that are correlated along x.


def test_correlated_errors_give_generalised_least_squares(tmp_path):
    x, order = np.arange(120.0), rng(0).permutation(120)
    y, design = 0.05 * x + drift(0, (120,), 0.7), np.c_[np.ones(120), x]

    def solved(correlation):
        precision = np.linalg.inv(correlations := correlation ** np.abs(x[:, None] - x))
        covariance = np.linalg.inv(design.T @ precision @ design)
        errors = y - design @ (estimates := covariance @ design.T @ precision @ y)
        variance = errors @ precision @ errors / 120
        normal = stats.multivariate_normal(cov=variance * correlations)
        return -normal.logpdf(errors), estimates, np.sqrt(variance * covariance.diagonal())

    best = optimize.minimize_scalar(lambda rho: solved(rho)[0], bounds=(0, 0.99))
    fitted = fit(x[order], y[order], formula=LINE)
    model, (_, estimates, errors) = reloaded(fitted, tmp_path), solved(best.x)
    assert model.autocorrelation_ == pytest.approx(best.x, abs=0.01)
    assert [model.log_likelihood_, model.score(x, y) * 120] == pytest.approx([-best.fun] * 2, abs=0.01)
    assert (np.abs(model.parameters_.estimate - estimates) < 0.02 * errors).all()
    np.testing.assert_allclose(model.parameters_.std_error, errors, 0.08)
    assert model.score_samples(x[:5], y[:5]) == pytest.approx(model.score_samples(x, y)[:5])
    assert codes(model) == {"misfit"}


def test_a_drifting_series_is_one_curve_whose_intervals_hold():
    x, hits = np.arange(200.0), []
    for seed in range(30):
        model = fit(x, 0.1 * x + drift(seed, (200,), 0.9), formula=LINE)
        hits.append(model.n_clusters_ == 1 and model.parameters_.lower[1] < 0.1 < model.parameters_.upper[1])
    assert np.mean(hits) >= 0.85


def test_a_long_series_shows_its_correlation_though_a_sample_does_not():
    x = np.arange(60_000.0)
    assert fit(x, drift(0, x.shape, 0.4)).autocorrelation_ == pytest.approx(0.4, abs=0.02)


@pytest.mark.parametrize("by", ["groups", "labels"])
def test_each_group_or_labelled_curve_is_a_series(by):
    series, x = np.repeat(range(12), 60), np.tile(np.arange(60.0), 12)
    y = 0.1 * x + rng(0).normal(0, 5, 12)[series] + drift(1, (12, 60), 0.6).ravel()
    model = fit(x, y, {by: series}, formula=LINE)
    assert model.autocorrelation_ == pytest.approx(0.55, abs=0.07)  # Short series bias it down from 0.6.
    assert model.varying_ == ("a",) * (by == "groups")
    assert model.score(x, y, **{by: series}) * 720 == pytest.approx(model.log_likelihood_)


def test_autocorrelation_can_be_asked_for_or_forbidden():
    x = np.arange(100.0)
    assert fit(x, drift(0, x.shape, 0.8), n_clusters=1, autocorrelation=False).autocorrelation_ == 0
    assert fit(x, drift(0, x.shape, 0.8), n_clusters=1, errors="gaussian").autocorrelation_ == 0
    assert fit(x, drift(0, x.shape, 0.15)).autocorrelation_ == 0
    asked = fit(x, drift(0, x.shape, 0.3), autocorrelation=True)
    assert asked.autocorrelation_ > 0.1
    assert not asked.notes_
    for places, given, message in (x // 4, True, "few replicates"), (x, "yes", "True or False"):
        with pytest.raises(ValueError, match=message):
            fit(places, drift(0, x.shape, 0.3), autocorrelation=given)


# The choice of a distribution.


def test_the_normal_law_stands_until_the_residuals_can_reject_it():
    for n, law in (8, "gaussian"), (40, "lognormal"):
        x = np.linspace(0, 10, n)
        y = 100 * np.exp(-x) * rng(0).lognormal(0, 0.5, n)
        assert fit(x, y, formula="A*exp(-k*x)").errors_ == law


def test_a_law_that_leaves_no_standard_errors_never_wins():
    data = pd.read_csv(shared_file("data/published/survival.csv"))
    model = fit(data, data.surv, formula="a*exp(-k*dose)")
    assert np.isfinite(model.parameters_.std_error).all()


@pytest.mark.parametrize("step", [1, 1000, 0.3048, 1e-7])
def test_a_grid_is_found_though_no_two_values_are_one_step_apart(step):
    assert grid_step(np.array([0, 6, 10, 15, 49, 333, 2002]) * step) == pytest.approx(step, 1e-9)
    assert grid_step(rng(0).uniform(size=20) * step) == 0
    assert grid_step(np.array([2.0, 4, 10])) == 1


@pytest.mark.parametrize("law", ["poisson", "binomial"])
@pytest.mark.parametrize("unit", [1000, 0.3048])
def test_counts_give_one_answer_in_any_unit(law, unit, tmp_path):
    x = rng(0).uniform(0, 10, 200)
    y = rng(1).poisson(np.exp(x / 4 - 0.5)) if law == "poisson" else rng(1).random(200) < x / 10
    plain, scaled = fit(x, 1.0 * y), reloaded(fit(x, unit * y), tmp_path)
    assert (scaled.n_clusters_, scaled.errors_) == (plain.n_clusters_, plain.errors_) == (1, law)
    np.testing.assert_allclose(scaled.predict(x), unit * plain.predict(x), 1e-4)
    np.testing.assert_allclose(scaled.sample(x)[0], unit * plain.sample(x)[0])
    ours, theirs = (model.components_[0].prediction_interval(x[:9]) for model in (scaled, plain))
    np.testing.assert_allclose(ours, unit * np.array(theirs))


@pytest.mark.parametrize("law", ["poisson", "binomial"])
def test_a_family_gets_the_link_of_a_generalised_linear_model(law):
    from sklearn.linear_model import LogisticRegression, PoissonRegressor

    x = rng(0).uniform(0, 10, (300, 1))
    means = np.exp(x[:, 0] / 2 - 2)
    y = rng(1).poisson(means) if law == "poisson" else 1 * (rng(1).random(300) < means / (1 + means))
    peer = PoissonRegressor(alpha=0, tol=1e-10) if law == "poisson" else LogisticRegression(C=1e12, tol=1e-10)
    expected = np.append(peer.fit(x, y).intercept_, peer.coef_)
    np.testing.assert_allclose(fit(x, y).parameters_.estimate, expected, 1e-3)
    assert "exp" in fit(x, y).components_[0].equation
    assert "exp" not in fit(x, y, n_clusters=1, formula=LINE, errors=law).components_[0].equation


def test_a_link_goes_with_splines_and_with_effects(tmp_path):
    groups, x = np.repeat(range(30), 20), rng(0).uniform(0, 6, 600)
    means = np.exp(1 + 2 * np.sin(x))
    smooth = reloaded(fit(x, rng(1).poisson(means), family="spline", errors="poisson"), tmp_path)
    assert np.median(np.abs(np.log(smooth.predict(x) / means))) < 0.08
    y = rng(1).poisson(np.exp(x / 3 + rng(2).normal(0, 0.5, 30)[groups]))
    spreads = fit(x, y, {"groups": groups}, errors="poisson").components_[0].spreads
    assert spreads == pytest.approx({"level": 0.5}, abs=0.12)


# What the estimates hinge on.


@pytest.mark.parametrize("n", [12, 30])
def test_a_row_that_decides_the_fit_is_named(n):
    x = np.append(np.geomspace(0.1, 24, n), 0)
    y, formula = rng(0).normal(10 * np.exp(-2 * x) + 3 * np.exp(-x / 7), 0.1), "A*exp(-a*x) + B*exp(-b*x)"
    assert not fit(x, y, formula=formula).notes_
    assert any(note.startswith(f"Row {n} decides") for note in fit(x, y * (x > 0), formula=formula).notes_)


def test_deaths_that_the_formula_forbids_are_named_and_do_not_change_the_law():
    x, dead = np.array([0, 1, 2, 4, 8, 16.0]), np.array([3, 12, 30, 52, 71, 90])
    model, without = (fit(x[i:], dead[i:], {"trials": 100}, formula="1/(1 + (x/e)^b)") for i in (0, 1))
    assert model.errors_ == "binomial"
    assert model.notes_[0].startswith("Row(s) 0 are impossible")
    assert model.bic(x, dead, trials=100) == pytest.approx(without.bic(x[1:], dead[1:], trials=100))


def test_least_squares_is_shown_beside_a_law_that_moves_an_estimate():
    x = np.linspace(0, 10, 60)
    y = (0.1 + x) * rng(0).lognormal(0, 0.5, 60)
    assert f"b = {stats.linregress(x, y).slope:.4g} ±" in fit(x, y, formula=LINE).summary()


def test_a_pattern_shows_in_a_dozen_points():
    x = np.arange(12.0)
    assert codes(fit(x, rng(0).normal(x + 0.1 * x**2, 0.1))) == {"misfit"}


@pytest.mark.parametrize("sigma", [10, 100])
def test_a_far_too_large_sigma_gives_no_identical_curves(sigma):
    x = rng(0).uniform(0, 10, 200)
    model = fit(x, rng(1).normal(x + 5 * (np.arange(200) % 2), 0.3), {"sigma": sigma})
    assert model.n_clusters_ == 1
    assert any("sigma is too large" in note for note in model.notes_)


def test_the_curve_on_the_left_prevails_however_far_left():
    draws, is_wide = rng(0), np.arange(400) < 200
    x = np.where(is_wide, draws.normal(4, 2, 400), draws.normal(0, 0.5, 400))
    model = fit(x, draws.normal(x - 8 * is_wide, 0.3), formula=LINE)
    assert model.predict([-6.0]) == pytest.approx(-6, abs=1)
