"""Any library's data frame as one of pandas, which is the kind that the rest of the package reads."""

from __future__ import annotations

from typing import Any

import numpy as np

_READ_AS_THEY_ARE = {"builtins", "numpy", "pandas", "dask"}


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
