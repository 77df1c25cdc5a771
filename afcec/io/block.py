"""Some rows of a file, whatever its format."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from afcec._arrays import Array, Indices
from afcec.io import numbers

ROWS = 100_000


@attrs.frozen(eq=False)
class Block:
    """A table of cells, just as the file has them: text stays text, and typed cells stay typed."""

    cells: pd.DataFrame
    positions: Indices  # of each row in the file, from 1
    unit: str = "row"  # what a position counts
    preferred: Sequence[str] | None = None  # the columns that the format means as coordinates
    has_names: bool = True  # False if we made them up
    delimiter: str | None = None  # None unless people laid it out, as text or as a worksheet
    keys: Sequence[str] = ()  # columns that come from the names of folders
    schema: Any = None  # of a Parquet file, with its metadata
    # For a stacked column, the heading that each of its cells has in the file.
    headings: Mapping[str, Sequence[str]] = attrs.Factory(dict)
    _plain: dict[str, Array | None] = attrs.field(factory=dict, init=False)

    def place(self, row: int, name: str) -> str:
        """Where a cell is, for a message."""
        heading = self.headings[name][row] if name in self.headings else name
        return f"{self.unit} {self.positions[row]}, column {heading!r}"

    def values(self, name: str) -> list[Any]:
        """A column's cells, with None for those that the format marks as missing."""
        column = self.cells[name]
        return column.astype(object).where(column.notna(), None).tolist()  # type: ignore[no-any-return]

    def numbers(self, name: str, decimal: str | None = None, *, is_literal: bool = False) -> Array:
        """A column as floats: NaN where it has no value, and infinity where that is no number."""
        column = self.cells[name]
        if column.dtype.kind in "iuf":
            return column.to_numpy(np.float64, na_value=np.nan)  # type: ignore[no-any-return]
        if decimal != "," and (plain := self.plain(name)) is not None:
            return plain
        read = numbers.literal_value if is_literal else numbers.value_of
        return np.array([read(cell, decimal) for cell in self.values(name)], np.float64)

    def uncensored(self, names: Iterable[str]) -> tuple[Self, dict[str, Array]]:
        """With each cell such as <0.5 as its limit, and the sides of those of these columns that have any."""
        cells, sides = self.cells.copy(deep=False), {}
        for name in (n for n in names if cells[n].dtype.kind not in "iufbmM" and self.plain(n) is None):
            own, limits = zip(*map(numbers.side_and_limit, self.values(name)), strict=True)
            if any(own):
                cells[name], sides[name] = pd.Series(limits, cells.index, object), np.array(own, np.float64)
        return (attrs.evolve(self, cells=cells) if sides else self), sides

    def plain(self, name: str) -> Array | None:
        """A column as floats, if it is all text that Python itself reads as finite numbers."""
        if name not in self._plain:
            self._plain[name] = _plain_floats(self.values(name))
        return self._plain[name]


def numbered(frames: Iterable[pd.DataFrame], **facts: Any) -> Iterator[Block]:
    """Blocks of a format whose rows are simply counted."""
    done = 0
    for frame in frames:
        cells = frame.set_axis(distinct_names(frame.columns), axis=1)
        yield Block(cells, np.arange(len(frame)) + done + 1, **facts)
        done += len(frame)


def _plain_floats(cells: Sequence[Any]) -> Array | None:
    """The cells as floats if they are all plain, finite numbers in text: the usual case, done quickly."""
    try:
        text, values = "".join(cells), np.fromiter(map(float, cells), np.float64, len(cells))
    except (TypeError, ValueError):
        return None
    return values if np.isfinite(values).all() and "_" not in text and text.isascii() else None


def text_of(cell: Any) -> str:
    """A cell as text without its padding. A missing one is empty."""
    return "" if cell is None else str(cell).strip()


def distinct_names(names: Iterable[Any], taken: Iterable[str] = ()) -> list[str]:
    """The names as text, with a number after each that is a repeat, or is `taken`."""
    result, uses = list[str](), Counter(iter(taken))  # Of a mapping, Counter would take the values.
    for name in map(str, names):
        candidate = name
        while candidate in uses:
            candidate, uses[name] = f"{name}.{uses[name]}", uses[name] + 1
        uses[candidate] += 1
        result.append(candidate)
    return result
