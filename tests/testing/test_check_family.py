import attrs
import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.kernel_ridge import KernelRidge

import afcec
from afcec.testing import check_family
from afcec_families import Linear, Quadratic, Spline, Symbolic
from rings import Ring, Rings
from support import Wave


@pytest.mark.parametrize(
    "family",
    [
        *["linear", "quadratic", "cubic", "polynomial", "spline", "sphere", Rings()],
        Spline(3, degree=1, smoothing=2, tensor=True),
        Spline(4, smoothing=1) + Wave(),
        Linear() * Wave(),
        *map(Symbolic, ["a*x**2 + b*sin(x)", "a*exp(b*x)", "a*sin(w*x + p)", "a*x1*x2 + b*x1**2"]),
        Symbolic("a*x", bounds={"a": (0, 0.5)}),
        Symbolic("V*x/(K + x)", intercept=False),
        Symbolic("a*exp(-k*x) + c", bounds={"c": (0, 1)}),
    ],
    ids=lambda family: getattr(family, "expr", getattr(family, "name", family)),
)
def test_shipped_families_pass(family):
    check_family(family)


@attrs.frozen(eq=False)
class Learned(afcec.FunctionFamily):
    """Any regressor of scikit-learn's, which is held by the family of its one function."""

    kind: str
    regressor: object = None

    def fit(self, X, y, sample_weight=None):
        weights = np.ones(len(y)) if sample_weight is None else sample_weight
        X, y, weights = X[weights > 0], y[weights > 0], weights[weights > 0]
        if self.kind == "ridge":
            regressor = KernelRidge(kernel="rbf").fit(X, y, weights)
        else:
            regressor = GaussianProcessRegressor(alpha=0.1 / weights, normalize_y=True).fit(X, y)
        return afcec.FittedFunction(Learned(self.kind, regressor), [], 0, 10)

    def evaluate(self, X, coefficients):
        return self.regressor.predict(X)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ridge", "process"])
def test_a_fit_need_not_be_exact(kind):
    check_family(Learned(kind))


class Flat(afcec.FunctionFamily):
    def basis(self, X):
        return X[:, 0]


class Random(afcec.FunctionFamily):
    def basis(self, X):
        return X + np.random.default_rng().normal(0, 0.1, X.shape)


class CentredOnTheFly(afcec.FunctionFamily):
    def basis(self, X):
        return X - X.mean(axis=0)


class Scribbling(afcec.FunctionFamily):
    def basis(self, X):
        X *= 2
        return X


class Unweighted(Quadratic):
    def fit(self, X, y, sample_weight=None):
        return super().fit(X, y)


class Timid(Wave):
    def fit(self, X, y, sample_weight=None):
        best = super().fit(X, y, sample_weight)
        return attrs.evolve(best, coefficients=0.8 * best.coefficients)


class Contrary(Wave):
    is_exact = False

    def fit(self, X, y, sample_weight=None):
        best = super().fit(X, y, sample_weight)
        return attrs.evolve(best, coefficients=-best.coefficients)


class Boastful(Spline):
    has_fixed_span = True


class Mislabelled(Wave):
    def terms(self, variables):
        return 2 * variables


class Restless(Wave):
    """Its functions drift, so a retained fit is no longer as good as it was."""

    clock = iter(range(10**9))

    def evaluate(self, X, coefficients):
        return super().evaluate(X, coefficients) + 0.02 * next(self.clock)


class Lopsided(Ring):
    def log_density(self, X):
        return super().log_density(X) + np.log(self.radius)


class Blurred(Ring):
    def sample(self, n_samples, rng):
        return rng.normal(self.centre, self.radius, (n_samples, 2))


def rings_of(kind):
    """The family of rings, with another class for its densities."""
    family = Recast()
    family.density = kind
    return family


class Recast(Rings):
    def fit(self, X, sample_weight):
        return self.density(*attrs.astuple(super().fit(X, sample_weight), recurse=False))


class Heedless(Rings):
    def fit(self, X, sample_weight):
        return super().fit(X, np.ones(len(X)))


@pytest.mark.parametrize(
    ("family", "fault"),
    [
        (rings_of(Lopsided), "must integrate to 1, but gives about (1.9|2)"),
        (rings_of(Blurred), "sample does not follow"),
        (Heedless(), "Weights must act as repeated rows"),
        (Flat(), r"shapes.*must have shape \(n, m\)"),
        (Scribbling(), "modifies its input"),
        (Random(), "determinism"),
        (CentredOnTheFly(), "depends on the other rows"),
        (Unweighted(), "weights must act as repeated rows"),
        (Timid(), "not the least-squares fit"),
        (Contrary(), "worse than a constant"),
        (Boastful(), "has_fixed_span is true"),
        (Mislabelled(), "expression is not the fitted function"),
        (afcec.FunctionFamily.from_basis(lambda X: X), "pickling"),
        (Restless(), "cost rose in the engine"),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_broken_family_is_told_what_is_wrong(family, fault):
    with pytest.raises(AssertionError, match=fault):
        check_family(family)
