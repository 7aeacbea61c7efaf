"""Slices of a known volume are shifted and rotated, and must come back to their places."""

from pathlib import Path

import numpy as np
import pytest

import mfdask
from mfdask.commands.pictures import plot
from mfdask.crystal.quaternions import multiply
from mfdask.io.outputs import write_field
from pipelines.cutting import shift_slices, write_pieces
from pipelines.polycrystal import KINDS, Kind, as_field, polycrystal

VOLUME = polycrystal((8, 84, 84), 90, KINDS["clean"]).field
COLUMNS = polycrystal((70, 110), 70, Kind(noise=1)).field.values


def slices(maps, **options):
    return mfdask.assemble(maps, layout="slices", z_step=1, **options)


def errors_of(field, corners):
    return np.ptp(np.subtract(field.attrs["assembly"]["offset"], corners), axis=0).tolist()


@pytest.mark.parametrize("hexagonal", [False, True])
def test_shifted_files_give_the_volume_again(hexagonal, tmp_path):
    volume = polycrystal((5, 50, 56), 40, Kind(noise=0.5), hexagonal=hexagonal).field
    volume = volume.assign_attrs(first_row=0.0, step=[1, float(volume["y"][1]), 1])
    write_pieces(shift_slices(volume, 4), tmp_path / "slices", ".ang")
    field = mfdask.assemble(tmp_path / "slices", layout="slices", z_step=0.25)
    assert field["z"].values.tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert field.attrs.get("hexagonal") == volume.attrs.get("hexagonal")
    np.testing.assert_allclose(abs((field.values * volume.values)[..., :4].sum(axis=3)), 1, 1e-5)


def test_an_aligned_volume_is_left_alone():
    np.testing.assert_array_equal(slices(VOLUME), VOLUME)


def test_only_the_slice_that_has_jumped_is_moved():
    volume = VOLUME[:, :, 10:70].copy()
    volume.values[3] = VOLUME.values[3, :, 4:64]
    record = slices(volume).attrs["assembly"]
    assert record["shift"] == [[0, -6 * (z == 3)] for z in range(8)]
    assert record["shared_region"] == "y=0:84,x=6:60"


@pytest.mark.parametrize("euler_to_map", [[1, 0, 0, 0], [0, 1, 0, 0]])
def test_rotated_slices_are_turned_back_with_their_orientations(euler_to_map, tmp_path):
    volume = polycrystal((6, 100, 100), 120, Kind(noise=0.3)).field
    pieces = list(shift_slices(volume, 3, margin=14, degrees=3, seed=2))
    maps = [each.field.assign_attrs(euler_to_map=euler_to_map) for each in pieces]
    field = slices(maps, output=tmp_path / "v.zarr", chunks=16)
    record = field.attrs["assembly"]
    true = [each.attrs["true_angle"] for each in maps]
    assert np.ptp(true) > 6
    assert np.ptp(np.subtract(record["rotation"], true)) < 0.5
    np.testing.assert_array_equal(field, slices(maps))
    grains = mfdask.grains(field, region=record["shared_region"], threshold=1.5, maps="grod")
    assert grains["grod"].median() < 0.6
    assert grains.sizes["grain"] < 100
    plot(str(tmp_path / "v.zarr"), str(tmp_path / "p.svg"), view="offsets")
    assert "Rotation" in Path(tmp_path / "p.svg").read_text("utf-8")


@pytest.mark.parametrize("slant", [0.5, 2])
def test_slanted_grains_stay_slanted_unless_that_is_a_drift(slant):
    starts = (slant * np.arange(10)).astype(int)
    volume = as_field(np.stack([COLUMNS[:, x : x + 70] for x in starts]))
    if slant > 1:
        with pytest.warns(UserWarning, match="steadily by y = 0 and x = 2 pixels.*--straighten"):
            np.testing.assert_array_equal(slices(volume), volume)
        straight = slices(volume, straighten=True)
        assert errors_of(straight, np.column_stack([0 * starts, starts])) == [0, 0]
        mfdask.grains(volume)
    else:
        np.testing.assert_array_equal(slices(volume), volume)


def test_shifts_are_taken_out_of_slanted_grains():
    volume = as_field(np.stack([COLUMNS[:, 2 * z : 2 * z + 70] for z in range(20)]))
    pieces = list(shift_slices(volume, 3))
    with pytest.warns(UserWarning, match="steadily"):
        field = slices([each.field for each in pieces])
    assert max(errors_of(field, 0)) <= 4


@pytest.mark.parametrize("spoilt", [np.nan, "other"])
def test_a_slice_that_fits_nowhere_is_bridged(spoilt):
    pieces = list(shift_slices(VOLUME, 4, margin=10))
    other = polycrystal((64, 64), 30, Kind(), seed=5).field.values
    pieces[3].field.values[:] = other if spoilt == "other" else spoilt
    with pytest.warns(UserWarning, match=r"2 of 8 pairs .*\(map 2 with map 3, map 3 with map 4\)"):
        record = slices([each.field for each in pieces]).attrs["assembly"]
    errors = np.subtract(record["offset"], [each.corner for each in pieces])
    assert not np.ptp(np.delete(errors, 3, axis=0), axis=0).any()
    assert record["shift"][3] == record["shift"][2]


def _twinned(is_twin):
    host = np.array([0.8, 0.6, 0, 0])
    twins = np.array([host, multiply(host, np.array([3, 1, 1, 1]) / 12**0.5)])
    return as_field(np.column_stack([twins, [1, 1]])[is_twin])


