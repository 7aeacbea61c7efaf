"""Reading NIfTI files, and finding the order of the tensor components."""

import gzip
import json
import pickle

import dask.array as da
import nibabel
import numpy as np
import pytest
import xarray as xr

from mfdask.errors import InputError
from mfdask.io.formats import read_field
from mfdask.io.options import ReadOptions
from mfdask.io.tensors import from_components

SYMMETRIC_MATRIX = 1005


def read(path, order=None):
    field = read_field(path, ReadOptions(tensor_order=order))
    json.dumps(field.attrs, allow_nan=False)
    return pickle.loads(pickle.dumps(field))


@pytest.fixture
def save(tmp_path):
    """A function that writes a NIfTI file with voxels of 2 x 3 x 4, and returns its path."""

    def save(values, name="t.nii.gz", kind=nibabel.Nifti1Image, intent=0, dtype=None, unit="mm"):
        image = kind(values, np.diag([2.0, 3, 4, 1]), dtype=dtype or values.dtype)
        image.header["intent_code"] = intent
        image.header.set_xyzt_units(unit)
        image.to_filename(tmp_path / name)
        return tmp_path / name

    return save


@pytest.mark.parametrize("order", ["upper", "lower", "diag"])
@pytest.mark.parametrize("scale", [1e-150, 1e-6, 1, 1e6])
def test_the_order_is_found_in_any_unit(save, tensors, pack, order, scale):
    tensors = tensors.astype("f8") * scale
    tensors[1, 1, 1] = np.nan
    tensors[2, 2, 2] *= -1
    field = read(save(pack(tensors, order)))
    assert (field.dims, field.dtype) == (("x", "y", "z", "row", "column"), np.float64)
    assert (field.manifold, field.y[1], field.y.units) == ("spd", 3, "mm")
    assert f"order {order}" in field.notes[-1]
    np.testing.assert_array_equal(field, tensors)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("t.nii", nibabel.Nifti1Image),
        ("T.NII.GZ", nibabel.Nifti2Image),
        ("t.nii.bz2", nibabel.Nifti1Image),
        ("t.img", nibabel.Nifti1Pair),
        ("t.hdr.gz", nibabel.Nifti1Pair),
    ],
)
def test_every_kind_of_nifti_file(save, tensors, pack, name, kind):
    field = read(save(pack(tensors, "lower")[..., None, :], name, kind, intent=SYMMETRIC_MATRIX))
    assert field.dtype == np.float32
    assert np.array_equal(field, tensors)


def test_big_endian(tmp_path, tensors, pack):
    header = nibabel.Nifti1Header(endianness=">")
    nibabel.Nifti1Image(pack(tensors, "upper"), np.eye(4), header).to_filename(tmp_path / "t.nii")
    assert np.array_equal(read(tmp_path / "t.nii"), tensors)


def test_a_wrong_order_in_the_header_or_the_option_is_noticed(save, tensors, pack):
    path = save(pack(tensors, "upper")[..., None, :], intent=SYMMETRIC_MATRIX)
    with pytest.warns(UserWarning, match="header gives the tensor order as lower"):
        assert np.array_equal(read(path), tensors)
    assert np.array_equal(read(path, "FSL"), tensors)
    with pytest.raises(InputError, match="not in the order diag"):
        read(path, "mrtrix")
    with pytest.raises(InputError, match="unknown tensor order"):
        read(path, "uper")


def test_tensors_that_fit_two_orders(save):
    ambiguous = np.tile([2, 0.1, 0.6, 0.9, 0.1, 2], (3, 3, 3, 1))
    with pytest.warns(UserWarning, match="several orders"):
        assert read(save(ambiguous)).tensor_order == "upper"
    assert read(save(ambiguous), "ants").tensor_order == "lower"
    assert read(save(ambiguous[..., None, :], intent=SYMMETRIC_MATRIX)).tensor_order == "lower"
    with pytest.raises(InputError, match=r"unclear.*--tensor-order"):
        read(save(np.tile([2, 0.5, 1, 0, 0, 0.3], (3, 3, 3, 1))))


def test_six_volumes_that_are_not_tensors(save):
    values = np.random.default_rng(0).uniform(100, 900, (9, 9, 9, 6))
    with pytest.raises(InputError, match="not tensors"):
        read(save(values))
    assert np.array_equal(read(save(values), "none"), values)
    assert read(save(values / values.sum(-1, keepdims=True))).point_dims == ["channel"]


