"""Where a table of text starts, how wide it is, and what its columns are called."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, TypeAlias

from afcec._arrays import default_names
from afcec.io.block import distinct_names, text_of
from afcec.io.numbers import is_flag, is_missing, is_number, is_placeholder
from afcec.io.options import notify

Row: TypeAlias = tuple[int, list[Any]]  # a line number, and that line's cells

_REMARK = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//|```)")  # but not a spreadsheet's #N/A or #DIV/0!
_YEARS = range(1800, 2200)
_SYMBOL = r"[fpnuµμmcdkMG]?(?:[gmslLMVAWJNKFSUΩ]|mol|Hz|Pa|Da|Bq|Gy|eV|cal|bar|kat|Eq|rad)|h|d|Å"
_WORD = (
    r"(?i:(?:sec(?:ond)?|min(?:ute)?|hr|hour|day|week|month|yr|year|deg(?:ree)?|unit|count|cell|pixel)s?"
    r"|met(?:er|re)s?|deg ?[cf]|px|ft|pp[mbt]|rpm|[cd]p[ms]|psi|atm|mmhg|db|iu|[acr][fl]?u|a\.u\.?|m?od|abs"
    r"|fold|percent)"
)
_POWER = r"(?:\^?[-−]?[1-3]|⁻?[¹²³])?"
_FACTOR = rf"(?:{_SYMBOL}|{_WORD}){_POWER}"
_UNIT = re.compile(
    rf"[(\[].*[)\]]|[°º] ?.?|[%‰].*|-"
    rf"|{_FACTOR}(?:[ .*·]{_FACTOR})*|.+(?:/| per ) ?{_FACTOR}|{_FACTOR} ?[/^].*"
)
# These head a column as often as they measure one.
_NAME = re.compile(r"[A-Zdh]|(?i:(?:year|month|week|day|hour|count|cell)s?|od|abs)")


def is_remark(cells: Sequence[str]) -> bool:
    """Whether a row starts as a comment does."""
    return bool(_REMARK.match(cells[0]))


def _used_width(cells: Sequence[Any]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if text_of(cell)), default=0)


def _are_headings(values: list[str], has_text: bool) -> bool:
    """Whether some numbers run as years do, or as evenly as wavelengths."""
    if not all(value.isascii() and value.isdigit() and len(value) < 10 for value in values):
        return False
    steps = {int(b) - int(a) for a, b in pairwise(values)}
    if all(int(value) in _YEARS for value in values):
        is_monotonic = all(step > 0 for step in steps) or all(step < 0 for step in steps)
        return is_monotonic and len(values) + has_text > 1
    is_even = len(values) > 2 and len(steps) == 1 and steps != {0}
    return is_even and (has_text or int(values[0]) >= 100)


class TableLayout:
    """A table's layout, judged from its first rows.

    `start` counts the rows above the data, and `skipped` lists those lines which are not the header either.
    """

    def __init__(self, head: list[Row], header_line: int | None, is_spaced: bool) -> None:
        self._is_spaced = is_spaced  # If so, any title falls into cells as well.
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
        # The positions in order, as the keys of a dict, since a table may have thousands.
        self._numeric = dict.fromkeys(i for i, count in enumerate(counts) if 2 * count >= len(self._typical))

        if header_line is None:
            self.start, header, used = self._find_header()
        else:
            used = [self._lines.index(header_line)] if header_line in self._lines else []
            self.start, header = len(head) - len(below), dict(head).get(header_line)
            if header_line and header is None:
                raise ValueError(f"--header says line {header_line}, but that line is empty.")
            has_numbers = any(map(is_number, self._values(below[0])))
            if header and not has_numbers and not self._could_be_data(below[0]):  # Such as units.
                self.start += 1
        self.skipped = [line for i, line in enumerate(self._lines[: self.start]) if i not in used]
        self.names, self.has_names = self._names(header), header is not None

    def is_comment(self, cells: list[str]) -> bool:
        """A full row whose first column holds text anyway is data, even if it starts with #."""
        return is_remark(cells) and not self._is_sound(cells)

    def is_text(self, cells: list[str]) -> bool:
        """Whether a row is words, as a title or a footer is, and not data with a flaw."""
        values = self._values(cells)
        if any(map(is_flag, values)) and self._could_be_data(cells):
            return False
        # A spreadsheet pads a footer with commas.
        if len(cells) == self.width and all(map(is_missing, values)):
            return not any(values) and any(" " in cell or ":" in cell for cell in cells)
        if not any(map(is_number, values)):
            return not all(map(is_missing, cells))
        if len(cells) < self.width and is_placeholder(cells[0]) and " " in cells[0]:
            return True
        if is_placeholder(values[0]):
            return self._is_spaced or all(map(str.isdigit, filter(is_number, values)))
        return self._is_spaced and len(cells) != self.width and any(map(is_placeholder, values))

    def words(self, cells: list[str]) -> list[str]:
        """The cells of a row that are outside the numeric columns, or are words within them."""
        stripped = enumerate(map(str.strip, cells))
        return [cell for i, cell in stripped if i not in self._numeric or is_placeholder(cell)]

    def fitted(self, line: int, cells: list[Any]) -> list[Any]:
        """A row at the table's width: padded with missing values, or rid of empty cells."""
        if len(cells) == self.width:
            return cells
        if _used_width(cells) > self.width:
            raise ValueError(
                f"line {line} has {_used_width(cells)} cells, but the table has {self.width} columns. "
                "Mend that line, or pass --delimiter."
            )
        return [*cells, *[""] * self.width][: self.width]

    def _find_header(self) -> tuple[int, list[str] | None, Sequence[int]]:
        """The first row of data, the names, and the rows that gave them."""
        rows, last = self._rows, self._typical[-1]
        start = rows.index(next(filter(self._is_sound, rows), self._typical[0]))
        first, line = [cell for cell in rows[start] if cell], self._lines[start]
        is_counting = len(first) > 1 and first == [str(i) for i in range(len(first))]
        if is_counting and any("." in cell or "," in cell for cell in last):  # pandas writes such a header.
            notify(f"Line {line} was taken for column numbers. If it is data, pass --header 0.")
            return start + 1, [""] * (len(rows[start]) - len(first)) + default_names(len(first)), [start]

        above = [i for i in range(start) if not self.is_comment(rows[i])]
        while above and self._is_flawed_data(above[-1]):
            start = above.pop()
        # The header is the last row of text or, as numpy writes it, a comment just above the data.
        options = filter(None, map(self._header_at, [*above[-1:], *range(start)[-1:]]))
        header, used = next(options, (None, ()))
        if header is None:
            has_text = len(self._numeric) < _used_width(last)
            alike = [_are_headings(self._values(cells), has_text) for cells in [rows[start], *self._typical]]
            is_worded = any(is_placeholder(v) and not is_flag(v) for v in self._values(rows[start])[:1])
            if is_worded or (alike[0] and sum(alike) <= 2 < len(alike)):
                line = self._lines[start]
                raise ValueError(
                    f"line {line} could be the header or data. Pass --header {line}, or --header 0."
                )
        if header is None and all(map(str.isdigit, first)) and not any(map(str.isdigit, last)):
            notify(f"Line {line} was read as data. If it is the header, say so with --header.")
        if header is not None and any(map(is_number, self._values(header))):
            line = self._lines[used[0]]
            notify(f"Line {line} was taken for the header. If it is not, say so with --header.")
        return start, header, used

    def _header_at(self, index: int) -> tuple[list[str], tuple[int, ...]] | None:
        """The names that a row gives, and the rows used. A row of units gives way to the one above."""
        cells, line = self._rows[index], self._lines[index]
        header = self._as_names(cells)
        names = self._as_names(self._rows[index - 1]) if index else None
        own = header or cells  # A row of units may stop short, but a single cell is a title.
        if names and (len(names) == len(header) if header else len(names) == self.width and len(cells) > 1):
            has_gap = any(name and not cell for name, cell in zip(names, own, strict=False))
            if are_units(self._values(own), has_gap) or len(set(own)) == 1 < len(own):
                notify(f"Line {line} was taken for units. If it is the header, pass --header {line}.")
                return names, (index - 1, index)
            if header and self._lines[index - 1] == line - 1 and not is_remark(self._rows[index - 1]):
                notify(f"Line {line} was taken for the header. If it holds units, pass --header {line - 1}.")
        return None if header is None else (header, (index,))

    def _as_names(self, cells: list[str]) -> list[str] | None:
        if is_remark(cells) and cells != ["#"]:
            bare = cells[0].lstrip("#%/ ")
            if bare:
                cells = [bare, *cells[1:]]
            elif self._is_spaced or len(cells) > self.width:
                cells = cells[1:]
        if _used_width(cells) > max(self._numeric, default=0):
            is_title = self._is_spaced and (len(cells) > self.width or any(map(is_number, cells)))
            return None if is_title else cells
        # R leaves out the name of its row names, which are words or count up. Anything else is a title.
        firsts = [row[0] for row in self._typical]
        has_row_names = 0 not in self._numeric or (firsts[0] == "1" and all(map(str.isdigit, firsts)))
        return ["", *cells] if has_row_names and len(cells) == self.width - 1 > 1 and all(cells) else None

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

    def _could_be_data(self, cells: list[str]) -> bool:
        values = self._values(cells)
        return len(cells) == self.width and all(is_number(v) or is_missing(v) or is_flag(v) for v in values)

    def _is_flawed_data(self, index: int) -> bool:
        """Whether a row belongs to the data, where its flaw will be reported, and is no title or count."""
        cells = self._rows[index]
        values = self._values(cells)
        if len(cells) != self.width:
            filled = [cell for cell in cells if not is_missing(cell) and not is_flag(cell)]
            is_count = not filled or filled[0].isdigit()
            return all(map(is_number, filled)) and (len(filled) > 1 or not is_count)
        if any(map(is_number, values)):
            return not self.is_text(cells)
        if not self._could_be_data(cells) or are_units(values):
            return False
        # Flags can be names too, and blanks can pad a title, unless the names are just above.
        is_under_names = index > 0 and self._as_names(self._rows[index - 1]) is not None
        return is_under_names or (any(values) and all(map(is_missing, values)))


def are_units(cells: Sequence[str], has_gap: bool = False) -> bool:
    """Whether most of a row's cells are units. One is enough if it `has_gap` under a name, as no header has.

    >>> are_units(["mM", "nmol/min/mg", "mol L-1", "(any)"]), are_units(["day", "count"])
    (True, False)
    """
    filled = list(filter(None, cells))
    units = list(filter(_UNIT.fullmatch, filled))
    if has_gap:
        return bool(units)
    return 2 * len(units) > len(filled) and not all(map(_NAME.fullmatch, units))
