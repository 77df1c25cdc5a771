"""Writing a point cloud again with more fields, so that it goes straight back into its viewer."""

import codecs
import copy
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import IO, Any

import attrs
import numpy as np
import pandas as pd

from afcec._arrays import Array
from afcec._optional import require
from afcec.io.block import ROWS, Block, distinct_names
from afcec.io.clouds import XYZ, extra_fields, load_ply, no_data_of, percent_encoded, save_ply
from afcec.io.options import notify
from afcec.io.writing import ending_of, packed

ENDINGS = ".las", ".laz", ".ply"
# These formats have no empty cell, so a row that took no part in the fit gets this label.
LEFT_OUT = -2
_COLOURS = "red", "green", "blue"

Fields = dict[str, Any]


@attrs.frozen
class Scan:
    """An input as it came, and as a table."""

    originals: Iterator[IO[bytes]]  # each of its files, unpacked
    frames: Callable[[], Iterator[pd.DataFrame]]
    coordinates: Sequence[str]
    decimal: str  # the mark in its cells of text

    def write(self, path: Path, added: Mapping[str, Any], is_kept: Any) -> None:
        """`added` has a value for each row that `is_kept`."""
        fields = {name: _for_every_row(np.asarray(values), is_kept) for name, values in added.items()}
        ending = ending_of(path)
        with packed(path) as file:
            for source in islice(self.originals, 1):
                start = source.read(7).removeprefix(codecs.BOM_UTF8)[:4]
                source.seek(0)
                if ending == ".ply" and start[:3] == b"ply":
                    ply = load_ply(source)
                    if len(ply["vertex"].data) == len(is_kept):
                        return save_ply(_extended_ply(ply, fields), file)
                    notify("Several PLY files became one, which has only their vertices.")
                if ending != ".ply" and start == b"LASF":
                    reader = require("laspy", "formats", "Writing LAS").open(source, closefd=False)
                    if reader.header.point_count >= len(is_kept):  # Otherwise there are more files.
                        return _copy_las(reader, file, fields, ending == ".laz")
            own = self._numbers(fields)
            if ending == ".ply":
                return save_ply(_new_ply(own), file)
            return _new_las(own).write(file, ending == ".laz")  # type: ignore[no-any-return]

    def _numbers(self, added: Fields) -> Fields:
        """The fields for another format than the input's: x, y and z, the other numbers, and the new ones."""
        cells = pd.concat(self.frames(), ignore_index=True)
        block, own, lost = Block(cells, np.arange(len(cells))), Fields(), list[str]()
        for name, column in cells.items():
            values = block.numbers(name, self.decimal, is_literal=True)
            if np.isinf(values).any() or ((np.abs(values) > 2**53).any() and column.dtype.kind != "f"):
                lost.append(name)
            else:
                keeps_type = column.dtype.kind in "iuf" and column.notna().all()
                own[name] = column.to_numpy() if keeps_type else values
        axes = XYZ if own.keys() >= set(XYZ) else self.coordinates
        if len(axes) > 3 or not all(axis in own and np.isfinite(own[axis]).all() for axis in axes):
            raise ValueError(
                "A point cloud needs up to three coordinates, with a number in every row. Write CSV instead."
            )
        if lost:
            listing = ", ".join(map(repr, lost))
            notify(f"A point cloud cannot hold the column(s) {listing}. CSV and Parquet can.")
        places = [own.pop(axis) for axis in axes] + [np.zeros(len(cells))] * (3 - len(axes))
        plain = [re.sub(r"[^!-~]", "_", name)[:28] for name in own]
        names = distinct_names(plain, [*XYZ, *added])
        return dict(zip([*XYZ, *names], [*places, *own.values()], strict=True)) | added


def _for_every_row(values: Array, is_kept: Any) -> Any:
    is_label = values.dtype.kind in "iu"
    every = np.full(len(is_kept), LEFT_OUT, np.int32) if is_label else np.full(len(is_kept), np.nan)
    every[is_kept] = values
    return every


def _records(fields: Fields) -> Any:
    return np.rec.fromarrays([*fields.values()], [(name, own.dtype) for name, own in fields.items()])


def _extended_ply(ply: Any, added: Fields) -> Any:
    """An earlier field with the name of a new one gives way, but is kept."""
    plyfile, old = require("plyfile", "formats", "Writing PLY"), ply["vertex"]
    added = {percent_encoded(name): values for name, values in added.items()}
    names = distinct_names(old.data.dtype.names, added)
    lists = [own for own in old.properties if isinstance(own, plyfile.PlyListProperty)]
    vertex = plyfile.PlyElement.describe(
        _records({name: old[own] for name, own in zip(names, old.data.dtype.names, strict=True)} | added),
        "vertex",
        {own.name: own.len_dtype for own in lists},
        {own.name: own.val_dtype for own in lists},
        old.comments,
    )
    ply.elements = [vertex if element is old else element for element in ply.elements]
    return ply


