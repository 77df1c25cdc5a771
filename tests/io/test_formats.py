import bz2
import gzip
import io
import lzma
import warnings
import zipfile

import laspy
import numpy as np
import pandas as pd
import plyfile
import pyarrow as pa
import pyarrow.parquet as pq
import pypcd4
import pytest
from PIL import Image, ImageDraw

from afcec import read_points
from support import run

pytestmark = pytest.mark.filterwarnings("ignore::afcec.io.options.ReadingNotice")

rng = np.random.default_rng(0)
FRAME = pd.DataFrame(rng.integers(-400, 400, (40, 3)) / 8, columns=["x", "y", "z"])
TEXT = FRAME.to_csv(index=False)
ROWS = FRAME.to_csv(index=False, header=False, sep=" ").splitlines()


def cloud():
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.scales, header.offsets = [0.001] * 3, [5, 0, 0]
    header.add_extra_dims([laspy.ExtraBytesParams("normal", "3f4"), laspy.ExtraBytesParams("label", "u1")])
    header.vlrs.append(laspy.VLR("survey", 1, "notes", b"kept"))
    las = laspy.LasData(header)
    las.x, las.y, las.z = FRAME.to_numpy().T
    las.classification, las.gps_time, las.label = np.tile([14, 14, 14, 2], 10), rng.random(40), np.arange(40)
    las.normal = rng.random((40, 3))
    las.evlrs = laspy.vlrs.vlrlist.VLRList([laspy.VLR("survey", 2, "more", b"also kept")])
    return las


def mesh():
    vertices = np.rec.fromarrays([*FRAME.to_numpy("f4").T, np.arange(40, dtype="u1")], names="x,y,z,red")
    faces = np.array([([0, 1, 2],), ([3, 4, 5, 6],)], [("vertex_indices", object)])
    elements = [plyfile.PlyElement.describe(vertices, "vertex"), plyfile.PlyElement.describe(faces, "face")]
    return plyfile.PlyData(elements, comments=["Gruesse"])


def write_mesh(path):
    mesh().write(path)
    path.write_bytes(path.read_bytes().replace(b"Gruesse", "Grüße".encode("latin-1")))


def write_zip(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("folder/a.csv", TEXT)
        archive.writestr("__MACOSX/._a.csv", b"\0")


def write_pcd(encoding):
    return lambda path: pypcd4.PointCloud.from_xyz_points(FRAME.to_numpy("f4")).save(path, encoding)


def write_parts(path):
    for name, rows in ("year=2023/a", FRAME[:25]), ("year=2024/b", FRAME[25:]):
        (path / name).mkdir(parents=True)
        rows.to_parquet(path / name / "part.parquet", index=False)
    (path / "_SUCCESS").touch()


ARFF = "% note\n@relation r\n@attribute 'a name' string\n" + "".join(f"@attribute {a} real\n" for a in "xyz")
ARFF += "@attribute class {0,1}\n@data\n" + "".join(f"'a, b',{row.replace(' ', ',')},1\n" for row in ROWS)
OBJ = "# mesh\no thing\n" + "".join(f"v {row}\nvn 0 0 1\n" for row in ROWS) + "f 1 2 3\n" * 90
WRITERS = {
    "a.laz": lambda path: cloud().write(path),
    "a.ply": write_mesh,
    "text.pcd": write_pcd(pypcd4.Encoding.ASCII),
    "binary.pcd": write_pcd(pypcd4.Encoding.BINARY),
    "packed.pcd": write_pcd(pypcd4.Encoding.BINARY_COMPRESSED),
    "a.obj": lambda path: path.write_text(OBJ),
    "obj-without-an-ending": lambda path: path.write_text(OBJ),
    "a.arff": lambda path: path.write_text(ARFF),
    "table.npz": lambda path: np.savez(path, X=FRAME.to_numpy(), labels=np.arange(40)),
    "columns.npz": lambda path: np.savez_compressed(path, **FRAME),
    "a.zip": write_zip,
    "a.csv.bz2": lambda path: path.write_bytes(bz2.compress(TEXT.encode())),
    "a.csv.xz": lambda path: path.write_bytes(lzma.compress(TEXT.encode())),
    "a.obj.gz": lambda path: path.write_bytes(gzip.compress(OBJ.encode())),
    "numbered.xyz": lambda path: FRAME.assign(i=7).to_csv(path, index_label="n"),
    "binary.parquet": lambda path: FRAME.assign(shape=[b"\x01\xff"] * 40, tags=[[1, 2]] * 40).to_parquet(
        path
    ),
    "folder": write_parts,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_points(name, tmp_path):
    WRITERS[name](tmp_path / name)
    pd.testing.assert_frame_equal(read_points(tmp_path / name), FRAME)


def test_fields_and_folder_names_can_be_chosen_and_tested(tmp_path):
    (las := cloud()).write(tmp_path / "a.laz")
    found = read_points(tmp_path / "a.laz", ["normal[2]"], where="classification=2")
    np.testing.assert_array_equal(found["normal[2]"], las.normal[3::4, 2])
    write_parts(tmp_path / "parts")
    pd.testing.assert_frame_equal(
        read_points(tmp_path / "parts", where="year=2024"), FRAME[25:], check_index_type=False
    )


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"[1.5, 2, 3]\n[4, 5, 6]\n", "JSON"),
        (b'{"x": 1, "y": 2}\n', "JSON"),
        (b"<?xml version='1.0'?>\n1 2\n3 4\n", "XML"),
        (b"OFF\n3 1 0\n0 0 0\n1 0 0\n0 1 0\n3 0 1 2\n", "OFF"),
        (b"solid a\n facet normal 0 0 1\n  vertex 1 2 3\n", "STL"),
        (b"# vtk DataFile Version 3.0\n1 2 3\n", "VTK"),
        (b"ncols 2\nnrows 2\n1 2\n3 4\n", "Esri"),
        (b"\x89HDF\r\n", "HDF5"),
    ],
)
def test_an_unsupported_format_is_refused_by_its_name(content, name):
    with pytest.raises(ValueError, match=f"it is .*{name}"):
        read_points(io.BytesIO(content))


