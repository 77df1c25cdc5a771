import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

from afcec import AcaGMM, ParabolicComponent
from afcec.datasets import make_circle
from afcec.density.parabola import arc_length, projections

curvatures = st.sampled_from([0.0, 1e-300, -1e-12, 1e-6]) | st.floats(-5, 5)
coordinates = st.floats(-6, 6)


@settings(max_examples=200)
@given(curvatures, coordinates, coordinates)
def test_projections_are_every_foot_with_the_nearest_first(a, x, y):
    feet = projections(a, np.array([x]), np.array([y]))[:, 0]
    feet, grid = feet[np.isfinite(feet)], np.linspace(-12, 12, 40_001)
    assert np.hypot(feet[0] - x, a * feet[0] ** 2 - y) <= np.hypot(grid - x, a * grid**2 - y).min() + 1e-9
    np.testing.assert_allclose(feet - x + 2 * a * feet * (a * feet**2 - y), 0, atol=1e-6)
    assert len(feet) >= np.count_nonzero(np.diff(grid - x + 2 * a * grid * (a * grid**2 - y) > 0))


@given(curvatures, coordinates)
def test_arc_length_is_the_integral_of_the_speed(a, t):
    expected = integrate.quad(lambda s: np.hypot(1, 2 * a * s), 0, t)[0]
    assert arc_length(a, np.array([t]))[0] == pytest.approx(expected, abs=1e-7)


def test_the_original_score_integrates_to_the_papers_figure_and_the_density_to_one():
    component = ParabolicComponent(np.zeros(2), np.eye(2), 1.0, 0.0, np.ones(2), ("x", "y"))
    axis, step = np.linspace(-5, 5, 1500, retstep=True)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    density, score = np.exp(component.log_scores(grid)).sum(axis=1) * step**2
    assert score == pytest.approx(1.038, abs=1e-3)
    assert density == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("a", "d"), [(0.2, 2), (2.0, 2), (0.5, 4)])
def test_a_planted_rotated_parabola_is_recovered(a, d):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(d, d)))[0]
    truth = ParabolicComponent(np.full(d, 7.0), axes, a, 0.0, [2, 0.03, 0.01, 0.02][:d], tuple("wxyz"[:d]))
    standard = rng.normal(size=(4000, d))
    X = truth.from_standard(np.vstack([standard, standard * [-1, *[1] * (d - 1)]]))
    np.testing.assert_allclose(truth.to_standard(X[:4000]), standard, atol=1e-8)
    model = AcaGMM(1).fit(X)
    assert abs(model.components_[0].a) == pytest.approx(a, rel=0.03)
    assert model.score(X) == pytest.approx(truth.log_density(X).mean(), abs=0.05)


def test_the_best_iterate_is_kept():
    X = make_circle(500, random_state=0)
    model = AcaGMM(3, random_state=0).fit(X)
    assert model.cost_ == model.cost_history_.min() == pytest.approx(-model.score(X))
    assert model.n_parameters_ == 3 * 8 - 1
    assert 0 < np.abs(model.score_samples(X, corrected=False) - model.score_samples(X)).mean() < 0.1
