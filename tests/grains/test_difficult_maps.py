"""Maps that lack points, mark failures with zeros, have points between grains, or are bent."""

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.transform import Rotation

import mfdask
from mfdask.crystal.misorientation import align, symmetries
from mfdask.io.ebsd import writers
from pipelines.polycrystal import Kind, misplaced, polycrystal, spoilt
from tests.grains.maps import drawn, rotated_about_z

IDENTITY = [1, 0, 0, 0, 1]


def without_unindexed_lines(field, path):
    """Write a .ctf that lists only the indexed points."""
    writers.write(field, path)
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(line for line in lines if not line.startswith("0\t")))
    return path


@pytest.mark.parametrize("shape", [(70, 80), (12, 30, 40)])
def test_a_file_that_omits_unindexed_points_gives_the_same_grains(tmp_path, shape):
    field, truth = polycrystal(shape, 8, Kind(noise=0.3, unindexed=0.45))
    writers.write(field, tmp_path / "listed.ctf")
    omitted = without_unindexed_lines(field, tmp_path / "omitted.ctf")
    listed, found = mfdask.grains(tmp_path / "listed.ctf"), mfdask.grains(omitted, chunks=32)
    xr.testing.assert_equal(found.drop_vars("mask"), listed)
    assert misplaced(found["grain_id"].values, truth) < 0.03
    counts = ("masked", "missing", "filled", "left_empty")
    assert [found.attrs[key] for key in counts] == [listed.attrs[key] for key in counts]
    never_filled = mfdask.grains(omitted, absent="empty")
    assert (never_filled["grain_id"].values[np.isnan(field.values[..., 0])] == -1).all()


@pytest.mark.parametrize("chunks", [32, 128])
def test_wide_gaps_the_area_outside_the_scan_and_a_mask_stay_empty(tmp_path, chunks):
    picture = np.zeros((70, 90), int)
    picture[20:40, 40:60] = picture[:2, 20:70] = picture[-1, 30:] = picture[10:50, 0] = -1
    outside = picture < 0
    picture[5, 5:8] = picture[0, 3] = picture[60, 10:14] = -1
    mask = np.ones(picture.shape, bool)
    mask[60, 10:12] = False
    path = without_unindexed_lines(drawn(picture), tmp_path / "map.ctf")
    result = mfdask.grains(path, mask=mask, chunks=chunks)
    is_empty = result["grain_id"].values < 0
    # A round pore does not reach into the corners of a square one.
    differs = is_empty != (outside | ~mask)
    assert not differs[np.r_[:20, 40:70]].any()
    assert is_empty[22:38, 42:58].all()
    np.testing.assert_array_equal(result["mask"], ~is_empty)
    assert result.attrs["masked"] == is_empty.sum()


def test_the_short_rows_of_a_hexagonal_scan_stay_short(data):
    path = data / "ebsd/ebsdlab_EBSD.ang"
    np.testing.assert_array_equal(mfdask.grains(path)["mask"], mfdask.open(path)["mask"])


@pytest.mark.parametrize("noise", [0, 0.3])
def test_failed_points_with_zero_angles_are_unindexed(noise):
    field, truth = polycrystal((60, 60), 6, Kind(noise=noise, unindexed=0.05, beside=0.5))
    failed = np.isnan(field.values[..., 0])
    failed[10:13, 20:24] = True
    field.values[failed] = IDENTITY
    with pytest.warns(UserWarning, match=f"{failed.sum()} point.*--zero-angles indexed"):
        result = mfdask.grains(field)
    assert result.sizes["grain"] == 6
    assert misplaced(result["grain_id"].values, truth) < 0.02
    assert mfdask.grains(field, zero_angles="indexed").sizes["grain"] > 6
    xr.testing.assert_equal(mfdask.grains(field, zero_angles="unindexed"), result)


@pytest.mark.parametrize("noise", [0, 0.3])
def test_a_grain_of_the_cube_orientation_counts(noise):
    rng = np.random.default_rng(0)
    degrees = np.where(np.arange(40) < 15, 0, 30) + rng.normal(0, noise, (40, 40))
    # An instrument with a coarse grid of angles reports some exact zeros.
    result = mfdask.grains(rotated_about_z(np.round(degrees * 2) / 2))
    assert result["grain_pixels"].values.tolist() == [600, 1000]
    assert result.attrs["filled"] == 0


