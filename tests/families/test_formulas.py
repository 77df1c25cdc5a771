"""A formula means what it says: its named parameters are right, in real units, with no help."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import curve_fit, least_squares, lsq_linear

from afcec import AfCEC, FitError
from afcec_families import Symbolic
from saved_examples import POINTS
from support import (
    Slowly,
    Wave,
    algorithm_1,
    bent_blobs,
    needs_public_data,
    run,
    seeds,
    shared_scenes,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

x = np.random.default_rng(0).uniform(0.1, 10, 300)
noise = np.random.default_rng(1).normal(size=300)
NUMPY = vars(np) | {"max": np.maximum, "min": np.minimum, "Max": np.maximum, "Min": np.minimum}


def value(text, **names):
    """Python's own reading of a formula."""
    return eval(text.replace("^", "**"), NUMPY | names) + names.get("intercept", 0)


def cluster(family, u, y, **options):
    return AfCEC(1, family=family, n_moves=0, **options).fit(np.column_stack([u, y])).components_[0]


@pytest.mark.parametrize(
    ("expr", "u", "truth"),
    [
        ("Tenv + (T0 - Tenv)*exp(-k*x)", x, {"Tenv": 20, "T0": 90, "k": 0.5}),
        ("d + (a - d)/(1 + (x/c)^b)", 10 ** (x / 2 - 1), {"a": 0.05, "d": 2.5, "c": 20, "b": 1.2}),
        ("V*x^n/(K^n + x^n)", 10 ** (0.4 * x - 9), {"V": 100, "n": 1.5, "K": 3e-8, "intercept": 0}),
        ("K/(1 + exp(-r*(x - m)))", x, {"K": 3, "r": -2, "m": 4, "intercept": 0}),
        ("a*log(b*x)", x, {"a": 2, "b": 30}),
        ("a*(x - x0)", x + 2000, {"a": 2, "x0": 1990}),
        ("a*exp(b*x) + c", 2015 + x / 2, {"a": np.exp(-0.3 * 2015), "b": 0.3, "c": 2}),
        ("a*exp(-(x - 2015.5)/2) + c", 2015 + x, {"a": 3, "c": 2}),
        ("a*x + b", 1.7e9 + x, {"a": 0.5, "b": -8.5e8}),
        ("A*cos(w*x + p)", x, {"A": 2, "w": 3, "p": -2.5, "intercept": 0}),
        ("A*exp(-(x - m)^2/(2*s^2))", x, {"A": 2, "m": 3, "s": 0.4, "intercept": 0}),
        ("a + b*max(0, x - x0)", x, {"a": 1, "b": 2, "x0": 6}),
        ("min(a*x, top)", x, {"a": 3e4, "top": 1e5, "intercept": 0}),
        ("where(x < x0, a*x, a*x0 + b*(x - x0)^2)", x, {"a": 2, "b": -1, "x0": 4, "intercept": 0}),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_the_named_parameters_are_the_true_ones(expr, u, truth):
    y = value(expr, x=u, **truth)
    expected = {
        name: pytest.approx(v, rel=1e-4, abs=0 if v else 1e-6 * np.ptp(y)) for name, v in truth.items()
    }
    assert Symbolic(expr).fit(u, y).parameters == expected
    assert cluster(Symbolic(f"y = {expr}"), u, y).function.parameters == expected


@needs_public_data
@pytest.mark.parametrize(("is_bounded", "intercept"), [(False, True), (True, False)])
@pytest.mark.parametrize("name", shared_scenes())
def test_each_scene_is_fitted_as_well_as_from_its_true_values(name, is_bounded, intercept):
    scene = shared_scenes()[name]
    u, y, labels, _ = scene.draw()
    u, y, truth = u[labels == 0], y[labels == 0], np.array(scene.curves[0], float)
    units = np.where(truth, truth, 1)
    peer = least_squares(lambda p: (scene.function(u, *(p * units)) - y) / y.std(), truth / units)
    bounds = {n: (0, None) for n, v in zip(scene.names.split(), truth, strict=True) if v > 0 and is_bounded}
    found = Symbolic(scene.formula, bounds=bounds, intercept=intercept).fit(u, y).parameters
    assert np.sum(((value(scene.formula, x=u, **found) - y) / y.std()) ** 2) < 1.02 * 2 * peer.cost
    assert all(found[name] >= 0 for name in bounds)


@pytest.mark.parametrize(
    ("expr", "u", "truth"),
    [
        ("A*exp(-Ea/(8.314*x))", 290 + 8 * x, {"A": 1e10, "Ea": 7e4}),
        ("A/(x^5*(exp(0.014388/(x*T)) - 1))", 2e-7 + 3e-7 * x, {"A": 1.19e-16, "T": 5800}),
        ("V*x^n/(K^n + x^n)", 10 ** (0.4 * x - 9), {"V": 70, "n": 2, "K": 5e-7}),
    ],
    ids=["arrhenius", "planck", "hill"],
)
def test_a_true_bound_changes_nothing(expr, u, truth):
    y = value(expr, x=u, **truth)
    y += 0.02 * y.std() * noise
    free = Symbolic(expr).fit(u, y).parameters
    assert Symbolic(expr, bounds=dict.fromkeys(truth, (0, None))).fit(u, y).parameters == pytest.approx(
        free, rel=1e-4, abs=0
    )


def test_a_bound_on_the_constant_holds_on_the_curve():
    y = 3 * np.exp(-0.8 * x) + 2 + 0.01 * noise
    function = Symbolic("a*exp(-k*x) + c", bounds={"c": (0, 1.5)}).fit(x, y)
    a, k = curve_fit(lambda u, a, k: a * np.exp(-k * u) + 1.5, x, y, [3, 0.8], ftol=1e-14)[0]
    assert function.parameters == pytest.approx({"a": a, "k": k, "c": 1.5}, rel=1e-5)
    assert function([1e6]) == pytest.approx(1.5)


def test_a_bounded_linear_parameter_stays_linear():
    family, y = Symbolic("a*x^2 + b*x + c", bounds={"a": (0, 0.9), "c": (-1, 0)}), x**2 - x + 1 + noise
    expected = lsq_linear(np.vander(x, 3), y, ([0, -np.inf, -1], [0.9, np.inf, 0]), "bvls").x
    assert family.is_linear
    np.testing.assert_allclose(cluster(family, x, y, dependent_axis=1).function.coefficients, expected)


def test_without_an_intercept_the_fit_is_as_written():
    u = np.repeat([0.5, 1, 2, 4, 8, 16], 3)
    y = 10 * u / (3 + u) + 0.4 * noise[:18]
    expected = curve_fit(lambda u, V, K: V * u / (K + u), u, y, [10, 3], ftol=1e-14)[0]
    function = Symbolic("V*x/(K + x)", intercept=False).fit(u, y)
    assert function.parameters == pytest.approx(dict(zip("VK", expected, strict=True)), rel=1e-5)
    assert (function([0]), function.n_parameters) == (0, 2)


class ThroughZero(Wave):
    has_intercept = False


@pytest.mark.parametrize(
    "family",
    [
        Symbolic("a*x + b*x^2", intercept=False),
        Symbolic("a*x + 2", intercept=False),
        Symbolic("a*x + b*(1 - x) + 2"),
        Symbolic("a*x", intercept=False) + ThroughZero(),
    ],
    ids=str,
)
@pytest.mark.parametrize("seed", range(2))
def test_both_paths_leave_the_constant_to_the_family(family, seed):
    X, start = bent_blobs(seed)
    fast, slow = (algorithm_1(3, family=f, init=start).fit(X) for f in (family, Slowly(family)))
    assert (fast.path_, slow.path_) == ("moments", "general")
    np.testing.assert_allclose(fast.cost_history_, slow.cost_history_, atol=1e-9)
    assert fast.n_parameters_ == slow.n_parameters_
    assert not any(component.function.intercept for component in fast.components_)
    assert AfCEC(3, family=family, init=start, method="hartigan").fit(X).cost_ <= fast.cost_ + 1e-9


@pytest.mark.parametrize(
    ("expr", "origin", "unit"),
    [
        ("a*exp(b*x) + c", 2015, 1),
        ("a*exp(-b*x) + c", 2015, -1),
        ("a*exp(b*x) + c", 1.7e9, 86400),
        ("a*exp(b*x) + c", 1.7e9, 10),
        ("a*exp(-0.6*x) + c", 2015, -1),
        ("K/(1 + A*exp(-b*x))", 2015, 0.5),
        ("a*x^4 + b*x^3 + c*x^2 + d*x + f", 1.7e9, 100),
    ],
)
def test_a_curve_beyond_floating_point_is_an_error_that_shows_the_way(expr, origin, unit):
    u = origin + abs(unit) * x[:60] / 2
    y = np.exp(0.6 * (u - origin) / unit)
    y = (1 / (1 + 5 / y) if "K" in expr else y) + 1e-3 * noise[:60]
    for fit in Symbolic(expr).fit, lambda u, y: cluster(Symbolic(expr), u, y):
        with pytest.raises(ValueError, match=r"write .*\(x - (2015|1700000000)\)") as refusal:
            fit(u, y)
    assert str(pickle.loads(pickle.dumps(refusal.value))) == str(refusal.value)
    mended = Symbolic(str(refusal.value).partition("write ")[2]).fit(u, y)
    assert np.std(mended(u) - y) < 0.02


def test_an_axis_that_overflows_is_not_passed_over_in_silence():
    with pytest.warns(UserWarning, match=r"write a\*exp\(0.6\*\(x - 2015\)\)"):
        cluster(Symbolic("a*exp(0.6*x)"), 2015 + x / 2, np.exp(0.3 * x) + 0.01 * noise)


@pytest.mark.parametrize(
    ("expr", "meaning"),
    [
        ("a*e^(-b*x)", "a*exp(-b*x)"),
        ("a*e⁻ˣ + b*x", "a*exp(-x) + b*x"),
        ("a*x⁴ + b*x⁻¹ + c*x¹⁰", "a*x^4 + b/x + c*x^10"),
        ("½*a*xⁿ", "a*x^n/2"),
        ("a*(1 - e^2)/(1 + e*cos(x))", "a*(1 - e^2)/(1 + e*cos(x))"),
        ("min + (max - min)*x", "min + (max - min)*x"),
        ("a*max(0, x - 3, 2*x - 9)", "a*maximum(0, maximum(x - 3, 2*x - 9))"),
        (
            "Piecewise((a*x, x < 3), (b, (x >= 3) & (x < 6)), (c, True))",
            "where(x < 3, a*x, where(x < 6, b, c))",
        ),
        ("a*(2 < x ≤ 5) + b*(x < 1 | x > 9)", "a*(2 < x)*(x <= 5) + b*((x < 1) | (x > 9))"),
        ("a*Heaviside(x - 4)", "a*(x > 4)"),
    ],
)
def test_a_formula_is_read_as_people_write_it(expr, meaning):
    function = Symbolic(expr, intercept=False).fit(x, 2 + np.sin(x / 2))
    np.testing.assert_allclose(function(x), value(meaning, x=x, **function.parameters))
    assert set(function.parameters) == set(re.findall(r"\b([a-n]|min|max)\b", meaning))
    np.testing.assert_allclose(sympy.lambdify("x", function.expression())(x), function(x), atol=1e-12)


def test_sympys_own_piecewise_and_a_jump_are_fitted():
    a, b, t, x0 = sympy.symbols("a b x x0")
    u = np.linspace(0, 10, 3000)
    found = Symbolic(sympy.Piecewise((a * t, t < x0), (b, True))).fit(u, np.where(u < 3.7, 2 * u, 20))
    assert found.parameters == pytest.approx({"a": 2, "b": 20, "x0": 3.7, "intercept": 0}, abs=4e-3)


def test_rows_with_a_missing_value_take_no_part():
    found = Symbolic("a*exp(b*x)", intercept=False).fit(x, np.where(x < 1, np.nan, 2 * np.exp(-x)))
    assert found.parameters == pytest.approx({"a": 2, "b": -1})


def test_a_listed_e_is_a_parameter():
    found = Symbolic("a*e^x", initial={"e": 2}, intercept=False).fit(x, 3 * 1.5**x)
    assert found.parameters == pytest.approx({"a": 3, "e": 1.5})


@pytest.mark.parametrize(
    ("expr", "advice"),
    [
        ("ax^2 + b*x", "a*x?"),
        ("a*sinx + b*x", "sin(x)?"),
        ("a*exp(-kx) + b*x", "k*x?"),
        ("a*x^2 + bx + c", "b*x?"),
        ("q*K*x/(1 + Kx)", "K*x?"),
        ("a*x + cosomegax", "cos(omega*x)?"),
        ("Ae^(-k*x)", "A*e?"),
        ("a*b*x + c", "tell a and b apart"),
        ("a*exp(b*x + c)", "tell a and c apart"),
        ("a*e^x + e", "Rename it"),
    ],
)
def test_a_likely_slip_is_pointed_out(expr, advice):
    with pytest.warns(UserWarning, match=re.escape(advice)):
        Symbolic(expr)


@pytest.mark.parametrize(
    ("expr", "advice"),
    [
        ("ax^2 + bx + c", "a*x?"),
        ("log(y) = a + b*x", "left side must be a column"),
        ("max(x)", "max(0, x - x0)"),
    ],
)
def test_a_certain_slip_is_refused(expr, advice):
    with pytest.raises(ValueError, match=re.escape(advice)):
        Symbolic(expr)


def test_usual_names_raise_no_alarm():
    family = Symbolic("Vmax/(1 + exp((x - cx)/dx)) + flux*x + logK*x^2")
    assert set(family.fit(x, x).parameters) == {"Vmax", "cx", "dx", "flux", "logK", "intercept"}


def test_a_left_side_pins_the_dependent_column(tmp_path):
    X = np.column_stack([x**2 + 0.5 * noise, x])  # The first column is the better one to predict.
    assert AfCEC(1, family=Symbolic("a*x^b")).fit(X).components_[0].dependent_axes == (0,)
    assert AfCEC(1, family=Symbolic("y = a*x^2")).fit(X).components_[0].dependent_axes == (1,)
    frame = pd.DataFrame(X[:, ::-1], columns=["dose", "rate"])
    assert AfCEC(1, family=Symbolic("dose = a*x^2")).fit(frame).components_[0].equation.startswith("dose =")
    with pytest.warns(UserWarning, match="dependent_axis names another column"):
        assert cluster(Symbolic("y = a*x^2"), *X.T, dependent_axis=0).dependent_axes == (0,)

    space, surface = np.column_stack([X, noise]), "y = a*x1 + b*x2^2"
    assert AfCEC(1, family=Symbolic(surface)).fit(space).components_[0].dependent_axes == (2,)
    np.savetxt(tmp_path / "unnamed.csv", space, delimiter=",")
    assert " z = " in run("fit", tmp_path / "unnamed.csv", "-k", 1, "--expr", surface).stdout


@pytest.mark.parametrize(
    ("family", "u", "y"),
    [
        (Symbolic("A*sin(w*x + p) + c"), 2000 + x, 3 * np.sin(2 * np.pi * x) + 370),
        (Symbolic("A*sin(w*x + p)"), 1.7e9 + 3e4 * x, np.sin(2.2 * x)),
        (Symbolic("a*sin(w*(x - x0))"), 1.7e9 + 3e4 * x, np.sin(2.2 * x)),
        (Symbolic("A*exp(-(x - m)^2/s^2)"), 1.7e9 + x, np.exp(-((x - 4) ** 2))),
        (Symbolic("a/(1 + exp(-r*(x - m)))"), 2000 + x, np.tanh(x - 5)),
        (Symbolic("1/(1 + exp(a + b*x))"), 2000 + x, 1 / (1 + np.exp(5 - x))),
        (Symbolic("a*x^2 + b*x + c"), 2000 + x, (x - 4) ** 2),
        (Symbolic("a + b*max(0, x - x0)"), 5e6 + x, np.maximum(x - 4, 0)),
        ("cubic", 5e6 + x, 4e6 + (x - 4) ** 3),
        (Wave(2 * np.pi), 2e4 + x, np.sin(2 * np.pi * x)),
    ],
    ids=lambda case: "" if isinstance(case, np.ndarray) else str(case),
)
@pytest.mark.parametrize("deviation", [0.05, 1e-3])
def test_the_printed_equation_is_the_fit(family, u, y, deviation):
    component = cluster(family, u, y + deviation * noise, dependent_axis=1)
    printed = value(component.equation.partition("=")[2], x=u)
    assert component.residual_variance**0.5 < 1.1 * deviation
    assert np.abs(printed - component.function(u)).max() < 0.1 * component.residual_variance**0.5


def test_an_ordinary_equation_stays_short():
    assert re.fullmatch(
        r"y = 2\.\d{1,4}\*x \+ 1\.\d{1,4}", cluster("linear", x, 2.5 * x + 1.5 + noise / 9).equation
    )


@pytest.mark.parametrize(
    "family", ["quadratic", "linear", Symbolic("a*x + b"), Symbolic("a*exp(b*x)")], ids=str
)
@pytest.mark.parametrize("n_clusters", [1, "auto"])
def test_a_constant_column_is_the_dependent_one(family, n_clusters):
    X = np.column_stack([np.arange(100.0), np.full(100, 7.0)])
    for points, equation in (X, "y = 7"), (X[:, ::-1], "x = 7"):
        model = AfCEC(n_clusters, family=family, n_moves=2, n_init=1, random_state=0).fit(points)
        assert {component.equation for component in model.components_} == {equation}


CURVES = {
    "lo + (hi - lo)*exp(-k*x)": lambda u: 1 + 2 * np.exp(-u / 3),
    "V*x^n/(K^n + x^n)": lambda u: u**2 / (9 + u**2),
    "a*sin(w*x + p) + b*x": lambda u: np.sin(3 * u) + u / 4,
    "A/(1 + ((x - m)/s)^2)": lambda u: 1 / (1 + (u - 4) ** 2),
    "min(a*x, top)": lambda u: np.minimum(u, 6),
    "x/(a + b*x)": lambda u: u / (2 + u),
}


@given(st.sampled_from(sorted(CURVES)), seeds, st.integers(-12, 12), st.integers(-12, 12), st.booleans())
def test_the_parameters_give_the_curve_in_any_units(expr, seed, x_decades, y_decades, intercept):
    rng, family = np.random.default_rng(seed), Symbolic(expr, intercept=intercept)
    u, x_unit, y_unit = rng.uniform(0.1, 10, 80), 1.7 * 10.0**x_decades, 3.1 * 10.0**y_decades
    y = rng.normal(CURVES[expr](u), 0.02)
    plain, scaled = family.fit(u, y), family.fit(u * x_unit, y * y_unit)
    np.testing.assert_allclose(scaled(u * x_unit) / y_unit, plain(u), atol=1e-5)
    np.testing.assert_allclose(value(expr, x=u * x_unit, **scaled.parameters) / y_unit, plain(u), atol=1e-5)


def test_a_curve_in_space_has_parameters_for_each_output():
    curve = np.column_stack([x, 2 * np.exp(-x), 5 * np.exp(-x / 4)])
    model = AfCEC(1, family=Symbolic("a*exp(-k*x)"), manifold_dim=1, dependent_axis=[1, 2]).fit(curve)
    found = model.components_[0].function.parameters
    np.testing.assert_allclose([found["a"], found["k"]], [[2, 5], [1, 0.25]])


def test_a_flat_list_is_one_point_of_a_surface():
    U = np.column_stack([x, noise])
    surface = cluster("quadratic", U, x**2 + 3 * noise, dependent_axis=2).function
    assert surface([1, 2]) == pytest.approx([7])
    for wrong in [1, 2, 3], [[1], [2]]:
        with pytest.raises(ValueError, match=r"must have shape \(n, 2\)"):
            surface(wrong)


def test_a_component_takes_a_frames_columns_by_name():
    (component,) = AfCEC(1).fit(POINTS).components_
    for method in component.residuals, component.log_density:
        np.testing.assert_array_equal(method(POINTS.iloc[:, ::-1]), method(POINTS.to_numpy()))
        with pytest.raises(ValueError, match="must have the columns"):
            method(POINTS.set_axis(["a", "b"], axis=1))


def test_what_cannot_be_composed_says_so():
    with pytest.raises(TypeError, match="has bounds"):
        Symbolic("a*x", bounds={"a": (0, 1)}) + Wave()
    with pytest.raises(ValueError, match="a factor has no constant"):
        (ThroughZero() * Wave()).fit(x, x)
    with pytest.raises(FitError, match="undefined at every point"):
        Symbolic("a*log(x)^b").fit(-x, x)
