"""Curves whose errors are not normal, in real units. The laws were developed on `TUNED` alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy


class Flawed(NamedTuple):
    """`observe` turns a generator and the true values into responses."""

    formula: str
    curves: list[dict[str, float]]
    span: tuple[float, float]
    n_rows: int
    observe: Callable
    unscored: tuple[str, ...] = ()  # parameters that depend on where a skewed law has its centre
    n_levels: int = 0  # if x is set to so many values in turn, and is not drawn

    def draw(self, seed: int) -> tuple[np.ndarray, np.ndarray, None]:
        """Returns x, y and no groups."""
        rng, k = np.random.default_rng([seed, self.n_rows]), len(self.curves)
        x = rng.uniform(*self.span, self.n_rows)
        x = np.resize(np.linspace(*self.span, self.n_levels).repeat(k), self.n_rows) if self.n_levels else x
        values = np.array([evaluated(self.formula, x, curve) for curve in self.curves])
        rows = np.arange(self.n_rows)
        return x, np.asarray(self.observe(rng, values[rows % k, rows]), float), None


def evaluated(formula: str, x: np.ndarray, parameters: dict) -> np.ndarray:
    """One of this file's formulas, by sympy alone."""
    symbols = {name: sympy.Symbol(name) for name in ("x", *parameters)}
    return sympy.lambdify(list(symbols.values()), sympy.sympify(formula, symbols))(x, *parameters.values())


def curves_of(names: str, *values: tuple[float, ...]) -> list[dict[str, float]]:
    """Each curve's parameters by name."""
    return [dict(zip(names.split(), own, strict=True)) for own in values]


def _gamma(shape: float, sd: float) -> Callable:
    return lambda rng, f: f + sd * (rng.gamma(shape, 1, len(f)) - shape) / shape**0.5


def _lognormal(sd: float) -> Callable:
    return lambda rng, f: f * rng.lognormal(0, sd, len(f))


def _clipped(sd: float, low: float, high: float, digits: int = 9) -> Callable:
    return lambda rng, f: rng.normal(f, sd).clip(low, high).round(digits)


def _blanked(sd: float) -> Callable:
    return lambda rng, f: np.where(f == 0, 0, rng.normal(f, sd))


def _fanning(sd: float, share: float) -> Callable:
    return lambda rng, f: rng.normal(f, np.hypot(sd, share * f))


def _poisson(rng: np.random.Generator, f: np.ndarray) -> np.ndarray:
    return rng.poisson(f)


def _overdispersed(size: float) -> Callable:
    return lambda rng, f: rng.poisson(f * rng.gamma(size, 1 / size, len(f)))


def _yes_or_no(rng: np.random.Generator, f: np.ndarray) -> np.ndarray:
    return rng.random(len(f)) < f


