"""Derived quantities, calibration and tests, against the closed forms of straight lines."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import afcec
from afcec import RegressionMixture
from support import ROOT, run

X = np.linspace(1, 10, 6).repeat(3)
A, B = np.random.default_rng(0).normal([2 + 3 * X, 1 + 3.1 * X], 0.5)


def line(y=A, **options):
    return RegressionMixture(1, **{"formula": "a + b*x", "errors": "gaussian"} | options).fit(X, y)


def pair(**options):
    model = RegressionMixture(formula="a + b*x", errors="gaussian", **options)
    return model.fit(np.tile(X, 2), np.append(A, B), labels=np.repeat(["old one", "new"], 18))


def squares(design, y):
    return np.linalg.lstsq(np.transpose(design), y)[1][0]


def test_the_covariance_and_a_derived_quantity_are_those_of_least_squares():
    model, ((b, a), covariance) = line(), np.polyfit(X, A, 1, cov=True)
    np.testing.assert_allclose(model.parameter_covariance_.loc[0, 0], covariance[::-1, ::-1], 1e-4)
    error = np.sqrt([4, 1] @ covariance @ [4, 1])
    expected = a + 4 * b, error, *stats.t.interval(0.95, 16, a + 4 * b, error)
    np.testing.assert_allclose(model.estimate("a + 4*b").iloc[0, 1:], expected, 1e-4)


def test_a_function_of_one_parameter_has_its_limits():
    limits = line().parameters_.loc[1, ["lower", "upper"]].to_numpy(float)
    np.testing.assert_allclose(line().estimate("10^-b").loc[0, ["upper", "lower"]], 10**-limits)


def test_clusters_are_compared_by_name_or_number():
    model = pair()
    slopes = model.parameters_.query("parameter == 'b'").set_index("name")
    difference = model.estimate("b[old one] - b[new]").iloc[0]
    assert difference.estimate == pytest.approx(slopes.estimate["old one"] - slopes.estimate["new"])
    assert difference.std_error == pytest.approx(np.hypot(*slopes.std_error), 1e-5)
    relative = model.estimate("b/b[0]")
    assert relative.name.tolist() == slopes.index.tolist()
    assert relative.loc[0, ["estimate", "std_error"]].tolist() == pytest.approx([1, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [("c + 1", "not a parameter"), ("b[mid]", "no cluster 'mid'"), ("__import__('os')", "."), ("a +", ".")],
)
def test_a_bad_expression_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        pair().estimate(text)


def test_equal_slopes_are_tested_as_by_the_analysis_of_covariance():
    x, y, is_new = np.tile(X, 2), np.append(A, B), np.arange(36) // 18
    apart, parallel = (squares([x**0, is_new, x, *more], y) for more in ([x * is_new], []))
    test = pair(shared="scatter").test_equal("b")
    assert test.statistic == pytest.approx((parallel / apart - 1) * 32, 1e-3)
    assert test.p_value == pytest.approx(stats.f.sf(test.statistic, 1, 32))


def test_with_a_scatter_for_each_curve_the_test_is_welchs():
    slopes = [stats.linregress(X, y) for y in (A, B)]
    welch = stats.ttest_ind_from_stats(*(v for s in slopes for v in (s.slope, s.stderr * 17**0.5, 17)), False)
    assert pair().test_equal("b").p_value == pytest.approx(welch.pvalue, 1e-3)


def test_a_test_needs_two_free_values():
    with pytest.raises(ValueError, match="is shared"):
        pair(shared="b").test_equal("b")
    with pytest.raises(ValueError, match="needs two curves"):
        line().test_equal("b")


def test_lack_of_fit_compares_the_curve_with_the_means_of_replicates():
    pure = np.var(A.reshape(6, 3), axis=1).sum() * 3
    statistic = (squares([X**0, X], A) / pure - 1) * 12 / 4
    assert line().lack_of_fit_[:2] == pytest.approx((statistic, stats.f.sf(statistic, 4, 12)))
    assert f"F = {statistic:.3g} on 4 and 12 degrees" in line().summary()
    assert RegressionMixture(1, errors="gaussian").fit(X[::3], A[::3]).lack_of_fit_ is None


@pytest.mark.parametrize("exact", [False, True])
def test_a_calibration_has_fiellers_limits(exact):
    (b, a), covariance = np.polyfit(X, A, 1, cov=True)
    noise = 0 if exact else squares([X**0, X], A) / 16

    def excess(x):
        return (a + b * x - 20) ** 2 - stats.t.ppf(0.975, 16) ** 2 * ([x, 1] @ covariance @ [x, 1] + noise)

    row, x = line().inverse_predict(20, exact=exact).iloc[0], (20 - a) / b
    assert row.estimate == pytest.approx(x)
    assert [row.lower, row.upper] == pytest.approx([optimize.brentq(excess, x, end) for end in (1, 10)], 2e-3)


def test_a_calibration_says_where_it_cannot_be_read():
    model = line(A - 2 - 3 * X + (X - 5) ** 2, formula="a + b*x + c*x^2")
    notes = model.inverse_predict([-9, 4, 22]).note.tolist()
    assert notes == ["no x give this response", "several x give this response", ""]
    assert line().inverse_predict(60).note[0] == "beyond the data"
    with pytest.raises(ValueError, match="finite responses"):
        line().inverse_predict(np.nan)


def test_the_selection_lists_what_was_tried():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 200)
    model = RegressionMixture(random_state=0).fit(x, rng.normal(x + 6 * (np.arange(200) % 2)))
    tried = model.selection_
    assert {1, 2} <= set(tried.n_clusters)
    assert tried.errors.nunique() > 1
    (chosen,) = tried[tried.chosen].itertuples()
    assert (chosen.n_clusters, chosen.errors) == (2, "gaussian")
    assert chosen.log_likelihood == pytest.approx(model.log_likelihood_, abs=0.5)


def straight(x, a, b):
    return a + b * x


@pytest.mark.parametrize("options", [{}, {"formula": None, "family": straight}], ids=["formula", "function"])
def test_a_fixed_parameter_is_shown_and_not_counted(options):
    model = line(fixed={"a": 2}, **options)
    table, slope = model.parameters_.set_index("parameter"), X @ (A - 2) / (X @ X)
    assert table.loc["a", ["estimate", "std_error", "note"]].tolist() == [2, 0, "fixed"]
    error = np.sqrt(squares([X], A - 2) / 17 / (X @ X))
    assert table.loc["b", ["estimate", "std_error"]].tolist() == pytest.approx([slope, error], 1e-4)
    assert model.n_parameters_ == line(**options).n_parameters_ - 1
    for bad in {"fixed": {"z": 1}}, {"fixed": {"a": np.nan}}, {"fixed": {"a": 1}, "bounds": {"a": (0, 2)}}:
        with pytest.raises(ValueError, match=r"fixed|not a parameter"):
            line(**bad, **options)


def test_the_summary_keeps_the_users_form_and_order():
    x = np.geomspace(1, 500, 12)
    data = pd.DataFrame({"Dose": x, "mass": np.random.default_rng(0).normal(4 / (1 + (x / 28.3) ** 4), 1e-3)})
    model = RegressionMixture(formula="mass = top/(1 + (Dose/ec50)^b)", errors="gaussian")
    text = str(model.fit(data, data.mass).summary())
    assert "/(1 + (Dose/28." in text
    assert text.index("  top ") < text.index("  ec50 ") < text.index("  b ")
    assert "Read as columns: Dose, mass" in text


def test_the_command_takes_values_and_gives_estimates(tmp_path):
    pd.DataFrame({"x": X, "y": A}).to_csv(sheet := tmp_path / "sheet.csv", index=False)
    command = "regress", sheet, "y = a + b*x^p", "-k", 1, "--errors", "gaussian"
    options = "--fixed", "p=1", "--bounds", "b=0:2.9", "--initial", "a=1", "--estimate", "b*p + 1"
    found = json.loads(run(*command, *options, "--json").stdout)
    assert found["estimates"]["b*p + 1"][0]["estimate"] == pytest.approx(3.9)
    assert "b*p + 1\n" in run(*command, *options).stdout
    assert "--bounds must be such as" in run(*command, "--bounds", "b=3", fails=True).stderr


def test_a_model_of_an_earlier_release_says_what_it_cannot_give():
    models = [afcec.load(path) for path in sorted((ROOT / "tests/models/v3").glob("*.json"))]
    regression = next(m for m in models if isinstance(m, RegressionMixture) and m.n_clusters_ > 1)
    first, second = regression.parameters_.iloc[:2].itertuples()
    assert regression.estimate(f"2*`{first.parameter}`").std_error[0] == pytest.approx(2 * first.std_error)
    with pytest.raises(ValueError, match="without its covariance"):
        regression.estimate(f"`{first.parameter}` + `{second.parameter}`")
    with pytest.raises(AttributeError, match="earlier release"):
        _ = regression.selection_
    tables = [model.parameters_ for model in models if type(model) is afcec.AfCEC]
    assert any(table.note.str.contains("earlier release").any() for table in tables)
