"""Responses as they come: skewed, counted, censored, with blanks, or with known errors."""

import dask.array
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import afcec
from afcec import RegressionMixture
from support import needs_public_data, reference, shared_file

X = np.random.default_rng(0).uniform(0.2, 10, 240)
IS_SECOND = np.arange(240) % 2 == 1
DECAY = "A*exp(-k*x)"


def rng(seed=1):
    return np.random.default_rng(seed)


def fit(x, y, n_clusters="auto", *, known=(), **options):
    return RegressionMixture(n_clusters, random_state=0, **options).fit(x, y, **dict(known))


def table(model):
    return model.parameters_[["estimate", "std_error"]].to_numpy()


def by_scipy(minus_log_likelihood, start):
    """The estimates, their errors by the Hessian, and the log-likelihood."""
    best = optimize.minimize(
        minus_log_likelihood, start, method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10}
    )
    steps = 1e-4 * np.eye(len(start))
    corners = [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]
    hessian = [
        [
            sum(sign * minus_log_likelihood(best.x + i * a + j * b) for i, j, sign in corners) / 4e-8
            for a in steps
        ]
        for b in steps
    ]
    return np.column_stack([best.x, np.sqrt(np.linalg.inv(hessian).diagonal())]), -best.fun


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "formula", "law"),
    [
        (3 * X + rng().exponential(1, 240) - 9, None, "skewed"),
        (900 * np.exp(-0.4 * X) * rng().lognormal(0, 0.6, 240), DECAY, "lognormal"),
        (rng().normal(20 * X, np.hypot(3, 2 * X)), None, "combined"),
        (rng().poisson(1 + 0.6 * X), None, "poisson"),
        (rng().poisson(3 * X * rng(2).gamma(1.5, 1 / 1.5, 240)), None, "negative_binomial"),
        (rng().random(240) < X / 11, "1/(1 + exp(a - b*x))", "binomial"),
        (rng().normal(500 + 30 * X, 4).round(), None, "gaussian"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_one_curve_stays_one_and_gets_its_law(y, formula, law):
    model = fit(X, y, formula=formula)
    assert (model.n_clusters_, model.errors_, model.margin_, model.notes_) == (1, law, None, ())


def test_two_curves_of_low_counts_are_not_taken_for_one_wide_curve():
    y = rng(3).poisson(np.where(IS_SECOND, 35 * np.exp(-0.6 * X), 12 * np.exp(-0.1 * X)))
    model = fit(X, y, formula=DECAY)
    assert (model.n_clusters_, model.errors_) == (2, "poisson")
    assert sorted(table(model)[1::2, 0]) == pytest.approx([0.1, 0.6], rel=0.2)


def test_two_classes_of_yes_and_no():
    x, groups = np.tile(np.arange(8.0), 120), np.arange(120).repeat(8)
    y = rng().random(960) < np.where(groups % 2, 1 / (1 + np.exp(3 - x)), 0.1)
    model = fit(x, y, formula="1/(1 + exp(a - b*x))", known={"groups": groups})
    assert model.n_clusters_ == 2
    assert abs(np.corrcoef(model.labels_, groups % 2)[0, 1]) > 0.9


def test_a_tenth_of_the_rows_five_deviations_off_is_a_curve_and_the_summary_says_by_how_much():
    x = rng().uniform(0, 10, 400)
    y = rng(2).normal(3 * x + 5 * (np.arange(400) < 40))
    model = fit(x, y)
    assert model.n_clusters_ == 2
    assert f"by about {model.margin_:.0f} in penalised log-likelihood" in model.summary()


def test_the_margin_is_near_half_the_difference_in_bic():
    y = rng().normal(X + 40 * IS_SECOND)
    model, line = fit(X, y, errors="gaussian"), np.polyval(np.polyfit(X, y, 1), X)
    bic_of_one = -2 * stats.norm.logpdf(y, line, np.std(y - line)).sum() + 3 * np.log(240)
    assert model.margin_ == pytest.approx((bic_of_one - model.bic(X, y)) / 2, abs=1)


def test_a_further_curve_must_win_clearly_and_a_close_call_is_said():
    x = np.linspace(0, 10, 60)
    y = x + 2.2 * (-1) ** np.arange(60) + stats.norm.ppf((rng().permutation(60) + 0.5) / 60)
    with pytest.warns(UserWarning, match="close call: 2 curves") as raised:
        model = fit(x, y)
    assert model.n_clusters_ == 1
    assert len(raised) == len(model.notes_)
    assert fit(x, y, 2).bic(x, y) < model.bic(x, y)


def test_even_errors_do_not_pass_for_skewed_ones_by_chance():
    x = rng().uniform(0, 9, 3000)
    assert {fit(x, rng(seed).uniform(x - 1, x + 1), 1).errors_ for seed in range(2, 8)} == {"gaussian"}


def test_a_few_whole_numbers_are_not_taken_for_counts_to_save_a_parameter():
    x = np.arange(6.0)
    assert fit(x, 150 + 20 * x + [15, -14, -9, 16, -15, 8]).errors_ == "gaussian"


def test_a_given_law_is_kept_and_contradicted():
    with pytest.warns(UserWarning, match="contradict poisson errors: 1 curve with negative_binomial"):
        model = fit(X, rng().poisson(9 * X * rng(2).gamma(3, 1 / 3, 240)), 1, errors="poisson")
    assert model.errors_ == "poisson"


def test_the_laws_of_a_list_compete():
    assert fit(X, X + rng().standard_t(2, 240), 1, errors=["gaussian", "student"]).errors_ == "student"


@needs_public_data
def test_counts_match_flexmix():
    data, known = (
        pd.read_csv(shared_file("data/regression/NPreg.csv")),
        reference()["regression"]["NPreg_poisson"],
    )
    model = fit(data, data.yp, 2, formula="yp = exp(a + b*x)")
    assert model.log_likelihood_ == pytest.approx(known["log_likelihood"], abs=1e-4)
    np.testing.assert_allclose(table(model), [c[name] for c in known["curves"][::-1] for name in "ab"], 0.02)


@needs_public_data
def test_successes_match_glm():
    data, known = (
        pd.read_csv(shared_file("data/regression/menarche.csv")),
        reference()["regression"]["menarche"],
    )
    model = fit(data, data.Menarche, formula="1/(1 + exp(-(a + b*Age)))", known={"trials": data.Total})
    np.testing.assert_allclose(table(model), [known["a"], known["b"]], 1e-4)


def test_successes_are_drawn_and_scored_as_counts():
    trials = rng().integers(5, 40, 240)
    model = fit(X, y := rng().binomial(trials, X / 12), 1, known={"trials": trials})
    expected = stats.binom.logpmf(y, trials, model.predict(X))
    np.testing.assert_allclose(model.score_samples(X, y, trials=trials), expected)
    assert model.sample(X, trials=trials)[0].sum() == pytest.approx(y.sum(), rel=0.05)
    with pytest.raises(ValueError, match="fitted with `trials`"):
        model.score(X, y)


# Known errors.

SIGMA = rng(5).uniform(0.2, 3, 240)
DECAYING = rng().normal(40 * np.exp(-0.3 * X), SIGMA)


def by_curve_fit(sigma):
    curve = lambda x, A, k: A * np.exp(-k * x)  # noqa: E731
    best, covariance = optimize.curve_fit(curve, X, DECAYING, [40, 0.3], sigma, absolute_sigma=True)
    return np.column_stack([best, np.sqrt(covariance.diagonal())])


def test_sigma_matches_curve_fit():
    np.testing.assert_allclose(
        table(fit(X, DECAYING, formula=DECAY, known={"sigma": SIGMA})), by_curve_fit(SIGMA), 1e-5
    )


@pytest.mark.slow
def test_too_small_a_sigma_makes_a_warning_and_no_curve():
    with pytest.warns(UserWarning, match=r"are [34]\.\d+ times as large as sigma says"):
        model = fit(X, DECAYING, formula=DECAY, known={"sigma": SIGMA / 4})
    np.testing.assert_allclose(table(model), by_curve_fit(SIGMA / 4), 1e-5)


@pytest.mark.filterwarnings("ignore:The (residuals|scatter|count)")
def test_weights_that_are_precisions_get_a_warning():
    with pytest.warns(UserWarning, match="look like precisions"):
        fit(X, DECAYING, 1, formula=DECAY, known={"sample_weight": np.ceil(SIGMA**-2)})
    model = fit(X, rng().normal(X), 1, known={"sample_weight": rng().integers(1, 4, 240)})
    assert "If they are precisions" in model.notes_[0]


# Censoring and ties.

LATENT = rng().normal(8 - X, 1)
CLIPPED = LATENT.clip(1, 7)


def tobit(y, low, high):
    def minus_log_likelihood(numbers):
        law = stats.norm(numbers[0] + numbers[1] * X, numbers[2])
        return -np.select([y <= low, y >= high], [law.logcdf(low), law.logsf(high)], law.logpdf(y)).sum()

    return by_scipy(minus_log_likelihood, [8, -1, 1])


@pytest.mark.slow
@pytest.mark.parametrize("way", ["estimator", "fit", "by row", "text", "found", "dask"])
def test_limits_match_a_tobit_fit(way):
    expected, log_likelihood = tobit(LATENT, 1, 7)
    if way == "found":
        with pytest.warns(UserWarning, match="taken for censored"):
            model = fit(X, CLIPPED)
    elif way == "text":
        model = fit(X, pd.Series(np.select([LATENT < 1, LATENT > 7], ["<1", "≥ 7"], LATENT.astype(object))))
    elif way in ("estimator", "dask"):
        model = fit(X, dask.array.asarray(LATENT) if way == "dask" else LATENT, limits=(1, 7))
    else:
        model = fit(X, LATENT, known={"limits": (1 if way == "fit" else np.ones(240), 7)})
    assert model.log_likelihood_ == pytest.approx(log_likelihood, abs=1e-5)
    np.testing.assert_allclose(table(model), expected[:2], 0.01)
    assert model.limits_ == ((None, None) if way in ("by row", "text") else (1, 7))


@pytest.mark.filterwarnings("ignore:The (residuals|scatter|count)")
def test_a_pile_is_only_reported_under_a_given_law_and_can_be_denied():
    with pytest.warns(UserWarning, match=r"Try limits=\(1.0, None\)"):
        assert fit(X, np.maximum(LATENT, 1), 1, errors="gaussian").limits_ == (None, None)
    assert fit(X, np.maximum(LATENT, 1), 1, limits=(None, None)).limits_ == (None, None)


def test_a_pile_of_rounded_values_holds_those_that_were_rounded_to_it():
    y = np.maximum(LATENT, 3).round(1)
    with pytest.warns(UserWarning, match="taken for censored"):
        model = fit(X, y, 1)
    np.testing.assert_allclose(table(model)[:, 0], tobit(y, 3.05, np.inf)[0][:2, 0], 1e-4)


@pytest.mark.slow
def test_blanks_on_every_curve_say_nothing():
    x = np.tile(np.append(0, np.geomspace(0.05, 50, 8)), 6)
    y = np.where(x > 0, rng().normal(100 * x / (1 + x), 4), 0)
    model, without = (fit(x[rows], y[rows], formula="V*x/(K + x)") for rows in (x >= 0, x > 0))
    np.testing.assert_allclose(table(model), table(without), 1e-4)
    assert model.notes_ == ("6 row(s) lie on every curve, whatever its parameters, and were left out.",)
    assert len(model.labels_) == 54
    assert model.score(x, y) * 48 == pytest.approx(model.log_likelihood_)


def test_controls_that_were_set_to_a_value_are_left_out():
    x = np.arange(9.0).repeat(6)
    y = np.where(x > 0, rng().normal(100 - 9 * x, 3), 100)
    with pytest.warns(UserWarning, match="6 rows at x = 0 have y = 100 exactly"):
        model = fit(x, y)
    assert table(model)[1, 1] == pytest.approx(stats.linregress(x[6:], y[6:]).stderr, rel=1e-3)


@pytest.mark.slow
@needs_public_data
def test_theoph_has_no_thin_curve_through_its_zeros():
    data = pd.read_csv(shared_file("data/subjects/Theoph.csv"))
    model = fit(data, data.conc, formula="conc = A*(exp(-k*Time) - exp(-j*Time))")
    assert model.n_clusters_ == 1


def test_clutter_beside_censored_rows_is_still_noise():
    y = np.where(np.arange(240) < 12, rng().uniform(20, 60, 240), np.maximum(LATENT, 1))
    model = fit(X, y, 1, limits=(1, None), noise=True, errors="gaussian")
    assert (model.labels_[:12] == -1).all()
    assert (model.labels_[y == 1] == 0).all()


@pytest.mark.parametrize(
    ("y", "options", "known", "message"),
    [
        (X - 3, {"errors": "lognormal"}, {}, "is for positive numbers, but y has -"),
        (X, {"errors": "poisson"}, {}, "whole numbers"),
        (X.round(), {"errors": "binomial"}, {}, "out of `trials`"),
        (X.round(), {"errors": "poisson", "limits": (1, None)}, {}, "cannot take censored"),
        (X.round(), {"errors": "poisson"}, {"sigma": 1}, "cannot take sigma"),
        (X.round(), {"errors": "gaussian"}, {"trials": 10}, "cannot take trials"),
        (X.round(), {}, {"trials": 5}, "counts the successes"),
        (X.round(), {}, {"trials": 10, "sigma": 1}, "either sigma or trials"),
        (X, {"errors": "poison"}, {}, "Did you mean 'poisson'"),
        (X, {"errors": ["gaussian", "student"]}, {"sigma": 1}, "one distribution"),
        (X, {}, {"sigma": -SIGMA}, "positive and finite, but row 0"),
        (X, {}, {"sigma": SIGMA[:5]}, r"shape \(240,\)"),
        (X, {"limits": 3}, {}, r"must be \(low, high\)"),
        (X, {"limits": (3, 2)}, {}, "must lie below"),
        (X, {"limits": (30, None)}, {}, "0 that are not censored"),
        (np.c_[X, X**2], {}, {"sigma": 1}, "a single response"),
        (["<a", *X[1:]], {}, {}, "must be numeric"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_fitted_is_refused(y, options, known, message):
    with pytest.raises(ValueError, match=message):
        fit(X[::-1], y, known=known, **options)


# Intervals, warnings and files.


def test_a_prediction_interval_is_that_of_least_squares():
    x, new = X[:12], np.array([0.0, 5, 20])
    y = rng().normal(2 * x)
    line = stats.linregress(x, y)
    sd = line.stderr * np.sqrt(12 * x.var())
    reach = stats.t.ppf(0.95, 10) * sd * np.sqrt(1 + 1 / 12 + (new - x.mean()) ** 2 / (12 * x.var()))
    centre = line.intercept + line.slope * new
    interval = fit(x, y, 1, errors="gaussian").components_[0].prediction_interval(new, 0.9)
    np.testing.assert_allclose(interval, [centre - reach, centre + reach], 1e-4)


@pytest.mark.parametrize("law", ["lognormal", "poisson"])
def test_a_prediction_interval_holds_new_responses(law):
    def draw(x, seed):
        return (
            rng(seed).poisson(np.exp(2 + x / 4))
            if law == "poisson"
            else x * rng(seed).lognormal(0, 0.5, len(x))
        )

    new = np.tile(X, 20)
    low, high = fit(new, draw(new, 1), 1, errors=law).components_[0].prediction_interval(new)
    assert np.mean(draw(new, 2) < low) == pytest.approx(0.025, abs=0.013)
    assert np.mean(draw(new, 2) > high) == pytest.approx(0.025, abs=0.013)


def test_nobody_is_told_to_give_the_groups_that_they_gave():
    x = rng().uniform(0, 10, 1500)
    y = rng(2).normal(x + 1.4 * (-1) ** np.arange(1500))
    for groups, ending in (None, "or give groups."), (np.arange(1500) // 2, "n_clusters=2."):
        with pytest.warns(UserWarning, match="may be two curves"):
            assert fit(x, y, errors="gaussian", known={"groups": groups}).notes_[0].endswith(ending)


def test_the_pixels_of_a_stroke_and_an_even_band_are_not_two_curves():
    x, y = np.mgrid[:400, :200].reshape(2, -1).astype(float)
    is_inked = np.abs(y - 0.37 * x - 20) < 2 + 1.3 * (x % 100 < 30)
    assert fit(x[is_inked], y[is_inked], errors="gaussian").notes_ == ()
    x = rng().uniform(0, 9, 600)
    assert fit(x, rng(2).uniform(x - 1, x + 1), max_clusters=1).notes_ == ()


def test_the_halves_of_an_even_band_get_a_warning():
    x, errors = rng().uniform(0, 9, 4000), rng(2).uniform(-1, 1, 4000)
    with pytest.warns(UserWarning, match="halves of one even band"):
        fit(x, x + errors, errors="gaussian", init=(errors > 0).astype(int), max_iter=0)


@pytest.mark.slow
def test_curves_that_tile_one_spike_of_errors_get_a_warning():
    with pytest.warns(UserWarning, match="nowhere stand apart"):
        assert fit(X, X + rng().laplace(size=240) ** 3, family="linear").n_clusters_ > 1
    assert fit(X, rng().normal(X + 6 * IS_SECOND), family="linear").notes_ == ()


@pytest.mark.filterwarnings("ignore:The count is a close call")
def test_two_lines_that_cross_narrowly_are_not_taken_for_one_wide_one():
    x = (generator := rng(0)).uniform(-5, 5, 200)
    assert fit(x, generator.normal(x * IS_SECOND[:200]), family="linear").n_clusters_ == 2


def test_a_law_that_leads_within_chance_does_not_displace_the_normal():
    x = (generator := rng(1)).uniform(0, 10, 300)
    y = x + generator.standard_t(7, 300)
    normal, student = (fit(x, y, 1, family="linear", errors=law) for law in ("gaussian", "student"))
    assert student.bic(x, y) < normal.bic(x, y)
    assert fit(x, y, family="linear").log_likelihood_ == pytest.approx(normal.log_likelihood_)


def test_scatter_that_changes_where_the_curve_does_not_gets_a_warning():
    with pytest.warns(UserWarning, match="scatter of cluster 0 changes along x"):
        fit(X, rng().normal(50, X), 1)


@pytest.mark.parametrize(
    ("y", "options", "known"),
    [
        (DECAYING, {"noise": True}, {"sigma": SIGMA}),
        (LATENT, {"limits": (1, None), "errors": "student"}, {}),
        (LATENT, {}, {"limits": (rng().uniform(0, 2, 240), None), "sigma": 1}),
        (rng().binomial(9, X / 11), {}, {"trials": 9}),
        (np.c_[LATENT, LATENT + rng(3).normal(X)], {}, {}),
    ],
)
@pytest.mark.filterwarnings("ignore:The (residuals|scatter)")
def test_each_kind_of_record_is_saved_and_drawn(y, options, known, tmp_path):
    afcec.save(model := fit(X, y, 1, known=known, **options), tmp_path / "model.json")
    loaded = afcec.load(tmp_path / "model.json")
    assert (loaded.summary(), loaded.limits_) == (model.summary(), model.limits_)
    assert loaded.score(X, y, **known) * 240 == pytest.approx(model.log_likelihood_)
    axes = np.ravel(afcec.plot(loaded, X, y, prediction=True, **known))[0]
    assert [line.get_linestyle() for line in axes.lines] == ["-", "--", "--"]
    axes.figure.clear()
