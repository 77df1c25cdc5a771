"""Many rough shapes of one candidate, each through a few points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from afcec._arrays import Array, Mask
from afcec.engine import settings
from afcec.family import FunctionFamily
from afcec.family.batches import Batch


class Sketches(NamedTuple):
    """What g shapes make of n points. Lengths are in units of the candidate's choice."""

    shapes: Sequence[Any]  # to start from next time: `n_across` of them for each sketch, or none
    distances: Array  # (g, n), across each shape
    n_across: int
    places: Array  # (n, any): coordinates whose spread says how far a shape extends
    n_along: int
    log_unit: Array | float  # the logarithm of the volume that those units span at each point


def along_functions(
    family: FunctionFamily, U: Array, y: Array, units: Array, inliers: Mask, earlier: Sequence[Any]
) -> tuple[Sequence[Any], Array]:
    """Fit responses (r, n), in `units` that broadcast to them. Returns the functions and the distances."""
    batch, (g, n), r = Batch.of(family, U), inliers.shape, len(y)
    if not earlier:
        starts = [batch.starts(response, g) for response in y]
        earlier = starts[0] if r == 1 else [start[i] for i in range(g) for start in starts]
    weights = inliers[:, None] * np.broadcast_to((units.min(axis=1, keepdims=True) / units) ** 2, y.shape)
    functions, values = batch.refit(earlier, np.tile(y, (g, 1)), weights.reshape(-1, n), settings.NEW_STEPS)
    errors = (y - values.reshape(g, r, n)) / units
    return functions, np.sqrt(np.einsum("grn,grn->gn", errors, errors))