def test_a_frame_does_not_invert_a_drawing(tmp_path):
    image = Image.new("L", (30, 20), 255)
    ImageDraw.Draw(image).line([(5, 4), (9, 4)], 0)
    image.save(tmp_path / "plain.bmp")
    ImageDraw.Draw(image).rectangle([0, 0, 29, 19], outline=0)
    image.save(tmp_path / "framed.png")
    with pytest.warns(UserWarning, match="A frame of 1 pixel"):
        pd.testing.assert_frame_equal(
            read_points(tmp_path / "framed.png"), read_points(tmp_path / "plain.bmp")
        )
    ImageDraw.Draw(image).rectangle([1, 1, 28, 18], fill=255)
    image.save(tmp_path / "filled.png")
    with pytest.warns(UserWarning, match="Most pixels count as ink"):
        read_points(tmp_path / "filled.png")


def labelled(source, target, *flags):
    return run("fit", source, "-k", 2, "--seed", 0, "--labels", target, *flags)


def test_a_scan_comes_back_with_every_field_intact(tmp_path):
    (before := cloud()).write(tmp_path / "in.laz")
    result = labelled(tmp_path / "in.laz", tmp_path / "out.laz", "--where", "classification=14")
    assert "Read 30 of 40 rows, with the columns 'x', 'y', 'z'." in result.stderr
    after = laspy.read(tmp_path / "out.laz")
    assert after.header.are_points_compressed
    for name in before.point_format.dimension_names:
        np.testing.assert_array_equal(after["label.1" if name == "label" else name], before[name])
    np.testing.assert_array_equal(after.xyz, before.xyz)
    assert (after.vlrs.get_by_id("survey")[0].record_data, after.evlrs[0].record_data) == (
        b"kept",
        b"also kept",
    )
    assert set(after.label[after.classification == 2]) == {-2}
    assert set(after.label[after.classification == 14]) == {0, 1}


