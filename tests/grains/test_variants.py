"""Pseudo-symmetries and confused phases, and the laws that name them."""

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.transform import Rotation

import mfdask
from mfdask import InputError
from mfdask.crystal.cells import X_ALONG_A, X_ALONG_A_STAR
from mfdask.crystal.laws import Crystal, direction, simplest_angle_and_axis, variants
from mfdask.crystal.misorientation import align, symmetries
from mfdask.crystal.quaternions import multiply
from mfdask.grain_finding.status import CHANGED
from pipelines.polycrystal import KINDS, Kind, as_field, measured, misplaced, polycrystal
from tests.grains.maps import drawn
from tests.operations.faults import Crash, stopping_after


def turn(degrees, axis):
    vector = degrees * np.divide(axis, np.linalg.norm(axis))
    return Rotation.from_rotvec([vector], degrees=True).as_quat(scalar_first=True)


OLIVINE = np.vstack([turn(60, [1, 0, 0]), turn(-60, [1, 0, 0])])
SIGMA_3 = turn(60, [1, 1, 1])


@pytest.mark.parametrize(
    ("shape", "count", "hexagonal"),
    [((120, 130), 25, False), ((120, 130), 25, True), ((36, 35, 50), 12, False)],
)
@pytest.mark.parametrize(
    ("symmetry", "law", "turns"), [("mmm", "60:100", OLIVINE), ("m-3m", "sigma3", SIGMA_3)]
)
def test_a_third_of_the_points_are_turned(shape, count, hexagonal, symmetry, law, turns):
    options = {"hexagonal": hexagonal, "symmetry": symmetry}
    field, truth = polycrystal(shape, count, KINDS["clean"], confusion=(turns, 0.35), **options)
    result = mfdask.grains(field, pseudo_symmetry=law, chunks=1)
    assert misplaced(result["grain_id"].values, truth) < 0.01
    assert result.attrs["likely_pseudo_symmetry"] == []
    assert 0.3 < (result["status"] == CHANGED).mean() < 0.4
    # Each grain has the orientation of its majority.
    true = polycrystal(shape, count, Kind(), **options).field.values.reshape(-1, 5)
    cleaned = result["orientation"].values.reshape(-1, 5)
    _, angles = align(cleaned[:, :4], true[:, :4], true[:, 4], symmetries([symmetry]))
    assert (angles < 5).mean() > 0.985
    xr.testing.assert_identical(mfdask.grains(field, pseudo_symmetry=law, chunks=512), result)


@pytest.mark.parametrize(("width", "share"), [(1.3, 0), (2, 0.02), (4, 0.1), (12, 0.35)])
def test_a_real_twin_of_the_same_law_survives(width, share):
    rng = np.random.default_rng(0)
    y, x = np.indices((80, 80)) - 40
    distance = 0.94 * x + 0.34 * y
    truth = 1 * (distance > 0) + (distance > width)
    is_turned = (truth == 1) ^ (rng.random(truth.shape) < share)
    parent = turn(25, [1, 2, 3])
    true = np.where(is_turned[..., None], multiply(parent, SIGMA_3), parent)
    points = measured(true, rng.normal(0, 0.3, (80, 80, 3)), is_turned, Kind(), rng)
    result = mfdask.grains(as_field(points), pseudo_symmetry="sigma3", twins="sigma3")
    assert result.sizes["grain"] == 3
    assert result.attrs["twin_fraction"] == 1
    assert misplaced(result["grain_id"].values, truth) <= share / 10


@pytest.mark.parametrize(
    ("symmetry", "turns", "text"),
    [
        ("mmm", OLIVINE, "phase 1=60:100"),
        ("m-3m", turn(45, [0, 0, 1]), "phase 1=45:100"),
        ("-3m:x", turn(60, [0, 0, 1]), "phase 1=60:0001"),
    ],
)
def test_a_pseudo_symmetry_that_was_not_named_is_pointed_out(symmetry, turns, text):
    field, truth = polycrystal(
        (90, 90), 8, KINDS["noisy"], confusion=(turns, 0.2), symmetry=symmetry
    )
    with pytest.warns(UserWarning, match=f"give --pseudo-symmetry '{text}'"):
        assert mfdask.grains(field).attrs["likely_pseudo_symmetry"] == [text]
    assert mfdask.grains(field, pseudo_symmetry=text).sizes["grain"] == len(np.unique(truth))


def test_real_thin_twins_are_no_pseudo_symmetry(data):
    result = mfdask.grains(data / "ebsd/ebsdlib_EdaxAngOnly.h5")
    assert result.attrs["likely_pseudo_symmetry"] == []


