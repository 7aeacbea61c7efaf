"""Which pixel goes to which grain."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

import mfdask
from mfdask import InputError
from pipelines.generated import cells
from pipelines.polycrystal import KINDS, as_field, misplaced, polycrystal
from tests.grains.maps import assert_same_partition, drawn, rotated_about_z
from tests.io.ebsd import files


def grain_ids(field, **options):
    return mfdask.grains(field, **options)["grain_id"].values


@pytest.mark.parametrize("shape", [(72, 88), (20, 24, 40)])
def test_a_clean_map_gives_its_connected_components(shape):
    rng = np.random.default_rng(0)
    # The picture has thick blocks, because lines of one pixel would also be linked at corners.
    picture = np.kron(
        rng.integers(5, size=[n // 2 for n in shape]), np.ones((2,) * len(shape), int)
    )
    picture = np.kron(picture, np.ones((2,) * len(shape), int))[tuple(map(slice, shape))]
    expected = sum(ndimage.label(picture == n)[0] * 5 + n * (picture == n) for n in range(5))
    result = mfdask.grains(field := drawn(picture), chunks=16)
    assert_same_partition(result["grain_id"], expected)
    first = np.unique(result["grain_id"], return_index=True)[1]
    assert (np.diff(first) > 0).all()
    assert not result["status"].values.any()
    np.testing.assert_allclose(result["orientation"], field, atol=2e-7)


@pytest.mark.parametrize(
    ("kind", "limit"), [("clean", 0.007), ("noisy", 0.013), ("bent", 0.013), ("awful", 0.025)]
)
def test_known_grains_are_found(kind, limit):
    field, truth = polycrystal((160, 160), 50, KINDS[kind], seed=1)
    result = mfdask.grains(field)
    assert misplaced(result["grain_id"].values, truth) < limit
    assert abs(result.sizes["grain"] - len(np.unique(truth))) <= 2
    assert result.attrs["noise"] == pytest.approx(KINDS[kind].noise, rel=0.1)
    assert (np.diff(result["entropy"]) <= 0).all()


@pytest.mark.parametrize(("shape", "hexagonal"), [((32, 32, 32), False), ((120, 100), True)])
def test_volumes_and_hexagonal_grids(shape, hexagonal):
    field, truth = polycrystal(shape, 20, KINDS["noisy"], hexagonal=hexagonal)
    assert misplaced(found := grain_ids(field), truth) < 0.02
    assert found.max() + 1 == 20


def test_smoothing_places_grain_boundaries_better():
    field, truth = polycrystal((160, 160), 50, KINDS["awful"])
    assert misplaced(grain_ids(field), truth) < 0.95 * misplaced(
        grain_ids(field, smoothing=0), truth
    )


@pytest.mark.parametrize(("hexagonal", "grains"), [("odd", 1), ("even", 2)])
def test_hexagonal_neighbours_follow_the_shifted_rows(hexagonal, grains):
    picture = np.zeros((12, 14), int)
    picture[2:6, 2:7] = picture[6:10, 7:12] = 1
    found = grain_ids(drawn(picture, hexagonal=hexagonal))
    assert len(np.unique(found[picture == 1])) == grains


@pytest.mark.parametrize(("threshold", "grains"), [(2, 3), (5, 2), (10, 1)])
def test_the_threshold_decides_which_steps_are_grain_boundaries(threshold, grains):
    field = rotated_about_z(np.tile(np.repeat([0, 4, 11], 8), (9, 1)))
    assert grain_ids(field, threshold=threshold).max() == grains - 1


def test_a_bent_grain_stays_whole():
    result = mfdask.grains(rotated_about_z(np.tile(np.linspace(30, 60, 61), (9, 1))))
    assert result.sizes["grain"] == 1
    assert result["grain_spread"].item() == pytest.approx(7.5, abs=0.2)


def test_noise_does_not_leak_through_a_low_angle_boundary():
    truth = np.tile(np.repeat([0, 1], 40), (200, 1))
    turns = np.random.default_rng(0).normal(0, 1, (200, 80, 3)) + truth[..., None] * [0, 0, 7]
    assert (np.linalg.norm(turns[:, 40] - turns[:, 39], axis=1) < 5).sum() > 3
    points = Rotation.from_rotvec(turns.reshape(-1, 3), degrees=True).as_quat(scalar_first=True)
    assert misplaced(grain_ids(as_field(points.reshape(200, 80, 4))), truth) < 0.002


@pytest.mark.parametrize("twin", [np.eye(20, dtype=int), np.tile(np.arange(20) == 9, (20, 1))])
def test_a_twin_of_one_pixel_survives_and_splits_its_parent(twin):
    assert_same_partition(grain_ids(drawn(twin.astype(int))), ndimage.label(twin == 0)[0])


def test_phases_stay_separate_and_have_their_own_symmetry():
    field = rotated_about_z(np.tile(np.repeat([0, 90, 90, 150, 0], 6), (6, 1)))
    field[:, 12:, 4] = 2
    field[2, 3, 4] = 2
    result = mfdask.grains(field, symmetry="m-3m,6/mmm")
    assert result["grain_pixels"].values.tolist() == [72, 72, 36]
    assert result["grain_phase"].values.tolist() == [1, 2, 2]
    assert (result["phase"][2, 3], result["status"][2, 3]) == (1, 1)
    np.testing.assert_allclose(result["boundary_misorientation"], [np.nan, 30], atol=1e-3)


@pytest.mark.parametrize("width", [1, 2, 5, 6])
def test_a_crack_is_filled_up_to_the_widest_gap(width):
    picture = np.repeat([[0] * 10 + [-1] * width + [1] * 10], 30, axis=0)
    # At the map's edge, a gap may be wider than it looks.
    assert (grain_ids(drawn(picture), max_gap=width)[4:-4] >= 0).all()
    np.testing.assert_array_equal(grain_ids(drawn(picture), max_gap=width - 1), picture)


def test_a_pore_stays_empty_with_the_misindexed_points_in_it():
    pore = np.hypot(*np.indices((50, 50)) - 25) < 10
    pore = ndimage.binary_opening(pore, np.hypot(*np.indices((7, 7)) - 3) < 3.5)
    picture = np.where(pore, -1, 0)
    picture[25, 25], picture[22, 27], picture[3, 3], picture[5, 40] = 1, 2, -1, 3
    result = mfdask.grains(drawn(picture))
    expected = np.where(pore, -1, 0)
    np.testing.assert_array_equal(result["grain_id"], expected)
    np.testing.assert_array_equal(result["phase"], expected + 1)
    np.testing.assert_array_equal(np.isnan(result["orientation"]).all("component"), pore)
    expected[3, 3], expected[5, 40] = 2, 1
    np.testing.assert_array_equal(result["status"], expected)
    assert [result.attrs[n] for n in ("changed", "filled", "left_empty")] == [1, 1, pore.sum()]
    np.testing.assert_allclose(result["orientation"][5, 40], drawn([[0]])[0, 0], atol=1e-6)


def test_a_mask_is_neither_filled_nor_crossed():
    mask = np.ones((20, 21), bool)
    mask[:, 10] = False
    result = mfdask.grains(drawn(np.zeros((20, 21), int)), mask=mask)
    np.testing.assert_array_equal(result["grain_id"], ndimage.label(mask)[0] - 1)
    np.testing.assert_array_equal(result["mask"], mask)


def test_small_grains_go_to_the_neighbour_with_the_longest_boundary():
    picture = np.repeat([[0] * 20 + [1] * 20], 30, axis=0)
    picture[10:20, 18:28] = 2
    assert grain_ids(drawn(picture), min_size=100).max() == 2
    result = mfdask.grains(drawn(picture), min_size=101)
    np.testing.assert_array_equal(result["grain_id"], picture > 0)
    np.testing.assert_array_equal(result["status"], picture == 2)
    assert result["grain_spread"].max() < 1e-3
    np.testing.assert_allclose(result["orientation"][12, 20], result["grain_orientation"][1])


def test_points_below_the_quality_limit_count_as_unindexed():
    picture = cells((30, 30), 3, np.random.default_rng(1))
    spoilt = picture.copy()
    spoilt[3:6, 3:6] = 4
    field = drawn(spoilt).assign_coords(ci=(("y", "x"), np.where(spoilt == 4, 0.05, 0.8)))
    assert grain_ids(field).max() == 3
    result = mfdask.grains(field, quality="CI > 0.1, ci<=1")
    assert_same_partition(result["grain_id"], picture)
    np.testing.assert_array_equal(result["status"], 2 * (spoilt == 4))


@pytest.mark.parametrize(("phase", "grains"), [("MONOCLINIC", 1), ("QUARTZ", 1), ("TRICLINIC", 2)])
def test_two_fold_axes_of_a_ctf(tmp_path, phase, grains):
    text = files.ctf_text([[(10, 20, 30), (190, 160, 330)]], phases=[getattr(files, phase)])
    assert grain_ids(files.save(tmp_path, "two.ctf", text)).tolist() == [[0, grains - 1]]


def test_a_hexagonal_ang_of_eight_points_with_phase_0(tmp_path):
    x, y, there = files.honeycomb(3, 3)
    header = (*files.NICKEL, "GRID: HexGrid")
    text = files.ang_text([(10, 20, 30)] * 8, x[there], y[there], header=header)
    result = mfdask.grains(files.save(tmp_path, "hex.ang", text))
    assert result["grain_pixels"].values.tolist() == [8]
    assert result["grain_size"].item() == pytest.approx(8 * 0.75**0.5, rel=1e-4)
    np.testing.assert_allclose(result["grain_centroid"], [[y[there].mean(), 1]], rtol=1e-4)


def test_a_ctf_of_two_slices(tmp_path):
    text = files.ctf_text(np.broadcast_to([[[(10, 20, 30)]], [[(50, 40, 10)]]], (2, 2, 2, 3)))
    result = mfdask.grains(files.save(tmp_path, "cube.ctf", text))
    assert result["grain_id"].values.ravel().tolist() == [0] * 4 + [1] * 4
    assert result["grain_size"].values.tolist() == [0.5, 0.5]
    assert result["boundary_length"].values.tolist() == [1.0]


def test_the_twins_of_magnesium(data):
    reference = np.load(data / "ebsd/mtex_twins.grains.npy")
    found = grain_ids(data / "ebsd/mtex_twins.ctf")
    assert misplaced(found, reference) < 0.005
    for grain in np.unique(reference[reference > 0]):
        own = reference == grain
        ours = found == np.bincount(found[own]).argmax()
        assert (own & ours).sum() >= 0.5 * (own | ours).sum()


@pytest.mark.parametrize(
    ("field", "options", "message"),
    [
        (drawn([[0]]), {"threshold": 0}, "threshold must be"),
        (drawn([[0]]), {"min_size": 2.5}, "min_size must be"),
        (drawn([[0]]), {"max_gap": 500}, "at most 50"),
        (drawn([[0]]), {"smoothing": -1}, "smoothing must be"),
        (drawn([[0]]), {"quality": "ci"}, "ci>0.1"),
        (drawn([[0]]), {"quality": "ci>0"}, "no quality columns"),
        (drawn([[0]]).assign_coords(mad=(("y", "x"), [[1]])), {"quality": "ci>0"}, "from mad"),
        (drawn([[-1]]), {}, "every point is unindexed"),
        (drawn([0, 1]), {}, "a map or a volume"),
        (np.zeros((4, 4, 4), np.uint8), {}, "no orientations"),
        (as_field(np.zeros((4, 4, 3))), {}, "quaternion"),
    ],
)
def test_bad_inputs_and_options_are_refused(field, options, message):
    with pytest.raises(InputError, match=message):
        mfdask.grains(field, **options)
