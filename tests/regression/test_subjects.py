"""Groups that differ about their curves, parameters that curves share, and labels that are known."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import afcec
from afcec import RegressionMixture
from afcec.regression.effects import _log_determinants
from support import needs_public_data, public, reference, shared_file

ENZYME, DOSES = "V*x/(K + x)", np.geomspace(0.05, 50, 8)


def fit(x, y, groups=None, n_clusters="auto", *, known=(), **options):
    options = {"errors": "gaussian", "random_state": 0} | options
    return RegressionMixture(n_clusters, **options).fit(x, y, groups=groups, **dict(known))


def cultures(curves=((120, 0.8),), n=24, spread=10.0, sd=3.0):
    """x, y, the groups, each row's curve, and each group's V."""
    rng, groups, x = np.random.default_rng(0), np.arange(n).repeat(8), np.tile(DOSES, n)
    V, K = np.resize(curves, (n, 2)).T
    V = rng.normal(V, spread)
    return x, rng.normal(V[groups] * x / (K[groups] + x), sd), groups, groups % len(curves), V


def lines(covariance, n=30, visits=6, seed=0):
    """About y = 5 + 2 x, with normal effects on the intercept and the slope, and no errors yet."""
    rng, groups = np.random.default_rng(seed), np.arange(n).repeat(visits)
    x, (a, b) = rng.uniform(0, 10, len(groups)), rng.multivariate_normal([5, 2], covariance, n)[groups].T
    return x, a + b * x, groups, rng


def estimates(model, column="estimate"):
    return model.parameters_.set_index(["parameter", "cluster"])[column]


def integrated(log_density, groups, spread):
    """The log-likelihood under one normal effect, on a fine grid. The function maps (m, 1) to (m, n)."""
    z = np.linspace(-7, 7, 1401)
    by_group = log_density(spread * z[:, None]) @ (groups[:, None] == np.unique(groups))
    return special.logsumexp(by_group + stats.norm.logpdf(z)[:, None], axis=0, b=z[1] - z[0]).sum()


# Random effects.


@needs_public_data
@pytest.mark.filterwarnings("ignore:The residuals contradict")
@pytest.mark.parametrize("name", ["sleepstudy", "Orthodont", "Orange", "Loblolly", "DNase"])
def test_one_curve_matches_nlme(name):
    peer, table = reference()["subjects"]["sets"][name], pd.read_csv(shared_file(f"data/subjects/{name}.csv"))
    y, groups = table.pop(peer["formula"].split()[0]), table.pop(peer["groups"])
    model = fit(table, y, groups, 1, formula=peer["formula"], varying=peer["varying"])
    for row in model.parameters_.itertuples():
        value, error = peer["parameters"][row.parameter]
        assert row.estimate == pytest.approx(value, abs=error / 20)
        assert row.std_error == pytest.approx(error, rel=0.02)
        assert row.spread == pytest.approx(peer["spread"].get(row.parameter, 0), rel=0.02)
    assert model.log_likelihood_ == pytest.approx(peer["log_likelihood"], abs=0.01)


def test_a_linear_model_has_the_likelihood_and_the_group_estimates_of_its_closed_form():
    x, values, groups, rng = lines(np.diag([4, 0.09]), visits=5)
    kept = np.flatnonzero(np.arange(150) % 5 <= groups % 5)  # Some are seen once.
    x, y, groups = x[kept], rng.normal(values, 0.5)[kept], groups[kept]
    design = np.column_stack([np.ones(len(x)), x])

    def covariance(sd_a, sd_b, sd):
        return (groups[:, None] == groups) * (sd_a**2 + sd_b**2 * np.outer(x, x)) + sd**2 * np.eye(len(x))

    best = optimize.minimize(
        lambda p: -stats.multivariate_normal.logpdf(y, design @ p[:2], covariance(*p[2:])),
        [5, 2, 2, 0.3, 0.5],
    )
    model = fit(x, y, groups, 1, formula="a + b*x", varying=["a", "b"])
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=0.01)
    assert model.score(x, y, groups=groups) * len(x) == pytest.approx(model.log_likelihood_)
    assert model.n_parameters_ == 5
    np.testing.assert_allclose(model.parameters_.estimate, best.x[:2], atol=0.005)
    np.testing.assert_allclose(model.parameters_.spread, best.x[2:4], rtol=0.02)
    precision = np.linalg.inv(covariance(*best.x[2:]))
    errors = np.sqrt(np.linalg.inv(design.T @ precision @ design).diagonal())
    np.testing.assert_allclose(model.parameters_.std_error, errors, rtol=0.04)
    own = best.x[0] + best.x[2] ** 2 * np.bincount(groups, precision @ (y - design @ best.x[:2]))
    np.testing.assert_allclose(model.group_parameters_.a, own, atol=0.03)
    a, b = model.group_parameters_[["a", "b"]].to_numpy()[groups].T
    np.testing.assert_allclose(model.fitted_values(x, y, groups), a + b * x)


@pytest.mark.slow
def test_cultures_that_differ_are_one_curve_unless_they_are_said_to_be_alike():
    x, y, groups, _, V = cultures()
    model = fit(x, y, groups, formula=ENZYME)
    assert (model.n_clusters_, model.varying_) == (1, ("V",))
    within = estimates(fit(*cultures(spread=0)[:2], None, 1, formula=ENZYME), "std_error")["V", 0]
    expected = math.hypot(V.std() / math.sqrt(24), within)
    assert estimates(model, "std_error")["V", 0] == pytest.approx(expected, rel=0.1)
    assert "spread of V" in model.summary()
    with pytest.warns(UserWarning, match="groups of cluster 0 differ"):
        assert "spread" not in fit(x, y, groups, 1, formula=ENZYME, varying=[]).parameters_


def test_groups_that_are_alike_get_no_effects():
    assert fit(*cultures(spread=0)[:3], 1, formula=ENZYME).varying_ == ()


@pytest.mark.slow
def test_two_strains_with_their_cultures_save_and_load(tmp_path):
    x, y, groups, strains, V = cultures([(60, 4), (120, 0.8)], spread=6)
    names = np.array([f"c{group}" for group in groups])
    model = fit(x, y, names, formula=ENZYME)
    table = model.group_parameters_
    assert table.index.tolist() == names[::8].tolist()
    np.testing.assert_array_equal(table.cluster, strains[::8])
    np.testing.assert_allclose(table.probability, 1)
    np.testing.assert_allclose(table.V, V, atol=5)
    afcec.save(model, tmp_path / "m.json", include_data=True)
    loaded = afcec.load(tmp_path / "m.json")
    pd.testing.assert_frame_equal(loaded.group_parameters_, table)
    assert loaded.summary() == model.summary()
    np.testing.assert_array_equal(loaded.fitted_values(x, y, names), model.fitted_values(x, y, names))


def test_correlated_effects_are_found_where_they_pay():
    x, values, groups, rng = lines([[9, -1.4], [-1.4, 0.25]])
    model = fit(x, rng.normal(values, 0.3), groups, 1, formula="a + b*x")
    assert model.n_parameters_ == 6
    assert model.group_parameters_[["a", "b"]].corr().iloc[0, 1] < -0.85


def test_a_family_without_names_varies_in_level_and_in_scale_if_that_pays():
    rng, groups = np.random.default_rng(0), np.arange(20).repeat(12)
    x, level, scale = rng.uniform(0, 6, 240), rng.normal(0, 2, 20), rng.normal(1, 0.2, 20)
    shifted = fit(x, rng.normal(5 * np.sin(x) + level[groups], 0.3), groups, 1, family="spline")
    assert shifted.varying_ == ("level",)
    np.testing.assert_allclose(shifted.group_parameters_.level, level - level.mean(), atol=0.3)
    y = rng.normal(5 * np.sin(x) * scale[groups] + level[groups], 0.3)
    assert fit(x, y, groups, 1, family="spline").varying_ == ("level", "scale")


@pytest.mark.parametrize(
    "function",
    [
        lambda x, V, K: V * x / (K + x),
        lambda x, V, K: V * x / (math.fabs(K) + x),  # It fails on arrays,
        lambda x, V, K: V * x / (np.max(K) + x),  # and this one gives other values.
    ],
)
def test_a_plain_function_varies_as_its_formula_does(function):
    x, _, groups, _, V = cultures(n=8)
    y = np.random.default_rng(1).normal(120 * x / (V[groups] / 100 + x))
    family = afcec.FunctionFamily.from_function(function, [100, 1], [(0, np.inf)] * 2)
    plain, typed = (
        fit(x, y, groups, 1, varying=["K"], **o) for o in [{"family": family}, {"formula": ENZYME}]
    )
    np.testing.assert_allclose(plain.group_parameters_.K, typed.group_parameters_.K, rtol=2e-3)


def test_many_subjects_with_a_varying_rate_show_no_bias():
    rng, groups = np.random.default_rng(0), np.arange(1500).repeat(2)
    x, K = rng.uniform(0.2, 12, 3000), rng.normal(3, 0.6, 1500)[groups]
    model = fit(x, rng.normal(50 * x / (K + x), 2), groups, 1, formula=ENZYME, varying=["K"])
    errors = (model.parameters_.estimate - [3, 50]) / model.parameters_.std_error
    assert errors.abs().max() < 2


def test_heavy_tails_have_the_likelihood_of_direct_integration():
    x, values, groups, rng = lines(np.diag([9, 0]), n=40, visits=5)
    y = values + rng.standard_t(3, len(x))
    model = fit(x, y, groups, 1, formula="a + b*x", varying=["a"], errors="student")
    (curve,) = model.components_
    law = stats.t(curve.describe()["df"], curve.function(x), curve.scale)
    exact = integrated(lambda effect: law.logpdf(y - effect), groups, curve.spreads["a"])
    assert model.log_likelihood_ == pytest.approx(exact, abs=1.5)


def test_counts_that_vary_by_subject_have_the_likelihood_of_direct_integration():
    x, values, groups, rng = lines(np.diag([25, 0]))
    y = rng.poisson(np.exp(values / 10))
    model = fit(x, y, groups, 1, formula="exp(a + b*x)", errors="poisson")
    (curve,) = model.components_
    assert curve.spreads == {"a": pytest.approx(0.5, abs=0.15)}
    means = curve.function(x)
    exact = integrated(
        lambda effect: stats.poisson.logpmf(y, means * np.exp(effect)), groups, curve.spreads["a"]
    )
    assert model.log_likelihood_ == pytest.approx(exact, abs=0.3)


@pytest.mark.parametrize("options", [{"limits": (15, None)}, {"known": {"sigma": 3}}, {"errors": "combined"}])
def test_effects_combine_with_what_is_known_of_the_errors(options):
    x, y, groups, _, V = cultures()
    model = fit(
        x, y.clip(15) if "limits" in options else y, groups, 1, formula=ENZYME, varying="V", **options
    )
    assert estimates(model)["K", 0] == pytest.approx(0.8, abs=0.04)
    assert estimates(model, "spread")["V", 0] == pytest.approx(V.std(), rel=0.1)


def test_new_responses_are_those_of_new_groups():
    model = fit(*cultures()[:3], 1, formula=ENZYME, varying=["V"])
    (curve,) = model.components_
    y, (low, high) = model.sample(np.full(4000, 1e3))[0], curve.prediction_interval([1e3])
    assert y.std() == pytest.approx(math.hypot(curve.spreads["V"], curve.scale), rel=0.05)
    assert 0.95 < np.mean((low < y) & (y < high)) < 0.98


# Shared parameters.


@needs_public_data
def test_puromycin_by_state_matches_nls():
    (x, y), labels = public("regression/puromycin").T, public("regression/puromycin.labels")
    model = fit(x, y, formula=ENZYME, shared=["K", "scatter"], known={"labels": labels}, errors="auto")
    peer = reference()["regression"]["puromycin_shared"]
    np.testing.assert_allclose(sorted(estimates(model)["V"]), peer["V"], rtol=1e-5)
    np.testing.assert_allclose(estimates(model)["K"], peer["K"][0], rtol=1e-4)
    np.testing.assert_allclose(estimates(model, "std_error")["K"], peer["K"][1], rtol=1e-3)


def test_a_global_fit_matches_curve_fit():
    x, y, _, kinds, _ = cultures([(120, 2), (110, 2)], n=6, spread=0)
    values, covariance = optimize.curve_fit(
        lambda x, K, *V: np.array(V)[kinds] * x / (K + x), x, y, [2, 100, 100]
    )
    model = fit(x, y, formula=ENZYME, shared=["K", "scatter"], known={"labels": kinds})
    np.testing.assert_allclose(model.parameters_.estimate, values[[0, 1, 0, 2]], rtol=1e-5)
    np.testing.assert_allclose(model.parameters_.std_error, covariance.diagonal()[[0, 1, 0, 2]] ** 0.5, 1e-3)
    assert model.n_parameters_ == 4
    residuals = y - values[1:][kinds] * x / (values[0] + x)
    assert model.log_likelihood_ == pytest.approx(
        stats.norm.logpdf(residuals, 0, np.mean(residuals**2) ** 0.5).sum()
    )


@pytest.mark.slow
def test_curves_that_share_are_counted():
    x, y, *_ = cultures([(120, 2), (90, 2), (50, 2)], spread=0)
    found = estimates(fit(x, y, formula=ENZYME, shared="K"))
    np.testing.assert_allclose(sorted(found["V"]), [50, 90, 120], atol=2)
    np.testing.assert_allclose(found["K"], found["K", 0], rtol=1e-8)


def test_curves_share_one_parameter_while_another_varies():
    x, y, groups, kinds, _ = cultures([(120, 2), (50, 2)], spread=6)
    model = fit(x, y, groups, formula=ENZYME, shared=["K"], known={"labels": kinds})
    assert model.varying_ == ("V",)
    np.testing.assert_allclose(estimates(model)["K"], estimates(model)["K", 0], rtol=1e-8)
    assert estimates(model)["K", 0] == pytest.approx(2, abs=0.1)


# Known labels.


def test_labels_give_each_class_its_own_fit_however_they_overlap():
    x, y, _, kinds, _ = cultures([(120, 2), (119, 2)], n=6, spread=0)
    model = fit(x, y, formula=ENZYME, known={"labels": np.array(["treated", "control"])[kinds]})
    assert model.cluster_names_ == ("control", "treated")
    np.testing.assert_array_equal(model.labels_, 1 - kinds)
    alone = fit(x[kinds == 0], y[kinds == 0], None, 1, formula=ENZYME).parameters_
    columns = ["estimate", "std_error", "lower", "upper"]
    np.testing.assert_allclose(
        model.parameters_.query("name == 'treated'")[columns], alone[columns], rtol=1e-4
    )


def test_a_few_labels_guide_the_rest_and_leave_room_for_a_further_curve():
    x, y, groups, kinds, _ = cultures([(50, 2), (120, 2), (90, 2)], spread=0)
    labels = [None] * len(x)
    labels[0], labels[8] = "b", "a"
    model = fit(x, y, groups, formula=ENZYME, varying=[], known={"labels": labels})
    np.testing.assert_array_equal(model.labels_, np.array([1, 0, 2])[kinds])
    assert any("176 of the 192 rows have no label" in note for note in model.notes_)


# What is not supported.

X, Y, GROUPS, *_ = cultures(n=6)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"varying": ["V"]}, {"groups": None}, "varying needs groups"),
        ({"varying": ["W"]}, {}, "names 'W', but it must choose among 'K', 'V'"),
        ({"varying": 3}, {}, "list of names"),
        ({"shared": ["level"]}, {}, "shared names 'level'"),
        ({"varying": ["V"]}, {"groups": 0 * GROUPS}, "a single group"),
        (
            {"shared": ["K"]},
            {"y": np.column_stack([Y, -Y])},
            "shared cannot be combined with several responses",
        ),
        ({"varying": ["level"], "formula": None, "family": ["linear", "cubic"]}, {}, "a list of families"),
        ({}, {"labels": np.arange(48) % 2}, "The group 0 has two labels"),
        ({}, {"labels": [0, 1]}, r"labels must have shape \(48,\)"),
        ({"n_clusters": 1}, {"labels": GROUPS % 2}, "name 2 curves, but n_clusters is 1"),
        ({"n_clusters": 3}, {"labels": GROUPS % 2}, "put every row on one of 2"),
        ({"init": GROUPS % 2}, {"labels": GROUPS % 2}, "an array for init"),
    ],
)
def test_refusals_name_the_cause(options, arguments, message):
    with pytest.raises(ValueError, match=message):
        RegressionMixture(**{"formula": ENZYME} | options).fit(X, **{"y": Y, "groups": GROUPS} | arguments)


def test_auto_says_when_it_could_not_let_groups_differ():
    with pytest.warns(UserWarning, match="groups of cluster 0 differ"):
        model = fit(X, Y, GROUPS, 1, family=["quadratic", "spline"])
    assert any("varying cannot go with a list of families" in note for note in model.notes_)


def test_a_curvature_that_rounding_made_singular_gives_no_infinite_likelihood():
    curvature = np.eye(2) + 1e40 * np.ones((2, 2))
    assert _log_determinants(curvature[None]) == pytest.approx(math.log(2e40))


@pytest.mark.filterwarnings("ignore:The count is a close call")
def test_two_kinds_of_a_few_groups_are_not_taken_for_one_that_varies():
    rng, groups = np.random.default_rng(0), np.arange(12).repeat(8)
    x = rng.uniform(0, 10, 96)
    model = fit(x, rng.normal(x + 2.5 * (groups % 2)), groups, family="linear")
    assert (model.n_clusters_, model.varying_) == (2, ())
