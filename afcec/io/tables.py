"""Readers for tables that are not plain text."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from afcec._arrays import blocks, default_names
from afcec._optional import require
from afcec.io.block import ROWS, Block, distinct_names, numbered
from afcec.io.clouds import frame_of
from afcec.io.grid import blocks_of
from afcec.io.options import ReadOptions, notify
from afcec.io.text import lines_of

MAX_CELLS = 50_000_000
_NUMERIC_KINDS = "real", "numeric", "integer"
_ATTRIBUTE = re.compile(r"""@attribute\s+(?:'(.*?)'|"(.*?)"|([^\s{]+))\s*(\S+)""", re.IGNORECASE)


def read_npy(stream: io.BufferedReader, options: ReadOptions) -> Iterator[Block]:
    """One array."""
    is_file = isinstance(stream.raw, io.FileIO)
    return _of_array(np.load(stream.name, mmap_mode="r") if is_file else np.load(stream))


def _of_array(array: Any) -> Iterator[Block]:
    array = array[:, None] if array.ndim == 1 and not array.dtype.names else array
    if array.ndim != (1 if array.dtype.names else 2):
        raise ValueError(f"it holds an array of shape {array.shape}. Save one row for each point.")
    names = None if array.dtype.names else default_names(array.shape[1])
    native = array.dtype.newbyteorder("=")
    frames = (pd.DataFrame(array[rows].astype(native), columns=names) for rows in blocks(len(array), ROWS))
    return numbered(frames, has_names=names is None)


def read_npz(stream: io.BufferedReader, options: ReadOptions) -> Iterator[Block]:
    """An archive's one table, or else its arrays as columns."""
    with np.load(stream) as archive:
        if options.sheet is not None:
            return _of_array(archive[_sheet(options.sheet, archive.files, "array")])
        arrays = dict(archive)
    tables = [name for name, array in arrays.items() if array.ndim > 1 or array.dtype.names]
    shapes = {array.shape for array in arrays.values()}
    if len(arrays) > 1 and not tables and len(shapes) == 1 and () not in shapes:
        return numbered([frame_of(arrays)])
    if len(names := tables or list(arrays)) > 1:
        raise ValueError(f"it holds several arrays: {', '.join(map(repr, names))}. Choose one with --sheet.")
    if len(arrays) > 1:
        notify(f"Only the array {names[0]!r} was read. --sheet chooses another.")
    return _of_array(arrays[names[0]])


def read_parquet(stream: io.BufferedReader, options: ReadOptions) -> Iterator[Block]:
    """A Parquet file. Its columns keep their types, so that an integer beside a null is not rounded."""
    file = require("pyarrow.parquet", "formats", "Reading Parquet").ParquetFile(stream, pre_buffer=False)
    pa = require("pyarrow", "formats", "Reading Parquet")
    if spatial := [c.name for c in file.schema if str(c.logical_type).startswith(("Geometry", "Geography"))]:
        notify(f"The column {spatial[0]!r} is read as plain WKB: a labels file will not mark it as geometry.")
    # pandas cannot work with views.
    plain = {pa.string_view(): pa.string(), pa.binary_view(): pa.binary()}
    schema = pa.schema(field.with_type(plain.get(field.type, field.type)) for field in file.schema_arrow)
    batches = (batch.cast(schema) for batch in file.iter_batches(ROWS))
    frames = (batch.to_pandas(ignore_metadata=True, types_mapper=pd.ArrowDtype) for batch in batches)
    return numbered(frames, schema=schema.with_metadata(file.metadata.metadata or {}))


def read_xlsx(stream: io.BufferedReader, options: ReadOptions) -> Iterator[Block]:
    """The one sheet that holds numbers."""
    openpyxl = require("openpyxl", "formats", "Reading a workbook")
    book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # Some programs record them wrongly.
    if options.sheet is None:
        names = [name for name, sheet in sheets.items() if _has_numbers(sheet)] or list(sheets)[:1]
        if len(names) > 1:
            listing = ", ".join(map(repr, names))
            raise ValueError(f"several sheets hold numbers: {listing}. Choose one with --sheet.")
    else:
        names = [_sheet(options.sheet, list(sheets), "sheet")]
    rows, width = {}, 0
    for number, row in enumerate(sheets[names[0]].values, 1):
        if row.count(None) < len(row):
            rows[number], width = list(row), max(width, len(row))
        if width * number > MAX_CELLS and number in rows:
            raise ValueError(
                f"up to row {number:,} its sheet spans more than the limit of {MAX_CELLS:,} cells. "
                "Delete any stray cell far from the table, or save the table as CSV."
            )
    padded = ((number, row + [None] * (width - len(row))) for number, row in rows.items())
    return blocks_of(padded, options, "row", "")


def _sheet(wanted: str, names: list[str], kind: str) -> str:
    if not (matches := [name for name in names if name.casefold() == wanted.casefold()]):
        raise ValueError(f"it has no {kind} {wanted!r}. Its {kind}s are {', '.join(map(repr, names))}.")
    return wanted if wanted in matches else matches[0]


def _has_numbers(sheet: Any) -> bool:
    rows = sheet.iter_rows(max_row=200, values_only=True)
    return sum(any(type(value) in (int, float) for value in row) for row in rows) > 1


def read_arff(stream: io.BufferedReader, options: ReadOptions) -> Iterator[Block]:
    """Weka's table. A class is no coordinate, even if it is written as a number."""
    # scipy's reader refuses a whole file for one column of strings.
    every = enumerate(map(str.strip, lines_of(stream, options.encoding)), 1)
    lines, kinds = ((number, line) for number, line in every if line[:1] not in ("", "%")), {}
    for _, line in lines:
        if found := _ATTRIBUTE.match(line):
            kinds[found[1] or found[2] or found[3]] = found[4].lower()
        elif line.lower().startswith("@data"):
            break
    names = distinct_names(list(kinds))
    numeric = [name for name, kind in zip(names, kinds.values(), strict=True) if kind in _NUMERIC_KINDS]
    while chunk := list(islice(lines, ROWS)):
        rows = [_arff_cells(number, line, len(names)) for number, line in chunk]
        positions = np.array([number for number, _ in chunk])
        yield Block(pd.DataFrame(rows, columns=names, dtype=object), positions, "line", numeric)


def _arff_cells(number: int, line: str, width: int) -> list[str]:
    if line.startswith("{"):
        raise ValueError("it is sparse ARFF, which afcec does not read. Save it in the dense form.")
    for quote in "'\"":
        for delimiter in ",\t ":
            reader = csv.reader(
                [line], delimiter=delimiter, quotechar=quote, escapechar="\\", skipinitialspace=True
            )
            if len(cells := next(reader)) == width:
                return cells
    raise ValueError(f"line {number} does not have one value for each of the {width} attributes.")
