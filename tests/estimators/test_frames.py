import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib import pyplot
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import afcec
from afcec import CEC, AcaGMM, AfCEC, ManifoldClustering, RegressionMixture

_rng = np.random.default_rng(0)
DOSE = _rng.uniform(0, 10, 120)
COLUMNS = {"dose": DOSE, "level": _rng.normal(2 * DOSE + 30 * (np.arange(120) % 2), 0.3)}
KINDS = [pl.DataFrame, pl.LazyFrame, pa.table, pa.record_batch]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("model", [AfCEC(2), CEC(2), AcaGMM(2, n_init=1), ManifoldClustering()], ids=type)
def test_any_frame_gives_what_pandas_does(model, kind):
    expected = clone(model).set_params(random_state=0).fit(pd.DataFrame(COLUMNS))
    model = clone(expected).fit(frame := kind(COLUMNS))
    assert model.feature_names_in_.tolist() == ["dose", "level"]
    assert model.summary() == expected.summary()
    np.testing.assert_array_equal(model.predict(frame), expected.labels_)
    backwards = kind(dict(reversed(COLUMNS.items())))
    first = model.components_[0]
    np.testing.assert_array_equal(first.log_density(backwards), first.log_density(pd.DataFrame(COLUMNS)))
    pyplot.close(afcec.plot(model, frame).figure)


@pytest.mark.parametrize("kind", [pl.DataFrame, pa.table])
def test_a_regression_takes_frames_and_their_columns(kind):
    frame = kind(COLUMNS | {"well": [f"w{i % 10}" for i in range(120)], "weight": [0.5] * 120})
    model = RegressionMixture(formula="level = a*dose + b", errors="gaussian", random_state=0)
    model.fit(frame, frame["level"], frame["weight"], groups=frame["well"])
    assert [curve.parameters["b"] for curve in model.components_] == pytest.approx([0, 30], abs=0.5)
    np.testing.assert_array_equal(model.predict_cluster(frame, frame["level"]), np.arange(120) % 2)


def test_a_pipeline_may_hand_on_polars():
    pipeline = make_pipeline(StandardScaler().set_output(transform="polars"), AfCEC(2, random_state=0))
    assert len(set(pipeline.fit_predict(pl.DataFrame(COLUMNS))[::2])) == 1
    assert "dose" in pipeline[-1].components_[0].equation


@pytest.mark.parametrize("kind", [pl.DataFrame, pa.table])
@pytest.mark.parametrize(
    ("start", "unit", "slope"),
    [
        (datetime.date(2020, 1, 1), "days", 2),
        (datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC), "days", 2),
        (datetime.timedelta(), "seconds", 2 / 86_400),
    ],
)
def test_times_keep_their_units(kind, start, unit, slope):
    frame = kind({"when": [start + datetime.timedelta(day) for day in range(40)]})
    y = np.random.default_rng(0).normal(2 * np.arange(40), 0.01)
    with pytest.warns(UserWarning, match=f"'when' is measured in {unit}"):
        model = RegressionMixture(1, errors="gaussian").fit(frame, y)
    assert model.components_[0].parameters["slope"] == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.DataFrame(COLUMNS).assign(site=pd.Categorical(np.arange(120) % 3)), "are not: 'site'"),
        (pl.DataFrame(COLUMNS).with_columns(site=pl.lit("1", pl.Categorical)), "are not: 'site'"),
        (pa.table(COLUMNS | {"site": pa.array(np.arange(120) % 3).dictionary_encode()}), "are not: 'site'"),
        (pl.DataFrame({"a": [1, None, 3], "b": [1.0, 2, 3]}), "NaN, first at row 1 of column 'a'"),
    ],
)
def test_columns_that_are_not_quantities_are_named(frame, message):
    with pytest.raises(ValueError, match=message):
        AfCEC(1).fit(frame)


def test_a_regression_refuses_categories_on_either_side():
    codes = pd.Series(np.arange(120) % 4, dtype="category")
    for arguments in (codes, DOSE), (DOSE, codes), (DOSE, codes.to_frame()):
        with pytest.raises(ValueError, match="holds categories"):
            RegressionMixture().fit(*arguments)
