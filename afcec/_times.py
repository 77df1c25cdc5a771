"""Dates and durations as coordinates. The unit and the origin are fixed, so every table agrees on them."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np

from afcec._arrays import Array
from afcec._frames import as_pandas

DATE, DURATION = "days since 1970-01-01 UTC", "seconds"
# The key in a DataFrame's `attrs` that maps the columns which were converted to their units.
UNITS = "time_units"


def unit_of(dtype: Any) -> str | None:
    """The unit that values of a type get, if they are times."""
    return {"M": DATE, "m": DURATION}.get(getattr(dtype, "kind", ""))


def time_unit(values: Any) -> str | None:
    """The unit that one column, or one value, gets if it holds times."""
    typed = _typed(values)
    return unit_of(np.ravel(getattr(typed, "dtypes", getattr(typed, "dtype", [None])))[0])


def _typed(X: Any) -> Any:
    if isinstance(X, datetime.date | datetime.timedelta):
        import pandas as pd

        return (pd.Timestamp if isinstance(X, datetime.date) else pd.Timedelta)(X).to_numpy()
    return np.asarray(X) if isinstance(X, list) and X and unit_of(np.asarray(X[0]).dtype) else as_pandas(X)


def in_units(values: Any) -> Array:
    """A column of dates or durations as numbers, with NaN for a missing one."""
    import pandas as pd

    column = pd.Series(values)
    if unit_of(column.dtype) == DURATION:
        return pd.to_timedelta(column).dt.total_seconds().to_numpy(np.float64, na_value=np.nan)  # type: ignore[no-any-return]
    dates = pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy("M8[us]")
    return (dates - np.datetime64(0, "us")) / np.timedelta64(1, "D")  # type: ignore[no-any-return]


def as_numbers(X: Any, name: str = "X") -> Any:
    """An array, a Series or a DataFrame, with any times converted. Masked values are refused."""
    X = _typed(X)
    if hasattr(X, "map_partitions"):
        return X.map_partitions(as_numbers)
    if hasattr(X, "map_blocks"):
        return X.map_blocks(as_numbers, name, dtype=np.float64 if unit_of(X.dtype) else X.dtype)
    if np.ma.isMaskedArray(X) and np.ma.is_masked(X):
        raise ValueError(f"{name} has masked values. Drop those rows, or fill the values in.")
    if hasattr(X, "columns") and (times := [i for i, dtype in enumerate(X.dtypes) if unit_of(dtype)]):
        units, X = units_in(X), X.copy()
        for position in times:
            X.isetitem(position, in_units(X.iloc[:, position]))
        X.attrs[UNITS] = units
    elif unit_of(getattr(X, "dtype", None)):
        if hasattr(X, "to_frame"):
            return as_numbers(X.to_frame()).iloc[:, 0].rename(X.name)
        return in_units(np.ravel(X)).reshape(np.shape(X))
    return X


def units_in(X: Any) -> dict[str, str]:
    """The unit of each named column that holds times, or held them before it was converted."""
    if not hasattr(X, "select_dtypes"):  # A Dask Series has columns too.
        return {}
    earlier = getattr(X, "attrs", {}).get(UNITS, {})
    units = {str(name): unit_of(dtype) or earlier.get(name) for name, dtype in X.dtypes.items()}
    return {name: unit for name, unit in units.items() if unit}


def statement(units: dict[str, str]) -> str:
    """What to tell the user."""
    return " ".join(f"{name!r} is measured in {unit}." for name, unit in units.items())
