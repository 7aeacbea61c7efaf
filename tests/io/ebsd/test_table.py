"""Reading plain tables of Euler angles."""

import subprocess
import sys

import numpy as np
import pytest

from mfdask.errors import InputError
from mfdask.io import ebsd
from tests.io.ebsd.files import angles, assert_angles, read, save, square, symmetry

ANGLES = angles(2, 3)
TITLES = "phi1 Phi phi2 x y phase"


def table(titles=TITLES, euler=ANGLES, phase=1, separator=" "):
    rest = np.stack(np.broadcast_arrays(*square(2, 3), phase), axis=-1)
    rows = np.concatenate([euler, rest], axis=-1).reshape(6, 6)
    lines = [titles.replace(" ", separator), *(separator.join(map(str, row)) for row in rows)]
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize(
    "text",
    [
        *(table(separator=separator) for separator in (" ", "   ", "\t", ",", ", ", ";", "|")),
        *(table(separator=separator).replace(".", ",") for separator in " \t;"),
        '"' + table(separator='","').replace(".", ",").replace("\n", '"\n"')[:-1],
        "Sample 7, as cast\n\n# " + table("Euler1 Euler2 Euler3 X Y Phase"),
        table() + "# 1 2 3 4 5 6\n#\n",
        table().replace("phi1", "phi1 (deg)").replace("x", "x [µm]"),
        table(separator=",").replace("\n", ",\n") + ",,,,,,\n",
    ],
    ids=lambda _: "",
)
def test_separators_quotes_and_comments_change_nothing(tmp_path, text):
    field = read(save(tmp_path, "map.csv", text), symmetry="6/mmm")
    assert_angles(field, ANGLES)
    assert field.attrs["step"] == [0.5, 0.5]


def test_columns_from_the_option(tmp_path):
    path = save(tmp_path, "map.txt", table("", phase=9))
    assert_angles(read(path, symmetry="cubic", columns="phi1,Phi,phi2,x,y,-"), ANGLES)
    transposed = read(path, symmetry="cubic", columns="phi1, Phi, phi2, y, x, ci")
    assert_angles(transposed, ANGLES.swapaxes(0, 1))
    assert (transposed.ci == 9).all()


def test_units_in_the_column_names(tmp_path):
    text = table("phi1[rad] Phi[rad] phi2[rad] x_mm y_mm phase", np.radians(ANGLES))
    field = read(save(tmp_path, "map.txt", text), symmetry="m-3m")
    assert_angles(field, ANGLES)
    assert field.attrs["step"] == [500, 500]


def test_radians_are_guessed_with_a_warning(tmp_path):
    euler = np.radians(ANGLES)
    euler[0, 0] = 12.56637
    with pytest.warns(UserWarning, match="read as radians"):
        field = read(save(tmp_path, "map.txt", table(euler=euler)), symmetry="m-3m")
    assert_angles(field, ANGLES, [[0, 1, 1], [1, 1, 1]])


@pytest.mark.parametrize(
    ("column", "classes", "expected", "count"),
    [
        ([0, 0, 0], "m-3m", [1, 1, 1], 1),
        ([0, 1, 2], "m-3m", [0, 1, 2], 2),
        ([0, 1, 2], "m-3m,mmm", [0, 1, 2], 2),
        ([0, 1, 1], "m-3m,mmm", [1, 2, 2], 2),
        ([2, 2, 2], "m-3m,mmm", [2, 2, 2], 2),
        ([7, 3, -1], "m-3m,mmm", [2, 1, 0], 2),
    ],
)
def test_phase_numbers(tmp_path, column, classes, expected, count):
    field = read(save(tmp_path, "map.txt", table(phase=column)), symmetry=classes)
    assert_angles(field, ANGLES, expected)
    assert len(symmetry(field)) == count


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (table(), {"symmetry": None}, "--symmetry"),
        (table(""), {}, "no line that names its 6 columns"),
        (table(TITLES + " index"), {}, "7 column names for 6 columns"),
        (table(), {"columns": "phi1,Phi,phi2,x"}, "must name y once"),
        (table(), {"columns": "phi1,Phi,phi2,x,y,-,-"}, "names 7 columns"),
        (table().replace("0.0 0.0", "? ?"), {}, "line 2 has no number for x"),
        (
            table().replace("phase\n", "phase\n#N/A 1 1 9 9 1\n"),
            {},
            "line 2 has no number for phi1",
        ),
        ("Dear reader,\n", {}, "not a table of orientations"),
    ],
    ids=lambda _: "",
)
def test_refusals(tmp_path, text, options, message):
    with pytest.raises(InputError, match=message):
        read(save(tmp_path, "map.txt", text), **{"symmetry": "m-3m"} | options)


def test_other_files_are_left_alone(tmp_path):
    np.save(tmp_path / "array.npy", np.zeros(3))
    assert not ebsd.recognises(tmp_path / "array.npy")
    assert not ebsd.recognises(tmp_path)


def test_recognising_loads_no_large_library(tmp_path):
    script = (
        "import sys, pathlib; from mfdask.io import ebsd\n"
        "ebsd.recognises(pathlib.Path(sys.argv[1])); print(*sys.modules)"
    )
    command = [sys.executable, "-c", script, save(tmp_path, "a.npy", "x")]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert not {"h5py", "numba", "xarray", "dask", "orix"} & set(loaded)
