import attrs
import numpy as np
import pytest
from scipy import stats

import afcec
from afcec import ErrorLaw, RegressionMixture, registry
from afcec.testing import check_law

Y = np.array([1.0, 4, 7, 12])


def built(name):
    return registry.find(name, registry.LAWS).build()


class Laplace(ErrorLaw):
    scales = ("scale",)

    def log_density(self, y, mean, scale):
        return -np.abs(y - mean) / scale - np.log(2 * scale)


@pytest.mark.parametrize("law", [*registry.names(registry.LAWS), Laplace()])
def test_each_law_keeps_the_contract(law):
    check_law(law)


@pytest.mark.parametrize(
    ("name", "parameters", "expected"),
    [
        ("gaussian", {"residual_sd": 2}, stats.norm(5, 2).logpdf(Y)),
        ("relative", {"relative_sd": 0.3, "resolution": 0}, stats.norm(5, 1.5).logpdf(Y)),
        ("combined", {"constant_sd": 3, "relative_sd": 0.8}, stats.norm(5, 5).logpdf(Y)),
        ("student", {"scale": 2, "df": 3}, stats.t(3, 5, 2).logpdf(Y)),
        ("skewed", {"scale": 2, "df": 3, "skew": 1}, stats.t(3, 5, 2).logpdf(Y)),
        ("lognormal", {"log_sd": 0.4}, stats.lognorm(0.4, scale=5).logpdf(Y)),
        ("poisson", {}, stats.poisson(5).logpmf(Y)),
        ("negative_binomial", {"dispersion": 0.5}, stats.nbinom(2, 2 / 7).logpmf(Y)),
        ("binomial", {"trials": 20}, stats.binom(20, 0.25).logpmf(Y)),
        ("beta_binomial", {"trials": 20, "correlation": 0.2}, stats.betabinom(20, 1, 3).logpmf(Y)),
    ],
)
def test_each_density_is_scipys(name, parameters, expected):
    trials = parameters.get("trials", 1)
    logs = built(name).log_density(Y / trials, np.full(4, 5 / trials), **parameters)
    np.testing.assert_allclose(logs, expected)


def test_the_curve_of_a_skewed_law_is_the_mean():
    y = np.linspace(-300, 300, 600_001)
    masses = np.exp(built("skewed").log_density(y, 5.0, scale=1.0, df=5.0, skew=4.0)) / 1000
    assert masses @ y == pytest.approx(5, abs=1e-3)


def broken(**methods):
    return type("Broken", (Laplace,), methods)()


@pytest.mark.parametrize(
    ("law", "fault"),
    [
        (broken(log_density=lambda self, y, mean, scale: -abs(y - mean) / scale), "integrates to"),
        (broken(log_density=lambda self, y, mean, scale: -np.sum(abs(y - mean) / scale)), "broadcast"),
        (broken(shapes={"power": (1, 0, 2)}), "broadcasting"),
        (broken(log_tails=lambda self, y, mean, scale: (y * 0 - 0.7, y * 0 - 0.7)), "log_tails disagrees"),
        (broken(quantile=lambda self, p, mean, scale: mean + p), "quantile disagrees"),
        (broken(scoring=lambda self, y, mean, scale: (mean - y, 1 / scale)), "not the slope"),
        (
            broken(estimate=lambda self, y, mean, w: [np.sqrt(np.sum(w * (y - mean) ** 2, -1))]),
            "likeliest scale",
        ),
        (broken(scoring=lambda self, y, mean, scale: 1 / 0), "recovery"),
        (broken(), "pickling"),
    ],
)
def test_the_check_names_each_fault(law, fault):
    with pytest.raises(AssertionError, match=fault):
        check_law(law)


@attrs.frozen
class Logistic(ErrorLaw):
    stretch: float = 1.0
    scales = ("scale",)

    def log_density(self, y, mean, scale):
        return stats.logistic.logpdf(y, mean, scale * self.stretch)


@pytest.mark.slow
def test_a_law_of_ones_own_gets_the_count_the_errors_and_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 300)
    y = rng.logistic(x + 12 * (np.arange(300) < 100), 0.5)
    model = RegressionMixture(errors=Logistic(2), random_state=0).fit(x, y)
    assert (model.n_clusters_, model.errors_) == (2, "logistic")
    # Fisher's information about the location of a logistic law is 1 / (3 scale²).
    scale = 2 * model.components_[0].scale
    expected = scale * np.sqrt(3 / 200 / x[100:].var())
    assert scale == pytest.approx(0.5, rel=0.15)
    assert model.parameters_.std_error[1] == pytest.approx(expected, rel=0.06)

    with pytest.raises(ValueError, match="register_law"):
        afcec.save(model, tmp_path / "model.json")
    afcec.register_law("logistic", Logistic)
    afcec.save(model, tmp_path / "model.json")
    np.testing.assert_array_equal(
        afcec.load(tmp_path / "model.json").score_samples(x, y), model.score_samples(x, y)
    )
    assert RegressionMixture(1, errors="logistic").fit(x[100:], y[100:]).errors_ == "logistic"


def test_a_law_with_a_kink_has_the_errors_of_its_information():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 3000)
    model = RegressionMixture(1, errors=Laplace()).fit(x, rng.laplace(x, 2))
    assert model.parameters_.std_error[1] == pytest.approx(2 / np.sqrt(3000 * x.var()), rel=0.15)


@pytest.mark.parametrize(("rank", "expected"), [(None, "student"), (20, "even_laplace")])
def test_a_plugins_law_competes_if_it_asks_to(monkeypatch, rank, expected):
    @attrs.frozen
    class EvenLaplace(Laplace):
        def auto_rank(self, y, known):
            return rank

    monkeypatch.setattr(registry, "_registered", {})
    afcec.register_law("even_laplace", EvenLaplace)
    x = np.linspace(-1, 1, 2000)
    y = x + np.random.default_rng(0).laplace(0, 0.1, len(x))
    assert RegressionMixture(1, random_state=0).fit(x, y).errors_ == expected
