"""Subjects that differ about their curves, in real units. The effects were developed on `TUNED` alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flawed_scenes import DECAY, GROWTH, LINE, POWER, RISE, SIGMOID, curves_of, evaluated


class Subjects(NamedTuple):
    """Each is seen a number of times that is drawn from `visits`, at places drawn from `span`."""

    formula: str
    curves: list[dict[str, float]]
    spreads: dict[str, float]
    span: tuple[float, float]
    n_subjects: int
    visits: tuple[int, ...]
    observe: Callable
    unscored: tuple[str, ...] = ()

    def draw(self, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns x, y and the groups."""
        rng = np.random.default_rng([seed, self.n_subjects])
        groups = rng.permutation(np.arange(self.n_subjects).repeat(rng.choice(self.visits, self.n_subjects)))
        x, own = rng.uniform(*self.span, len(groups)), {}
        for name in self.curves[0]:
            means = np.resize([curve[name] for curve in self.curves], self.n_subjects)
            own[name] = rng.normal(means, self.spreads.get(name, 0))[groups]
        return x, np.asarray(self.observe(rng, evaluated(self.formula, x, own)), float), groups


def _normal(sd: float, share: float = 0) -> Callable:
    return lambda rng, f: rng.normal(f, np.hypot(sd, share * f))


def _student(scale: float) -> Callable:
    return lambda rng, f: f + scale * rng.standard_t(3, len(f))


ENZYME, LOGISTIC = "V*x/(K + x)", "A/(1 + exp((m - x)/s))"
UNEVEN, OFTEN_ONCE = (2, 3, 5, 8, 12), (1, 1, 1, 2, 4, 7)
TUNED = {
    "seen once": Subjects(LINE, curves_of("a b", (120, 0.4)), {"a": 12}, (0, 36), 80, OFTEN_ONCE, _normal(4)),
    "slopes": Subjects(
        LINE, curves_of("a b", (29, -0.1), (27, -1.6)), {"a": 1.5, "b": 0.15}, (0, 10), 70, UNEVEN, _normal(1)
    ),
    "rates": Subjects(DECAY, curves_of("A tau", (4e3, 6)), {"tau": 1.2}, (0, 24), 35, UNEVEN, _normal(60)),
    "rate pair": Subjects(
        RISE,
        curves_of("P k", (2, 0.3), (2.2, 0.06)),
        {"P": 0.2, "k": 0.01},
        (1, 40),
        50,
        UNEVEN,
        _normal(0.05),
    ),
    "few": Subjects(ENZYME, curves_of("V K", (3e-6, 40)), {"V": 5e-7}, (2, 400), 6, (12,), _normal(5e-8)),
    "growth": Subjects(
        LOGISTIC, curves_of("A m s", (1.4, 9, 1.5)), {"A": 0.15, "m": 1}, (0, 24), 24, (15,), _normal(0.03)
    ),
    "relative": Subjects(
        DECAY, curves_of("A tau", (80, 5)), {"A": 15, "tau": 0.6}, (0, 16), 40, UNEVEN, _normal(0, 0.1)
    ),
    "outliers": Subjects(LINE, curves_of("a b", (5, 2)), {"a": 3}, (0, 10), 40, UNEVEN, _student(1)),
    "counts": Subjects(
        GROWTH, curves_of("a b", (1.5, 0.1)), {"a": 0.5}, (0, 10), 50, UNEVEN, lambda r, f: r.poisson(f)
    ),
    "yes or no": Subjects(
        SIGMOID, curves_of("m s", (50, 8)), {"m": 10}, (10, 90), 40, (25,), lambda r, f: r.random(len(f)) < f
    ),
    "three, alike": Subjects(
        POWER, curves_of("a b", (1, 0.5), (2, 0.5), (1, 0.9)), {}, (1, 20), 45, OFTEN_ONCE, _normal(0.3)
    ),
    "three": Subjects(
        ENZYME, curves_of("V K", (90, 1), (90, 9), (40, 2)), {"V": 6}, (0.2, 30), 60, (6, 9), _normal(2)
    ),
    "many": Subjects(
        ENZYME, curves_of("V K", (50, 3)), {"V": 6, "K": 0.5}, (0.2, 30), 900, UNEVEN, _normal(2)
    ),
}
UNSEEN = {
    "seen once": Subjects(
        POWER, curves_of("a b", (70, 0.75)), {"a": 9}, (2, 90), 120, OFTEN_ONCE, _normal(40)
    ),
    "pair, seen once": Subjects(
        LINE,
        curves_of("a b", (0.9, 2e-3), (0.5, -3e-3)),
        {"a": 0.08},
        (0, 180),
        90,
        OFTEN_ONCE,
        _normal(0.03),
    ),
    "half-lives": Subjects(
        "A*2^(-x/h)",
        curves_of("A h", (12, 4), (11, 14)),
        {"A": 1.5, "h": 0.6},
        (0, 30),
        48,
        UNEVEN,
        _normal(0.2),
    ),
    "affinities": Subjects(ENZYME, curves_of("V K", (8e4, 25)), {"K": 5}, (1, 200), 30, UNEVEN, _normal(1e3)),
    "parabolas": Subjects(
        "a + b*x + c*x^2",
        curves_of("a b c", (80, 7, -0.15)),
        {"a": 4, "b": 0.5},
        (2, 18),
        60,
        UNEVEN,
        _normal(1),
    ),
    "onsets": Subjects(
        LOGISTIC,
        curves_of("A m s", (100, 20, 3), (100, 42, 4)),
        {"m": 2.5},
        (0, 60),
        36,
        (8, 14),
        _normal(3),
    ),
    "fanning": Subjects(
        RISE, curves_of("P k", (600, 0.02)), {"P": 80}, (1, 200), 30, (5, 10), _normal(5, 0.05)
    ),
    "limit": Subjects(
        LINE,
        curves_of("a b", (6, -0.4)),
        {"a": 0.8},
        (0, 12),
        45,
        UNEVEN,
        lambda r, f: r.normal(f, 0.3).clip(1.7),
    ),
    "alike": Subjects(DECAY, curves_of("A tau", (3, 200)), {}, (0, 600), 25, UNEVEN, _normal(0.1)),
    "many": Subjects(
        DECAY, curves_of("A tau", (40, 3), (25, 11)), {"A": 4, "tau": 0.4}, (0, 15), 1200, UNEVEN, _normal(1)
    ),
}
