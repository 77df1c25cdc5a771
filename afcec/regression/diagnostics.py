"""Signs in the residuals that a fitted mixture of regressions is not the whole story."""

import math
from collections.abc import Iterator, Sequence
from functools import cache, partial
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from afcec._arrays import Array, Indices, rows_by_group, spread_evenly, sum_by_group
from afcec._notes import Note
from afcec.engine.floor import rounding_variance
from afcec.regression.component import RegressionComponent
from afcec.regression.estimates import SEPARATED

# A sign is reported at this many standard errors, which chance gives about once in 100,000 times.
_SURE = 4.3
# A sample's kurtosis has a short lower tail, so it needs fewer.
_SURE_BELOW = 3.0
# Among very many points the slightest flaw is sure, so it must also be this large.
_LEAST_CORRELATION = 0.2
_MOST_KURTOSIS = 2.6
_LEAST_RATIO_OF_SCATTER = 2.0
_LEAST_DESIGN_EFFECT = 1.5
# The median size of a standard normal error, which the widest stretch must pass.
_MEDIAN_SIZE = 0.674
# The stretches of a column in which the scatter is compared.
_STRETCHES = 4
# Clusters take turns along a column if the labels of neighbours are correlated by this much.
_IN_TURNS = 0.7
# In nats: the evidence that settles between two accounts of the residuals.
_EVIDENCE = 2.0
_FLAT_POWERS = np.array([3, 4, 6, 10, 20, 50])
# Two curves are crossed at so many places, at these fractions of the way from one to the other.
_PROBES = 100
_ACROSS = np.linspace(-0.5, 1.5, 41)
# In nats: how far the density must fall between curves that stand apart.
_LEAST_VALLEY = 0.2
# The share of neighbours that touch in a solid band.
_SOLID = 0.9
# A test rejects the model at this level.
RARE = 1e-3
# The share by which known errors may be off.
_TOLERATED_SIGMA = 0.15


def diagnose(
    curves: Sequence[RegressionComponent],
    X: Array,
    labels: Indices,
    groups: Indices | None,
    *,
    was_counted: bool,
) -> Iterator[Note]:
    """A sentence for each sign. `was_counted` says that the number of curves was found, and not given."""
    # Rows that tie in a column must not keep the table's order, which may be by cluster.
    order = np.random.default_rng(0).permutation(len(X))
    X, labels, has_groups = X[order], labels[order], groups is not None
    rounding, n_columns = cache(partial(rounding_variance, X)), len(curves[0].feature_names) if curves else 0
    halves = set[int]()
    for pair in combinations(range(len(curves)), 2) if was_counted else ():
        both, points = [curves[label] for label in pair], [X[labels == label] for label in pair]
        if _are_one_band(both, points):
            halves.update(pair)
            text = (
                f"Clusters {pair[0]} and {pair[1]} may be the halves of one even band, such as a thick "
                f"stroke or coarse rounding leaves. Try n_clusters={len(curves) - 1}."
            )
            yield Note("one-band", text, pair)
        elif not has_groups and _are_one_hump(both, points):
            text = (
                f"Clusters {pair[0]} and {pair[1]} nowhere stand apart, so they may be one curve whose "
                "errors follow none of the distributions. Try fewer clusters, or transform the response."
            )
            yield Note("one-hump", text, pair)
    # Among the many short curves of a screen, some would show a pattern by chance.
    fewest = _SURE**2 if len(curves) > _SURE**2 and not has_groups else 2 * _STRETCHES
    for label, (curve, rows) in enumerate(_with_rows(curves, labels)):
        if label in halves or len(rows) < fewest or curve.autocorrelation:
            continue
        scores = _scores(curve, own := X[rows])
        name = _column_of_pattern(curve, own, scores)
        if not (name or has_groups or len(rows) >= _SURE**2) or _shows_only_rounding(curve, own, rounding()):
            continue
        if groups is not None and not curve.spreads and _groups_differ(scores, groups[order[rows]]):
            text = (
                "The groups of {clusters} differ by more than its scatter explains, so its standard "
                "errors are too small, and the count may be too high. Name what differs in varying."
            )
            yield Note("groups-differ", text, [label])
        if name:
            text = (
                f"The residuals of {{clusters}} follow a pattern along {name}, so its errors are too small. "
                "Either its curve misses its points, or they drift: see autocorrelation."
            )
            yield Note("misfit", text, [label])
        elif (
            len(rows) < _SURE**2
            or curve._law.law.is_discrete
            or len(curve._split(own)[1].censored)
            or _is_solid(own[:, :n_columns])
        ):
            continue  # None of these has residuals of one shape all along the curve.
        elif name := _column_of_changing_scatter(curve, own):
            text = (
                f"The scatter of {{clusters}} changes along {name} in a way that {curve._law.law.name} "
                "errors do not, so its standard errors may be wrong. Give sigma, or try other errors."
            )
            yield Note("scatter", text, [label])
        elif was_counted and any(map(_is_two_humped, np.nan_to_num(curve._standardised(own)).T)):
            text = (
                "The residuals of {clusters} are flat or two-humped, so it may be two curves that lie "
                f"close together. Try n_clusters={len(curves) + 1}{'' if has_groups else ', or give groups'}."
            )
            yield Note("two-humped", text, [label])
    clustered = labels >= 0
    for axis in curves[0].explanatory_axes if was_counted and len(curves) > 1 and not curves[0].gate else ():
        indicators = labels[clustered, None] == np.arange(len(curves))
        if _neighbours_agree(X[clustered, axis], indicators, _IN_TURNS):
            text = (
                f"The clusters take turns along {curves[0].feature_names[axis]}, so they may be pieces of "
                "one curve that the formula cannot follow. Try another formula or family."
            )
            yield Note("pieces", text, range(len(curves)))


