"""Readers for point clouds and meshes. Their coordinates are x, y and z, and other fields can be named."""

import codecs
import io
import math
import re
import string
import struct
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import IO, Any
from urllib.parse import quote, unquote, unquote_to_bytes

import attrs
import numpy as np
import pandas as pd

from afcec._optional import require
from afcec.io.block import ROWS, Block, distinct_names, numbered
from afcec.io.options import ReadOptions, notify
from afcec.io.text import lines_of, read_text

XYZ = ["x", "y", "z"]
_COLOURS, _PADDING = ("rgb", "rgba"), "_"


def frame_of(fields: Mapping[str, Any]) -> pd.DataFrame:
    """A field with several values for each point becomes several columns."""
    columns: dict[str, Any] = {}
    for name, field in fields.items():
        values = np.asarray(field)
        values = values.astype(values.dtype.newbyteorder("="))
        columns |= {name: values} if values.ndim == 1 else {f"{name}[{i}]": v for i, v in enumerate(values.T)}
    return pd.DataFrame(columns)


def axes_among(names: Any) -> list[str] | None:
    """The columns that are called x, y and z in any case, if at least the first two are there."""
    found = {name.lower().strip("/ "): name for name in reversed(list(names))}
    return [found[axis] for axis in XYZ if axis in found] if {"x", "y"} <= found.keys() else None


def load_ply(stream: IO[bytes]) -> Any:
    """A whole PLY file. plyfile takes only ASCII, so other bytes of the header are percent-encoded."""
    content = stream.read().removeprefix(codecs.BOM_UTF8)
    end = _end_of_header(content)
    ascii_only = io.BytesIO(percent_encoded(content[:end]).encode() + content[end:])
    return require("plyfile", "formats", "Reading PLY").PlyData.read(ascii_only)


def save_ply(ply: Any, file: IO[bytes]) -> None:
    """The inverse of `load_ply`."""
    ply.write(buffer := io.BytesIO())
    content = buffer.getvalue()
    end = _end_of_header(content)
    file.writelines([unquote_to_bytes(content[:end]), content[end:]])


def percent_encoded(text: str | bytes) -> str:
    """Some of a PLY header, as `load_ply` gives it."""
    return quote(text, string.punctuation.replace("%", "") + string.whitespace)


def _end_of_header(content: bytes) -> int:
    if not (found := re.search(rb"[\r\n]end_header", content)):
        raise ValueError("its header has no end_header line.")
    return found.start()


def read_ply(stream: io.BufferedReader, options: ReadOptions) -> Iterator[Block]:
    """The vertices of a PLY file."""
    if "vertex" not in (ply := load_ply(stream)):
        raise ValueError("it has no vertices.")
    frame = frame_of({unquote(name): ply["vertex"][name] for name in ply["vertex"].data.dtype.names})
    return numbered([frame], preferred=axes_among(frame))


def read_las(stream: io.BufferedReader, options: ReadOptions) -> Iterator[Block]:
    """LAS, or its compressed form LAZ."""
    laspy = require("laspy", "formats", "Reading LAS")
    if stream.peek(105)[104:105] >= b"\x80":  # The top bit of the point format marks compression.
        require("lazrs", "formats", "Reading LAZ")
    reader, n_read = laspy.open(stream, closefd=False), 0
    # The capitals are the stored integers, and the small letters the coordinates.
    names = XYZ + [name for name in reader.header.point_format.dimension_names if name not in ("X", "Y", "Z")]
    frames = (_las_frame(chunk, names, no_data_of(reader.header)) for chunk in reader.chunk_iterator(ROWS))
    for block in numbered(frames, preferred=XYZ):
        n_read += len(block.cells)
        yield block
    if n_read != reader.header.point_count:
        notify(f"The file promises {reader.header.point_count} points, but holds {n_read}.")


def extra_fields(header: Any) -> list[Any]:
    """How a LAS header describes its extra fields, except those that are raw bytes."""
    records = header.vlrs.get("ExtraBytesVlr")
    return [field for record in records for field in record.extra_bytes_structs if field.data_type]


def no_data_of(header: Any) -> dict[str, Any]:
    """The stored value that stands for none, by field. laspy neither applies it nor passes it on."""
    return {own.format_name(): own.no_data for own in extra_fields(header) if own.no_data is not None}


def _las_frame(points: Any, names: list[str], no_data: dict[str, Any]) -> pd.DataFrame:
    frame = frame_of({name: points[name] for name in names})
    is_missing = frame_of({name: points.array[name] == value for name, value in no_data.items()})
    for name in is_missing:
        frame[name] = pd.Series(pd.array(frame[name].to_numpy())).mask(is_missing[name])
    return frame


