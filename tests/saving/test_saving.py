import json
import signal
import subprocess
import sys
import tomllib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import afcec
from afcec import registry
from afcec.saving.models import VERSION
from saved_examples import EXAMPLES, answers, fitted, probes
from support import MODELS, ROOT, Wave, seeds


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_loaded_model_is_the_saved_one(name, tmp_path):
    model = fitted(name)
    afcec.save(model, tmp_path / "model.json")
    loaded = afcec.load(tmp_path / "model.json")
    np.testing.assert_equal(answers(loaded, name), answers(model, name))
    np.testing.assert_array_equal(loaded.labels_, model.labels_)
    assert (loaded.summary(), repr(loaded), vars(loaded).keys()) == (
        model.summary(),
        repr(model),
        vars(model).keys(),
    )
    assert loaded.components_ == model.components_


@pytest.mark.parametrize(
    "path", sorted(MODELS.glob("v*/*.json")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_files_of_every_released_version_still_open(path):
    expected, model = (
        pd.read_csv(path.with_name("expected.csv"), index_col=0).loc[path.stem],
        afcec.load(path),
    )
    for column, values in answers(model, path.stem).items():
        np.testing.assert_allclose(values, expected[column], rtol=1e-8)


@pytest.mark.parametrize(
    ("law", "score", "scales"),
    [
        ("gaussian", 0.03487001, [0.17903008, 0.38717121]),
        ("student", 0.03037644, [0.17822725, 0.38530696]),
        ("relative", -0.25081946, [0.02984, 0.02577078]),
    ],
)
def test_correlated_responses_of_version_2_answer_as_they_did(law, score, scales):
    model = afcec.load(MODELS / "responses-v2" / f"{law}.json")
    assert model.score_samples([2.0], [[5.2, 13.1]]) == pytest.approx([score], abs=1e-8)
    assert model.components_[0].scale == pytest.approx(scales, abs=1e-8)


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ({}, 5),
        ({"n_clusters": "n_components"}, 5),
        ({"n_clusters": 3}, 3),
        ({"n_clusters": "auto"}, "auto"),
        ({"n_clusters": None}, None),
    ],
)
def test_an_acagmm_keeps_the_count_that_it_was_saved_with(counts, expected, tmp_path):
    document = json.loads((MODELS / "v1" / "acagmm.json").read_text())
    document["parameters"] |= {"n_components": 5, **counts}
    (tmp_path / "model.json").write_text(json.dumps(document))
    assert afcec.load(tmp_path / "model.json").n_clusters == expected


def test_every_shipped_family_has_a_fixture_in_the_present_format():
    projects = [
        tomllib.loads(path.read_text())["project"]
        for path in [ROOT / "pyproject.toml", *ROOT.glob("plugins/*/*.toml")]
    ]
    shipped = {name for project in projects for name in project["entry-points"]["afcec.families"]}
    assert shipped <= set(EXAMPLES) == {path.stem for path in MODELS.glob(f"v{VERSION}/*.json")}


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:-40], "truncated"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "newer than this release"),
        (lambda text: text.replace("fourier", "gone"), "needs the family 'gone'.*Install 'afcec-gone'"),
        (lambda text: text.replace('"type": "gaussian"', '"type": "os.system"'), "damaged"),
        (lambda text: "[" * 100_000, "nested past the limit"),
        (lambda text: "{}", "not an afcec model"),
    ],
)
def test_a_file_that_cannot_be_loaded_says_why(edit, message, tmp_path):
    (tmp_path / "model.json").write_text(edit((MODELS / "v1" / "fourier.json").read_text()))
    with pytest.raises(ValueError, match=message):
        afcec.load(tmp_path / "model.json")


def test_an_oversized_file_is_refused_unread(tmp_path):
    with open(tmp_path / "model.json", "wb") as file:
        file.truncate(2**30)
    with pytest.raises(ValueError, match="limit of 256 MB"):
        afcec.load(tmp_path / "model.json")


def test_a_family_needs_a_name_to_be_saved(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    model = afcec.AfCEC(1, family=Wave(2.0)).fit(probes("linear").to_numpy())
    with pytest.raises(ValueError, match="register_family"):
        afcec.save(model, tmp_path / "model.json")
    afcec.register_family("wave", Wave)
    afcec.save(model, tmp_path / "model.json")
    assert afcec.load(tmp_path / "model.json").components_ == model.components_


def places(node):
    for key in node if isinstance(node, dict) else range(min(len(node), 3)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


@settings(max_examples=150)
@given(st.sampled_from(sorted(EXAMPLES)), seeds)
def test_a_damaged_file_gives_a_valid_model_or_our_own_error(tmp_path_factory, name, seed):
    rng, document = (
        np.random.default_rng(seed),
        json.loads((MODELS / f"v{VERSION}" / f"{name}.json").read_text()),
    )
    node, key = (options := list(places(document)))[rng.integers(len(options))]
    node[key] = [None, "x", -1, 0, 10**9, 1e300, float("nan"), [], {}, [[1]], True][rng.integers(11)]
    if rng.random() < 0.2:
        del node[key]
    path = tmp_path_factory.getbasetemp() / "damaged.json"
    path.write_text(json.dumps(document))
    try:
        model = afcec.load(path)
    except ValueError as error:
        assert str(error).startswith("Cannot load")  # noqa: PT017
        return
    assert answers(model, name)["label"].max() < model.n_clusters_
    assert not np.isnan(answers(model, name)["score"]).any()
    assert model.summary()


@pytest.mark.slow
def test_a_kill_in_the_middle_of_a_write_leaves_the_earlier_file_whole(tmp_path):
    np.savetxt(tmp_path / "in.csv", np.random.default_rng(0).normal(size=(5000, 2)), delimiter=",")
    (tmp_path / "out.csv").write_text("earlier")
    # The command dies just after its rows have gone to the file, and before the file is closed.
    program = (
        "import os, signal, afcec.cli, afcec.io.writing as w; write = w.write_csv;"
        "w.write_csv = lambda *a: (write(*a), os.kill(os.getpid(), signal.SIGKILL)); afcec.cli.main()"
    )
    result = subprocess.run(
        [sys.executable, "-c", program, "fit", "in.csv", "--labels", "out.csv"], cwd=tmp_path
    )
    assert result.returncode == -signal.SIGKILL
    assert next(tmp_path.glob(".out.csv.*")).stat().st_size > 0
    assert (tmp_path / "out.csv").read_text() == "earlier"
