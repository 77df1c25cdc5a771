"""Point clouds, meshes and Parquet files keep what they hold besides their coordinates."""

import io
import struct

import lzf
import numpy as np
import pandas as pd
import pytest

from afcec import read_points
from support import run

pytestmark = pytest.mark.filterwarnings("ignore::afcec.io.options.ReadingNotice")

rng = np.random.default_rng(0)
XYZ, NORMALS = (rng.integers(-400, 400, (2, 40, 3)) / 8).astype("f4")
AXES = dict(zip("xyz", XYZ.T, strict=True))


def labelled(source, target, *flags, **options):
    return run("fit", source, "-k", 2, "--seed", 0, "--labels", target, *flags, **options)


def pcd(fields, encoding, gap=" ", end="\n"):
    arrays = [values.reshape(40, -1) for values in fields.values()]
    lines = [
        ["VERSION", 0.7],
        ["FIELDS", *map(str.strip, fields)],
        ["SIZE", *(array.itemsize for array in arrays)],
        ["TYPE", *(array.dtype.kind.upper() for array in arrays)],
        ["COUNT", *(array.shape[1] for array in arrays)],
        ["WIDTH", 40],
        ["HEIGHT", 1],
        ["POINTS", 40],
        ["DATA", encoding],
    ]
    body = b""
    if encoding == "ascii":
        lines += [[value for array in arrays for value in array[i]] for i in range(40)]
    elif encoding == "binary":
        body = b"".join(array[i].tobytes() for i in range(40) for array in arrays)
    else:
        content = b"".join(array.tobytes() for array in arrays)
        packed = lzf.compress(content, 2 * len(content))
        body = struct.pack("<II", len(packed), len(content)) + packed
    return "".join(gap.join(map(str, line)) + end for line in lines).encode() + body


ENCODINGS = pytest.mark.parametrize("encoding", ["ascii", "binary", "binary_compressed"])


@ENCODINGS
def test_an_array_field_of_a_pcd_file_gives_numbered_columns(encoding):
    content = pcd({"normal": NORMALS, **AXES}, encoding)
    found = read_points(io.BytesIO(content), ["normal[0]", "normal[1]", "normal__0002", *AXES])
    np.testing.assert_array_equal(found, np.hstack([NORMALS, XYZ]))
    with pytest.raises(ValueError, match="Cannot read"):
        read_points(io.BytesIO(content[:-40]))


@pytest.mark.parametrize(("gap", "end"), [("\t", "\n"), (" ", " \n"), ("  ", "\t\r\n")])
def test_any_white_space_parts_the_values_of_a_pcd_file(gap, end):
    np.testing.assert_array_equal(read_points(io.BytesIO(pcd(AXES, "ascii", gap, end))), XYZ)


@ENCODINGS
def test_a_packed_colour_is_a_whole_number_and_padding_is_no_column(encoding, tmp_path):
    colours = np.tile(np.array([0xFFC01020, 0x00102030, 0xFF102030, 0], "u4"), 10)
    padding = dict.fromkeys(["_", "_ "], np.zeros((40, 4), "u1"))
    content = pcd({**AXES, **padding, "rgb": colours.view("f4")}, encoding)
    # As a float the first colour is NaN, so in text it is written as the whole number.
    (tmp_path / "in.pcd").write_bytes(content.replace(b" nan\n", b" %d\n" % colours[0]))
    labelled(tmp_path / "in.pcd", tmp_path / "out.csv")
    written = pd.read_csv(tmp_path / "out.csv")
    assert list(written) == [*AXES, "rgb", "label"]
    assert written["rgb"].tolist() == colours.tolist()
