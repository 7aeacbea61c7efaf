import numpy as np
import pytest

from mfdask import InputError
from mfdask.io.numbers import read_rows
from mfdask.io.tables import write_csv

EXPECTED = [[0.5, 0.25, 1], [0, -0.125, 2]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "0.5,0.25,1\n0,-0.125,2",
        "0.5, 0.25, 1,\r\n\r\n0, -1.25E-1, 2,\r\n,,\r\n",
        "sep=;\nFarben für März\nR;G;B\n0,5;0,25;1\n0;-0,125;2\n",
        "# r g b\n0.5 0.25 1\n# sky\n  0   -.125  +2\n",
        "0,5 0,25 1\r0 -0,125 2\r",
        '"0,5","0,25","1"\n"0","-0,125","2"\n',
        "name\tBlue\tRed\tGreen\nsky 1\t1\t0.5\t0.25\nsea\t2\t0\t-0.125\n",
        ",r,g,b\n0,0.5,0.25,1\n1,0,-0.125,2\n",
        ",0,1,2\n0,0.5,0.25,1\n1,0,-0.125,2\n",
        "name,r,g,b,status\nsky,0.5,0.25,1,ok\nsea,0,-0.125,2,ok\nTotal,0.5,0.125,3,ok\n",
        "sky,0.5,0.25,1\nsea,0,-0.125,2\n",
    ],
)
def test_forms_of_one_table(text, encoding, tmp_path):
    (path := tmp_path / "priors.csv").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(read_rows(path), EXPECTED)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2,3\n4,5\n", "line 2 has 2 columns, but line 1 has 3"),
        ("1,2,3\n4,five,6\n", "line 2, column 2: 'five'"),
        ("1,x,3\n4,5,6\n", "line 1, column 2: 'x'"),
        ("1,2,3\n4,,6\n", "line 2, column 2"),
        ("1.234,5;2\n3;4\n", "line 1, column 1"),
        ("r,g,b\n", "no row of numbers"),
        ("1,2\n\0\0\1", "not a text file"),
    ],
)
def test_refusals_name_the_place(text, cause, tmp_path):
    (path := tmp_path / "priors.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_rows(path)


def test_text_in_a_csv_file_stays_text(tmp_path):
    write_csv(tmp_path / "t.csv", {"=name": ["=1+1", 'a,"b"'], "value": [-1.5, np.nan]})
    assert (tmp_path / "t.csv").read_text() == '\'=name,value\n\'=1+1,-1.5\n"a,""b""",\n'
