"""One shape: its fit, its parameters, its density and its mesh."""

import attrs
import numpy as np
import pytest
from scipy import optimize, stats

import afcec
from afcec.testing import check_family
from afcec_families import Implicit
from support import arc

CIRCLE = "(x - a)^2 + (y - b)^2 = r^2"
CONIC = "a*x^2 + b*x*y + c*y^2 + d*x + f*y + g = 0"
HELIX = "x = a + r*cos(w*z + p); y = b + r*sin(w*z + p)"
TORUS = "(sqrt((x - a)^2 + (y - b)^2) - R)^2 + (z - c)^2 = r^2"
MAP = np.array([512_345.0, 5_812_345.0])


def fit(family, X):
    return (Implicit(family) if isinstance(family, str) else family).fit(X, np.ones(len(X)))


def ring(seed=0, **options):
    return arc(np.random.default_rng(seed), [1, -2], 3, **options)


def helix(n=300, rate=-4.0, height=5.0, noise=0.02):
    rng = np.random.default_rng(0)
    z = rng.uniform(0, height, n)
    return rng.normal(np.c_[1 + 2 * np.cos(rate * z + 2), 2 * np.sin(rate * z + 2), z], noise)


def torus(n=400):
    rng = np.random.default_rng(0)
    around, across = rng.uniform(0, 2 * np.pi, (2, n))
    radii = 2 + 0.5 * np.cos(across)
    return rng.normal(np.c_[radii * np.cos(around), radii * np.sin(around), 0.5 * np.sin(across)], 0.02)


def assert_near(shape, truth, errors=4):
    for name, value in truth.items():
        assert abs(shape.parameters[name] - value) < errors * shape.standard_errors[name] < np.inf, name


class Circles(afcec.DistanceFamily):
    def distances(self, X, a, b, r):
        return np.hypot(X[:, 0] - a, X[:, 1] - b) - r


class ScalarCircles(afcec.DistanceFamily):
    """It cannot take arrays of parameters."""

    def distances(self, X, a, b, r):
        return np.linalg.norm(X - [float(a), float(b)], axis=1) - r


@pytest.mark.parametrize("family", [Implicit(CIRCLE), Circles(), ScalarCircles()], ids=type)
def test_an_arc_has_the_estimates_and_errors_of_least_squares(family):
    X = ring(angle=2, n=500)
    best = optimize.least_squares(lambda p: Circles().distances(X, *p), [1, -2, 3])
    errors = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal() * np.mean(best.fun**2))
    shape = fit(family, X)
    assert (np.abs([*shape.parameters.values()] - best.x) < errors).all()
    np.testing.assert_allclose([*shape.standard_errors.values()], errors, rtol=0.15)
    np.testing.assert_allclose(np.abs(shape.residuals(X)[:, 0]), np.abs(best.fun), atol=0.01)


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-9, 0), (1e9, 0), (1, MAP), ([1e4, 1e-4], 0)])
def test_a_conic_comes_back_with_length_one_in_any_units(unit, origin):
    (a, b), (p, q) = np.multiply(unit, [1, -2]) + origin, np.multiply(unit, [3, 3])
    truth = np.array([1 / p**2, 0, 1 / q**2, -2 * a / p**2, -2 * b / q**2, (a / p) ** 2 + (b / q) ** 2 - 1])
    assert_near(
        fit(CONIC, ring() * unit + origin), dict(zip("abcdfg", truth / np.linalg.norm(truth), strict=True))
    )


@pytest.mark.parametrize("equation", [CONIC, CIRCLE, "a*x^2 + b*x*y + c*y^2 + d*x + e*y = 1"])
def test_the_equation_as_it_is_printed_holds_the_points_on_a_map(equation):
    import sympy

    left, right = map(sympy.sympify, fit(equation, ring() + MAP).equation.split("="))

    def side(radius):
        return (left - right).evalf(30, subs={"x": sympy.Float(MAP[0] + 1 + radius, 30), "y": MAP[1] - 2})

    assert side(2.97) * side(3.03) < 0


def test_a_long_helix_needs_no_start_and_has_its_plainest_parameters():
    assert_near(fit(HELIX, helix(600, height=30)), {"a": 1, "b": 0, "r": 2, "w": -4, "p": 2})