LINE, POWER, DECAY, RISE = "a + b*x", "a*x^b", "A*exp(-x/tau)", "P*(1 - exp(-k*x))"
GROWTH, SIGMOID = "exp(a + b*x)", "1/(1 + exp((m - x)/s))"
TUNED = {
    "skew, 30": Flawed(LINE, curves_of("a b", (120, -0.2)), (0, 300), 30, _gamma(1, 4), ("a",)),
    "skew, 20000": Flawed(LINE, curves_of("a b", (3e4, 15)), (0, 900), 20_000, _gamma(2, 700), ("a",)),
    "left skew": Flawed(RISE, curves_of("P k", (40, 0.02)), (5, 200), 600, _gamma(1.5, -1.5)),
    "skewed pair": Flawed(LINE, curves_of("a b", (0, 1), (9, 1.2)), (0, 20), 400, _gamma(1, 1), ("a",)),
    "lognormal, 40": Flawed(POWER, curves_of("a b", (0.02, 1.4)), (1, 500), 40, _lognormal(0.4), ("a",)),
    "lognormal, 20000": Flawed(
        DECAY, curves_of("A tau", (3e-6, 8)), (0, 30), 20_000, _lognormal(0.9), ("A",)
    ),
    "lognormal pair": Flawed(
        POWER, curves_of("a b", (2, 0.7), (14, 0.75)), (1, 99), 300, _lognormal(0.3), ("a",)
    ),
    "limit, 30": Flawed(DECAY, curves_of("A tau", (50, 4)), (0, 12), 30, _clipped(2, 6, np.inf)),
    "saturated": Flawed(LINE, curves_of("a b", (200, 45)), (0, 120), 3000, _clipped(90, 0, 4095, 0)),
    "limit pair": Flawed(LINE, curves_of("a b", (9, -1), (15, -1.1)), (0, 11), 300, _clipped(0.7, 2, 99, 2)),
    "blanks": Flawed(RISE, curves_of("P k", (2.4, 0.3)), (0, 12), 35, _blanked(0.1), n_levels=7),
    "fanning": Flawed(LINE, curves_of("a b", (0, 30)), (0, 50), 2000, _fanning(8, 0.1)),
    "low counts": Flawed(GROWTH, curves_of("a b", (-1.5, 0.3)), (0, 10), 60, _poisson),
    "count pair": Flawed(GROWTH, curves_of("a b", (0.2, 0.3), (2.8, -0.3)), (0, 10), 400, _poisson),
    "overdispersed": Flawed(DECAY, curves_of("A tau", (300, 20)), (0, 80), 500, _overdispersed(2)),
    "yes or no": Flawed(SIGMOID, curves_of("m s", (45, 8)), (10, 80), 500, _yes_or_no),
    "even errors": Flawed(LINE, curves_of("a b", (1, 2)), (0, 9), 4000, lambda r, f: r.uniform(f - 1, f + 1)),
    "normal, 30": Flawed(RISE, curves_of("P k", (8e5, 0.004)), (20, 900), 30, _fanning(2e4, 0)),
}
UNSEEN = {
    "skew": Flawed("a + b*log(x)", curves_of("a b", (7, 0.3)), (1, 1e3), 90, _gamma(0.8, 0.1), ("a",)),
    "skew, 8000": Flawed(
        LINE, curves_of("a b", (-4, 2e-3)), (0, 5e3), 8000, lambda r, f: r.gumbel(f), ("a",)
    ),
    "added lognormal": Flawed(
        LINE,
        curves_of("a b", (0.3, 0.02)),
        (0, 60),
        1500,
        lambda r, f: f + r.lognormal(-2, 0.8, len(f)),
        ("a",),
    ),
    "gamma factor": Flawed(
        POWER, curves_of("a b", (5e3, -0.8)), (1, 80), 5000, lambda r, f: r.gamma(3, f / 3), ("a",)
    ),
    "lognormal": Flawed("V*x/(K + x)", curves_of("V K", (4e-9, 25)), (2, 300), 64, _lognormal(0.6), ("V",)),
    "both limits": Flawed(LINE, curves_of("a b", (-20, 1.4)), (0, 100), 20_000, _clipped(8, 0, 100, 1)),
    "saturated pair": Flawed(
        RISE, curves_of("P k", (4, 0.1), (2, 0.15)), (2, 40), 240, _clipped(0.08, -9, 3.2, 3)
    ),
    "blanks, pair": Flawed(
        POWER, curves_of("a b", (3, 0.5), (1.2, 0.6)), (0, 50), 132, _blanked(0.5), n_levels=11
    ),
    "fanning pair": Flawed(POWER, curves_of("a b", (1, 1.5), (6, 1.3)), (0.2, 30), 500, _fanning(0.5, 0.08)),
    "counts, 30": Flawed(DECAY, curves_of("A tau", (25, 3)), (0, 12), 30, _poisson),
    "counts, 20000": Flawed(DECAY, curves_of("A tau", (30, 2), (9, 14)), (0, 10), 20_000, _poisson),
    "high counts": Flawed(LINE, curves_of("a b", (400, 30), (650, 28)), (0, 20), 300, _poisson),
    "overdispersed": Flawed(GROWTH, curves_of("a b", (0, 0.05)), (0, 50), 3000, _overdispersed(0.8)),
    "yes or no": Flawed(SIGMOID, curves_of("m s", (2e-3, -4e-4)), (0, 4e-3), 120, _yes_or_no),
}
