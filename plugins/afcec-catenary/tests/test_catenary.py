import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import afcec
from afcec.testing import check_family


def test_the_contract():
    check_family("catenary")


def test_a_taut_cable_is_found_at_map_coordinates():
    x = np.linspace(500_000, 500_300, 200)
    fitted = afcec.get_family("catenary").fit(x, 1500 * np.cosh((x - 500_400) / 1500))
    assert fitted.parameters["a"] == pytest.approx(1500, rel=1e-4)
    assert fitted.parameters["x0"] == pytest.approx(500_400, abs=0.1)


def test_crossing_cables_are_separated():
    rng = np.random.default_rng(0)
    x, cable = rng.uniform(0, 10, 1500), np.arange(1500) % 3
    a, x0, lowest = np.array([[3.5, 5, 0], [6, 3, 0.7], [10, 7, 1.2]])[cable].T
    X = np.column_stack([x, rng.normal(lowest + a * (np.cosh((x - x0) / a) - 1), 0.03)])
    model = afcec.AfCEC(3, family="catenary", random_state=0).fit(X)
    assert adjusted_rand_score(cable, model.labels_) > 0.8
    found = sorted(component.function.parameters["a"] for component in model.components_)
    np.testing.assert_allclose(found, [3.5, 6, 10], rtol=0.02)
