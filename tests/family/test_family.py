import pickle
import subprocess
import sys

import attrs
import numpy as np
import pytest
import sympy

import afcec
from support import Wave

rng = np.random.default_rng(0)
U = rng.uniform(-2, 2, (80, 2))
Y = np.sin(U[:, 0]) + U[:, 0] * U[:, 1] + rng.normal(0, 0.1, 80)
W = rng.uniform(0.1, 3, 80)


def test_the_base_class_and_an_empty_subclass_are_abstract():
    class Empty(afcec.FunctionFamily):
        pass

    for family in afcec.FunctionFamily, Empty:
        with pytest.raises(TypeError, match="basis"):
            family()


@pytest.mark.parametrize(
    ("family", "columns"),
    [
        (afcec.get_family("linear"), lambda a, b: [a, b]),
        (afcec.get_family("quadratic"), lambda a, b: [a, b, a**2, b**2]),
        (afcec.get_family("cubic"), lambda a, b: [a, b, a**2, b**2, a**3, b**3]),
        (afcec.get_family("polynomial", degree=2), lambda a, b: [a, b, a**2, a * b, b**2]),
        (Wave(2.0), lambda a, b: [np.sin(2 * a), np.sin(2 * b), np.cos(2 * a), np.cos(2 * b)]),
    ],
)
def test_fit_is_weighted_least_squares_with_a_constant(family, columns):
    design = np.column_stack([np.ones(len(U)), *columns(*U.T)])
    expected = design @ np.linalg.lstsq(design * np.sqrt(W)[:, None], Y * np.sqrt(W))[0]
    function = family.fit(U, Y, W)
    np.testing.assert_allclose(family.basis(U), design[:, 1:])
    np.testing.assert_allclose(function(U), expected, atol=1e-10)
    np.testing.assert_allclose(
        sympy.lambdify(["a", "b"], function.expression("ab"))(*U.T), expected, atol=1e-10
    )
    assert function.n_parameters == design.shape[1]
    assert pickle.loads(pickle.dumps(function)) == function


def test_redundant_columns_are_dropped_and_not_counted():
    class Redundant(afcec.FunctionFamily):
        def basis(self, X):
            return np.hstack([np.ones((len(X), 1)), X, 3 * X - 1])

    function = Redundant().fit(U, Y)
    np.testing.assert_allclose(function(U), afcec.get_family("linear").fit(U, Y)(U))
    assert function.n_parameters == 3


def test_several_outputs_are_fitted_at_once():
    both = Wave().fit(U, np.column_stack([Y, Y**2]))
    np.testing.assert_allclose(both(U)[:, 1], Wave().fit(U, Y**2)(U))
    assert both.n_parameters == 10
    assert both.expression("ab").shape == (2, 1)


def test_a_polynomial_stays_accurate_far_from_the_origin():
    x = 1e9 + np.arange(-64, 64) / 64
    y = (x - 1e9) ** 3 - (x - 1e9)
    function = afcec.get_family("cubic").fit(x, y)
    np.testing.assert_allclose(function(x), y, atol=1e-12)
    np.testing.assert_allclose(sympy.lambdify("x", function.expression())(x), y, atol=1e-6)


def test_a_basis_that_branches_has_no_formula():
    class Step(afcec.FunctionFamily):
        def basis(self, X):
            return np.where(X == 0, 0.0, X)

    assert Step().fit(U, Y).expression("ab") is None


def test_a_fitted_function_is_immutable():
    function = Wave().fit(U, Y)
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        function.intercept = 0
    with pytest.raises(ValueError, match="read-only"):
        function.coefficients[0] = 0


def test_a_basis_of_the_wrong_shape_is_named():
    class Flat(afcec.FunctionFamily):
        def basis(self, X):
            return X[:, 0]

    with pytest.raises(ValueError, match=r"'flat' must have shape \(n, m\)"):
        afcec.AfCEC(2, family=Flat()).fit(U)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("quadratik", {}, "Did you mean 'quadratic'"),
        ("polynomial", {"order": 3}, "Its options are: degree"),
        ("polynomial", {"degree": 0}, "degree must be a whole number"),
        ("linear", {"degree": 2}, "takes no options"),
    ],
)
def test_a_bad_name_or_option_says_what_to_do(name, options, message):
    with pytest.raises(ValueError, match=message):
        afcec.get_family(name, **options)


def test_a_huge_basis_is_refused_before_it_is_built():
    with pytest.raises(ValueError, match="the limit is 1,000"):
        afcec.get_family("polynomial", degree=20).fit(np.zeros((5, 50)), np.zeros(5))


def test_listing_families_imports_none_of_them_and_nothing_heavy():
    program = (
        "import afcec, sys;"
        "assert {'linear', 'quadratic', 'cubic', 'polynomial'} <= set(afcec.list_families());"
        "assert not {'afcec_families', 'numba', 'sklearn', 'sympy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


class Bump(afcec.NonlinearFamily):
    shape_names = ("centre", "width")

    def __init__(self, bounds):
        self.bounds = bounds

    def parts(self, X, shape):
        return [0, np.exp(-(((X[:, 0] - shape[0]) / shape[1]) ** 2))]

    def guesses(self, X, y):
        return np.array([[0.5, 2.5], [1, 4]])

    def shape_bounds(self):
        return self.bounds


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 1), (2, 5)],
        [(None, 1), (2, None)],
        {"width": (2, None), "centre": (0, 1)},
        ((0, 1), (2, 5)),
        [[0, 1], [2, 5]],
        np.array([[0, 1], [2, np.inf]]),
    ],
    ids=str,
)
def test_shape_bounds_are_pairs_in_any_container(bounds):
    x = np.linspace(-6, 9, 80)
    shape = Bump(bounds).fit(x, np.exp(-((x - 1.4) ** 2))).coefficients[:2]
    assert shape.tolist() == [1, 2]


def test_shape_bounds_that_are_ambiguous_or_wrong_say_so():
    x = np.linspace(-6, 9, 80)
    as_for_curve_fit = ([0, 2], [1, 5]), (np.array([0, 2]), np.array([1, 5])), [[0, 0], [1, 5]], (0, 5)
    for bounds in [(0, 1), (2, 5), (3, 4)], {"height": (0, 1)}, (3, 1), *as_for_curve_fit:
        with pytest.raises(ValueError, match="for each of centre, width"):
            Bump(bounds).fit(x, np.exp(-(x**2)))
