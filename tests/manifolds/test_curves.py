"""The criterion, and each move of the search from a start that only it can mend."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from afcec import ManifoldClustering
from afcec.manifolds import curves
from afcec.manifolds.curves import find_curves, floors_of
from afcec.manifolds.moves import grown
from afcec.manifolds.splines import SplineCurve
from afcec.manifolds.tubes import TubeMixture
from support import scene, stroke


def labels_of(found, n):
    labels = np.full(n, -1)
    for number, (_, rows) in enumerate(found):
        labels[rows] = number
    return labels


def descended(X, *paths):
    """The tubes that the moves alone make of some first guesses."""
    mixture, splines = (
        TubeMixture(X, floors_of(X)),
        [SplineCurve.through(np.array(path, float)) for path in paths],
    )
    steps = mixture.em(splines, mixture.share_out(splines, np.ones(len(X))), mixture.background)
    mixture.replace([], next(steps))
    curves._descend(mixture)
    return mixture


def ends(mixture):
    return sorted(sorted(tube.tips[0].round().astype(int).tolist()) for tube in mixture.tubes)


def test_a_tube_holds_as_many_points_as_it_was_fitted_to():
    rng = np.random.default_rng(0)
    angles = 2.5 * rng.beta(1, 2, 800)
    X = rng.normal(10 * np.column_stack([np.cos(angles), np.sin(angles)]), 0.1 + 0.1 * angles[:, None])
    ((tube, _),) = find_curves(X, [angles.argsort()])
    grid = np.mgrid[-12:12:0.03, -4:12:0.03].reshape(2, -1).T
    assert np.exp(tube.log_intensity(tube.line.project(grid))).sum() * 0.03**2 == pytest.approx(800, rel=0.08)
    assert np.sqrt(np.sort(tube.variances[[0, -1]])) == pytest.approx([0.1, 0.28], rel=0.25)


def test_the_gain_of_a_change_is_the_fall_in_the_whole_cost():
    X = stroke(np.random.default_rng(1), [(0, 0), (20, 0), (20, 20)], 300)
    mixture = descended(X, [(0, 0), (20, 0)], [(20, 0), (20, 20)])
    before, old = mixture.cost, [next(iter(mixture.tubes))]
    gain = mixture.gain(old, {})
    mixture.replace(old, {})
    assert before - mixture.cost == pytest.approx(gain)


def test_rings_that_touch_are_no_figure_of_eight():
    for rng in map(np.random.default_rng, range(5)):
        angles, sides = np.sort(rng.uniform(0, 2 * np.pi, (2, 150))).ravel(), np.repeat([-1, 1], 150)
        X = rng.normal(np.c_[sides * (1 - np.cos(angles)), np.sin(angles)], 0.02)
        assert len(find_curves(X, np.array_split(np.roll(np.arange(300), 18), 8))) == 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_mesh_of_rings_comes_apart(seed):
    rng = np.random.default_rng(seed)
    centres, angles = 1.6 * np.mgrid[:6, :5].reshape(2, -1, 1), rng.uniform(0, 2 * np.pi, (30, 200))
    rings = centres + rng.uniform(0.8, 1.1, (30, 1)) * [np.cos(angles), np.sin(angles)]
    model = ManifoldClustering(join="curves", random_state=0).fit(rng.normal(rings.reshape(2, -1).T, 0.02))
    assert adjusted_rand_score(np.arange(6000) // 200, model.labels_) > 0.85


def test_stretches_of_one_line_are_joined():
    X = stroke(np.random.default_rng(2), [(0, 0), (30, 0)], 300)
    assert ends(descended(X, [(0, 0), (9, 0)], [(20, 0), (10, 0)], [(21, 0), (30, 0)])) == [[[0, 0], [30, 0]]]


def test_a_ring_is_closed():
    angles = np.linspace(0, 2 * np.pi, 60)
    path = 10 * np.column_stack([np.cos(angles), np.sin(angles)])
    (tube,) = descended(stroke(np.random.default_rng(3), path, 400), path[:20], path[20:40], path[40:]).tubes
    assert tube.line.is_closed
    assert tube.line.length == pytest.approx(20 * np.pi, rel=0.01)


def test_a_corner_is_cut():
    path = [(0, 0), (40, 0), (40, 10)]
    found = descended(stroke(np.random.default_rng(4), path, 500), path)
    assert ends(found) == [[[0, 0], [40, 0]], [[40, 0], [40, 10]]]


def test_a_thick_tube_over_two_sparse_strokes_is_halved():
    t = np.arange(2.0, 12)
    X = np.vstack([np.column_stack([t, s * t]) for s in (-3, 3)]) + np.random.default_rng(9).normal(
        0, 0.01, (20, 2)
    )
    assert ends(descended(X, [(7, -40), (7, 40)])) == [[[2, -6], [11, -33]], [[2, 6], [11, 33]]]


def test_growth_leaps_from_dash_to_dash():
    rng = np.random.default_rng(10)
    starts = [(7 * i, 0) for i in range(5)]
    X = np.vstack([stroke(rng, [a, np.add(a, (4, 0))], 60) for a in starts])
    splines = [SplineCurve.through(np.array([a, np.add(a, (4, 0))], float)) for a in starts]
    mixture = TubeMixture(X, floors_of(X))
    mixture.replace([], next(mixture.em(splines, np.eye(5).repeat(60, axis=1), mixture.background)))
    assert max(tube.line.length for tube in grown(mixture)) > 30


def test_a_long_gap_is_cut():
    rng = np.random.default_rng(5)
    X = np.vstack([stroke(rng, [(0, 0), (20, 0)], 300), stroke(rng, [(90, 0), (95, 0)], 75)])
    assert ends(descended(X, [(0, 0), (95, 0)])) == [[[0, 0], [20, 0]], [[90, 0], [95, 0]]]


def test_a_stub_that_reaches_over_to_another_curve_is_trimmed():
    rng = np.random.default_rng(11)
    X = np.vstack([stroke(rng, [(0, 0), (30, 0)], 300), stroke(rng, [(40, -15), (40, 15)], 600)])
    found = descended(X, [(0, 0), (40.3, 0)], [(40, -15), (40, 15)])
    assert ends(found) == [[[0, 0], [30, 0]], [[40, -15], [40, 15]]]


def test_a_second_tube_on_one_curve_is_removed():
    X = stroke(np.random.default_rng(6), [(0, 0), (30, 0)], 400)
    assert ends(descended(X, [(0, 0.1), (30, 0.1)], [(8, -0.1), (22, -0.1)])) == [[[0, 0], [30, 0]]]


def test_tails_are_swapped_at_a_shallow_crossing():
    rng = np.random.default_rng(7)
    X = np.vstack([stroke(rng, [(-40, -s), (40, s)], 400) for s in (-2, 2)])
    found = descended(X, *([(-40, s), (0, s / 50), (40, s)] for s in (-2, 2)))
    assert ends(found) == [[[-40, -2], [40, 2]], [[-40, 2], [40, -2]]]


def test_the_arms_of_a_sparse_v_are_not_linked_by_a_bend_that_no_point_shows():
    y = np.arange(40.0, 480, 10)
    X, truth = scene(*(np.column_stack([(s * y + 1500 / y).round(), y]) for s in (-1.05, 1.05)))
    found = find_curves(X, [np.flatnonzero(truth == i) for i in range(2)])
    assert adjusted_rand_score(truth, labels_of(found, len(X))) == 1


def test_the_rows_of_pixels_in_a_stroke_are_one_curve():
    X = np.mgrid[:3, :400].reshape(2, -1).T[:, ::-1] * 1.0
    assert len(find_curves(X, list(np.arange(1200).reshape(3, -1)))) == 1


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e5, 0), (1, 5e6)])
def test_the_units_do_not_matter(scale, shift):
    rng = np.random.default_rng(8)
    X = np.vstack([stroke(rng, path, 200) for path in ([(0, 0), (20, 20)], [(0, 20), (20, 0)])])
    seeds = list(np.arange(400).reshape(8, -1))
    first, second = (labels_of(find_curves(own, seeds), 400) for own in (X, X * scale + shift))
    assert first.max() == 1
    assert adjusted_rand_score(first, second) > 0.99