def test_slices_of_a_pattern_keep_their_places():
    z, y, x = np.indices((2, 42, 72))
    with pytest.warns(UserWarning, match="1 of 1 pairs could not be registered"):
        field = slices(_twinned((x + 5 * z) // 12 % 2 ^ y // 7 % 2))
    assert not np.any(field.attrs["assembly"]["shift"])


def test_grains_names_the_shifts_and_no_pseudo_symmetry():
    """Lone points say nothing of the indexing while the slices are shifted."""
    z, y, x = np.indices((9, 30, 48))
    lone = np.random.default_rng(0).random(z.shape) < 0.03

    def volume(shift):
        stripes = np.digitize(x + shift * (z % 3 == 1), [7, 21, 29, 46])
        return _twinned((stripes + np.digitize(y, [6, 15]) + lone) % 2)

    with pytest.warns(UserWarning, match="not aligned.*x = -?5 pixels.*assemble --layout slices"):
        assert mfdask.grains(volume(5)).attrs["likely_pseudo_symmetry"] == []
    with pytest.warns(UserWarning, match="pseudo-symmetry"):
        mfdask.grains(volume(0))


def test_grains_warns_before_assembling_and_not_after():
    shifted = as_field(np.stack([each.field.values for each in shift_slices(VOLUME, 2, margin=8)]))
    with pytest.warns(UserWarning, match="slices are not aligned"):
        mfdask.grains(shifted)
    mfdask.grains(slices(shifted))


def _files_in_the_volume(given):
    return [Path(name).as_posix() for name in slices(given).attrs["assembly"]["file"]]


def _write_slices(names):
    for name in map(Path, names):
        name.parent.mkdir(exist_ok=True)
        write_field(as_field(COLUMNS[:40, :40]), name)


@pytest.mark.parametrize(
    ("names", "order"),
    [
        (["s9/map.ctf", "s10/map.ctf", "s11/map.ctf"], sorted),
        (["a/s9.ctf", "a/s10.ctf", "b/s9.ctf"], sorted),
        (["s9.ctf", "s10_scan2.ctf", "s11.ctf"], sorted),
        (["Ti64_top.ctf", "Ti64_middle.ctf", "Ti64_bottom.ctf"], list),
    ],
    ids=["numbered folders", "two series", "one more number", "no count"],
)
def test_slices_that_their_own_names_do_not_count(names, order, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _write_slices(names)
    assert _files_in_the_volume(order(names)) == names


@pytest.mark.parametrize("stem", ["Ti64_", "Ti64_s"])
def test_a_folder_with_an_unnumbered_slice_opens_in_order_with_a_warning(
    stem, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    names = [f"{stem.rstrip('_')}.ctf", f"{stem}9.ctf", f"{stem}10.ctf"]
    for z, name in enumerate(names):
        write_field(as_field(COLUMNS[z : z + 20, :20]), Path(name))
    with pytest.warns(UserWarning, match=f"from {names[0]} to {names[2]}"):
        volume = mfdask.open(".", z_step=1)
    np.testing.assert_array_equal(volume[1], mfdask.open(names[1]))


@pytest.mark.parametrize(("start", "stray"), [("s", "overview"), ("Ti64_", "Ti64")])
def test_a_stray_map_does_not_upset_the_order(start, stray, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [f"{start}9.ctf", f"{start}10.ctf"]
    _write_slices([*names, f"{stray}.ctf"])
    with pytest.raises(mfdask.InputError, match=rf"{stray}.ctf differ in more.*\*.ctf'") as error:
        slices(".")
    assert _files_in_the_volume(str(error.value).split("'")[1]) == names


def test_a_pattern_may_span_folders_and_leaves_out_hidden_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _write_slices(["a/s1.ctf", "a/s2.ctf", "b/s3.ctf", "c/t1.ctf", "c/t2.CTF"])
    assert _files_in_the_volume("c/*.ctf") == ["t1.ctf", "t2.CTF"]
    Path("a/._s1.ctf").write_bytes(b"\0\5\26\7")
    assert _files_in_the_volume("a/*.ctf") == ["s1.ctf", "s2.ctf"]
    assert _files_in_the_volume("*/s*.ctf") == ["s1.ctf", "s2.ctf", "s3.ctf"]
    with pytest.raises(mfdask.InputError, match="no map was given"):
        slices([])


def test_the_angles_0_0_0_do_not_turn_with_their_slice():
    """Turned, such unindexed points would be taken for a grain."""
    volume = polycrystal((3, 100, 100), 80, Kind(noise=0.3)).field
    maps = [each.field.copy() for each in shift_slices(volume, 3, margin=14, degrees=3, seed=2)]
    for each in maps:
        each.values[30:40, 30:40] = 1, 0, 0, 0, 1
    field = slices(maps)
    assert np.count_nonzero(field.attrs["assembly"]["turn"]) == 2
    counts = (field.values[..., 1:4] == 0).all(axis=-1).sum(axis=(1, 2))
    np.testing.assert_allclose(counts, 100, atol=5)


@pytest.mark.parametrize("dim", "zx")
@pytest.mark.parametrize("z_step", [None, 1])
def test_a_volume_keeps_the_direction_of_its_axes(dim, z_step):
    volume = VOLUME[:3].assign_coords({dim: -VOLUME[:3][dim]})
    field = mfdask.assemble(volume, layout="slices", z_step=z_step)
    for name in "zyx":
        np.testing.assert_allclose(field[name], volume[name])
