"""Several shapes from typed equations, and what is said about them."""

import json
import runpy

import attrs
import numpy as np
import pandas as pd
import pytest
import sympy
from matplotlib import pyplot
from sklearn.metrics import adjusted_rand_score

import afcec
from afcec import AfCEC
from afcec.engine.search.moves import Proposer
from afcec.engine.storage.points import PointPartition
from afcec_families import Implicit
from afcec_families.symbolic import grammar
from support import ROOT, arc, holds_for_seeds, public, run, scene

SCENES = runpy.run_path(str(ROOT / "benchmarks" / "implicit_scenes.py"))
CIRCLE = "(x - a)^2 + (y - b)^2 = r^2"
CONIC = "a*x^2 + b*x*y + c*y^2 + d*x + f*y + g = 0"
HOMOGRAPHY = "u*(g*x + h*y + i) = a*x + b*y + c; v*(g*x + h*y + i) = d*x + k*y + f"

rng = np.random.default_rng(0)
RINGS, TRUTH = scene(arc(rng, [0, 0], 1, n=100), arc(rng, [4, 1], 2, n=100))
LINE = np.c_[np.linspace(0, 5, 100), rng.normal(np.linspace(4, 9, 100), 0.02)]


def centres(model):
    found = sorted((shape.parameters["a"], shape.parameters["b"]) for shape in model.components_)
    return np.round(found, 1).tolist()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*very same shape")
@pytest.mark.parametrize(
    ("kind", "seed"),
    [("conics", 2), ("cones", 1), ("cylinders", 2), ("helices", 0), ("waves", 1), ("catenaries", 101)],
)
def test_three_shapes_among_clutter(kind, seed):
    X, labels, truths = SCENES["scene"](kind, seed)
    model = AfCEC(family=Implicit(SCENES["KINDS"][kind][2]), noise=True, random_state=0).fit(X)
    assert model.n_clusters_ == 3
    assert adjusted_rand_score(labels, model.labels_) > 0.88
    np.testing.assert_array_equal(model.predict(X), model.labels_)
    for label, truth in enumerate(truths):
        shape = model.components_[np.bincount(model.labels_[labels == label] + 1).argmax() - 1]
        assert all(abs(shape.parameters[p] - v) < 4 * shape.standard_errors[p] for p, v in truth.items())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["H_bonython", "H_elderhallb"])
def test_planes_between_two_photographs(name):
    X, truth = public(f"adelaide/{name}"), public(f"adelaide/{name}.labels")
    model = AfCEC(family=Implicit(HOMOGRAPHY, "x y u v"), noise=True)
    scores = [adjusted_rand_score(truth, model.set_params(random_state=s).fit_predict(X)) for s in range(3)]
    assert min(scores) > 0.85
    assert max(scores) > 0.93  # Two of the hall's planes are nearly one, and some seeds leave them so.


@pytest.mark.slow
def test_a_shape_with_gaps_and_crowds_is_one_cluster():
    rng = np.random.default_rng(0)
    angles = np.r_[rng.uniform(0, 1.5, 1500), rng.uniform(2.5, 3.3, 800), rng.uniform(4, 5.5, 100)]
    X = rng.normal(np.c_[np.cos(angles), np.sin(angles)], 0.02)
    assert AfCEC(family=Implicit(CIRCLE), random_state=0).fit(X).n_clusters_ == 1
    arcs = np.digitize(angles, [2, 3.5])
    assert AfCEC(family=Implicit(CIRCLE), init=arcs, n_moves=1).fit(X).n_clusters_ == 1
    X[arcs == 1] += [0.05, 0.22]  # It still crosses the circle, but at an angle.
    assert AfCEC(family=Implicit(CIRCLE), init=arcs, n_moves=1).fit(X).n_clusters_ == 2


@pytest.mark.slow
def test_a_list_of_families_is_saved_drawn_and_carried_on(tmp_path):
    X = np.vstack([RINGS, LINE])
    model = AfCEC(family=[Implicit("a*x + b*y + c"), Implicit(CIRCLE)], random_state=0).fit(X)
    assert sorted(len(shape.parameters) + ("r" in shape.parameters) for shape in model.components_) == [
        3,
        4,
        4,
    ]
    afcec.save(model, tmp_path / "model.json")
    loaded = afcec.load(tmp_path / "model.json")
    assert loaded.components_ == model.components_
    assert sorted(loaded.summary().to_frame()["r"].dropna().round(1)) == [1, 2]
    assert len(afcec.plot(loaded, X, level=None).lines) == 3
    pyplot.close("all")
    assert loaded.partial_fit(arc(rng, [9, 0], 1)).n_clusters_ == 4


