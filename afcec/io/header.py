"""Where a table of text starts, how wide it is, and what its columns are called."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import TypeAlias

from afcec._arrays import default_names
from afcec.io.block import distinct_names
from afcec.io.numbers import is_missing, is_number
from afcec.io.options import notify

Row: TypeAlias = tuple[int, list[str]]  # a line number, and that line's cells

_REMARK = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//|```)")  # but not a spreadsheet's #N/A or #DIV/0!
_UNIT = re.compile(r"[(\[].*[)\]]|[kcmµun]?[mgs]([/^²³].*)?|°.?|%|deg|rad|px|units?|-|")


def is_remark(cells: Sequence[str]) -> bool:
    """Whether a row starts as a comment does."""
    return bool(_REMARK.match(cells[0]))


def _used_width(cells: Sequence[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)


class Shape:
    """A table's layout, judged from its first rows. `start` counts the rows above the data."""

    def __init__(self, head: list[Row], header_line: int | None) -> None:
        self._lines, self._rows = [line for line, _ in head], [cells for _, cells in head]
        below = [cells for line, cells in head if line > (header_line or 0)]
        rows = [cells for cells in below if any(map(is_number, cells))]
        rows = [cells for cells in rows if not is_remark(cells)] or rows
        if not rows:
            raise ValueError("it holds no numbers." if head else "it is empty.")
        # The later rows are the likelier to be data, so they win a tie.
        self.width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
        self._typical = [cells for cells in rows if len(cells) == self.width]
        counts = [sum(map(is_number, column)) for column in zip(*self._typical, strict=True)]
        self._numeric = [i for i, count in enumerate(counts) if 2 * count >= len(self._typical)]

        if header_line is None:
            self.start, header = self._find_header()
        else:
            self.start, header = len(head) - len(below), dict(head).get(header_line)
            if header_line and header is None:
                raise ValueError(f"--header says line {header_line}, but that line is empty.")
        self.names, self.has_names = self._names(header), header is not None

    def is_comment(self, cells: list[str]) -> bool:
        """A full row whose first column holds text anyway is data, even if it starts with #."""
        return is_remark(cells) and not self._is_sound(cells)

    def fitted(self, line: int, cells: list[str]) -> list[str]:
        """A row at the table's width: padded with missing values, or rid of empty cells."""
        if len(cells) == self.width:
            return cells
        if _used_width(cells) > self.width:
            raise ValueError(
                f"line {line} has {_used_width(cells)} cells, but the table has {self.width} columns. "
                "Mend that line, or pass --delimiter."
            )
        return [*cells, *[""] * self.width][: self.width]

    def _find_header(self) -> tuple[int, list[str] | None]:
        rows, last = self._rows, self._typical[-1]
        start = rows.index(next(filter(self._is_sound, rows), self._typical[0]))
        first, line = [cell for cell in rows[start] if cell], self._lines[start]
        is_counting = len(first) > 1 and first == [str(i) for i in range(len(first))]
        if is_counting and any("." in cell or "," in cell for cell in last):  # pandas writes such a header.
            notify(f"Line {line} was taken for column numbers. If it is data, pass --header 0.")
            return start + 1, [""] * (len(rows[start]) - len(first)) + default_names(len(first))

        above = [i for i in range(start) if not self.is_comment(rows[i])]
        while above and self._is_flawed_data(rows[above[-1]]):
            start = above.pop()
        # The header is the last row of text or, as numpy writes it, a comment just above the data.
        options = filter(None, map(self._header_at, [*above[-1:], *range(start)[-1:]]))
        header, used = next(options, (None, ()))
        if skipped := [self._lines[i] for i in above if i not in used]:
            notify(f"Skipped {len(skipped)} line(s) above the data, from line {skipped[0]}.")
        if header is None and all(map(str.isdigit, first)) and not any(map(str.isdigit, last)):
            notify(f"Line {line} was read as data. If it is the header, say so with --header.")
        return start, header

    def _header_at(self, index: int) -> tuple[list[str], tuple[int, ...]] | None:
        """The names that a row gives, and the rows used. A row of units gives way to the one above."""
        if (header := self._as_names(self._rows[index])) is None:
            return None
        if index and (self._is_units(header) or len(set(header)) == 1 < len(header)):
            names = self._as_names(self._rows[index - 1])
            if names and len(names) == len(header):
                return names, (index - 1, index)
        return header, (index,)

    def _as_names(self, cells: list[str]) -> list[str] | None:
        if is_remark(cells) and cells != ["#"]:
            bare = cells[0].lstrip("#%/ ")
            cells = [bare, *cells[1:]] if bare else cells[1:] if len(cells) > self.width else cells
        if _used_width(cells) > max(self._numeric, default=0):
            return cells
        # R leaves out the name of its row names. Anything shorter is a title.
        return ["", *cells] if len(cells) == self.width - 1 > 1 and all(cells) else None

    def _names(self, header: list[str] | None) -> list[str]:
        if header is None:
            coordinates = iter(default_names(len(self._numeric)))
            return [next(coordinates) if i in self._numeric else f"column {i + 1}" for i in range(self.width)]
        self.width = max(self.width, _used_width(header))
        return distinct_names([name or f"Unnamed: {i}" for i, name in enumerate(self.fitted(0, header))])

    def _values(self, cells: list[str]) -> list[str]:
        return [cells[i].strip() for i in self._numeric if i < len(cells)]

    def _is_sound(self, cells: list[str]) -> bool:
        return len(cells) == self.width and all(map(is_number, self._values(cells)))

    def _is_units(self, cells: list[str]) -> bool:
        return all(map(_UNIT.fullmatch, self._values(cells)))

    def _is_flawed_data(self, cells: list[str]) -> bool:
        """Whether a row belongs to the data, where its flaw will be reported, and is no title or count."""
        values = self._values(cells)
        if len(cells) != self.width:
            return all(map(is_number, cells)) and not (len(cells) == 1 and cells[0].isdigit())
        return any(map(is_number, values)) or (all(map(is_missing, values)) and not self._is_units(cells))
