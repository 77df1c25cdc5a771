import numpy as np
import pytest

from afcec.manifolds.junctions import cross, junctions
from afcec.manifolds.splines import SplineCurve
from afcec.manifolds.tubes import Tube


def tube(start, stop, rate=10.0):
    """Evenly spaced points about a straight line, with a thickness of 0.1."""
    spline = SplineCurve.through(np.array([start, stop], float))
    stations = np.arange(0, spline.line.length, 2 / rate)
    return Tube(
        spline, stations, np.full(len(stations), rate), np.full(len(stations), 0.01), 2 * len(stations)
    )


BAR = tube((0, 0), (20, 0))


@pytest.mark.parametrize(
    ("other", "meets", "crosses"),
    [
        pytest.param(tube((10, 0.1), (10, 9)), True, False, id="T"),
        pytest.param(tube((20, 0), (25, 9)), True, False, id="corner"),
        pytest.param(tube((10, 0.45), (10, 9)), False, False, id="short of it"),
        pytest.param(
            tube((10, 0.45), (10, 40), rate=2.5), True, False, id="short of it by one of its own gaps"
        ),
        pytest.param(tube((0, 0.5), (20, 0.5)), False, False, id="beside it"),
        pytest.param(tube((10, -5), (10, 5)), False, True, id="across it"),
        pytest.param(tube((10, 0), (10, 9), rate=300), False, False, id="far denser"),
    ],
)
def test_curves_meet_where_an_end_reaches_one_like_it(other, meets, crosses):
    assert any(junction.closeness >= 1 for junction in junctions([BAR, other])) == meets
    assert cross(other, BAR) == crosses
