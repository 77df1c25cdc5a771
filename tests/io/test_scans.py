"""Point clouds, meshes and Parquet files keep what they hold besides their coordinates."""

import codecs
import gzip
import io
import json
import struct
import warnings
import zipfile

import laspy
import lzf
import numpy as np
import pandas as pd
import plyfile
import pyarrow as pa
import pyarrow.parquet as pq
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


COMMENTS = [
    "comment TextureFile Łódź 100%20.png".encode(),
    "obj_info Grüße before end_header".encode("latin-1"),
]


def mesh(encoding="binary_little_endian"):
    properties = [f"property float {name}".encode() for name in [*AXES, "höhe"]]
    lines = [b"ply", f"format {encoding} 1.0".encode(), *COMMENTS, b"element vertex 40", *properties]
    lines += [b"element face 1", b"property list uchar int vertex_indices", b"end_header", b""]
    table = pd.DataFrame(XYZ).assign(height=NORMALS[:, 0])
    if encoding == "ascii":
        return b"\n".join(lines) + table.to_csv(sep=" ", header=False, index=False).encode() + b"3 0 1 2\n"
    return b"\n".join(lines) + table.to_numpy("<f4").tobytes() + struct.pack("<B3i", 3, 0, 1, 2)


def write(path, content):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(path.stem, content)
    else:
        path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
    return path


@pytest.mark.parametrize("encoding", ["ascii", "binary_little_endian"])
@pytest.mark.parametrize(
    ("source", "target"), [("a.ply", "b.ply.gz"), ("a.ply.gz", "b.ply"), ("a.ply.zip", "b.ply")]
)
def test_a_mesh_keeps_its_faces_and_the_bytes_of_its_header(source, target, encoding, tmp_path):
    labelled(
        write(tmp_path / source, codecs.BOM_UTF8 * (encoding == "ascii") + mesh(encoding)), tmp_path / target
    )
    np.testing.assert_array_equal(read_points(tmp_path / target, ["höhe"])["höhe"], NORMALS[:, 0])
    content = (tmp_path / target).read_bytes()
    content = gzip.decompress(content) if target.endswith(".gz") else content
    for comment in COMMENTS:
        assert b"\n%b\n" % comment in content
        content = content.replace(comment, b"comment")
    after = plyfile.PlyData.read(io.BytesIO(content.replace("ö".encode(), b"o", 1)))
    assert after["face"]["vertex_indices"][0].tolist() == [0, 1, 2]
    assert set(after["vertex"]["label"]) == {0, 1}


def test_several_meshes_become_one_cloud_with_a_notice(tmp_path):
    warnings.simplefilter("always", UserWarning)
    (tmp_path / "in").mkdir()
    for name in "a.ply", "b.ply":
        write(tmp_path / "in" / name, mesh())
    assert "only their vertices" in labelled(tmp_path / "in", tmp_path / "out.ply").stderr
    np.testing.assert_array_equal(read_points(tmp_path / "out.ply", list(AXES)), np.vstack([XYZ, XYZ]))


def scan(*extras):
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.scales, header.offsets = [0.001] * 3, [0] * 3
    header.vlrs.append(laspy.VLR("survey", 1, "notes", b"kept"))
    header.add_extra_dims(list(extras))
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = XYZ.T
    return cloud


def test_a_packed_scan_keeps_its_records(tmp_path):
    scan().write(buffer := io.BytesIO())
    source = write(tmp_path / "in.las.gz", buffer.getvalue())
    labelled(source, tmp_path / "out.las")
    assert laspy.read(tmp_path / "out.las").vlrs.get_by_id("survey")[0].record_data == b"kept"
    assert "ends in .laz" in labelled(source, tmp_path / "out.las.gz", fails=True).stderr


@pytest.mark.parametrize("ending", ["las", "laz"])
def test_no_data_in_a_scan_is_a_missing_value_and_is_passed_on(ending, tmp_path):
    cloud = scan(
        laspy.ExtraBytesParams("height", "i2", offsets=[10], scales=[0.5], no_data=[-9999]),
        laspy.ExtraBytesParams("label", "u1", no_data=[0]),
        laspy.ExtraBytesParams("normal", "3f4", no_data=[-1, -2, -3]),
    )
    cloud.points.array["height"] = [-9999, *range(39)]
    cloud.label = np.arange(40)
    cloud.normal = np.tile([[-2, -2, 1], [1, 1, 1]], (20, 1))
    cloud.write(tmp_path / "in.las")
    labelled(tmp_path / "in.las", tmp_path / f"out.{ending}")
    for path, old_label in (tmp_path / "in.las", "label"), (tmp_path / f"out.{ending}", "label.1"):
        with pytest.raises(ValueError, match="row 1, column 'height' has no value"):
            read_points(path, ["height"])
        assert read_points(path, ["height"], drop_missing=True)["height"].tolist() == [
            *np.arange(10, 29.5, 0.5)
        ]
        counts = [
            len(read_points(path, [n], drop_missing=True)) for n in (old_label, "normal[0]", "normal[1]")
        ]
        assert counts == [39, 40, 20]
    assert set(read_points(path, ["label"])["label"]) == {0, 1}
    labelled(tmp_path / "in.las", tmp_path / "out.csv")
    written = pd.read_csv(tmp_path / "out.csv", dtype=str, keep_default_na=False)
    assert written[["height", "label.1"]][:2].to_numpy().tolist() == [["", ""], ["10.0", "1"]]


