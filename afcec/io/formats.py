"""Telling what a file is. Text is the last resort, since almost anything has some numbers in it."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Iterator

from afcec.io import clouds, tables
from afcec.io.block import Block
from afcec.io.images import read_image
from afcec.io.options import ReadOptions
from afcec.io.pcd import read_pcd
from afcec.io.text import read_text

Reader = Callable[[io.BufferedReader, ReadOptions], Iterator[Block]]

_COMMENTS = rb"(?:\s*+[#%][^\n]*+\n)*+\s*+"
_OBJ_LINE = rb"(?:mtllib|usemtl|[ogs])\b[^\n]*\n"

# How each format starts, and its reader or else its name.
_FORMATS: list[tuple[bytes, Reader | str]] = [
    (rb"\x93NUMPY", tables.read_npy),
    (rb"PAR1\x15", tables.read_parquet),
    (rb"ply[\r\n]", clouds.read_ply),
    (rb"LASF", clouds.read_las),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|RIFF....WEBP|BM....\0\0\0\0", read_image),
    (_COMMENTS + rb"(?:VERSION\s[^\n]*\n)?\s*FIELDS\s[^\n]*\n\s*SIZE\s", read_pcd),
    (_COMMENTS + rb"(?i:@relation)", tables.read_arff),
    (
        rb"(?:" + _COMMENTS + _OBJ_LINE + rb")*" + _COMMENTS + rb"(?=v )(?:v[nt]? +[-\d.][^\n]*\n\s*){3}",
        clouds.read_obj,
    ),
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


def reader_for(start: bytes, endings: list[str]) -> Reader:
    """The reader for a file that starts so. An unsupported format is refused by its name."""
    start = start.removeprefix(b"\xef\xbb\xbf")
    known = (found for pattern, found in _FORMATS if re.match(pattern, start, re.DOTALL))
    found = next(known, None) or next(
        (_ENDINGS[ending] for ending in endings if ending in _ENDINGS), read_text
    )
    if isinstance(found, str):
        raise ValueError(f"it is {found}, which afcec does not read. Save the points as CSV, xlsx or PLY.")
    return found
