"""Delimited text: its encoding, its delimiter, and its rows."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from afcec.io import numbers
from afcec.io.block import Block
from afcec.io.grid import HEAD, blocks_of
from afcec.io.header import Row, is_remark
from afcec.io.options import ReadOptions, notify

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_DELIMITERS = "\t;,| "
_SNIFFED_ROWS = 200


def read_text(stream: io.BufferedReader, options: ReadOptions) -> Iterator[Block]:
    """The blocks of a CSV, TSV or whitespace-separated file."""
    lines = _lines(stream, options.encoding)
    head = list(islice(lines, HEAD))
    delimiter = options.delimiter
    if head and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0], re.IGNORECASE)):  # Excel writes this.
        delimiter, head[0] = delimiter or declared[1], "\n"
    delimiter = delimiter or _sniff(head, options)
    return blocks_of(_rows(chain(head, lines), delimiter), options, "line", delimiter)


def _lines(stream: io.BufferedReader, encoding: str | None) -> Iterator[str]:
    start = stream.peek(512)[:512]
    encoding = encoding or next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    if encoding is None and max(even := start[::2].count(0), odd := start[1::2].count(0)) > len(start) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    is_legacy = False
    try:
        text = io.TextIOWrapper(stream, encoding or "utf-8", "strict" if encoding else "surrogateescape")
        for line in text:
            if "\0" in line:
                raise ValueError("it is not text, nor any other format that afcec reads.")
            if not line.isascii():
                decoded = line.translate(_WESTERN)
                if decoded != line and not is_legacy:
                    is_legacy = True
                    notify(
                        "This is not UTF-8, so it was read as cp1252. If names look wrong, pass --encoding."
                    )
                line = decoded.replace("\ufeff", "")
            if line != "\x1a":  # DOS ends a file with this.
                yield line
    except UnicodeError as error:
        raise ValueError(f"it is not valid {encoding} ({error}). Pass the right --encoding.") from None


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    # A quote in a comment opens nothing.
    reader = csv.reader(
        (line.replace('"', "'") if line[0] in "#%/" and line.count('"') % 2 else line for line in lines),
        delimiter=delimiter,
        skipinitialspace=True,
    )
    start = 1
    try:
        for cells in reader:
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {start} cannot be read ({error}). Is a quote left open?") from None


def _sniff(head: list[str], options: ReadOptions) -> str:
    """The delimiter under which the most digits fall into numbers, in rows of one width."""
    head = head[max((options.header or 0) - 1, 0) :][:_SNIFFED_ROWS]
    readings = {delimiter: _reading(head, delimiter) for delimiter in _DELIMITERS}
    best = max(readings, key=readings.__getitem__)
    (share, has_header, _), (comma_share, comma_header, comma_width) = readings[best], readings[","]
    # "1,5" is one number or two, and only a header can tell.
    if comma_width == 2 and comma_share > 0.5 and readings[";"][2] == 1 and readings[";"][0] > 0.5:
        if comma_header:
            return ","
        if (
            not has_header
            and options.decimal is None
            and (share > comma_share or re.search(r",0\d", "".join(head)))
        ):
            raise ValueError(
                "a comma could separate its columns or be its decimal mark. "
                "Pass --delimiter ',' for two columns, or --decimal ',' for one."
            )
        if options.decimal == ",":
            return ";"
    return best


def _reading(head: list[str], delimiter: str) -> tuple[float, bool, int]:
    """The share of the digits that a delimiter explains, whether a header fits it, and the width."""
    rows = [[cell.strip() for cell in cells] for _, cells in _rows(head, delimiter)]
    rows = [
        row for row in rows if any(row) and not (is_remark(row) and not any(map(numbers.is_number, row[1:])))
    ]
    digits = [sum(sum(map(str.isdigit, cell)) for cell in row if numbers.is_number(cell)) for row in rows]
    by_width: Counter[int] = Counter()
    for row, count in zip(rows, digits, strict=True):
        by_width[len(row)] += count
    width, explained = max(by_width.items(), key=lambda item: item[1], default=(0, 0))
    first = next((i for i, row in enumerate(rows) if digits[i] and len(row) == width), 0)
    total = sum(map(str.isdigit, "".join(head)))
    return explained / max(total, 1), first > 0 and len(rows[first - 1]) == width, width
