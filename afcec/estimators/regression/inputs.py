"""Checking X and y, and setting them side by side."""

from __future__ import annotations

from typing import Any

import numpy as np

from afcec._arrays import Array
from afcec._frames import as_pandas, is_category
from afcec._times import as_numbers
from afcec.engine.sources import is_lazy, with_known_chunks
from afcec.estimators import large
from afcec.estimators.inputs import LARGEST, SMALLEST, check_points


def as_columns(X: Any) -> Any:
    """A flat input as one column. A Series keeps its name."""
    X = as_pandas(X)
    if is_category(X):
        raise ValueError("X must be numeric, but it holds categories. Convert them to numbers.")
    if hasattr(X, "to_frame") and X.ndim == 1:
        return X.to_frame() if isinstance(X.name, str) else as_columns(_values(X))
    X = X if hasattr(X, "ndim") or not isinstance(X, list | tuple | range) else np.asarray(X)
    return X[:, None] if getattr(X, "ndim", 0) == 1 else X


def _values(data: Any) -> Any:
    if hasattr(data, "to_dask_array"):
        return data.to_dask_array(lengths=True)
    return data.to_numpy() if hasattr(data, "to_numpy") else data


def explanatory(estimator: Any, X: Any, *, reset: bool) -> Any:
    """X as an array in memory, on disk or in Dask. Columns that the fit did not use are left out."""
    X, known = as_columns(X), None if reset else getattr(estimator, "feature_names_in_", None)
    if known is not None and set(known) <= set(getattr(X, "columns", ())):
        X = X[list(known)]
    if large.is_large(X):
        return large.as_array(estimator, X, reset=reset)
    if known is not None and not hasattr(X, "columns") and np.shape(X)[1:] == (1,) == known.shape:
        import pandas as pd

        X = pd.DataFrame(X, columns=known)  # One column cannot be in the wrong order.
    return check_points(estimator, X, reset=reset)


def response_names(y: Any, count: int, left: str | None) -> tuple[str, ...]:
    """The user's names for the responses, or else the formula's, or y."""
    given = [y.name] if hasattr(y, "to_frame") and y.ndim == 1 else list(getattr(y, "columns", ()))
    if len(given) == count and all(isinstance(name, str) for name in given):
        return tuple(given)
    return (left or "y",) if count == 1 else tuple(f"y{i}" for i in range(1, count + 1))


def responses(y: Any) -> Any:
    """Y as columns of numbers. A large one is checked block by block, later."""
    if y is None:
        raise ValueError(
            "RegressionMixture requires y to be passed, but the target y is None. Call fit(X, y)."
        )
    if "category" in map(str, np.ravel(getattr(y, "dtypes", ()))):
        raise ValueError("y must be numeric, but it holds categories. Convert them to numbers.")
    y = as_numbers(y if hasattr(y, "ndim") else np.asarray(y), "y")
    if is_lazy(y) or large.is_large(as_columns(y)):
        return as_columns(_values(y))
    if np.iscomplexobj(y):
        raise ValueError("Complex data not supported: give the real and imaginary parts as two columns of y.")
    try:
        table = y.to_numpy(np.float64, na_value=np.nan) if hasattr(y, "iloc") else np.asarray(y, np.float64)
    except (TypeError, ValueError):
        raise ValueError("y must be numeric. Convert it to numbers.") from None
    if table.ndim not in (1, 2) or not table.size:
        raise ValueError(f"y must have one row for each point; its shape is {table.shape}.")
    table = as_columns(table)
    if not np.isfinite(table).all():
        row, column = np.argwhere(~np.isfinite(table))[0]
        what = "NaN" if np.isnan(table[row, column]) else "infinity"
        raise ValueError(f"y contains {what}, first at row {row}. Drop those rows, or fill the values in.")
    return table


def side_by_side(X: Any, y: Any) -> Any:
    """One table of the results of `explanatory` and `responses`."""
    if is_lazy(X) or is_lazy(y):
        import dask.array

        X, y = (with_known_chunks(dask.array.asarray(part)).astype(np.float64) for part in (X, y))
    if len(X) != len(y):
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {len(X)} and {len(y)} rows. "
            "Give one y for each row of X."
        )
    if is_lazy(X):
        return dask.array.concatenate([X, y.rechunk({0: X.chunks[0]})], axis=1)
    return large.SideBySide(X, y) if large.is_large(X) or large.is_large(y) else np.hstack([X, y])


def loaded(table: Any) -> Array:
    """The result of `side_by_side` in memory."""
    rows = np.asarray(table[:], np.float64)
    if large.is_large(table) and not np.isfinite(rows).all():
        raise ValueError("X or y contains NaN or infinity. Drop those rows, or fill the values in.")
    return rows


def check_responses(y: Array, names: tuple[str, ...]) -> None:
    """Refuse responses that no curve can be fitted to."""
    for name, column in zip(names, y.T, strict=True):
        if np.ptp(column) == 0:
            raise ValueError(
                f"The response {name!r} is constant: it is {column[0]:g} in every row, so there is no "
                "curve to find. Check that it is the right column."
            )
        if not SMALLEST < (largest := np.abs(column).max()) < LARGEST:
            raise ValueError(
                f"The largest value of {name!r} is {largest:.3g}, and it must lie between {SMALLEST:g} and "
                f"{LARGEST:g} for variances to be computed. Rescale it."
            )
