import csv
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from PIL import Image, ImageDraw

from support import bent_blobs, brute_force_cost, run

X = bent_blobs(0)[0]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(X, columns=["a [$]", "$b$"]).to_csv("in.csv", index=False)
    return tmp_path


def test_fit_writes_labels_pictures_and_json(folder):
    outputs = "--labels", "out.csv", "--plot", "out.png", "--animation", "out.gif"
    facts = json.loads(run("fit", "in.csv", "-k", 3, "--seed", 0, "--json", *outputs).stdout)
    assert (facts["n_samples"], facts["n_features"], facts["n_clusters"]) == (300, 2, 3)
    assert facts["cost"] == pytest.approx(brute_force_cost(X, pd.read_csv("out.csv")["label"].to_numpy()))
    assert facts["bic"] == pytest.approx(-2 * facts["log_likelihood"] + 20 * np.log(300))
    assert Image.open("out.png").format == "PNG"
    assert Image.open("out.gif").n_frames > 1


def test_family_options_reach_the_family():
    assert "**4" in run("fit", "in.csv", "-k", 1, "--family", "polynomial", "--option", "degree=4").stdout
    table = run("fit", "in.csv", "-k", 1, "--expr", "a*sin(x)", "--dependent-axis", "A [$]").stdout
    assert "a [$] = " in table
    assert "sin($b$)" in table


def test_the_labels_file_keeps_every_row_and_its_text_stays_text():
    rows = [f"{x};{y};{i:03};=1+{i};{1 + i % 2}".replace(".", ",") for i, (x, y) in enumerate(X)]
    rows[5] = "1,5;;007;@x;1"
    options = "--columns", "X,2", "--weights", "w", "--drop-missing", "--labels", "out.csv"
    result = run("fit", "-", *options, stdin="\n".join(["x;y;label;+note;w", *rows]).encode())
    assert "Dropped 1 row" in result.stderr
    with open("out.csv") as file:
        header, *written = csv.reader(file)
    assert header == ["x", "y", "label.1", "'+note", "w", "label"]
    assert written[5] == ["1.5", "", "007", "'@x", "1", ""]
    assert written[6][:4] == [*map(str, X[6]), "006", "'=1+6"]
    assert len(written) == 300


@pytest.mark.parametrize(
    "options",
    [[], ["--estimator", "cec", "-k", 3], ["--estimator", "acagmm", "-k", 2], ["--join"], ["--noise"]],
)
def test_a_saved_model_predicts_shows_samples_and_plots(options):
    table = run("fit", "in.csv", "--seed", 0, "--model", "m.json", "--labels", "out.csv", *options).stdout
    assert run("show", "m.json").stdout == table
    pd.read_csv("in.csv").iloc[:, ::-1].assign(extra=1).to_csv("shuffled.csv", index=False)
    run("predict", "shuffled.csv", "--model", "m.json", "--labels", "again.csv", "--columns", "1,2")
    assert pd.read_csv("again.csv")["label"].equals(pd.read_csv("out.csv")["label"])
    assert len(run("sample", "m.json", "-n", 7).stdout.splitlines()) == 8
    for kind in "density", "residuals", "history":
        run("plot", "in.csv", "--model", "m.json", "--kind", kind, "-o", f"{kind}.svg")


def test_a_picture_of_a_letter_gives_its_strokes():
    image = Image.new("L", (90, 90), 255)
    ImageDraw.Draw(image).line([(15, 10), (45, 80), (75, 10)], 0, 3)
    image.save("v.png")
    clusters = json.loads(run("fit", "v.png", "--seed", 0, "--json", "--plot", "strokes.png").stdout)[
        "clusters"
    ]
    assert len(clusters) == 2
    assert max(cluster["residual sd"] for cluster in clusters) < 3


def test_compare_prints_markdown_and_writes_csv_and_charts():
    options = "--models", "gmm,linear", "--expr", "a*x^2", "-k", "1-2", "--n-starts", 1
    printed = run("compare", "in.csv", *options, "--output", "t.csv", "--plot", "t.png").stdout
    assert printed.startswith("| model ")
    assert pd.read_csv("t.csv")["n_parameters"].tolist() == [5, 11, 5, 11, 5, 11]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "nowhere.csv"], "nowhere.csv: No such file"),
        (["fit", "in.csv", "--family", "cubik"], "Did you mean 'cubic'"),
        (["fit", "in.csv", "--expr", "a*x.y"], "position 4"),
        (["fit", "in.csv", "-k", "0"], "n_clusters must be"),
        (["fit", "in.csv", "--estimator", "cec", "--family", "cubic"], "--family does not apply"),
        (["fit", "in.csv", "--family", "fourier", "--option", "period=long"], "fourier"),
        (["fit", "nowhere.csv", "--labels", "no/out.csv"], "folder no does not exist"),
        (["fit", "in.csv", "--labels", "./in.csv"], "same file as the input"),
        (["fit", "in.csv", "--labels", "o.csv", "--model", "o.csv"], "same file as --labels"),
        (["fit", "in.csv", "--plot", "out.doc"], "must end in one of"),
        (["show", "in.csv"], "not a JSON model file"),
        (["compare", "in.csv", "-k", "5-2"], "-k must list"),
    ],
)
def test_a_mistake_gets_one_message(arguments, message, folder):
    result = run(*arguments, fails=True)
    assert message in result.stderr
    assert not result.stdout
    assert [path.name for path in folder.iterdir()] == ["in.csv"]


def test_help_has_examples_and_imports_nothing_heavy():
    for command in "fit", "predict", "sample", "plot", "show", "compare", "families", "new-family":
        assert "Example" in run(command, "--help").stdout
    program = "import sys, afcec.cli; assert not {'numpy', 'pandas', 'numba'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)
