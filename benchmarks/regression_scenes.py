"""Mixtures of curves in real units. `TUNED` were in view while the search was set, and `UNSEEN` were not."""

from typing import NamedTuple

import numpy as np
import sympy
from scipy import stats


class Scene(NamedTuple):
    """A formula, the design of x, each curve's parameters in alphabetical order, and the errors."""

    formula: str
    design: tuple  # ("even", low, high), ("log", low, high) or ("levels", *values)
    curves: list[tuple[float, ...]]
    noise: float
    errors: str = "gaussian"
    shares: tuple[float, ...] | None = None

    def draw(self, seed: int = 0, n: int = 200) -> tuple[np.ndarray, ...]:
        """X, y, the true labels and the true model's labels, with n points in an average curve."""
        rng, k = np.random.default_rng([seed, 7]), len(self.curves)
        shares = np.full(k, 1 / k) if self.shares is None else np.array(self.shares)
        labels = np.repeat(np.arange(k), (shares * n * k).round().astype(int))
        kind, *span = self.design
        if kind == "levels":
            x = rng.choice(np.array(span, float), len(labels))
        else:
            x = (
                rng.uniform(*span, len(labels))
                if kind == "even"
                else np.exp(rng.uniform(*np.log(span), len(labels)))
            )
        expression = sympy.parse_expr(self.formula.replace("^", "**"), {c: sympy.Symbol(c) for c in "ENQS"})
        names = sorted(expression.free_symbols - {sympy.Symbol("x")}, key=str)
        function = sympy.lambdify([sympy.Symbol("x"), *names], expression)
        means = np.array([function(x, *curve) for curve in self.curves])
        scales = self.noise * (np.abs(means) if self.errors == "relative" else np.ones_like(means))
        law, own = stats.t(3) if self.errors == "student" else stats.norm(), (labels, np.arange(len(x)))
        y = means[own] + scales[own] * law.rvs(len(x), random_state=rng)
        joint = law.logpdf((y - means) / scales) - np.log(scales) + np.log(shares)[:, None]
        return x, y, labels, joint.argmax(axis=0)


TUNED = {
    "six lines": Scene(
        "a*x + b", ("even", 0, 10), [(1, 0), (-1, 10), (0, 5), (2, -3), (-0.5, 3), (0.4, 8)], 0.12
    ),
    "fan": Scene("a*x", ("even", 0, 50), [(1,), (1.4,), (2,), (2.6,)], 1.5),
    "rare line": Scene("a*x + b", ("even", 0, 1), [(1, 0), (-2, 2)], 0.05, shares=(0.93, 0.07)),
    "decays": Scene(
        "a*exp(-k*x) + c", ("even", 0, 3600), [(60, 20, 1e-3), (70, 22, 4e-3), (30, 35, 2e-3)], 0.6
    ),
    "sines": Scene("A*sin(w*x + p)", ("even", 0, 10), [(1, 0, 2), (1.5, 1, 3.1), (0.7, 2, 1.2)], 0.06),
    "lorentzians": Scene(
        "A/(1 + ((x - m)/g)^2)", ("even", 1500, 1700), [(900, 12, 1580), (600, 30, 1620)], 10
    ),
    "allometry": Scene("a*x^b", ("log", 1, 1e3), [(0.01, 3), (0.02, 3.1), (0.05, 2.4)], 0.08, "relative"),
    "outlying parabolas": Scene("a*x^2 + b*x + c", ("even", -3, 3), [(1, 0, 0), (-1, 1, 6)], 0.25, "student"),
    "eight doses": Scene(
        "t/(1 + (c/x)^h)", ("levels", 1, 3, 10, 30, 100, 300, 1e3, 3e3), [(20, 1, 100), (200, 2, 80)], 2.5
    ),
    "ladder": Scene("a*x + b", ("even", 0, 100), [(0.02, step) for step in range(8)], 0.1),
    "von Bertalanffy": Scene(
        "L*(1 - exp(-k*(x - t)))", ("even", 1, 15), [(90, 0.2, -0.5), (60, 0.35, 0)], 0.03, "relative"
    ),
    "one logistic": Scene("K/(1 + exp(-r*(x - t)))", ("even", 0, 30), [(5e4, 0.5, 12)], 800),
    "one outlying line": Scene("a*x + b", ("even", 0, 10), [(2, 1)], 0.5, "student"),
    "one power": Scene("a*x^b", ("log", 0.1, 1e3), [(3, 1.5)], 0.15, "relative"),
}
UNSEEN = {
    "star": Scene("a*x + b", ("even", -1, 1), [(slope, 0) for slope in (-3, -1, 0, 1, 3)], 0.04),
    "logarithms": Scene("a*log(x) + b", ("log", 1, 1e6), [(2, 0), (1, 9), (-1, 20)], 0.4),
    "Langmuir": Scene("q*K*x/(1 + K*x)", ("log", 1e2, 1e6), [(1e-4, 5), (2e-3, 3), (3e-5, 8)], 0.07),
    "Bateman": Scene(
        "D*(exp(-e*x) - exp(-k*x))",
        ("levels", 0.5, 1, 2, 4, 6, 8, 12, 24),
        [(10, 0.1, 1.5), (16, 0.25, 0.9)],
        0.04,
        "relative",
    ),
    "diodes": Scene("s*(exp(x/v) - 1)", ("even", 0.3, 0.7), [(1e-12, 0.026), (1e-9, 0.045)], 0.1, "relative"),
    "tanh": Scene(
        "M*tanh(x/h) + c*x", ("even", -5e3, 5e3), [(40, 1e-3, 600), (25, 3e-3, 1500), (60, 0, 2500)], 0.8
    ),
    "Weibull": Scene("1 - exp(-(x/s)^m)", ("even", 50, 900), [(2, 300), (6, 500), (10, 700)], 0.012),
    "tides": Scene("A*cos(w*x + p) + c", ("even", 0, 72), [(2, 3, 0, 0.506), (1, 3.2, 1, 0.262)], 0.1),
    "Antoine": Scene(
        "A - B/(C + x)", ("even", 20, 100), [(8.07, 1730, 233), (8.2, 1643, 230), (6.9, 1211, 221)], 0.01
    ),
    "outlying decays": Scene("a*exp(-x/t)", ("even", 0, 50), [(1000, 8), (500, 30)], 12, "student"),
    "unequal cubics": Scene(
        "a*x^3 + b*x + c",
        ("even", -2, 2),
        [(1, -2, 0), (-0.5, 1, 1), (0, 2, -2)],
        0.1,
        shares=(0.7, 0.2, 0.1),
    ),
    "Cobb-Douglas": Scene("A*x^p + c", ("even", 10, 5e3), [(3, 10, 0.5), (0.5, 60, 0.7), (20, -20, 0.3)], 2),
    "inhibition": Scene("V*x/(K + x + x^2/J)", ("log", 0.1, 1e3), [(100, 2, 10), (30, 10, 22)], 0.12),
    "relative lines": Scene("a*x + b", ("even", 1, 100), [(1, 5), (2, 20), (4, 30)], 0.06, "relative"),
    "one peak": Scene("A*exp(-(x - m)^2/(2*s^2))", ("even", 0, 20), [(3e5, 8, 1.5)], 4e3),
    "one outlying enzyme": Scene("V*x/(K + x)", ("log", 0.01, 10), [(0.4, 120)], 3, "student"),
}
