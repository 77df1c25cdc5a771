"""Many labelled curves in one call: against scipy, and against the engine that fits a few."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import afcec
from afcec import RegressionMixture
from afcec.regression import screens
from support import run

HILL, ENZYME = "bottom + (top - bottom)/(1 + (x/ec50)^h)", "V*x/(K + x)"
DOSES = np.geomspace(1e-3, 30, 10)


def hill(x, bottom, ec50, h, top):
    return bottom + (top - bottom) / (1 + (x / abs(ec50)) ** h)


def compounds(k, h=None):
    rng = np.random.default_rng(0)
    slopes = rng.uniform(0.8, 2, k) if h is None else np.full(k, h)
    truths = np.array([rng.normal(5, 3, k), 10 ** rng.uniform(-1.5, 0, k), slopes, rng.normal(100, 5, k)])
    return rng.normal(hill(DOSES, *truths[..., None]), 3)


def screen(responses, **options):
    k = len(responses)
    model = RegressionMixture(**{"formula": HILL, "errors": "gaussian"} | options)
    return model.fit(np.tile(DOSES, k), np.ravel(responses), labels=np.arange(k).repeat(10))


def test_each_curve_has_the_estimates_and_the_errors_of_curve_fit():
    table = screen(responses := compounds(300), errors="auto").parameters_
    fits = [optimize.curve_fit(hill, DOSES, y, [0, 0.2, 1, 100]) for y in responses]
    bests = [(bottom, abs(ec50), h, top) for (bottom, ec50, h, top), _ in fits]
    errors = np.ravel([np.sqrt(covariance.diagonal()) for _, covariance in fits])
    assert (np.abs(table.estimate - np.ravel(bests)) < 0.01 * errors).all()
    np.testing.assert_allclose(table.std_error, errors, rtol=0.01)


def test_a_shared_parameter_is_that_of_one_least_squares_fit_to_all_the_curves():
    responses = compounds(25, h=1.3)

    def residuals(numbers):
        bottom, ec50, top = numbers[1:].reshape(3, -1, 1)
        return np.ravel(hill(DOSES, bottom, ec50, numbers[0], top) - responses)

    best = optimize.least_squares(
        residuals, np.r_[1, np.repeat([0, 0.2, 100], 25)], x_scale="jac", ftol=1e-13
    )
    errors = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal() * 2 * best.cost / (250 - 76))
    table = screen(responses, shared=["h", "scatter"]).parameters_.set_index("parameter")
    for name, places in ("h", [0] * 25), ("ec50", slice(26, 51)):
        np.testing.assert_allclose(table.estimate[name], np.abs(best.x[places]), rtol=1e-4)
        np.testing.assert_allclose(table.std_error[name], errors[places], rtol=0.01)


X, LABELS = np.tile(np.linspace(1, 10, 40), 6), np.arange(6).repeat(40)
MEANS, rng = (50 + 3 * LABELS) * X / (2 + X), np.random.default_rng(0)
CASES = {
    "lines": ({"formula": None}, rng.normal(MEANS), {}),
    "parallel lines": ({"formula": None, "shared": "slope"}, rng.normal(MEANS), {}),
    "one intercept": ({"formula": None, "shared": "intercept"}, rng.normal(MEANS), {}),
    "a shared K": ({"shared": "K"}, rng.normal(MEANS), {}),
    "a bound": (
        {"formula": None, "family": afcec.get_family("symbolic", expr=ENZYME, bounds={"K": (0, 2)})},
        rng.normal(MEANS),
        {},
    ),
    "relative": ({"errors": "relative"}, rng.normal(MEANS, 0.05 * MEANS), {}),
    "student": ({"errors": "student"}, MEANS + rng.standard_t(2, 240), {}),
    "counts": ({"errors": "poisson"}, rng.poisson(MEANS), {}),
    "trials": ({"errors": "binomial"}, rng.binomial(20, MEANS / 80), {"trials": 20}),
    "censored": ({"limits": (None, 48)}, rng.normal(MEANS, 2).clip(0, 48), {}),
    "sigma": ({}, rng.normal(MEANS, X), {"sigma": X}),
    "weights": (
        {},
        rng.normal(MEANS),
        {"sample_weight": rng.integers(3, size=240) * (rng.random(240) < 0.8)},
    ),
    "python": ({"formula": None, "family": lambda x, V, K: V * x / (K + x)}, rng.normal(MEANS), {}),
    "splines": ({"formula": None, "family": "spline"}, rng.normal(MEANS), {}),
    "groups": (
        {"varying": ["V"]},
        rng.normal(MEANS * rng.normal(1, 0.05, 30).repeat(8)),
        {"groups": np.arange(240) // 8},
    ),
}


@pytest.mark.filterwarnings("ignore::afcec.FitWarning")
@pytest.mark.parametrize("case", CASES)
def test_curves_beyond_the_sample_get_what_the_engine_gives_them(case, monkeypatch):
    options, y, known = CASES[case]
    options = {"formula": ENZYME, "errors": "gaussian"} | options
    together = RegressionMixture(**options).fit(X, y, labels=LABELS, **known)
    monkeypatch.setattr(screens, "_SAMPLE", 2)
    apart = RegressionMixture(**options).fit(X, y, labels=LABELS, **known)
    ours, theirs = apart.parameters_, together.parameters_
    assert apart.log_likelihood_ == pytest.approx(together.log_likelihood_, abs=0.05)
    assert apart.n_parameters_ == pytest.approx(together.n_parameters_)
    assert (np.abs(ours.estimate - theirs.estimate) < 0.1 * theirs.std_error).all()
    np.testing.assert_allclose(ours.std_error, theirs.std_error, rtol=0.25 if case == "student" else 0.06)
    assert ours.note.tolist() == theirs.note.tolist()


def test_curves_in_other_windows_and_units_are_each_found():
    centres, widths = 10.0 ** np.arange(-12, 12), 10.0 ** np.arange(-14, 10)
    x = centres[:, None] + widths[:, None] * np.linspace(-30, 9, 60)
    y = np.random.default_rng(0).normal(np.exp(-(((x - centres[:, None]) / widths[:, None]) ** 2)), 0.02)
    model = RegressionMixture(formula="A*exp(-((x - m)/s)^2)", errors="gaussian")
    table = model.fit(x.ravel(), y.ravel(), labels=np.arange(24).repeat(60)).parameters_.set_index(
        "parameter"
    )
    np.testing.assert_allclose(table.estimate["s"], widths, rtol=0.1)


def flawed_plate(k):
    responses = compounds(k)
    responses[1], responses[2] = np.random.default_rng(1).normal(50, 3, 10), 7
    names = np.repeat([f"c{i:02}" for i in range(k)], 10)
    table = pd.DataFrame({"x": np.tile(DOSES, k), "y": responses.ravel(), "compound": names})
    return table.drop(range(32, 40))


@pytest.mark.parametrize("k", [6, 40])
def test_curves_that_fail_or_are_flat_get_a_note_and_stop_no_other(k, tmp_path):
    data = flawed_plate(k)
    with pytest.warns(afcec.FitWarning) as warned:
        model = RegressionMixture(formula=HILL, errors="gaussian").fit(data.x, data.y, labels=data.compound)
    assert "not-fitted" in [warning.message.code for warning in warned]
    table = model.parameters_.query("parameter == 'ec50'").set_index("name")
    assert table.note.str[:4].tolist() == ["", "flat", "flat", "not ", *[""] * (k - 4)]
    assert "2 of the 5 points" in table.note["c03"]
    assert table.estimate.isna().tolist() == [i == 3 for i in range(k)]
    assert {note.code: note.clusters for note in model.notes_}["flat"] == (1, 2)
    assert model.summary().to_frame().note.notna().sum() == 3
    assert model.n_parameters_ == 5 * (k - 1)
    assert model.score(data.x, data.y, labels=data.compound) * (len(data) - 2) == pytest.approx(
        model.log_likelihood_
    )
    assert np.isfinite(model.predict(DOSES)).all()
    afcec.save(model, tmp_path / "model.json")
    pd.testing.assert_frame_equal(afcec.load(tmp_path / "model.json").parameters_, model.parameters_)


@pytest.mark.parametrize("k", [6, 40])
def test_one_spare_point_is_enough_for_a_labelled_curve(k):
    x = np.tile([0.5, 2, 8], k)
    y = np.random.default_rng(0).normal(np.repeat(np.linspace(50, 100, k), 3) * x / (1 + x), 0.5)
    model = RegressionMixture(formula=ENZYME, errors="gaussian").fit(x, y, labels=np.arange(3 * k) // 3)
    best = optimize.curve_fit(lambda x, K, V: V * x / (K + x), x[:3], y[:3], [1, 50])[0]
    np.testing.assert_allclose(model.parameters_.estimate[:2], best, rtol=1e-4)


def test_curves_too_short_for_their_own_scatter_share_one():
    x, own = np.tile([0.5, 4], 8), np.arange(16) // 2
    y = np.random.default_rng(0).normal((50 + 5 * own) * x / (1 + x), 1)
    model = RegressionMixture(formula=ENZYME, shared="K", errors="gaussian").fit(x, y, labels=own)
    best, covariance = optimize.curve_fit(
        lambda x, K, *V: np.array(V)[own] * x / (K + x), x, y, [1] + [60] * 8
    )
    assert model.parameters_.loc[0, ["estimate", "std_error"]].tolist() == pytest.approx(
        [best[0], covariance[0, 0] ** 0.5], rel=0.01
    )
    assert "shared-scatter" in [note.code for note in model.notes_]


def test_no_curve_with_points_enough_is_an_error():
    with pytest.raises(ValueError, match="too few points"):
        RegressionMixture(formula=HILL).fit(
            np.tile(DOSES, 4), compounds(4).ravel(), labels=np.arange(40) // 2
        )


def test_the_threads_change_no_bit():
    one, two = (screen(compounds(500), n_jobs=n_jobs, shared="h").parameters_ for n_jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)


@pytest.mark.slow
@pytest.mark.parametrize("shared", [None, "h"])
def test_memory_grows_only_as_the_curves_do(shared):
    peaks = []
    for k in 20, 300, 3000:  # The first loads the kernels.
        tracemalloc.start()
        model = screen(responses := compounds(k, h=1.3), shared=shared, n_jobs=1)
        model.bic(np.tile(DOSES, k), responses.ravel(), labels=np.arange(k).repeat(10))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 10 * peaks[1]


@pytest.mark.filterwarnings("ignore::afcec.FitWarning")
def test_many_named_curves_are_drawn_as_panels_on_one_scale():
    data = flawed_plate(14)
    model = RegressionMixture(formula=HILL, errors="gaussian").fit(data.x, data.y, labels=data.compound)
    shown = data[data.compound != "c00"]
    panels = afcec.plot(model, shown.x, shown.y, labels=shown.compound)
    assert [ax.get_title() for ax in panels] == list(model.cluster_names_[1:])
    assert len({ax.get_ylim() for ax in panels}) == 1


def test_the_command_fits_a_screen(tmp_path):
    flawed_plate(60).to_csv(tmp_path / "plate.csv", index=False)
    result = run(
        "regress",
        tmp_path / "plate.csv",
        f"y = {HILL}",
        "--by",
        "compound",
        "--parameters",
        tmp_path / "out.csv",
    )
    assert "equation" not in result.stdout
    assert pd.read_csv(tmp_path / "out.csv").name.nunique() == 60


def test_a_screen_shows_its_progress(capsys):
    screen(compounds(20), verbose=True)
    assert "curves: 100%" in capsys.readouterr().err
