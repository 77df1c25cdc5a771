import gzip
import io

import laspy
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from afcec import read_points

pytestmark = pytest.mark.filterwarnings("ignore::afcec.io.options.ReadingNotice")

POINTS = np.array([[1234.5, -0.25], [2.0, 3000.75], [-7.125, 4.0]])
CLEAN = "x,y\n1234.5,-0.25\n2,3000.75\n-7.125,4\n"


def read(content, *columns, **options):
    return read_points(
        io.BytesIO(content if isinstance(content, bytes) else content.encode()), columns or None, **options
    )


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\n\r\n") + ",\n",
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        "sep=|\n" + CLEAN.replace(",", "|"),
        CLEAN[4:],
        "# " + CLEAN,
        'Survey of 2024, "north\n'.replace('"', "") + "\n# by the river\n" + CLEAN + "# 1,2\n",
        CLEAN.replace("y\n", "y\n(m),(m)\n"),
        'x,y\n"1,234.5",-0.25\n2,"3,000.75"\n-7.125,4\n',
        "x;y\n1.234,5;−0,25\n2;3\u00a0000,75\n(7,125);4\n",
        ",x,y\n0,1234.5,-0.25\n1,2,3000.75\n2,-7.125,4\n",
        '"x" "y"\n"1" 1234.5 -0.25\n"2" 2 3000.75\n"3" -7.125 4\n',
        "0,1\n" + CLEAN[4:],
        'town,x,y\n#1,1234.5,-0.25\n"a, b;\nc",2,3000.75\nZürich,-7.125,4\n'.encode("cp1252"),
    ],
    ids=lambda content: ascii(content)[:30],
)
def test_a_file_as_people_save_it_reads_as_the_clean_one(content):
    pd.testing.assert_frame_equal(read(content), pd.DataFrame(POINTS, np.arange(3), ["x", "y"]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n1,2\n\n3,4o\n5,6\n", "line 4, column 'y': '4o' is not a finite number"),
        ("1.5,oops\n3,4\n5,6\n", "line 1, column 'y'"),
        ("x,y\n1,2\n3,\n5,6\n", "line 3, column 'y' has no value.*--drop-missing"),
        ("x,y\nNA,NA\n3,4\n5,6\n", "line 2, column 'x' has no value"),
        ("x,y\n1,2\n3,4,5\n6,7\n", "line 3 has 3 cells"),
        ("x;y\n1,234;2\n3;4,567\n", "'1,234' on line 2 could have.*--decimal"),
        ("x;y\n1,5;2,5\n3,5;4.25\n1,5;2,5\n", "line 3, column 'y'.*decimal mark is ,"),
        ("1,5\n2,05\n3,25\n", "--delimiter ',' for two columns, or --decimal ','"),
        ("", "it is empty"),
        ("x,y\n", "no numbers"),
        (b"\x00\x01\x02binary" * 9, "not text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:30], "damaged"),
    ],
)
def test_a_flaw_or_an_ambiguity_is_named(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_options_settle_what_is_ambiguous():
    assert read("x;y\n1,234;2\n", decimal=",").values.tolist() == [[1.234, 2]]
    assert read("x;y\n1,234;2\n", decimal=".").values.tolist() == [[1234, 2]]
    assert read("1,5\n2,05\n", decimal=",").values.tolist() == [[1.5], [2.05]]
    assert read("depth\n1,5\n2\n3,25\n").values.tolist() == [[1.5], [2], [3.25]]
    assert list(read("2019,2020\n1,2\n", header=1)) == ["2019", "2020"]
    assert list(read("ł,b\n1,2\n".encode("cp1250"), encoding="cp1250")) == ["ł", "b"]
    assert read("x,y\n1,2\n3,\n5,6\n", drop_missing=True).index.tolist() == [0, 2]


def test_columns_are_picked_by_name_or_position_and_the_rest_noticed():
    content = "id,Town,Lat,Long\n1,a,1.5,2.5\n2,b,3.5,4.5\n"
    assert list(read(content, "LONG", 2)) == ["Long", "Lat"]
    with pytest.warns(UserWarning, match=r"'id' \(a row index\), 'Town' \(text\)"):
        assert list(read(content)) == ["Lat", "Long"]
    with pytest.raises(ValueError, match=r"no column 'height'.*3 'Lat'"):
        read(content, "height")


def write_las(path, frame):
    cloud = laspy.create(point_format=0)
    cloud.header.scales, cloud.header.offsets = [0.001] * 3, [0] * 3
    cloud.x, cloud.y, cloud.z = frame.to_numpy().T
    cloud.write(path)


def write_ply(path, frame, binary):
    header = f"ply\nformat {'binary_big_endian' if binary else 'ascii'} 1.0\nelement vertex 3\n"
    header += "".join(f"property double {name}\n" for name in ("x", "y", "z", "nx")) + "end_header\n"
    table = frame.assign(nx=1.0)
    body = (
        table.to_numpy(">f8").tobytes()
        if binary
        else table.to_csv(sep=" ", header=False, index=False).encode()
    )
    path.write_bytes(header.encode() + body)


WRITERS = {
    "a.xlsx": lambda path, frame: frame.to_excel(path, startrow=2, startcol=1),
    "a.parquet": lambda path, frame: frame.set_axis([5, 9, 7]).to_parquet(path),
    "a.npy": lambda path, frame: np.save(path, frame.to_numpy(">f8")),
    "records.npy": lambda path, frame: np.save(path, frame.to_records(index=False)),
    "a.xyz": lambda path, frame: frame.assign(r=255, g=0, b=9).to_csv(
        path, sep=" ", header=False, index=False
    ),
    "a.las": write_las,
    "text.ply": lambda path, frame: write_ply(path, frame, False),
    "binary.ply": lambda path, frame: write_ply(path, frame, True),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_points(name, tmp_path):
    frame = pd.DataFrame(POINTS, columns=["x", "y"]).assign(z=[9.0, 8, 7.5])
    WRITERS[name](tmp_path / name, frame)
    pd.testing.assert_frame_equal(read_points(tmp_path / name), frame)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-30] if name != "a.xyz" else b"")
    with pytest.raises(ValueError, match="Cannot read"):
        read_points(tmp_path / name)


def test_a_pickle_in_an_npy_file_is_not_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}]], object))
    with pytest.raises(ValueError, match="Cannot read"):
        read_points(tmp_path / "a.npy")


