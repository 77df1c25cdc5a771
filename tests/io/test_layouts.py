"""Tables as people lay them out: the exact points or an error, and never other points."""

import csv
import io
import json
import warnings
from datetime import datetime

import numpy as np
import openpyxl
import pytest

from afcec import read_points
from support import SHARED

pytestmark = pytest.mark.filterwarnings("ignore::afcec.io.options.ReadingNotice")

TITLES = [
    "Spectrum 1",
    "Sample A",
    "Run 12, bench 3",
    "Exported 2024-05-01 10:30",
    "# x y",
    "Size: 12",
    '5" pipe',
]
TITLES += [
    "25",
    "Pixel coordinates",
    ">>>Begin<<<",
    "% made by hand",
    "Results of the second survey",
    "[Data]",
]
NOTES = ["ok", "1,5", "2.5 kg", "a; b", 'said "no"', "two\nlines", "", "n/a", "#3", "1D2", "left, then right"]
STRAY_QUOTES = ['"', '"big one']
FOOTERS = ["End of data", ">>>End<<<", "Source: our survey, 2024", "n = 12", "# done"]
# The decimal mark, and the thousands separator.
LOCALES = [(".", ""), (".", ""), (",", ""), (".", ","), (",", "."), (",", "\u00a0")]


def read(text, **options):
    return read_points(io.StringIO(text), **options)


def random_table(rng):
    def pick(options):
        return options[rng.integers(len(options))]

    def written(row):
        buffer = io.StringIO()
        csv.writer(buffer, delimiter=delimiter, lineterminator="\n").writerow(row)
        return buffer.getvalue()[:-1]

    def number(value):
        return f"{value:,.{digits}f}".translate({ord(","): grouping, ord("."): mark})

    (mark, grouping), delimiter, digits = pick(LOCALES), pick(",,;\t |"), pick([0, 1, 2, 3, 4])
    if digits in (0, 3) and grouping == ".":  # Nothing in such a file says that 1.234 is over a thousand.
        digits = 2
    n, d = rng.integers(6, 30), rng.integers(2, 5)
    points = (rng.normal(pick([0, 3]), 1, (n, d)) * pick([10, 300, 5000])).round(digits)
    names, rows = [f"v{i}" for i in range(d)], [list(map(number, row)) for row in points]
    has_header, has_sites = rng.random() < 0.7, rng.random() < 0.4
    if has_sites:
        names, rows = ["site", *names], [[f"s{i}", *row] for i, row in enumerate(rows)]
    if has_header and rng.random() < 0.2:
        names, rows = (
            [pick(["OBJECTID", "fid", "point_id"]), *names],
            [[3 * i, *row] for i, row in enumerate(rows)],
        )
    has_notes = delimiter != " " and rng.random() < 0.5
    if has_notes:
        names, rows = (
            [*names, "note"],
            [[*row, pick(NOTES) if i % 3 == 1 else "fine"] for i, row in enumerate(rows)],
        )
    lines = [written(row) for row in rows]
    if has_notes and rng.random() < 0.2:
        lines = [line.replace("fine", pick(STRAY_QUOTES)) if rng.random() < 0.2 else line for line in lines]
    if has_sites and rng.random() < 0.3:
        before = [""] * names.index("site")
        lines.append(written([*before, "Total", *map(number, points.sum(axis=0)), *[""] * has_notes]))
    titles, footers = ([pick(own) for _ in range(pick([0, 0, 1, 2]))] for own in (TITLES, FOOTERS))
    return pick(["\n", "\r\n"]).join([*titles, *[written(names)] * has_header, *lines, *footers, ""]), points


@pytest.mark.slow
def test_a_random_table_gives_its_exact_points_or_an_error():
    n_read, count = 0, 400
    for seed in range(count):
        text, points = random_table(np.random.default_rng(seed))
        try:
            found = read(text).to_numpy()
        except ValueError as error:
            assert "--" in str(error), (seed, text)  # noqa: PT017
            continue
        assert found.shape == points.shape, (seed, text)
        np.testing.assert_array_equal(found, points, f"{seed}\n{text}")
        n_read += 1
    assert n_read > 0.8 * count


@pytest.mark.skipif(not (SHARED / "inputs").is_dir(), reason="the public inputs are missing")
@pytest.mark.parametrize("listing", ["expected.json", "expected-next.json"])
def test_the_files_that_were_misread(listing):
    for name, case in json.loads((SHARED / "inputs" / listing).read_text()).items():
        try:
            found = read_points(SHARED / "inputs" / name, case.get("columns"))
        except ValueError as error:
            assert case["may_refuse"], error  # noqa: PT017
        else:
            np.testing.assert_allclose(found, case["points"], atol=1e-6, err_msg=name)


BODY = "10,7.5\n11,3.5\n12,9.5\n13,2.5\n14,4.5\n15,1.5\n"


