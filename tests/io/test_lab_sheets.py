"""Sheets as a laboratory keeps them."""

import io

import pytest

from afcec import read_points

pytestmark = pytest.mark.filterwarnings("ignore::afcec.io.options.ReadingNotice")

ROWS = "a,1,2.5\na,2,3.5\nb,4,4.5\n"
POINTS = {"conc": [1, 2, 4], "rate": [2.5, 3.5, 4.5]}


def read(text, **options):
    return read_points(io.StringIO(text), **options)


@pytest.mark.parametrize(
    "units",
    [
        ",mM,umol/min",
        "-,µg/mL,ΔA/min",
        "name,mol L-1,s⁻¹",
        "text,°C,% of control",
        ",h,a.u.",
        ",nM,widgets",
        ",mM,",
        ",mM",
    ],
)
def test_a_row_of_units_is_not_the_header(units):
    with pytest.warns(UserWarning, match="Line 3 was taken for units"):
        assert read(f"Assay 7\nsample,conc,rate\n{units}\n{ROWS}").to_dict("list") == POINTS


def test_a_header_in_doubt_gets_a_notice_and_the_flag_settles_it():
    text = f"sample,conc,rate\nname,scoops,widgets\n{ROWS}"
    with pytest.warns(UserWarning, match="If it holds units, pass --header 1"):
        assert list(read(text)) == ["scoops", "widgets"]
    with pytest.warns(UserWarning, match="not data: 2\\."):
        assert read(text, header=1).to_dict("list") == POINTS
    assert list(read("Run 12, bench 3\nt,V\n1,2.5\n2,3.5\n")) == ["t", "V"]
    assert list(read("Operator,Smith\nday,count\n1,25\n2,35\n")) == ["day", "count"]
    assert list(read("Survey\nm,s\n1,2.5\n2,3.5\n")) == ["m", "s"]
