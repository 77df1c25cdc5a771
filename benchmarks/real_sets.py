"""The documented call on each public set, and the measure that it is judged by."""

import json
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from harness import MATCHES, SHARED, misclassified, public, reference


class Measure(NamedTuple):
    """Higher is better. A fall of less than the margin may be chance."""

    name: str
    margin: float


ARI, CORRECT = Measure("ARI", 0.02), Measure("share classified right", 0.02)
LIKELIHOOD, GAIN = Measure("log-likelihood a row", 0.01), Measure("minus the cost", 0.02)
COVERED = Measure("published values in our intervals", 0.01)
CERTIFIED = Measure("certified values reproduced", 0.01)
CIRCLE = "(x - a)^2 + (y - b)^2 = r^2"


class Case(NamedTuple):
    """`score` takes a seed."""

    name: str
    measure: Measure
    score: Callable[[int], float]


def estimator(kind: str, seed: int, **options: Any) -> Any:
    """The package is imported only now, once the scorecard has chosen which commit's."""
    import afcec
    import afcec_families

    if equation := options.pop("equation", None):
        options["family"] = afcec_families.Implicit(equation, variables=options.pop("variables", None))
    if pieces := options.pop("pieces", None):
        options["estimator"] = afcec.AfCEC(**pieces)
    return getattr(afcec, kind)(random_state=seed, **options)


def labelled(name: str) -> tuple[np.ndarray, np.ndarray]:
    """The points of a set, and its labels: from a file of their own, or else from its last column."""
    table = public(name)
    if (SHARED / "data" / f"{name}.labels.csv").exists():
        return table, public(f"{name}.labels").astype(int)
    return table[:, :-1], table[:, -1].astype(int)


def ari_without_noise(truth: np.ndarray, labels: np.ndarray) -> float:
    """The best over the labellings, if there are several, each on the points that it labels."""
    labellings = truth.reshape(len(truth), -1).T
    return max(adjusted_rand_score(own[own >= 0], labels[own >= 0]) for own in labellings)


def share_right(truth: np.ndarray, labels: np.ndarray) -> float:
    """Under the best matching of clusters."""
    return 1 - misclassified(truth, labels)


def clustering(
    name: str,
    scenes: list[tuple[np.ndarray, np.ndarray]],
    kind: str,
    compare: Callable[[np.ndarray, np.ndarray], float] = adjusted_rand_score,
    **options: Any,
) -> Case:
    """The mean agreement with the labels of some scenes."""

    def score(seed: int) -> float:
        return np.mean([compare(y, estimator(kind, seed, **options).fit_predict(X)) for X, y in scenes])

    return Case(name, CORRECT if compare is share_right else ARI, score)


def densities() -> Iterator[Case]:
    """With the count that the R packages were given, or else with the count found."""

    def gain(kind: str, name: str, count: int, seed: int) -> float:
        return -estimator(kind, seed, n_clusters=count).fit(public(name)).cost_

    def held_out(name: str, seed: int) -> float:
        X = public(name)
        return estimator("AfCEC", seed).fit(X[::2]).score(X[1::2])

    peers = {"AfCEC": reference()["afcec_r"]["sets"], "CEC": reference()["cec_r"]["clusterings"]}
    for kind, sets in peers.items():
        for name, peer in sets.items():
            yield Case(f"{name}, {kind}", GAIN, partial(gain, kind, name, peer["n_clusters"]))
    for name in "ball1", "mouse1", "faithful", "quakes", "geometry/drawn_spiral":
        yield Case(f"{name}, held out", LIKELIHOOD._replace(margin=0.05), partial(held_out, name))
    yield clustering("penguins", [labelled("penguins")], "AfCEC")
    yield clustering("penguins, told", [labelled("penguins")], "AfCEC", n_clusters=3)


def whole_manifolds() -> Iterator[Case]:
    """The suite, which also holds the labelled sets of the top folder, and the curves and faces."""
    joined = partial(clustering, kind="ManifoldClustering")
    for name in reference()["suite"]["sets"]:
        yield joined(f"suite/{name}", [labelled(f"suite/{name}")], compare=ari_without_noise)

    lanes, (flights, aircraft) = public("curves/lanes"), labelled("curves/aircraft")
    frames = [lanes[lanes[:, 0] == frame] for frame in np.unique(lanes[:, 0])]
    frames = [(frame[:, 1:-1], frame[:, -1]) for frame in frames]
    yield joined("curves/lanes, by default", frames)
    yield joined("curves/lanes", frames, join="curves")
    yield joined("curves/aircraft, x and y", [(flights[:, :2], aircraft)], join="curves")
    for name in "aircraft", "two_bumps", "tangent", "strokes", "dashes", "neuron":
        yield joined(f"curves/{name}", [labelled(f"curves/{name}")], join="curves")

    planes = {"family": "linear", "noise": True}
    for name in "geometry/roof1", "geometry/roof2", "geometry/gable":
        yield joined(name, [labelled(name)], **planes)
        yield joined(f"{name}, by estimator=", [labelled(name)], pieces=planes)
    yield joined("geometry/wires", [labelled("geometry/wires")], manifold_dim=1)
    room = labelled("geometry/room")
    yield joined("geometry/room", [room], compare=ari_without_noise, tolerance=0.04, **planes)


