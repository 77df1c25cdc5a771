import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import afcec
from support import run

FORMULA = "rate = V*conc/(K + conc)"


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, well = np.random.default_rng(0), np.repeat(range(10), 8)
    conc = np.tile(np.geomspace(0.01, 30, 8), 10)
    rate = rng.normal(np.where(well < 6, 5, 9) * conc / (1 + conc), 0.1)
    frame = pd.DataFrame({"well": well, "rate": rate, "conc": conc, "remark": np.nan})
    frame.to_csv("in.csv", index=False)
    return frame


def test_regress_writes_everything_and_the_other_commands_take_its_model(table):
    outputs = "--labels", "out.csv", "--parameters", "p.csv", "--plot", "p.png", "--model", "m.json"
    printed = run("regress", "in.csv", FORMULA, "--groups", "well", "--seed", 0, *outputs).stdout
    assert printed == run("show", "m.json").stdout
    assert "±" in printed
    np.testing.assert_array_equal(pd.read_csv("out.csv").label, table.well >= 6)
    np.testing.assert_allclose(pd.read_csv("p.csv").estimate, [1, 5, 1, 9], rtol=0.05)

    run("predict", "in.csv", "-m", "m.json", "--groups", "well", "-o", "again.csv")
    pd.testing.assert_frame_equal(pd.read_csv("again.csv"), pd.read_csv("out.csv"))
    curves = run("predict", "-", "-m", "m.json", stdin=b"conc\n1\n").stdout.split()
    assert curves[0] == "conc,rate_0,rate_1"
    assert json.loads(f"[{curves[1]}]") == pytest.approx([1, 2.5, 4.5], rel=0.03)
    for kind in "clusters", "residuals":
        run("plot", "in.csv", "-m", "m.json", "--kind", kind, "-o", f"{kind}.png")
        assert pyplot.imread(f"{kind}.png").std() > 0.01
    assert "cannot draw" in run("sample", "m.json", fails=True).stderr


def test_json_has_null_for_an_infinite_error(table):
    result = run(
        "regress", "in.csv", "a*b*x/(1 + x)", "--columns", "conc,rate", "--errors", "gaussian", "--json"
    )
    assert {row["std_error"] for row in json.loads(result.stdout)["parameters"]} == {None}


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("v = V*conc/(K + conc)", "predicts 'v'"),
        ("V*conc/(K + conc)", "which of"),
        ("rate = a*c", "no column"),
    ],
)
def test_columns_that_are_in_doubt_are_refused(table, formula, message):
    assert message in run("regress", "in.csv", formula, fails=True).stderr


def test_a_row_without_a_group_is_missing(table):
    table.assign(well=table.well.where(table.index != 3)).to_csv("in.csv", index=False)
    assert (
        "line 5, column 'well' has no value"
        in run("regress", "in.csv", FORMULA, "--groups", "well", fails=True).stderr
    )


def test_the_picture_has_unbroken_curves_with_bands_on_a_log_axis(table):
    model = afcec.RegressionMixture(formula=FORMULA, errors="gaussian", random_state=0).fit(table, table.rate)
    ax = afcec.plot(model, table, table.rate)
    assert (ax.get_xscale(), ax.get_yscale(), len(ax.collections)) == ("log", "linear", 4)
    for line, curve in zip(ax.lines, model.components_, strict=True):
        np.testing.assert_allclose(line.get_ydata(), curve.function(line.get_xdata()), equal_nan=False)
    pyplot.close(ax.figure)


@pytest.mark.parametrize("name", ["in.csv", "in.xlsx"])
def test_a_name_that_is_written_once_stands_for_the_rows_below(table, name, monkeypatch):
    warnings.simplefilter("always", UserWarning)
    monkeypatch.setattr("afcec.io.grid.ROWS", 3)
    sheet = table.assign(well=table.well.map("w{}".format))
    sheet.set_index(["well", "conc"]).to_excel("in.xlsx", merge_cells=True)
    sheet.assign(well=sheet.well.mask(sheet.well.duplicated())).to_csv("in.csv", index=False)
    options = "--groups", "well", "--where", "well!=w0", "-k", 2, "--errors", "gaussian", "--seed", 0
    result = run("regress", name, FORMULA, *options, "--labels", "out.csv")
    assert "Filled 70 blank cell(s) of 'well'" in result.stderr
    written = pd.read_csv("out.csv")
    assert written.well.isna().sum() == 70
    np.testing.assert_array_equal(written.label, np.where(table.well == 0, np.nan, table.well >= 6))


def test_a_name_is_not_carried_into_another_file_or_over_a_null(table):
    sheet = table.assign(well=table.well.mask(table.well.duplicated()))
    Path("parts").mkdir()
    sheet[:20].to_csv("parts/a.csv", index=False)
    sheet[20:].to_csv("parts/b.csv", index=False)
    sheet.to_parquet("in.parquet")
    for source, place in ("parts", "b.csv: line 2"), ("in.parquet", "row 2"):
        message = run("regress", source, FORMULA, "--groups", "well", fails=True).stderr
        assert f"{place}, column 'well' has no value" in message


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["sigma", "trials"])
def test_known_columns_reach_every_command(table, flag):
    table = table.assign(
        rate=(table.rate * 2).round().clip(0), known=20 if flag == "trials" else 0.3 + table.well / 90
    )
    table.to_csv("in.csv", index=False)
    known = f"--{flag}", "known"
    run("regress", "in.csv", FORMULA, *known, "-k", 2, "--seed", 0, "-m", "m.json", "--plot", "p.png")
    with warnings.catch_warnings(action="ignore"):
        model = afcec.RegressionMixture(2, formula=FORMULA, random_state=0).fit(
            table, table.rate, **{flag: table.known}
        )
    assert afcec.load("m.json").log_likelihood_ == pytest.approx(model.log_likelihood_)
    run("predict", "in.csv", "-m", "m.json", *known, "-o", "out.csv")
    np.testing.assert_array_equal(pd.read_csv("out.csv").label, model.labels_)
    run("plot", "in.csv", "-m", "m.json", *known, "--kind", "residuals", "-o", "r.png")


