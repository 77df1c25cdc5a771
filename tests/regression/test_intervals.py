"""Profile intervals, against scipy's refits, and second solutions."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import afcec
from afcec import RegressionMixture
from support import shared_file

pytestmark = pytest.mark.filterwarnings("ignore::afcec.FitWarning")

SIGMOID, DOSES = "c + (d - c)/(1 + (x/ed50)^b)", np.geomspace(0.01, 100, 8).repeat(3)
ORAL = "dose*ka/(V*(ka - CL/V))*(exp(-CL/V*time) - exp(-ka*time))"
X = np.linspace(0, 10, 100)


def table(formula, x, y, **options):
    model = RegressionMixture(1, formula=formula, errors="gaussian", **options)
    return model.fit(x, y).parameters_.set_index("parameter")


def responses(seed, noise):
    return np.random.default_rng(seed).normal(10 + 90 / (1 + DOSES**1.2), noise)


def height(y, ed50):
    """The F statistic of an ED50, with the slope on a fine grid, as a share of its 95% point."""

    def squares(ed50):
        shapes = special.expit(np.log(ed50 / DOSES) * np.geomspace(0.02, 1e4, 900)[:, None])
        shapes -= shapes.mean(axis=1, keepdims=True)
        return y.var() * len(y) - np.max((shapes @ y) ** 2 / np.sum(shapes**2, axis=1))

    least = min(map(squares, np.geomspace(0.01, 100, 400)))
    return (squares(ed50) / least - 1) * 20 / stats.f.ppf(0.95, 1, 20)


@pytest.mark.parametrize(("seed", "noise"), [(0, 3), (1, 8), (2, 12), (3, 15)])
def test_the_limits_are_where_the_profile_meets_the_f_test(seed, noise):
    row = table(SIGMOID, DOSES, y := responses(seed, noise)).loc["ed50"]
    # Where a step fits best, the profile jumps at a dose. So each limit is tried from both sides.
    for limit, outward in (row.lower, 0.997), (row.upper, 1.003):
        assert height(y, limit / outward) < 1.12
        assert height(y, limit * outward) > 0.88
    assert row.upper - row.estimate != pytest.approx(row.estimate - row.lower, 0.05)


def test_a_sigmoid_that_has_become_a_step_has_the_interval_of_gentler_ones():
    fits = ((y, table(SIGMOID, DOSES, y)) for y in (responses(seed, 25) for seed in range(60)))
    steps = [(y, own.loc["ed50"]) for y, own in fits if abs(own.estimate["b"]) > 10]
    heights = [height(y, end) for y, row in steps for end in (row.lower, row.upper) if 0 < end < np.inf]
    assert len(heights) >= 6
    assert np.mean(np.array(heights) > 0.8) >= 0.85


def test_a_noisy_ed50_is_held_and_is_never_negative():
    rows = pd.DataFrame([table(SIGMOID, DOSES, responses(seed, 15)).loc["ed50"] for seed in range(100)])
    assert ((rows.lower <= 1) & (rows.upper >= 1)).mean() >= 0.92
    assert (rows.lower >= 0).all()


def test_the_place_of_a_step_lies_between_two_points():
    row = table("where(x < x0, a, b)", X, np.random.default_rng(0).normal(1.0 * (X > 4), 0.1)).loc["x0"]
    assert [row.lower, row.upper] == pytest.approx(X[39:41], abs=0.002)
    assert row.note == ""


def test_a_curve_that_does_not_level_off_bounds_its_parameter_from_below():
    y = np.random.default_rng(1).normal(X - 0.001 * X**2, 0.3)
    row = table("V*x/(K + x)", X, y).loc["K"]

    def squares(K):
        return np.linalg.lstsq((X / (K + X))[:, None], y)[1][0]

    level = squares(row.estimate) * (1 + stats.f.ppf(0.95, 1, 98) / 98)
    assert row.lower == pytest.approx(optimize.brentq(lambda K: squares(K) - level, 1, row.estimate), 0.05)
    assert row.upper == np.inf


def test_a_sine_in_noise_pays_for_its_search_but_a_level_decay_has_none_to_pay_for():
    rng = np.random.default_rng(0)
    sines = pd.DataFrame([table("A*sin(w*x + p) + c", X, rng.normal(size=100)).loc["A"] for _ in range(8)])
    assert (sines.lower <= 0).sum() >= 7
    assert table("A*sin(w*x + p) + c", X, rng.normal(np.sin(3 * X))).lower["A"] > 0.5
    assert table("a*exp(-k*x)", X, rng.normal(5, 1, 100)).std_error.max() < 0.3


@pytest.mark.parametrize("k", [3, 40], ids=["by the engine", "as a screen"])
def test_a_shared_parameter_is_one_estimate_and_the_others_are_profiled(k):
    y = np.concatenate([responses(seed, 8) for seed in range(k)])
    model = RegressionMixture(formula=SIGMOID, errors="gaussian", shared=["c", "d"], initial={"b": 1})
    rows = model.fit(np.tile(DOSES, k), y, labels=np.arange(k).repeat(24)).parameters_.groupby("parameter")
    top, ed50 = rows.get_group("d"), rows.get_group("ed50")
    assert np.ptp(top[["estimate", "std_error", "lower", "upper"]].to_numpy(), axis=0).max() < 1e-6
    assert set(top.note) == {"shared"}
    assert ((ed50.upper - ed50.estimate) / (ed50.estimate - ed50.lower)).between(1.05, 1.8).all()
    assert model.estimate("d[0] - d[1]").std_error[0] == pytest.approx(0, abs=1e-4)


def oral(clearances):
    time = np.tile([0.25, 0.5, 1, 2, 4, 8, 12, 24, 36, 48], len(clearances))
    rate = np.repeat(clearances, 10) / 8
    level = 100 / (8 * (1 - rate)) * (np.exp(-rate * time) - np.exp(-time))
    return pd.DataFrame({"time": time, "dose": 100.0}), np.random.default_rng(0).normal(level, 0.1)


def test_both_solutions_are_given_and_initial_or_bounds_chooses():
    formula, (data, y) = ORAL.replace("dose", "100"), oral([0.8])
    model = RegressionMixture(1, formula=formula, errors="gaussian").fit(data, y)
    assert (model.parameters_.note != "").tolist() == [
        False,
        True,
        True,
    ]  # The clearance is the same in both.
    assert "is the same curve with V = " in model.summary()
    for options, volume in [
        ({"initial": {"V": 10}}, 8),
        ({"initial": {"V": 1}}, 0.8),
        ({"bounds": {"V": (2, None)}}, 8),
        ({"bounds": {"V": (0, 2)}}, 0.8),
    ]:
        chosen = table(formula, data, y, **options)
        assert chosen.estimate["V"] == pytest.approx(volume, 0.05)
        assert set(chosen.note) == {""}


def test_all_curves_take_one_branch():
    data, y = oral(np.geomspace(0.2, 3, 8))
    model = RegressionMixture(formula=ORAL.replace("dose", "100"), errors="gaussian")
    model.fit(data, y, labels=np.arange(8).repeat(10))
    assert len({curve.parameters["V"] > 5 for curve in model.components_}) == 1


def test_a_top_below_its_bottom_is_noted_and_a_mere_sign_is_not():
    x, rng = np.linspace(-9, -4, 12), np.random.default_rng(0)
    formula, y = "Bottom + (Top - Bottom)/(1 + 10^((LogEC50 - x)*Hill))", 100 / (1 + 10 ** (x + 6.5))
    found = table(formula, x, y := rng.normal(y, 2))
    assert found.estimate["Top"] > 90 or "second set" in found.note["Top"]
    assert table(formula, x, y, initial={"Top": 100}).estimate["Hill"] == pytest.approx(-1, 0.1)
    assert set(table("A*exp(-((x - m)/s)^2)", X, rng.normal(np.exp(-((X - 5) ** 2)), 0.05)).note) == {""}


def published(name):
    return pd.read_csv(shared_file(f"data/published/{name}.csv"))


def test_ryegrass_has_the_ed90_of_drc():
    data = published("ryegrass")
    model = RegressionMixture(formula=SIGMOID, errors="gaussian").fit(data.conc, data.rootl)
    ed90 = model.estimate("ed50*9^(1/b)").iloc[0]
    assert ed90.estimate == pytest.approx(6.389, abs=0.001)
    assert ed90.std_error == pytest.approx(0.845, 0.1)


def test_two_herbicides_have_the_relative_potency_of_drc(tmp_path):
    data = published("S_alba")
    model = RegressionMixture(formula=SIGMOID, errors="gaussian", shared=["c", "d", "scatter"])
    afcec.save(model.fit(data.Dose, data.DryMatter, labels=data.Herbicide), tmp_path / "model.json")
    ratio = afcec.load(tmp_path / "model.json").estimate("ed50[Bentazone]/ed50[Glyphosate]").iloc[0]
    assert ratio.estimate == pytest.approx(0.428, abs=0.001)
    assert [ratio.lower, ratio.upper] == pytest.approx([0.340, 0.516], abs=0.015)


@pytest.mark.slow
def test_what_does_not_vary_between_groups_has_the_interval_of_nlme():
    data = published("spinach")
    model = RegressionMixture(formula=SIGMOID, random_state=0).fit(data.DOSE, data.SLOPE, groups=data.CURVE)
    diuron = model.parameters_.query("parameter == 'ed50' and estimate < 0.5")
    assert (diuron.upper - diuron.lower).item() == pytest.approx(0.217 - 0.178, 0.3)


@pytest.mark.slow
def test_warfarin_has_two_solutions_and_initial_gives_that_of_nlme():
    data = published("warfarin")
    model = RegressionMixture(1, formula=ORAL, errors="gaussian", random_state=0)
    assert "is the same curve with V = " in model.fit(data, data.dv, groups=data.id).summary()
    model.set_params(initial={"V": 8}).fit(data, data.dv, groups=data.id)
    assert model.components_[0].parameters["V"] == pytest.approx(7.6, 0.03)


LOGISTIC = "1/(1 + exp(-(a + b*x)))"


def outcomes(seed, n=40):
    rng = np.random.default_rng(seed)
    x = rng.uniform(1.5, 5, n)
    return x, 1.0 * (rng.random(n) < special.expit(9 - 3 * x))


def logistic_profile(x, y):
    """The slope of a logistic regression, and the limits of its likelihood-ratio interval."""

    def loss(b):
        return optimize.minimize_scalar(lambda a: np.sum(np.logaddexp(0, a + b * x) - y * (a + b * x))).fun

    best = optimize.minimize_scalar(loss, (-4, -3))
    level = best.fun + stats.chi2.ppf(0.95, 1) / 2
    return best.x, *(optimize.brentq(lambda b: loss(b) - level, best.x, end) for end in (-100, 1))


@pytest.mark.parametrize("k", [1, 19], ids=["alone", "in a screen"])
def test_yes_or_no_gives_the_likeliest_slope_and_its_likelihood_ratio_interval(k):
    """Least squares would make a step of some of these."""
    draws = [outcomes(seed) for seed in range(19)]
    for part in np.reshape(draws, (-1, k, 2, 40)):
        model = RegressionMixture(formula=LOGISTIC).fit(*np.hstack(part), labels=np.arange(k).repeat(40))
        found = model.parameters_.query("parameter == 'b'")[["estimate", "lower", "upper"]]
        np.testing.assert_allclose(found, [logistic_profile(*draw) for draw in part], rtol=0.04)


@pytest.mark.parametrize("k", [1, 19], ids=["alone", "in a screen"])
def test_complete_separation_determines_nothing(k):
    draws = [outcomes(seed) for seed in range(k)]
    draws[0] = draws[0][0], 1.0 * (draws[0][0] < 3)
    model = RegressionMixture(formula=LOGISTIC).fit(*np.hstack(draws), labels=np.arange(k).repeat(40))
    assert model.parameters_.note.str.contains("separates").tolist() == [True] * 2 + [False] * (2 * k - 2)
    assert np.isinf(model.parameters_.std_error[:2]).all()


def test_a_power_law_with_wide_lognormal_errors_is_a_regression_of_logarithms():
    rng = np.random.default_rng(0)
    x = np.geomspace(0.01, 1e4, 28)
    y = 12 * x**0.5 * rng.lognormal(0, 2, 28)
    found = RegressionMixture(1, formula="a*x^b", errors="lognormal").fit(x, y).parameters_
    line, sides = stats.linregress(np.log(x), np.log(y)), stats.t.ppf([0.025, 0.975], 26)
    assert found.std_error[1] == pytest.approx(line.stderr, rel=0.01)
    limits = np.exp(line.intercept + sides * line.intercept_stderr), line.slope + sides * line.stderr
    np.testing.assert_allclose(found[["lower", "upper"]], limits, rtol=0.03)


def test_a_bound_that_binds_leaves_the_other_intervals_as_wide_as_if_it_were_fixed():
    y = np.random.default_rng(0).normal(80 + 100 * np.exp(-X / 8), 1)
    bounded, fixed = (
        table("c + a*exp(-x/tau)", X, y, **own).loc["tau"]
        for own in ({"bounds": {"c": (90, None)}}, {"fixed": {"c": 90}})
    )
    assert 0.95 < (bounded.upper - bounded.lower) / (fixed.upper - fixed.lower) < 1.5