def test_a_map_of_nothing_but_unindexed_zeros_is_refused():
    with pytest.raises(mfdask.InputError, match=r"no grains.*0, 0, 0"):
        mfdask.grains(rotated_about_z(np.zeros((6, 6))), zero_angles="unindexed")


@pytest.mark.parametrize("threshold", [5, 15])
def test_one_point_never_joins_two_grains(threshold):
    rng = np.random.default_rng(threshold)
    y, x = np.indices((20, 20)) - 10
    for _ in range(40):
        slope, step = rng.uniform(0, np.pi), threshold * rng.uniform(1.03, 1.6)
        beyond = x * np.cos(slope) + y * np.sin(slope) > rng.uniform(-0.5, 0.5)
        degrees = 10 + step * beyond + rng.normal(0, 0.02, x.shape)
        degrees[10, 10] = 10 + step * rng.uniform(0.05, 0.95)
        assert mfdask.grains(rotated_about_z(degrees), threshold=threshold).sizes["grain"] == 2


def test_magnesium_grains_with_no_low_side_stay_apart(data):
    sizes = mfdask.grains(data / "ebsd/mtex_twins.ctf", threshold=15)["grain_pixels"].values
    assert not (abs(sizes - (1455 + 787)) < 20).any()


@pytest.mark.parametrize("bend", [30, 60, 70])
@pytest.mark.parametrize("in_steps", [False, True], ids=["one region", "many regions"])
def test_the_mean_of_a_bent_grain_is_its_middle(bend, in_steps):
    degrees = np.tile(7 + bend * np.linspace(0, 1, 200), (40, 1))
    if in_steps:
        # No link crosses these cracks, but the vote merges the regions between them.
        degrees[:, [n for n in range(8, 192) if n % 10 in (8, 9, 0, 1)]] = np.nan
    result = mfdask.grains(rotated_about_z(degrees), chunks=32)
    assert result.sizes["grain"] == 1
    assert (result.sizes["prior"] > 10) == in_steps
    middle = Rotation.from_euler("z", [[7 + bend / 2]], degrees=True).as_quat(scalar_first=True)
    mean = result["grain_orientation"].values[:, :4]
    assert align(mean, middle, np.ones(1), symmetries(["m-3m"]))[1] < 0.01
    spread = np.nanmean(np.abs(degrees - np.nanmean(degrees)))
    assert result["grain_spread"].item() == pytest.approx(spread, abs=0.01)


def test_a_phase_that_vanishes_is_reported():
    field = drawn(np.zeros((30, 30), int), symmetry=("m-3m", "6/mmm"))
    particles = np.ix_(*[np.arange(30) % 10 < 2] * 2)
    field.values[particles] = [0.5, 0.5, 0.5, 0.5, 2]
    with pytest.warns(UserWarning, match="phase 2 had 36 point.*--min-size 5"):
        attrs = mfdask.grains(field).attrs
    assert attrs["phase_fractions_before"] == [0.96, 0.04]
    assert attrs["phase_fractions_after"] == [1, 0]
    assert mfdask.grains(field, min_size=4).attrs["phase_fractions_after"] == [0.96, 0.04]


def test_a_thin_twin_is_linked_over_two_bad_points():
    picture = np.zeros((15, 48), int)
    picture[7] = np.where(np.arange(48) % 5 < 3, 1, -1)
    found = mfdask.grains(drawn(picture))["grain_id"].values
    assert len({*found[picture == 1]}) == 1
    assert not {*found[picture == 1]} & {*found[picture == 0]}


@pytest.mark.parametrize("degrees", [5, 12, 20, 27, 35, 45])
def test_a_twin_of_one_step_stays_whole_at_any_slope(degrees):
    y, x = np.indices((60, 60))
    distance = y * np.cos(np.radians(degrees)) - x * np.sin(np.radians(degrees)) - 10.2
    twin = (distance >= 0) & (distance < 1)
    assert len({*mfdask.grains(drawn(1 * twin))["grain_id"].values[twin]}) == 1


def test_thin_twins_survive_in_a_spoilt_real_map(data):
    field = mfdask.open(data / "ebsd/ebsdlib_EdaxAngOnly.h5").load()
    truth = mfdask.grains(field)["grain_id"].values
    kind = Kind(noise=0.5, wild=0.05, unindexed=0.10, beside=0.3)
    found = [
        mfdask.grains(spoilt(field, truth, kind, seed))["grain_id"].values
        for seed in range(100, 105)
    ]
    assert np.mean([misplaced(each, truth) for each in found]) < 0.047
