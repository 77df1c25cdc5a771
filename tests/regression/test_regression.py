import dask.array
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from afcec import AfCEC, RegressionMixture
from afcec.estimators import large
from afcec_families import Symbolic
from afcec_families.symbolic import grammar
from support import needs_public_data, public, reference, shared_scenes

ENZYME = "V*x/(K + x)"


def fit(X, y, n_clusters="auto", sample_weight=None, groups=None, **options):
    return RegressionMixture(n_clusters, random_state=0, **options).fit(X, y, sample_weight, groups)


def lines(seed=0, n=200, noise=0.3):
    """Two crossing lines, of which y = 2x has the more points."""
    rng = np.random.default_rng(seed)
    x, labels = rng.uniform(0, 10, n), (rng.random(n) < 0.35).astype(int)
    return x, rng.normal(np.where(labels, 10 - x, 2 * x), noise), labels


def column(model, name):
    return model.parameters_[name].to_numpy()


@pytest.mark.slow
@needs_public_data
@pytest.mark.parametrize("name", shared_scenes())
def test_each_public_scene_gives_its_curves(name):
    scene = shared_scenes()[name]
    x, y, labels, best = scene.draw(0, 100)
    model = fit(x, y, formula=scene.formula, errors=scene.errors)
    assert model.n_clusters_ == len(scene.curves)
    assert adjusted_rand_score(labels, model.labels_) > adjusted_rand_score(labels, best) - 0.08


@needs_public_data
@pytest.mark.filterwarnings("ignore:The residuals")
@pytest.mark.parametrize("name", ["tonedata", "NOdata", "CO2data", "whiteside"])
def test_it_reaches_the_likelihood_of_r(name):
    model, known = fit(*public(f"regression/{name}").T, 2, errors="gaussian"), reference()["regression"]
    assert model.log_likelihood_ > known["log_likelihood"][name] - 1e-4
    if name == "NOdata":
        theirs = np.array([[line["intercept"], line["slope"]] for line in known[name][::-1]]).reshape(4, 2)
        np.testing.assert_allclose(model.parameters_[["estimate", "std_error"]], theirs, rtol=0.04)


def test_one_curve_has_the_estimates_and_the_errors_of_least_squares():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 5, 20)
    y = rng.normal(3 * x / (0.7 + x), 0.05)
    best, covariance = optimize.curve_fit(lambda x, K, V: V * x / (K + x), x, y, [1, 1])
    model = fit(x, y, formula=ENZYME)
    assert (model.n_clusters_, model.errors_) == (1, "gaussian")
    np.testing.assert_allclose(column(model, "estimate"), best, rtol=1e-5)
    np.testing.assert_allclose(column(model, "std_error"), np.sqrt(covariance.diagonal()), rtol=0.02)
    slopes = np.array([-best[1] * 2 / (best[0] + 2) ** 2, 2 / (best[0] + 2)])
    half = stats.t(18).ppf(0.975) * np.sqrt(slopes @ covariance @ slopes)
    assert np.ptp(model.components_[0].band([2.0])) == pytest.approx(2 * half, rel=0.02)


@pytest.mark.parametrize("errors", ["gaussian", "student", "relative"])
def test_the_errors_are_those_of_the_whole_likelihood(errors):
    rng = np.random.default_rng(1)
    x = rng.uniform(1, 10, 1000)
    means = np.where(rng.random(1000) < 0.4, 10 - x / 2, 2 + x)
    shocks = rng.standard_t(3, 1000) if errors == "student" else rng.normal(size=1000)
    y = means + shocks * (0.1 * means if errors == "relative" else 0.7)
    model = fit(x, y, 2, errors=errors)

    def log_likelihood(numbers):
        total = 0
        for share, (b, a, scale, *df) in zip(
            [numbers[0], 1 - numbers[0]], numbers[1:].reshape(2, -1), strict=True
        ):
            curve = a * x + b
            total += share * (stats.t if df else stats.norm).pdf(
                y, *df, curve, scale * (curve if errors == "relative" else 1)
            )
        return np.log(total).sum()

    own = [
        [*c.parameters.values(), c.scale, *[c.describe().get("df")] * (errors == "student")]
        for c in model.components_
    ]
    found = np.append(model.weights_[0], own)
    assert log_likelihood(found) == pytest.approx(model.log_likelihood_)
    steps = np.diag(1e-4 * found)
    hessian = [
        [sum(i * j * log_likelihood(found + i * a + j * b) for i in (1, -1) for j in (1, -1)) for a in steps]
        for b in steps
    ] / np.outer(2e-4 * found, 2e-4 * found)
    expected = np.sqrt(np.linalg.inv(-hessian).diagonal())[1:].reshape(2, -1)[:, :2]
    np.testing.assert_allclose(column(model, "std_error"), expected.ravel(), rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["gaussian", "student", "relative"])