def _new_ply(fields: Fields) -> Any:
    plyfile = require("plyfile", "formats", "Writing PLY")
    fields = {percent_encoded(name): v.astype(float) if v.itemsize == 8 else v for name, v in fields.items()}
    return plyfile.PlyData([plyfile.PlyElement.describe(_records(fields), "vertex")])


def _copy_las(reader: Any, file: IO[bytes], added: Fields, is_compressed: bool) -> None:
    """The stored bytes of every field are copied, so nothing is rounded anew."""
    laspy = require("laspy", "formats", "Writing LAS")
    header, stored = copy.deepcopy(reader.header), reader.header.point_format.dtype().names
    names = dict(zip(stored, distinct_names(stored, added), strict=True))
    header.version = max(header.version, laspy.header.Version(1, 1))  # laspy cannot write 1.0.
    # The index of a cloud-optimised file would no longer be true.
    header.vlrs = [record for record in header.vlrs if record.user_id != "copc"]
    for old in (own for own in reader.header.point_format.extra_dimensions if own.name in added):
        header.remove_extra_dim(old.name)
        header.add_extra_dim(
            laspy.ExtraBytesParams(names[old.name], old.type_str(), old.description, old.offsets, old.scales)
        )
    header.add_extra_dims([laspy.ExtraBytesParams(name, values.dtype) for name, values in added.items()])
    _describe_extras(header, {names[name]: value for name, value in no_data_of(reader.header).items()})
    # Text that is not ASCII was read as bytes, and "ignore" lets laspy write those back as they are.
    with laspy.open(
        file, "w", header=header, do_compress=is_compressed, closefd=False, encoding_errors="ignore"
    ) as writer:
        done = 0
        for chunk in reader.chunk_iterator(ROWS):
            points = laspy.ScaleAwarePointRecord.zeros(len(chunk), header=header)
            for old, new in names.items():
                points.array[new] = chunk.array[old]
            for name, values in added.items():
                points.array[name] = values[done : done + len(chunk)]
            writer.write_points(points)
            done += len(chunk)
        if extended := [record for record in reader.header.evlrs or () if record.user_id != "copc"]:
            writer.write_evlrs(laspy.vlrs.vlrlist.VLRList(extended))


def _describe_extras(header: Any, no_data: Mapping[str, Any]) -> None:
    for field in extra_fields(header):
        field.options &= ~(field.MIN_BIT_MASK | field.MAX_BIT_MASK)  # laspy gets those values wrong.
        if field.format_name() in no_data:
            field.no_data = no_data[field.format_name()]


def _new_las(fields: Fields) -> Any:
    laspy = require("laspy", "formats", "Writing LAS")
    header = laspy.LasHeader(point_format=7, version="1.4")
    header.global_encoding.wkt = True  # This point format requires it, even with no coordinate system.
    places = np.array([fields.pop(axis) for axis in XYZ], float)
    if all(name in fields and np.isin(fields[name], range(256)).all() for name in _COLOURS):
        fields |= {name: fields[name].astype(np.int64) * 256 for name in _COLOURS}  # LAS has 16 bits each.
    # LAS stores whole numbers below 2**31, so this is about the finest step that spans the points.
    header.offsets, spans = places.min(axis=1), np.ptp(places, axis=1)
    header.scales = 10 ** np.ceil(np.log10(np.where(spans > 0, spans, 1) / 2e9))
    step = header.scales.max()
    notify(f"The LAS file is new: it has no coordinate system, and rounds to {step:g} or finer.")
    standard = {own.name: own for own in header.point_format.dimensions}
    named = {
        name if name not in standard or _fits(v, standard[name]) else f"{name}_": v
        for name, v in fields.items()
    }
    extras = [laspy.ExtraBytesParams(name, v.dtype) for name, v in named.items() if name not in standard]
    header.add_extra_dims(extras)
    _describe_extras(header, {})
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = places
    for name, values in named.items():
        cloud[name] = values.astype(np.int64) if name in standard and name != "gps_time" else values
    return cloud


def _fits(values: Array, field: Any) -> bool:
    """Whether one of LAS's own fields can hold some values exactly."""
    is_whole = field.name == "gps_time" or not (values % 1).any()
    is_in_range = field.min <= values.min() and values.max() <= field.max
    return field.name not in ("X", "Y", "Z") and is_whole and is_in_range