def write_geoparquet(path, code=2180, bbox=(0, 0, 1, 1), **columns):
    shape = {"encoding": "WKB", "geometry_types": ["Point"], "crs": {"id": {"code": code}}, "bbox": bbox}
    geo = json.dumps({"version": "1.1.0", "primary_column": "shape", "columns": {"shape": shape}})
    shapes = [struct.pack("<BIdd", 1, 1, x, y) for x, y, _ in XYZ]
    table = pa.Table.from_pandas(
        pd.DataFrame({**AXES, "shape": shapes, **columns}, [f"p{i}" for i in range(40)])
    )
    schema = table.schema.set(0, table.field("x").with_metadata({"unit": "m"}))
    with pq.ParquetWriter(path, schema) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({"geo": geo, "org.apache.spark.sql.parquet.row.metadata": "{}"})
    return geo.encode()


def test_labelled_parquet_keeps_its_metadata(tmp_path):
    source, target = tmp_path / "in.parquet", tmp_path / "out.parquet"
    geo = write_geoparquet(source)
    labelled(source, target)
    assert pq.read_metadata(target).metadata[b"geo"] == geo
    assert set(pq.read_schema(target).metadata) == {b"geo", b"pandas"}
    assert pq.read_schema(target).field("x").metadata == {b"unit": b"m"}
    pd.testing.assert_frame_equal(pd.read_parquet(target).drop(columns="label"), pd.read_parquet(source))

    write_geoparquet(source, label=pd.array(["old"] * 40, "string"))
    labelled(source, target)
    assert set(pd.read_parquet(target)["label"]) == {0, 1}


def test_a_folder_of_geoparquet_keeps_only_what_is_true_of_every_file(tmp_path):
    warnings.simplefilter("always", UserWarning)
    source, target = tmp_path / "in", tmp_path / "out.parquet"
    source.mkdir()
    write_geoparquet(source / "a.parquet")
    write_geoparquet(source / "b.parquet", bbox=(5, 5, 6, 6))
    labelled(source, target)
    shape = json.loads(pq.read_metadata(target).metadata[b"geo"])["columns"]["shape"]
    assert shape == {"encoding": "WKB", "geometry_types": [], "crs": {"id": {"code": 2180}}}

    write_geoparquet(source / "b.parquet", code=4326)
    assert "differ in the metadata 'geo'" in labelled(source, target).stderr
    assert b"geo" not in pq.read_metadata(target).metadata


def plain_las():
    cloud = laspy.create(point_format=0, file_version="1.1")
    cloud.x, cloud.y, cloud.z = XYZ.T
    cloud.header.system_identifier = "Geo-survey"
    cloud.write(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.parametrize("quirk", ["version 1.0", "Latin-1"])
def test_an_old_las_file_takes_labels(quirk, tmp_path):
    content = plain_las()
    old = (
        content[:25] + b"\0" + content[26:] if quirk == "version 1.0" else content.replace(b"Geo", b"G\xe9o")
    )
    (tmp_path / "in.las").write_bytes(old)
    labelled(tmp_path / "in.las", tmp_path / "out.las")
    cloud = laspy.read(tmp_path / "out.las")
    np.testing.assert_allclose(cloud.xyz, XYZ, atol=0.01)
    assert set(cloud.label) == {0, 1}
    assert old[26:40] in (tmp_path / "out.las").read_bytes()


def test_a_new_las_file_keeps_to_the_standard(tmp_path):
    colours = dict.fromkeys(["red", "green", "blue"], np.arange(216, 256))
    pd.DataFrame(AXES | colours | {"depth": NORMALS[:, 0]}).to_csv(tmp_path / "in.csv", index=False)
    labelled(tmp_path / "in.csv", tmp_path / "out.las", "--columns", "x,y,z")
    cloud = laspy.read(tmp_path / "out.las")
    assert cloud.header.global_encoding.wkt
    assert cloud.red.max() == 255 * 256
    fields = cloud.header.vlrs.get("ExtraBytesVlr")[0].extra_bytes_structs
    assert [field.min_is_relevant() or field.max_is_relevant() for field in fields] == [False, False]


def test_a_parquet_column_of_views_passes_through(tmp_path):
    names = [f"site {i % 3}" for i in range(40)]
    pq.write_table(pa.table(AXES | {"site": pa.array(names, pa.string_view())}), tmp_path / "in.parquet")
    labelled(tmp_path / "in.parquet", tmp_path / "out.parquet", "--where", "site!=site 0")
    assert pq.read_table(tmp_path / "out.parquet")["site"].to_pylist() == names


def test_the_loss_of_a_native_geometry_type_is_noticed(tmp_path):
    class Wkb(pa.ExtensionType):
        def __arrow_ext_serialize__(self):
            return b"{}"

        __arrow_ext_deserialize__ = classmethod(lambda cls, storage, _: cls(storage, "geoarrow.wkb"))

    points = pa.array([struct.pack("<bIdd", 1, 1, x, y) for x, y, _ in XYZ])
    table = pa.table(AXES | {"shape": Wkb(pa.binary(), "geoarrow.wkb").wrap_array(points)})
    pq.write_table(table, tmp_path / "in.parquet", store_schema=False)
    with pytest.warns(UserWarning, match="'shape' is read as plain WKB"):
        read_points(tmp_path / "in.parquet", list("xyz"))


def test_hives_null_folder_is_a_missing_value(tmp_path):
    for name in "a", "b", "__HIVE_DEFAULT_PARTITION__":
        (folder := tmp_path / "in" / f"site={name}").mkdir(parents=True)
        pq.write_table(
            pa.table({"x": XYZ[:, 0], "y": XYZ[:, 0] * (1 + (name == "b")) + NORMALS[:, 0] / 50}),
            folder / "0.parquet",
        )
    result = run("regress", tmp_path / "in", "--by", "site", "--errors", "gaussian", "--seed", 0)
    assert "HIVE" not in result.stdout
    assert "40 of the 120 rows have no label" in result.stdout