def test_the_law_of_the_errors_is_found(errors):
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 30, 300)
    shocks = {"gaussian": rng.normal(size=300), "student": rng.standard_t(2, 300)}
    model = fit(x, 20 + 9 * x + shocks.get(errors, rng.normal(size=300) * (2 + 0.9 * x)))
    assert (model.errors_, model.n_clusters_) == (errors, 1)
    assert f"{errors} errors (chosen from the data)" in model.summary()


@pytest.mark.filterwarnings("ignore:.*no data can tell")
@pytest.mark.parametrize(
    ("options", "unknown"),
    [
        ({"formula": "a*b*x + c"}, ["a", "b"]),
        ({"formula": "c + V*x/(K + x)"}, ["K", "V"]),
        ({"family": Symbolic("a*x + c", bounds={"c": (5.2, None)})}, ["c"]),
    ],
)
def test_a_parameter_that_the_data_cannot_determine_says_so(options, unknown):
    x = np.linspace(0, 1, 60)
    model = RegressionMixture(1, errors="gaussian", random_state=0, **options)
    table = model.fit(x, np.random.default_rng(3).normal(5 + 2 * x, 0.3)).parameters_
    assert (
        table.parameter[np.isinf(table.std_error)].tolist()
        == table.parameter[table.note != ""].tolist()
        == unknown
    )


def test_groups_sort_subjects_whose_points_overlap():
    rng = np.random.default_rng(0)
    subject, x = np.repeat(range(90), 6), np.tile(np.arange(6.0), 90)
    y = rng.normal((subject % 3 + 1) * x, 1.0)
    names = np.char.add("p", subject.astype(str))
    model = fit(x, y, groups=names)
    assert adjusted_rand_score(subject % 3, model.labels_) == 1
    np.testing.assert_array_equal(model.predict_cluster(x, y, names), model.labels_)
    assert model.score(x, y, groups=names) * 540 == pytest.approx(model.log_likelihood_)


def test_the_methods_agree_with_the_parameters():
    x, y, labels = lines()
    model = fit(x, y, errors="gaussian")
    b, a = column(model, "estimate").reshape(2, 2).T
    curves = x[:, None] * a + b
    joint = model.weights_ * stats.norm.pdf(y[:, None], curves, [c.scale for c in model.components_])
    np.testing.assert_allclose(model.predict_curves(x), curves)
    np.testing.assert_allclose(model.predict(x), curves @ model.weights_)
    np.testing.assert_allclose(model.responsibilities(x, y), joint / joint.sum(axis=1)[:, None], atol=1e-12)
    np.testing.assert_allclose(model.score_samples(x, y), np.log(joint.sum(axis=1)))
    assert model.bic(x, y) == pytest.approx(-2 * model.log_likelihood_ + 7 * np.log(200))
    assert model.aic(x, y) == pytest.approx(-2 * model.log_likelihood_ + 14)
    assert np.mean(model.labels_ == labels) > 0.95
    drawn, sources = model.sample(np.full(4000, 8.0))
    assert np.mean(sources) == pytest.approx(model.weights_[1], abs=0.03)
    assert drawn[sources == 0].std() == pytest.approx(model.components_[0].scale, rel=0.05)
    assert model.summary().to_frame().slope.tolist() == pytest.approx(a)


