import numpy as np
import pandas as pd
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

from afcec import AfCEC, FitError
from afcec_families import Symbolic
from support import algorithm_1, bent_blobs

x = np.random.default_rng(0).uniform(0.1, 10, 300)


@pytest.mark.parametrize(
    ("expr", "y", "parameters"),
    [
        ("a*x**2 + b*sin(x)", 2 * x**2 - np.sin(x), {"a": 2, "b": -1, "intercept": 0}),
        ("y = lambda*x^2 + E*x + I", x**2 + 2 * x + 3, {"lambda": 1, "E": 2, "I": 3}),
        ("f(x) = S*x² − N/x + 4", x**2 - 2 / x + 5, {"S": 1, "N": 2, "intercept": 1}),
        ("sin(x) + beta*(x + 1) + 2*gamma", np.sin(x) + 3 * x + 7, {"beta": 3, "gamma": 2}),
        ("-x^2 + a*2^-x", 3 * 2**-x - x**2, {"a": 3, "intercept": 0}),
        ("a*exp(b*x)", 5 * np.exp(-0.7 * x), {"a": 5, "b": -0.7, "intercept": 0}),
        ("a*x**b + c", 2 * x**1.5 + 1, {"a": 2, "b": 1.5, "c": 1}),
        ("a*x/(K + x) + c", 4 * x / (2 + x), {"a": 4, "K": 2, "c": 0}),
        ("a*abs(x - m) + c", 2 * abs(x - 3), {"a": 2, "m": 3, "c": 0}),
        ("a*log10(x - b) + c", np.log10(x + 2), {"a": 1, "b": -2, "c": 0}),
    ],
)
def test_parameters_are_recovered_by_name(expr, y, parameters):
    assert Symbolic(expr).fit(x, y).parameters == pytest.approx(parameters, abs=1e-4)


@pytest.mark.parametrize("expr", ["a*sin(w*x + p)", "a*cos(2*pi*(x - x0)/T)", "a*sin(w*x) + b*cos(w*x)"])
@pytest.mark.parametrize(("frequency", "unit"), [(0.4, 1e6), (3, 1), (17, 1e-6)])
def test_a_frequency_is_found_unaided_in_any_units(expr, frequency, unit):
    y = 2 * np.sin(frequency * x + 1)
    np.testing.assert_allclose(Symbolic(expr).fit(x * unit, y)(x * unit), y, atol=1e-3)


def test_variables_may_be_numbered_or_listed_or_come_from_sympy():
    U = np.random.default_rng(1).normal(size=(50, 2))
    a, b, s, t = sympy.symbols("a b s t", real=True)
    for family in (
        Symbolic("a*x1*x2 + b*x1**2"),
        Symbolic("a*s*t + b*s^2", variables="s, t"),
        Symbolic(a * s * t * sympy.log(sympy.E) + b * s**2, variables=[s, t]),
    ):
        np.testing.assert_allclose(family.fit(U, 2 * U[:, 0] * U[:, 1] - U[:, 0] ** 2).coefficients, [2, -1])
    with pytest.raises(ValueError, match="function of 2 coordinates"):
        Symbolic("a*x").fit(U, U[:, 0])


def test_initial_values_and_bounds_steer_the_fit():
    y = np.sin(2 * x) + 0.5 * np.sin(7 * x)
    assert Symbolic("a*sin(w*x)", initial={"w": 7.1}).fit(x, y).parameters["w"] == pytest.approx(7, abs=0.05)
    assert Symbolic("a*sin(w*x)", bounds={"w": (5, None)}).fit(x, y).parameters["w"] == pytest.approx(
        7, abs=0.05
    )
    assert Symbolic("a*x", bounds={"a": (0, 1)}).fit(x, 3 * x).parameters["a"] == pytest.approx(1, abs=1e-3)
    with pytest.raises(ValueError, match="'v' is not a parameter"):
        Symbolic("a*sin(w*x)", initial={"v": 1})


