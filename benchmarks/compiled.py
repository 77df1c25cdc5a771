"""Typed formulas at speed, from one curve to a screen. ``compiled.py [mixtures subjects shapes ...]``.

The data are generated, except for dog and the coins.
"""

import runpy
import statistics
import subprocess
import sys
import tracemalloc
import warnings
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

from afcec import AfCEC, FunctionFamily, RegressionMixture
from afcec_families import Implicit, Symbolic
from harness import ROOT, SHARED, beside, checked_out, mixture_seconds, public, seconds, skipped
from implicit_scenes import DEVELOPED, scene
from release import environment
from scorecard import KEPT

DOSE_RESPONSE, DOSES = "bottom + (top - bottom)/(1 + (x/ec50)^hill)", np.geomspace(1e-3, 30, 10)
GOOD_START = 0, 100, 0.2, 1
# The last commit that evaluated formulas in numpy.
IN_NUMPY = "dcaff34"
COINS = """
import afcec, afcec_families, harness
X, circle = harness.public("geometry/coins"), afcec_families.Implicit("(x - a)^2 + (y - b)^2 = r^2")
afcec.AfCEC(family=circle, noise=True, random_state=0).fit(X[::20])
print(harness.seconds(lambda: afcec.AfCEC(family=circle, noise=True, random_state={seed}).fit(X)))
"""


def _median_case(title: str, cases: dict, most: float) -> None:
    """Each case takes a seed, and gives a fit to time, its points, and their number of clusters."""
    ratios = {}
    for name, case in cases.items():
        draws = [(seed, *case(seed)) for seed in range(4)]
        own = [seconds(fit) / mixture_seconds(X, count, seed) for seed, fit, X, count in draws]
        ratios[name] = statistics.median(own[1:])  # The first warms up.
    print(f"{title + ' / GMM':<44} {statistics.median(ratios.values()):6.1f}  at most {most}")
    print("  " + ", ".join(f"{name} {ratio:.1f}" for name, ratio in ratios.items()), flush=True)


def _regressions(title: str, file: str, table: str, prefix: str, most: float) -> None:
    def drawn(case, seed):
        x, y, *rest = case.draw(seed)
        model = RegressionMixture(formula=case.formula, random_state=seed)
        return partial(model.fit, x, y, groups=rest[0] if prefix else None), np.c_[x, y], len(case.curves)

    if not SHARED.is_dir():
        return skipped(title)
    cases = runpy.run_path(str(SHARED / file))[table].items()
    return _median_case(title, {n: partial(drawn, case) for n, case in cases if n.startswith(prefix)}, most)


def mixtures() -> None:
    """With the defaults."""
    _regressions("The median mixture of curves", "scenes.py", "SCENES", "", 4)


def subjects() -> None:
    """The same with groups."""
    _regressions("The median mixture of subjects", "flaws.py", "CASES", "subjects_", 15)


def shapes() -> None:
    """Three among clutter, in a thousand points."""

    def drawn(kind, seed):
        X = scene(kind, 200 + seed)[0]
        return partial(AfCEC(family=Implicit(DEVELOPED[kind][2]), noise=True, random_state=seed).fit, X), X, 3

    _median_case("The median kind of implicit shape", {kind: partial(drawn, kind) for kind in DEVELOPED}, 6)


def dog() -> None:
    """Five exponentials."""
    if not SHARED.is_dir():
        return skipped("dog")
    X, family = public("dog"), Symbolic("a*exp(b*x)")
    ours = lambda seed: seconds(lambda: AfCEC(5, family=family, random_state=seed).fit(X))  # noqa: E731
    return beside("a*exp(b*x) on dog / GMM", ours, partial(mixture_seconds, X, 5), "at most 2", 9)