def test_a_phase_follows_the_origin():
    phase = (2 + 4 * 20 + np.pi) % (2 * np.pi) - np.pi
    assert_near(fit(HELIX, helix() + np.array([0, 0, 20])), {"w": -4, "p": phase})


def test_curvature_does_not_bias_the_parameters_of_many_points():
    assert_near(fit(HELIX, helix(8000, rate=6, noise=0.02)), {"r": 2})


def test_errors_in_one_column_are_found_to_be_so():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 400)
    shape = fit("y^2 = t^2 + (x - a)^2/v^2", np.c_[x, rng.normal(np.hypot(10, x / 0.05), 0.2)])
    assert_near(shape, {"a": 0, "t": 10, "v": 0.05})
    assert shape.scatter[1] == pytest.approx(0.2 * 0.84, rel=0.2)  # The scale of a t law on normal errors.
    assert shape.scatter[0] < 0.05 * shape.scatter[1]
    assert np.ptp(fit(CIRCLE, ring(n=50)).scatter) == 0


def test_strays_do_not_pull_a_shape():
    assert_near(fit(CIRCLE, np.vstack([ring(), ring(n=20, angle=1) * 1.2])), {"a": 1, "b": -2, "r": 3})


@pytest.mark.parametrize(
    "equation", ["y = a*exp(b*(x - 2000))", "y = a*exp(b*x)", "y = a*exp(b*(x - 2000)) + c"]
)
def test_a_growth_over_years(equation):
    rng = np.random.default_rng(0)
    x = rng.uniform(2000, 2020, 200)
    assert_near(fit(equation, np.c_[x, rng.normal(np.exp(0.1 * (x - 2000)), 0.05)]), {"b": 0.1})


def test_bounds_and_starts_are_in_the_users_coordinates():
    family = Implicit(CIRCLE, bounds={"a": (MAP[0], MAP[0] + 5), "r": (None, 0)}, initial={"b": MAP[1]})
    assert_near(fit(family, ring() + MAP), {"a": MAP[0] + 1, "b": MAP[1] - 2, "r": -3})


def test_a_minimal_fit_gets_its_few_points():
    sizes = set()

    class Quick(Circles):
        def minimal_fit(self, X):
            sizes.add(len(X))
            a, b, c = np.linalg.solve(np.c_[2 * X, np.ones(3)], np.sum(X**2, axis=1))
            return a, b, np.sqrt(c + a * a + b * b)

    model = afcec.AfCEC(family=Quick(), random_state=0).fit(np.vstack([ring(), 2 * ring()]) + MAP)
    assert sorted(shape.parameters["r"] for shape in model.components_) == pytest.approx([3, 6], rel=0.01)
    assert sizes == {3}


def test_a_subclass_keeps_the_steps_that_it_does_not_override():
    class Wrapped(Circles):
        def fit(self, X, sample_weight):
            return super().fit(X, sample_weight)

    class Refusing(Circles):
        def rough_fit(self, X, sample_weight):
            raise afcec.FitError("Not today.")

    assert Wrapped.refit is Circles.refit
    assert_near(afcec.AfCEC(1, family=Wrapped()).fit(ring()).components_[0], {"a": 1, "b": -2, "r": 3})
    with pytest.raises(afcec.FitError, match="Not today"):
        fit(Refusing(), ring())
    with pytest.raises(ValueError, match="Not today"):
        afcec.AfCEC(family=Refusing()).fit(ring())


def test_a_row_has_its_density_whatever_comes_with_it():
    shape, X = fit(Circles(), ring()), ring(n=3)
    together = shape.log_density(np.vstack([X, [1e12, 0]]))[:3]
    np.testing.assert_allclose(together, [shape.log_density([row])[0] for row in X])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equation", "X"), [(CONIC, ring(angle=3)), (TORUS, torus())], ids=["conic", "torus"]
)
def test_the_contract(equation, X):
    check_family(Implicit(equation), X)