@pytest.mark.parametrize("seed", range(3))
def test_a_quadratic_formula_is_the_quadratic_family(seed):
    X, start = bent_blobs(seed)
    ours, builtin = (
        AfCEC(3, family=f, init=start).fit(X) for f in (Symbolic("a*x**2 + b*x + c"), "quadratic")
    )
    np.testing.assert_array_equal(ours.labels_, builtin.labels_)
    assert (ours.path_, ours.n_parameters_) == ("moments", builtin.n_parameters_)
    assert ours.cost_ == pytest.approx(builtin.cost_, abs=1e-10)


def test_a_term_without_a_parameter_keeps_the_fast_path():
    X = np.column_stack([x, np.random.default_rng(2).normal(3 * np.sin(x) + x, 0.1)])
    model = algorithm_1(1, family=Symbolic("3*sin(x) + a*x")).fit(X)
    assert model.path_ == "moments"
    assert model.components_[0].residual_variance == pytest.approx(0.01, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("expr", "curves", "rates"),
    [
        (
            "a*sin(w*x + p) + c",
            lambda t: [np.sin(t), 1.5 * np.sin(2.3 * t + 1), 2 * np.sin(3.7 * t + 2)],
            [1, 2.3, 3.7],
        ),
        (
            "a*exp(w*x) + c",
            lambda t: [np.exp(0.2 * t), 6 * np.exp(-0.3 * t), 4 - 0.1 * np.exp(0.4 * t)],
            [0.2, 0.3, 0.4],
        ),
    ],
)
def test_crossing_curves_are_separated(expr, curves, rates):
    rng = np.random.default_rng(0)
    t, curve = rng.uniform(0, 10, 450), np.arange(450) % 3
    X = np.column_stack([t, rng.normal(np.choose(curve, curves(t)), 0.05)])
    model = AfCEC(3, family=Symbolic(f"y = {expr}"), random_state=0).fit(X)
    assert adjusted_rand_score(curve, model.labels_) >= 0.8
    np.testing.assert_allclose(
        sorted(abs(c.function.parameters["w"]) for c in model.components_), rates, rtol=0.05
    )
    assert (np.diff(model.cost_history_) > 1e-9).sum() <= 3 - model.n_clusters_


@pytest.mark.parametrize("expr", ["a*log(x)", "a*x**b"])
def test_where_a_formula_is_undefined_there_is_no_density(expr):
    curve = np.column_stack([x, np.random.default_rng(3).normal(-3 - np.log(x), 0.05)])
    X = np.vstack([curve, curve[:, ::-1]])
    model = AfCEC(2, family=Symbolic(expr), n_moves=5, random_state=0).fit(X)
    assert adjusted_rand_score(np.arange(600) < 300, model.labels_) == 1
    assert model.score_samples([[-1, -1]]) == -np.inf
    assert model.predict_proba([[-1, -1]]).sum() == pytest.approx(1)
    assert np.isfinite(model.sample(500)[0]).all()
    for uncoverable in np.vstack([X, [-1, -1]]), -abs(X):
        with pytest.raises(ValueError, match="whichever axis is dependent"):
            AfCEC(2, family=Symbolic("a*log(x)"), random_state=0).fit(uncoverable)


@pytest.mark.parametrize(
    ("text", "position", "problem"),
    [
        ("x.real", 2, "attribute access"),
        ("__import__('os')", 1, "unknown function"),
        ("a*sine(x)", 3, "use: sin"),
        ("x + 9**9**9", 6, "exponent"),
        ("(x**99)**99", 8, "exponent"),
        ("x*exp(exp(99))", 3, "not a real number"),
        ("x/0", 2, "not a real number"),
        ("(" * 40 + "x" + ")" * 40, 13, "nested"),
        ("x+" * 600 + "x", 1001, "characters"),
        ("2x", 2, "Write a product with"),
        ("a*(x", 5, "it ends"),
        ("x[0]", 2, "found"),
    ],
    ids=lambda value: str(value)[:16],
)
def test_bad_text_is_refused_with_its_position(text, position, problem):
    with pytest.raises(ValueError, match=f"position {position}\\b") as refusal:
        Symbolic(text)
    assert problem in str(refusal.value)