def test_whole_weights_count_repeated_rows():
    x, y, _ = lines(n=80)
    counts = np.arange(80) % 3
    weighted, repeated = fit(x, y, 2, counts), fit(x.repeat(counts), y.repeat(counts), 2)
    for name in "estimate", "std_error":
        np.testing.assert_allclose(column(weighted, name), column(repeated, name), rtol=1e-3)


def test_a_formula_picks_its_columns_by_name():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"site": "a", "dose": rng.uniform(1, 9, 60), "mass": rng.uniform(1, 2, 60)})
    table["level"] = rng.normal(4 * table.dose / table.mass**2, 0.01)
    model = fit(table, table.level, formula="level = a*dose/mass^p")
    assert model.components_[0].parameters == pytest.approx({"a": 4, "p": 2}, rel=0.01)
    np.testing.assert_allclose(model.predict(table[["mass", "dose"]]), table.level, atol=0.05)


def test_several_responses_share_one_cluster():
    x, y, labels = lines()
    rng = np.random.default_rng(1)
    both = np.column_stack([y, rng.normal(labels * 4 + x**2 / 9, 0.2)])
    model = fit(x, both, family="quadratic", errors="gaussian")
    np.testing.assert_array_equal(model.labels_, labels)
    assert model.predict_curves(x).shape == (200, 2, 2)
    assert model.components_[1].parameters["y2: intercept"] == pytest.approx(4, abs=0.2)


def test_each_cluster_takes_the_simplest_family_that_suits_it():
    x, y, labels = lines()
    model = fit(x, y + labels * (x - 5) ** 2, family=["quadratic", "linear"], errors="gaussian")
    assert [curve.family.name for curve in model.components_] == ["linear", "quadratic"]


def test_splines_follow_curves_that_have_no_formula():
    x, y, labels = lines()
    model = fit(x, y + 2 * np.sin(x) + 25 * labels, family="spline", errors="gaussian")
    np.testing.assert_array_equal(model.labels_, labels)


def test_noise_takes_the_clutter():
    x, y, _ = lines(noise=0.05)
    y[:60] = np.random.default_rng(1).uniform(-5, 25, 60)
    model = fit(x, y, noise=True, errors="gaussian")
    assert model.n_clusters_ == 2
    assert np.mean((model.labels_ == -1) == (np.arange(200) < 60)) > 0.95


def test_rounded_responses_do_not_become_level_lines():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 500)
    assert fit(x, rng.normal(x / 3, 0.4).round()).n_clusters_ == 1


@pytest.mark.slow
def test_a_formula_that_misses_the_points_is_reported():
    x = np.linspace(0, 6, 300)
    with pytest.warns(UserWarning, match="pattern along x|take turns along x"):
        model = fit(x, np.random.default_rng(0).normal(x**2, 0.1), errors="gaussian")
    assert model.notes_[0] in model.summary()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dask", "disk"])
def test_a_large_input_gives_the_fit_of_all_its_rows(kind, tmp_path, monkeypatch):
    x, y, _ = lines(n=12_000)
    whole = fit(x, y, errors="gaussian")
    monkeypatch.setattr("afcec.estimators.training.SAMPLE_ROWS", 1000)
    monkeypatch.setattr(large, "MOST_ROWS_LOADED", 1000)
    np.save(tmp_path / "x.npy", x)
    X = dask.array.from_array(x, 5000) if kind == "dask" else np.load(tmp_path / "x.npy", mmap_mode="r")
    model = fit(X, y, errors="gaussian")
    pd.testing.assert_frame_equal(model.parameters_, whole.parameters_, rtol=1e-3, atol=1e-5)
    np.testing.assert_array_equal(model.labels_, whole.labels_)
    np.testing.assert_allclose(model.predict_curves(X), whole.predict_curves(x), atol=1e-4)


