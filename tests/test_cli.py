import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from afcec.cli import app
from support import bent_blobs, brute_force_cost


def test_fit_writes_labels_a_picture_and_json(tmp_path):
    X, _ = bent_blobs(0)
    pd.DataFrame(X, columns=["a", "b"]).to_csv(tmp_path / "in.csv", index=False)
    outputs = ["--labels", str(tmp_path / "out.csv"), "--plot", str(tmp_path / "out.png")]
    result = CliRunner().invoke(
        app, ["fit", str(tmp_path / "in.csv"), "-k", "3", "--seed", "0", "--json", *outputs]
    )
    facts, labels = json.loads(result.stdout), pd.read_csv(tmp_path / "out.csv")["label"].to_numpy()
    assert facts["cost"] == pytest.approx(brute_force_cost(X, labels))
    assert facts["bic"] == pytest.approx(-2 * facts["log_likelihood"] + 20 * np.log(300))
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
