"""Which character parts the columns of some text. The body of the data decides, and never a title."""

from __future__ import annotations

import csv
import re
from collections import Counter
from typing import NamedTuple

from afcec.io.header import is_remark
from afcec.io.numbers import is_missing, is_number
from afcec.io.options import ReadOptions

# In order of preference. The first stands for a single column, if no line has it.
_DELIMITERS = "\t;| ,"
_MOST_LINES = 300


class _Reading(NamedTuple):
    """What a delimiter makes of some lines."""

    digits: int  # that fall into numbers, in rows of the usual width
    width: int
    rows: list[list[str]]
    body: slice  # from the first to the last row that has its numbers in the usual places

    @classmethod
    def of(cls, lines: list[str], delimiter: str) -> _Reading:
        rows = [_split(line, delimiter) for line in lines]
        by_width, by_pattern, patterns = Counter[int](), Counter[tuple[bool, ...]](), []
        for row in rows:
            # "1," is a number only to a reading that has missed the comma between the columns.
            is_numeric = [is_number(cell) and not cell.endswith(",") for cell in row]
            digits = sum(
                sum(map(str.isdigit, cell)) for cell, counts in zip(row, is_numeric, strict=True) if counts
            )
            patterns.append(
                tuple(counts or is_missing(cell) for cell, counts in zip(row, is_numeric, strict=True))
            )
            by_width[len(row)] += 0 if is_remark(row) and not any(is_numeric[1:]) else digits
            by_pattern[patterns[-1]] += 0 if is_remark(row) else digits
        (width, digits), usual = by_width.most_common(1)[0], by_pattern.most_common(1)[0][0]
        return cls(digits, width, rows, slice(patterns.index(usual), len(rows) - patterns[::-1].index(usual)))


def _split(line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", " ").strip() if delimiter == " " else line.rstrip("\n")
    try:
        return [
            cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ] or [""]
    except csv.Error:
        return [line]


def sniff(head: list[str], options: ReadOptions) -> str:
    """The delimiter under which the most digits fall into numbers, in rows of one width."""
    if not (lines := [line for line in head if line.strip()][:_MOST_LINES]):
        return ","
    allowed = [d for d in _DELIMITERS if d != options.decimal or any('"' in line for line in lines)]
    # Read as one column, a count above the data would pass for data too, so more columns get the benefit.
    rough = (_Reading.of(lines, delimiter) for delimiter in allowed)
    body = max(rough, key=lambda own: own.digits * (1 + (own.width > 1) / 4)).body
    readings = {delimiter: _Reading.of(lines[body], delimiter) for delimiter in allowed}
    most = max(own.digits for own in readings.values())
    tied = [delimiter for delimiter, own in readings.items() if own.digits == most]
    parting = [delimiter for delimiter in tied if readings[delimiter].width > 1]
    if not parting or parting[0] not in " ,":
        return (parting or tied)[0]

    # A comma or a space can also lie inside a number. A header as wide as the rows settles that.
    above = lines[max(body.start - 1, 0) : body.start]
    is_headed = {
        d: any(len(_split(line.lstrip("#%/ "), d)) == readings[d].width for line in above) for d in tied
    }
    if len(parting) == 2:
        if not is_headed[","]:
            raise ValueError(
                "its columns could be parted by commas or by spaces. Pass --delimiter ',' or space."
            )
        return ","
    (best,) = parting
    if len(tied) > 1 and not (is_headed[best] and best == ",") and options.decimal is None:
        cells = [cell for row in readings[best].rows for cell in row[1:]]
        could_be_decimals = best == "," and readings[best].width == 2 and all(map(str.isdigit, cells))
        if any(re.match(r"0\d", cell) for cell in cells) or (could_be_decimals and above):
            inside = "--decimal ',' for one" if could_be_decimals else "--delimiter ';' for one"
            raise ValueError(
                f"a {'comma' if best == ',' else 'space'} could separate its columns or lie inside its "
                f"numbers. Pass --delimiter '{best}' for two columns, or {inside}."
            )
    return best