def shapes() -> Iterator[Case]:
    """Lines, circles, cylinders and tracks."""
    for name, options in (
        ("star5", {"family": "linear", "noise": True}),
        ("star11", {"family": "linear", "noise": True}),
        ("circle5", {"family": "sphere", "noise": True}),
        ("circle5, typed", {"equation": CIRCLE, "noise": True}),
        ("coins", {"family": "sphere", "noise": True}),
        ("coins, typed", {"equation": CIRCLE, "noise": True}),
        ("diffraction", {"family": "sphere", "noise": True}),
        ("pines", {"n_clusters": 16, "family": "cylinder", "noise": True}),
        ("table", {"family": ["linear", "cylinder"], "noise": True}),
        ("wires, told", {"n_clusters": 14, "manifold_dim": 1}),
    ):
        yield clustering(f"geometry/{name}", [labelled(f"geometry/{name.split(',')[0]}")], "AfCEC", **options)
    X, y = labelled("geometry/tracks")
    yield clustering("geometry/tracks, 30", [(X[y < 30], y[y < 30])], "AfCEC", manifold_dim=1)


def photographs() -> Iterator[Case]:
    """Matches between two views, by their equation and by joined pieces."""
    for kind, equation in MATCHES.items():
        paths = sorted((SHARED / "data" / "adelaide").glob(f"{kind}_*.labels.csv"))
        pairs = [labelled(f"adelaide/{path.name.split('.')[0]}") for path in paths]
        typed = {"equation": equation, "variables": "x y u v", "noise": True}
        yield clustering(f"adelaide/{kind}, typed", pairs, "AfCEC", share_right, **typed)
        pieces = {"family": "polynomial", "noise": True}
        pieces |= {"manifold_dim": 2, "dependent_axis": [2, 3]} if kind == "H" else {}
        yield clustering(f"adelaide/{kind}, joined", pairs, "ManifoldClustering", share_right, pieces=pieces)


def regression(name: str, entry: dict[str, Any]) -> Case:
    """`entry` is as in the index of the published sets, and what it knows settles the measure."""
    table = pd.read_csv(SHARED / "data" / f"{name}.csv")
    values = entry.get("least_squares") or entry.get("parameters")
    truth = table[entry["hidden_truth"]] if "hidden_truth" in entry else entry.get("truth")

    def score(seed: int) -> float:
        known = {key: table[entry[key]] for key in ("groups", "trials", "labels") if key in entry}
        model = estimator("RegressionMixture", seed, formula=entry["formula"], n_clusters=entry.get("told"))
        model.fit(table, table[entry["formula"].split()[0]], **known)
        if truth is not None:
            return adjusted_rand_score(truth, model.labels_)
        if "curves" in entry and model.n_clusters_ != entry["curves"]:
            return 0 if values else np.nan
        if not values:
            return model.log_likelihood_ / len(table)
        ours = model.parameters_.set_index("parameter")
        return np.mean(
            [ours.lower[key] <= value <= ours.upper[key] < np.inf for key, (value, _) in values.items()]
        )

    return Case(name, ARI if truth is not None else COVERED if values else LIKELIHOOD, score)


def regressions() -> Iterator[Case]:
    """Each is given its formula, and any groups, trials or labels."""
    for name, entry in json.loads((SHARED / "data/published/index.json").read_text()).items():
        yield regression(f"published/{name}", entry)
    for name, entry in reference()["subjects"]["sets"].items():
        yield regression(f"subjects/{name}", entry | {"curves": 1})
    oral_dose = "conc = C*(exp(-ke*Time) - exp(-ka*Time))"
    yield regression("subjects/Theoph", {"formula": oral_dose, "groups": "Subject", "curves": 1})

    menarche = {"trials": "Total", "curves": 1, "parameters": reference()["regression"]["menarche"]}
    del menarche["parameters"]["method"]
    for name, formula, entry in (
        ("tonedata", "tuned = a + b*stretchratio", {"told": 2}),
        ("NOdata", "Equivalence = a + b*NO", {"told": 2}),
        ("CO2data", "CO2 = a + b*GNP", {"told": 2}),
        ("NPreg", "yp = exp(a + b*x)", {"told": 2}),
        ("menarche", "Menarche = 1/(1 + exp(-(a + b*Age)))", menarche),
        ("whiteside", "Gas = a + b*Temp", {}),
        ("puromycin", "rate = V*conc/(K + conc)", {}),
        ("orange", "circumference = A/(1 + exp((m - age)/s))", {}),
        ("fish", "weight = a*length^b", {}),
        ("fuel", "co2 = a*l_per_100km", {}),
    ):
        entry = entry or {"truth": public(f"regression/{name}.labels")}
        yield regression(f"regression/{name}", entry | {"formula": formula})
    yield Case("regression/nist", CERTIFIED, certified)


def certified(seed: int) -> float:
    """The share of NIST's problems whose standard errors are within 2%. Like terms come in any order."""
    hits = []
    for problem in json.loads((SHARED / "data/regression/nist.json").read_text()):
        options = {"n_clusters": 1, "formula": problem["formula"], "errors": "gaussian"}
        model = estimator("RegressionMixture", seed, **options).fit(problem["x"], problem["y"])
        errors = np.sort(model.parameters_.std_error)
        hits.append(np.allclose(errors, sorted(problem["certified_sd"].values()), rtol=0.02, atol=0))
    return np.mean(hits)


def cases() -> dict[str, Case]:
    """All of them, by name."""
    parts = photographs, shapes, whole_manifolds, regressions, densities
    return {case.name: case for part in parts for case in part()}
