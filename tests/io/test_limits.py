"""Input past a stated limit is refused, and text of any usual encoding is read."""

import bz2
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pytest

from afcec import read_points
from afcec.io import sources, text

pytestmark = pytest.mark.filterwarnings("ignore::afcec.io.options.ReadingNotice")


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", content)
    return buffer.getvalue()


def test_a_giant_line_is_refused():
    with pytest.raises(ValueError, match="line past the limit of 10,000,000"):
        read_points(io.BytesIO(b"x,y\n" + b"1" * (text.MAX_LINE + 1)))


@pytest.mark.parametrize(
    "pack", [gzip.compress, bz2.compress, zipped, lambda own: zipped(gzip.compress(own))]
)
def test_a_file_may_unpack_only_so_far(pack, monkeypatch):
    monkeypatch.setattr(sources, "MAX_UNPACKED", 2**12)
    with pytest.raises(ValueError, match="unpacks past the limit"):
        read_points(io.BytesIO(pack(b"1,2\n" * 2**20)))
    np.savetxt(ordinary := io.BytesIO(), np.random.default_rng(0).random((1000, 2)))
    assert len(read_points(io.BytesIO(pack(ordinary.getvalue())))) == 1000


def test_a_far_cell_is_refused_unless_it_is_only_formatted(tmp_path):
    book = openpyxl.Workbook()
    for row in ["x", "y"], [1, 2], [3, 5]:
        book.active.append(row)
    book.active["XFD9000"].number_format = "0.00"
    book.save(tmp_path / "a.xlsx")
    assert read_points(tmp_path / "a.xlsx").values.tolist() == [[1, 2], [3, 5]]
    book.active["XFD9000"] = 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match="limit of 50,000,000 cells"):
        read_points(tmp_path / "a.xlsx")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("n_plain", [0, *range(57, 61), 300])
def test_the_first_accent_may_come_late_or_at_the_edge_of_the_sample(encoding, n_plain, monkeypatch):
    monkeypatch.setattr(text, "_SAMPLE", 64)
    lines = ["a" * n_plain + "\n", "Zürich, été, 20 °C\n" * 9]
    stream = io.BufferedReader(io.BytesIO("".join(lines).encode(encoding)))
    assert "".join(text.lines_of(stream, None)) == "".join(lines)