def on_autocorrelation(curves: Sequence[RegressionComponent]) -> Iterator[Note]:
    """That errors were found to be correlated, which the data cannot tell from a curve that misses."""
    if labels := [i for i, curve in enumerate(curves) if curve.autocorrelation > _LEAST_CORRELATION]:
        text = (
            "The residuals of {clusters} follow a pattern, as drift would leave them, or a curve that "
            "misses its points. The standard errors allow for it. If it is drift, autocorrelation=True "
            "ends this warning."
        )
        yield Note("misfit", text, labels)


def on_weights(
    curves: Sequence[RegressionComponent], X: Array, labels: Indices, weights: Array, total: float
) -> Iterator[Note]:
    """What weights are taken for, as a warning if the residuals are likelier with variances of 1 / weight."""
    if not curves or not np.ptp(weights):
        return
    members = list(_with_rows(curves, labels))
    squares = np.nan_to_num(np.vstack([curve.residuals(X[rows]) for curve, rows in members])) ** 2
    weights = np.concatenate([weights[rows] for _, rows in members])
    relative = weights / np.exp(np.log(weights).mean())
    with np.errstate(all="ignore"):
        gain = len(weights) / 2 * np.log(squares.sum(axis=0) / (relative @ squares)).sum()
    taken = f"Weights count repeated rows, so the standard errors are those of {total:g} rows."
    if gain > _EVIDENCE:
        text = (
            f"{taken} But these look like precisions, 1/sigma², and then the count and the errors are wrong. "
            "Pass sigma in their place."
        )
        yield Note("weights", text)
    else:
        yield Note(
            "weights", f"{taken} If they are precisions, 1/sigma², pass sigma in their place.", warns=False
        )


def on_sigma(curves: Sequence[RegressionComponent], X: Array, labels: Indices) -> Iterator[Note]:
    """That the residuals are not of the size that known errors give them."""
    from scipy.special import chdtr

    for label, (curve, rows) in enumerate(_with_rows(curves, labels)):
        if not curve._law.is_absolute or not curve._law.law.is_least_squares:
            return
        own = X[rows]
        is_exact = curve._split(own)[1].is_exact
        squares = np.sum(curve._standardised(own[is_exact]) ** 2)
        freedom = is_exact.sum() - curve.n_parameters
        freedom -= curve._fitted_effects(own)
        ratio = math.sqrt(squares / max(freedom, 1))
        if abs(chdtr(freedom, squares) - 0.5) > 0.5 - RARE and abs(ratio - 1) > _TOLERATED_SIGMA:
            text = (
                f"The residuals of cluster {label} are {ratio:.3g} times as large as sigma says (chi² is "
                f"{squares:.4g} on {freedom:g} degrees of freedom). The standard errors take sigma as "
                "right. If it is only relative, multiply it by that factor. For outliers, try "
                "errors='student'."
            )
            yield Note("sigma", text, [label])


