"""Opening a source, and a reader for each format that is not text."""

from __future__ import annotations

import gzip
import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, TypeAlias

import attrs
import numpy as np
import pandas as pd

from afcec._arrays import blocks, default_names
from afcec._optional import require
from afcec.io.block import ROWS, Block, distinct_names
from afcec.io.grid import blocks_of
from afcec.io.images import read_image
from afcec.io.options import ReadOptions, notify
from afcec.io.text import read_text

Source: TypeAlias = str | os.PathLike[str] | IO[bytes] | IO[str]

_XYZ = ["x", "y", "z"]
_CLOUD_TEXT = {".xyz", ".pts"}


def read_blocks(source: Source, options: ReadOptions) -> Iterator[Block]:
    """The rows of one file, a block at a time. Its first bytes say what it is."""
    with ExitStack() as stack:
        stream = stack.enter_context(_open(source))
        if stream.peek(2)[:2] == b"\x1f\x8b":
            stream = io.BufferedReader(gzip.GzipFile(fileobj=stream))
        start = stream.peek(16)[:16]
        reader = next((reader for magic, reader in _READERS if start.startswith(magic)), read_text)
        if reader is not read_text and not isinstance(stream.raw, io.FileIO):
            stream = io.BufferedReader(io.BytesIO(stream.read()))  # These readers need to seek.
        is_cloud = isinstance(source, str | os.PathLike) and _CLOUD_TEXT & {
            s.lower() for s in Path(source).suffixes
        }
        for block in reader(stream, options):
            yield _as_cloud(block) if is_cloud else block


def _open(source: Source) -> io.BufferedReader:
    if isinstance(source, str | os.PathLike) and os.fspath(source) != "-":
        if Path(source).is_file() or not Path(source).exists():
            return open(source, "rb")
        with open(source, "rb") as pipe:
            content: bytes | str = pipe.read()
    else:
        content = (sys.stdin.buffer if isinstance(source, str | os.PathLike) else source).read()
    return io.BufferedReader(io.BytesIO(content.encode() if isinstance(content, str) else content))


def _as_cloud(block: Block) -> Block:
    """In an XYZ file, whatever follows the first three numbers is colour or intensity."""
    first = [name for name in block.cells if not block.numbers(name)[1].all()][:3]
    names = dict(zip(first, first if block.has_names else _XYZ, strict=False))
    return attrs.evolve(block, cells=block.cells.rename(columns=names), preferred=list(names.values()))


def _numbered(
    frames: Iterator[pd.DataFrame], preferred: list[str] | None = None, has_names: bool = True
) -> Iterator[Block]:
    done = 0
    for frame in frames:
        yield Block(
            frame.set_axis(distinct_names(frame.columns), axis=1),
            np.arange(len(frame)) + done + 1,
            "row",
            preferred,
            has_names,
        )
        done += len(frame)


def _read_npy(stream: io.BufferedReader, options: ReadOptions) -> Iterator[Block]:
    is_file = isinstance(stream.raw, io.FileIO)
    array = np.load(stream.name, mmap_mode="r") if is_file else np.load(stream)
    array = array[:, None] if array.ndim == 1 and not array.dtype.names else array
    if array.ndim != (1 if array.dtype.names else 2):
        raise ValueError(f"it holds an array of shape {array.shape}. Save one row for each point.")
    names = None if array.dtype.names else default_names(array.shape[1])
    native = array.dtype.newbyteorder("=")
    frames = (pd.DataFrame(array[rows].astype(native), columns=names) for rows in blocks(len(array), ROWS))
    return _numbered(frames, has_names=names is None)


def _read_parquet(stream: io.BufferedReader, options: ReadOptions) -> Iterator[Block]:
    file = require("pyarrow.parquet", "formats", "Reading Parquet").ParquetFile(stream, pre_buffer=False)
    return _numbered(batch.to_pandas(ignore_metadata=True) for batch in file.iter_batches(ROWS))


def _read_xlsx(stream: io.BufferedReader, options: ReadOptions) -> Iterator[Block]:
    book = require("openpyxl", "formats", "Reading a workbook").load_workbook(
        stream, read_only=True, data_only=True
    )
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # Some programs record them wrongly.
    if options.sheet is None:
        names = [name for name, sheet in sheets.items() if _has_numbers(sheet)] or list(sheets)[:1]
        if len(names) > 1:
            raise ValueError(
                f"several sheets hold numbers: {', '.join(map(repr, names))}. Choose one with --sheet."
            )
    else:
        names = [name for name in sheets if name.casefold() == options.sheet.casefold()]
        if not names:
            raise ValueError(
                f"it has no sheet {options.sheet!r}. Its sheets are {', '.join(map(repr, sheets))}."
            )
    rows = [["" if value is None else str(value) for value in row] for row in sheets[names[0]].values]
    width = max(map(len, rows), default=0)
    return blocks_of(enumerate((row + [""] * (width - len(row)) for row in rows), 1), options, "row")


def _has_numbers(sheet: Any) -> bool:
    rows = sheet.iter_rows(max_row=200, values_only=True)
    return sum(any(type(value) in (int, float) for value in row) for row in rows) > 1


def _read_ply(stream: io.BufferedReader, options: ReadOptions) -> Iterator[Block]:
    ply = require("trimesh.exchange.ply", "formats", "Reading PLY")
    vertex = ply.load_ply(stream, fix_texture=False, skip_materials=True)["metadata"]["_ply_raw"]["vertex"]
    frame = pd.DataFrame(
        {name: np.ravel(vertex["data"][name]).astype(np.float64) for name in vertex["properties"]}
    )
    if len(frame) != vertex["length"]:
        raise ValueError(f"it promises {vertex['length']} points, but holds {len(frame)}.")
    return _numbered(iter([frame]), _XYZ)


def _read_las(stream: io.BufferedReader, options: ReadOptions) -> Iterator[Block]:
    reader = require("laspy", "formats", "Reading LAS").open(stream, closefd=False)
    # The capitals are the stored integers, and the small letters the coordinates.
    names = _XYZ + [
        name for name in reader.header.point_format.dimension_names if name not in ("X", "Y", "Z")
    ]
    n_read = 0
    for block in _numbered(
        (pd.DataFrame({n: np.array(chunk[n]) for n in names}) for chunk in reader.chunk_iterator(ROWS)), _XYZ
    ):
        n_read += len(block.cells)
        yield block
    if n_read != reader.header.point_count:
        notify(f"The file promises {reader.header.point_count} points, but holds {n_read}.")


def _refuse_old_workbook(stream: io.BufferedReader, options: ReadOptions) -> Iterator[Block]:
    raise ValueError("it is an old or an encrypted workbook. Save it as .xlsx or .csv.")


_READERS: list[tuple[tuple[bytes, ...], Callable[[io.BufferedReader, ReadOptions], Iterator[Block]]]] = [
    ((b"\x93NUMPY",), _read_npy),
    ((b"PAR1\x15",), _read_parquet),
    ((b"PK\x03\x04",), _read_xlsx),
    ((b"\xd0\xcf\x11\xe0",), _refuse_old_workbook),
    ((b"ply\n", b"ply\r"), _read_ply),
    ((b"LASF",), _read_las),
    ((b"\x89PNG", b"\xff\xd8\xff", b"GIF87a", b"GIF89a", b"II*\0", b"MM\0*", b"RIFF"), read_image),
]
