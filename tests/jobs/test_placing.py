"""Masks, marks and channels are laid on the field by their position."""

import itertools

import nibabel
import numpy as np
import pytest
import rasterio
import rasterio.warp
import SimpleITK
import tifffile
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio import Affine
from scipy.spatial.transform import Rotation

import mfdask
from mfdask import InputError
from mfdask.io.arrays import placing

SHAPE = (12, 10, 8)
OBLIQUE = np.eye(4)
OBLIQUE[:3] = np.c_[Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix() * [2, 2.5, 3], [-20, 31, 5]]
INSIDE = np.random.default_rng(0).random(SHAPE) < 0.6
UTM = Affine(30, 0, 500000, 0, -30, 4100000)


@pytest.fixture(autouse=True)
def _in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def nifti(name, values, affine=OBLIQUE):
    nibabel.Nifti1Image(np.asarray(values, "f4"), affine).to_filename(name)
    return name


def geotiff(name, values, transform=UTM, crs="EPSG:32633"):
    profile = {"height": len(values), "width": values.shape[1], "count": 1, "dtype": "float32"}
    with rasterio.open(name, "w", crs=crs, transform=transform, **profile) as file:
        file.write(values.astype("f4"), 1)
    return name


def domain(field, mask, **options):
    result = mfdask.label(field, [0.0, 1.0], variant="nearest", mask=mask, **options)
    return result["labels"].values >= 0


def scan(affine=OBLIQUE):
    return nifti("scan.nii", np.ones(SHAPE), affine)


def moved(shift=(0, 0, 0), factor=1):
    return OBLIQUE @ np.block([[np.eye(3) * factor, np.c_[list(shift)]], [0, 0, 0, 1]])


@settings(max_examples=40)
@given(
    order=st.permutations([0, 1, 2]),
    flips=st.tuples(*[st.booleans()] * 3),
    start=st.tuples(*[st.integers(-3, 4)] * 3),
    size=st.tuples(*[st.sampled_from([1, 4, 5, 9, 15])] * 3),
    factor=st.sampled_from([1, 1, 2, 3]),
    name=st.sampled_from(["mask.nii.gz", "mask.nrrd"]),
)
def test_a_mask_lands_where_itk_resamples_it(order, flips, start, size, factor, name):
    inside = np.random.default_rng(1).random(size) < 0.7
    affine = moved(np.array(start) + (factor - 1) / 2, factor)
    if 1 in size and factor > 1:
        return
    nifti("plain.nii", inside, affine)
    image = SimpleITK.Flip(SimpleITK.PermuteAxes(SimpleITK.ReadImage("plain.nii"), order), flips)
    SimpleITK.WriteImage(image, name)
    like = SimpleITK.ReadImage(scan())
    resampled = SimpleITK.Resample(image, like, interpolator=SimpleITK.sitkNearestNeighbor)
    expected = SimpleITK.GetArrayFromImage(resampled).T > 0
    if expected.any():
        np.testing.assert_array_equal(domain("scan.nii", name, chunks=8), expected)
    else:
        with pytest.raises(InputError, match=r"outside the field|nothing to label"):
            domain("scan.nii", name)


def test_a_mask_of_the_same_shape_is_shifted_by_whole_voxels():
    expected = np.zeros(SHAPE, bool)
    expected[2:, :-1] = INSIDE[:-2, 1:]
    mask = nifti("mask.nii", INSIDE, moved((2, -1, 0)))
    np.testing.assert_array_equal(domain(scan(), mask), expected)


@pytest.mark.parametrize(
    ("affine", "cause"),
    [
        (moved((0.5, 0, 0)), "shifted by 0.5 of a pixel along x"),
        (moved(factor=0.5), "its pixels are smaller"),
        (moved(factor=1.3), "1.3 times as large"),
        (moved((40, 0, 0)), "wholly outside"),
        (np.diag([2, 2.5, 3, 1]), "rotated"),
    ],
)
def test_what_cannot_be_placed_goes_by_index_or_is_refused(affine, cause):
    with pytest.warns(UserWarning, match=f"another position.*{cause}"):
        found = domain(scan(), nifti("mask.nii", INSIDE, affine))
    np.testing.assert_array_equal(found, INSIDE)
    with pytest.raises(InputError, match=f"mask.nii is 11x9x8, but the field 12x10x8.*{cause}"):
        domain("scan.nii", nifti("mask.nii", INSIDE[1:, 1:], affine))


@pytest.mark.parametrize(("origin", "affine"), [(-1, np.eye(4)), (-9, np.eye(4) + np.eye(4, k=3))])
def test_a_mask_that_a_script_saved_with_any_affine_still_goes_by_index(origin, affine):
    own = np.eye(4)
    own[0, 3] = origin
    with pytest.warns(UserWarning, match="another position"):
        np.testing.assert_array_equal(domain(scan(own), nifti("m.nii", INSIDE, affine)), INSIDE)