def _with_rows(curves: Sequence[RegressionComponent], labels: Indices) -> Iterator[tuple[Any, Indices]]:
    return zip(curves, rows_by_group(labels + 1, len(curves) + 1)[1:], strict=True)


def _shows_only_rounding(curve: RegressionComponent, X: Array, rounding: Array) -> bool:
    """Rounding leaves patterns of its own."""
    if curve._law.law.is_discrete or curve._law.is_absolute:
        return SEPARATED in curve._known.notes
    residuals = curve.residuals(X)
    least = np.maximum(curve._law.least**2, rounding[list(curve.dependent_axes)])
    return bool((residuals.var(axis=0) < 1.25 * least).any())


def _is_solid(X: Array) -> bool:
    """Whether the points fill a band of a grid, one to a cell, as the pixels of a stroke do."""
    steps = np.diff(X[np.lexsort(X.T[::-1])], axis=0)
    gaps = steps[~steps[:, :-1].any(axis=1), -1]
    return 3 * len(gaps) > len(X) and np.isclose(gaps, gaps.min()).mean() > _SOLID and gaps.min() > 0


def _scores(curve: RegressionComponent, X: Array) -> Array:
    """The scores (n, r). Unlike residuals, they average zero all along the curve under any law."""
    (U, observed), law, scatter = curve._split(X), curve._law, curve._scatter[None]
    values = curve._own_values(U, observed)
    with np.errstate(all="ignore"):
        scores = law.scoring(scatter, observed, values)[0] * law.deviations(scatter, observed, values)
    return np.nan_to_num(scores[0].T).clip(-3, 3)  # type: ignore[no-any-return]


def _groups_differ(scores: Array, groups: Indices) -> bool:
    """By the F test of a one-way analysis of variance."""
    from scipy.special import fdtrc

    numbers, sizes = np.unique(groups, return_inverse=True, return_counts=True)[1:]
    means = sum_by_group(scores.T, numbers) / sizes
    freedoms = len(sizes) - 1, len(numbers) - len(sizes)
    with np.errstate(all="ignore"):
        between = (means.T - scores.mean(axis=0)).T ** 2 @ sizes / freedoms[0]
        ratios = between * freedoms[1] / np.sum((scores.T - means[:, numbers]) ** 2, axis=1)
    return bool(((fdtrc(*freedoms, ratios) < RARE) & (ratios > _LEAST_DESIGN_EFFECT)).any())


def _column_of_pattern(curve: RegressionComponent, X: Array, scores: Array) -> str | None:
    axes = (a for a in curve.explanatory_axes if _neighbours_agree(X[:, a], scores, _LEAST_CORRELATION))
    return next((curve.feature_names[axis] for axis in axes), None)


def _column_of_changing_scatter(curve: RegressionComponent, X: Array) -> str | None:
    """By the test of Kruskal and Wallis on the sizes of the residuals."""
    sizes = np.linalg.norm(np.nan_to_num(curve._standardised(X)), axis=1)
    ranks = (sizes.argsort().argsort() + 0.5) / len(X) - 0.5
    for axis in curve.explanatory_axes:
        stretches = np.array_split(X[:, axis].argsort(kind="stable"), _STRETCHES)
        statistic = sum(12 * len(rows) * ranks[rows].mean() ** 2 for rows in stretches)
        medians = [np.median(sizes[rows]) for rows in stretches]
        is_large = max(medians) > max(_LEAST_RATIO_OF_SCATTER * min(medians), _MEDIAN_SIZE)
        if is_large and statistic > _SURE**2 + 2 * _STRETCHES:
            return curve.feature_names[axis]
    return None


