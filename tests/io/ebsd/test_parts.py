"""A scan gives the same field, warnings and errors, however it is shared out among workers."""

import warnings

import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from mfdask.errors import InputError
from mfdask.io.ebsd import parts, placing, text_points
from mfdask.io.ebsd.hdf5 import access
from mfdask.io.scratch import scratch_in
from mfdask.storage import sharing
from tests.io.ebsd import files
from tests.io.ebsd.files import ang_text, angles, assert_angles, ctf_text, read, save, split
from tests.io.workers import rough_workers

# Hypothesis inspects every loaded module, and orix imports one that warns when it is inspected.
pytestmark = pytest.mark.filterwarnings("ignore:.*diffpy:DeprecationWarning")

ANGLES = angles(6, 7)
TEXT = ctf_text(ANGLES)
HEADER, POINTS = split(TEXT)


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(text_points, "_BLOCK_SIZE", 151)
    monkeypatch.setattr(access, "BATCH_SIZE", 5)
    monkeypatch.setattr(parts, "_LEAST_POINTS", 1)
    monkeypatch.setattr(placing, "_BAND_BITS", 2)


def outcome(path, workers):
    """Return the field or the error's message, and the warnings."""
    with warnings.catch_warnings(record=True) as caught, rough_workers(workers):
        warnings.simplefilter("always")
        try:
            found = read(path).compute(scheduler="synchronous")
        except InputError as error:
            found = str(error)
    return found, [str(warning.message) for warning in caught]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"], ids=["LF", "CRLF", "CR"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
def test_lines_are_counted_across_parts(tmp_path, end, encoding):
    lines = [*HEADER, *POINTS[:9], "\n", "# µ\n", *POINTS[9:-1], POINTS[-1][:14]]
    for i in (3, 30):
        lines[len(HEADER) + i] = lines[len(HEADER) + i].replace("\t0.25\t", "\tnone\t")
    path = save(tmp_path, "map.ctf", "".join(lines).replace("\n", end).encode(encoding))
    field, messages = outcome(path, workers=5)
    assert_angles(field, ANGLES, phase=np.arange(42).reshape(6, 7) < 41)
    assert messages[:2] == [
        f"map.ctf is cut off in line {len(lines)}, which was left out",
        "map.ctf: 2 value(s) of mad are not numbers, and were read as NaN",
    ]
    assert len(messages) == 3


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1\t1\t1\t8\t0\tten\t20\t30\t1\t2\t3\n", " has no number for phi1"),
        ("1\t1e30\t1\t8\t0\t10\t20\t30\t1\t2\t3\n", ": x = 1e+30 is not a valid position"),
        ("4\t1\t1\t8\t0\t10\t20\t30\t1\t2\t3\n", ": there is no phase 4"),
        ("1\t1\t1\t8\t0\t999\t20\t30\t1\t2\t3\n", ": 999 is not a valid Euler angle"),
    ],
)
def test_the_first_of_two_faults_is_named(tmp_path, line, message):
    lines = [*HEADER, *POINTS[:20], line, *POINTS[21:38], line, *POINTS[39:]]
    error, _ = outcome(save(tmp_path, "map.ctf", lines), workers=6)
    assert error.startswith(f"line {len(HEADER) + 21}{message}")


@settings(max_examples=40)
@given(st.integers(0, len(TEXT)), st.integers(0, 60), st.text("01.-\t\r\n\0x", max_size=6))
def test_any_split_of_a_damaged_file_gives_the_same(tmp_path, at, length, insert):
    path = save(tmp_path, "map.ctf", TEXT[:at] + insert + TEXT[at + length :])
    (alone, expected), (shared, messages) = outcome(path, 1), outcome(path, 2 + at % 20)
    assert messages == expected
    assert shared == alone if isinstance(alone, str) else shared.identical(alone)


@pytest.mark.parametrize("order", [np.s_[:], np.s_[::-1], np.random.default_rng(0).permutation(39)])
def test_a_hexagonal_map_in_any_order(tmp_path, order):
    x, y, present = files.honeycomb(6, 7)
    text = ang_text(ANGLES[present][order], x[present][order], y[present][order])
    field, _ = outcome(save(tmp_path, "map.ang", text), workers=4)
    assert field.attrs["hexagonal"] == "odd"
    assert_angles(field, ANGLES, phase=present)


