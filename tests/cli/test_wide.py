"""``afcec regress`` on a sheet with a column for each group."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from support import run

pytestmark = pytest.mark.filterwarnings("always::UserWarning")

FORMULA = "rate = V*conc/(K + conc)"
CLUSTERS = {"S1": 0, "S2": 1, "S3": 0}
QUICK = "-k", 2, "--errors", "gaussian", "--seed", 0


@pytest.fixture(autouse=True)
def sheet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, conc = np.random.default_rng(0), np.geomspace(0.1, 30, 10).round(2)
    rates = rng.normal(np.outer(conc / (1 + conc), [5, 9, 5]), 0.05).round(2)
    rates[0, 0] = rates[7:, 2] = np.nan
    frame = pd.DataFrame(np.column_stack([conc, rates]), columns=["conc", *CLUSTERS])
    frame.to_csv("in.csv", index=False)
    return frame


def fitted(*arguments):
    return json.loads(run("regress", *arguments, "--wide", "--json", *QUICK).stdout)


def test_a_ragged_sheet_gives_what_its_long_form_gives(sheet):
    outputs = "--labels", "out.csv", "--parameters", "p.csv", "--plot", "p.png", "--model", "m.json"
    result = run("regress", "in.csv", FORMULA, "--wide", *QUICK, *outputs)
    assert "'S1' (9), 'S2' (10), 'S3' (7)" in result.stderr
    assert result.stdout.endswith("cluster  groups\n      0  S1, S3\n      1  S2\n")
    np.testing.assert_allclose(pd.read_csv("p.csv").estimate, [1, 5, 1, 9], rtol=0.05)
    assert pyplot.imread("p.png").std() > 0.01

    long = sheet.melt("conc", var_name="group", value_name="rate").dropna()
    expected = long.assign(label=long.group.map(CLUSTERS)).to_dict("list")
    assert pd.read_csv("out.csv").to_dict("list") == expected
    again = run("regress", "out.csv", FORMULA, "--groups", "group", *QUICK).stdout
    assert result.stdout.startswith(again)
    assert run("show", "m.json").stdout == again


@pytest.mark.parametrize("formula", ["V*conc/(K + conc)", "V*x/(K + x)", "y = V*x/(K + x)"])
def test_any_form_of_the_formula_gives_the_same_curves(formula):
    facts = fitted("in.csv", formula)
    assert facts["groups"] == CLUSTERS
    assert [row["estimate"] for row in facts["parameters"]] == pytest.approx([1, 5, 1, 9], rel=0.05)


def test_without_a_formula_the_first_column_explains_the_others():
    facts = fitted("in.csv")
    assert (facts["columns"], facts["n_samples"]) == (["conc", "response"], 26)


@pytest.mark.parametrize(
    "write",
    [
        lambda frame: frame.assign(note="fine").to_excel("other", engine="openpyxl"),
        lambda frame: frame.to_parquet("other"),
        lambda frame: frame.to_csv("other", sep=";", decimal=",", na_rep="NA"),
        lambda frame: Path("other").write_text(frame.to_csv(index=False).replace(",\n", "\n")),
    ],
)
def test_other_forms_of_the_sheet_give_the_same_fit(sheet, write):
    write(sheet)
    assert fitted("other", FORMULA) == fitted("in.csv", FORMULA)


def test_a_first_column_without_a_name_is_explanatory_unless_it_may_be_an_index(sheet):
    sheet.rename(columns={"conc": ""}).to_csv("blank.csv", index=False)
    assert fitted("blank.csv", "V*x/(K + x)")["groups"] == CLUSTERS
    sheet.to_csv("indexed.csv")
    assert "could be a row index" in run("regress", "indexed.csv", "--wide", fails=True).stderr


def test_columns_and_rows_can_be_chosen(sheet):
    sheet.assign(Mean=1.0).to_csv("in.csv", index=False)
    assert "'Mean' does not look like" in run("regress", "in.csv", "--wide", fails=True).stderr
    facts = fitted("in.csv", FORMULA, "--columns", "conc,S2,S3", "--where", "conc>0.1")
    assert (facts["groups"], facts["n_samples"]) == ({"S2": 0, "S3": 1}, 15)


def test_a_bad_cell_is_named_by_its_own_column(sheet):
    sheet.assign(S4=["n.d."] * 9 + [5]).to_csv("in.csv", index=False)
    assert "line 2, column 'S4': 'n.d.'" in run("regress", "in.csv", "--wide", fails=True).stderr
    assert fitted("in.csv", FORMULA, "--drop-missing")["n_samples"] == 27


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([FORMULA], "pass --wide"),
        (["V*conc/(K + conc)"], "pass --wide"),
        (["V*x/(K + x)"], "pass --wide"),
        ([], "pass --wide"),
        (["V*conc/(K + conc)", "--drop-missing"], "pass --wide"),
        ([FORMULA, "--wide", "--groups", "S1"], "cannot be combined with --groups"),
        (["S1*conc/(K + conc)", "--wide"], "names 'S1'"),
        (["--wide", "--columns", "conc"], "needs columns of numbers after 'conc'"),
    ],
)
def test_a_mistake_is_explained(arguments, message):
    assert message in run("regress", "in.csv", *arguments, fails=True).stderr


def test_a_sheet_that_may_be_wide_is_refused_unless_its_columns_have_roles(sheet):
    sheet.dropna().set_axis(["conc", "wild", "mutant", "blank"], axis=1).to_csv("in.csv", index=False)
    quick = "regress", "in.csv", "-k", 1, "--errors", "gaussian"
    assert "pass --wide" in run(*quick, fails=True).stderr
    assert "'blank' against 'conc', 'wild', 'mutant'" in run(*quick, "a*x1 + b*x2 + c*x3").stderr
    assert "'blank' against 'conc', 'wild'" in run(*quick, "--columns", "conc,wild,blank").stderr


@pytest.mark.parametrize(
    "name", ["Mean rate", "Avg. (n=6)", "Std. Error", "rate_sd", "S.E.M.", "MeanRate", "%CV"]
)
def test_a_summary_is_no_group(sheet, name):
    sheet.assign(**{name: sheet.S1}).to_csv("in.csv", index=False)
    assert f"{name!r} does not look like" in run("regress", "in.csv", "--wide", fails=True).stderr


def test_a_group_may_only_sound_like_a_summary(sheet):
    names = ["conc", "Seed 1", "Count A", "Meander"]
    sheet.set_axis(names, axis=1).to_csv("in.csv", index=False)
    assert (
        list(json.loads(run("regress", "in.csv", "--wide", "--json", *QUICK).stdout)["groups"]) == names[1:]
    )
