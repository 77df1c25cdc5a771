"""What a paper reports of fitted curves, besides their parameters: calibration, and tests."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from afcec._arrays import Array, Indices, rows_by_group
from afcec.estimators.table import NO_COVARIANCE, Estimates, at_share, gathered
from afcec.family.profiles import multiplier
from afcec.regression.component import RegressionComponent

# The places at which a curve is read backwards, on an even and on a logarithmic scale.
_PLACES, _PLACES_IF_GROUPS_DIFFER = 1000, 40
# The correlations between more curves than these are left out of a test.
_MOST_CORRELATED = 500
# In widths of an interval: the values of a parameter that a test tries as the common one.
_SHARES = np.linspace(-8, 8, 1601)


class FTest(NamedTuple):
    """The result of an F test."""

    statistic: float
    p_value: float
    dof: tuple[float, float]  # of the numerator and of the denominator

    @classmethod
    def of(cls, statistic: float, numerator: float, denominator: float) -> "FTest":
        """With its p-value."""
        from scipy.special import fdtrc

        p_value = float(fdtrc(numerator, min(denominator, 1e9), statistic))
        return cls(float(statistic), p_value, (float(numerator), float(denominator)))


@np.errstate(all="ignore")
def equality(every: Sequence[Estimates], name: str, has_one_scatter: bool) -> FTest:
    """Whether a parameter is the same in all curves, by Wald's test on the scale of each one's profile."""
    keys = [(label, name) for label, own in enumerate(every) if name in own.names]
    keys = [key for key in keys if 0 < gathered(every, [key])[0][0, 1] < np.inf]
    if len(keys) < 2:
        raise ValueError(f"A test needs two curves in which {name!r} is free and determined.")
    parts = [gathered(every, [key]) for key in keys]
    figures, dofs, k = np.vstack([own[0] for own in parts]), np.hstack([own[2] for own in parts]), len(keys)
    if np.isnan(gathered(every, keys[:2])[1]).any():
        raise ValueError(NO_COVARIANCE)
    paths = at_share(figures, _SHARES[:, None]).T
    trials = np.linspace(figures[:, 0].min(), figures[:, 0].max(), 400)
    trials = np.append(
        trials, np.quantile(paths[:, np.abs(_SHARES) <= 1], np.linspace(0, 1, 400), method="lower")
    )
    z = np.array([np.interp(trials, path, _SHARES) for path in paths]) * multiplier(dofs)[:, None]
    errors = figures[:, 1]
    solved = (
        z if k > _MOST_CORRELATED else np.linalg.pinv(gathered(every, keys)[1] / np.outer(errors, errors)) @ z
    )
    statistic = np.nanmin(np.sum(z * solved, axis=0)) / (k - 1)
    if has_one_scatter:
        return FTest.of(statistic, k - 1, dofs.min())
    # Each curve has measured its own scatter, as in Welch's analysis of variance.
    doubt = np.sum((1 - errors**-2 / np.sum(errors**-2)) ** 2 / dofs) / (k * k - 1)
    return FTest.of(statistic / (1 + 2 * (k - 2) * doubt), k - 1, 1 / (3 * doubt))


@np.errstate(all="ignore")
def lack_of_fit(
    curves: Sequence[RegressionComponent], X: Array, labels: Indices, weights: Array
) -> FTest | None:
    """The residuals' means at each x against their scatter about those. None unless x is replicated."""
    is_plain = not any(c._effects or c._law.law.is_discrete or c._law.recording.is_censored for c in curves)
    if not (curves and is_plain and len(curves[0].dependent_axes) == 1 and (weights == 1).all()):
        return None
    X, labels = X[labels >= 0], labels[labels >= 0]
    places = np.ascontiguousarray(np.column_stack([labels, X[:, curves[0].explanatory_axes]]))
    cells = np.unique(places.view(f"V{places[0].nbytes}"), return_inverse=True)[1].ravel()
    n_cells, scores = cells.max() + 1, np.empty(len(X))
    dof = n_cells - sum(curves[label].function.n_parameters for label in np.unique(labels)), len(X) - n_cells
    if min(dof) < 1:
        return None
    for curve, rows in zip(curves, rows_by_group(labels), strict=False):
        scores[rows] = curve._standardised(X[rows])[:, 0]
    pure = np.sum((scores - (np.bincount(cells, scores) / np.bincount(cells))[cells]) ** 2)
    return FTest.of((scores @ scores - pure) / dof[0] / (pure / dof[1]), *dof) if pure > 0 else None


@np.errstate(all="ignore")
def read_backwards(curve: RegressionComponent, responses: Array, is_exact: bool) -> list[list[Any]]:
    """For each response: its x, the error of that, the x whose intervals hold the response, and a note."""
    (low,), (high,) = curve._extent
    count = _PLACES_IF_GROUPS_DIFFER if curve.spreads and not is_exact else _PLACES
    grid = np.linspace(2 * low - high if low < 0 else 0, 2 * high - low, count)
    grid = np.union1d(grid, np.geomspace(low / 1e3 or high / 1e9, high * 100, count)) if low >= 0 else grid
    grid = np.union1d(grid, np.linspace(low, high, count))
    grid = grid[np.isfinite(curve.function(grid))]
    recording = curve._law.recording
    typical: Any = dict.fromkeys({"sigma", "trials"} & set(recording.known), recording.typical)
    values, edges = (
        curve.function(grid),
        curve.band(grid) if is_exact else curve.prediction_interval(grid, **typical),
    )
    return [_read_one(curve, grid, values, np.array(edges), y) for y in responses.tolist()]


def _read_one(curve: RegressionComponent, grid: Array, values: Array, edges: Array, y: float) -> list[Any]:
    from scipy.optimize import brentq

    crossings = np.flatnonzero(np.diff(values > y))
    is_measured = (grid[crossings + 1] >= curve._extent[0, 0]) & (grid[crossings] <= curve._extent[1, 0])
    if len(crossings := crossings[is_measured] if is_measured.any() else crossings) != 1:
        return [
            np.nan,
            np.inf,
            -np.inf,
            np.inf,
            f"{'several' if len(crossings) else 'no'} x give this response",
        ]
    i = crossings[0]
    x = brentq(lambda x: curve.function([x])[0] - y, grid[i], grid[i + 1], xtol=1e-300, rtol=1e-13)
    slope, beyond = (
        (values[i + 1] - values[i]) / (grid[i + 1] - grid[i]),
        np.maximum(edges[0] - y, y - edges[1]),
    )
    reach = np.interp(x, grid, edges[1] - edges[0]) / 2 / abs(slope)
    limits = []
    for side, way in (-1, slice(i, None, -1)), (1, slice(i + 1, None)):
        places, gaps = np.append(x, grid[way]), np.append(-reach * abs(slope), beyond[way])
        last = int(np.argmax(gaps > 0))
        limits.append(
            np.interp(0, gaps[last - 1 : last + 1], places[last - 1 : last + 1]) if last else side * np.inf
        )
    return [x, reach / curve._known.multiplier(0.95), *limits, "" if is_measured.any() else "beyond the data"]
