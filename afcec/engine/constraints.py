"""Linear constraints that hold parameters equal in several curves."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from afcec._arrays import Array


def differences(gradients: Sequence[Array]) -> Array:
    """From each curve's gradients (s, any), those of its parameters less the curve's before it."""
    from scipy.linalg import block_diag

    every = block_diag(*gradients).reshape(len(gradients), len(gradients[0]), -1)
    return np.diff(every, axis=0).reshape(-1, every.shape[2])  # type: ignore[no-any-return]


def solve_constraints(constraints: Array, targets: Array) -> tuple[Array, Array]:
    """The shortest step that meets them, and an orthonormal basis of the steps that keep them."""
    from scipy.linalg import null_space

    lengths = np.linalg.norm(constraints, axis=1) + 1e-300
    constraints = constraints / lengths[:, None]
    return np.linalg.lstsq(constraints, targets / lengths)[0], null_space(constraints)
