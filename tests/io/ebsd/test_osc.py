"""EDAX's .osc files, built in the layouts that its versions are known to have."""

import struct

import numpy as np
import pytest

from mfdask.errors import InputError
from mfdask.io.ebsd import scan
from tests.io.ebsd.files import angles, assert_angles, honeycomb, read, save, square, symmetry

ANGLES = angles(5, 7)
NICKEL = (b"Nickel", 43, (3.52, 3.52, 3.52, 90, 90, 90))
TITANIUM = (b"Ti \xb5", 62, (2.95, 2.95, 4.68, 90, 90, 120))


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(scan, "BATCH_SIZE", 4)


def records(degrees=ANGLES, positions=None, phase=0, width=10):
    x, y = positions or square(5, 7, 0.1)
    table = np.full((np.size(x), width), 0.5, "<f4")
    table[:, :3] = np.radians(degrees).reshape(-1, 3)
    table[:, 3], table[:, 4], table[:, 7] = np.ravel(x), np.ravel(y), np.ravel(phase)
    table[:, 5] = np.arange(len(table))
    return table


def osc_bytes(table, phases=(NICKEL,), steps=(0.1, 0.1), before_steps=b"", after=b""):
    mark = bytes.fromhex("b90befff")
    data = struct.pack("<8I", 0, 1, 0, 0, 6, 4, len(table), 4) + bytes(1001)
    data += mark + struct.pack("<IfI", 1, 1.0, len(phases))
    for n, (name, code, cell) in enumerate(phases, 2):
        data += name.ljust(256, b"\0") + struct.pack("<i6fi", code, *cell, n)
        data += struct.pack("<3i", 1, 1, 1) * n + name.ljust(301)
    data += mark + struct.pack("<I", 2) + before_steps + struct.pack("<2f", *steps)
    return data + table.tobytes() + after


@pytest.mark.parametrize("width", [8, 10, 14, 20, 23])
@pytest.mark.parametrize("before", [b"", struct.pack("<I", 1408), struct.pack("<2I", 1 << 30, 0)])
def test_the_layout_of_the_points_is_found(tmp_path, width, before):
    content = osc_bytes(records(width=width), before_steps=before, after=bytes(range(256)) * 9)
    field = read(save(tmp_path, "map.OSC", content))
    assert_angles(field, ANGLES)
    assert field.attrs["step"] == [0.1, 0.1]
    np.testing.assert_array_equal(field["iq"].values.ravel(), np.arange(35))
    assert sum(each.ndim == 2 for each in field.coords.values()) == width - 6


def test_phases_and_unindexed_points(tmp_path):
    phase = np.arange(35).reshape(5, 7) % 2 + 1
    table = records(phase=phase)
    table[0, :3], table[9, 6] = 4 * np.pi, -1
    phase.flat[[0, 9]] = 0
    field = read(save(tmp_path, "map.osc", osc_bytes(table, (NICKEL, TITANIUM))))
    assert_angles(field, ANGLES, phase)
    assert symmetry(field) == ["m-3m", "6/mmm"]
    assert [each["name"] for each in field.attrs["phases"]] == ["Nickel", "Ti µ"]
    assert field.attrs["phases"][1]["lattice"] == list(TITANIUM[2])


def test_an_unknown_symmetry_code_asks_for_the_class(tmp_path):
    path = save(tmp_path, "map.osc", osc_bytes(records(), [(b"Odd", 77, NICKEL[2])]))
    with pytest.raises(InputError, match="no known symmetry for Odd"):
        read(path)
    assert symmetry(read(path, symmetry="m-3")) == ["m-3"]


def test_a_hexagonal_grid(tmp_path):
    x, y, present = honeycomb(5, 7)
    table = records(ANGLES[present], (x[present], y[present]))
    field = read(save(tmp_path, "map.osc", osc_bytes(table, steps=(1, 0.75**0.5))))
    assert field.attrs["hexagonal"] == "odd"
    assert_angles(field, ANGLES, present)


def test_a_scan_that_was_stopped_early(tmp_path):
    table = records()
    table[21:, :3], table[21:, 3:] = 4 * np.pi, 0
    assert_angles(read(save(tmp_path, "map.osc", osc_bytes(table))), ANGLES[:3])


def test_a_file_that_is_cut_off(tmp_path):
    path = save(tmp_path, "map.osc", osc_bytes(records())[: -14 * 40 + 7])
    with pytest.warns(UserWarning, match="map.osc: .* cut off.* 21 points of the header's 35"):
        assert_angles(read(path), ANGLES[:3])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"Channel Text File\n" * 9, "not an .osc file"),
        (osc_bytes(records())[:1200], "cut off in its header"),
        (osc_bytes(records()[:0]), "no points"),
        (osc_bytes(records())[: -35 * 40 - 3], "not in a known layout"),
        (osc_bytes(records()[:, ::-1]), "not in a known layout"),
        (osc_bytes(records(phase=np.arange(35) % 4), (NICKEL, TITANIUM)), "point 4: .* phase 3"),
    ],
    ids=range(6),
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(save(tmp_path, "map.osc", content))
