"""Users' tables as numbers: any library's data frame, its columns by name, and its dates in fixed units."""

import datetime
import re
from typing import Any

import numpy as np

from afcec._arrays import Array

_READ_AS_THEY_ARE = {"builtins", "numpy", "pandas", "dask"}
DATE, DURATION = "days since 1970-01-01 UTC", "seconds"
# The key in a DataFrame's `attrs` that maps the columns which were converted to their units.
UNITS = "time_units"
_INEQUALITY = re.compile(r"(?:(?P<below><=?|[≤＜])|>=?|[≥＞])\s*(?P<limit>.+)")
_DEFAULT_NAME = re.compile(r"[xyz]\d*'?")


def as_pandas(data: Any) -> Any:
    """A frame or a series of polars, Arrow or the like, in pandas. Anything else is returned as it is."""
    if type(data).__module__.partition(".")[0] in _READ_AS_THEY_ARE:
        return data
    import narwhals.stable.v2 as nw
    import pandas as pd

    frame = nw.from_native(data, pass_through=True, allow_series=True)
    if nw.dependencies.is_pandas_dataframe(data) or nw.dependencies.is_pandas_series(data):
        return data
    if isinstance(frame, nw.Series):
        return pd.Series(_values(frame), name=frame.name or None)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    elif hasattr(frame, "__arrow_c_stream__") and hasattr(data, "schema") and frame is data:
        frame = nw.from_arrow(data, backend="pyarrow")
    if not isinstance(frame, nw.DataFrame):
        return data
    # Column by column, since the libraries' own conversions need pyarrow.
    return pd.DataFrame({column.name: _values(column) for column in frame.iter_columns()})


def _values(column: Any) -> Any:
    import narwhals.stable.v2 as nw
    import pandas as pd

    if column.dtype in (nw.Categorical, nw.Enum):
        return pd.Categorical(column.to_list())
    if column.dtype == nw.Date:
        column = column.cast(nw.Datetime("us"))
    elif column.dtype == nw.Decimal:
        column = column.cast(nw.Float64)
    values = column.to_numpy()
    return values if np.ndim(values) == 1 else list(values)


def is_category(column: Any) -> bool:
    """Whether a column of pandas holds labels, even if they are written as numbers."""
    return getattr(getattr(column, "dtype", None), "name", "") == "category"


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


def read_inequality(cell: Any) -> tuple[int, Any]:
    """The side, -1 or 1, and the limit of a cell such as "<0.5". Any other cell has the side 0."""
    found = _INEQUALITY.fullmatch(cell.strip()) if isinstance(cell, str) else None
    return (0, cell) if found is None else (-1 if found["below"] else 1, found["limit"])
