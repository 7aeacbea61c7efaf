"""DREAM3D's .h5ebsd archives of slices, built in the layouts for .ang and .ctf files."""

import h5py
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mfdask.commands.convert import convert
from mfdask.errors import InputError
from tests.io.ebsd.files import angles, assert_angles, read, square, symmetry

ANGLES = angles(3, 4, 5)
PHASES = np.arange(60).reshape(3, 4, 5) % 7 % 2
X, Y = (values.ravel().astype("f4") for values in square(4, 5, 0.1))


def archive(folder, vendor="TSL", changes=None):
    """Write the slices 9 to 11. A change to None removes all that starts with its name."""
    tree = {"Manufacturer": vendor, "ZStartIndex": [9], "ZEndIndex": [11], "Stacking Order": [0]}
    tree |= {f"{a} Resolution": np.float32([0.3 if a == "Z" else 0.1]) for a in "XYZ"}
    tree |= {"SampleTransformationAngle": [180.0], "SampleTransformationAxis": [0.0, 1, 0]}
    for n, (degrees, phase) in enumerate(zip(ANGLES, PHASES.reshape(3, -1), strict=True), 9):
        degrees = degrees.reshape(-1, 3).T.astype("f4")
        header = {"LatticeConstants": np.float32([4.9, 4.9, 5.4, 90, 90, 120])}
        if vendor == "TSL":
            data = dict(zip(("Phi1", "Phi", "Phi2"), np.radians(degrees), strict=True))
            data |= {"X Position": X, "Y Position": Y, "PhaseData": 0 * phase}
            data |= {"Confidence Index": phase - 0.5}
            header |= {"MaterialName": "Quartz", "Symmetry": [32]}
        else:
            data = dict(zip(("Euler1", "Euler2", "Euler3"), degrees, strict=True))
            data |= {"X": X, "Y": Y, "Z": 0 * X, "Phase": phase, "BC": phase + n}
            header |= {"PhaseName": "Quartz", "LaueGroup": [7], "SpaceGroup": [152]}
        tree |= {f"{n}/Data/{name}": values for name, values in data.items()}
        tree |= {f"{n}/Header/Phases/1/{name}": values for name, values in header.items()}
    for name, value in (changes or {}).items():
        tree = {key: each for key, each in tree.items() if not key.startswith(name)}
        tree |= {} if value is None else {name: value}
    with h5py.File(folder / "stack.h5ebsd", "w") as file:
        file.update(tree)
    return folder / "stack.h5ebsd"


@pytest.mark.parametrize(("vendor", "laue", "quality"), [("TSL", "x", "ci"), ("HKL", "y", "bc")])
@pytest.mark.parametrize("high_to_low", [0, 1])
def test_the_slices_are_stacked_as_the_file_says(tmp_path, vendor, laue, quality, high_to_low):
    field = read(archive(tmp_path, vendor, {"Stacking Order": [high_to_low]}))
    # The half turn about y reverses z too.
    order = slice(None, None, 1 if high_to_low else -1)
    assert_angles(field, ANGLES[order], PHASES[order])
    assert field.attrs["step"] == [0.3, 0.1, 0.1]
    assert symmetry(field) == [f"-3m:{laue}"]
    assert field.attrs["phases"][0]["name"] == "Quartz"
    assert np.abs(field.attrs["euler_to_map"]).tolist() == [0, 0, 1, 0]
    assert set(field.coords) == {"z", "y", "x", quality}


