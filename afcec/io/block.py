"""Some rows of a file, whatever its format."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from afcec._arrays import Array, Indices, Mask
from afcec.io import numbers

ROWS = 100_000


@attrs.frozen(eq=False)
class Block:
    """A table of cells, in which any number that is text has been written the plain way."""

    cells: pd.DataFrame
    positions: Indices  # of each row in the file, from 1
    unit: str = "row"  # what a position counts
    preferred: Sequence[str] | None = None  # the columns that the format means as coordinates
    has_names: bool = True  # False if we made them up

    def place(self, row: int, name: str) -> str:
        """Where a cell is, for a message."""
        return f"{self.unit} {self.positions[row]}, column {name!r}"

    def numbers(self, name: str) -> tuple[Array, Mask]:
        """A column as floats, with NaN for a missing value, and which cells are neither."""
        column = self.cells[name]
        if column.dtype.kind in "iuf":
            values = column.to_numpy(np.float64, na_value=np.nan)
            return values, np.isinf(values)
        cells = column.astype(str).where(column.notna(), "").tolist()
        if (quick := plain_floats(cells)) is not None:
            return quick, np.zeros(len(cells), bool)
        values = np.array([_float(cell.strip()) for cell in cells], np.float64)
        return values, np.isinf(values)


def _float(cell: str) -> float:
    if numbers.is_missing(cell):
        return np.nan
    # Any separators that are left were not the file's own.
    return float(written) if (written := numbers.plain(cell, ".")) and "," not in cell else np.inf


def plain_floats(cells: Sequence[str]) -> Array | None:
    """The cells as floats if they are all plain, finite numbers: the usual case, done quickly."""
    try:
        values = np.fromiter(map(float, cells), np.float64, len(cells))
    except ValueError:
        return None
    return (
        values
        if np.isfinite(values).all() and "_" not in (text := "".join(cells)) and text.isascii()
        else None
    )


def distinct_names(names: Sequence[Any]) -> list[str]:
    """The names as text, with a number after each repeat."""
    result: list[str] = []
    uses: Counter[str] = Counter()
    for name in map(str, names):
        candidate = name
        while candidate in uses:
            candidate, uses[name] = f"{name}.{uses[name]}", uses[name] + 1
        uses[candidate] += 1
        result.append(candidate)
    return result
