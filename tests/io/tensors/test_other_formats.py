"""Reading MRtrix images, FSL's eigen files, Camino's eight values and MRC files."""

import gzip
import itertools
import pickle

import mrcfile
import nibabel as nib
import numpy as np
import pytest

import mfdask
from mfdask import InputError


def read(path, **options):
    return pickle.loads(pickle.dumps(mfdask.open(path, **options)))


def mif_bytes(values, layout, *, datatype="Float32LE", dtype="<f4", extra=""):
    """Place each voxel by the strides that MRtrix's manual defines for a layout."""
    ranks = [int(word[1:]) for word in layout]
    offsets = np.zeros(values.shape, int)
    for axis, (word, index) in enumerate(zip(layout, np.indices(values.shape), strict=True)):
        stride = np.prod(
            [n for n, rank in zip(values.shape, ranks, strict=True) if rank < ranks[axis]]
        )
        offsets += int(stride) * (values.shape[axis] - 1 - index if word[0] == "-" else index)
    flat = np.empty(values.size, dtype)
    flat[offsets] = values
    header = (
        f"mrtrix image\ndim: {','.join(map(str, values.shape))}\nvox: 1.5,2,2.5,nan\n"
        f"layout: {','.join(layout)}\ndatatype: {datatype}\ntransform: 0,1,0,5\n"
        f"transform: -1,0,0,6\ntransform: 0,0,1,7\n{extra}file: . 400\nEND\n"
    )
    return header.encode().ljust(400, b"\0") + flat.tobytes()


@pytest.mark.parametrize("ranks", list(itertools.permutations(range(4)))[::5])
def test_every_layout_of_a_mif_gives_the_same_tensors(tmp_path, tensors, pack, ranks):
    signs = np.random.default_rng(ranks).choice(["+", "-"], 4)
    layout = [f"{sign}{rank}" for sign, rank in zip(signs, ranks, strict=True)]
    content = mif_bytes(pack(tensors, "diag"), layout)
    (tmp_path / "a.mif").write_bytes(content)
    (tmp_path / "a.mif.gz").write_bytes(gzip.compress(content))
    for name in ("a.mif", "a.mif.gz"):
        field = read(tmp_path / name)
        np.testing.assert_array_equal(field, tensors)
        expected = [[0, 2, 0, 5], [-1.5, 0, 0, 6], [0, 0, 2.5, 7], [0, 0, 0, 1]]
        assert field.attrs["affine"] == expected


def test_a_mif_may_be_scaled_and_big_endian(tmp_path):
    values = np.arange(24).reshape(2, 3, 4)
    content = mif_bytes(
        values, ["+2", "-0", "+1"], datatype="Int16BE", dtype=">i2", extra="scaling: 10,0.5\n"
    )
    (tmp_path / "a.mif").write_bytes(content)
    np.testing.assert_array_equal(read(tmp_path / "a.mif"), 10 + values / 2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"mrtrix image", b"matrix image", "does not start with"),
        (b"dim: 2,3,4", b"dim: 2;3;4", "line 2 .* dim"),
        (b"dim: 2,3,4", b"dim: 2,3,9", "cut short"),
        (b"+0,+1,+2", b"+0,+1,+1", "layout"),
        (b"Float32LE", b"CFloat32 ", "real numbers"),
        (b"END", b"   ", "no line END"),
    ],
)
def test_a_damaged_mif_is_refused(tmp_path, old, new, message):
    content = mif_bytes(np.zeros((2, 3, 4)), ["+0", "+1", "+2"])
    (tmp_path / "a.mif").write_bytes(content.replace(old, new))
    with pytest.raises(InputError, match=f"a.mif: .*{message}"):
        read(tmp_path / "a.mif")


def test_a_real_mif_holds_valid_tensors(data):
    field = read(data / "dti/mrtrix_dt.mif")
    assert field.shape == (10, 10, 10, 3, 3)
    assert (np.linalg.eigvalsh(field.values) > 0).mean() > 0.99


def save_eigen_files(folder, tensors, base="dti"):
    values, vectors = np.linalg.eigh(tensors)
    for n in range(3):
        for part, array in (("L", values[..., 2 - n]), ("V", vectors[..., 2 - n])):
            nib.save(nib.Nifti1Image(array, np.eye(4)), folder / f"{base}_{part}{n + 1}.nii.gz")


