"""Reading the bounds that a family's author has written."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from afcec._arrays import Array


def shape_limits(family: str, names: Sequence[str], given: Any) -> tuple[Array, Array]:
    """The lowest and the highest shape, from a (low, high) for each parameter, by name or in order."""
    is_named = isinstance(given, Mapping) and set(given) <= set(names)
    pairs = [given.get(name, (None, None)) for name in names] if is_named else given
    # For two parameters, the ([lows], [highs]) of curve_fit would pass for pairs.
    is_ambiguous = isinstance(pairs, tuple) and not all(isinstance(pair, tuple) for pair in pairs)
    with suppress(TypeError, ValueError):
        low, high = np.array(pairs, np.float64).reshape(len(pairs), 2).T
        low, high = np.fmax(low, -np.inf), np.fmin(high, np.inf)  # None became NaN.
        if len(low) == len(names) and not is_ambiguous and np.all(low <= high if is_named else low < high):
            return low, high
    raise ValueError(
        f"The bounds of the family {family!r} must give a (low, high), with low below high, for each of "
        f"{', '.join(names)}: by name in a dict, or in order in a list; got {given!r}."
    )
