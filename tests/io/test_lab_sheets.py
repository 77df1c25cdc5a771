"""Sheets as a laboratory keeps them."""

import io
import re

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
    assert list(read("n,S1,S2\nscoops,U/mL,U/mL\n1,2.5,3\n2,3.5,4\n")) == ["n", "S1", "S2"]
    assert list(read("Pixel coordinates\n[Data]\n1 2.5\n2 3.5\n")) == ["x", "y"]
    assert list(read("Survey\nm,s\n1,2.5\n2,3.5\n")) == ["m", "s"]


@pytest.mark.parametrize("word", ["n.d.", "#DIV/0!", "OVRFLW", "Err:502", "#ДЕЛ/0!", "too faint", "***"])
def test_a_word_in_place_of_a_number_is_dropped_on_request_and_named(word):
    text = f"sample,conc,rate\na,1,2.5\na,3,{word}\na,2,3.5\nb,4,4.5\n"
    with pytest.raises(ValueError, match=r"line 3, column 'rate'.*--drop-missing"):
        read(text)
    with pytest.warns(UserWarning, match=re.escape(f"missing values: {word!r} (1)")):
        assert read(text, drop_missing=True).to_dict("list") == POINTS
    assert read(text, drop_missing=True, where="rate>3").index.tolist() == [2, 3]


@pytest.mark.parametrize("flag", ["n.d.", "#DIV/0!", "OVRFLW", "<LOD"])
def test_a_flag_in_the_first_or_the_last_row_is_no_header_or_footer(flag):
    text = f"well,rate\nA1,{flag}\nA2,25\nA3,35\nA4,45\nA5,{flag}\n"
    with pytest.warns(UserWarning, match="Dropped 2 row"):
        assert read(text, drop_missing=True)["rate"].to_dict() == {1: 25, 2: 35, 3: 45}


@pytest.mark.parametrize("cell", ["4,25", "4.2.5", "4o", "4.5 mM", "inf", "½"])
def test_a_mistyped_number_is_never_dropped(cell):
    with pytest.raises(ValueError, match="line 3, column 'rate'"):
        read(f"conc;rate\n1;2.5\n3;{cell}\n2;3.5\n4;4.5\n", drop_missing=True)


@pytest.mark.parametrize("row", [0, 2, 3])
@pytest.mark.parametrize("cell", ["<0,5", "> 90", "≤1e-3"])
def test_a_censored_value_is_left_out_only_by_name(cell, row):
    cells = ["2,5", "5", "4,5"]
    cells.insert(row, cell)
    text = "well;rate\n" + "".join(f"A{i};{value}\n" for i, value in enumerate(cells))
    with pytest.raises(ValueError, match=f"line {row + 2}, .* censored .* --where 'rate!={cell}'"):
        read(text, drop_missing=True)
    assert read(text, columns="rate", where=f"rate!={cell}")["rate"].tolist() == [2.5, 5, 4.5]


def test_a_header_may_look_like_flags():
    assert list(read("site,<63,>63\na,1,2.5\nb,2,3.5\n")) == ["<63", ">63"]
    assert list(read("site,Nd\na,2.5\nb,3.5\n")) == ["Nd"]


def test_a_header_of_numbers_is_not_dropped_as_a_row_with_a_word():
    text = "conc,0.1,10\n1,2.5,3.5\n2,3.5,4.5\n3,4.5,6.5\n"
    with pytest.raises(ValueError, match="line 1 could be the header or data"):
        read(text, drop_missing=True)
    assert list(read(text, header=1)) == ["conc", "0.1", "10"]


def test_a_long_first_row_with_a_gap_is_data():
    found = read("conc,a,b,c\n1,2.5,,4\n2,3.5\n3,4.5\n4,6.5\n", columns=["conc", "a"])
    assert found["a"].tolist() == [2.5, 3.5, 4.5, 6.5]