def test_the_sample_finds_a_small_brain_in_a_corner(save, tensors, pack):
    values = np.zeros((140, 70, 70, 6), "f4")
    values[-7:, -6:, -5:] = pack(tensors, "diag")
    field = read(save(values, "t.nii"))
    assert np.array_equal(field[-7:, -6:, -5:], tensors)


def test_scaled_integers_keep_their_background(save, tensors, pack):
    field = read(save(pack(tensors, "upper"), dtype="i2"))
    assert not field[0].any()
    np.testing.assert_allclose(field, tensors, atol=1e-7)


def test_one_slice_and_full_matrices(save, tensors, pack):
    assert np.array_equal(read(save(pack(tensors[:, :, :1], "upper"))), tensors[:, :, :1])
    assert np.array_equal(read(save(tensors)), tensors)


@pytest.mark.parametrize("shape", [(4, 5), (4, 5, 6), (4, 5, 6, 1), (4, 5, 6, 3), (4, 5, 6, 1, 9)])
def test_plain_volumes(save, shape):
    values = np.arange(np.prod(shape), dtype="i2").reshape(shape)
    field = read(save(values, unit="micron"))
    assert (field.dtype, field.x[1]) == (np.int16, 0.002)
    assert np.array_equal(field, values.squeeze())


def test_colour_volume(save):
    values = np.arange(72, dtype="u1").reshape(2, 3, 4, 3)
    packed = values.view([(name, "u1") for name in "RGB"])[..., 0]
    assert np.array_equal(read(save(packed)), values)


@pytest.mark.parametrize("name", ["t.nii", "t.nii.gz"])
@pytest.mark.parametrize("length", [2, 100, 400, -5])
def test_a_truncated_file_is_refused(save, tensors, pack, name, length):
    path = save(pack(tensors, "upper"), name)
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(InputError, match="cut short"):
        read(path)


def test_a_gzip_file_is_read_once(save, tensors, pack):
    path = save(pack(tensors, "upper"))
    field = read(path)
    path.write_bytes(gzip.compress(b"gone"))
    assert np.array_equal(field, tensors)


@pytest.mark.parametrize("wrap", [np.asarray, lambda values: da.from_array(values, 4)])
def test_from_components(tensors, pack, wrap):
    array = xr.DataArray(wrap(pack(tensors, "lower")), {"dim_0": np.arange(7) * 2})
    field = from_components(array, None)
    assert (field.point_dims, field.dim_0[1]) == (["row", "column"], 2)
    assert np.array_equal(field, tensors)
    with pytest.raises(InputError, match="7x6x5x5"):
        from_components(array[..., :5], None)


def test_fsl_and_ants_agree(data):
    fsl, ants = read(data / "dti/fsl_ortho_tensor.nii.gz"), read(data / "dti/ants_ortho_DT.nii.gz")
    assert np.array_equal(fsl, ants)
    brain = read(data / "dti/ortho_brain_mask.nii.gz")
    assert np.array_equal(fsl.any(["row", "column"]), brain)


@pytest.mark.parametrize(
    "name",
    [
        "dipy_ortho_symmatrix.nii.gz",
        "mrtrix_ortho_dt.nii.gz",
        "mrtrix_ortho_dt_nomask.nii.gz",
        "teem_ortho_masked7.nrrd",
        "teem_ortho_matrix9.nrrd",
    ],
)
def test_all_fits_of_one_scan_point_the_same_way_in_the_world(data, name):
    fields = [read(data / "dti" / file) for file in ("fsl_ortho_tensor.nii.gz", name)]
    values = [np.nan_to_num(field.to_numpy()[::2, ::2, ::2]) for field in fields]
    eigenvalues = np.linalg.eigvalsh(values[0])
    fibres = (eigenvalues[..., 2] > 2 * eigenvalues[..., 1]) & (eigenvalues[..., 0] > 0)
    first, second = (
        np.linalg.eigh(matrices[fibres])[1][..., 2] @ np.transpose(field.tensor_to_world)
        for field, matrices in zip(fields, values, strict=True)
    )
    assert np.median(np.abs((first * second).sum(axis=1))) > np.cos(np.radians(4))
