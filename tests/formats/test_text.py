import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from volrecon import InputError
from volrecon._formats.geometry_file import read_keys
from volrecon._formats.text import decode, parse_numbers

ANGLES = [-1.5, 0, 22.25, 180]
SPELLINGS = [
    "Angle (deg),view,note\n-1.5,1,ok\n0,2,ok\n22.25,3,\n180,4,last",
    "-1.5\n0\n22.25\n180\n",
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


def test_a_damaged_first_row_is_not_taken_for_a_title():
    with pytest.raises(InputError, match="line 2"):
        parse_numbers("keV,weight\n30,n/a\n50,1", 2)


@given(st.text("0123456789,.;-+e \t\n:#xn", max_size=30))
def test_any_text_gives_finite_numbers_or_a_clear_error(text):
    try:
        assert np.isfinite(parse_numbers(text, 1)).all()
    except InputError as problem:
        assert str(problem)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_geometry_files_in_any_encoding_and_case(tmp_path, encoding):
    (tmp_path / "größe.txt").write_text("0\n90\n")
    (tmp_path / "g.toml").write_bytes('# µCT\r\nBeam = "Cone"\r\nANGLES = "größe.txt"\r\n'.encode(encoding))
    keys, _ = read_keys(tmp_path / "g.toml")
    assert (keys["beam"], keys["angles"].tolist()) == ("Cone", [0, 90])
