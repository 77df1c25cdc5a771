"""Curves that are given by a parameter."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from sklearn.metrics import adjusted_rand_score

import afcec
from afcec import AfCEC
from afcec.parametric.estimation import in_sequence
from afcec.testing import check_family
from afcec_families import Implicit, Parametric, Symbolic
from support import public, run, scene

TURN = {"t": (0, 2 * np.pi)}
SPIRAL = Parametric("x = u + a*exp(b*t)*cos(t + p); y = v + a*exp(b*t)*sin(t + p)", latent={"t": (0, 9)})
CIRCLE = Parametric("x = a + r*cos(t); y = b + r*sin(t)", TURN)
CARDIOID = Parametric("r = a*(1 - cos(t)); x = u + r*cos(t + p); y = v + r*sin(t + p)", TURN)
CUBIC = "{0} = (1 - t)^3*{1}0 + 3*(1 - t)^2*t*{1}1 + 3*(1 - t)*t^2*{1}2 + t^3*{1}3"
BEZIER = Parametric([CUBIC.format("x", "a"), CUBIC.format("y", "b")], {"t": (0, 1)})
TREFOIL = Parametric(
    "x = a*(sin(t + p) + 2*sin(2*t - p)); y = a*(cos(t + p) - 2*cos(2*t - p)); z = w - c*sin(3*t)", TURN
)
ARM = {"a": 0.3, "b": 0.2, "p": 1.0, "u": 1.0, "v": -2.0}
rng = np.random.default_rng


def drawn(family, values, seed=0, n=250, noise=0.02, span=None):
    t = rng(seed).uniform(*(span or dict(family.latent)["t"]), n)
    return rng(seed + 1).normal(np.column_stack(family.point(t, *values)), noise), t


def fit(family, X, count="auto", **options):
    return AfCEC(count, family=family, random_state=0, **options).fit(X)


def test_spirals_among_clutter_are_counted_and_measured():
    arms = [ARM, ARM | {"u": 2.5, "p": -1.0}]
    X, truth = scene(*(drawn(SPIRAL, arm.values(), seed)[0] for seed, arm in enumerate(arms)))
    X, truth = (
        np.vstack([X, rng(9).uniform(X.min(axis=0), X.max(axis=0), (100, 2))]),
        np.r_[truth, [-1] * 100],
    )
    model = fit(SPIRAL, X, noise=True)
    told = fit(SPIRAL, X, 2, noise=True, init=truth)
    assert adjusted_rand_score(truth, model.labels_) > max(
        adjusted_rand_score(truth, told.labels_) - 0.03, 0.8
    )
    for arm, curve in zip(arms, sorted(model.components_, key=lambda own: own.parameters["u"]), strict=True):
        for name, value in arm.items():
            assert abs(curve.parameters[name] - value) < 4 * curve.standard_errors[name] < 0.5


@pytest.mark.parametrize(("unit", "origin"), [(1e-6, 0), (1e6, 0), (1, [5e5, 6e6])])
def test_any_units_and_map_coordinates(unit, origin):
    X = drawn(SPIRAL, ARM.values())[0]
    (plain,), (moved,) = (fit(SPIRAL, own).components_ for own in (X, X * unit + origin))
    assert moved.parameters["b"] == pytest.approx(plain.parameters["b"], abs=1e-3)
    assert moved.residual_sd / unit == pytest.approx(0.02, rel=0.15)


def test_a_circle_has_the_errors_of_theory_and_only_its_arc_is_drawn():
    (whole,) = fit(CIRCLE, drawn(CIRCLE, [1, 2, 3], n=1000)[0]).components_
    assert [*whole.standard_errors.values()] == pytest.approx(0.02 * np.sqrt([0.002, 0.002, 0.001]), rel=0.15)
    model = fit(CIRCLE, drawn(CIRCLE, [1, 2, 3], span=(-1, 1))[0])
    assert model.summary().to_frame()["length"].item() == pytest.approx(6, rel=0.03)


@pytest.mark.parametrize(
    "points", [[[0, 3, -1, 2], [0, 3, 3, 0]], [[0, 3, 0, 3], [0, 3, 3, 0]]], ids=["loop", "cusp"]
)
def test_a_bezier_ends_where_its_points_do(points):
    (curve,) = fit(BEZIER, drawn(BEZIER, np.ravel(points), n=400)[0]).components_
    found = np.reshape([*curve.parameters.values()], (2, 4))
    assert min(np.abs(way - points).max() for way in (found, found[:, ::-1])) < 0.15


def test_a_knot_in_space_has_its_smallest_angle_and_each_points_t():
    X, t = drawn(TREFOIL, [0.5, 0.6, 0.2, 1])
    model = fit(TREFOIL, X)
    assert [*model.components_[0].parameters.values()] == pytest.approx([0.5, 0.6, 0.2, 1], abs=0.01)
    assert np.abs(np.angle(np.exp(1j * (model.project(X).t - t)))).max() < 0.1


@pytest.mark.parametrize(
    ("family", "values"), [(SPIRAL, ARM.values()), (CARDIOID, [0.5, 1, 0, 0])], ids=["open", "cusp"]
)
def test_the_density_integrates_to_one(family, values):
    X = drawn(family, values, noise=0.03)[0]
    axes = np.linspace(X.min(axis=0) - 1, X.max(axis=0) + 1, 500).T
    grid = np.stack(np.meshgrid(*axes), axis=2).reshape(-1, 2)
    mass = np.exp(fit(family, X, 1).score_samples(grid)).sum() * np.diff(axes)[:, 0].prod()
    assert mass == pytest.approx(1, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("family", [SPIRAL, TREFOIL], ids=["spiral", "knot"])
def test_the_contract(family):
    check_family(family)


@pytest.mark.slow
def test_an_orbit_of_an_ode():
    class Damped(afcec.ParametricFamily):
        latent = {"time": (0, 8)}  # noqa: RUF012

        def point(self, t, start=1.5, friction=0.2):
            def motion(_, state):
                return state[1], -state[0] - friction * state[1]

            return solve_ivp(motion, (0, 8), [start, 0], t_eval=t, rtol=1e-7, atol=1e-9).y

    X = rng(0).normal(Damped().point(np.linspace(0, 8, 200), 2, 0.3).T, 0.01)
    model = fit(Damped(), rng(1).permutation(X), 1)
    assert model.components_[0].parameters == pytest.approx({"start": 2, "friction": 0.3}, abs=0.03)
    assert "time" in model.project(X)


@pytest.mark.slow
def test_a_spiral_that_was_traced_by_hand():
    family = Parametric("x = u + b*t*cos(t + p); y = v + b*t*sin(t + p)", {"t": (0, 30)})
    (spiral,) = fit(family, public("geometry/drawn_spiral")[::3]).components_
    assert spiral.parameters["b"] == pytest.approx(1.075, abs=0.1)


def test_columns_by_name_and_fixed_values_survive_saving(tmp_path):
    table = pd.DataFrame(drawn(CIRCLE, [1, 2, 3])[0], columns=["east", "north"])[["north", "east"]]
    family = Parametric("east = a + r*cos(s); north = b + r*sin(s)", {"s": TURN["t"]}, fixed={"r": 3})
    afcec.save(model := fit(family, table), tmp_path / "model.json")
    for copy in afcec.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model)):
        np.testing.assert_array_equal(copy.score_samples(table), model.score_samples(table))
        assert copy.parameters_.estimate.tolist() == pytest.approx([1, 2, 3], abs=0.01)
        assert copy.parameters_.note.tolist() == ["", "", "fixed"]
    assert afcec.plot(model, table).lines


def test_given_labels_em_and_a_list_of_families():
    X, truth = scene(drawn(CARDIOID, [1, 0, 0, 0])[0], drawn(CARDIOID, [0.7, 2, 1, 1], 2)[0])
    for model in fit(CARDIOID, X, 2, init=truth), fit(CARDIOID, X, method="em"):
        assert adjusted_rand_score(truth, model.labels_) > 0.85
    assert (
        fit(["linear", CIRCLE], drawn(CIRCLE, [0, 0, 1], n=80)[0], 1).components_[0].family.name
        == "parametric"
    )


def test_the_command(tmp_path):
    pd.DataFrame(drawn(SPIRAL, ARM.values())[0], columns=["x", "y"]).to_csv(
        file := tmp_path / "in.csv", index=False
    )
    run(
        "fit", file, "--expr", SPIRAL.expr, "--latent", "t=0,9", "--labels", tmp_path / "out.csv", "--project"
    )
    assert pd.read_csv(tmp_path / "out.csv").t.between(0, 9).all()
    assert "Parametric" in run("fit", file, "--expr", SPIRAL.expr, fails=True).stderr


@pytest.mark.parametrize(
    ("expr", "latent", "message"),
    [
        ("x = a*t; y = s", {"t": (0, 1), "s": (0, 1)}, "t, s, but surfaces"),
        ("x = a*t; y = t", None, "latent must give a finite range"),
        ("x = a*t; y = t", {"t": (1, 0)}, "latent must give a finite range"),
        ("x = a*s; y = s", TURN, "does not depend on t"),
        ("x^2 = a*t; y = t", TURN, "one formula for each coordinate"),
        ("x = a*y; y = t", TURN, "y is used before it is given"),
        ("x = t; y = t^2", TURN, "parameters to fit"),
        ("x = a*t; y = t; z = t", TURN, "3 coordinate"),
    ],
)
def test_bad_input_is_explained(expr, latent, message):
    with pytest.raises(ValueError, match=message):
        fit(Parametric(expr, latent), rng(0).normal(size=(50, 2)))


# The grammar.


def test_atan2_hypot_and_mod_agree_with_numpy_in_python_and_compiled():
    family = Parametric("x = a*atan2(t - 2, cos(t)); y = hypot(t, a, 2) + mod(a*t - 5, 1.5)", TURN)
    t = np.linspace(0.01, 6, 50)
    expected = [0.7 * np.arctan2(t - 2, np.cos(t)), np.sqrt(t**2 + 4.49) + (0.7 * t - 5) % 1.5]
    np.testing.assert_allclose(family.point(t, 0.7), expected)
    places, _, by_a = family._curves.tables(t[None], np.array([[0.7]]))[0]
    np.testing.assert_allclose(places, expected)
    np.testing.assert_allclose(by_a[1], 0.7 / np.sqrt(t**2 + 4.49) + t)


def test_named_steps_serve_functions_and_equations():
    x = np.linspace(0.1, 10, 40)
    model = afcec.RegressionMixture(1, formula="s = x/K; y = V*s/(1 + s)", errors="gaussian")
    assert model.fit(x, rng(0).normal(5 * x / (2 + x), 1e-3)).parameters_.estimate.tolist() == pytest.approx(
        [2, 5], abs=0.01
    )
    assert "s" not in model.components_[0].equation
    rim = Implicit("r = hypot(x - a, y - b); r = R*(1 + k*cos(2*atan2(y - b, x - a)))")
    t = np.linspace(0, 6.2, 200)
    X = rng(0).normal((2 + 0.4 * np.cos(2 * t[:, None])) * np.c_[np.cos(t), np.sin(t)], 0.005)
    assert fit(rim, X, 1).components_[0].parameters == pytest.approx(
        {"R": 2, "a": 0, "b": 0, "k": 0.2}, abs=0.01
    )


def test_steps_that_double_are_refused_at_once():
    steps = "".join(f"s{i + 1} = s{i}*s{i}; " for i in range(45))
    with pytest.raises(ValueError, match="limit"):
        Symbolic(f"s0 = a*x; {steps}s45")


def test_clutter_beyond_an_end_does_not_hold_a_curve_back():
    t = np.r_[-3.0, -2.5, np.linspace(0, 5, 200), 9]
    assert t[in_sequence(t)].tolist() == t[2:-1].tolist()
