"""Opening a source, which is a file or a stream, packed or not, or a folder, and telling what it holds."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path, PurePath
from typing import IO, Any, TypeAlias, TypeVar
from urllib.parse import unquote

import attrs

from afcec.io import clouds, tables
from afcec.io.block import Block
from afcec.io.images import read_image
from afcec.io.options import ReadOptions
from afcec.io.text import read_text

Reader = Callable[[io.BufferedReader, ReadOptions], Iterator[Block]]

_COMMENTS = rb"(?:\s*+[#%][^\n]*+\n)*+\s*+"
_OBJ_PREAMBLE = rb"(?:" + _COMMENTS + rb"(?:mtllib|usemtl|[ogs])\b[^\n]*\n)*" + _COMMENTS

# How each format starts, and its reader or else its name.
_FORMATS: list[tuple[bytes, Reader | str]] = [
    (rb"\x93NUMPY", tables.read_npy),
    (rb"PAR1\x15", tables.read_parquet),
    (rb"ply[\r\n]", clouds.read_ply),
    (rb"LASF", clouds.read_las),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|RIFF....WEBP|BM....\0\0\0\0", read_image),
    (_COMMENTS + rb"(?:VERSION\s[^\n]*\n)?\s*FIELDS\s[^\n]*\n\s*SIZE\s", clouds.read_pcd),
    (_COMMENTS + rb"(?i:@relation)", tables.read_arff),
    (_OBJ_PREAMBLE + rb"(?=v )(?:v[nt]? +[-\d.][^\n]*\n\s*){3}", clouds.read_obj),
    (rb"\xd0\xcf\x11\xe0", "an old or an encrypted workbook"),
    (rb'\s*(?:\{\s*["}]|\[\s*(?:[\[{"]|-?[\d.eE+-]+\s*,))', "JSON"),
    (rb"(?i)\s*<(?:\?xml|!doctype|html|svg|kml|gpx|table)", "XML or HTML"),
    (rb"\x89HDF|CDF[\x01\x02]", "HDF5 or netCDF"),
    (rb"MATLAB \d", "a MATLAB file"),
    (rb"SQLite format", "an SQLite database or a GeoPackage"),
    (rb"ARROW1|FEA1", "Arrow or Feather"),
    (rb"%PDF", "a PDF"),
    (rb"ASTM-E57", "E57"),
    (rb"solid\b[^\n]*\n\s*facet", "STL"),
    (_COMMENTS + rb"[CN]?OFF\s+\d", "an OFF mesh"),
    (rb"# vtk", "VTK"),
    (rb"\$MeshFormat", "a Gmsh mesh"),
    (rb"glTF", "glTF"),
    (rb"\s*0\s+SECTION", "DXF"),
    (rb"\0\0\x27\x0a", "a shapefile"),
    (rb"(?i)ncols\s+\d", "an Esri grid"),
    (rb"%%MatrixMarket", "Matrix Market"),
    (rb"P[1-6]\s+(?:#[^\n]*\n)*\d+ \d+\r?\n\d+\r?\n", "a Netpbm image"),
    (rb"SIMPLE  =", "FITS"),
    (rb"RD[XA][23]\n|X\n\0\0", "R data"),
    (rb"\x80[\x02-\x05]", "a Python pickle"),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard"),
    (rb"7z\xbc\xaf|Rar!|.{257}ustar", "a 7z, RAR or tar archive"),
]
# For formats that need not start in any one way.
_ENDINGS: dict[str, Reader | str] = {
    ".obj": clouds.read_obj,
    ".stl": "STL",
    ".ptx": "a PTX scan",
    ".pdb": "a PDB structure",
    ".wkt": "WKT",
}
Source: TypeAlias = str | os.PathLike[str] | IO[bytes] | IO[str]
T = TypeVar("T")

_START = 8192
_PACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_MOST_LAYERS = 3
# A file may unpack to this many bytes, or to this many times its own size if that is more.
MAX_UNPACKED, MAX_RATIO = 2**28, 200
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_CLOUD_TEXT = {".xyz", ".pts"}


def reader_for(start: bytes, endings: list[str]) -> Reader:
    """The reader for a file that starts so. An unsupported format is refused by its name."""
    start = start.removeprefix(b"\xef\xbb\xbf")
    by_start = (found for pattern, found in _FORMATS if re.match(pattern, start, re.DOTALL))
    by_ending = (_ENDINGS[ending] for ending in endings if ending in _ENDINGS)
    found = next(by_start, None) or next(by_ending, read_text)
    if isinstance(found, str):
        raise ValueError(f"it is {found}, which afcec does not read. Save the points as CSV, xlsx or PLY.")
    return found


def files_of(source: Source) -> Sequence[Source]:
    """A source itself, or the files in and below a folder, in the order of their names."""
    if not (isinstance(source, str | os.PathLike) and Path(source).is_dir()):
        return [source]
    names = _data_files([path.relative_to(source) for path in Path(source).rglob("*") if path.is_file()])
    if not names:
        raise ValueError(f"The folder {os.fspath(source)} holds no files.")
    return [Path(source, name) for name in names]


def _data_files(paths: Sequence[PurePath]) -> list[PurePath]:
    # Spark, Dask and macOS leave their bookkeeping beside the data, under such names.
    kept = [path for path in paths if not any(part.startswith((".", "_")) for part in path.parts)]
    return sorted(kept, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.as_posix()))


def read_blocks(file: Source, source: Source, options: ReadOptions) -> Iterator[Block]:
    """The rows of one of a source's files, a block at a time. A folder such as year=2024 adds a column."""
    name = PurePath(file) if isinstance(file, str | os.PathLike) else PurePath()
    folders = () if file is source else name.relative_to(source).parts[:-1]  # type: ignore[arg-type]
    keys = dict(unquote(folder).split("=", 1) for folder in folders if "=" in folder)
    with _open(file) as stream:
        for block in _unpacked(stream, name, lambda content, reader: reader(content, options)):
            added = {k: None if v == _HIVE_NULL else v for k, v in keys.items() if k not in block.cells}
            yield attrs.evolve(block, cells=block.cells.assign(**added), keys=list(added)) if added else block


