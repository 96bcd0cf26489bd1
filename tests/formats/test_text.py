import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from volrecon import InputError
from volrecon._formats.geometry_file import read_keys
from volrecon._formats.tables import parse_numbers
from volrecon._formats.text import decode
from volrecon._geometry.keys import build_geometry

ANGLES = [-1.5, 0, 22.25, 180]
SPELLINGS = [
    "Angle (deg),view,note\n-1.5,1,ok\n0,2,ok\n22.25,3,\n180,4,last",
    "-1.5\n0\n22.25\n180\n",
    "####\n## Nr 1\n#NOTE 2\n-1.5 #1\n0\n22.25\n180\n",
    "deg,index,note\n-1.5,0,a\n0,1,#N/A\n22.25,2,c\n180,3,d",
    "Scan 7, café\nangle (°)\n\n-1.5\r\n\r\n 0 \r\n2.225e1\r\n180\r\n",
    "# degrees\n-1.5 0 22.25 180",
    "-1.5,0,22.25,180",
    "[-1.5, 0, 22.25, 180]",
    "-1,5;0;22,25;180",
    "-1,5\n0\n22,25\n180",
    "view,angle\n0,-1.5\n1,0\n2,22.25\n3,180",
    "Nr;Winkel\n1;-1,5\n2;0\n3;22,25\n4;180;\n;\n",
    '"1"\t"\u22121.5°"\n"2"\t"0°"\n"3"\t"22.25°"\n"4"\t"180°"',
    "Proj Angle(deg)\n1: -001.5\n2: +000.0\n3: +022.25\n4: +180.0",
    "p8.tif -1.5\np9.tif 0\np10.tif 22.25\np11.tif 180",
    "file,angle\nmy p10.tif,22.25\nflat_1.tif,0\nmy p11.tif,180\nmy p8.tif,-1.5\nmy p9.tif,0",
    "-1,5;C:\\scan 2\\a1.png\n0;C:\\scan 2\\a2.png\n22,25;C:\\scan 2\\a3.png\n180;C:\\scan 2\\a4.png",
    "2024-01-05 10:00:00.5,-1.5\n2024-01-05 10:00:01.5,0\n2024-01-05 10:00:02.5,22.25\n2024-01-05 10:00:03.5,180",
    "1 -1.5 10:00:00\n2 0 10:00:01\n3 22.25 10:00:02\n4 180 10:00:03",
    "1700000000.5 -1.5\n1700000001.5 0\n1700000002.5 22.25\n1700000003.5 180",
    "# time (s) angle (deg) current\n0.5 -1.5 7\n1.5 0 7\n2.5 22.25 7\n3.5 180 7",
    '"0","-1,5"\n"1","0"\n"2","22,25"\n"3","180"',
]


@pytest.mark.parametrize("text", SPELLINGS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le"])
def test_angle_lists_as_people_save_them(text, encoding):
    assert parse_numbers(decode(text.encode(encoding)), 1)[:, 0].tolist() == ANGLES


@pytest.mark.parametrize(
    ("text", "message"),
    [("0\n1\nx2\n3", "line 3"), ("0,5\n1,2\n2,7", "decimal comma"), ("5 1\n7 2", "2 numbers"), ("none", "no numbers"),
     ("0\nnan\n2", "line 2"), ("0 1\n1 2\n2", "line 3")],
)  # fmt: skip
def test_what_cannot_be_read_is_named(text, message):
    with pytest.raises(InputError, match=message):
        parse_numbers(text, 1)


@given(
    st.lists(st.floats(-1e4, 1e4), min_size=2, max_size=20),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), (" ", "."), (";", ".")]),
    st.sampled_from([0, 1]),
)
def test_indexed_tables_round_trip(angles, marks, first):
    lines = (f"{number}{marks[0]}{f'{angle:.4f}'.replace('.', marks[1])}" for number, angle in enumerate(angles, first))
    np.testing.assert_allclose(parse_numbers("\n".join(lines), 1)[:, 0], angles, atol=6e-5)


@pytest.mark.parametrize("row", ["30,n/a", "3O,100", "3O,1OO", "?,100", "abc,100", "30", "30,100,x", "30x100"])
@pytest.mark.parametrize("quantity", ["spectrum", "other"])
def test_a_damaged_first_row_is_not_taken_for_a_title(row, quantity):
    with pytest.raises(InputError, match="line 2"):
        parse_numbers(f"keV,weight\n{row}\n50,1\n60,2", 2, quantity)