def test_it_works_in_a_pipeline_and_a_grid_search():
    x, y, _ = lines()
    pipeline = make_pipeline(StandardScaler(), RegressionMixture(errors="gaussian", random_state=0))
    search = GridSearchCV(pipeline, {"regressionmixture__n_clusters": [1, 2]}, cv=KFold(2)).fit(x[:, None], y)
    assert search.best_params_ == {"regressionmixture__n_clusters": 2}


@pytest.mark.filterwarnings("ignore")
def test_it_passes_the_checks_of_scikit_learn():
    by_design = {
        **dict.fromkeys(["check_fit1d", "check_fit2d_predict1d"], "X may be one-dimensional"),
        **{
            f"check_methods_{name}_invariance": "score_samples needs y" for name in ("subset", "sample_order")
        },
        "check_regressor_multioutput": "it has as many parameters as points",
    }
    results = check_estimator(
        RegressionMixture(1, errors="gaussian"), expected_failed_checks=by_design, on_fail=None
    )
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


X, Y = np.arange(9.0), np.arange(9.0) ** 2


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((X, np.where(X == 4, np.nan, Y)), {}, "y contains NaN, first at row 4. Drop"),
        ((np.where(X == 2, np.nan, X), Y), {}, "X contains NaN, first at row 2.*Drop"),
        ((X, Y[:-1]), {}, "9 and 8 rows"),
        ((X[:3], Y[:3]), {"formula": ENZYME}, "too few points"),
        ((X, 0 * Y), {}, "constant"),
        ((X, Y), {"formula": "a*t + b"}, "names no column.*write it in x"),
        ((pd.Series(X, name="conc"), Y), {"formula": "a*Concn"}, "meant to be 'conc'"),
        ((X, Y), {"formula": ENZYME, "family": "cubic"}, "not both"),
        ((X, Y), {"family": "sphere"}, "family of functions"),
        ((X, Y), {"errors": "cauchy"}, "errors must be"),
        ((X, Y), {"groups": [1, None, *range(7)]}, "missing value, first at row 1"),
        ((X - 4, Y), {"formula": "a*log(x)"}, "undefined at x = -4"),
    ],
)
def test_bad_input_says_what_to_do(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        fit(*arguments, **options)


def test_afcec_points_the_way_when_it_is_called_like_a_regression():
    x, y, _ = lines()
    with pytest.warns(UserWarning, match="y is ignored.*RegressionMixture"):
        AfCEC(1).fit(x[:, None], y)


def test_the_summary_of_afcec_has_a_column_for_each_parameter():
    x, y, _ = lines(noise=0.01)
    model = AfCEC(2, family=Symbolic("y = a*x + b"), random_state=0).fit(np.column_stack([x, y]))
    np.testing.assert_allclose(
        model.summary().to_frame().sort_values("a")[["a", "b"]], [[-1, 10], [2, 0]], atol=0.01
    )


@pytest.mark.parametrize("formula", ["a*exp(-k*x) + 1e-3", "a*e^(-k*x) + 1e-3"])
@pytest.mark.filterwarnings("ignore:.*Euler")
def test_a_column_is_not_mistaken_for_a_function_or_a_number(formula):
    x = np.linspace(0, 4, 30)
    table = pd.DataFrame({"exp": "first", "e": 0.01, "x": x, "pi": 7})
    model = fit(table, np.random.default_rng(0).normal(3 * np.exp(-x), 0.01), 1, formula=formula)
    assert model.column_names_ == ("x", "y")
    assert model.components_[0].parameters == pytest.approx({"a": 3, "k": 1}, rel=0.02)


def test_a_column_may_be_called_e():
    assert grammar.read_names("y = a*e^2 + b*x", ["e", "x"]) == ("y", {"a", "b", "e", "x"}, [])
    left, right, (remark,) = grammar.read_names("a*e^(k*x)", ["e", "x"])
    assert (left, right) == (None, {"a", "k", "x"})
    assert "Euler's number, and not the column" in remark
