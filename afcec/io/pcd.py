"""The Point Cloud Library's format: text, binary or compressed."""

from __future__ import annotations

import io
import math
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from afcec._optional import require
from afcec.io.block import Block, distinct_names, numbered
from afcec.io.clouds import axes_among, frame_of
from afcec.io.options import ReadOptions

_COLOURS, _PADDING = ("rgb", "rgba"), "_"


def read_pcd(stream: io.BufferedReader, options: ReadOptions) -> Iterator[Block]:
    """Every field. A packed colour is the whole number 0xAARRGGBB, whatever type it is declared as."""
    header = _header(stream)
    names = header["FIELDS"]
    counts = map(int, header.get("COUNT", [1] * len(names)))
    record = []
    for name, kind, size, count in zip(
        distinct_names(names), header["TYPE"], header["SIZE"], counts, strict=True
    ):
        base = "<u4" if name in _COLOURS and size == "4" else f"<{kind.lower()}{size}"
        record.append((name, base, (count,) if count > 1 else ()))
    n_points = math.prod(map(int, header.get("POINTS") or header["WIDTH"] + header.get("HEIGHT", [])))
    if (read := _ENCODINGS.get(encoding := " ".join(header["DATA"]).lower())) is None:
        raise ValueError(f"its DATA is {encoding!r}, and not one of {', '.join(_ENCODINGS)}.")
    points = read(stream, np.dtype(record), n_points) if n_points else np.empty(0, record)
    if len(points) != n_points:
        raise ValueError(f"it promises {n_points} points, but holds {len(points)}.")
    fields = {
        own: points[own] for own, name in zip(distinct_names(names), names, strict=True) if name != _PADDING
    }
    frame = frame_of(fields)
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