def _is_two_humped(residuals: Array) -> bool:
    """Whether they are flatter than normal, yet not an even band."""
    z, n = residuals / np.sqrt(np.mean(residuals**2)), len(residuals)
    if np.mean(z**4) >= min(3 - _SURE_BELOW * math.sqrt(24 / n), _MOST_KURTOSIS):
        return False
    offsets = np.linspace(0.5, 0.99, 50)[:, None]
    variances = 1 - offsets**2
    humps = np.logaddexp(*(-((z + side * offsets) ** 2) / (2 * variances) for side in (-1, 1)))
    two_normals = np.sum(humps - np.log(8 * np.pi * variances) / 2, axis=1).max()
    return bool(two_normals > _log_likelihood_if_flat(z) - _EVIDENCE)


def _are_one_band(pair: Sequence[RegressionComponent], points: Sequence[Array]) -> bool:
    """Whether an even band about the mean of two curves is likelier than they are."""
    X, law = np.vstack(points), pair[0]._law
    is_plain = not (law.law.is_discrete or law.recording.is_censored or pair[0].spreads)
    if not is_plain or len(law.least) > 1 or not min(map(len, points)):
        return False
    from_middle = sum(curve.residuals(X) * len(own) / len(X) for curve, own in zip(pair, points, strict=True))
    return bool(
        _log_likelihood_if_flat(np.ravel(from_middle)) > _log_mixture(pair, points, X).sum() + _EVIDENCE
    )


def _are_one_hump(pair: Sequence[RegressionComponent], points: Sequence[Array]) -> bool:
    """Whether their joint density has no valley between two curves, anywhere along them."""
    X, law = np.vstack(points), pair[0]._law
    if law.law.is_discrete or not min(map(len, points)):
        return False
    rows = X[spread_evenly(len(X), _PROBES)]
    rows = rows[pair[0]._split(rows)[1].is_exact]
    start, end = (rows[:, curve.dependent_axes] - curve.residuals(rows) for curve in pair)
    probes = np.repeat(rows[None], len(_ACROSS), axis=0)
    probes[..., pair[0].dependent_axes] = start + _ACROSS[:, None, None] * (end - start)
    profiles = _log_mixture(pair, points, np.concatenate(probes)).reshape(len(_ACROSS), -1)
    rims = np.minimum(np.maximum.accumulate(profiles), np.maximum.accumulate(profiles[::-1])[::-1])
    return not (profiles < rims - _LEAST_VALLEY).any()


def _log_mixture(pair: Sequence[RegressionComponent], points: Sequence[Array], X: Array) -> Array:
    """The log-density at X of two curves, in the shares of their points."""
    log_shares = np.log([len(own) / sum(map(len, points)) for own in points])
    joint = [curve.log_density(X) + share for curve, share in zip(pair, log_shares, strict=True)]
    return np.logaddexp(*joint)  # type: ignore[no-any-return]


def _log_likelihood_if_flat(residuals: Array) -> float:
    """Under the likeliest of the generalised normal laws with a flat top."""
    from scipy.special import gammaln

    largest = np.abs(residuals).max()
    with np.errstate(all="ignore"):
        moments = np.mean(np.abs(residuals / largest) ** _FLAT_POWERS[:, None], axis=1)
        log_widths = np.log(2 * largest) + np.log(_FLAT_POWERS * moments) / _FLAT_POWERS
    return float(-len(residuals) * np.min(log_widths + gammaln(1 + 1 / _FLAT_POWERS) + 1 / _FLAT_POWERS))


def _neighbours_agree(position: Array, columns: NDArray[Any], least: float) -> bool:
    """Whether values that are next to each other in position are correlated."""
    ordered = columns[position.argsort(kind="stable")].astype(np.float64)
    ordered -= ordered.mean(axis=0)
    products, total = np.sum(ordered[1:] * ordered[:-1], axis=1), np.sum(ordered**2) + 1e-300
    # Durbin and Watson's estimate, on Fisher's scale, where even a few points can be sure of a strong one.
    correlation = min(1 - np.sum(np.diff(ordered, axis=0) ** 2) / (2 * total), 0.999)
    return bool(correlation > least and math.atanh(correlation) * total > _SURE * np.linalg.norm(products))