def test_shear_shows_only_across_parts(tmp_path):
    x, y = files.square(6, 7)
    path = save(tmp_path, "map.ang", ang_text(ANGLES, x + 0.125 * (np.arange(6)[:, None] % 4), y))
    field, messages = outcome(path, workers=40)
    assert "the grid is sheared" in messages[0]
    assert_angles(field, ANGLES)


def test_a_point_that_another_part_repeats(tmp_path):
    path = save(tmp_path, "map.ctf", [*HEADER, *POINTS[:-1], POINTS[8]])
    assert "two points fall into the cell at x = 0.5, y = 0.5" in outcome(path, workers=4)[0]


def test_padding_at_the_start_of_a_part_of_an_edax_file(tmp_path):
    x, y, present = files.honeycomb(6, 3)
    euler = np.radians(ANGLES[:, :3]).reshape(-1, 3)
    columns = dict(zip(("Phi1", "Phi", "Phi2"), euler.T, strict=True)) | {
        "X Position": np.where(present, x, 0).ravel(),
        "Y Position": y.ravel(),
        "Phase": np.ones(18),
    }
    header = {"nColumns": 3, "nRows": 6, "Grid Type": "HexGrid", "Phase/1/LGsymID": 43}
    with h5py.File(tmp_path / "map.oh5", "w") as file:
        file.update({f"Scan/EBSD/Data/{name}": values for name, values in columns.items()})
        file.update({f"Scan/EBSD/Header/{name}": value for name, value in header.items()})
    assert_angles(outcome(tmp_path / "map.oh5", workers=4)[0], ANGLES[:, :3], phase=present)


@pytest.mark.parametrize("workers", [2, 9])
def test_slices(tmp_path, workers):
    euler = angles(3, 6, 7)
    for z in range(3):
        save(tmp_path, f"s{z}.ctf", ctf_text(euler[z]).replace("BC", "Other" if z == 1 else "BC"))
    field, _ = outcome(tmp_path, workers)
    assert_angles(field, euler)
    np.testing.assert_array_equal(field.bc[:, -1, -1], [41, np.nan, 41])
    save(tmp_path, "s2.ctf", [*HEADER, *POINTS[:30], "1\t2\n", *POINTS[31:]])
    assert outcome(tmp_path, workers)[0].startswith(f"s2.ctf: line {len(HEADER) + 31} has 2 col")
    save(tmp_path, "s1.ctf", ctf_text(euler))
    assert outcome(tmp_path, workers)[0].startswith("s1.ctf: this is a 3-D map")


def test_calls_grow_neither_in_number_nor_in_size(tmp_path):
    sizes = []
    for side in (8, 24):
        with rough_workers(3) as workers:
            read(save(tmp_path, "map.ctf", ctf_text(angles(side, side))))
        sizes.append(workers.sizes)
    assert len(sizes[0]) == len(sizes[1]) == 6
    assert max(sizes[1]) < max(sizes[0]) + 16


def hide_from_workers(monkeypatch, name):
    def probe(function, items, memory):
        return ([None if name in str(p) else function([p])[0] for p in paths] for paths in items)

    monkeypatch.setattr(sharing, "on_workers", probe)


def test_the_driver_parses_a_file_that_workers_cannot_see(tmp_path, monkeypatch):
    path = save(tmp_path, "private.ctf", TEXT)
    hide_from_workers(monkeypatch, "private.ctf")
    with scratch_in(tmp_path / "scratch"), rough_workers(3, is_local=False) as workers:
        xr.testing.assert_identical(read(path), outcome(path, workers=1)[0])
    assert not workers.sizes


def test_a_scratch_folder_that_workers_cannot_see_is_refused(tmp_path, monkeypatch):
    hide_from_workers(monkeypatch, "hidden")
    with (
        scratch_in(tmp_path / "hidden"),
        rough_workers(3, is_local=False),
        pytest.raises(InputError, match=r"the workers cannot see .*hidden.*TMPDIR"),
    ):
        read(save(tmp_path, "map.ctf", TEXT))


def test_a_dry_run_sends_nothing_to_a_cluster(tmp_path):
    save(tmp_path, "s0.ctf", TEXT)
    with rough_workers(3, is_local=False) as workers:
        assert_angles(read(tmp_path, z_step=1)[0], ANGLES)
    assert not workers.sizes
