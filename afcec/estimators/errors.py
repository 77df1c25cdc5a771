"""The standard errors of a cluster's parameters, given its points."""

from typing import Any

import numpy as np

from afcec._arrays import Array, finite, spread_evenly, triangular_factor
from afcec.density import Component
from afcec.density.form import MOST_ROWS, Offsets, form_error
from afcec.density.uncertainty import UNIDENTIFIABLE, Uncertainty, explained, with_profiles
from afcec.family.derivatives import bounds_of, in_parts, jacobian, named_gradients, numbers_of
from afcec.family.projection import VariableProjection

# The errors are measured on so many rows, and scaled to the rest.
_ROWS = 2000
_LEAST_SINGULAR_VALUE = 1e-9


@np.errstate(all="ignore")
def uncertainty_of(cluster: Any, X: Array, weights: Array, size: float) -> Uncertainty | None:
    """By the sandwich estimator, from some of the points of a cluster of this size. None if it has no way."""
    rows = spread_evenly(len(X), _ROWS)
    X, weights, linear = X[rows], weights[rows] * size / weights[rows].sum(), []
    if isinstance(cluster, Component) and len(X):
        U = (cluster.frame.enter(X) if cluster.frame else X)[:, cluster.explanatory_axes]
        outputs = cluster.function.outputs
        if outputs[0].family.is_exact and outputs[0].family.roughness(U.shape[1]) is None:
            variables = cluster._names(cluster.explanatory_axes)
            linear = [(jacobian(output, U), named_gradients(output, variables)) for output in outputs]
    elif hasattr(cluster, "residual_gradients") and len(X):
        linear = [(gradients := cluster.residual_gradients(X), np.eye(gradients.shape[1]))]
    if not linear or not linear[0][1].size:
        return None
    residuals = finite(cluster.residuals(X))
    parts = [_influences(*pair, own, weights) for pair, own in zip(linear, residuals.T, strict=True)]
    influences, blind = map(np.concatenate, zip(*parts, strict=True))
    form = 0.0
    if not isinstance(cluster, Component):
        rows = spread_evenly(len(X), MOST_ROWS)
        offsets = Offsets.of(cluster, X[rows], np.ones(X.shape[1]))
        form, shifts = form_error(offsets, gradients[None, rows], weights[rows])
        influences = np.hstack([influences, shifts])
    loadings, dof = triangular_factor(finite(influences.T)).T, max(size - linear[0][0].shape[1], 1)
    errors, notes = explained(loadings, {UNIDENTIFIABLE: blind})
    limits = np.full((len(errors), 2), np.nan)
    if isinstance(cluster, Component) and len(linear) == 1 and not cluster.function.family.is_linear:
        function = cluster.function
        points = U[None], (function(U) + residuals[:, 0])[None], weights[None] / cluster.residual_variance
        curve = VariableProjection(in_parts(function), *points, bounds_of(function))
        tables = linear[0][1], errors[None], notes[None], np.array([dof])
        limits = with_profiles(curve, numbers_of(function)[None], *tables)[0]
    return Uncertainty(errors, tuple(notes), (), dof, loadings, limits=limits, form_error=form)


def _influences(
    derivatives: Array, gradients: Array, residuals: Array, weights: Array
) -> tuple[Array, Array]:
    """What each point does to each parameter (P, n), and each one's part in the directions that none sees."""
    weighted = derivatives * np.sqrt(weights)[:, None]
    units = 1 / (np.hypot.reduce(weighted, axis=0) + 1e-300)
    _, sizes, turns = np.linalg.svd(triangular_factor(weighted * units))
    is_seen, scaled = sizes > _LEAST_SINGULAR_VALUE, gradients * units
    left = weighted * units @ turns[is_seen].T / sizes[is_seen]
    # A point draws the fit towards itself, so its residual is the one that it has when it is left out.
    leverages = np.minimum(np.sum(left**2, axis=1) / np.maximum(weights, 1), 0.9)
    influences = scaled @ turns[is_seen].T / sizes[is_seen] @ (left.T * residuals / (1 - leverages))
    return influences, scaled @ turns.T * ~is_seen / (np.abs(scaled).max(axis=1, keepdims=True) + 1e-300)
