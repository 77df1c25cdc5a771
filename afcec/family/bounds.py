"""Reading the bounds that a family's author has written."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from afcec._arrays import Array


def shape_limits(family: str, names: Sequence[str], given: Any) -> tuple[Array, Array]:
    """The lowest and the highest shape, from any of the forms that `shape_bounds` may have."""
    if isinstance(given, Mapping) and set(given) <= set(names):
        readings = [_as_pairs([given.get(name, (None, None)) for name in names], len(names))]
    else:
        readings = [_as_ends(given, len(names)), _as_pairs(given, len(names))]
    valid = [limits for limits in readings if limits is not None]
    if len(valid) == 2 and not np.array_equal(valid[0], valid[1]):
        # Two pairs for two parameters can be read either way, so the containers must tell.
        if isinstance(given, tuple) and not isinstance(given[0], tuple):
            valid = valid[:1]
        elif isinstance(given, list) and isinstance(given[0], tuple):
            valid = valid[1:]
        else:
            valid = valid[:1]
            warnings.warn(
                f"The bounds of the family {family!r} are read as (lowest, highest), and not as a "
                "(low, high) for each parameter. Give a dict from each name to (low, high) to be sure.",
                stacklevel=1,
            )
    if not valid:
        raise ValueError(
            f"The bounds of the family {family!r} must give a (low, high), with low below high, "
            f"for each of {', '.join(names)}; got {given!r}."
        )
    return valid[0][0], valid[0][1]


def _as_ends(given: Any, count: int) -> Array | None:
    """Bounds that are written (lowest, highest), as an array (2, count). None if they cannot be."""
    try:
        low, high = (np.asarray(end, np.float64) for end in given)
        limits = np.empty((2, count))
        limits[0], limits[1] = np.fmax(low, -np.inf), np.fmin(high, np.inf)  # None became NaN.
    except (TypeError, ValueError):
        return None
    return limits if (limits[0] <= limits[1]).all() else None


def _as_pairs(given: Any, count: int) -> Array | None:
    """The same for bounds that are written as a (low, high) for each parameter."""
    try:
        pairs = np.array(given, np.float64)
    except (TypeError, ValueError):
        return None
    return _as_ends(pairs.T, count) if pairs.shape == (count, 2) else None
