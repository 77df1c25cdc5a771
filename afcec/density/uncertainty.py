"""How well the data determine one cluster's parameters."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from afcec._arrays import Array, by_value, frozen_array
from afcec.family.profiles import multiplier, profile

UNIDENTIFIABLE = "not determined: other values give the same curve at these points"
FLAT = "not determined: much larger or smaller values fit almost as well"
# A parameter depends on a direction if this share of its gradient lies along it.
_SHARE = 1e-4


@attrs.frozen
class Uncertainty:
    """Tables have a row for each of the cluster's free parameters. Those that older files lack are empty."""

    std_errors: Array = attrs.field(converter=frozen_array, eq=by_value)
    notes: tuple[str, ...]
    # Of shape (responses, coefficients, any): a root of the covariance of a regression's coefficients.
    roots: Array = attrs.field(converter=frozen_array, eq=by_value)
    spare_points: float  # its points, less its coefficients; infinite if its scatter is known
    # A root of the parameters' covariance. Its first `n_common` columns are errors that all clusters have.
    loadings: Array = attrs.field(default=(), converter=frozen_array, eq=by_value)
    n_common: int = 0
    limits: Array = attrs.field(default=(), converter=frozen_array, eq=by_value)  # NaN if symmetric
    dofs: Array = attrs.field(default=(), converter=frozen_array, eq=by_value)  # if not `spare_points`
    form_error: float = 0.0  # of a shape, which the errors allow for

    def multiplier(self, level: float) -> float:
        """The standard errors on either side of a curve that make a confidence band."""
        return float(multiplier(self.spare_points, level))


def explained(loadings: Array, reasons: Mapping[str, Array]) -> tuple[Array, Array]:
    """Standard errors from their loadings, and for each the first reason, if any, why it is infinite.

    Each reason has the shares of a parameter's gradient that it concerns, on its last axis.
    """
    errors = np.hypot.reduce(loadings, axis=-1, initial=0)
    applies = [(np.abs(shares) > _SHARE).any(axis=-1) for shares in reasons.values()]
    notes = np.array([*reasons, FLAT, ""], object)[
        np.argmax([*applies, ~np.isfinite(errors), errors >= 0], 0)
    ]
    return np.where(notes == "", errors, np.inf), notes


def with_profiles(
    curves: Any, numbers: Array, gradients: Array, errors: Array, notes: Array, dof: Array
) -> Array:
    """The limits (k, P, 2) of the parameters of k curves. Errors that would mislead are made infinite.

    `gradients` (P, p) are by the `numbers`. A parameter that has a NaN error is left symmetric.
    """
    if not (curves.n_nonlinear and np.array_equal(gradients.T @ gradients, np.eye(numbers.shape[1]))):
        return np.full((*errors.shape, 2), np.nan)
    limits, is_flat = profile(curves, numbers, errors[:, gradients.argmax(axis=0)], dof)
    limits, is_flat = limits[:, gradients.argmax(axis=1)], is_flat[:, gradients.argmax(axis=1)]
    errors[is_flat & (notes == "")], notes[is_flat & (notes == "")] = np.inf, FLAT
    # The place of a step has no slope, and yet has limits.
    is_jump = (
        (notes == UNIDENTIFIABLE)
        & np.isfinite(limits).all(axis=2)
        & ~np.isin(limits, curves.bounds).any(axis=2)
    )
    errors[is_jump] = (np.ptp(limits, axis=2) / 2 / multiplier(dof)[:, None])[is_jump]
    notes[is_jump] = ""
    return limits