@pytest.mark.parametrize(
    ("text", "message", "settling", "shape"),
    [
        ("Pixels\n351,491\n352,493\n353,497\n", "--delimiter", {"delimiter": ","}, (3, 2)),
        ('x,y,n\n1,2,"a\n3,4,b\n5,6,c\n', "line 2.*--quote none", {"quote": "none"}, (3, 2)),
        ('x\ty\tn\n1\t2\t"\n3\t4\t"\n5\t6\tc\n', "--quote none", {"quote": "none"}, (3, 2)),
        ("town,2019,2020\na,5,7\nb,3,9\nc,8,1\n", "--header 1", {"header": 1}, (3, 2)),
        ("id,400,410,420\na,.5,.7,.1\nb,.3,.9,.2\nc,.8,.1,.3\n", "--header 1", {"header": 1}, (3, 3)),
        (BODY + "75,29\n", "line 7 holds the sums.*--footer 1", {"footer": 1}, (6, 2)),
        ("s,x\na,1\nTotal,1\nb,2\nc,4\n", "line 3.*--where", {"footer": 0, "where": "s!=total"}, (3, 1)),
        ("x;y\n" + "1.125;2.375\n" * 9 + "1,5;2\n", "--decimal", {"decimal": ","}, (10, 2)),
        ("t,y\n01/02/2024,1\n03/02/2024,2\n", "--date-format", {"date_format": "%d/%m/%Y"}, (2, 2)),
    ],
)
def test_two_plausible_readings_are_refused_and_a_flag_settles_them(text, message, settling, shape):
    columns = ["t", "y"] if "date_format" in settling else None
    with pytest.raises(ValueError, match=message):
        read(text, columns=columns)
    assert read(text, columns=columns, **settling).shape == shape


def test_every_line_is_data_or_header_or_named_in_a_notice():
    with pytest.warns(UserWarning, match=r"Skipped 5 line\(s\) that are not data: 1, 4, 6, 7, 8\."):
        points = read("Survey\nsite,x,y\na,1,2.5\n# pause\nb,3,4.5\nMean,2,3.5\nMax,3,4.5\nThe end\n")
    assert points.to_numpy().tolist() == [[1, 2.5], [3, 4.5]]
    with warnings.catch_warnings(action="error"):
        assert len(read("x,y\n" + BODY)) == 6
    for names in ("Ada", "Max"), ("OH", "SD"), ("part", "total", "part", "total"):
        assert len(read("who,x\n" + "".join(f"{name},1.5\n" for name in names))) == len(names)


def test_a_workbooks_cells_keep_their_types(tmp_path):
    book = openpyxl.Workbook()
    for row in ["x", "y", "when", "ok"], [1.125, "2,5", datetime(1970, 1, 3), True], [2.375, 4, None, False]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert read_points(tmp_path / "a.xlsx").to_numpy().tolist() == [[1.125, 2.5], [2.375, 4]]
    assert read_points(tmp_path / "a.xlsx", ["when"], drop_missing=True).to_numpy().tolist() == [[2]]


def test_where_selects_rows_and_overlooks_the_flaws_of_the_others():
    text = "x,y,kind,class\n1,2,wire,14\n3,?,tree,5\n5,6,Wire,13\n7,oops,tree,2\n"
    assert read(text, where="class=13,14").to_numpy().tolist() == [[1, 2], [5, 6]]
    assert read(text, columns=["x", "y"], where=["kind=wire", "x>2"]).index.tolist() == [2]
    for condition, message in (
        ("class=9", "no row meets"),
        ("x", "must look like"),
        ("x>__import__", "needs a number"),
    ):
        with pytest.raises(ValueError, match=message):
            read(text, where=condition)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1970-01-02", "1970-01-03T12:00:00"], [1, 2.5]),
        (["1970-01-02T01:00+01:00", "1970-01-03T12:00Z"], [1, 2.5]),
        (["02/01/1970", "14/01/1970"], [1, 13]),
        (["01/02/1970", "01/14/1970"], [1, 13]),
        (["02.01.1970 06:00", "03.01.1970 12:00"], [1.25, 2.5]),
        (["00:01:30", "10:00"], [90, 36000]),
    ],
)
def test_a_named_column_of_times_is_a_coordinate(cells, expected):
    text = f"t,y\n{cells[0]},1.5\n{cells[1]},2.5\n"
    assert list(read(text)) == ["y"]
    with pytest.warns(UserWarning, match="'t' is measured in (days since 1970-01-01|seconds)"):
        assert read(text, columns=["t", "y"])["t"].tolist() == expected
    with pytest.raises(ValueError, match=r"line 4, column 't': 'soon' is not a time"):
        read(text + "soon,3.5\n", columns=["t", "y"])
