"""The manifolds eigenvalues and axis, and the table of tensors, compared with plain NumPy."""

import nibabel
import nrrd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

import mfdask
from mfdask.cli import main
from mfdask.features.tensors import TensorPart
from mfdask.manifolds import Axis
from tests.cases import assert_identical
from tests.manifolds.test_distances import matrices

TISSUES = np.array([[1.7, 0.4, 0.3], [0.9, 0.8, 0.7], [3.1, 3.0, 2.9]]) * 1e-3
# The first has two largest components of opposite sign, so no rule for signs keeps it together.
FIBRES = np.array([[1, -1, 0], [1, 2, 2], [-2, -1, 2]]) / np.sqrt([[2], [9], [9]])
TRUTH = np.broadcast_to(np.arange(18) // 6, (8, 10, 18))
ROTATION = np.array([[0, -1.0, 0], [0.6, 0, -0.8], [0.8, 0, 0.6]])


def log_eigenvalues(tensors):
    return np.log(np.linalg.eigvalsh(tensors))[..., ::-1]


def angles(u, v):
    """Return the angle between each axis of `u` and each of `v`."""
    u, v = (each / np.linalg.norm(each, axis=-1, keepdims=True) for each in (u, v))
    return np.arccos(np.minimum(np.abs(u @ v.T), 1))


def tissue(noise=0.1):
    """Return tensors of three tissues, which point in every direction."""
    frames = Rotation.random(TRUTH.size, 0).as_matrix().reshape(*TRUTH.shape, 3, 3)
    factors = np.exp(np.random.default_rng(0).normal(0, noise, (*TRUTH.shape, 3)))
    return (frames * (TISSUES[TRUTH] * factors)[..., None, :]) @ frames.swapaxes(-1, -2)


def vectors(noise=0.15):
    """Return the directions of three tracts, with any sign and length."""
    rng = np.random.default_rng(0)
    noisy = FIBRES[TRUTH] + rng.normal(0, noise, (*TRUTH.shape, 3))
    return noisy * rng.choice([-3, -1, 0.2, 1], (*TRUTH.shape, 1))


def tensors_along(axes):
    return axes[..., :, None] * axes[..., None, :] + 0.01 * np.eye(3)


FIELDS = {
    "eigenvalues": ("eigenvalues", tissue, TISSUES),
    "vectors": ("axis", vectors, FIBRES),
    "main axes": ("axis", lambda: tensors_along(vectors()), FIBRES),
}
each_field = pytest.mark.parametrize(("manifold", "make", "priors"), FIELDS.values(), ids=FIELDS)


def run(*words):
    outcome = CliRunner().invoke(main, list(map(str, words)))
    assert outcome.exit_code == 0, outcome.output


def is_the_truth_renumbered(labels):
    pairs = set(zip(labels.values.ravel(), TRUTH.ravel(), strict=True))
    return len(pairs) == len(np.unique(labels)) == 3


@pytest.mark.parametrize("order", [2, 3, 5])
def test_the_parts_of_a_tensor(order):
    tensors = matrices(20_001, order, spread=2)
    logs, axes = (TensorPart(part, order)(tensors) for part in ("eigenvalues", "axis"))
    np.testing.assert_allclose(logs, log_eigenvalues(tensors), atol=1e-8)
    cosines = (axes * np.linalg.eigh(tensors)[1][..., -1]).sum(axis=1)
    np.testing.assert_allclose(np.abs(cosines), 1, atol=1e-9)


@pytest.mark.parametrize("part", ["eigenvalues", "axis"])
def test_an_invalid_tensor_is_missing_and_changes_no_other(part):
    tensors = matrices(20, 3)
    expected = TensorPart(part, 3)(tensors)
    tensors[:5] = (
        np.diag([1, 1, -0.1]),
        np.tri(3),
        *np.full((3, 3, 3), [[[0]], [[np.nan]], [[np.inf]]]),
    )
    expected[:5] = np.nan
    np.testing.assert_array_equal(TensorPart(part, 3)(tensors), expected)


@pytest.mark.parametrize("size", [2, 3])
def test_the_distance_of_axes(size):
    points = np.random.default_rng(0).normal(size=(37, size))
    expected = angles(points, points)
    np.testing.assert_allclose(Axis().distance(points, -2 * points), expected, atol=1e-7)
    np.testing.assert_allclose(Axis().pairs(points)(3), np.diagonal(expected, 3), atol=1e-7)
    tangents = Axis().log(points, points[0])
    np.testing.assert_allclose(np.linalg.norm(tangents, axis=1), expected[0], atol=1e-7)
    back = np.array([Axis().exp(tangent, points[0]) for tangent in tangents])
    np.testing.assert_allclose(angles(back, points).diagonal(), 0, atol=1e-7)


def test_the_mean_of_axes_has_the_least_squared_angles():
    points = vectors(0.4)[TRUTH == 0][:40]
    best = minimize(lambda mean: np.square(angles(points, mean)).sum(), FIBRES[0]).x
    assert angles(Axis().mean(points), best) < 2e-4
    result = mfdask.label(points, FIBRES[:1], manifold="axis", table=True)
    assert angles(result.label_mean.values, best) < 2e-4


@each_field
def test_the_filter_gets_the_distances_of_numpy(manifold, make, priors):
    field = make(0.8) if manifold == "eigenvalues" else make()
    if manifold == "eigenvalues":
        distances = np.linalg.norm(log_eigenvalues(field)[..., None, :] - np.log(priors), axis=-1)
    else:
        distances = angles(vectors(), priors)
    result = mfdask.label(field, priors, manifold=manifold)
    expected = mfdask.label(distances, manifold="distances")
    np.testing.assert_array_equal(result.labels, expected.labels)
    np.testing.assert_allclose(result.entropy, expected.entropy, atol=1e-5)


@each_field
@pytest.mark.parametrize("auto", [False, True])
@pytest.mark.parametrize("source", ["learned", "drawn", "samples"])
def test_classes_are_found_and_kept_in_a_model(manifold, make, priors, source, auto):
    field = make()
    marks = np.zeros(TRUTH.shape, np.uint8)
    marks[2:5, 3:7, 2::6] = marks[2:5, 3:7, 3::6] = 1, 2, 3
    given = {
        "learned": {"priors": 3},
        "drawn": {"priors": marks},
        "samples": {"samples": [field[:, :, n : n + 6] for n in (0, 6, 12)]},
    }
    result = mfdask.label(field, manifold=manifold, auto=auto, **given[source])
    assert is_the_truth_renumbered(result.labels)
    np.testing.assert_array_equal(mfdask.label(field, result).labels, result.labels)


@each_field
def test_chunks_change_nothing(manifold, make, priors):
    weights = "nonlocal:neighbors=5,window=3,patch=1"
    options = {"manifold": manifold, "table": True, "refine": True, "weights": weights}
    field = np.concatenate([make().astype("f4")] * 3, axis=2)
    assert_identical(
        mfdask.label(field, 3, chunks=16, **options), mfdask.label(field, 3, **options)
    )


@each_field
def test_refining_moves_the_priors_to_the_middle(manifold, make, priors):
    start = priors * 1.3 if manifold == "eigenvalues" else priors + 0.15
    found = mfdask.label(make(), start, manifold=manifold, refine=True).priors.values
    errors = angles(found, priors).diagonal() if manifold == "axis" else found - np.log(priors)
    assert np.abs(errors).max() < 0.08


@each_field
def test_zeros_are_masked_and_nan_is_missing(manifold, make, priors):
    field = make()
    field[0], field[4, 4, 3] = 0, np.nan
    result = mfdask.label(field, priors, manifold=manifold)
    assert (result.masked, result.missing) == (TRUTH[0].size, 1)
    np.testing.assert_array_equal(result.labels[1:], TRUTH[1:])


@pytest.mark.parametrize("manifold", ["eigenvalues", "axis"])
def test_priors_can_be_typed_as_tensors(manifold):
    field, tensors = tissue(), tissue()[0, 0, ::6]
    values, axes = np.linalg.eigh(tensors)
    parts = values if manifold == "eigenvalues" else axes[..., -1]
    expected = mfdask.label(field, parts, manifold=manifold).priors
    for typed in (tensors, tensors[:, *np.triu_indices(3)]):
        result = mfdask.label(field[..., *np.tril_indices(3)], typed, manifold=manifold)
        np.testing.assert_allclose(result.priors, expected, atol=1e-7)


def test_a_cover_of_axes_is_in_degrees():
    priors = mfdask.label(vectors(), "cover:25", manifold="axis").priors.values
    assert np.degrees(angles(vectors(), priors).min(axis=-1).max()) <= 25
    assert np.degrees(angles(priors, priors)[np.triu_indices(len(priors), 1)].min()) >= 25


@pytest.mark.parametrize(
    ("manifold", "field", "priors", "message"),
    [
        ("eigenvalues", tissue, [[1, 1, -1], [1, 2, 3]], "prior 0 .* is not a valid point"),
        ("eigenvalues", tissue, [[1, 1], [2, 2]], "as a tensor or as the 3 numbers"),
        ("eigenvalues", tissue, "cube:2", "a cube is for colours"),
        ("eigenvalues", vectors, 2, "need a square matrix"),
        ("axis", vectors, [[1, 0, 0], [0, 0, 0]], "prior 1 .* is not a valid point"),
        ("axis", lambda: np.ones((9, 9, 4)), 2, "two or three dimensions"),
    ],
)
def test_what_is_refused(manifold, field, priors, message):
    with pytest.raises(mfdask.InputError, match=message):
        mfdask.label(field(), priors, manifold=manifold)


def test_eigenvalues_in_another_unit_get_a_warning():
    with pytest.warns(UserWarning, match="another unit"):
        mfdask.label(tissue(), TISSUES * 1e3, manifold="eigenvalues", variant="nearest")


@pytest.mark.parametrize("writer", ["fsl", "mrtrix", "nrrd", "tensors"])
def test_a_model_of_axes_follows_the_frame_of_each_file(writer, tmp_path):
    in_world = xr.DataArray(tensors_along(vectors()), attrs={"tensor_to_world": np.eye(3).tolist()})
    model = mfdask.label(in_world, FIBRES, manifold="axis")
    affine = np.eye(4)
    affine[:3, :3] = 2 * ROTATION
    # The grid is right-handed, so FSL reverses x.
    in_fsl = vectors() @ ROTATION * [-1, 1, 1]
    values = {"fsl": in_fsl, "tensors": tensors_along(in_fsl)[..., *np.triu_indices(3)]}
    path = tmp_path / ("v.nrrd" if writer == "nrrd" else "v.nii")
    if writer == "nrrd":
        header = {
            "space": "left-posterior-superior",
            "kinds": ["space"] * 3 + ["vector"],
            "space directions": [*np.eye(3), [np.nan] * 3],
            "measurement frame": ROTATION.T,
        }
        nrrd.write(str(path), (vectors() * [-1, -1, 1]) @ ROTATION, header)
    else:
        image = nibabel.Nifti1Image(values.get(writer, vectors()), affine)
        image.header["descrip"] = b"MRtrix version: 3.0.4" if writer == "mrtrix" else b""
        nibabel.save(image, path)
    result = mfdask.label(path, model, table=True)
    np.testing.assert_array_equal(result.labels, TRUTH)
    assert angles(result.priors.values, result.label_mean.values).diagonal().max() < 0.05


@each_field
def test_tables_have_the_columns_that_priors_are_typed_in(manifold, make, priors, tmp_path):
    result = mfdask.label(make(), priors, manifold=manifold, table=True, output=tmp_path / "r.zarr")
    run("convert", tmp_path / "r.zarr", tmp_path / "p.csv", "--what", "priors")
    run("convert", tmp_path / "r.zarr", tmp_path / "t.csv", "--what", "table")
    names = ["x", "y", "z"] if manifold == "axis" else ["lambda1", "lambda2", "lambda3"]
    means = pd.read_csv(tmp_path / "t.csv")[[f"mean_{name}" for name in names]]
    np.testing.assert_allclose(means.abs(), np.abs(priors), atol=0.06 * priors.max())
    pd.read_csv(tmp_path / "p.csv")[names[::-1]].to_csv(tmp_path / "turned.csv", index=False)
    again = mfdask.label(make(), tmp_path / "turned.csv", manifold=manifold)
    np.testing.assert_allclose(again.priors, result.priors, atol=1e-12)


@pytest.mark.parametrize("noise", [0.1, 1e-4])
@pytest.mark.parametrize("manifold", ["spd", "eigenvalues", "axis"])
def test_the_table_of_tensors(manifold, noise, tmp_path):
    field = tissue(noise)
    options = {"manifold": manifold, "variant": "nearest", "output": tmp_path / "r.zarr"}
    labels = mfdask.label(field, field[0, 0, ::6], table=True, **options).labels.values
    run("convert", tmp_path / "r.zarr", tmp_path / "t.csv", "--what", "table")
    values = np.linalg.eigvalsh(field).reshape(-1, 3)
    measures = {
        "fa": np.sqrt(1.5 * values.var(axis=1) / np.square(values).mean(axis=1)),
        "md": values.mean(axis=1),
        "ad": values[:, 2],
        "rd": values[:, :2].mean(axis=1),
    }
    groups = pd.DataFrame(measures).groupby(labels.ravel())
    table = pd.read_csv(tmp_path / "t.csv")
    np.testing.assert_allclose(table[list(measures)], groups.mean(), rtol=1e-6)
    # Each voxel's measure is rounded to float32, whose steps are 0.2% of the least spread here.
    np.testing.assert_allclose(table[[f"{n}_sd" for n in measures]], groups.std(), rtol=2e-3)


def test_three_classes_of_eigenvalues_are_the_tissues_of_a_real_brain(data):
    folder = data / "dti" / "uih"
    result = mfdask.label(folder / "AP_tensor.nii.gz", 3, manifold="eigenvalues", auto=True)
    # Fluid, grey and white matter are 1, 2 and 3, and diffuse less and less.
    tissues = 1 + np.argsort(np.argsort(-result.priors.values.sum(axis=1)))
    truth = mfdask.open(folder / "AP_tissue.nii.gz").values
    assert (tissues[result.labels.values] == truth)[truth > 0].mean() > 0.83


def test_a_real_brain_gets_the_same_tracts_from_v1_and_from_its_tensors(data):
    model = mfdask.label(data / "dti" / "fsl_ortho_tensor.nii.gz", 3, manifold="axis")
    labels = mfdask.label(data / "dti" / "fsl_eigen" / "ortho_V1.nii.gz", model).labels
    assert (labels == model.labels).values[model.labels >= 0].mean() > 0.97
