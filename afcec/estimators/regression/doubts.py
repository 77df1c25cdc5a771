"""Signs that a fitted mixture of regressions is not the whole story."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from afcec._arrays import Array, Indices
from afcec.density.regression import RegressionComponent
from afcec.engine.floor import rounding_variance

# A sign is reported at this many standard errors, which chance gives about once in 100,000 times.
# A sample's kurtosis has a short lower tail, so it needs fewer.
_SURE, _SURE_BELOW = 4.3, 3.0
# Among very many points the slightest flaw is sure, so it must also be this large.
_LEAST_CORRELATION, _MOST_KURTOSIS = 0.2, 2.6
# Clusters take turns along a column if the labels of neighbours are correlated by this much.
_IN_TURNS = 0.7


def doubts(
    curves: Sequence[RegressionComponent], X: Array, labels: Indices, *, was_counted: bool
) -> Iterator[str]:
    """A sentence for each sign. `was_counted` says that the number of curves was found, and not given."""
    # Rows that tie in a column must not keep the table's order, which may be by cluster.
    order = np.random.default_rng(0).permutation(len(X))
    X, labels = X[order], labels[order]
    rounding = rounding_variance(X)
    for label, curve in enumerate(curves):
        own = X[labels == label]
        standard, n = np.nan_to_num(curve._standardised(own)), len(own)
        if n < 2 or (standard.std(axis=0) < 0.8).any():  # The floor is wider than its residuals.
            continue
        # Rounding leaves patterns of its own.
        if (curve.residuals(own).var(axis=0) < 1.25 * rounding[list(curve.dependent_axes)]).any():
            continue
        ranks = standard.argsort(axis=0).argsort(axis=0)
        for axis in curve.explanatory_axes:
            if _neighbours_agree(own[:, axis], ranks, _LEAST_CORRELATION):
                yield (
                    f"The residuals of cluster {label} follow a pattern along {curve.feature_names[axis]}, "
                    "so its curve misses its points, and its errors are too small. Try another formula."
                )
                break
        else:
            kurtosis = (np.mean(standard**4, axis=0) / np.mean(standard**2, axis=0) ** 2).min()
            if was_counted and kurtosis < min(3 - _SURE_BELOW * np.sqrt(24 / n), _MOST_KURTOSIS):
                yield (
                    f"The residuals of cluster {label} are flat or two-humped, so it may be two curves "
                    f"that lie close together. Try n_clusters={len(curves) + 1}, or give groups."
                )
    clustered = labels >= 0
    for axis in curves[0].explanatory_axes if was_counted and len(curves) > 1 else ():
        if _neighbours_agree(
            X[clustered, axis], labels[clustered, None] == np.arange(len(curves)), _IN_TURNS
        ):
            yield (
                f"The clusters take turns along {curves[0].feature_names[axis]}, so they may be pieces of "
                "one curve that the formula cannot follow. Try another formula or family."
            )


def _neighbours_agree(position: Array, columns: NDArray[Any], least: float) -> bool:
    """Whether values that are next to each other in position are correlated."""
    ordered = columns[position.argsort(kind="stable")].astype(np.float64)
    ordered -= ordered.mean(axis=0)
    correlation = np.sum(ordered[1:] * ordered[:-1]) / (np.sum(ordered**2) or 1)
    return bool(correlation > max(least, _SURE / np.sqrt(len(ordered))))