@pytest.mark.parametrize("row", ["#DIV/0!,100", "#N/A,100", "#VALUE!,#VALUE!", "30,#REF!", "#####,100", "about 30,100"])
@pytest.mark.parametrize("above", ["", "keV,weight", "20,5"])
def test_a_spreadsheets_error_is_no_comment(row, above):
    with pytest.raises(InputError, match="line 2"):
        parse_numbers(f"{above}\n{row}\n50,1\n60,2", 2, "spectrum")


@pytest.mark.parametrize("row", ["#NUM!", "n/a", "(10.5)"])
def test_a_lost_first_angle_does_not_shift_the_others(row):
    with pytest.raises(InputError, match="line 1"):
        parse_numbers(f"{row}\n90\n180\n270\n360", 1)


@pytest.mark.parametrize(
    "title", ["", "80 kV", "120 kVp, 2 mm Al", "Spectrum 1", "2024-01-05", "3 tubes\nE,N", "Y1,Y2"]
)
@pytest.mark.parametrize("separator", [",", " ", ";", "\t"])
def test_a_spectrum_of_whole_numbers_under_any_title(title, separator):
    text = f"{title}\n30{separator}900\n40{separator}1500\n"
    assert parse_numbers(text, 2, "spectrum").tolist() == [[30, 900], [40, 1500]]


@pytest.mark.parametrize(
    "text", ["30 900\n40 1,500", "30;900\n40;1.500", '30,900\n40,"1,500"', "30.5\t900\n40.5\t1,500"]
)
def test_a_mark_between_thousands_is_not_read_as_a_decimal_one(text):
    with pytest.raises(InputError, match=r"line 2 has 1[.,]500"):
        parse_numbers(text, 2)


def test_another_decimal_comma_settles_it():
    assert parse_numbers("30;900\n40;1,500\n50;0,25", 2)[:, 1].tolist() == [900, 1.5, 0.25]


def test_a_heading_chooses_the_column_and_its_unit():
    text = "angle (rad),height (mm)\n0,5\n3.141592653589793,7"
    assert parse_numbers(text, 1)[:, 0].tolist() == [0, 180]
    assert parse_numbers("note,angle\n-,rad\na,0\nb,3.141592653589793\nTotal,3.14", 1)[:, 0].tolist() == [0, 180]
    for spectrum in ("N,keV\n900,30\n1500,40", "counts;note;Energy (keV)\n900;a;30\n1500;b;40"):
        assert parse_numbers(spectrum, 2, "spectrum").tolist() == [[30, 900], [40, 1500]]
    with pytest.raises(InputError, match="line 3 has 1,500"):
        parse_numbers("keV;N\n30;900\n40;1,500", 2, "spectrum")
    assert parse_numbers(text, 1, "heights")[:, 0].tolist() == [5, 7]


PIECES = [*'0123456789,.;-+e \t\n\n:#xn"|\0', "angle", "p1.tif", "p2.tif", "10:00:01", "1,500", "9e999"]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join), st.sampled_from([1, 2]))
def test_any_text_gives_finite_numbers_or_a_clear_error(text, per_view):
    try:
        assert np.isfinite(parse_numbers(text, per_view)).all()
    except InputError as problem:
        assert str(problem)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_geometry_files_in_any_encoding_and_case(tmp_path, encoding):
    (tmp_path / "größe.txt").write_text("0\n90\n")
    (tmp_path / "g.toml").write_bytes('# µCT\r\nBeam = "Cone"\r\nANGLES = "größe.txt"\r\n'.encode(encoding))
    keys, _ = read_keys(tmp_path / "g.toml")
    assert (keys["beam"], keys["angles"].tolist()) == ("Cone", [0, 90])


def test_a_closing_angle_without_a_view_is_dropped():
    keys = {"beam": "parallel", "pixel_size": 1}
    for last in (180, 360):
        assert len(build_geometry({**keys, "angles": np.linspace(0, last, 7)}, (6, 1, 8)).angles) == 6
    with pytest.raises(InputError, match="7 angles for 6 views"):
        build_geometry({**keys, "angles": np.linspace(0, 200, 7)}, (6, 1, 8))


@pytest.mark.parametrize("quantity", ["angles", "heights"])
def test_a_table_that_has_only_its_index_is_refused(quantity):
    with pytest.raises(InputError, match="numbers the views"):
        parse_numbers("View\n0\n1\n2\n3\n", 1, quantity)
    assert parse_numbers(f"{quantity}\n0\n1\n2\n3\n", 1, quantity).ravel().tolist() == [0, 1, 2, 3]