@pytest.mark.parametrize("high_to_low", [0, 1])
@pytest.mark.parametrize("turn", [(0, 180, 0), (180, 0, 0), (0, 0, 180), (0, 0, 0)])
def test_a_coherent_twin_boundary_stays_in_its_plane(tmp_path, turn, high_to_low):
    parent = Rotation.from_euler("ZXZ", (20, 50, 70), degrees=True)
    plane = np.ones(3) / np.sqrt(3)
    crystals = Rotation.concatenate([parent, parent * Rotation.from_rotvec(np.pi * plane)])
    # DREAM3D stacks the slices in their order, and then turns each one within its own plane.
    number, row, column = np.indices((8, 8, 8))
    flat = np.stack([column - 3.5, row - 3.5, 0 * row], axis=-1).reshape(-1, 3)
    places = Rotation.from_rotvec(turn, degrees=True).apply(flat)
    places[:, 2] = (number.ravel() - 3.5) * (-1 if high_to_low else 1)
    euler = crystals.as_euler("ZXZ")[(places @ parent.apply(plane) > 0).astype(int)] % (2 * np.pi)
    with h5py.File(tmp_path / "twin.h5ebsd", "w") as file:
        file.update({"Manufacturer": "TSL", "ZStartIndex": [0], "Stacking Order": [high_to_low]})
        file.update({f"{axis} Resolution": [1.0] for axis in "XYZ"})
        file.update({"SampleTransformationAngle": [max(turn)], "SampleTransformationAxis": turn})
        for n, of_slice in enumerate(euler.reshape(8, 64, 3)):
            data = dict(zip(("Phi1", "Phi", "Phi2"), of_slice.T, strict=True))
            data |= {"X Position": column[n].ravel(), "Y Position": row[n].ravel()}
            file.create_group(f"{n}/Data").update(data | {"PhaseData": np.zeros(64)})
            file[f"{n}/Header/Phases/1/Symmetry"] = [43]
    convert(str(tmp_path / "twin.h5ebsd"), output=str(tmp_path / "twin.dream3d"))
    with h5py.File(tmp_path / "twin.dream3d") as file:
        written = file["DataContainers/ImageDataContainer/CellData/EulerAngles"][()]
    found = Rotation.from_euler("ZXZ", written.reshape(-1, 3))
    is_like_first = (found[0].inv() * found).magnitude() < 0.01
    heights = (np.indices((8, 8, 8))[::-1].reshape(3, -1).T - 3.5) @ found[0].apply(plane)
    np.testing.assert_array_equal(heights * heights[0] > 0, is_like_first)


def test_coordinates_of_five_digits_are_placed_by_the_header(tmp_path):
    x = np.tile([9999.8, 9999.9, 10000, 10000, 10000], 4).astype("f4")
    changes = {}
    for n in (9, 10, 11):
        changes |= {f"{n}/Data/X": x, f"{n}/Header/XCells": [5], f"{n}/Header/YCells": [4]}
    field = read(archive(tmp_path, "HKL", changes | {"Stacking Order": [1]}))
    assert_angles(field, ANGLES, PHASES)
    np.testing.assert_allclose(field["x"], 9999.8 + 0.1 * np.arange(5), rtol=0, atol=1e-3)


def test_one_slice_is_a_map(tmp_path):
    path = archive(tmp_path, changes={"10/": None, "11/": None, "ZEndIndex": [9]})
    assert_angles(read(path), ANGLES[0], PHASES[0])


def test_the_distance_between_slices_can_be_given(tmp_path):
    path = archive(tmp_path, changes={"Z Resolution": [0.0]})
    with pytest.raises(InputError, match="give it with --z-step"):
        read(path)
    assert read(path, z_step=2)["z"].values.tolist() == [0, 2, 4]


def test_a_smaller_slice_is_masked_with_a_warning(tmp_path):
    path = archive(tmp_path)
    with h5py.File(path, "r+") as file:
        data = file["10/Data"]
        for name in list(data):
            data[name] = data.pop(name)[:15]
    with pytest.warns(UserWarning, match="stack.h5ebsd: the slices differ in size"):
        assert read(path)["mask"].sum(["y", "x"]).values.tolist() == [20, 15, 20]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"10/": None}, "slices 9 to 11, but /10 is missing"),
        ({"11/": None}, "slices 9 to 11, but /11 is missing"),
        ({"9/": None, "1": None}, "holds no slice"),
        ({"Manufacturer": "HEDM"}, "'HEDM', but only"),
        ({"10/Data/Phi2": None}, "/10/Data/Phi2 is missing"),
        ({"11/Header/Phases/1/Symmetry": [43]}, "slice 11 lists other phases than slice 9"),
        ({"10/Data/PhaseData": np.full(20, 5)}, r"slice 10, point \d+: there is no phase 5"),
    ],
)
def test_refusals(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        read(archive(tmp_path, changes=changes))
