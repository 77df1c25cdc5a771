"""Delimited text: its encoding, its delimiter and its rows. The body of the data decides, never a title."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, compress, islice
from operator import or_
from typing import NamedTuple, Self

from charset_normalizer import from_bytes

from afcec.io.block import Block
from afcec.io.grid import HEAD, blocks_of
from afcec.io.header import Row, is_remark
from afcec.io.numbers import is_missing, is_number
from afcec.io.options import ReadOptions, notify

MAX_LINE = 10_000_000
# Among more encodings than these, short files are garbled.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_SAMPLE = 2**20
_NOT_TEXT = "it is not text, nor any other format that afcec reads. If it is text, pass --encoding."
# In order of preference. The first stands for a single column, if no line has it.
_DELIMITERS = "\t;| ,"
_MOST_LINES = 300


def read_text(stream: io.BufferedReader, options: ReadOptions) -> Iterator[Block]:
    """The blocks of a CSV, TSV or whitespace-separated file."""
    lines = lines_of(stream, options.encoding)
    head = list(islice(lines, HEAD))
    delimiter = options.delimiter
    if head and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0], re.IGNORECASE)):  # Excel writes this.
        delimiter, head[0] = delimiter or declared[1], "\n"
    delimiter = delimiter or sniff(head[max((options.header or 0) - 1, 0) :], options)
    is_padded = any(f"{delimiter} {quote}" in line for line in head for quote in "\"'")
    rows = _rows(chain(head, lines), delimiter, options.quote, is_padded)
    return blocks_of(rows, options, "line", delimiter)


def lines_of(stream: io.BufferedReader, encoding: str | None) -> Iterator[str]:
    """The lines of any text, whatever its encoding."""
    encoding = encoding or _encoding_of(stream)
    try:
        with io.TextIOWrapper(stream, encoding) as text:
            while line := text.readline(MAX_LINE + 1):
                if "\0" in line:
                    raise ValueError(_NOT_TEXT)
                if len(line) > MAX_LINE:
                    raise ValueError(f"it has a line past the limit of {MAX_LINE:,} characters.")
                if line != "\x1a":  # DOS ends a file with this.
                    yield line.replace("\ufeff", "")
    except UnicodeError as error:
        raise ValueError(f"it is not valid {encoding} ({error}). Pass the right --encoding.") from None


def _encoding_of(stream: io.BufferedReader) -> str:
    """Judged by the first stretch that is more than ASCII, cut between two characters."""
    stretches = iter(partial(stream.read, _SAMPLE), b"")
    first = next(stretches, b"")
    sample = next((own for own in chain([first], stretches) if not own.isascii()), first)
    stream.seek(0)
    end = next((end for end in range(_SAMPLE, 0, -4) if sample[end - 1 : end].isascii()), 0)
    matches = from_bytes(sample[:end], cp_isolation=_ENCODINGS)
    # It ranks by how much like prose each reading is, and can then prefer a garbled "≤" to a right one.
    match = next((own for own in matches if "utf_8" in own.could_be_from_charset), matches.best())
    if match is None:
        raise ValueError(_NOT_TEXT)
    if match.encoding == "cp1252" and not sample.isascii():
        notify("This is not UTF-8, so it was read as cp1252. If names look wrong, pass --encoding.")
    return match.encoding


def _rows(lines: Iterable[str], delimiter: str, quote: str | None, is_padded: bool) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    # A quote in a comment opens nothing.
    reader = csv.reader(
        (line.replace('"', "'") if line[0] in "#%/" and line.count('"') % 2 else line for line in lines),
        delimiter=delimiter,
        skipinitialspace=is_padded or delimiter == " ",
        quotechar=None if quote == "none" else quote or '"',
        quoting=csv.QUOTE_NONE if quote == "none" else csv.QUOTE_MINIMAL,
    )
    start = 1
    try:
        for cells in reader:
            if quote is None and "\n" in "".join(cells) and _holds_rows(cells, delimiter):
                raise csv.Error("a quote opens there, and takes in what look like rows of data")
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"line {start} cannot be read: {error}. Pass --quote none if quotes are ordinary characters, "
            "or --quote '\"' if they are meant."
        ) from None


def _holds_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines holds a number, and enough delimiters to have joined two rows."""
    wide = (cell for cell in cells if "\n" in cell and cell.count(delimiter) >= max(len(cells) - 1, 1))
    parts = (part for cell in wide for part in cell.replace("\n", delimiter).split(delimiter))
    return any(is_number(part.strip()) for part in parts)


class _SplitLines(NamedTuple):
    """What a delimiter makes of some lines."""

    digits: int  # that fall into numbers, in rows of the usual width
    width: int
    rows: list[list[str]]
    body: slice  # from the first to the last row that has its numbers in the usual places

    @classmethod
    def of(cls, lines: list[str], delimiter: str) -> Self:
        rows = [_split(line, delimiter) for line in lines]
        by_width, by_pattern, patterns = Counter[int](), Counter[tuple[bool, ...]](), []
        for row in rows:
            # "1," is a number only to a reading that has missed the comma between the columns.
            is_numeric = [is_number(cell) and not cell.endswith(",") for cell in row]
            digits = sum(map(str.isdigit, "".join(compress(row, is_numeric))))
            patterns.append(tuple(map(or_, is_numeric, map(is_missing, row))))
            by_width[len(row)] += 0 if is_remark(row) and not any(is_numeric[1:]) else digits
            by_pattern[patterns[-1]] += 0 if is_remark(row) else digits
        (width, digits), usual = by_width.most_common(1)[0], by_pattern.most_common(1)[0][0]
        return cls(digits, width, rows, slice(patterns.index(usual), len(rows) - patterns[::-1].index(usual)))


def _split(line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", " ").strip() if delimiter == " " else line.rstrip("\n")
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        return [cell.strip() for cell in cells] or [""]
    except csv.Error:
        return [line]


def sniff(head: list[str], options: ReadOptions) -> str:
    """The delimiter under which the most digits fall into numbers, in rows of one width."""
    if not (lines := [line for line in head if line.strip()][:_MOST_LINES]):
        return ","
    allowed = [d for d in _DELIMITERS if d != options.decimal or any('"' in line for line in lines)]
    # Read as one column, a count above the data would pass for data too, so more columns get the benefit.
    rough = (_SplitLines.of(lines, delimiter) for delimiter in allowed)
    body = max(rough, key=lambda own: own.digits * (1 + (own.width > 1) / 4)).body
    readings = {delimiter: _SplitLines.of(lines[body], delimiter) for delimiter in allowed}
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