def coins() -> None:
    """The typed circle, in a process for each version."""
    if not SHARED.is_dir():
        return skipped("the coins")

    def run(tree, seed):
        command = [sys.executable, "-c", COINS.format(seed=seed)]
        return float(subprocess.check_output(command, cwd=tree, env=environment(tree)))

    earlier = checked_out(IN_NUMPY, KEPT / IN_NUMPY)
    return beside(f"The coins / {IN_NUMPY}", partial(run, ROOT), partial(run, earlier), "at most 0.35", 3)


def _response(x, bottom, top, ec50, hill):
    return bottom + (top - bottom) / (1 + (x / ec50) ** hill)


def _compounds(count: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    truths = rng.normal(5, 3, count), rng.normal(100, 5, count), 10 ** rng.uniform(-1.5, 0, count)
    return rng.normal(_response(DOSES, *np.array([*truths, rng.uniform(0.8, 2, count)])[..., None]), 3)


def _by_scipy(responses: np.ndarray) -> np.ndarray:
    return np.array([curve_fit(_response, DOSES, y, GOOD_START, maxfev=10_000)[0] for y in responses])


def _screened(responses: np.ndarray, **options):
    x, labels = np.tile(DOSES, len(responses)), np.arange(len(responses)).repeat(len(DOSES))
    model = RegressionMixture(formula=DOSE_RESPONSE, **options).fit(x, responses.ravel(), labels=labels)
    return model.parameters_


def one_curve() -> None:
    """Twenty dose-responses in turn, with the count and the errors given."""
    model = RegressionMixture(1, formula=DOSE_RESPONSE, errors="gaussian")
    beside(
        "One dose-response / curve_fit",
        lambda seed: seconds(lambda: [model.fit(DOSES, y) for y in _compounds(20, seed)]) / 20,
        lambda seed: seconds(lambda: _by_scipy(_compounds(20, seed))) / 20,
        "at most 30",
    )


def screen() -> None:
    """Ten thousand in one call, with the defaults, and how time and memory grow."""
    beside(
        "10,000 dose-responses / a loop of curve_fit",
        lambda seed: seconds(partial(_screened, _compounds(10_000, seed))),
        lambda seed: seconds(partial(_by_scipy, _compounds(10_000, seed))),
        "at most 1",
        3,
    )
    table = _screened(responses := _compounds(10_000, 9)).pivot(index="cluster", columns="parameter")
    ours, errors = (table[column][["bottom", "top", "ec50", "hill"]] for column in ("estimate", "std_error"))
    agree = (np.abs(ours - _by_scipy(responses)) < 0.01 * errors).all(axis=1).mean()
    print(f"  {agree:.2%} of the curves are within 0.01 standard errors of curve_fit's  at least 98%")
    for options in {}, {"shared": ["hill"]}:
        fits = [partial(_screened, _compounds(count, 0), **options) for count in (3000, 30_000)]
        times, peaks = list(map(seconds, fits)), []
        for fit in fits:
            tracemalloc.start()
            fit()
            peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
            tracemalloc.stop()
        print(f"  3,000 and 30,000 curves {options or ''}: {np.round(times, 1)} s, {np.round(peaks)} MB")


def ode() -> None:
    """A plain function that solves an equation, with starting values."""
    calls = []

    def growth(t, rate, capacity, first):
        calls.append(t)
        return solve_ivp(lambda _, n: rate * n * (1 - n / capacity), (0, 30), [first], t_eval=t, rtol=1e-8).y[
            0
        ]

    t, start = np.linspace(1, 28, 14), (0.3, 80, 1)
    y = np.random.default_rng(0).normal(growth(t, 0.4, 100, 2), 2)
    family = FunctionFamily.from_function(growth, start)
    for title, fit in {
        "curve_fit": partial(curve_fit, growth, p0=start),
        "count and errors given": RegressionMixture(1, family=family, errors="gaussian").fit,
        "defaults": RegressionMixture(family=family, random_state=0).fit,
    }.items():
        calls.clear()
        print(f"An ODE, {title}: {seconds(partial(fit, t, y)):.2f} s, {len(calls)} calls", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in mixtures, subjects, shapes, dog, one_curve, screen, coins, ode:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
