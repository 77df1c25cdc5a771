"""What the built-in families share."""

from collections.abc import Callable
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]

MAX_BASIS_SIZE = 1000


def whole_number(least: int, most: int) -> Callable[[Any, Any, Any], None]:
    """An attrs validator for an integer option."""

    def validate(family: Any, option: Any, value: Any) -> None:
        if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
            raise ValueError(f"{option.name} must be a whole number from {least} to {most}; got {value!r}.")

    return validate


def check_basis_size(size: int, family: object, advice: str) -> None:
    """Refuse a basis that is too large to fit, before anything is allocated."""
    if size > MAX_BASIS_SIZE:
        raise ValueError(
            f"{family!r} would have {size:,} basis functions on this data, "
            f"and the limit is {MAX_BASIS_SIZE:,}. {advice}"
        )
