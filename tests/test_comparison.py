import numpy as np
import pytest
from sklearn.mixture import GaussianMixture

import afcec
from support import Wave

X = afcec.datasets.make_circle(300, random_state=0)


@pytest.mark.slow
def test_the_table_holds_each_models_own_figures(capsys):
    table = afcec.compare(
        X, ["cubic", Wave(), "cec", "acagmm", GaussianMixture()], [1, 2], n_starts=2, random_state=0
    )
    assert table["model"].unique().tolist() == ["AfCEC (cubic)", "AfCEC (wave)", "CEC", "AcaGMM", "GMM"]
    one = table[table["n_clusters"] == 1].set_index("model")
    assert one["n_parameters"].tolist() == [7, 6, 5, 7, 5]
    assert one.loc["GMM", "bic"] == pytest.approx(GaussianMixture().fit(X).bic(X))
    assert one.loc["CEC", "held_out_log_likelihood"] == pytest.approx(
        one.loc["GMM", "held_out_log_likelihood"], abs=1e-4
    )
    assert (table["best_log_likelihood"] >= table["mean_log_likelihood"] - 1e-9).all()
    assert "100%" in capsys.readouterr().err


def test_a_model_that_fails_loses_only_its_own_rows():
    models = {"bad": afcec.AfCEC(dependent_axis=9), "good": "afcec", "twin": "afcec"}
    table = afcec.compare(X, models, 2, n_starts=1, held_out=0, verbose=False).set_index("model")
    assert "dependent_axis" in table.loc["bad", "error"]
    assert np.isnan(table.loc["bad", "bic"])
    assert table.loc["good", "bic"] == table.loc["twin", "bic"] > 0


def test_an_unknown_model_is_refused_before_any_fit():
    with pytest.raises(ValueError, match="The other models are: afcec"):
        afcec.compare(X, ["gmn"])


def test_no_bar_is_written_into_a_log(capsys):
    afcec.compare(X, "cec", 2, n_starts=1, held_out=0)
    assert capsys.readouterr().err == "afcec: comparing: 100%\n"


def test_each_model_may_find_its_own_count():
    X = np.random.default_rng(0).normal(size=(300, 2)) + np.repeat([[0, 0], [9, 0], [0, 9]], 100, axis=0)
    table = afcec.compare(X, ["cec", "gmm"], "auto", n_starts=1, held_out=0, random_state=0, verbose=False)
    assert table[["n_clusters", "clusters_kept", "error"]].values.tolist() == [["auto", 3, ""]] * 2