def test_a_thin_helix_integrates_to_one_in_the_models_that_users_get():
    (shape,) = afcec.AfCEC(1, family=Implicit(HELIX)).fit(helix(noise=0.002)).components_
    # Integrate over z, and over the offsets from the curve at that height.
    rng, wide = np.random.default_rng(0), stats.multivariate_t([0, 0], 0.01**2, df=2, seed=0)
    z, offsets = rng.uniform(-8, 13, 300_000), wide.rvs(300_000)
    a, b, p, r, w = shape.parameters.values()
    points = np.c_[np.c_[a + r * np.cos(w * z + p), b + r * np.sin(w * z + p)] + offsets, z]
    assert 21 * np.exp(shape.log_density(points) - wide.logpdf(offsets)).mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("angle", "length"), [(2 * np.pi, 6 * np.pi), (4.5, 13.5), (1, 3)])
def test_a_curve_is_drawn_as_far_as_its_points_go(angle, length):
    line = fit(CONIC, ring(angle=angle, noise=0.003)).mesh()
    np.testing.assert_allclose(np.hypot(*(line - [1, -2]).T), 3, atol=0.005)
    assert np.linalg.norm(np.diff(line, axis=0), axis=1).sum() == pytest.approx(length, rel=0.04)


def test_two_branches_are_drawn_apart_and_have_no_centre_line():
    rng = np.random.default_rng(0)
    x = rng.uniform(0.4, 2.5, 300) * np.resize([1, -1], 300)
    model = afcec.AfCEC(1, family=Implicit(CONIC)).fit(rng.normal(np.c_[x, 1 / x], 0.005))
    assert np.isnan(model.components_[0].mesh()[:, 0]).sum() == 1
    assert model.project([[1, 1.1]])["distance"][0] == pytest.approx(0.07, abs=0.005)


def test_a_surface_is_drawn_whole():
    quads = fit(TORUS, torus()).mesh().reshape(-1, 6, 3)[:, :4]
    area = np.linalg.norm(np.cross(quads[:, 3] - quads[:, 0], quads[:, 2] - quads[:, 1]), axis=1).sum() / 2
    assert area == pytest.approx(4 * np.pi**2 * 2 * 0.5, rel=0.05)


def test_components_are_values():
    shape = fit(CIRCLE, ring())
    assert shape == fit(CIRCLE, ring())
    assert shape != attrs.evolve(shape, residual_sd=1.0)


def test_an_equation_with_its_own_origin_keeps_its_digits():
    x, y = "(x - 512345)", "(y - 5812345)"
    shape = fit(f"{x}^2 + b*{x}*{y} + c*{y}^2 + d*{x} + f*{y} + g", ring() / 100 + MAP)
    assert_near(shape, {"b": 0, "c": 1, "d": -0.02, "f": 0.04, "g": -4e-4})


@pytest.mark.slow
@pytest.mark.parametrize("equation", [HELIX, "u*(a*x + b*y + c) + v*(d*x + f) = 1"])
def test_the_contract_is_checked_on_a_shape_of_the_familys_own(equation):
    check_family(Implicit(equation, "x y z" if "z" in equation else "x y u v"))


def test_a_catenary_is_not_taken_for_a_steep_exponential():
    x = np.linspace(-2, 2, 200)
    X = np.random.default_rng(0).normal(np.c_[x + 1, 1.8 * np.cosh(x / 1.8) - 2], 0.015)
    assert_near(fit("y = b + k*cosh((x - a)/k)", X), {"a": 1, "b": -2, "k": 1.8})


def test_a_level_circle_in_space_has_errors():
    rng = np.random.default_rng(0)
    X = np.c_[arc(rng, [1, 2], 3, noise=0.02), rng.normal(5, 0.02, 200)]
    shape = fit("(x - a)^2 + (y - b)^2 + (z - c)^2 = r^2; u*(x - a) + v*(y - b) + w*(z - c) = 0", X)
    assert all(shape.standard_errors[name] < 0.01 for name in "abcr")
    assert_near(shape, {"a": 1, "b": 2, "c": 5, "r": 3})


def test_a_helix_that_is_written_with_asin_fits_with_its_count_found():
    rng = np.random.default_rng(0)
    t = rng.uniform(-1.2, 1.2, 200)
    X = rng.normal(np.c_[2 * np.cos(t), 2 * np.sin(t), 0.7 * t + 1], 0.01)
    family = Implicit("x^2 + y^2 = r^2; z = c + k*asin(y/r)")
    (shape,) = afcec.AfCEC(family=family, random_state=0).fit(X).components_
    assert_near(shape, {"r": 2, "c": 1, "k": 0.7})
