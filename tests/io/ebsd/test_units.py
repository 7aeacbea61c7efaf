"""Columns have the same unit in every format."""

import struct

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr

import mfdask
from mfdask.io.ebsd.writers import write
from tests.io.ebsd.files import NICKEL, ang_text, assert_angles, ctf_text, read, save, square
from tests.io.ebsd.test_binary import ANGLES, CPR, RADIANS, X, Y, edax, h5oina, hdf5
from tests.operations.helpers import invoke

DEGREES = np.where(np.arange(12) < 8, 0.5, 2.0)


def aztec(folder, name="map.h5oina", values=None):
    changes = {"Data/Mean Angular Deviation": np.radians(DEGREES) if values is None else values}
    changes |= {"Data/Euler": np.full((12, 3), 0.3), "Data/Phase": np.ones(12)}
    return hdf5(folder / name, h5oina(**changes))


def dream3d(folder, columns):
    tree = {f"Cells/{name}": np.reshape(values, (1, 3, 4, -1)) for name, values in columns.items()}
    tree |= {"Cells/EulerAngles": RADIANS.reshape(1, 3, 4, 3)}
    tree |= {"_SIMPL_GEOMETRY/DIMENSIONS": [4, 3, 1], "_SIMPL_GEOMETRY/SPACING": [1, 1, 1]}
    return hdf5(folder / "map.dream3d", ("DataContainers/Image", tree))


def table(folder, titles, *columns):
    rows = [",".join(map(str, row)) + "\n" for row in np.column_stack(columns)]
    return save(folder, "map.csv", [titles + "\n", *rows])


def table_with(folder, title, values):
    return table(folder, f"phi1,Phi,phi2,x,y,{title}", ANGLES.reshape(-1, 3), X, Y, values)


def ang_in_radians(folder):
    units = "COLUMN_UNITS: radians, radians, radians, microns, microns, , , , , radians"
    lines = ang_text(ANGLES, X, Y, header=(*NICKEL, units), columns=9).splitlines()
    points = [f"{line} {fit}\n" for line, fit in zip(lines[-12:], np.radians(DEGREES), strict=True)]
    return save(folder, "map.ang", ["\n".join(lines[:-12]), "\n", *points])


def crc(folder):
    records = (struct.pack("<B4fB", 1, *RADIANS[i], DEGREES[i], i) for i in range(12))
    save(folder, "map.crc", b"".join(records))
    return save(folder, "map.cpr", CPR.replace("Field4=101", "Field4=6"))


def bruker(folder):
    titles = ("phi1", "PHI", "phi2")
    tree = {f"Data/{t}": a for t, a in zip(titles, ANGLES.reshape(-1, 3).T, strict=True)}
    tree |= {"Data/Phase": np.ones(12), "Data/MAD": DEGREES, "Header/Phases/1/IT": 229}
    tree |= {"Header/NCOLS": 4, "Header/NROWS": 3, "Header/XSTEP": 1, "Header/YSTEP": 1}
    return hdf5(folder / "map.h5", ("Scan/EBSD", tree))


def oim(folder):
    root, tree = edax("Scan")
    return hdf5(folder / "map.oh5", (root, tree | {"Data/Fit": DEGREES}))


def orix_in_radians(folder):
    tree = {f"data/{t}": a for t, a in zip(("phi1", "Phi", "phi2"), RADIANS.T, strict=True)}
    tree |= {"data/phase_id": np.zeros(12), "data/x": X, "data/y": Y}
    path = hdf5(folder / "map.h5", ("crystal_map", tree | {"data/fit": np.radians(DEGREES)}))
    with h5py.File(path, "a") as file:
        file["crystal_map/data/fit"].attrs["units"] = np.bytes_("rad")
    return path


FILES = {
    "h5oina": ("mad", aztec),
    "crc": ("mad", crc),
    "Bruker": ("mad", bruker),
    "OIM": ("fit", oim),
    "ang in radians": ("fit", ang_in_radians),
    "orix in radians": ("fit", orix_in_radians),
    "DREAM3D from ctf": ("mad", lambda folder: dream3d(folder, {"MAD": DEGREES})),
    "DREAM3D from h5oina": (
        "mad",
        lambda folder: dream3d(folder, {"Mean Angular Deviation": np.radians(DEGREES)}),
    ),
    "table": ("mad", lambda folder: table_with(folder, "MAD", DEGREES)),
    "table in Grad": ("mad", lambda folder: table_with(folder, "MAD (Grad)", DEGREES)),
    "table in radians": (
        "fit",
        lambda folder: table_with(folder, "Fit [rad]", np.radians(DEGREES)),
    ),
}


def assert_degrees(column):
    assert column.attrs["units"] == "degrees"
    np.testing.assert_allclose(column.values.ravel(), DEGREES, rtol=1e-6)


@pytest.mark.parametrize("kind", FILES)
def test_angular_qualities_are_in_degrees(tmp_path, kind):
    name, build = FILES[kind]
    assert_degrees(mfdask.open(build(tmp_path), symmetry="m-3m")[name])


