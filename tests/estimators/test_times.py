import dask.dataframe
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import afcec
from afcec import AfCEC, ManifoldClustering, RegressionMixture
from support import run

DAYS = np.arange(200) / 4
LEVEL = np.random.default_rng(0).normal(3 + 0.5 * DAYS, 0.01)
FRAME = pd.DataFrame({"when": pd.Timestamp("1970-01-01") + pd.to_timedelta(DAYS, "D"), "level": LEVEL})


def tick_labels(ax):
    ax.figure.canvas.draw()
    texts = [label.get_text() for label in ax.get_xticklabels()]
    pyplot.close(ax.figure)
    return texts


@pytest.mark.parametrize("model", [AfCEC(1), ManifoldClustering()], ids=type)
def test_dates_are_days_and_the_picture_shows_them(model, tmp_path):
    with pytest.warns(UserWarning, match="'when' is measured in days since 1970-01-01"):
        model.set_params(random_state=0).fit(FRAME)
    np.testing.assert_allclose(model.project(FRAME)["when"], DAYS, atol=0.05)
    afcec.save(model, tmp_path / "model.json")
    loaded = afcec.load(tmp_path / "model.json")
    assert "days since 1970-01-01" in loaded.summary()
    assert "Feb" in tick_labels(afcec.plot(loaded, FRAME))
    elsewhere = FRAME.assign(when=FRAME["when"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))
    np.testing.assert_array_equal(loaded.score_samples(elsewhere), model.score_samples(FRAME))


def test_durations_are_seconds_in_every_kind_of_input():
    waits = pd.Series(pd.to_timedelta(DAYS, "s"), name="wait")
    for X in waits, waits.to_numpy(), waits.to_frame():
        with pytest.warns(UserWarning, match="measured in seconds"):
            model = RegressionMixture(1, errors="gaussian").fit(X, LEVEL)
        assert model.components_[0].parameters["slope"] == pytest.approx(0.5, rel=1e-3)
    model = RegressionMixture(1, errors="gaussian").fit(LEVEL, waits)
    assert model.components_[0].parameters["slope"] == pytest.approx(2, rel=1e-3)
    assert model.time_units_ == {"wait": "seconds"}
    with pytest.warns(UserWarning, match="measured in seconds"):
        model = AfCEC(1, dependent_axis=1).fit(dask.dataframe.from_pandas(FRAME.assign(when=waits), 2))
    assert model.components_[0].mean == pytest.approx(DAYS.mean())


def test_a_time_with_one_colon_is_hours_and_minutes_and_says_so(tmp_path):
    (tmp_path / "in.csv").write_text("pace,y\n5:30,1\n6:15,2\n")
    with pytest.warns(UserWarning, match="hours and minutes|measured in seconds") as notices:
        assert afcec.read_points(tmp_path / "in.csv", ["pace", "y"])["pace"].tolist() == [19800, 22500]
    assert sum("5:30 in 'pace' is hours and minutes" in str(own.message) for own in notices) == 1


def test_the_command_takes_a_date_that_a_formula_names(tmp_path):
    FRAME.to_csv(data := tmp_path / "in.csv", index=False)
    printed = run(
        "regress", data, "level = a*when + b", "-m", tmp_path / "m.json", "--labels", tmp_path / "out.csv"
    )
    assert "'when' is measured in days since 1970-01-01" in printed.stdout
    assert afcec.load(tmp_path / "m.json").components_[0].parameters["a"] == pytest.approx(0.5, rel=1e-3)
    assert pd.read_csv(tmp_path / "out.csv")["when"].tolist() == pd.read_csv(data)["when"].tolist()
