import numpy as np
import pytest
from hypothesis import given, settings
from sklearn.metrics import adjusted_rand_score

from afcec import CEC, AcaGMM, AfCEC
from afcec_families import Spline, Symbolic
from support import seeds

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

rng = np.random.default_rng(0)
u, TRUTH = rng.uniform(-1, 1, 300), np.arange(300) % 2
NOISE = rng.normal(0, 0.06, 300)
X = np.column_stack([u, 0.3 * u + 2 * TRUTH + NOISE])

FAMILIES = {name: name for name in ("linear", "quadratic", "cubic", "polynomial")}
FAMILIES |= {"spline": Spline(4), "symbolic": "a*x1**2 + b*x1", "nonlinear": "a*tanh(k*(x1 - m)) + b*x1"}


def fit(name, points, k=2, **options):
    family = FAMILIES[name]
    if name in ("symbolic", "nonlinear"):
        family = Symbolic(family, [f"x{i}" for i in range(1, max(points.shape[1], 2))])
    effort = {"n_moves": 3, "n_init": 1} if name in ("spline", "nonlinear") else {"n_moves": 10, "n_init": 2}
    model = AfCEC(k, family=family, random_state=0, **effort).fit(points, **options)
    assert_valid(model, points)
    return model


def assert_valid(model, points):
    assert np.isfinite([model.cost_, *model.cost_history_[-1:]]).all()
    assert not np.isnan(model.score_samples(points)).any()
    np.testing.assert_allclose(model.predict_proba(points).sum(axis=1), 1)
    assert 0 <= model.labels_.min() <= model.labels_.max() < model.n_clusters_
    assert np.isfinite(model.sample(20)[0]).all()
    assert "nan" not in model.summary()


def ways_to_write(curve):
    """Two copies of a curve, one above the other, in each of the forms that data comes in."""
    X = np.column_stack([u, curve + 2 * TRUTH + NOISE])
    return {
        "pixels": (X * 12).round().astype(int),
        "rounded": X.round(1),
        "noise-free": np.column_stack([u, curve + 2 * TRUTH]),
        "flat": np.column_stack([u, 2.5 * TRUTH]),
        "constant column": np.column_stack([X, np.full(300, 0.1)]),
        "duplicated column": X[:, [0, 1, 0]],
        "map coordinates": X + 1e9,
        "tiny units": X * 1e-9,
        "huge units": X * 1e9,
        "unlike scales": X * [1e6, 1],
        "far groups": X + 1e6 * TRUTH[:, None],
        "outlier": np.vstack([X, [1e12, -1e12]]),
        "float32": X.astype(np.float32),
        "strided": np.repeat(X, 2, axis=1)[:, ::2],
    }


SEPARABLE, STEPS = ways_to_write(0.3 * u), ways_to_write(0.4 * np.tanh(5 * (u - 0.2)))


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("case", SEPARABLE)
def test_two_curves_are_found_however_they_are_written(name, case):
    points = (STEPS if name == "nonlinear" else SEPARABLE)[case]
    points.flags.writeable = False
    model = fit(name, points)
    assert adjusted_rand_score(TRUTH, model.labels_[:300]) == 1
    if case in ("far groups", "outlier"):
        assert max(np.linalg.det(c.covariance) * c.residual_variance for c in model.components_) < 0.002
    if name == "nonlinear" and points.shape[1] == 2 and case != "flat":
        unit = np.ptp(points[:300:2, 0]) / np.ptp(u[::2])
        rates = [abs(c.function.parameters["k"]) * unit for c in model.components_]
        np.testing.assert_allclose(rates, 5, rtol=0.25)


@pytest.mark.parametrize("name", FAMILIES)
def test_no_cluster_collapses_onto_a_row_of_pixels(name):
    model = fit(name, SEPARABLE["pixels"], 6)
    assert min(c.residual_variance for c in model.components_) >= 1 / 12 - 1e-12


DEGENERATE = {
    "all equal": np.full((40, 2), 3.3),
    "all zero": np.zeros((40, 2)),
    "mostly duplicates": np.vstack([X[:3].repeat(60, axis=0), X[:20]]),
    "three points": X[:3],
    "wide": rng.normal(size=(4, 9)),
}


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("case", DEGENERATE)
def test_degenerate_data_gives_a_finite_model(name, case):
    assert np.isfinite(fit(name, DEGENERATE[case], "auto").score(DEGENERATE[case]))


@pytest.mark.parametrize("name", FAMILIES)
def test_zero_weights_and_a_mapped_array(name, tmp_path):
    np.save(tmp_path / "X.npy", np.vstack([X, rng.normal(0, 9, (50, 2))]))
    model = fit(name, np.load(tmp_path / "X.npy", mmap_mode="r"), sample_weight=np.arange(350) < 300)
    assert model.cost_ == pytest.approx(fit(name, X).cost_)


@pytest.mark.slow
@settings(max_examples=80)
@given(seeds)
def test_random_degeneracies_give_a_valid_model(seed):
    rng = np.random.default_rng(seed)
    n, d = rng.choice([1, 2, 5, 12, 40, 150]), rng.integers(1, 5)
    points = rng.normal(size=(n, d)) + rng.choice([0, 5, 1e6]) * rng.integers(2, size=(n, 1))
    for flaw in rng.integers(7, size=3):
        column, rows = rng.integers(d), rng.random(n) < rng.random()
        match flaw:
            case 0:
                points[rows, column] = points[0, column]
            case 1:
                points[rows] = points[0]
            case 2:
                points[:, column] = points[:, 0] * rng.normal()
            case 3:
                points = points.round(rng.integers(2))
            case 4:
                points[0, column] = 1e12
    points = (points + rng.choice([0, 1e9], d, p=[0.8, 0.2])) * 10.0 ** rng.choice([-9, 0, 0, 9], d)
    k = [1, 3, "auto"][rng.integers(3)]
    model = [
        AfCEC(k, family=rng.choice(["linear", "quadratic", "cubic", "polynomial"]), n_moves=10),
        AfCEC(k, family=Spline(3), n_moves=2, n_init=1),
        CEC(k, covariance_type=rng.choice(["full", "diag", "spherical"]), n_moves=10),
        AcaGMM(3, n_init=1, max_iter=15),
    ][rng.choice(4, p=[0.5, 0.15, 0.2, 0.15])]
    weights = [None, rng.integers(3, size=n) + (np.arange(n) == 0), rng.random(n) ** 8][rng.integers(3)]
    assert_valid(model.set_params(random_state=0).fit(points, sample_weight=weights), points)