def test_eigen_files_are_named_by_their_folder_or_their_base(tmp_path, tensors):
    save_eigen_files(tmp_path, tensors)
    for path in (tmp_path, tmp_path / "dti"):
        np.testing.assert_allclose(read(path), tensors, atol=1e-9)
    assert "give dti" in read(tmp_path / "dti_L1.nii.gz").attrs["notes"][-1]


def test_eigen_files_must_be_one_whole_set(tmp_path, tensors):
    save_eigen_files(tmp_path, tensors)
    save_eigen_files(tmp_path, tensors[1:], base="other")
    with pytest.raises(InputError, match=r"several fits \(dti, other\)"):
        read(tmp_path)
    (tmp_path / "other_V2.nii.gz").replace(tmp_path / "dti_V2.nii.gz")
    with pytest.raises(InputError, match=r"dti_V2.nii.gz: .*one run of dtifit"):
        read(tmp_path / "dti")
    with pytest.raises(InputError, match="there is no other_V2"):
        read(tmp_path / "other")


def test_real_eigen_files_give_the_labels_of_their_tensor_file(data):
    expected = mfdask.label(data / "dti/fsl_ortho_tensor.nii.gz", 8)
    found = mfdask.label(data / "dti/fsl_eigen", expected)
    inside = expected["labels"].values >= 0
    assert (found["labels"].values[~inside] == -1).all()
    assert (found["labels"].values == expected["labels"].values)[inside].mean() >= 0.999


def test_caminos_exit_codes_mark_the_background_and_failed_fits(tmp_path, tensors, pack):
    values = np.zeros((*tensors.shape[:3], 8), "f4")
    values[..., 1], values[..., 2:] = 6.5, pack(tensors, "upper")
    values[0, ..., 0], values[0, ..., 2:] = -1, 1
    values[3, 3, 3, 0], values[4, 4, 4, 0] = -100, 6
    nib.save(nib.Nifti1Image(values, np.eye(4)), tmp_path / "a.nii")
    tensors[3, 3, 3] = np.nan
    np.testing.assert_array_equal(read(tmp_path / "a.nii"), tensors)
    assert read(tmp_path / "a.nii", tensor_order="none").shape[3:] == (8,)


def test_eight_other_channels_stay_channels(tmp_path):
    values = np.random.default_rng(0).random((5, 5, 5, 8), "f4")
    nib.save(nib.Nifti1Image(values, np.eye(4)), tmp_path / "a.nii")
    np.testing.assert_array_equal(read(tmp_path / "a.nii"), values)


@pytest.mark.parametrize(("dtype", "name"), [("i1", "a.mrc"), ("f4", "a.rec"), ("u2", "a.map.gz")])
def test_an_mrc_file_keeps_its_values_and_its_voxel_size(tmp_path, dtype, name):
    values = np.random.default_rng(0).integers(0, 100, (4, 5, 6)).astype(dtype)
    with mrcfile.new(tmp_path / name, values, "gzip" if name.endswith("gz") else None) as file:
        file.voxel_size = 2, 3, 4
    field = read(tmp_path / name)
    np.testing.assert_array_equal(field, values)
    assert [float(field[dim][1]) for dim in field.dims] == [4, 3, 2]


def test_an_mrc_file_may_store_its_axes_in_another_order(tmp_path):
    values = np.arange(120, dtype="f4").reshape(4, 5, 6)
    with mrcfile.new(tmp_path / "a.map", values) as file:
        file.header.mapc, file.header.mapr, file.header.maps = 3, 1, 2
    np.testing.assert_array_equal(read(tmp_path / "a.map"), values.transpose(2, 0, 1))


@pytest.mark.parametrize("kept", [10, 1100])
def test_an_mrc_file_that_is_cut_short_is_refused(tmp_path, kept):
    mrcfile.write(tmp_path / "a.mrc", np.zeros((4, 5, 6), "f4"))
    (tmp_path / "a.mrc").write_bytes((tmp_path / "a.mrc").read_bytes()[:kept])
    with pytest.raises(InputError, match=r"a\.mrc: .*cut short"):
        read(tmp_path / "a.mrc")