def contents_of(source: Source) -> Iterator[IO[bytes]]:
    """Each of a source's files, unpacked."""
    for file in files_of(source):
        with _open(file) as stream:
            yield from _unpacked(stream, PurePath(), lambda content, _: [content])


def _open(source: Source) -> io.BufferedReader:
    if isinstance(source, str | os.PathLike) and os.fspath(source) != "-":
        if Path(source).is_file() or not Path(source).exists():
            return open(source, "rb")
        with open(source, "rb") as pipe:
            content: bytes | str = pipe.read()
    else:
        content = (sys.stdin.buffer if isinstance(source, str | os.PathLike) else source).read()
    return io.BufferedReader(io.BytesIO(content.encode() if isinstance(content, str) else content))


def _unpacked(
    stream: io.BufferedReader,
    name: PurePath,
    visit: Callable[[io.BufferedReader, Reader], Iterable[T]],
    layers: int = _MOST_LAYERS,
    room: int | None = None,
) -> Iterator[T]:
    """What `visit` makes of the file, or of each file that is packed in it, given the right reader."""
    if room is None:
        room = max(MAX_UNPACKED, MAX_RATIO * stream.seek(0, os.SEEK_END))
        stream.seek(0)
    start, endings = stream.peek(_START)[:_START], [suffix.lower() for suffix in name.suffixes]
    if layers < 0:
        raise ValueError("it is packed too many times over. Unpack it first.")
    if packer := next((packer for magic, packer in _PACKERS.items() if re.match(magic, start)), None):
        content = packer.open(stream)
        _check_size(content.seek(room + 1), room)  # Only unpacking tells the true size.
        content.seek(0)
        yield from _unpacked(io.BufferedReader(content), name, visit, layers - 1, room)
        return
    is_zip = start.startswith(b"PK\x03\x04")
    reader = None if is_zip else reader_for(start, endings)
    if reader not in (read_text, clouds.read_obj) and not isinstance(stream.raw, io.FileIO):
        stream = io.BufferedReader(io.BytesIO(stream.read()))  # These readers need to seek.
    if is_zip:
        reader = _zipped_format(archive := zipfile.ZipFile(stream))
        _check_size(sum(info.file_size for info in archive.infolist()), room)
        stream.seek(0)
    if reader:
        is_cloud = reader is read_text and _CLOUD_TEXT.intersection(endings)
        yield from visit(stream, clouds.read_xyz if is_cloud else reader)
        return
    for member in _data_files([PurePath(info.filename) for info in archive.infolist() if not info.is_dir()]):
        try:
            inner: Any = archive.open(member.as_posix())
            yield from _unpacked(io.BufferedReader(inner), member, visit, layers - 1, room)
        except ValueError as error:
            raise ValueError(f"in {member}, {error}") from None


def _check_size(size: int, room: int) -> None:
    if size > room:
        raise ValueError(f"it unpacks past the limit of {room >> 20} MB for its size. Unpack it first.")


def _zipped_format(archive: zipfile.ZipFile) -> Reader | None:
    """The reader of a format that is a zip file, or None for a mere archive."""
    names = archive.namelist()
    if "xl/workbook.xml" in names:
        return tables.read_xlsx
    if {"content.xml", "[Content_Types].xml"}.intersection(names):
        raise ValueError(
            "it is an OpenDocument or Office file that afcec does not read. Save it as xlsx or CSV."
        )
    return tables.read_npz if all(name.endswith(".npy") for name in names) else None