def test_marks_on_one_slice_of_a_scan_and_on_a_mif():
    values = np.where(np.arange(12)[:, None, None] < 5, 0.2, 0.8) * np.ones(SHAPE, "f4")
    rows = "".join(
        f"transform: {','.join(map(str, row))}\n" for row in OBLIQUE[:3] / [2, 2.5, 3, 1]
    )
    head = f"mrtrix image\ndim: 12,10,8\nvox: 2,2.5,3\nlayout: -0,+1,+2\n{rows}"
    head += "datatype: Float32LE\nfile: . 1000\nEND\n"
    with open("scan.mif", "wb") as file:  # noqa: PTH123
        file.write(head.encode().ljust(1000) + values[::-1].T.astype("<f4").tobytes())
    marks = np.zeros(SHAPE)
    marks[1, 2:6, 3], marks[9, 2:6, 3] = 4, 7
    nibabel.load(nifti("all.nii", marks)).slicer[::-1, 1:7, 3:4].to_filename("marks.nii")
    for field in ("scan.mif", nifti("scan.nii", values)):
        labels = mfdask.label(field, "marks.nii", scale=20)["labels"]
        np.testing.assert_array_equal(labels, np.where(values < 0.5, 4, 7))


def test_the_labels_of_a_result_keep_the_scans_position():
    values = np.where(INSIDE, 1.0, 0.0)
    nibabel.load(nifti("a.nii", values)).slicer[::-1, 2:].to_filename("flipped.nii")
    mfdask.label("flipped.nii", [0.0, 1.0], variant="nearest", output="r.zarr")
    expected = INSIDE & (np.arange(10) >= 2)[:, None]
    np.testing.assert_array_equal(domain("a.nii", "r.zarr/labels"), expected)


def test_a_crop_that_has_lost_the_attributes_goes_by_the_scans_coordinates():
    field = mfdask.open(scan())
    mask = xr.DataArray(INSIDE, field.coords).isel(x=slice(3, 9), z=slice(None, None, -1))
    expected = INSIDE & np.isin(np.arange(12), range(3, 9))[:, None, None]
    np.testing.assert_array_equal(domain(field, mask), expected)


def test_a_slice_without_that_dimension_is_repeated_as_a_mask_and_placed_as_marks():
    coords = {"z": np.arange(4) * 2.0, "y": np.arange(10) + 5.0, "x": np.arange(8) - 3.0}
    field = xr.DataArray(np.zeros((4, 10, 8)), coords)
    field[2] = np.arange(8) // 4
    mask = field.isel(z=2, y=slice(None, None, -1)).copy(data=INSIDE[0])
    np.testing.assert_array_equal(domain(field, mask), [INSIDE[0, ::-1]] * 4)
    marks = xr.zeros_like(mask, int)
    marks[3, 1], marks[3, 6] = 1, 2
    result = mfdask.label(field, marks, variant="nearest")
    np.testing.assert_array_equal(result["labels"], field + 1)


@pytest.mark.parametrize("east", [0, 360])
def test_a_north_up_mask_on_rising_latitudes_and_on_longitudes_up_to_360(east):
    inside = np.random.default_rng(0).random((18, 36)) < 0.5
    mask = geotiff("mask.tif", inside, Affine(10, 0, -180, 0, -10, 90), "EPSG:4326")
    coords = {"lat": np.arange(-85, 90, 10.0), "lon": np.arange(-175, 180, 10.0) + east / 2}
    expected = np.roll(inside[::-1], 18 if east else 0, axis=1)
    np.testing.assert_array_equal(domain(xr.DataArray(np.ones((18, 36)), coords), mask), expected)


@pytest.mark.parametrize("most", [2**24, 50])
def test_a_mask_in_another_crs_is_reprojected_as_gdal_does_it(monkeypatch, most):
    monkeypatch.setattr(placing, "_MOST_PIXELS", most)
    inside = np.random.default_rng(0).random((90, 90)) < 0.5
    degrees = Affine(1e-4, 0, 15.001, 0, -1e-4, 37.046)
    geotiff("mask.tif", inside, degrees, "EPSG:4326")
    expected = np.zeros((40, 50), "u1")
    rasterio.warp.reproject(
        inside.astype("u1"),
        expected,
        src_transform=degrees,
        src_crs="EPSG:4326",
        dst_transform=UTM,
        dst_crs="EPSG:32633",
    )
    assert 0.1 < expected.mean() < 0.4
    found = domain(geotiff("field.tif", np.ones((40, 50))), "mask.tif")
    # GDAL interpolates the projection to an eighth of a pixel.
    assert (found == expected).mean() > 0.99


def test_a_small_mask_in_another_crs_is_found_on_a_large_map():
    field = geotiff("field.tif", np.ones((3, 5101)))
    (lon,), (lat,) = rasterio.warp.transform("EPSG:32633", "EPSG:4326", *zip(UTM @ (30.5, 1.5)))
    degrees = Affine(1e-4, 0, lon - 1e-4, 0, -1e-4, lat + 1e-4)
    found = domain(field, geotiff("mask.tif", np.ones((2, 2)), degrees, "EPSG:4326"))
    assert np.argwhere(found).tolist() == [[1, 30]]


