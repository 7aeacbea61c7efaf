"""Writing labels and fields as NIfTI and NRRD, checked with independent readers."""

import tempfile
from pathlib import Path

import dask.array as da
import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK
import xarray as xr
from scipy.spatial.transform import Rotation

from mfdask.errors import InputError
from mfdask.io.export import write_field, write_labels
from mfdask.io.formats import read_field
from mfdask.io.options import ReadOptions

COLOURS = np.array([[255, 0, 0], [0, 255, 0], [0, 0, 255]], "u1")
NAMES = ["fluid", 'grey "matter"\n9 # x', ""]
OUTPUTS = ["out.nii", "OUT.NII.GZ", "out.nrrd", "out.nhdr"]


def read(path):
    return read_field(path, ReadOptions())


def random_labels_on(field):
    grid = field.isel(dict.fromkeys(field.point_dims, 0), drop=True)
    values = np.random.default_rng(0).integers(-1, 3, grid.shape, "i2")
    return grid.copy(data=da.from_array(values, max(grid.shape) // 2))


def write(labels, path, **options):
    settings = {"source_attrs": labels.attrs, "colours": COLOURS, "names": NAMES}
    write_labels(labels, path, **settings | options)


def itk_geometry(path):
    """Return the size, origin, spacing and directions that ITK reads, as one flat array."""
    with tempfile.TemporaryDirectory() as folder:
        # SimpleITK has no pixel type for tensors, so it gets a copy that calls them vectors.
        # In NIfTI, bytes 68 and 69 hold the intent: 1005 for symmetric matrices, 1007 for vectors.
        data = path.read_bytes()
        if path.suffix == ".nrrd":
            data = data.replace(b"3D-masked-symmetric-matrix", b"vector", 1)
        elif path.suffix == ".nii" and data[68:70] == np.int16(1005).tobytes():
            data = data[:68] + np.int16(1007).tobytes() + data[70:]
        copy = Path(folder, path.name)
        copy.write_bytes(data)
        image = SimpleITK.ReadImage(path if path.suffix == ".nhdr" else copy)
    direction = np.reshape(image.GetDirection(), (image.GetDimension(),) * 2)[:3, :3]
    parts = image.GetSize(), image.GetOrigin(), image.GetSpacing()
    return np.concatenate([*(part[:3] for part in parts), direction.ravel()])


@pytest.fixture(params=["fsl", "ants", "mrtrix", "nrrd"])
def source(request, tmp_path):
    """A file of tensors on an oblique, right-handed grid, as each program writes it."""
    roots = np.random.default_rng(0).normal(size=(7, 6, 5, 3, 3))
    flat_tensors = (roots @ roots.swapaxes(-1, -2) + np.eye(3) / 9).reshape(7, 6, 5, 9).astype("f4")
    flat_tensors[0] = 0
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix() * [1.5, 2, 3]
    affine[:3, 3] = 10, -20, 30
    if request.param == "nrrd":
        header = {
            "space": "left-anterior-superior",
            "space directions": [[np.nan] * 3, *affine.T[:3, :3]],
            "space origin": affine[:3, 3],
            "measurement frame": Rotation.from_rotvec([1, 0.2, 0]).as_matrix(),
            "kinds": ["3D-masked-symmetric-matrix", "space", "space", "space"],
        }
        with_confidence = flat_tensors[..., [0, 0, 1, 2, 4, 5, 8]]
        with_confidence[1:, ..., 0] = 1
        nrrd.write(str(tmp_path / "in.nrrd"), np.moveaxis(with_confidence, 3, 0), header)
        return tmp_path / "in.nrrd"
    entries = {
        "fsl": [0, 1, 2, 4, 5, 8],
        "ants": [[0, 1, 4, 2, 5, 8]],
        "mrtrix": [0, 4, 8, 1, 2, 5],
    }
    image = nibabel.Nifti1Image(flat_tensors[..., entries[request.param]], affine)
    image.set_qform(affine, 1)
    image.header["intent_code"] = 1005 if request.param == "ants" else 0
    image.to_filename(tmp_path / "in.nii")
    return tmp_path / "in.nii"


@pytest.mark.parametrize("name", OUTPUTS)
def test_labels_lie_on_the_input(tmp_path, source, name):
    labels = random_labels_on(read(source))
    write(labels.transpose("z", "x", "y"), tmp_path / name)
    beside = {file.suffix for file in set(tmp_path.iterdir()) - {source, tmp_path / name}}
    assert beside == {".txt", ".ctbl", ".lut", *([".gz"] if name.endswith(".nhdr") else [])}
    np.testing.assert_allclose(itk_geometry(tmp_path / name), itk_geometry(source), atol=1e-5)
    back = SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(tmp_path / name))
    assert back.dtype == np.uint8
    assert np.array_equal(back.T, labels + 1)


@pytest.mark.parametrize("name", ["out.nii.gz", "out.nrrd"])
@pytest.mark.parametrize("real", ["fsl_axis_oblique_tensor.nii.gz", "teem_ortho_masked7.nrrd"])
def test_labels_lie_on_real_files(tmp_path, data, real, name):
    write(random_labels_on(read(data / "dti" / real)), tmp_path / name)
    exact = name[-3:] == real[-3:]
    expected = itk_geometry(data / "dti" / real)
    np.testing.assert_allclose(itk_geometry(tmp_path / name), expected, atol=0 if exact else 1e-5)


def test_a_crop_keeps_its_place(tmp_path, source):
    write(random_labels_on(read(source))[2::2, 3, 1:], tmp_path / "out.nii")
    crop, whole = nibabel.load(tmp_path / "out.nii"), np.array(read(source).affine)
    assert crop.shape == (3, 1, 4)
    np.testing.assert_allclose(crop.affine @ [1, 0, 2, 1], whole @ [4, 3, 3, 1], atol=1e-4)


@pytest.mark.parametrize("name", ["out.nii", "out.nrrd"])
def test_an_image_gets_its_pixel_size(tmp_path, name):
    values = np.arange(6, dtype="i2").reshape(2, 3) % 3
    labels = xr.DataArray(values, {"x": ("x", [0, 500, 1000], {"units": "um"})}, ["y", "x"])
    write(labels, tmp_path / name, numbers=[7, 300, 7])
    image = SimpleITK.ReadImage(tmp_path / name)
    assert (image.GetSpacing(), image.GetDirection()) == ((0.5, 1, 1), tuple(np.eye(3).ravel()))
    assert SimpleITK.GetArrayFromImage(image).tolist() == [[[7, 300, 7]] * 2]
    with pytest.raises(InputError, match="negative"):
        write(labels, tmp_path / name, numbers=[-1, 1, 2])


def test_colour_tables(tmp_path):
    write(xr.DataArray(np.zeros((2, 2), "i2")), tmp_path / "a.seg.nrrd", numbers=[5, 2, 5])
    lines = {path.suffix: path.read_text("latin1").splitlines() for path in tmp_path.iterdir()}
    assert lines[".txt"][1:] == ['2 0 255 0 1 1 1 "grey matter 9 x"', '5 255 0 0 1 1 1 "fluid"']
    assert lines[".ctbl"][1:] == ["2 grey_matter_9_x 0 255 0 255", "5 fluid 255 0 0 255"]
    assert lines[".lut"][1] == "5 1.00000 0.00000 0.00000 fluid"
    header = nrrd.read_header(str(tmp_path / "a.seg.nrrd"))
    assert (header["Segment1_Name"], header["Segment1_LabelValue"]) == ("fluid", "5")


@pytest.mark.parametrize("name", ["out.nii.gz", "out.nrrd"])
def test_tensors_keep_their_layout_and_their_directions(tmp_path, source, name):
    field = read(source)
    write_field(field.chunk(3), tmp_path / name)
    before, after = (
        np.array(f.tensor_to_world) @ f.to_numpy() @ np.transpose(f.tensor_to_world)
        for f in (field, read(tmp_path / name))
    )
    np.testing.assert_allclose(after, before, atol=1e-4)
    if source.suffix in name:
        load = nrrd.read if source.suffix == ".nrrd" else lambda p: [nibabel.load(p).get_fdata()]
        assert np.array_equal(load(str(tmp_path / name))[0], load(str(source))[0])


@pytest.mark.parametrize("name", ["out.nii", "out.nrrd", "out.npy"])
def test_channels_come_back(tmp_path, name):
    values = np.random.default_rng(0).random((4, 5, 6, 2))
    write_field(xr.DataArray(values), tmp_path / name)
    assert np.array_equal(read(tmp_path / name), values)
