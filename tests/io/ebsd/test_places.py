"""A shifted map with unequal steps keeps its place, from every kind of input to every output."""

import struct

import h5py
import numpy as np
import pytest

import mfdask
from mfdask.commands.convert import convert
from mfdask.io.ebsd import writers
from tests.io.ebsd import files, test_binary, test_osc
from tests.io.ebsd.files import ang_text, ctf_text, save
from tests.io.ebsd.test_binary import hdf5

pytestmark = pytest.mark.filterwarnings("ignore:.*diffpy:DeprecationWarning")
damask = pytest.importorskip("damask")
orix = pytest.importorskip("orix.io")

ORIGIN, STEP = np.array([12.5, -7.5, 3]), np.array([0.5, 0.75, 2])
Y, X = (np.indices((3, 4)).T * STEP[1::-1] + ORIGIN[1::-1]).T.reshape(2, -1)
# A point is known by its Φ, which a change of the specimen frame can only turn into 180° − Φ.
TILTS = 10 + 3.0 * np.arange(24)
VOLUME = np.stack(np.broadcast_arrays(30, TILTS, 50), axis=-1).reshape(2, 3, 4, 3)
DEGREES = VOLUME[0]
RADIANS = np.radians(DEGREES).reshape(-1, 3)


def ctf(folder):
    return save(folder, "in.ctf", ctf_text(DEGREES, step=STEP[:2], origin=ORIGIN[:2]))


def ang(folder):
    return save(folder, "in.ang", ang_text(DEGREES, X, Y))


def osc(folder):
    content = test_osc.osc_bytes(test_osc.records(DEGREES, (X, Y)), steps=STEP[:2])
    return save(folder, "in.osc", content)


def cpr(folder):
    fields = "".join(f"Field{n}={n}\n" for n in range(1, 6))
    save(folder, "in.crc", b"".join(struct.pack("<B5f", 1, *p) for p in np.c_[X, Y, RADIANS]))
    phases = "[Phases]\nCount=1\n[Phase1]\nLaueGroup=11\n"
    return save(folder, "in.cpr", f"[Fields]\nCount=5\n{fields}{phases}")


def table(folder):
    rows = [" ".join(map(str, row)) + "\n" for row in np.c_[DEGREES.reshape(-1, 3), X, Y]]
    return save(folder, "in.txt", ["phi1 Phi phi2 x y\n", *rows])


def h5oina(folder):
    tree = {"Data/Euler": RADIANS, "Data/Phase": np.ones(12), "Data/X": X, "Data/Y": Y}
    return hdf5(folder / "in.h5oina", ("1/EBSD", tree | {"Header/Phases/1/Laue Group": [11]}))


def edax(folder):
    root, tree = test_binary.edax("scan", RADIANS, X, Y)
    return hdf5(folder / "in.oh5", (root, tree | {"Data/CI": np.ones(12)}))


def bruker(folder):
    tree = dict(zip(("Data/phi1", "Data/PHI", "Data/phi2"), np.degrees(RADIANS).T, strict=True))
    tree |= {"Data/Phase": np.ones(12), "Data/X BEAM": X / STEP[0], "Data/Y BEAM": Y / STEP[1]}
    tree |= {"Header/NCOLS": 4, "Header/NROWS": 3, "Header/XSTEP": STEP[0], "Header/YSTEP": STEP[1]}
    return hdf5(folder / "in.h5", ("scan/EBSD", tree | {"Header/Phases/1/IT": 225}))


def orix_hdf5(folder):
    tree = dict(zip(("data/phi1", "data/Phi", "data/phi2"), RADIANS.T, strict=True))
    tree |= {"data/phase_id": np.zeros(12), "data/x": 1000 * X, "data/y": 1000 * Y}
    return hdf5(folder / "in.h5", ("crystal_map", tree | {"header/scan_unit": "nm"}))


def dream3d(folder, degrees=VOLUME[:1]):
    geometry = {"DIMENSIONS": degrees.shape[2::-1], "SPACING": STEP, "ORIGIN": ORIGIN - STEP / 2}
    return hdf5(
        folder / "in.dream3d",
        ("DataContainers/Image", {"Cells/EulerAngles": np.radians(degrees)}),
        ("DataContainers/Image/_SIMPL_GEOMETRY", geometry),
    )


def h5ebsd(folder, degrees=VOLUME[:1]):
    trees = [("", {"Manufacturer": "TSL", "ZStartIndex": [0], "Z Resolution": STEP[2:]})]
    for n, euler in enumerate(np.radians(degrees).reshape(-1, 12, 3)):
        data = dict(zip(("Phi1", "Phi", "Phi2"), euler.T, strict=True))
        trees += [(f"{n}/Data", data | {"X Position": X, "Y Position": Y, "PhaseData": 0 * X})]
    return hdf5(folder / "in.h5ebsd", *trees)


