"""From rows of text cells, as a CSV file or a worksheet holds them, to a table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import TypeAlias

import numpy as np
import pandas as pd

from afcec.io import numbers
from afcec.io.block import ROWS, Block, default_names, distinct_names, plain_floats
from afcec.io.options import ReadOptions, notify

Row: TypeAlias = tuple[int, list[str]]  # a line number, and that line's cells

HEAD = 1000

_REMARK = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//|```)")  # but not a spreadsheet's #N/A or #DIV/0!
_UNIT = re.compile(r"[(\[].*[)\]]|[kcmµun]?[mgs]([/^²³].*)?|°.?|%|deg|rad|px|units?|-|")


def is_remark(cells: Sequence[str]) -> bool:
    """Whether a row starts as a comment does."""
    return bool(_REMARK.match(cells[0]))


def blocks_of(rows: Iterator[Row], options: ReadOptions, unit: str, delimiter: str = ",") -> Iterator[Block]:
    """Find the header and the data among the rows, and yield the data."""
    rows = (row for row in rows if "".join(row[1]).strip())
    head = list(islice(rows, HEAD + (options.header or 0)))
    shape = _Shape([(line, [cell.strip() for cell in cells]) for line, cells in head], options.header)
    data, decimal = chain(head[shape.start :], rows), options.decimal
    while chunk := list(islice(data, ROWS)):
        if not (chunk := [row for row in chunk if row[1][0][:1].isdigit() or not shape.is_comment(row[1])]):
            continue
        lines = np.array([line for line, _ in chunk])
        columns = list(
            zip(
                *(cells if len(cells) == shape.width else shape.fitted(line, cells) for line, cells in chunk),
                strict=True,
            )
        )
        decimal = decimal or _decimal_mark(columns, lines, unit, delimiter)
        cells = {
            name: _written_plainly(column, decimal or ".")
            for name, column in zip(shape.names, columns, strict=True)
        }
        yield Block(pd.DataFrame(cells, dtype=object), lines, unit, has_names=shape.has_names)


def _decimal_mark(columns: list[tuple[str, ...]], lines: np.ndarray, unit: str, delimiter: str) -> str | None:
    mark, doubtful = numbers.decimal_mark(cell.strip() for column in columns for cell in column[:HEAD])
    if mark is None:
        mark, doubtful = numbers.decimal_mark(cell.strip() for column in columns for cell in column)
    # A lone point is a decimal point, except in a file whose semicolons hint at the other habit.
    if mark is None and doubtful and ("," in doubtful or delimiter == ";"):
        row = min(i for column in columns for i, cell in enumerate(column) if cell.strip() == doubtful)
        raise ValueError(
            f"{doubtful!r} on {unit} {lines[row]} could have a decimal mark or a thousands separator. "
            "Pass --decimal '.' or --decimal ',' to say which is the decimal mark."
        )
    return mark or (doubtful and ".")


def _written_plainly(column: Sequence[str], decimal: str) -> Sequence[str]:
    if decimal == "." and plain_floats(column) is not None:
        return column
    written = [numbers.plain(cell.strip(), decimal) for cell in column]
    if 2 * sum(number is not None for number in written) < sum(
        not numbers.is_missing(c.strip()) for c in column
    ):
        return column
    # A number with the other decimal mark must not pass for one of the file's own.
    return [
        number
        or (
            f"{cell.strip()} (the file's decimal mark is {decimal})"
            if numbers.is_number(cell.strip())
            else cell
        )
        for number, cell in zip(written, column, strict=True)
    ]


def _used_width(cells: Sequence[str]) -> int:
    return max(i for i, cell in enumerate(cells) if cell.strip()) + 1


class _Shape:
    """Where the data starts, how wide it is and what its columns are called, judged from the first rows."""

    def __init__(self, head: list[Row], header_line: int | None) -> None:
        below = [cells for line, cells in head if line > (header_line or 0)]
        rows = [cells for cells in below if any(map(numbers.is_number, cells))]
        rows = [cells for cells in rows if not is_remark(cells)] or rows
        if not rows:
            raise ValueError("it holds no numbers." if head else "it is empty.")
        # The later rows are the likelier to be data.
        self.width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
        typical = [cells for cells in rows if len(cells) == self.width]
        self._numeric = [
            i
            for i, column in enumerate(zip(*typical, strict=True))
            if 2 * sum(map(numbers.is_number, column)) >= len(column)
        ]
        if header_line is None:
            self.start, header = self._find_header(head, typical)
        else:
            self.start = len(head) - len(below)
            header = dict(head).get(header_line)
            if header_line and header is None:
                raise ValueError(f"--header says line {header_line}, but that line is empty.")
        self.names, self.has_names = self._names(header), header is not None

    def _is_units(self, cells: list[str]) -> bool:
        return all(_UNIT.fullmatch(cells[i]) for i in self._numeric if i < len(cells))

    def _is_data(self, cells: list[str]) -> bool:
        values = [cells[i] for i in self._numeric if i < len(cells)]
        return any(map(numbers.is_number, values)) or (
            all(map(numbers.is_missing, values)) and not self._is_units(cells)
        )

    def _find_header(self, head: list[Row], typical: list[list[str]]) -> tuple[int, list[str] | None]:
        rows = [cells for _, cells in head]
        is_sound = [
            len(cells) == self.width
            and not self.is_comment(cells)
            and all(numbers.is_number(cells[i]) for i in self._numeric)
            for cells in rows
        ]
        start = is_sound.index(True) if any(is_sound) else rows.index(typical[0])
        first = [cell for cell in rows[start] if cell]
        if (
            first == list(map(str, range(len(first))))
            and len(first) > 1
            and any("." in c or "," in c for c in typical[-1])
        ):
            notify(f"Line {head[start][0]} was taken for column numbers. If it is data, pass --header 0.")
            return start + 1, [""] * (len(rows[start]) - len(first)) + default_names(len(first))

        # A flawed row just above belongs to the data, where it is reported, unless it is a count or a title.
        above = [i for i in range(start) if not self.is_comment(rows[i])]
        while (
            above
            and self._is_data(rows[above[-1]])
            and (len(rows[above[-1]]) == self.width or self._is_short(rows[above[-1]]))
        ):
            start = above.pop()
        for index in [*above[-1:], *range(start)[-1:]]:
            header = self._as_header(rows[index])
            if header is not None:
                is_units = self._is_units(header) or len(set(header)) == 1 < len(header)
                if (
                    is_units
                    and index
                    and (names := self._as_header(rows[index - 1]))
                    and len(names) == len(header)
                ):
                    header, index = names, index - 1
                above = [i for i in above if i != index]
                break
        else:
            header = None
        if header is None and all(map(str.isdigit, first)) and not any(map(str.isdigit, typical[-1])):
            notify(f"Line {head[start][0]} was read as data. If it is the header, say so with --header.")
        if above:
            notify(f"Skipped {len(above)} line(s) above the data, from line {head[above[0]][0]}.")
        return start, header

    def _is_short(self, cells: list[str]) -> bool:
        return (len(cells) != 1 and all(map(numbers.is_number, cells))) or (
            len(cells) == 1 and not cells[0].isdigit() and numbers.is_number(cells[0])
        )

    def _as_header(self, cells: list[str]) -> list[str] | None:
        if is_remark(cells) and len(cells[0]) + len(cells) > 2:  # numpy writes its header as a comment.
            bare = cells[0].lstrip("#%/ ")
            cells = [bare, *cells[1:]] if bare else cells[1:] if len(cells) > self.width else cells
        if self._numeric and _used_width([*cells, ""] if any(cells) else ["?"]) <= self._numeric[-1]:
            # R leaves out the name of its row names. Anything shorter is a title.
            is_r = len(cells) == self.width - 1 > 1 and all(cells)
            return ["", *cells] if is_r else None
        return cells

    def _names(self, header: list[str] | None) -> list[str]:
        if header is None:
            coordinates = iter(default_names(len(self._numeric)))
            return [next(coordinates) if i in self._numeric else f"column {i + 1}" for i in range(self.width)]
        self.width = max(self.width, _used_width(header))
        padded = [*header, *[""] * self.width][: self.width]
        return distinct_names([name or f"Unnamed: {i}" for i, name in enumerate(padded)])

    def is_comment(self, cells: list[str]) -> bool:
        """A full row whose first column holds text anyway is data, even if it starts with #."""
        is_full = len(cells) == self.width and all(numbers.is_number(cells[i].strip()) for i in self._numeric)
        return is_remark(cells) and not is_full

    def fitted(self, line: int, cells: list[str]) -> list[str]:
        """A row of another width, padded with missing values or rid of empty cells."""
        if _used_width(cells) > self.width:
            raise ValueError(
                f"line {line} has {_used_width(cells)} cells, but the table has {self.width} columns. "
                "Mend that line, or pass --delimiter."
            )
        return [*cells, *[""] * self.width][: self.width]
