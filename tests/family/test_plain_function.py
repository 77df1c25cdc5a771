import math
import sys

import numpy as np
import pytest
from scipy import integrate, optimize, special

import afcec
from afcec import AfCEC, FunctionFamily, RegressionMixture, registry, solve_least_squares
from afcec.testing import check_family


def decay(x, a, k):
    return a * np.exp(-k * x)


def sinking(t, start, rate):
    return integrate.solve_ivp(lambda _, y: -rate * y**2, (0, t[-1]), [start], t_eval=t, rtol=1e-6).y[0]


def test_it_has_the_estimates_and_the_errors_of_curve_fit():
    def airy(x, height, width):
        return float(height) * (special.j1(x / width) / (x / width)) ** 2  # It cannot broadcast.

    rng = np.random.default_rng(0)
    x = rng.uniform(10, 900, 60)
    y = rng.normal(airy(x, 4e4, 130), 100)
    best, covariance = optimize.curve_fit(airy, x, y, [4e4, 130])
    table = RegressionMixture(1, family=airy, errors="gaussian", random_state=0).fit(x, y).parameters_
    assert table.parameter.tolist() == ["height", "width"]
    np.testing.assert_allclose(table.estimate.abs(), best, rtol=1e-5)
    np.testing.assert_allclose(table.std_error, np.sqrt(covariance.diagonal()), rtol=0.01)


def test_two_curves_are_found_in_real_units_and_have_an_equation():
    rng = np.random.default_rng(0)
    x, labels = rng.uniform(0, 3000, 120), np.arange(120) % 3 == 0
    y = rng.normal(np.where(labels, decay(x, 5e4, 4e-4), decay(x, 9e4, 2e-3)), 500)
    model = RegressionMixture(family=decay, errors="gaussian", random_state=0).fit(x, y)
    np.testing.assert_allclose(model.parameters_.estimate, [9e4, 2e-3, 5e4, 4e-4], rtol=0.03)
    assert "*exp(-0.002" in model.components_[0].equation or "*exp(-0.0019" in model.components_[0].equation
    clusters = AfCEC(2, family=decay, dependent_axis=1, init=labels).fit(np.column_stack([x, y])).components_
    assert clusters[1].parameters["k"] == pytest.approx(4e-4, rel=0.03)


def test_an_ode_is_solved_at_increasing_times():
    t = np.tile([4.0, 0.5, 2, 1, 8], 3)
    family = FunctionFamily.from_function(sinking, {"start": 2}, [(0, 10), (0, 2)])
    assert family.rough_fit(t[:, None], 1 / (1 / 3 + 0.4 * t)).coefficients == pytest.approx(
        [3, 0.4], rel=1e-3
    )


def test_starting_values_and_bounds_choose_among_aliases():
    x = np.arange(20.0)

    def wave(x, w=7.0):
        return np.sin(w * x)

    for options, turns in ({"bounds": {"w": (6, 8)}}, 1), ({"initial": [13], "bounds": [(12, 14)]}, 2):
        fitted = FunctionFamily.from_function(wave, **options).fit(x, np.sin(0.5 * x))
        assert fitted.parameters == pytest.approx({"w": 0.5 + 2 * np.pi * turns})


def test_several_columns_come_as_rows():
    X = np.random.default_rng(0).uniform(1, 2, (30, 2))
    fitted = FunctionFamily.from_function(lambda x, a, p: a * x[0] / x[1] ** p).fit(
        X, 3 * X[:, 0] / X[:, 1] ** 2
    )
    assert fitted.parameters == pytest.approx({"a": 3, "p": 2})


def test_it_keeps_the_contract_and_saves_once_it_has_a_name(tmp_path, monkeypatch):
    check_family(FunctionFamily.from_function(decay))
    x = np.linspace(0, 3, 20)
    model = RegressionMixture(1, family=decay, errors="gaussian").fit(x, decay(x, 2, 1) + np.sin(99 * x) / 99)
    monkeypatch.setattr(registry, "_registered", {})
    with pytest.raises(ValueError, match="register_family"):
        afcec.save(model, tmp_path / "model.json")
    afcec.register_family("decay", FunctionFamily.from_function(decay))
    afcec.save(model, tmp_path / "model.json")
    np.testing.assert_array_equal(afcec.load(tmp_path / "model.json").predict(x), model.predict(x))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([lambda X: X], "from_basis"),
        ([lambda x, *p: x], "each parameter by name"),
        ([decay, {"rate": 1}], "initial must give numbers for a, k"),
        ([decay, [1]], "initial must give numbers for a, k"),
        ([decay, None, {"k": (2, 1)}], "low below high"),
        ([lambda x, a, k: decay(x - x[0], a, k)], "must not depend on the others"),
        ([lambda x, a: np.ones(3) * a], "broadcast"),
    ],
)
def test_a_function_that_cannot_serve_says_why(arguments, message):
    x = np.linspace(0, 3, 20)
    with pytest.raises(ValueError, match=message):
        FunctionFamily.from_function(*arguments).fit(x, np.exp(-x))