def read_back(path):
    """Return x, y, z and Φ in degrees of each point of an output, by other programs' readers."""
    if path.suffix != ".dream3d":
        xmap = orix.load(path)
        return np.c_[xmap.x, xmap.y, 0 * xmap.x], xmap.rotations.to_euler(degrees=True)[:, 1]
    grid = damask.GeomGrid.load_DREAM3D(path)
    centres = damask.grid_filters.coordinates0_point(grid.cells, grid.size, grid.origin)
    with h5py.File(path) as file:
        angles = file["DataContainers/ImageDataContainer/CellData/EulerAngles"][()]
    return centres.transpose(2, 1, 0, 3).reshape(-1, 3), np.degrees(angles[..., 1].ravel())


def assert_places(found, tilts, expected):
    numbers = np.rint((np.minimum(tilts, 180 - tilts) - 10) / 3).astype(int)
    assert sorted(numbers) == list(range(len(expected)))
    np.testing.assert_allclose(found[:, : expected.shape[1]], expected[numbers], atol=1e-5)


@pytest.mark.parametrize("suffix", [".ctf", ".ang", ".dream3d"])
@pytest.mark.parametrize(
    "make", [ctf, ang, osc, cpr, table, h5oina, edax, bruker, orix_hdf5, dream3d, h5ebsd]
)
def test_a_map(tmp_path, make, suffix):
    convert(str(make(tmp_path)), output=str(tmp_path / f"out{suffix}"), symmetry="m-3m")
    assert_places(*read_back(tmp_path / f"out{suffix}"), np.c_[X, Y])


@pytest.mark.parametrize("suffix", [".ctf", ".ang", ".dream3d"])
def test_the_cleaned_map_of_a_crystal_map(tmp_path, suffix):
    mfdask.grains(
        orix.load(ang(tmp_path)), output=tmp_path / f"out{suffix}", threshold=1, min_size=1
    )
    assert_places(*read_back(tmp_path / f"out{suffix}"), np.c_[X, Y])


@pytest.mark.parametrize("suffix", [".ctf", ".dream3d"])
@pytest.mark.parametrize("kind", ["ctf", "dream3d", "h5ebsd", "folder"])
def test_a_volume(tmp_path, kind, suffix):
    (source := tmp_path / "in").mkdir()
    if kind == "folder":
        for n, degrees in enumerate(VOLUME):
            save(source, f"s{n}.ang", ang_text(degrees, X, Y))
    elif kind == "ctf":
        source = save(source, "in.ctf", ctf_text(VOLUME, step=STEP, origin=ORIGIN))
    else:
        source = (dream3d if kind == "dream3d" else h5ebsd)(source, VOLUME)
    output = tmp_path / f"out{suffix}"
    convert(str(source), output=str(output), symmetry="m-3m", z_step=STEP[2])
    # Slices have no z of their own.
    z = np.repeat([0, STEP[2]], 12) + (ORIGIN[2] if kind in ("ctf", "dream3d") else 0)
    expected = np.c_[np.tile(X, 2), np.tile(Y, 2), z]
    if suffix == ".dream3d":
        assert_places(*read_back(output), expected)
    else:
        # orix reads no volumes.
        header, points = files.split(output.read_text())
        columns = dict(zip(header[-1].split(), np.loadtxt(points).T, strict=True))
        assert_places(np.c_[columns["X"], columns["Y"], columns["Z"]], columns["Euler2"], expected)


@pytest.mark.parametrize("shifted", [0, 1])
def test_a_hexagonal_map(tmp_path, shifted):
    x, y, _ = files.honeycomb(6, 4, shifted, short=False)
    expected = np.c_[x.ravel(), y.ravel()] + ORIGIN[:2]
    source = save(tmp_path, "in.ang", ang_text(VOLUME, *expected.T))
    convert(str(source), output=str(tmp_path / "out.ang"))
    assert_places(*read_back(tmp_path / "out.ang"), expected)
    convert(str(source), output=str(tmp_path / "out.dream3d"))
    found, tilts = read_back(tmp_path / "out.dream3d")
    numbers = np.rint((np.minimum(tilts, 180 - tilts) - 10) / 3).astype(int)
    # Each point has become two cells, on its two sides.
    assert np.abs(np.abs(found[:, :2] - expected[numbers]) - [0.25, 0]).max() < 1e-5


@pytest.mark.parametrize("degrees", [DEGREES, VOLUME], ids=["map", "volume"])
def test_a_dream3d_is_read_where_it_was_written(tmp_path, degrees):
    ndim = degrees.ndim - 1
    text = ctf_text(degrees, step=(0.1, 0.3, 0.7)[:ndim], origin=(0, 10.1, -3)[:ndim])
    first = field = mfdask.open(save(tmp_path, "in.ctf", text))
    for n in range(2):
        writers.write(field, tmp_path / f"{n}.dream3d")
        field = mfdask.open(tmp_path / f"{n}.dream3d")
        for axis in first.dims[:-1]:
            np.testing.assert_allclose(field[axis], first[axis], rtol=0, atol=1e-6)
