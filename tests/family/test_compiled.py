"""Recorded functions against numpy and sympy, and the compiled solver against scipy."""

import subprocess
import sys

import attrs
import numpy as np
import pytest
import sympy
from scipy import optimize, special

import afcec
from afcec.family.projection import VariableProjection
from afcec.family.tracing import Tape
from afcec_families import Symbolic

X = np.linspace(0.05, 0.95, 300)  # More points than a block holds.
UNARY = ["sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "arcsin", "arccos", "arctan"]
FUNCTIONS = {
    **{name: lambda x, a, b, name=name: getattr(np, name)(a * x) + getattr(np, name)(b) for name in UNARY},
    "areas": lambda x, a, b: np.arcsinh(a * x) * np.arccosh(1 + b + x) - np.arctanh(a * b * x),
    "erf": lambda x, a, b: special.erf((x - a) / b),
    "powers": lambda x, a, b: (x / a) ** b + b**x + (x + a) ** 3 - (x + b) ** -2.5 + (x + b) ** 0.3,
    "signs": lambda x, a, b: abs(x - a) * np.sign(x - b) - np.square(-a) + np.hypot(x, b),
    "choices": lambda x, a, b: (
        np.where(x >= a, np.maximum(x * b, 0.3), np.minimum(a, b * x)) + (x <= b) * (x > 0.2)
    ),
}


def recorded(function):
    tape = Tape()
    (x,), parameters = tape.inputs("column", 1), tape.inputs("parameter", 2)
    value = function(x, *parameters)
    return tape.program([[value], *(tape.derivatives([value], p) for p in parameters)])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_program_has_the_values_of_numpy_and_the_slopes_of_differences(name):
    function, rows = FUNCTIONS[name], np.array([[0.7013, 0.4017], [0.3011, 0.9019]])
    for (values, *slopes), at in zip(recorded(function)(X[None, None], rows), rows, strict=True):
        np.testing.assert_allclose(values, function(X, *at), 1e-13, 1e-14)
        for slope, step in zip(slopes, 1e-7 * np.eye(2), strict=True):
            difference = (function(X, *(at + step)) - function(X, *(at - step))) / 2e-7
            np.testing.assert_allclose(slope, difference, 1e-6, 1e-6)


def test_a_formula_has_the_derivatives_of_sympy():
    text = "a*tanh(k*(x - m))**2 + b*sqrt(x + s) + erf(x**n/9)"
    family, at = Symbolic(text), np.linspace(0.5, 1.5, 6)
    symbols = sympy.symbols(["x", *family.shape_names, "a", "b"])
    slopes = sympy.lambdify(symbols, [sympy.sympify(text).diff(s) for s in symbols[1:5]], "scipy")(X, *at)
    np.testing.assert_allclose(family.gradient(X[:, None], at).T, slopes, 1e-12)


def test_a_power_of_zero_has_no_slope_and_does_not_spoil_the_others():
    slopes = recorded(lambda x, a, b: np.maximum(x - a, 0) ** b + a + b)(
        np.zeros((1, 1, 1)), np.array([[1, 2.0]])
    )
    assert slopes.ravel().tolist() == [3, 1, 1]


@pytest.mark.parametrize(
    ("function", "message"),
    [(lambda x, a, b: a if x > 0 else b, "cannot branch"), (lambda x, a, b: special.j0(x), "numpy.j0")],
)
def test_what_cannot_be_recorded_is_named(function, message):
    with pytest.raises(TypeError, match=message):
        recorded(function)


@attrs.frozen
class Ringing(afcec.NonlinearFamily):
    shape_names = "rate", "frequency"

    def parts(self, X, shape):
        decay, angle = np.exp(-shape[0] * X[:, 0]), shape[1] * X[:, 0]
        return [0, decay * np.sin(angle), decay * np.cos(angle)]

    def guesses(self, X, y):
        return [(0, cycles / np.ptp(X)) for cycles in np.linspace(1, 60, 100)]


@attrs.frozen
class CompiledRinging(Ringing):
    is_compilable = True


def test_a_plugin_that_is_compilable_fits_as_it_did_and_is_hardly_called(monkeypatch):
    y = np.random.default_rng(0).normal(np.exp(-2 * X) * np.sin(25 * X + 1), 0.02)
    expected, calls, parts = Ringing().fit(X, y).coefficients, [], Ringing.parts
    monkeypatch.setattr(Ringing, "parts", lambda *given: calls.append(1) or parts(*given))
    np.testing.assert_allclose(CompiledRinging().fit(X, y).coefficients, expected, 1e-6)
    assert len(calls) < 4


def test_a_plugin_of_shapes_that_is_compilable_fits_as_it_did_and_is_hardly_called():
    class Circles(afcec.DistanceFamily):
        calls = 0

        def distances(self, X, a, b, radius):
            self.calls += 1
            return np.hypot(X[:, 0] - a, X[:, 1] - b) - radius

    points, plain, compiled = (
        3 * afcec.datasets.make_circle(200, noise=0.01, random_state=0) + 7,
        Circles(),
        Circles(),
    )
    compiled.is_compilable = True
    expected, found = (family.fit(points, np.ones(200)).parameters for family in (plain, compiled))
    assert found == pytest.approx(expected, abs=1e-3)
    assert compiled.calls < 5 < plain.calls


@pytest.mark.parametrize("seed", range(8))
def test_linear_coefficients_within_bounds_are_those_of_scipy(seed):
    rng, limits = np.random.default_rng(seed), {"a": (0, 1), "b": (-0.5, None), "c": (None, 0.2)}
    family = Symbolic("a*x + b*x^2 + c*exp(k*x) + d", bounds=limits)
    y, weights = rng.normal(size=300).cumsum(), rng.integers(3, size=300) * 1.0
    found = VariableProjection(family, X[:, None], y, weights).at(np.array([[2.0]]))
    design, roots = np.c_[X, X**2, np.exp(2 * X), np.ones(300)], np.sqrt(weights)
    best = optimize.lsq_linear(design * roots[:, None], y * roots, family.coefficient_bounds(), "bvls", 1e-14)
    np.testing.assert_allclose(found.numbers[0, 1:], best.x, atol=1e-8)
    assert found.errors[0] == pytest.approx(2 * best.cost)


def test_the_step_keeps_the_digits_that_normal_equations_would_lose():
    t = 1.7e9 + np.linspace(0, 20, 50)  # The two columns of the Jacobian differ by one part in 300 million.

    def residuals(rows, _):
        return rows[:, :1] * t + rows[:, 1:] - 3 * (t - 1.7e9)

    found, _ = afcec.solve_least_squares(
        residuals, [[1.0, 1.0]], jacobian=lambda rows, _: [[t, t**0]] * len(rows)
    )
    np.testing.assert_allclose(found[0], [3, -5.1e9], 1e-6)


def test_a_fit_with_no_formula_loads_none_of_their_kernels():
    program = (
        "import sys, afcec; X = afcec.datasets.make_parabolas(random_state=0)[0][::5];"
        "afcec.AfCEC(2, family=['quadratic', 'sphere']).fit(X);"
        "afcec.RegressionMixture(1).fit(*X.T, groups=range(len(X)));"
        "assert not {'afcec.kernels.program', 'afcec.kernels.descent'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-W", "ignore", "-c", program], check=True)
