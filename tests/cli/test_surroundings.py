"""The command among pipes, odd settings and full disks."""

import errno
import io
import os
import re
import subprocess
import sys
import tracemalloc
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from tqdm import tqdm

import afcec
import afcec.cli
from afcec.cli.outputs import Unbreakable
from afcec.estimators import large
from support import run

COMMAND = [sys.executable, "-c", "from afcec.cli import run; run()"]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("surroundings")
    X = afcec.datasets.make_parabolas(random_state=0)[0][::5]
    pd.DataFrame(X, columns=["x", "y"]).assign(town="Łódź").to_csv(folder / "in.csv", index=False)
    run("fit", folder / "in.csv", "-k", 3, "--seed", 0, "-m", folder / "model.json")
    return folder / "in.csv", folder / "model.json"


def test_columns_go_to_a_model_by_name_in_any_case(files, tmp_path):
    data, model = files
    expected = pd.read_csv(io.StringIO(run("predict", data, "-m", model).stdout))["label"]
    pd.read_csv(data).rename(columns=str.upper).assign(T=1).to_csv(tmp_path / "in.csv", index=False)
    printed = run("predict", tmp_path / "in.csv", "-m", model, "--columns", "Y,X").stdout
    assert pd.read_csv(io.StringIO(printed))["label"].equals(expected)
    assert (
        "another column's place"
        in run("predict", tmp_path / "in.csv", "-m", model, "--columns", "Y,T", fails=True).stderr
    )


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it needs /dev/stdout")
@pytest.mark.parametrize("flags", [["-o", "/dev/stdout"], []])
def test_standard_output_is_appended_to_and_is_utf_8(files, flags, tmp_path):
    (log := tmp_path / "log").write_text("earlier\n")
    with log.open("ab") as stream:
        environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
        subprocess.run(
            [*COMMAND, "predict", files[0], "-m", files[1], *flags],
            stdout=stream,
            env=environment,
            check=True,
        )
    lines = log.read_text("utf-8").splitlines()
    assert lines[:2] == ["earlier", "x,y,town,label"]
    assert "Łódź" in lines[2]


@pytest.mark.slow
def test_a_closed_pipe_and_a_disabled_compiler_lose_nothing(files, tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    command = [*COMMAND, "fit", files[0], "-k", "3", "--labels", tmp_path / "out.csv"]
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONUNBUFFERED": "1"}
    subprocess.run(command, stdout=writing, stderr=writing, env=environment, check=False)
    os.close(writing)
    assert set(pd.read_csv(tmp_path / "out.csv")["label"]) == {0, 1, 2}


def test_a_full_temporary_folder_is_an_error_that_says_what_to_do(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "posix_fallocate", refuse, raising=False)
    with pytest.raises(OSError, match=r"No space left.*TMPDIR"):
        large.on_disk((1000,), np.int64)


def test_a_small_model_loads_in_little_memory(files):
    afcec.load(files[1])
    tracemalloc.start()
    afcec.load(files[1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_a_missing_argument_is_one_message():
    assert "Missing argument" in run("fit", fails=True).stderr


@pytest.mark.parametrize(
    "arguments",
    [["fit", "-k", 2], ["regress", "-k", 1], ["compare", "--models", "gmm", "-k", 1, "--n-starts", 1]],
    ids=lambda arguments: arguments[0],
)
def test_progress_is_drawn_only_on_a_terminal(files, arguments, monkeypatch):
    monkeypatch.setattr("afcec.cli.dataset.tqdm", lambda **options: tqdm(**options | {"delay": 0}))
    assert "\r" not in run(*arguments, files[0]).stderr
    monkeypatch.setattr(Unbreakable, "isatty", lambda self: True, raising=False)
    bars = set(re.findall(r"\r(\w+)", run(*arguments, files[0]).stderr))
    assert bars > {"reading"}
    assert "\r" not in run(*arguments, files[0], "--quiet").stderr


def test_a_formula_is_not_expanded_as_a_pattern_of_files(monkeypatch):
    monkeypatch.setattr("afcec.cli.app", app := Mock())
    afcec.cli.main()
    app.assert_called_once_with(windows_expand_args=False)
