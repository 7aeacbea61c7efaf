"""Labelling tensor volumes, which have zeros around them and invalid voxels inside."""

import nibabel
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import mfdask
from mfdask.cli import main
from pipelines import generated
from tests.cases import assert_identical

TISSUES = np.array([np.diag([1.7, 0.3, 0.3]), 0.8 * np.eye(3), 3 * np.eye(3)]) * 1e-3


@pytest.fixture
def head():
    """A ball of two tissues in a box of zeros, and its true labels."""
    z, y, x = np.indices((21, 21, 21)) - 10
    truth = np.where(z**2 + y**2 + x**2 < 81, (x > 0) * 2, -1)
    return np.where((truth >= 0)[..., None, None], TISSUES[truth], 0), truth


def label(field, priors=TISSUES, **options):
    return mfdask.label(field, priors, manifold="spd", weights="gaussian:0.5", **options)


def test_the_rim_next_to_zeros_keeps_its_label(head):
    field, truth = head
    result = label(field)
    np.testing.assert_array_equal(result.labels, truth)
    assert (result.masked, result.missing) == ((truth < 0).sum(), 0)


@pytest.mark.parametrize("bad", [np.diag([1, 1, -0.1]), np.nan, np.inf, 1e30 * np.eye(3)], ids=str)
@pytest.mark.parametrize("priors", [TISSUES, 2], ids=["given", "learned"])
def test_one_bad_voxel_changes_no_other_label(head, bad, priors):
    field, _ = head
    expected = label(field, priors).labels.values
    field[10, 10, 5] = bad
    result = label(field, priors)
    expected[10, 10, 5] = result.labels[10, 10, 5]
    np.testing.assert_array_equal(result.labels, expected)
    assert np.isfinite(result.entropy).all()


def test_units_do_not_matter():
    field = generated.tensors((10, 20, 20), 8, 3, 0.2).field
    np.testing.assert_array_equal(label(field, 3).labels, label(field * 2.0**-30, 3).labels)


def test_a_volume_of_one_slice(head, tmp_path):
    field, truth = head
    upper = field[:, :, 12:13][..., *np.triu_indices(3)]
    nibabel.save(nibabel.Nifti1Image(upper.astype("f4"), np.eye(4)), tmp_path / "slice.nii")
    np.testing.assert_array_equal(label(tmp_path / "slice.nii").labels, truth[:, :, 12:13])


def test_the_six_components_of_a_dipy_fit_are_read_as_tensors():
    field, priors, _ = generated.tensors((10, 12, 14), 8, 3, 0.4)
    assert_identical(label(field[..., *np.tril_indices(3)], priors), label(field, priors))


def test_priors_can_be_given_as_six_numbers(head):
    assert_identical(label(head[0], TISSUES[:, *np.triu_indices(3)]), label(head[0]))


def test_the_table_has_the_volume_anisotropy_and_diffusivity_of_each_label(head):
    field, truth = head
    coords = {dim: (dim, np.arange(21) * 2.0, {"units": "mm"}) for dim in "xyz"}
    result = label(xr.DataArray(field, coords, [*"xyz", "i", "j"]), 1.2 * TISSUES, table=True)
    np.testing.assert_allclose(result.label_fa, [0.79902, np.nan, 0], atol=1e-5)
    np.testing.assert_allclose(result.label_md, [2.3e-3 / 3, np.nan, 3e-3], rtol=1e-6)
    np.testing.assert_allclose(result.label_mean[0], TISSUES[0], atol=1e-9)
    assert (result.label_volume[0], result.label_volume.units) == (8 * (truth == 0).sum(), "mm^3")


def test_shared_priors_follow_the_frame_of_each_file():
    field = generated.tensors((10, 20, 20), 8, 3, 0.2).field
    rotation = np.array([[0, -1.0, 0], [0.6, 0, -0.8], [0.8, 0, 0.6]])
    first = label(xr.DataArray(field, attrs={"tensor_to_world": np.eye(3).tolist()}), 3)
    other = xr.DataArray(
        rotation.T @ field @ rotation, attrs={"tensor_to_world": rotation.tolist()}
    )
    np.testing.assert_array_equal(label(other, first).labels, first.labels)


def test_samples_are_turned_into_the_frame_of_the_field(tmp_path):
    """FSL's layout is in the grid's axes, and MRtrix's in the scanner's."""
    rotation = np.array([[0, -1.0, 0], [0.6, 0, -0.8], [0.8, 0, 0.6]])
    fibres = np.array([[[9, 1, 2], [1, 3, 0], [2, 0, 2]], [[2, 0, 1], [0, 9, 2], [1, 2, 3]]]) * 1e-4

    def save(name, tensors, axes, *, order):
        affine = np.eye(4)
        affine[:3, :3] = 2 * axes
        values = np.broadcast_to(tensors, (6, 6, 8, 3, 3))[..., *order]
        nibabel.save(nibabel.Nifti1Image(values.astype("f4"), affine), tmp_path / name)
        return tmp_path / name

    # Both grids are left-handed, so that FSL does not mirror x.
    ours, theirs = -rotation, np.diag([1.0, -1, 1])
    truth = np.arange(8) // 4
    local = ours.T @ fibres @ ours
    upper = np.triu_indices(3)
    field = save("field.nii", local[truth], ours, order=upper)
    first = save("fsl.nii", theirs.T @ fibres[0] @ theirs, theirs, order=upper)
    second = save("mrtrix.nii", fibres[1], theirs, order=([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]))
    words = ["label", field, tmp_path / "r.zarr", "--sample", first, "--sample", second]
    outcome = CliRunner().invoke(main, list(map(str, words)))
    assert outcome.exit_code == 0, outcome.output
    result = xr.open_zarr(tmp_path / "r.zarr")
    np.testing.assert_allclose(result.priors, local, atol=1e-8)
    assert (result.labels.values == truth).all()


def test_a_real_brain_gets_the_same_labels_from_fsl_and_ants(data):
    fsl, ants = (
        label(data / "dti" / f, 4) for f in ("fsl_ortho_tensor.nii.gz", "ants_ortho_DT.nii.gz")
    )
    assert_identical(fsl, ants)
    assert (int((fsl.labels >= 0).sum()), fsl.missing, fsl.converged) == (57098, 634, True)