def test_the_solver_gives_each_problem_what_scipy_does():
    rng = np.random.default_rng(0)
    x = np.linspace(0, 4, 25)
    y = rng.normal(decay(x, *rng.uniform(1, 3, (2, 6, 1))), 0.05)
    bounds = [0, 0], [np.inf, 2]
    found, sums = solve_least_squares(
        lambda p, problems: decay(x, p[:, :1], p[:, 1:]) - y[problems], np.ones((6, 2)), bounds=bounds
    )
    expected = [optimize.curve_fit(decay, x, own, bounds=bounds)[0] for own in y]
    assert (found[:, 1] == 2).any()
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    np.testing.assert_allclose(sums, np.sum((decay(x, *found.T[:, :, None]) - y) ** 2, axis=1))


def test_a_function_of_scalars_may_vary_between_groups():
    rng, groups, x = np.random.default_rng(0), np.repeat(range(6), 6), np.tile(np.arange(6.0), 6)
    y = rng.normal(5 * np.exp(-rng.normal(0.4, 0.05, 6)[groups] * x), 0.02)
    model = afcec.RegressionMixture(1, family=lambda t, a=4, k=0.5: a * math.exp(-k * t), varying=["k"])
    found = model.set_params(errors="gaussian").fit(x, y, groups=groups).components_[0].parameters
    assert found == pytest.approx({"a": 5, "k": 0.4}, abs=0.05)


@pytest.mark.skipif(sys.version_info < (3, 14), reason="Earlier versions evaluate annotations at once.")
def test_annotations_need_not_be_importable():
    def decay(t: NotImported, k: float = 1):  # noqa: F821
        return np.exp(-k * t)

    x = np.linspace(0, 3, 20)
    assert afcec.FunctionFamily.from_function(decay).fit(x, np.exp(-2 * x)).parameters["k"] == pytest.approx(
        2
    )


class Growth:
    """The logistic equation, which counts how often it is solved and how long the longest solution took."""

    __name__ = "growth"

    def __init__(self):
        self.calls = self.most_steps = 0

    def __call__(self, t, rate, capacity, first):
        self.calls, steps = self.calls + 1, iter(range(10**9))

        def slope(_, n):
            self.most_steps = max(self.most_steps, next(steps))
            return rate * n * (1 - n / capacity)

        return integrate.solve_ivp(slope, (0, 30), [first], t_eval=t, rtol=1e-7).y[0]


TIMES = np.linspace(1, 28, 14)
GROWN = np.random.default_rng(0).normal(100 / (1 + 49 * np.exp(-0.4 * TIMES)), 2)


def test_a_costly_function_with_starting_values_is_called_a_few_hundred_times():
    family = FunctionFamily.from_function(growth := Growth(), (0.3, 80, 1))
    table = RegressionMixture(1, family=family, errors="gaussian").fit(TIMES, GROWN).parameters_
    assert growth.calls < 350
    np.testing.assert_allclose(
        table.estimate, optimize.curve_fit(growth, TIMES, GROWN, (0.3, 80, 1))[0], 1e-3
    )


def test_only_a_costly_function_gets_less_effort_and_is_cut_short_where_it_turns_stiff():
    costly, cheap = (
        FunctionFamily.from_function(growth := Growth(), (0.3, 80, 1)),
        FunctionFamily.from_function(decay),
    )
    for family in costly, cheap:
        family.rough_fit(TIMES[:, None], GROWN)
    assert costly.effort < cheap.effort == 1
    assert np.isnan(costly.evaluate(TIMES[:, None], np.array([3e3, 80, 1]))).all()
    assert growth.most_steps < 20_000  # The whole solution would take 200,000.


def test_a_family_of_less_effort_gets_fewer_starts_and_moves():
    class Decay(afcec.NonlinearFamily):
        shape_names, effort, shapes = ("k",), 1.0, 0

        def parts(self, X, shape):
            self.shapes += np.size(shape)
            return [0, np.exp(-shape[0] * X[:, 0])]

        def guesses(self, X, y):
            return np.geomspace(0.01, 1, 12)[:, None]

    usual, sparing = Decay(), Decay()
    sparing.effort = 0.2
    for family in usual, sparing:
        y = np.random.default_rng(0).normal(decay(np.arange(40.0), 9, 0.1), 0.1)
        assert (
            RegressionMixture(family=family, errors="gaussian", random_state=0)
            .fit(np.arange(40), y)
            .n_clusters_
            == 1
        )
    assert sparing.shapes < usual.shapes / 3


def test_starting_values_that_lead_nowhere_are_not_trusted():
    x = np.linspace(0, 100, 80)

    def peak(x, height=5, place=-400, width=3):
        return height * np.exp(-(((x - place) / width) ** 2))

    family = FunctionFamily.from_function(peak, {"place": 15})
    assert family.fit(x, peak(x, 5, 60, 4)).parameters["place"] == pytest.approx(60)
