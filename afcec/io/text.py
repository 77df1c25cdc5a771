"""Delimited text: its encoding, and its rows."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice

from charset_normalizer import from_bytes

from afcec.io.block import Block
from afcec.io.delimiters import sniff
from afcec.io.grid import HEAD, blocks_of
from afcec.io.header import Row
from afcec.io.numbers import is_number
from afcec.io.options import ReadOptions, notify

MAX_LINE = 10_000_000
# Among more encodings than these, short files are garbled.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_SAMPLE = 2**20
_NOT_TEXT = "it is not text, nor any other format that afcec reads. If it is text, pass --encoding."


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
    if (
        match := next((own for own in matches if "utf_8" in own.could_be_from_charset), matches.best())
    ) is None:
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
    return any(
        is_number(part.strip()) for cell in wide for part in cell.replace("\n", delimiter).split(delimiter)
    )
