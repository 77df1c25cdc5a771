"""RegressionMixture: the curves that it finds, the honesty of its errors, and its speed beside its peers."""

import runpy
import shutil
import statistics
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from itertools import permutations
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from sklearn.metrics import adjusted_rand_score

import flawed_scenes
import subject_scenes
from afcec import RegressionMixture
from harness import SHARED, beside, mixture_seconds, public, seconds, skipped
from regression_scenes import TUNED, UNSEEN, Scene

FLEXMIX = """
suppressMessages(library(flexmix)); set.seed(0); d <- read.csv(commandArgs(TRUE)[1])
took <- system.time(m <- stepFlexmix(y ~ x + I(x^2), data = d, k = 3, nrep = 3, verbose = FALSE))
cat(took[["elapsed"]], sprintf("%.3f", logLik(m)))
"""
NLME = """
library(nlme); d <- read.csv(commandArgs(TRUE)[1])
fit <- function() nlme(y ~ V*x/(K + x), d, fixed = V + K ~ 1, random = list(g = pdDiag(VARYING ~ 1)),
                       start = c(120, 0.8), method = "ML")
cat(min(replicate(7, system.time(fit())[["elapsed"]])), sprintf("%.3f", logLik(fit())))
"""


def public_scenes() -> dict:
    """The scenes beside the public data, if they are there."""
    path = SHARED / "scenes.py"
    if not path.exists():
        skipped("the public scenes")
    return runpy.run_path(str(path))["SCENES"] if path.exists() else {}


def curves() -> None:
    """A fit is right if it has the true count, and an ARI within 0.05 of the true model's."""
    for title, scenes in ("public", public_scenes()), ("tuned", TUNED), ("unseen", UNSEEN):
        right = dict.fromkeys(scenes, 0)
        for name, scene in scenes.items():
            for seed in range(100, 105):
                x, y, labels, best = scene.draw(seed)
                model = RegressionMixture(formula=scene.formula, random_state=seed).fit(x, y)
                gap = adjusted_rand_score(labels, best) - adjusted_rand_score(labels, model.labels_)
                right[name] += model.n_clusters_ == len(scene.curves) and gap <= 0.05
        misses = {name: count for name, count in right.items() if count < 5}
        print(f"{title} scenes: {sum(right.values())} of {5 * len(right)} fits right. Short of 5: {misses}")


def coverage() -> None:
    """How often the 95% intervals hold the truth, over 200 sets of two crossing curves."""
    for scene in (
        Scene("a*x + b", ("even", 0, 10), [(0.5, 2), (1, 0)], 0.4),
        Scene("V*x/(K + x)", ("even", 0, 20), [(1, 8), (6, 12)], 0.3),
    ):
        hits, truth = [], np.array(scene.curves)
        for seed in range(200):
            x, y, *_ = scene.draw(seed, 100)
            table = RegressionMixture(2, formula=scene.formula, random_state=seed).fit(x, y).parameters_
            table = table.sort_values(["cluster", "parameter"])
            value, low, high = (table[c].to_numpy().reshape(2, -1) for c in ("estimate", "lower", "upper"))
            order = value[:, 0].argsort()
            hits.append((low[order] <= truth) & (truth <= high[order]))
        print(f"coverage of {scene.formula}: {np.mean(hits, axis=0).ravel().round(3)}  target 0.90 to 0.99")


def flaws() -> None:
    """The count and the intervals where errors are not normal, over 20 draws. Only the formula is given."""
    path = SHARED / "flaws.py"
    theirs = runpy.run_path(str(path))["CASES"] if path.exists() else skipped("the public flaws") or {}
    for title, cases in ("public", theirs), ("tuned", flawed_scenes.TUNED), ("unseen", flawed_scenes.UNSEEN):
        _report(f"{title} flaws", cases)


def subjects() -> None:
    """The same where subjects differ, and are seen unevenly. Only the formula and the groups are given."""
    _report("tuned subjects", subject_scenes.TUNED)
    _report("unseen subjects", subject_scenes.UNSEEN)


def _report(title: str, cases: dict) -> None:
    draws = {
        name: Parallel(-1)(delayed(_intervals_hold)(case, seed) for seed in range(100, 120))
        for name, case in cases.items()
    }
    right = {name: [hits for hits in own if hits is not None] for name, own in draws.items()}
    for name, hits in right.items():
        print(f"  {name}: the count in {len(hits)} of 20, intervals {np.mean(hits):.2f}  targets 18, 0.85")
    every = [hit for own in right.values() for hits in own for hit in hits]
    n_right = sum(map(len, right.values()))
    print(f"{title}: the count in {n_right} of {20 * len(right)}, intervals {np.mean(every):.3f}")


def _intervals_hold(case: flawed_scenes.Flawed, seed: int) -> list[bool] | None:
    """For each parameter, or None if the count is wrong."""
    x, y, groups = case.draw(seed)
    with warnings.catch_warnings(action="ignore"):
        model = RegressionMixture(formula=case.formula, random_state=seed, n_jobs=1).fit(x, y, groups=groups)
    if model.n_clusters_ != len(case.curves):
        return None
    table = model.parameters_.set_index(["cluster", "parameter"])
    pairings = [
        [(table.loc[i, name], value) for i, curve in enumerate(curves) for name, value in curve.items()]
        for curves in permutations(case.curves)
    ]
    pairs = min(
        pairings, key=lambda own: sum(abs(r.estimate - v) / (abs(r.estimate) + abs(v)) for r, v in own)
    )
    return [row.lower <= value <= row.upper for row, value in pairs if row.name[1] not in case.unscored]


