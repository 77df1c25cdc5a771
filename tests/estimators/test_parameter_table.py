"""The table of parameters of `AfCEC`, for each kind of family."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import afcec
from afcec import AfCEC, DistanceFamily
from afcec_families import Implicit, Symbolic
from support import arc, run

CIRCLE = "(x - a)^2 + (y - b)^2 = r^2"
U = np.random.default_rng(0).uniform(10, 12, 2000)


class Circles(DistanceFamily):
    fixed = {"r": 3}  # noqa: RUF012

    def distances(self, X, a, b, r):
        return np.hypot(X[:, 0] - a, X[:, 1] - b) - r


def ring():
    return arc(np.random.default_rng(0), (1, -2), 3, n=2000, noise=0.05)


def table(family, X, **options):
    return AfCEC(1, family=family, random_state=0, **options).fit(X).parameters_.set_index("parameter")


def test_a_quadratic_has_the_errors_of_polyfit_and_its_function_the_same_numbers():
    y = np.random.default_rng(1).normal(U**2, 0.1)
    model = AfCEC(1, dependent_axis=1).fit(np.column_stack([U, y]))
    (values, covariance), found = np.polyfit(U, y, 2, cov=True), model.parameters_
    np.testing.assert_allclose(found.estimate, values[::-1], 1e-6)
    np.testing.assert_allclose(model.parameter_covariance_, covariance[::-1, ::-1], 0.15)
    assert model.components_[0].function.parameters == dict(zip(found.parameter, found.estimate, strict=True))


def test_a_formula_has_the_errors_of_curve_fit():
    y = np.random.default_rng(1).normal(np.exp(x := U - 10) + 1, 0.1)
    values, covariance = optimize.curve_fit(lambda x, a, b, c: a * np.exp(b * x) + c, x, y)
    found = table(Symbolic("a*exp(b*x)"), np.column_stack([x, y]), dependent_axis=1)
    np.testing.assert_allclose(found.estimate, values, 1e-4)
    np.testing.assert_allclose(found.std_error, np.sqrt(covariance.diagonal()), 0.1)
    assert found.upper["a"] - found.estimate["a"] > 1.01 * (found.estimate["a"] - found.lower["a"])


@pytest.mark.parametrize(
    ("family", "names"), [("sphere", ["radius", "centre_x", "centre_y"]), (Implicit(CIRCLE), ["r", "a", "b"])]
)
def test_a_circle_has_the_errors_of_theory_also_once_it_is_saved(family, names, tmp_path):
    afcec.save(AfCEC(1, family=family, random_state=0).fit(ring()), tmp_path / "model.json")
    model, errors = afcec.load(tmp_path / "model.json"), 0.05 * np.sqrt(np.array([1, 2, 2]) / 2000)
    found = model.parameters_.set_index("parameter").loc[names]
    np.testing.assert_allclose(found.std_error, errors, 0.15)
    assert (np.abs(found.estimate - [3, 1, -2]) < 4 * errors).all()
    assert model.estimate(f"2*pi*{names[0]}").std_error[0] == pytest.approx(2 * np.pi * errors[0], 0.15)


@pytest.mark.parametrize("family", [Implicit(CIRCLE, fixed={"r": 3}), Circles()], ids=["equation", "class"])
def test_a_shape_may_have_a_fixed_parameter(family):
    model, free = (AfCEC(1, family=own, random_state=0).fit(ring()) for own in (family, Implicit(CIRCLE)))
    found = model.parameters_.set_index("parameter")
    assert found.loc["r", ["estimate", "std_error", "note"]].tolist() == [3, 0, "fixed"]
    assert found.estimate[["a", "b"]].tolist() == pytest.approx([1, -2], abs=0.01)
    assert model.n_parameters_ == free.n_parameters_ - 1


def test_the_command_writes_the_table(tmp_path):
    pd.DataFrame(ring(), columns=["x", "y"]).to_csv(points := tmp_path / "ring.csv", index=False)
    options = "--fixed", "b=-2", "--estimate", "2*r", "--parameters", tmp_path / "table.csv"
    assert "\n2*r\n" in run("fit", points, "-k", 1, "--expr", CIRCLE, "--seed", 0, *options).stdout
    written = pd.read_csv(tmp_path / "table.csv", index_col="parameter").estimate
    assert written.to_dict() == pytest.approx({"a": 1, "b": -2, "r": 3}, abs=0.01)
