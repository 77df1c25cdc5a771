import numpy as np
import pytest
import sympy

from afcec import AfCEC, FunctionFamily
from afcec_families import Cubic, Linear, Polynomial, Quadratic, Spline, Symbolic
from support import Wave

rng = np.random.default_rng(0)
x = rng.uniform(1, 9, 300)


@pytest.mark.parametrize(
    ("family", "y", "n_parameters"),
    [
        (Linear() + Wave(), 2 * x + np.sin(x), 4),
        (Quadratic() + Cubic(), x**3 - x, 4),
        (Linear() * Wave(), x * np.cos(x) + x + np.sin(x), 6),
        (Symbolic("sqrt(x) + a*x") + Wave(), np.sqrt(x) + np.sin(x), 4),
        (FunctionFamily.from_basis(lambda X: [np.log(X), 1 / X]), np.log(x) - 2 / x, 3),
    ],
)
def test_a_composed_family_spans_what_it_should_on_the_fast_path(family, y, n_parameters):
    model = AfCEC(1, family=family, dependent_axis=1).fit(np.column_stack([x, y]))
    function = model.components_[0].function
    np.testing.assert_allclose(function(x), y, atol=1e-9)
    assert (function.n_parameters, model.path_) == (n_parameters, "moments")


def test_a_nonlinear_family_cannot_be_composed():
    with pytest.raises(TypeError, match="linear in their parameters"):
        Linear() + Symbolic("exp(k*x)")


@pytest.mark.parametrize("n_clusters", [3, "auto"])
def test_each_cluster_picks_its_own_family(n_clusters):
    u = rng.normal(size=(3, 400))
    curves = [0.8 * u[0] + 4, u[1] ** 2 - 2, 0.5 * u[2] ** 3 - u[2] - 6]
    X = np.column_stack([u.ravel(), rng.normal(np.ravel(curves), 0.1)])
    model = AfCEC(n_clusters, family=["cubic", "linear", Quadratic()], random_state=0).fit(X)
    chosen = [model.components_[np.bincount(part).argmax()].family for part in np.split(model.labels_, 3)]
    assert chosen == [Linear(), Quadratic(), Cubic()]
    assert model.n_parameters_ == 6 + 7 + 8 - 1


@pytest.mark.parametrize(
    "family", [Cubic(), Polynomial(5), Spline(5), Spline(3) + Wave(), Symbolic("a*exp(b*x)")], ids=repr
)
def test_a_fitted_curve_comes_back_in_sympy_and_latex(family):
    X = np.column_stack([1000 + 50 * x, rng.normal(np.exp(x / 4), 0.05)])
    (component,) = AfCEC(1, family=family, dependent_axis=1).fit(X).components_
    u = np.linspace(900, 1600, 50)
    np.testing.assert_allclose(sympy.lambdify("x", component.expression)(u), component.function(u), rtol=1e-9)
    assert component.latex.startswith("y = ")