def test_a_limit_on_mad_is_in_degrees(tmp_path):
    assert mfdask.grains(aztec(tmp_path), quality="mad<1.2").attrs["missing"] == 4


def test_dream3d_has_the_error_codes_of_the_h5oina_that_it_read(tmp_path):
    columns = {"Mean Angular Deviation": np.zeros(12), "Error": [1] * 11 + [2]}
    field = read(dream3d(tmp_path, columns), symmetry="m-3m")
    assert field["error"].values.ravel().tolist() == [0] * 11 + [3]


@pytest.mark.parametrize(("suffix", "name"), [(".ctf", "mad"), (".ang", "fit")])
def test_written_files_hold_degrees(tmp_path, suffix, name):
    field = read(aztec(tmp_path))
    by_hand = field.assign_coords(mad=np.radians(field["mad"]).assign_attrs(units="rad"))
    for each in field, by_hand:
        write(each, tmp_path / f"out{suffix}")
        assert_degrees(read(tmp_path / f"out{suffix}")[name])


def test_crystal_maps_hold_degrees(tmp_path):
    pytest.importorskip("orix")
    from mfdask.io.ebsd.crystal_map import to_crystal_map

    assert_degrees(mfdask.open(to_crystal_map(read(aztec(tmp_path))))["mad"])


def convert(source, target):
    assert invoke("convert", source, target).exit_code == 0
    return target


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("format", ["Oxford .h5oina", "2 slices, Oxford .h5oina"])
def test_a_store_from_before_the_units_is_converted_once(tmp_path, format):
    store = convert(aztec(tmp_path), tmp_path / "old.zarr")
    assert_degrees(mfdask.open(store)["mad"])
    # Version 0.1.0 stored the file's radians, with no unit and no note.
    group = zarr.open_group(store, mode="r+", use_consolidated=False)
    group["mad"][:] = np.radians(DEGREES).reshape(3, 4)
    del group["mad"].attrs["units"]
    group["field"].attrs.update(notes=[], format=format)
    zarr.consolidate_metadata(store)
    field = mfdask.open(store)
    assert_degrees(field["mad"])
    assert field.attrs["notes"] == ["The column mad was converted from radians to degrees."]
    assert field.encoding["mfdask_source"]
    assert_degrees(mfdask.open(convert(store, tmp_path / "new.zarr"))["mad"])
    assert mfdask.grains(xr.open_zarr(store)["field"], quality="mad<1.2").attrs["missing"] == 4


def test_a_column_that_lost_its_unit_is_not_converted_again(tmp_path):
    field = read(aztec(tmp_path))
    field = field.assign_coords(mad=(field["mad"].dims, field["mad"].values))
    assert_degrees(mfdask.open(field)["mad"])


def test_the_dot_product_of_emsoft_is_not_an_angle(tmp_path):
    text = ctf_text(ANGLES).replace("Prj\tTest", "EMsoft v. 5_0; MAD=CI, BC=OSM, BS=IQ")
    field = read(save(tmp_path, "map.ctf", text))
    write(field, tmp_path / "out.ctf")
    for each in field, read(tmp_path / "out.ctf"):
        assert each["mad"].attrs["units"] == "1"
    write(field, tmp_path / "out.ang")
    written = read(tmp_path / "out.ang")
    assert (float(written["ci"].max()), float(written["fit"].max())) == (0.25, 0)


SMALL_ANGLES = ANGLES.reshape(-1, 3) / 100


@pytest.mark.filterwarnings("ignore:.*no Euler angle exceeds")
@pytest.mark.parametrize(
    ("titles", "factors"),
    [
        ("phi1 (Grad),Phi (Grad),phi2 (Grad)", 1),
        ("phi1 °,Phi °,phi2 °", 1),
        ("phi1,Phi,phi2 [deg]", 1),
        ("phi1 (rad),Phi (deg),phi2 (gon)", [np.pi / 180, 1, 10 / 9]),
    ],
)
def test_units_of_the_angles_in_a_table(tmp_path, titles, factors):
    field = read(table(tmp_path, f"{titles},x,y", SMALL_ANGLES * factors, X, Y), symmetry="m-3m")
    assert_angles(field, ANGLES / 100)


@pytest.mark.parametrize(
    ("titles", "step", "unit"),
    [("x [cm],y [cm]", 5000, "µm"), ("x,y (nm)", 5e-4, "µm"), ("x (px),y (px)", 0.5, "px")],
)
def test_units_of_the_positions_in_a_table(tmp_path, titles, step, unit):
    columns = ANGLES.reshape(-1, 3), *map(np.ravel, square(3, 4))
    field = read(table(tmp_path, f"phi1,Phi,phi2,{titles}", *columns), symmetry="m-3m")
    assert field.attrs["step"] == pytest.approx([step, step])
    assert field["x"].attrs["units"] == unit


def test_an_unknown_unit_gets_a_warning(tmp_path):
    path = table(tmp_path, "phi1,Phi,phi2,x (inch),y (inch)", ANGLES.reshape(-1, 3), X, Y)
    with pytest.warns(UserWarning, match="'inch' of column x is not known, so µm is assumed"):
        read(path, symmetry="m-3m")