def speed() -> None:
    """Beside a Gaussian mixture of the same points: with the defaults, and with the errors given."""
    scenes = public_scenes() or TUNED
    for is_told, target in (False, 15), (True, 6):
        ratios = {name: _ratio(scene, is_told) for name, scene in scenes.items()}
        print(", ".join(f"{name} {ratio:.1f}" for name, ratio in ratios.items()))
        title = "with the errors given" if is_told else "by default"
        print(f"median scene {title} / GMM: {statistics.median(ratios.values()):.1f}  at most {target}")


def _ratio(scene: Scene, is_told: bool) -> float:
    ratios = []
    for seed in range(4):
        x, y, *_ = scene.draw(seed)
        errors = scene.errors if is_told else "auto"
        model = RegressionMixture(formula=scene.formula, errors=errors, random_state=seed)
        peer = mixture_seconds(np.column_stack([x, y]), len(scene.curves), seed)
        ratios.append(seconds(partial(model.fit, x, y)) / peer)
    return statistics.median(ratios[1:])  # The first warms up.


def chart() -> None:
    """Splines through the pixels of four curves."""
    if not SHARED.is_dir():
        return skipped("the chart")
    table = public("curves/strokes")
    X, models = table[:, :2], [RegressionMixture(family="spline", random_state=seed) for seed in range(5)]
    beside(
        "splines on strokes / GMM",
        lambda seed: seconds(lambda: models[seed].fit(X[:, 0], X[:, 1])),
        lambda seed: mixture_seconds(X, 4, seed),
        "at most 5",
    )
    scores = [adjusted_rand_score(table[:, -1], model.labels_) for model in models]
    print(f"  curves {[model.n_clusters_ for model in models]}, ARI {np.round(scores, 3)}")
    return None


def _has_r(package: str) -> bool:
    command = ["Rscript", "-e", f"library({package})"]
    if shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode:
        return True
    print(f"SKIPPED: R with {package} is not installed (Debian: r-cran-{package}).")
    return False


def _in_r(script: str, **columns: np.ndarray) -> list[float]:
    """The numbers that a script prints, given a file of these columns."""
    with tempfile.TemporaryDirectory() as folder:
        path, table = Path(folder, "d.csv"), np.column_stack([*columns.values()])
        np.savetxt(path, table, delimiter=",", header=",".join(columns), comments="")
        Path(folder, "fit.R").write_text(script)
        return [*map(float, subprocess.check_output(["Rscript", Path(folder, "fit.R"), path]).split())]


def nlme() -> None:
    """One curve through subjects of 8 rows, beside R from the true values. Both are told what varies."""
    truth, doses = {"V": 120, "K": 0.8}, np.geomspace(0.05, 50, 8)
    for spreads in {"V": 12}, {"V": 12, "K": 0.1}:
        times = {}
        for n in 1000, 10_000:
            rng, groups, x = np.random.default_rng(n), np.arange(n).repeat(8), np.tile(doses, n)
            V, K = (rng.normal(mean, spreads.get(name, 0), n)[groups] for name, mean in truth.items())
            y = rng.normal(V * x / (K + x), 4)
            for errors in "auto", "gaussian":
                model = RegressionMixture(1, formula="V*x/(K + x)", varying=[*spreads], errors=errors)
                fit = partial(model.fit, x, y, groups=groups)
                times[n, errors] = min(seconds(fit) for _ in range(7))
            if n == 1000 and _has_r("nlme"):
                took, likelihood = _in_r(NLME.replace("VARYING", " + ".join(spreads)), x=x, y=y, g=groups)
                print(
                    f"{[*spreads]} / nlme's {took:.2f} s: {times[n, 'auto'] / took:.2f} by default, "
                    f"{times[n, 'gaussian'] / took:.2f} with gaussian errors  target 1;  "
                    f"log-likelihood {model.log_likelihood_:.2f} against {likelihood:.2f}"
                )
        print(f"  ten times the subjects: {times[10_000, 'auto'] / times[1000, 'auto']:.1f} times  target 10")


def flexmix() -> None:
    """Three quadratics of 100,000 rows, beside R."""
    if not _has_r("flexmix"):
        return
    scene = Scene("a*x^2 + b*x + c", ("even", -3, 3), [(1, 0, 0), (-0.5, 1, 5), (0.3, -2, 2)], 0.4)
    x, y, *_ = scene.draw(0, 33_334)
    took, likelihood = _in_r(FLEXMIX, x=x, y=y)
    for options in {"n_clusters": 3, "errors": "gaussian"}, {}:
        model = RegressionMixture(family="quadratic", random_state=0, **options)
        ours = statistics.median(seconds(lambda m=model: m.fit(x, y)) for _ in range(3))
        print(
            f"stepFlexmix {took:.1f} s / {ours:.2f} s with {options or 'defaults'} = {took / ours:.1f}"
            f"  target 20;  log-likelihood {model.log_likelihood_:.3f} against {likelihood:.3f}"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    for part in speed, chart, flexmix, nlme, curves, coverage, flaws, subjects:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
