from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import afcec
from afcec.plotting.scene import contours
from afcec.plotting.style import colour
from support import algorithm_1, bent_blobs


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_a_curve_is_drawn_only_over_its_own_points():
    x = np.concatenate([np.linspace(0, 1, 100), np.linspace(4, 5, 100)])
    X = np.column_stack([x, np.random.default_rng(0).normal(x**2, 0.05)])
    ax = pyplot.subplots()[1]
    assert afcec.plot(algorithm_1(1).fit(X), X, ax=ax, level=None) is ax
    (curve,) = (line.get_xydata()[np.isfinite(line.get_xdata())] for line in ax.lines)
    assert np.abs(curve[:, :1] - x).min(axis=1).max() < 0.6
    np.testing.assert_allclose(curve[:, 1], curve[:, 0] ** 2, atol=0.1)


def test_a_contour_is_a_level_set_that_holds_its_share():
    model = algorithm_1(1).fit(bent_blobs(0, k=1)[0])
    heights = model.score_samples(*contours(model.components_[0], np.empty((0, 2)), 0.8))
    assert np.ptp(heights) < 1e-9
    assert np.mean(model.score_samples(model.sample(20_000)[0]) > heights[0]) == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize(
    ("d", "columns", "kinds"), [(1, None, 1), (3, None, "3d"), (5, None, 6), (5, ["c4", 0], 1)]
)
def test_every_dimension_has_a_picture_with_literal_names(d, columns, kinds):
    frame = pd.DataFrame(bent_blobs(0, d)[0], columns=[r"$\oops[$", "c1", "c2", "c3", "c4"][:d])
    axes = np.ravel(afcec.plot(algorithm_1(3).fit(frame), frame, columns=columns))
    axes[0].figure.canvas.draw()
    assert kinds in (len(axes), axes[0].name)
    assert r"$\oops[$" in (axes[0].get_xlabel(), axes[0].get_ylabel())


def test_colours_stay_distinct_past_ten_clusters():
    assert (
        min(np.linalg.norm(np.subtract(colour(a), colour(b))) for a, b in combinations(range(-1, 30), 2))
        > 0.08
    )


def test_a_fitted_model_shows_its_equations_in_a_notebook():
    model = algorithm_1(1)
    assert "residual sd" not in model._repr_html_()
    assert model.fit(bent_blobs(0)[0]).components_[0].equation in model._repr_html_()


def test_each_group_gets_its_own_curve_and_labels_name_the_curves():
    rng, groups, x = np.random.default_rng(0), np.arange(12).repeat(6), np.tile(np.arange(6.0), 12)
    y, labels = rng.normal(rng.normal(0, 2, 12)[groups] + x, 0.2), np.array(["wild", "$mutant"])[groups % 2]
    model = afcec.RegressionMixture(formula="a + b*x", varying=["a"], errors="gaussian")
    ax = afcec.plot(model.fit(x, y, groups=groups, labels=labels), x, y, groups=groups, labels=labels)
    segments = [own.get_segments() for own in ax.collections if hasattr(own, "get_segments")]
    starts = [segment[0, 1] for own in segments for segment in own]
    np.testing.assert_allclose(starts, model.group_parameters_.sort_values("cluster", kind="stable").a)
    assert [text.get_text().split(":")[0] for text in ax.get_legend().get_texts()] == ["$mutant", "wild"]
    with pytest.raises(ValueError, match="no label 'other'"):
        afcec.plot(model, x, y, labels=["other"] * 72)