@pytest.mark.slow
def test_a_line_is_left_to_the_linear_family():
    model = AfCEC(family=["linear", Implicit(CIRCLE)], random_state=0).fit(np.vstack([RINGS[:100], LINE]))
    assert sorted(model.summary().to_frame()["family"]) == ["implicit", "linear"]


x, y, a, b, r = sympy.symbols("x y a b r")


@pytest.mark.parametrize(
    ("family", "X"),
    [
        (Implicit("(x1 - a)² + (x2 - b)² == r²;"), RINGS),
        (Implicit([sympy.Eq((x - a) ** 2 + (y - b) ** 2, r**2)]), RINGS),
        (Implicit(CIRCLE), pd.DataFrame(RINGS[:, ::-1], columns=["y", "x"])),
        (Implicit(CIRCLE), pd.DataFrame(RINGS, columns=["east", "north"])),
        (
            Implicit("(s - a)^2 + (t - b)^2 - r^2"),
            pd.DataFrame({"t": RINGS[:, 1], "other": 7, "s": RINGS[:, 0]}),
        ),
        (afcec.get_family("implicit", expr="(p - a)^2 + (q - b)^2 = r^2", variables=["p", "q"]), RINGS),
    ],
)
def test_variables_find_their_columns(family, X):
    assert centres(AfCEC(2, family=family, init=TRUTH).fit(X)) == [[0, 0], [4, 1]]


@pytest.mark.parametrize(
    ("equation", "X", "message"),
    [
        ("(x - a)^2 + (y - b)^2 + r^2 + 1 = 0", RINGS, "No solutions were found near"),
        ("x^2 + y^2 = 1/(1 + a^2)", RINGS + 1000, "No solutions were found near"),
        ("a + b = c", RINGS, "has no variable"),
        ("x^2 + y^2 = 1", RINGS, "has no parameter"),
        ("x = a; y = b; x + y = c", RINGS, "3 equations, and the data has only 2 columns"),
        ("x + y = a; 2*x + 2*y = 2*a", np.c_[RINGS, RINGS[:, 0] ** 2], "not independent"),
        ("x = a + r*cos(t); y = b + r*sin(t)", RINGS, "use Parametric"),
        ("x + y + z = a", RINGS, "is in x, y, z, but the data has 2 columns"),
        (CIRCLE, pd.DataFrame(RINGS, columns=["x", "t"]), "x is a column and y is not"),
        (CIRCLE, RINGS[:3], "at least 4 points"),
        ("x = a = y", RINGS, "position 7"),
        ("__import__('os') = x", RINGS, "unknown function"),
    ],
)
def test_a_bad_equation_is_explained(equation, X, message):
    with pytest.raises(ValueError, match=message):
        AfCEC(family=Implicit(equation)).fit(X)


ELLIPSE = "((x - a)*cos(t) + (y - b)*sin(t))^2/A^2 + ((y - b)*cos(t) - (x - a)*sin(t))^2/B^2 = 1"


@pytest.mark.parametrize(
    ("family", "X", "message"),
    [
        (Implicit(CIRCLE), LINE, "do not determine a, b, r"),
        (Implicit(ELLIPSE), RINGS[:100], "do not determine t well"),
        (Implicit("y = a*x + b + c"), LINE, "other values of b, c give the very same shape"),
        (Implicit(CIRCLE, bounds={"r": (0, 0.99)}), RINGS[:100], "the bounds hold r"),
        (Implicit(CIRCLE), RINGS[:100] * [1, 1.25], "leave the shape in stretches"),
        (Implicit(CIRCLE), rng.normal(size=(200, 2)), "may be a blob"),
        (Implicit(CONIC), RINGS[:100] / 50 + [5e5, 6e6], "cannot hold the shape"),
    ],
)
def test_a_doubtful_shape_gets_a_note(family, X, message):
    with pytest.warns(UserWarning, match="Cluster 0"):
        model = AfCEC(1, family=family).fit(X)
    assert pd.Series(model.notes_).str.contains(message).any()


def test_shapes_that_touch_are_said_to_need_em():
    X, truth = scene(arc(rng, [0, 0], 1, n=3000), arc(rng, [0.1, 0], 1.1, n=3000))
    with pytest.warns(UserWarning, match="method='em'"):
        AfCEC(2, family=Implicit(CIRCLE), init=truth).fit(X)
    model = AfCEC(2, family=Implicit(CIRCLE), init=truth, method="em", tol=1e-4).fit(X)
    assert sorted(shape.parameters["r"] for shape in model.components_) == pytest.approx([1, 1.1], abs=0.002)
    assert not model.notes_


