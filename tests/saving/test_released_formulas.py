"""Formulas that format 1 saved keep their meaning."""

import json
import warnings

import numpy as np
import pytest

import afcec
from saved_examples import POINTS, PROBES
from support import MODELS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RELEASED = MODELS / "formulas-v1"
EXPECTED = json.loads((RELEASED / "expected.txt").read_text("utf-8"))


@pytest.mark.parametrize("name", EXPECTED)
def test_a_formula_that_version_1_saved_keeps_its_meaning(name, tmp_path):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model = afcec.load(RELEASED / f"{name}.json")
        afcec.save(model, tmp_path / "again.json")
        again = afcec.load(tmp_path / "again.json")
    for loaded in model, again:
        np.testing.assert_allclose(loaded.score_samples(PROBES), EXPECTED[name]["scores"], rtol=1e-10)
    function, expected = model.components_[0].function, EXPECTED[name]["parameters"]
    if name == "max_as_a_parameter":  # Its hidden intercept belongs to the formula.
        expected = {
            "k": expected["k"],
            "min": expected["intercept"],
            "max": expected["max"] + expected["intercept"],
        }
    if name != "sum":
        assert function.parameters == pytest.approx(expected)


def test_a_stream_that_version_1_saved_carries_on():
    model = afcec.load(RELEASED / "stream.json")
    before = model.components_[0].function.parameters
    own = POINTS[model.predict(POINTS) == 0]
    assert model.partial_fit(own[:1], sample_weight=[1e-6]).components_[
        0
    ].function.parameters == pytest.approx(before, rel=1e-4)
