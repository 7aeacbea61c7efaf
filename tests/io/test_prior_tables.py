"""Tables of priors are read as people and spreadsheets write them, and no row is lost silently."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mfdask import InputError
from mfdask.io.prior_table import read_prior_table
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
        "name,r,g,b,status\nsky,0.5,0.25,1,ok\nsea,0,-0.125,2,ok\n",
        "sky,0.5,0.25,1\nsea,0,-0.125,2\n",
        "0.5,0.25,1 # red; or 2 1\n0,-0.125,2#green, dark\n",
        "r g b # colours\n0.5 0.25 1 #red\n0 -0.125 2\t# 1 more\n",
        "0.5\t0.25\t1\t# red\n0\t-0.125\t2\n",
        "Sample #1,0.5,0.25,1\nSample #2,0,-0.125,2\n",
        "id,hex,r,g,b\n1,#ff0000,0.5,0.25,1\n2,#00ff00,0,-0.125,2\n",
        "#,b,g,r\n1,1,0.25,0.5\n2,2,-0.125,0\n",
        "#######\n### Colours\n# my prior list\n0.5 0.25 1\n0 -0.125 2\n",
        "Priors 2024\nb,g,r\n# bright ones first\n1,0.25,0.5\n2,-0.125,0\n",
        "# columns: b g r\n1,0.25,0.5\n2,-0.125,0\n",
        "b, g, r\n1 0.25 0.5\n2 -0.125 0\n",
        '"b" "g" "r"\n"1" 1 0.25 0.5\n"2" 2 -0.125 0\n',
        "b,g,r\nsky,1,0.25,0.5\nsea,2,-0.125,0\n",
        "b,g,r,note\n1,0.25,0.5\n2,-0.125,0,dark\n",
        "b,g,r,note\n1,0.25,0.5,\n2,-0.125,0,\n",
        "| b | g | r |\n|---|---|---|\n| 1 | 0.25 | 0.5 |\n| 2 | -0.125 | 0 |\n",
        "B (0-1);G (0-1);R (0-1)\n1;0,25;0,5\n2;-0,125;0\n",
    ],
)
def test_every_form_of_one_table_gives_the_same_numbers(text, encoding, tmp_path):
    (path := tmp_path / "priors.csv").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(read_prior_table(path), EXPECTED)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2,3\n4,5\n", "line 2 has 2 columns, but line 1 has 3"),
        ("1,2,3\n4,five,6\n", "line 2, column 2: 'five'"),
        ("1,x,3\n4,5,6\n", "line 1, column 2: 'x'"),
        ("1,2,3\n4,,6\n", "line 2, column 2"),
        ("1.234,5;2\n3;4\n", "line 1, column 1"),
        ("r,g,b\n1,2,3\n#DIV/0!,5,6\n7,8,9\n", "line 3, column 1: '#DIV/0!'"),
        ("#N/A,#N/A,#N/A\n4,5,6\n", "line 1, column 1: '#N/A'"),
        ("1;2;3\n#WERT!;5;6\n", "line 2, column 1: '#WERT!'"),
        ("1,2,3\n#####,5,6\n", "line 2, column 1: '#####'"),
        ("1 2 #NUM!\n4 5 #NUM!\n", "line 1, column 3: '#NUM!'"),
        ("0.5\n#REF!\n0.7\n", "line 2, column 1: '#REF!'"),
        ("O.9,O.1,0.1\n0.1,0.9,0.1\n", "line 1, column 1: 'O.9'"),
        ("r,g,b\nO.9,O.1,O.1\n0.1,0.9,0.1\n", "line 2, column 1: 'O.9'"),
        ("O.9,0.1,0.1\nO.1,0.9,0.1\n", "line 1, column 1: 'O.9'"),
        ("r,g,b\nhigh,0.1,0.1\nlow,0.9,0.1\n", "line 2, column 1: 'high'"),
        ("35°,45°,0°\n10,20,30\n", "line 1, column 1: '35°'"),
        ("NA,NA,NA\n10,20,30\n", "line 1, column 1: 'NA'"),
        ("0.9;0.1;0.1\n0.1,0.9,0.1\n", "line 2 has 3 columns, but line 1 has 1"),
        ("phi2,Phi,phi1\n5,20,30,1\n9,20,30,1\n", "line 1 names 3 columns, but line 2 has 4"),
        ("# phi2 Phi phi1 phase\n5 20 30\n", "line 1 names 4 columns, but line 2 has 3"),
        ("phi1,Phi,psi\n5,20,30\n", "need the columns phi1, Phi and phi2"),
        ("phi1,Phi,phi2,phi1\n5,20,30,4\n", "several columns for phi1"),
        ("phi1 (turns),Phi,phi2\n0.5,0,0\n", r"unit in 'phi1 \(turns\)' is not known"),
        ("r,g,b\n", "no row of numbers"),
        (",0,1,2\n", "no row of numbers"),
        ("1,2\n\0\0\1", "not a text file"),
    ],
)
def test_refusals_name_the_place(text, cause, tmp_path):
    (path := tmp_path / "priors.csv").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=cause):
        read_prior_table(path)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("sky,0.5,0.25,1\nsea,0,-0.125,2\nTotal,0.5,0.125,3\n", "line 3 is a total"),
        ("0.5,0.25,1\n0,-0.125,2\nSum:,0.5,0.125,3\n", "line 3 is a total"),
        ("0.5,0.25,1\n#0.1,0.1,0.1\n0,-0.125,2\n", "commented out, first in line 2"),
        ("b g r\n# 3 2 1\n1 0.25 0.5\n2 -0.125 0\n", "commented out, first in line 2"),
        ("0.5,0.25,1\n0,-0.125,2\nMeasured in March\n", "line 3 holds no prior"),
        ("r,g,b\nhigh,low,low\n0.5,0.25,1\n0,-0.125,2\n", "line 2 is neither the header nor"),
        ("name,450,550,650\nsky,0.5,0.25,1\nsea,0,-0.125,2\n", "line 1 is read as the names"),
        ("450nm,550nm,650nm\n0.5,0.25,1\n0,-0.125,2\n", "line 1 is read as the names"),
        ("first,second\n0.5,0.25,1\n0,-0.125,2\n", "line 1 does not fit the columns"),
        ("r (%),g (%),b (%)\n0.5,0.25,1\n0,-0.125,2\n", r"unit in 'r \(%\)' is not converted"),
        ("label,r,g,b\n1,0.5,0.25,1\n0,0,-0.125,2\n", "order of the rows, and not the column"),
    ],
)
def test_what_is_not_used_gets_a_warning(text, warning, tmp_path):
    (path := tmp_path / "priors.csv").write_text(text, encoding="utf-8")
    with pytest.warns(UserWarning, match=warning):
        np.testing.assert_array_equal(read_prior_table(path), EXPECTED)


PHI1, PHI, PHI2 = np.radians([35, 45, 10])
QUATERNION = Rotation.from_euler("ZXZ", [PHI1, PHI, PHI2]).as_quat(scalar_first=True)


@pytest.mark.parametrize(
    "text",
    [
        "phi1 (Grad),Phi (Grad),phi2 (Grad)\n35,45,10",
        "phi1 (Grad) Phi (Grad) phi2 (Grad)\n35 45 10",
        "phi2 [°];Phi [°];phi1 [°]\n10;45;35",
        "φ2,Φ,φ1\n10,45,35",
        "Euler 3,Euler 2,Euler 1\n10,45,35",
        "phi_2_deg,Phi_deg,phi_1_deg\n10,45,35",
        "phi1,phi2,phi3\n35,45,10",
        "phi1,theta,phi2\n35,45,10",
        f"phi2_rad,Phi_rad,phi1_rad\n{PHI2},{PHI},{PHI1}",
        f"phi1,Phi,phi2 (radians)\n{PHI1},{PHI},{PHI2}",
        f"phi1 (rad),Phi (deg),phi2 (mrad)\n{PHI1},45,{1000 * PHI2}",
        f"# phi1 (rad) Phi (rad) phi2 (rad)\n{PHI1} {PHI} {PHI2}",
        f"phi1,Phi,phi2\n[rad],[rad],[rad]\n{PHI1},{PHI},{PHI2}",
        "qx,qy,qz,qw\n" + ",".join(map(str, np.roll(QUATERNION, -1))),
    ],
)
def test_named_angles_become_a_quaternion(text, tmp_path):
    (path := tmp_path / "priors.csv").write_text(text, encoding="utf-8")
    np.testing.assert_allclose(read_prior_table(path), [QUATERNION], atol=1e-12)


def test_an_unknown_column_is_not_taken_for_the_phase(tmp_path):
    path = tmp_path / "priors.csv"
    path.write_text("weight,Phase No.,phi2,Phi,phi1\n7,2,10,45,35", encoding="utf-8")
    with pytest.warns(UserWarning, match="left out: weight"):
        np.testing.assert_allclose(read_prior_table(path), [[*QUATERNION, 2]], atol=1e-12)


@pytest.mark.parametrize("header", ["xx,yx,yy,zx,zy,zz", "D_xx,D_xy,D_yy,D_xz,D_yz,D_zz"])
def test_the_lower_triangle_of_a_tensor_is_reordered(header, tmp_path):
    (path := tmp_path / "priors.csv").write_text(f"{header}\n1,2,4,3,5,6", encoding="utf-8")
    assert read_prior_table(path).values.tolist() == [[1, 2, 3, 4, 5, 6]]


def test_text_in_a_csv_file_stays_text(tmp_path):
    write_csv(tmp_path / "t.csv", {"=name": ["=1+1", 'a,"b"'], "value": [-1.5, np.nan]})
    assert (tmp_path / "t.csv").read_text() == '\'=name,value\n\'=1+1,-1.5\n"a,""b""",\n'
