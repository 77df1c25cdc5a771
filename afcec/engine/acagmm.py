"""Expectation-maximisation for AcaGMM, the paper's rival."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from afcec._arrays import Array, Labels, centred, covariance_root, log_sum
from afcec.density import Density, Gaussian, GaussianComponent, Mixture, ParabolicComponent
from afcec.density.covariance import Full
from afcec.density.parabola import projections, straighten
from afcec.family import least_squares

# Points with less of their weight in a component than this are left out of its fit.
_NEGLIGIBLE = 1e-6


class Iterate(NamedTuple):
    """A mixture, and the mean log-likelihood of its true density."""

    log_likelihood: float
    mixture: Mixture


def iterates(
    X: Array, weights: Array, labels: Labels, floor: Array, names: tuple[str, ...]
) -> Iterator[Iterate]:
    """The endless run of EM from a partition. Its likelihood need not rise."""
    claims = (labels == np.unique(labels)[:, None]).astype(np.float64)
    while True:
        sizes = claims @ weights
        # A component needs more points than a parabola in its frame can pass through.
        kept = (sizes > X.shape[1] + 2) | (np.arange(len(sizes)) == sizes.argmax())
        components = [
            _maximise(X[rows], (claim * weights)[rows], floor, names)
            for claim in claims[kept]
            for rows in [claim > _NEGLIGIBLE * claim.max()]
        ]
        mixture = Mixture(sizes[kept] / sizes[kept].sum(), tuple(components))
        densities, scores = (
            np.stack([log_scores(c, X) for c in components], axis=1) + np.log(mixture.weights)[:, None]
        )
        yield Iterate(float(np.average(log_sum(densities), weights=weights)), mixture)
        # As published, points are shared out by the original score.
        claims = np.exp(scores - log_sum(scores))


def log_scores(component: Density, X: Array) -> tuple[Array, Array]:
    """The log of a component's density, and of its original score. In one dimension they are the same."""
    if isinstance(component, ParabolicComponent):
        return component.log_scores(X)
    return (density := component.log_density(X)), density


def _maximise(X: Array, weights: Array, floor: Array, names: tuple[str, ...]) -> Density:
    spread, centre = centred(X, weights)
    root = covariance_root(spread, weights)
    if X.shape[1] == 1:
        return GaussianComponent(Full(), Gaussian.clamped(centre, root, floor), names)
    principal = np.linalg.svd(root)[2]
    # A deep parabola is longest along its axis of symmetry, so either of the first two may be x.
    options = []
    for axes in principal, principal[[1, 0, *range(2, len(centre))]]:
        local = axes @ spread.T
        coefficients, (b,), _ = least_squares.solve(local[:1].T ** 2, local[1:2].T, weights)
        a, x, y = coefficients.item(), local[0], local[1] - b
        local[0], local[1], _ = straighten(a, x, y, projections(a, x, y)[0])
        variances = np.maximum(local**2 @ weights / weights.sum(), axes**2 @ floor)
        options.append(ParabolicComponent(centre, axes, a, float(b), np.sqrt(variances), names))
    return min(options, key=lambda option: np.log(option.deviations).sum())
