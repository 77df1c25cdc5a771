import numpy as np
import pytest
from scipy.interpolate import BSpline, make_lsq_spline
from scipy.spatial.distance import cdist

from afcec.estimators.lines import Line
from afcec.manifolds.splines import SplineCurve, chained, fit_spline


def limp(t):
    return np.zeros(len(t))


@pytest.mark.parametrize("d", [2, 5])
def test_a_projection_agrees_with_brute_force_on_a_tangled_line(d):
    rng = np.random.default_rng(d)
    line, X = Line(rng.normal(size=(300, d)).cumsum(axis=0)), rng.normal(0, 8, (200, d))
    nearest = cdist(X, line.at(np.linspace(0, line.length, 60_000))).min(axis=1)
    np.testing.assert_allclose(line.distances(X), nearest, atol=5e-3)
    reach = np.median(nearest)
    is_sure = np.abs(nearest - reach) > 0.01
    np.testing.assert_array_equal(
        (line.project(X, reach).squares < np.inf)[is_sure], (nearest < reach)[is_sure]
    )


def test_a_line_runs_on_straight_past_its_ends_unless_it_is_closed():
    X, corner = np.array([[-2.0, 1], [3, 7]]), [[0.0, 0], [4, 0], [4, 4]]
    np.testing.assert_allclose(Line(np.array(corner)).project(X), [[-2, 11], [1, 1]])
    np.testing.assert_allclose(Line(np.array([*corner, [0, 0]])).project(X[:1]).squares, [5])


def test_with_free_knots_it_is_scipys_least_squares_spline():
    rng = np.random.default_rng(0)
    t, weights = np.sort(rng.uniform(0, 6, 200)), rng.uniform(50, 200, 200)
    X = rng.normal(np.column_stack([t, np.sin(t)]), 0.1)
    ours = fit_spline(t, X, weights, np.array([0.0, 2, 6]), False, limp, 0)
    theirs = make_lsq_spline(t, X, [0] * 4 + [1, 2, 4] + [6] * 4, w=np.sqrt(weights))
    assert ours.n_terms == 5
    assert ours.line.distances(theirs(t)).max() < 0.005


def test_only_the_terms_that_pay_are_kept():
    rng, t = np.random.default_rng(1), np.linspace(0, 8, 400)
    bump = BSpline([0] * 4 + [3] + [8] * 4, [0, 0, 3, -2, 1], 3)
    for y, n_terms in (0.5 * t, 0), (0.1 * t**2, 1), (bump(t), 3):
        X = np.column_stack([t, rng.normal(y, 0.01)])
        assert fit_spline(t, X, np.full(400, 1e4), np.array([0.0, 6, 8]), False, limp, 6).n_terms == n_terms


def test_the_bending_of_a_circle_has_its_closed_form():
    t = np.linspace(0, 6 * np.pi, 500, endpoint=False)
    X, knots = 3 * np.column_stack([np.cos(t / 3), np.sin(t / 3)]), np.linspace(0, 6 * np.pi, 13)
    ring = fit_spline(t, X, np.full(500, 1e8), knots, True, np.ones_like, 0)
    assert ring.line.is_closed
    assert ring.line.length == pytest.approx(6 * np.pi, rel=1e-4)
    assert ring.bending == pytest.approx(6 * np.pi / 3**4, rel=0.02)


def test_parts_are_chained_whichever_way_they_run():
    a, b, c = (
        SplineCurve.through(np.array(own, float))
        for own in ([[0, 0], [1, 0]], [[3, 0], [2, 0]], [[3, 4], [0, 4]])
    )
    joined, alone = chained([a, b, c], [(1, 3)])
    assert joined.line.vertices[:, 0].tolist() == joined.knots.tolist() == [0, 1, 2, 3]
    assert alone.line.length == 3
    (ring,) = chained([a, b, c], [(1, 3), (2, 4), (5, 0)])
    assert (ring.line.is_closed, ring.line.length) == (True, 14)
