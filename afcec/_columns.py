"""Points as a fitted model reads them: by the names of their columns, and with dates as numbers."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from afcec._arrays import Array
from afcec._frames import as_pandas
from afcec._times import as_numbers

_DEFAULT_NAME = re.compile(r"[xyz]\d*'?")


def by_name(X: Any, names: tuple[str, ...]) -> Array:
    """As floats, with any named columns in the order of `names`. One column cannot be in the wrong order."""
    if type(X) is np.ndarray and X.dtype == np.float64:
        return X
    X = as_pandas(X)
    given = [column for column in getattr(X, "columns", ()) if isinstance(column, str)]
    if given and names and set(names) <= set(given):
        X = X[list(names)]
    elif len(given) > 1 and (set(names) & set(given) or not all(map(_DEFAULT_NAME.fullmatch, names))):
        raise ValueError(f"X must have the columns {list(names)}, as in the fit; it has {given}.")
    return np.asarray(as_numbers(X), np.float64)


def as_rows(X: Any, names: tuple[str, ...]) -> Array:
    """As `by_name`, for points that must have the shape (n, d)."""
    points = by_name(X, names)
    if names and points.shape[1:] != (len(names),):
        raise ValueError(f"X must have shape (n, {len(names)}), one row for each point; got {points.shape}.")
    return points