@pytest.mark.parametrize("layout", ["long", "wide", "commas"])
def test_censored_cells_are_censored_rows(table, layout):
    table = table[table.well < 6].round(4)
    expected = afcec.RegressionMixture(1, formula=FORMULA, limits=(2, 4.9)).fit(table, table.rate)
    cells = table.assign(rate=table.rate.astype(str).where(table.rate > 2, "< 2.0"))
    if layout == "wide":
        cells = cells.pivot(index="conc", columns="well", values="rate").add_prefix("S").reset_index()
    text = cells.to_csv(index=False)
    Path("in.csv").write_text(text.replace(",", ";").replace(".", ",") if layout == "commas" else text)
    options = [
        "--limits",
        ",4.9",
        "-k",
        1,
        "-m",
        "m.json",
        "--labels",
        "out.parquet",
        *["--wide"] * (layout == "wide"),
    ]
    run("regress", "in.csv", FORMULA, *options)
    assert afcec.load("m.json").log_likelihood_ == pytest.approx(expected.log_likelihood_)
    assert pd.read_parquet("out.parquet").rate.str.startswith("<").sum() == (table.rate <= 2).sum()


def test_only_a_response_may_be_censored(table):
    table.assign(conc=table.conc.astype(str).where(table.conc > 0.02, "<0.02")).to_csv("in.csv", index=False)
    assert "only a response may" in run("regress", "in.csv", FORMULA, fails=True).stderr
    assert "must be LOW,HIGH" in run("regress", "in.csv", FORMULA, "--limits", "3", fails=True).stderr


def test_subjects_vary_and_known_curves_share_a_parameter(table):
    rate = table.rate * np.random.default_rng(1).normal(1, 0.1, 10)[table.well]
    # The label on a well's first row holds for all of it, and the last well has none.
    dose = np.where((table.index % 8 > 0) | (table.well == 9), "", np.where(table.well < 6, "10", "2"))
    table.assign(rate=rate, dose=dose).to_csv("in.csv", index=False)
    options = "--groups", "well", "--by", "dose", "--varying", "V", "--shared", "K, scatter", "-k", 2
    outputs = "--labels", "out.csv", "--parameters", "p.csv", "--group-parameters", "g.csv", "--plot", "p.png"
    printed = run("regress", "in.csv", FORMULA, *options, *outputs, "--errors", "gaussian").stdout
    assert "8 of the 80 rows have no label" in printed
    parameters, wells, rows = map(pd.read_csv, ["p.csv", "g.csv", "out.csv"])
    assert parameters.name.tolist() == [2, 2, 10, 10]
    assert (parameters.spread > 0).tolist() == [False, True] * 2
    assert wells.cluster.tolist() == [1] * 6 + [0] * 4
    np.testing.assert_allclose(wells.K, wells.K[0])
    np.testing.assert_allclose(
        rows.fitted, wells.V.to_numpy()[rows.well] * rows.conc / (wells.K[0] + rows.conc)
    )


def test_a_blank_label_is_not_filled_down_and_the_column_is_no_coordinate(table):
    kind = np.select([table.index == 7, table.index == 79, table.index == 70], ["5", "7", "NA"], "")
    table[["conc", "rate"]].assign(kind=kind).to_csv("in.csv", index=False)
    facts = json.loads(run("regress", "in.csv", "V*x/(K + x)", "--by", "kind", "--json", "--seed", 0).stdout)
    found = {row["name"]: row["estimate"] for row in facts["parameters"] if row["parameter"] == "V"}
    assert found == pytest.approx({"5": 5, "7": 9}, rel=0.05)


@pytest.mark.parametrize(("names", "advice"), [(["a", "b"], "fill them in"), (["", ""], "is empty")])
def test_labels_that_look_like_merged_cells_or_are_absent_are_refused(table, names, advice):
    table.assign(kind=np.select([table.index == 0, table.index == 48], names, "")).to_csv(
        "in.csv", index=False
    )
    for groups in (), ("--groups", "well"):
        assert advice in run("regress", "in.csv", FORMULA, "--by", "kind", *groups, fails=True).stderr


def test_varying_can_be_switched_off_and_a_table_of_groups_needs_groups(table):
    run("regress", "in.csv", FORMULA, "--groups", "well", "--varying", "none", "-k", 2, "-m", "m.json")
    assert afcec.load("m.json").varying == []
    assert (
        "needs --groups"
        in run("regress", "in.csv", FORMULA, "--group-parameters", "g.csv", fails=True).stderr
    )


@pytest.mark.parametrize("flag", ["--autocorrelation", "--independent"])
def test_correlated_errors_can_be_asked_for_or_forbidden(table, flag):
    walk = np.random.default_rng(0).normal(size=80).cumsum()
    pd.DataFrame({"t": range(80), "level": walk}).to_csv("log.csv", index=False)
    run("regress", "log.csv", "level = a + b*t", "-k", "1", flag, "--model", "model.json")
    assert (afcec.load("model.json").autocorrelation_ > 0.5) == (flag == "--autocorrelation")