@pytest.mark.parametrize(
    ("second", "rotation"), [("m-3m", turn(0, [1, 0, 0])), ("6/mmm", turn(35, [1, 2, 0]))]
)
def test_confused_phases_are_decided_and_real_particles_stay(second, rotation):
    field, truth = polycrystal((100, 100), 6, Kind(noise=0.3), confusion=(np.eye(1, 4), 0))
    points = field.values.copy()
    is_wrong = (np.random.default_rng(1).random(truth.shape) < 0.3) & (np.arange(100) < 60)
    # This particle has the very orientation that the wrong points would have.
    is_wrong[50:53, 85:88], truth[50:53, 85:88] = True, 6
    points[is_wrong, :4], points[is_wrong, 4] = multiply(points[is_wrong, :4], rotation), 2
    if second != "m-3m":
        # The symmetric copies of the first phase would give many different wrong solutions.
        same, _ = polycrystal((100, 100), 6, Kind(noise=0.3), symmetry="-1")
        points[is_wrong, :4] = multiply(same.values[is_wrong, :4], rotation)
    field = as_field(points, ("m-3m", second))
    with (
        pytest.warns(UserWarning, match="phase 2 had"),
        pytest.warns(UserWarning, match="symmetry none"),
    ):
        result = mfdask.grains(field, chunks=1)
    as_given = mfdask.grains(field, pseudo_symmetry="none", min_size=1)
    np.testing.assert_array_equal(as_given["phase"], points[..., 4])
    assert misplaced(result["grain_id"].values, truth) < 0.002
    assert (result["phase"].values[truth == 6] == 2).all()
    assert (result["phase"].values[truth < 6] == 2).mean() < 0.002


@pytest.mark.filterwarnings("ignore:phase 2 had")
@pytest.mark.parametrize("share", [0.01, 0.05])
def test_plates_and_particles_stay_among_fine_precipitates(share):
    y, x = np.indices((120, 120))
    large = ((y % 20 == 3) & (x % 20 < 10)) | ((y % 20 // 2 == 6) & (x % 20 // 3 == 4))
    field = polycrystal(large.shape, 1, Kind(noise=0.3)).field.values
    field[large | (np.random.default_rng(0).random(large.shape) < share), 4] = 2
    assert (mfdask.grains(as_field(field, ("m-3m", "m-3m")))["phase"].values[large] == 2).all()


def test_choosing_is_resumed(tmp_path):
    field = polycrystal((64, 128), 6, Kind(0.3), confusion=(SIGMA_3, 0.3)).field
    options = {"pseudo_symmetry": "sigma3", "chunks": 32, "workers": 1}
    with pytest.raises(Crash), stopping_after(3):
        mfdask.grains(field, output=tmp_path / "r.zarr", **options)
    resumed = mfdask.grains(field, output=tmp_path / "r.zarr", resume=True, **options)
    xr.testing.assert_equal(resumed, mfdask.grains(field, **options))


@pytest.mark.parametrize(("frame", "alignment"), [(X_ALONG_A, 0), (X_ALONG_A_STAR, -30)])
def test_directions_have_the_angles_of_the_unit_cell(frame, alignment):
    magnesium = Crystal("Mg", "6/mmm", (3.2, 3.2, 5.2, 90, 90, 120), frame)
    a = direction(magnesium, (2, -1, -1, 0))
    assert np.degrees(np.arctan2(a[1], a[0])) == pytest.approx(alignment)
    assert direction(magnesium, (1, 1, -2, 3))[2] == pytest.approx(5.2 / np.hypot(3.2, 5.2))
    twins = variants(magnesium, 86.3, (1, 1, -2, 0))
    assert len(twins) == 6
    angle, axis = simplest_angle_and_axis(magnesium, twins[3])
    assert angle == 86
    assert sorted(map(abs, axis)) == [0, 1, 1, 2]


@pytest.mark.parametrize(
    ("symmetry", "law", "message"),
    [
        ("m-3m", "60", "such as sigma3"),
        ("m-3m", "sigma4", "sigma4"),
        ("m-3m", "60:000", "a crystal axis"),
        ("m-3m", "90:100", "symmetry of the crystal"),
        ("m-3m", "Gold=60:111", "Gold"),
        ("m-3m", "2=60:111", "phase"),
        ("m-3m", "86:11-20", "hexagonal axes"),
        ("6/mmm", "86:1120", "add up to 0"),
        ("6/mmm", "sigma3", "cubic"),
        ("6/mmm", "60:11-23", "unit cell"),
    ],
)
@pytest.mark.parametrize("option", ["twins", "pseudo_symmetry"])
def test_bad_laws_are_refused(option, symmetry, law, message):
    with pytest.raises(InputError, match=message):
        mfdask.grains(drawn([[0, 1]], symmetry=(symmetry,)), **{option: law})


def test_too_many_variants_are_refused():
    with pytest.raises(InputError, match="the limit is 48"):
        mfdask.grains(drawn([[0, 1]]), pseudo_symmetry=["25:123", "sigma3"])