def test_a_mesh_comes_back_with_its_faces(tmp_path):
    write_mesh(tmp_path / "in.ply")
    labelled(tmp_path / "in.ply", tmp_path / "out.ply")
    before, comment, rest = (tmp_path / "out.ply").read_bytes().partition("Grüße".encode("latin-1"))
    assert comment
    after = plyfile.PlyData.read(io.BytesIO(before + rest))
    assert [list(face) for face in after["face"]["vertex_indices"]] == [[0, 1, 2], [3, 4, 5, 6]]
    assert after["vertex"].data[["x", "y", "z", "red"]].tolist() == mesh()["vertex"].data.tolist()
    assert set(after["vertex"]["label"]) == {0, 1}


@pytest.mark.parametrize("ending", ["las", "ply", "parquet"])
def test_a_table_can_be_written_in_another_format(ending, tmp_path):
    warnings.simplefilter("always", UserWarning)
    table = FRAME.assign(intensity=np.arange(40), depth=rng.random(40))
    table.assign(site="a").to_csv(tmp_path / "in.csv", index=False)
    result = labelled(tmp_path / "in.csv", out := tmp_path / f"out.{ending}", "--columns", "x,y,z")
    assert ("cannot hold the column(s) 'site'" in result.stderr) == (ending != "parquet")
    assert ("no coordinate system" in result.stderr) == (ending == "las")
    np.testing.assert_allclose(read_points(out, list(table)), table, atol=1e-7)
    assert set(read_points(out, ["label"])["label"]) == {0, 1}


def test_text_becomes_numbers_in_a_typed_file_only_where_that_is_certain(tmp_path):
    warnings.simplefilter("always", UserWarning)
    others = {"well": ["1D2", "7"] * 20, "note": ["(1)", "2"] * 20}
    FRAME.assign(**others).to_csv(tmp_path / "in.csv", index=False, sep=";", decimal=",")
    result = labelled(tmp_path / "in.csv", tmp_path / "out.ply", "--columns", "x,y")
    assert "cannot hold the column(s) 'well', 'note'" in result.stderr
    assert plyfile.PlyData.read(tmp_path / "out.ply")["vertex"]["z"].tolist() == FRAME["z"].tolist()
    labelled(tmp_path / "in.csv", tmp_path / "out.parquet", "--columns", "x,y")
    written = pq.read_table(tmp_path / "out.parquet", columns=["x", *others])
    assert written.to_pydict() == {"x": FRAME["x"].tolist()} | others


@pytest.mark.parametrize("row", [1, 38])
def test_text_in_a_row_that_is_left_out_reaches_parquet_from_any_block(row, tmp_path, monkeypatch):
    monkeypatch.setattr("afcec.io.grid.ROWS", 16)
    table = FRAME.astype(str).assign(kind="a")
    table.loc[row, ["x", "kind"]] = "broken", "b"
    table.to_csv(tmp_path / "in.csv", index=False)
    labelled(tmp_path / "in.csv", tmp_path / "out.parquet", "--columns", "x,y", "--where", "kind=a")
    written = pq.read_table(tmp_path / "out.parquet", columns=["x", "y"]).to_pydict()
    assert written == {"x": table["x"].tolist(), "y": FRAME["y"].tolist()}


def test_cells_that_the_fit_does_not_use_pass_through_exactly(tmp_path):
    others = {"well": ["1D2", "007"] * 20, "note": ["(1)", " -1,5"] * 20}
    FRAME.assign(**others).to_csv(tmp_path / "in.csv", index=False, sep=";", decimal=",")
    labelled(tmp_path / "in.csv", tmp_path / "out.csv", "--columns", "x,y")
    written = pd.read_csv(tmp_path / "out.csv", dtype=dict.fromkeys([*others, "z"], str))
    assert written[list(others)].to_dict("list") == others
    assert written["z"].tolist() == [str(z).replace(".", ",") for z in FRAME["z"]]
    assert written["x"].tolist() == FRAME["x"].tolist()

    keys = [None, *range(2**62, 2**62 + 39)]
    pq.write_table(pa.table({**FRAME, "key": pa.array(keys, pa.int64())}), tmp_path / "in.parquet")
    for name in "out.parquet", "out.csv":
        labelled(tmp_path / "in.parquet", tmp_path / name, "--columns", "x,y")
    assert pq.read_table(tmp_path / "out.parquet")["key"].to_pylist() == keys
    assert pd.read_csv(tmp_path / "out.csv", dtype=str)["key"][1:].map(int).tolist() == keys[1:]