@pytest.mark.parametrize(
    ("formula", "is_equation"),
    [
        ("a*x + b", False),
        ("y = where(x >= m, a, b)", False),
        ("f(x) = a*x", False),
        ("height = a*x", False),
        ("0 = a*x + y", True),
        ("y² = a*x", True),
        ("y = a*x*y + b", True),
        ("r = sqrt(x^2 + y^2)", True),
        ("x = a; y = b", True),
    ],
)
def test_an_equation_is_told_from_a_function(formula, is_equation):
    assert grammar.is_equation(formula, ["x", "y"]) == is_equation


def test_the_command_takes_an_equation(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(RINGS, columns=["east", "north"]).to_csv("in.csv", index=False)
    outcome = run(
        "fit", "in.csv", "--expr", "(east - a)^2 + (north - b)^2 = r^2", "--model", "m.json", "--json"
    )
    assert json.loads(outcome.stdout)["n_clusters"] == 2
    assert centres(afcec.load("m.json")) == [[0, 0], [4, 1]]
    assert "regress" not in outcome.stderr


def test_a_family_of_counts_sees_only_the_users_rows():
    from scipy.stats import poisson

    X = np.random.default_rng(0).poisson(np.repeat([[1, 20], [20, 1]], 100, axis=0)).astype(float)
    known = set(map(tuple, X))

    @attrs.frozen
    class Counts(afcec.Density):
        rates: np.ndarray
        n_parameters = 2

        def log_density(self, X):
            assert set(map(tuple, X)) <= known
            return poisson.logpmf(X, self.rates).sum(axis=1)

    class Poissons(afcec.ManifoldFamily):
        density = Counts

        def fit(self, X, sample_weight):
            assert set(map(tuple, X)) <= known
            return Counts(np.average(X, axis=0, weights=sample_weight) + 1e-9)

    assert AfCEC(family=Poissons(), random_state=0).fit(X).n_clusters_ == 2


@pytest.mark.slow
def test_circles_that_cover_an_ellipse_are_said_to_be_its_pieces():
    X = arc(np.random.default_rng(0), [0, 0], 1, n=300, noise=0.01) * [2, 1]
    with pytest.warns(UserWarning, match="without a corner"):
        AfCEC(family=Implicit(CIRCLE), random_state=0).fit(X)


def test_distances_that_want_other_columns_are_explained():
    class Heights(afcec.DistanceFamily):
        def distances(self, X, height):
            return X[:, 2] - height

    with pytest.raises(ValueError, match="Its distances failed on 2 columns"):
        AfCEC(family=Heights()).fit(RINGS)


def forest(rng, radii):
    """Upright trunks on a grid, each with six branches, over sparse clutter."""
    parts = []
    for number, radius in enumerate(radii):
        foot = 4.0 * np.array(divmod(number, 2))
        parts.append(np.c_[arc(rng, foot, radius, n=120, noise=0.004), rng.uniform(0, 2, 120)])
        ways = np.c_[arc(rng, [0, 0], 0.6, n=6), np.full(6, 0.2)]
        forks = np.c_[np.tile(foot, (6, 1)), rng.uniform(0, 2, 6)]
        parts.append(rng.normal(forks + rng.uniform(0.2, 1, (15, 6, 1)) * ways, 0.02).reshape(-1, 3))
    return np.vstack([*parts, rng.uniform([-2, -2, 0], [6, 6, 2], (100, 3))])


def test_a_given_number_of_trunks_start_from_gaussians_and_are_refitted_to_their_cores(monkeypatch):
    radii = [0.06, 0.08, 0.1, 0.12]
    X = forest(np.random.default_rng(0), radii)
    monkeypatch.setattr(Proposer, "priors", lambda *_: {})

    def finds_them_by_restarts(seed):
        model = AfCEC(4, family="cylinder", noise=True, random_state=seed).fit(X)
        found, cost = sorted(wall.radius for wall in model.components_), model.cost_
        with monkeypatch.context() as patch:
            patch.setattr(Proposer, "restart", lambda *_: False)
            return found == pytest.approx(radii, abs=0.01) and model.fit(X).cost_ > cost + 0.5

    assert holds_for_seeds(finds_them_by_restarts, 2, 4)


def test_a_new_shape_takes_the_place_of_the_least_useful_one(monkeypatch):
    rng = np.random.default_rng(0)
    rings = arc(rng, [0, 0], 1, n=100), arc(rng, [4, 0], 1, n=20), arc(rng, [2, 3], 1, n=100)
    X, truth = scene(*rings, rng.uniform(-2, 5, (60, 2)))
    monkeypatch.setattr(Proposer, "priors", lambda *_: {Proposer.ransac: 1})
    monkeypatch.setattr(PointPartition, "merge_order", None)
    model = AfCEC(2, family=Implicit(CIRCLE), noise=True, init=np.where(truth < 2, truth, -1), n_moves=12)
    assert centres(model.set_params(random_state=0).fit(X)) == [[0, 0], [2, 3]]
