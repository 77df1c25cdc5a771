"""Delimited text: its encoding, and its rows."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from afcec.io.block import Block
from afcec.io.delimiters import sniff
from afcec.io.grid import HEAD, blocks_of
from afcec.io.header import Row
from afcec.io.numbers import is_number
from afcec.io.options import ReadOptions, notify

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def read_text(stream: io.BufferedReader, options: ReadOptions) -> Iterator[Block]:
    """The blocks of a CSV, TSV or whitespace-separated file."""
    lines = lines_of(stream, options.encoding)
    head = list(islice(lines, HEAD))
    delimiter = options.delimiter
    if head and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0], re.IGNORECASE)):  # Excel writes this.
        delimiter, head[0] = delimiter or declared[1], "\n"
    delimiter = delimiter or sniff(head[max((options.header or 0) - 1, 0) :], options)
    is_padded = any(f"{delimiter} {quote}" in line for line in head for quote in "\"'")
    return blocks_of(
        _rows(chain(head, lines), delimiter, options.quote, is_padded), options, "line", delimiter
    )


def lines_of(stream: io.BufferedReader, encoding: str | None) -> Iterator[str]:
    """The lines of any text, whatever its encoding."""
    start = stream.peek(512)[:512]
    encoding = encoding or next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    if encoding is None and max(even := start[::2].count(0), odd := start[1::2].count(0)) > len(start) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    is_legacy = False
    text = io.TextIOWrapper(stream, encoding or "utf-8", "strict" if encoding else "surrogateescape")
    try:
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
    finally:
        text.close()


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
    return any(
        is_number(part.strip()) for cell in wide for part in cell.replace("\n", delimiter).split(delimiter)
    )