def read_obj(stream: io.BufferedReader, options: ReadOptions) -> Iterator[Block]:
    """The vertices of a Wavefront mesh."""
    every = enumerate(map(str.split, lines_of(stream, options.encoding)), 1)
    vertices = ((number, [*words, "", ""][1:4]) for number, words in every if words[:1] == ["v"])
    while chunk := list(islice(vertices, ROWS)):
        cells = pd.DataFrame([words for _, words in chunk], columns=XYZ, dtype=object)
        yield Block(cells, np.array([number for number, _ in chunk]), "line")


def read_xyz(stream: io.BufferedReader, options: ReadOptions) -> Iterator[Block]:
    """Text in which whatever follows the coordinates is colour or intensity."""
    return (_as_cloud(block, options) for block in read_text(stream, options))


def _as_cloud(block: Block, options: ReadOptions) -> Block:
    if block.has_names and (axes := axes_among(block.cells)):
        return attrs.evolve(block, preferred=axes)
    numeric = [name for name in block.cells if not np.isinf(block.numbers(name)).all()]
    could_be_numbered = len(numeric) > 3 and len(block.cells) > 3 and options.columns is None
    if could_be_numbered and (np.diff(block.numbers(numeric[0])) == 1).all():
        raise ValueError("its first column could be x or the point's number. Pass --columns 1,2,3 or 2,3,4.")
    names = dict(zip(numeric[:3], numeric if block.has_names else XYZ, strict=False))
    return attrs.evolve(block, cells=block.cells.rename(columns=names), preferred=list(names.values()))


def read_pcd(stream: io.BufferedReader, options: ReadOptions) -> Iterator[Block]:
    """Every field. A packed colour is the whole number 0xAARRGGBB, whatever type it is declared as."""
    header = _header(stream)
    names = header["FIELDS"]
    distinct, counts = distinct_names(names), map(int, header.get("COUNT", [1] * len(names)))
    record = []
    for name, kind, size, count in zip(distinct, header["TYPE"], header["SIZE"], counts, strict=True):
        base = "<u4" if name in _COLOURS and size == "4" else f"<{kind.lower()}{size}"
        record.append((name, base, (count,) if count > 1 else ()))
    n_points = math.prod(map(int, header.get("POINTS") or header["WIDTH"] + header.get("HEIGHT", [])))
    if (read := _ENCODINGS.get(encoding := " ".join(header["DATA"]).lower())) is None:
        raise ValueError(f"its DATA is {encoding!r}, and not one of {', '.join(_ENCODINGS)}.")
    points = read(stream, np.dtype(record), n_points) if n_points else np.empty(0, record)
    if len(points) != n_points:
        raise ValueError(f"it promises {n_points} points, but holds {len(points)}.")
    kept = [own for own, name in zip(distinct, names, strict=True) if name != _PADDING]
    frame = frame_of({name: points[name] for name in kept})
    return numbered([frame], preferred=axes_among(frame))


def _header(stream: io.BufferedReader) -> dict[str, list[str]]:
    header = {}
    for line in stream:
        if words := line.decode("utf-8-sig", "replace").split():
            header[words[0]] = words[1:]
        if "DATA" in header:
            return header
    raise ValueError("its header has no DATA line.")


def _text(stream: io.BufferedReader, record: Any, n_points: int) -> Any:
    colours = {name for name in _COLOURS if name in record.names and record[name] == "<u4"}
    as_written = [(name, "f8" if name in colours else record[name]) for name in record.names]
    points = np.loadtxt(stream, as_written, ndmin=1)
    for name in colours:
        # Some programs write the whole number, and others the float that has the same bits.
        values = points[name]
        is_whole = values == np.round(values).clip(0, 2**32 - 1)
        points[name] = np.where(is_whole, values, values.astype("f4").view("u4"))
    return points.astype(record)


def _binary(stream: io.BufferedReader, record: Any, n_points: int) -> Any:
    content = stream.read()
    return np.frombuffer(content, record, min(n_points, len(content) // record.itemsize))


def _compressed(stream: io.BufferedReader, record: Any, n_points: int) -> Any:
    """One field follows another, and a point's values of an array field stay together."""
    n_stored, n_bytes = struct.unpack("<II", stream.read(8))
    content = require("lzf", "formats", "Reading compressed PCD").decompress(stream.read(n_stored), n_bytes)
    if len(content or b"") != n_points * record.itemsize:
        raise ValueError(f"its compressed data is not the {n_points} points that it promises.")
    points = np.empty(n_points, record)
    for name, (field, offset) in record.fields.items():
        points[name] = np.frombuffer(content, field, n_points, offset * n_points)
    return points


_ENCODINGS = {"ascii": _text, "binary": _binary, "binary_compressed": _compressed}
