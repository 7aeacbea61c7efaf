"""The rim of the scanned area: nothing beyond it is filled, and the grains at it are cut."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

import mfdask
from mfdask.io.arrays import computing
from mfdask.io.ebsd import lazy, writers
from mfdask.microstructure.job import GrainsJob
from pipelines.polycrystal import Kind, as_field, polycrystal
from tests.grains.maps import EULER, drawn
from tests.grains.test_difficult_maps import without_unindexed_lines
from tests.io.ebsd import files
from tests.operations.helpers import invoke
from tests.released.test_formats import HERE as RELEASED
from tests.released.test_formats import interrupted

# The first row and column of each slice's 12×12 points.
CORNERS = [(0, 0), (0, 2), (4, 4), (2, 8), (2, 3), (0, 1)]


def shifted_slices(folder, hexagonal=False):
    """Write slices that each leave out one unindexed point, and return the cells they cover."""
    x, y, has_point = files.honeycomb(12, 12) if hexagonal else (*files.square(12, 12, 1), True)
    listed = has_point & (np.arange(144).reshape(12, 12) != 65)
    scanned = np.zeros((len(CORNERS), 16, 20), bool)
    folder.mkdir()
    for n, (row, column) in enumerate(CORNERS):
        scanned[n, row : row + 12, column : column + 12] = has_point
        euler = np.tile(EULER[0], (listed.sum(), 1))
        text = files.ang_text(euler, x[listed] + column, y[listed] + row * y[1, 0])
        files.save(folder, f"s{n}.ang", text)
    return scanned


@pytest.mark.parametrize("hexagonal", [False, True])
def test_only_the_scanned_cells_of_shifted_slices_are_in_grains(tmp_path, monkeypatch, hexagonal):
    monkeypatch.setattr(lazy, "CHUNK_SIDE", {3: 5})
    monkeypatch.setattr(computing, "_BOX_BYTES", 100)
    scanned = shifted_slices(tmp_path / "slices", hexagonal)
    for chunks in (16, 64):
        result = mfdask.grains(mfdask.open(tmp_path / "slices", z_step=1), chunks=chunks)
        np.testing.assert_array_equal(result["grain_id"] >= 0, scanned)
        assert (result.attrs["filled"], result.attrs["masked"]) == (len(CORNERS), (~scanned).sum())


def test_a_volume_in_one_file_and_in_zarr(tmp_path):
    picture = np.zeros((7, 12, 14), int)
    picture[1, :, :2] = picture[2:4, 9:] = -1
    scanned = picture == 0
    # A slice that is wholly unindexed is a gap between the others.
    picture[5] = -1
    path = without_unindexed_lines(drawn(picture), tmp_path / "volume.ctf")
    assert invoke("convert", path, tmp_path / "volume.zarr").exit_code == 0
    mask = np.ones(picture.shape, bool)
    mask[:, 0] = False
    for source in (path, tmp_path / "volume.zarr"):
        ids = mfdask.grains(source, mask=mask)["grain_id"]
        np.testing.assert_array_equal(ids >= 0, scanned & mask)


def test_a_checkpoint_that_has_filled_beyond_the_slices_is_refused(tmp_path, monkeypatch):
    shifted_slices(tmp_path / "slices")
    field, output = mfdask.open(tmp_path / "slices", z_step=1), tmp_path / "out.zarr"
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(GrainsJob, "_keep_to_scanned_areas", lambda _: False)
        interrupted(lambda: mfdask.grains(field, output=output), "cleaned")
    with pytest.raises(mfdask.InputError, match="another job: keeps_area_of_each_slice was False"):
        mfdask.grains(field, output=output, resume=True)


@pytest.mark.parametrize("shape", [(70, 80), (30, 32, 34)])
@pytest.mark.parametrize("rim_of", ["mask", "scan"])
def test_the_grains_at_a_round_rim_are_cut(tmp_path, shape, rim_of):
    field, _ = polycrystal(shape, 150, Kind(noise=0.1))
    # The disc or ball just reaches the edges of the grid.
    inside = (np.linalg.norm((np.indices(shape).T + 0.5) / shape - 0.5, axis=-1) < 0.51).T
    if rim_of == "mask":
        result = mfdask.grains(field, mask=inside, chunks=16)
    else:
        path = without_unindexed_lines(field.where(inside[..., None]), tmp_path / "map.ctf")
        result = mfdask.grains(path, chunks=16)
    ids = result["grain_id"].values
    domain = result["mask"].values
    expected = np.isin(result["grain"], ids[domain & ~ndimage.binary_erosion(domain)])
    np.testing.assert_array_equal(result["grain_cut"], expected)
    assert 0 < result["grain_edge"].sum() < expected.sum() < len(expected)


@pytest.mark.parametrize("hexagonal", [None, "odd"])
def test_a_pore_cuts_no_grain(tmp_path, hexagonal):
    picture = np.zeros((40, 60), int)
    picture[5:35, 5:25], picture[5:35, 35:55], picture[15:27, 9:21] = 1, 2, -1
    mask = np.ones(picture.shape, bool)
    mask[20, 45] = False
    mfdask.grains(drawn(picture, hexagonal=hexagonal), mask=mask, output=tmp_path / "grains.csv")
    table = pd.read_csv(tmp_path / "grains.csv")
    assert (table["edge"].tolist(), table["cut"].tolist()) == ([1, 0, 0], [1, 0, 1])


def test_the_grain_size_number_without_twins(tmp_path, small_pieces):
    # Each of 20×20 parents of 6×6 points has a twin in its lower half.
    row, column = np.indices((120, 120))
    parents = Rotation.from_euler("ZXZ", EULER[:4], degrees=True)[
        (row // 6 % 2 * 2 + column // 6 % 2).ravel()
    ]
    twinning = np.pi * (row % 6 > 2).reshape(-1, 1) * np.ones(3) / np.sqrt(3)
    quaternions = (parents * Rotation.from_rotvec(twinning)).as_quat(scalar_first=True)
    points = np.column_stack([quaternions, np.ones(120**2)]).reshape(120, 120, 5)
    field = as_field(points.astype(np.float32), step=2)
    # A mask that cuts only a twin also cuts its parent, which would otherwise be too small.
    mask = np.ones((120, 120), bool)
    mask[10::12, 8::12] = False
    result = mfdask.grains(field, mask=mask, twins="sigma3", chunks=32, output=tmp_path / "r.zarr")
    assert (result.sizes["grain"], result.attrs["parents"]) == (800, 400)
    # By ASTM E112, G is 1 at one grain per square inch under a magnification of 100.
    for name, area in (("grain_size_number", 72), ("grain_size_number_without_twins", 144)):
        assert result.attrs[name] == pytest.approx(1 + np.log2(254**2 / area), abs=1e-3)
    lines = [
        " ".join(line.split()) for line in invoke("info", tmp_path / "r.zarr").output.split("\n")
    ]
    assert "grain size number 10.81 (twins count as grains)" in lines
    assert "grain size number without twins 9.807" in lines
    assert "grain_size_number_without_twins" not in mfdask.grains(field).attrs


@pytest.mark.parametrize(
    ("rim", "twin_rim", "expected"),
    [
        (2, False, ""),
        (5, False, "the grain size number leaves out 75% of the area, and the grain size number "),
        (2, True, "grains: the grain size number without twins leaves out 96% of the area. Such"),
    ],
)
def test_a_grain_size_number_of_a_small_part_gets_a_note(rim, twin_rim, expected, tmp_path):
    picture = np.pad(np.ones((20 - 2 * rim,) * 2, int), rim)
    picture[8:12, 8:12] = 2
    field = drawn(picture, step=2)
    if twin_rim:
        inner = Rotation.from_quat(field.values[rim, rim, :4], scalar_first=True)
        twin = inner * Rotation.from_rotvec(np.pi * np.ones(3) / np.sqrt(3))
        field.values[picture == 0, :4] = twin.as_quat(scalar_first=True)
    writers.write(field, tmp_path / "map.ctf")
    texts = [
        invoke("grains", tmp_path / "map.ctf", tmp_path / name, "--twins", "sigma3").output
        for name in ("r.zarr", "r.csv")
    ]
    assert invoke("report", tmp_path / "r.zarr").exit_code == 0
    texts += [invoke("info", tmp_path / "r.zarr").output, (tmp_path / "r.html").read_text("utf-8")]
    for text in texts:
        assert text.count("needs a larger map") == bool(expected)
        assert expected in text


def test_a_result_of_an_earlier_release_lacks_only_the_cut_grains(tmp_path):
    shutil.unpack_archive(RELEASED / "format-2.zip", tmp_path)
    for command, name in (("convert", "grains.csv"), ("report", "grains.html")):
        assert invoke(command, tmp_path / "grains.zarr", tmp_path / name).exit_code == 0
    assert list(pd.read_csv(tmp_path / "grains.csv"))[-2:] == ["edge", "image_value"]
    assert "whole grains" not in (tmp_path / "grains.html").read_text("utf-8")


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_shapes_of_an_earlier_release_are_refused_with_advice(version, tmp_path):
    shutil.unpack_archive(RELEASED / f"format-{version}.zip", tmp_path)
    outcome = invoke("plot", tmp_path / "grains.zarr", tmp_path / "a.png", "--view", "shapes")
    assert outcome.exit_code != 0
    assert "grains.zarr: this result has no shapes" in outcome.output
    assert "run grains again" in outcome.output
