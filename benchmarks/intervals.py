"""How often 95% intervals hold the truth, and a test rejects it. ``intervals.py [sigmoids pairs shapes]``.

The data are generated.
"""

import sys
import warnings

import numpy as np

from afcec import AfCEC, RegressionMixture
from afcec_families import Implicit, Symbolic

DRAWS = 1000
SIGMOID, DOSES = "c + (d - c)/(1 + (x/ed50)^b)", np.geomspace(0.01, 100, 8)
rng = np.random.default_rng(1)


def _response(x):
    return 10 + 90 / (1 + x**1.2)


def _holds(table, truth) -> np.ndarray:
    return ((table.lower <= truth) & (truth <= table.upper)).to_numpy()


def _report(title: str, names: list[str], draws: list) -> None:
    shares = ", ".join(f"{name} {share:.1%}" for name, share in zip(names, np.mean(draws, 0), strict=True))
    print(f"{title}: {shares}", flush=True)


def sigmoids() -> None:
    """One curve with a span of 90, at eight doses."""
    for noise, replicates in (5, 3), (15, 3), (25, 3), (12, 1):
        x, draws = DOSES.repeat(replicates), []
        for _ in range(DRAWS):
            model = RegressionMixture(1, formula=SIGMOID, errors="gaussian")
            ed50 = model.fit(x, rng.normal(_response(x), noise)).parameters_.query("parameter == 'ed50'")
            ed90 = model.estimate("ed50*9^(1/abs(b))")
            dose = model.inverse_predict(rng.normal(_response(1), noise))
            draws.append(
                [*_holds(ed50, 1), *(ed50.lower < 0), *_holds(ed90, 9 ** (1 / 1.2)), *_holds(dose, 1)]
            )
        names = ["ED50", "negative", "ED90", "inverse"]
        _report(f"Noise {noise}, {len(x)} points", names, draws)


def pairs() -> None:
    """Two curves that are in truth the same."""
    x, labels = np.tile(DOSES.repeat(3), 2), np.repeat(["A", "B"], 24)
    for noise, shared in (5, []), (12, []), (8, ["c", "d", "scatter"]):
        draws = []
        for _ in range(DRAWS):
            model = RegressionMixture(formula=SIGMOID, errors="gaussian", initial={"b": 1}, shared=shared)
            model.fit(x, rng.normal(_response(x), noise), labels=labels)
            is_tested = np.isfinite(model.parameters_.query("parameter == 'ed50'").std_error).all()
            is_rejected = is_tested and model.test_equal("ed50").p_value < 0.05
            draws.append([_holds(model.estimate("ed50[A]/ed50[B]"), 1)[0], is_rejected])
        _report(f"Noise {noise}, sharing {shared}", ["ratio", "rejected"], draws)


def shapes() -> None:
    """The parameters of one cluster of `AfCEC`, from 80 points."""

    def graph(function):
        return lambda u: np.column_stack([u, rng.normal(function(u), 0.1)])

    def arc(u):
        return rng.normal(np.column_stack([np.cos(2 * u), np.sin(2 * u)]), 0.03)

    for family, points, truth in [
        ("quadratic", graph(lambda u: 2 * u * u - u + 1), {"intercept": 1, "x": -1, "x^2": 2}),
        (Symbolic("a*exp(b*x)"), graph(lambda u: np.exp(u) + 1), {"a": 1, "b": 1, "intercept": 1}),
        ("sphere", arc, {"radius": 1, "centre_x": 0, "centre_y": 0}),
        (Implicit("(x - a)^2 + (y - b)^2 = r^2"), arc, {"a": 0, "b": 0, "r": 1}),
    ]:
        model = AfCEC(1, family=family, dependent_axis=None if points is arc else 1, random_state=0)
        tables = (model.fit(points(rng.uniform(0, 2, 80))).parameters_ for _ in range(DRAWS // 2))
        draws = [_holds(table.set_index("parameter").loc[[*truth]], [*truth.values()]) for table in tables]
        _report(str(family), [*truth], draws)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sigmoids, pairs, shapes:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
