"""Whatever takes points reads them as the fit did: by name, with dates converted, in memory or in Dask."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import afcec
from afcec import AfCEC, RegressionMixture
from afcec_families import Implicit
from support import arc

pytestmark = pytest.mark.filterwarnings("ignore:.*is measured in")

DAYS = pd.date_range("2020-01-01", periods=100).to_numpy()


def rng():
    return np.random.default_rng(0)


def estimates(model):
    return model.parameters_.estimate.to_numpy()


@pytest.mark.parametrize("family", ["quadratic", "sphere", Implicit("(u - a)^2 + (v - b)^2 = r^2")], ids=str)
def test_a_component_reads_columns_by_name_even_once_loaded(family, tmp_path):
    ring = pd.DataFrame(arc(rng(), [5, 0], 1), columns=["u", "v"])
    model = AfCEC(1, family=family, random_state=0).fit(ring)
    assert model.score(ring[["v", "u"]]) == model.score(ring)
    afcec.save(model, tmp_path / "m.json")
    for shape in model.components_[0], afcec.load(tmp_path / "m.json").components_[0]:
        for method in shape.log_density, shape.residuals:
            np.testing.assert_array_equal(method(ring[["v", "u"]]), method(ring.to_numpy()))
        with pytest.raises(ValueError, match="must have the columns"):
            shape.log_density(ring.rename(columns={"u": "w"}))


def test_a_curve_reads_names_and_dates():
    X = pd.DataFrame({"day": DAYS, "dose": np.arange(100) % 7})
    (curve,) = RegressionMixture(1, errors="gaussian").fit(X, rng().normal(2 * X.index, 0.1)).components_
    for method in curve.band, curve.prediction_interval, lambda X: [curve.function(X)]:
        np.testing.assert_allclose(np.mean(method(X[["dose", "day"]]), axis=0), 2 * X.index, atol=0.1)


@pytest.mark.parametrize("column", [DAYS, DAYS - DAYS[0]], ids=["dates", "durations"])
def test_dask_converts_times_as_memory_does(column):
    y, model = rng().normal(2 * np.arange(100), 0.1), RegressionMixture(1, errors="gaussian")
    expected, units = estimates(model.fit(column, y)), model.time_units_
    np.testing.assert_allclose(estimates(model.fit(da.from_array(column, 50), y)), expected, 1e-6)
    assert model.time_units_ == units


def test_a_dask_series_is_a_response():
    table = pd.DataFrame({"dose": np.arange(100.0), "effect": rng().normal(2 * np.arange(100), 0.1)})
    lazy, model = dd.from_pandas(table, 3), RegressionMixture(1, errors="gaussian")
    expected = estimates(model.fit(table.dose, table.effect))
    np.testing.assert_allclose(estimates(model.fit(lazy.dose, lazy.effect)), expected, 1e-6)
    assert model.column_names_ == ("dose", "effect")


@pytest.mark.filterwarnings("ignore:.*exactly")
def test_dask_leaves_out_every_pile_that_memory_does():
    x = np.resize([0, 0.1, 0.3, 1, 3, 10, 1e3], 21_000)
    y = np.select([x == 0, x == 1e3], [100, 0], rng().normal(5 + 85 / (1 + x), 1))
    model = RegressionMixture(1, formula="d + a/(1 + x/c)", random_state=0)
    lazy = da.from_array(x, 7000), da.from_array(y, 7000)
    np.testing.assert_allclose(estimates(model.fit(*lazy)), [85, 1, 5], 0.02)
    assert model.score(*lazy) == pytest.approx(model.score(x, y)) == model.log_likelihood_ / 15_000


@pytest.mark.parametrize("wrap", [np.ma.asarray, da.from_array])
def test_masked_values_are_refused_everywhere(wrap):
    X = rng().normal(size=(50, 2))
    masked = np.ma.masked_greater(X, 2)
    for fit in (
        lambda: AfCEC(1).fit(wrap(masked)),
        lambda: AfCEC(1).fit(da.from_array(X), sample_weight=wrap(np.ma.masked_less(np.arange(50), 3))),
        lambda: RegressionMixture(1).fit(X[:, 0], wrap(np.ma.masked_greater(X[:, 1], 1))),
    ):
        with pytest.raises(ValueError, match="masked values"):
            fit()


@pytest.mark.parametrize("start", [pd.Timedelta(0), pd.Timestamp("2020-01-01")], ids=["durations", "dates"])
def test_a_sigma_of_durations_is_in_the_unit_of_the_response(start):
    x = np.arange(30.0)
    y = pd.Series(start + pd.to_timedelta(rng().normal(5 * x, 2), "h"))
    hour = 3600 if isinstance(start, pd.Timedelta) else 1 / 24
    for sigma in pd.Timedelta(hours=2), np.full(30, 120, "m8[m]"):
        error = RegressionMixture(1, errors="gaussian").fit(x, y, sigma=sigma).parameters_.std_error.iloc[-1]
        assert error == pytest.approx(2 * hour / np.linalg.norm(x - x.mean()), rel=1e-4)


@pytest.mark.parametrize(
    ("columns", "formula"),
    [
        (["Sepal.Width", "Petal.Length"], "Petal.Length = V*Sepal.Width/(K + Sepal.Width)"),
        (["Conc", "Rate"], "rate = V*conc/(K + conc)"),
        (["S", "v"], "v = V*s/(K + s)"),
        (["Conc. (mM)", "Rate (1/s)"], "`Rate (1/s)` = V*`Conc. (mM)`/(K + `Conc. (mM)`)"),
    ],
)
def test_a_formula_finds_its_columns_however_they_are_spelled(columns, formula):
    x = np.geomspace(0.1, 30, 20)
    table = pd.DataFrame(np.c_[x, rng().normal(9 * x / (2 + x), 0.01)], columns=columns)
    model = RegressionMixture(1, formula=formula, errors="gaussian").fit(table, table[columns[1]])
    assert model.column_names_ == tuple(columns)
    assert model.components_[0].parameters == pytest.approx({"K": 2, "V": 9}, rel=0.01)


def test_a_short_name_stays_a_parameter_beside_a_column_of_the_other_case():
    table = pd.DataFrame({"conc": np.geomspace(0.1, 30, 20), "k": np.arange(20)})
    y = rng().normal(9 * table.conc / (2 + table.conc), 0.01)
    assert RegressionMixture(1, formula="V*conc/(K + conc)").fit(table, y).column_names_ == ("conc", "y")