def test_a_missing_reader_names_its_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(__import__("sys").modules, "laspy", None)
    with pytest.raises(ImportError, match=r"pip install '\.\[formats\]'"):
        read(b"LASF" + bytes(400))


@pytest.mark.parametrize(
    ("mode", "paper", "ink"),
    [
        ("L", 255, 0),
        ("RGB", "navy", "yellow"),
        ("RGBA", (0, 0, 0, 0), (0, 0, 0, 255)),
        ("I;16", 60_000, 30_000),
    ],
)
def test_ink_becomes_upright_points(mode, paper, ink, tmp_path):
    image = Image.new(mode, (8, 10), paper)
    for pixel in (2, 1), (5, 7):
        image.putpixel(pixel, Image.new(mode, (1, 1), ink).getpixel((0, 0)))
    image.save(tmp_path / "a.png")
    assert read_points(tmp_path / "a.png").values.tolist() == [[2, 8], [5, 2]]


def test_a_huge_image_is_refused_before_it_is_decoded(tmp_path):
    Image.new("1", (9000, 9000)).save(tmp_path / "a.png")
    with pytest.raises(ValueError, match="limit of 64,000,000 pixels"):
        read_points(tmp_path / "a.png")


@settings(max_examples=300)
@given(st.text('0123456789.,;\t \n\n"-e#x', max_size=40))
def test_any_text_gives_finite_points_or_our_own_error(text):
    try:
        points = read(text)
    except ValueError as error:
        assert str(error).startswith("Cannot read the input") and "damaged" not in str(error)  # noqa: PT017, PT018
    else:
        assert np.isfinite(points.to_numpy()).all()