FUNCTIONS = ["sin", "tan", "exp", "log", "sqrt", "abs", "cosh", "atanh", "erf", "sign", "-", ""]
SELECTORS = ["max({}, {})", "min({}, {})", "where(x < {}, {}, a)", "({} > {})"]
formulas = st.recursive(
    st.sampled_from(["x", "x", "a", "b", "w", "0", "1", "2", "99", "0.5", "1e90", "pi"]),
    lambda parts: (
        st.builds("{}({})".format, st.sampled_from(FUNCTIONS), parts)
        | st.builds(str.format, st.sampled_from(SELECTORS), parts, parts)
        | st.builds("({}{}{})".format, parts, st.sampled_from("+-*/^"), parts)
    ),
    max_leaves=12,
)


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=200)
@given(formulas | st.text("xab129e.+-*/^() =,<&⁴", max_size=20) | st.text(max_size=20))
def test_any_text_gives_a_working_family_or_a_clear_error(text):
    try:
        family = Symbolic(text)
    except ValueError as error:
        assert "expression" in str(error) or "both sides" in str(error)  # noqa: PT017
        return
    U = np.tile(x[:20, None], len(family._formula.variables))
    try:
        fitted = family.fit(U, np.sin(x[:20]))
    except FitError:
        return
    assert np.isfinite(fitted(U)).any()
    assert fitted.expression([f"u{i}" for i in range(U.shape[1])]) is not None


def test_variables_that_name_columns_stand_for_them():
    frame = pd.DataFrame({"time": x, "out": 0.0, "temp": x[::-1]}).eval("out = 3 * temp**2 + 2 * time")
    (component,) = AfCEC(1, family=Symbolic("a*temp^2 + b*time", ["temp", "time"])).fit(frame).components_
    assert component.function.parameters == pytest.approx({"a": 3, "b": 2, "intercept": 0}, abs=1e-9)


def test_a_formula_in_one_variable_makes_wires_in_space():
    helix = np.column_stack([np.sin(2 * x), x, np.cos(2 * x)])
    with pytest.raises(ValueError, match="manifold_dim=1"):
        AfCEC(1, family=Symbolic("a*sin(w*x + p)")).fit(helix)
    (component,) = AfCEC(1, family=Symbolic("a*sin(w*x + p)"), manifold_dim="auto").fit(helix).components_
    np.testing.assert_allclose(component.residuals(helix), 0, atol=1e-4)


@pytest.mark.parametrize("name", ["e", "pi", "gamma", "sin", "k'", "a b"])
def test_a_sympy_symbol_stays_a_parameter_whatever_its_name(name):
    x, symbol, t = sympy.Symbol("x"), sympy.Symbol(name), np.linspace(1, 5, 30)
    family = Symbolic(symbol**x * sympy.pi, intercept=False)
    assert family.fit(t, np.pi * 1.5**t).parameters == pytest.approx({name: 1.5})


@pytest.mark.parametrize(
    ("formula", "start"), [("a*sin(w*x + p)", [0.4, 9000.7]), ("a*cos(2*pi*(x - m)/w)", [0.4, 0.0123])]
)
def test_a_wave_on_a_grid_is_reported_at_its_lowest_alias(formula, start):
    class Astray(Symbolic):
        def guesses(self, X, y):
            return np.array([start])

    x = 5 + 0.5 * np.arange(40)
    y = np.sin(start[1] * x + 0.4) if "sin" in formula else np.cos(2 * np.pi * (x - 0.4) / start[1])
    fitted = Astray(formula).fit(x, y)
    frequency = fitted.parameters["w"] if "sin" in formula else 2 * np.pi / fitted.parameters["w"]
    assert 0 < frequency < 2 * np.pi
    np.testing.assert_allclose(fitted(x), y, atol=1e-6)