def test_a_mask_in_another_zone_gets_a_warning():
    field = geotiff("field.tif", np.ones((10, 8)))
    with pytest.warns(UserWarning, match="another CRS"):
        found = domain(field, geotiff("mask.tif", INSIDE[0], crs="EPSG:32610"))
    np.testing.assert_array_equal(found, INSIDE[0])


def test_a_mask_on_a_rotated_map_and_one_in_kilometres():
    rotated = UTM @ Affine.rotation(25)
    mask = geotiff("mask.tif", INSIDE[0, 2:, 3:], rotated @ Affine.translation(3, 2))
    expected = np.pad(INSIDE[0, 2:, 3:], ((2, 0), (3, 0)))
    np.testing.assert_array_equal(domain(geotiff("a.tif", INSIDE[1], rotated), mask), expected)
    mask = mfdask.open(geotiff("mask.tif", INSIDE[0]))[2:, 3:]
    mask = mask.assign_coords({d: (d, mask[d].values / 1e3, {"units": "km"}) for d in "yx"})
    np.testing.assert_array_equal(domain(geotiff("a.tif", INSIDE[1]), mask), expected)


@pytest.mark.parametrize(("side", "scale", "shift"), [(8, 4, 0), (8, 4, 1.5), (7, 32 / 7, 0)])
def test_a_coarser_level_of_an_ome_zarr(side, scale, shift):
    coarse = np.random.default_rng(0).random((side, side)) < 0.5

    def save(name, values, scale, shift):
        steps = [{"type": "scale", "scale": [scale / 2] * 2}]
        steps += [{"type": "translation", "translation": [shift / 2] * 2}]
        axes = [{"name": dim, "type": "space", "unit": "micrometer"} for dim in "yx"]
        pyramid = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": steps}]}
        group = zarr.create_group(name, attributes={"ome": {"multiscales": [pyramid]}})
        group.create_array("0", data=values.astype("f4"))
        return name

    found = domain(save("a.zarr", np.ones((32, 32)), 1, 0), save("m.zarr", coarse, scale, shift))
    rows = ((np.arange(32) + 0.5) / scale).astype(int)
    np.testing.assert_array_equal(found, coarse[np.ix_(rows, rows)])


def test_a_tiff_that_gives_only_its_pixel_size_is_not_taken_for_the_corner():
    def save(name, values, size):
        tifffile.imwrite(name, values.astype("f4"), resolution=(1e4 / size,) * 2, resolutionunit=3)
        return name

    field = save("a.tif", np.ones((20, 16)), 1)
    expected = INSIDE[0].repeat(2, 0).repeat(2, 1)
    np.testing.assert_array_equal(domain(field, save("half.tif", INSIDE[0], 2)), expected)
    with pytest.raises(InputError, match="gives no origin"):
        domain(field, save("crop.tif", INSIDE[0], 1))
    with pytest.raises(InputError, match="states no position"):
        domain(field, INSIDE[0])


def test_times_and_uneven_coordinates_are_looked_up():
    times = xr.date_range("2020", periods=12)
    coords = {"time": times, "lat": np.arange(10.0) ** 1.5, "lon": np.arange(8.0)}
    mask = xr.DataArray(INSIDE, coords, name="mask")
    field = xr.ones_like(mask, float)
    mask.isel(time=slice(None, 1, -1), lat=slice(None, None, -1)).astype("u1").to_netcdf("m.nc")
    with pytest.warns(UserWarning, match="2 of the 12 slices have no valid pixel"):
        found = domain(field, "m.nc", each="time")
    np.testing.assert_array_equal(found, INSIDE & (np.arange(12) > 1)[:, None, None])


def test_a_single_slice_takes_only_the_mask_of_its_own_coordinate():
    mask = xr.DataArray(INSIDE[:3], {"year": [2010.0, 2011.0, np.nan]}, ("year", "y", "x"))
    field = xr.ones_like(mask[1:2], float)
    np.testing.assert_array_equal(domain(field, mask, each="year"), INSIDE[1:2])
    with pytest.raises(InputError, match="same grid"):
        domain(field.assign_coords(year=[2020.0]), mask[:2], each="year")


@pytest.mark.parametrize("order", list(itertools.permutations(range(3)))[::2])
def test_a_channel_in_another_voxel_order_is_placed(order):
    values = np.random.default_rng(0).random(SHAPE, "f4")
    turned = nibabel.load(nifti("a.nii", values)).as_reoriented(np.c_[list(order), [-1, 1, -1]])
    turned.to_filename("b.nii")
    np.testing.assert_array_equal(mfdask.open(["a.nii", "b.nii"]), np.stack([values] * 2, -1))
