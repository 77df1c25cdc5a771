"""The variance floor stops a collapse, and never stands in for a scatter that the data shows."""

import json

import numpy as np
import pytest
from scipy import stats

from afcec import CEC, AcaGMM, AfCEC, ManifoldClustering, RegressionMixture
from afcec.engine.floor import variance_floor
from support import shared_file

pytestmark = pytest.mark.filterwarnings("error:The scatter")

DOSES = np.arange(1.0, 9)
READINGS = np.array([100.1, 200.0, 299.8, 400.1, 500.2, 599.9, 700.0, 800.1])
_rng = np.random.default_rng(0)
_scattered = _rng.uniform(0, 10, 30)
PRECISE = {
    "calibration": (DOSES, READINGS),
    "each row twice": (DOSES.repeat(2), READINGS.repeat(2)),
    "replicates": (DOSES.repeat(3), _rng.normal(100 * DOSES.repeat(3), 0.3).round(2)),
    "one digit off": (np.arange(30.0), 1000 * np.arange(30.0) + 9 * (np.arange(30) == 11)),
    "nine digits": (_scattered, _rng.normal(3 * _scattered, 1e-8)),
}


@pytest.mark.parametrize("name", [*PRECISE, "only rounding"])
def test_a_regression_has_the_errors_of_least_squares(name):
    x, y = PRECISE.get(name, (np.linspace(0, 10, 200), np.linspace(0, 5, 200).round()))
    model = RegressionMixture(1, errors="gaussian").fit(x, y)
    residuals = y - np.polyval(np.polyfit(x, y, 1), x)
    expected = np.sqrt(residuals @ residuals / (len(x) - 2) / len(x) / x.var())
    assert model.parameters_.std_error[1] == pytest.approx(expected, rel=1e-3)
    assert name != "only rounding" or not model.notes_


def test_the_defaults_find_one_precise_line():
    model = RegressionMixture(random_state=0).fit(DOSES, READINGS)
    assert model.parameters_.std_error[1] == pytest.approx(stats.linregress(DOSES, READINGS).stderr, rel=1e-3)


def test_a_precise_relative_scatter_is_measured():
    x = np.arange(12.0)
    y = 900 * np.exp(-0.5 * x) * np.random.default_rng(0).normal(1, 1e-5, 12)
    curve = RegressionMixture(1, formula="a*exp(-k*x)", errors="relative").fit(x, y).components_[0]
    assert curve.scale == pytest.approx(np.sqrt(np.mean((y / curve.function(x) - 1) ** 2)), rel=0.02)
    assert curve.scale < 2e-5


@pytest.mark.parametrize("name", PRECISE)
@pytest.mark.parametrize(
    "model", [AfCEC(1, family="linear"), AfCEC(1, family="linear", method="em"), CEC(1)], ids=repr
)
def test_a_cluster_has_the_entropy_of_its_points(model, name):
    x, y = PRECISE[name]
    residuals = y - np.polyval(np.polyfit(x, y, 1), x)
    expected = np.log(2 * np.pi * np.e * x.std() * residuals.std())
    model.set_params(random_state=0).fit(X := np.column_stack([x, y]))
    assert [model.cost_, -model.score(X)] == pytest.approx([expected] * 2, abs=1e-4)


def test_other_models_are_as_thin_as_their_points():
    X = np.column_stack([DOSES, READINGS])
    assert AcaGMM(1, random_state=0).fit(X).components_[0].deviations[1] < 0.138 / 100
    assert ManifoldClustering(random_state=0).fit(X).components_[0].residual_variance < 0.138**2
    x = np.arange(-40.0, 41)
    ring = np.column_stack([x, np.random.default_rng(0).normal(np.sqrt(50**2 - x**2), 0.01)])
    assert AfCEC(1, family="sphere").fit(ring).components_[0].width == pytest.approx(0.009, rel=0.2)


def test_a_floor_that_was_asked_for_holds():
    model = AfCEC(1, family="linear", reg_covar=4, dependent_axis=1).fit(np.c_[DOSES * 10, READINGS])
    assert model.components_[0].residual_variance == pytest.approx(4)
    assert "variance floor" in model.notes_[0]


EXACT = np.column_stack([np.arange(40.0), 2 * np.arange(40.0)])


@pytest.mark.parametrize(
    "fit",
    [
        lambda: AfCEC(1).fit(EXACT),
        lambda: AfCEC(1).partial_fit(EXACT).partial_fit(EXACT),
        lambda: AfCEC(1, family="sphere").fit([[3, 4], [4, 3], [5, 0], [0, 5], [-3, 4], [0, -5]] * 3),
        lambda: CEC(1, covariance_type="diag").fit(EXACT * [1, 0]),
        lambda: AcaGMM(1).fit(EXACT),
        lambda: ManifoldClustering(1).fit(EXACT),
    ],
)
def test_where_the_floor_binds_it_says_so(fit):
    model = fit()
    assert "cluster 0 is the variance floor" in model.notes_[0]
    assert model.notes_[0] in model.summary()


def test_errors_that_rest_on_the_floor_get_a_warning():
    with pytest.warns(UserWarning, match="cluster 0 is the variance floor.*standard errors"):
        RegressionMixture(1, errors="gaussian").fit(*EXACT.T)


def test_evenly_spaced_readings_are_not_a_grid_unless_they_are_exact_or_repeat():
    printed = (np.arange(20) / 3).round(3)
    assert variance_floor(READINGS[:, None]).item() < 1
    assert variance_floor(READINGS.round(-2)[:, None]).item() == pytest.approx(100**2 / 12)
    assert variance_floor(printed.repeat(5)[:, None]).item() == pytest.approx(1 / 9 / 12, rel=0.01)


@pytest.mark.parametrize("number", range(27))
def test_the_errors_are_those_that_nist_certifies(number):
    problem = json.loads(shared_file("data/regression/nist.json").read_text())[number]
    model = RegressionMixture(1, formula=problem["formula"], errors="gaussian", random_state=0)
    errors = model.fit(problem["x"], problem["y"]).parameters_.std_error
    ratios = np.sort(errors) / sorted(problem["certified_sd"].values())  # Like terms may come in any order.
    assert np.abs(np.log(ratios)).max() < np.log(100 if problem["name"] == "Lanczos1" else 1.02)
