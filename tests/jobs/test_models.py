"""A model finds its channels by their names, and their scale by their numbers."""

import csv
from pathlib import Path

import nibabel
import numpy as np
import pytest
import rasterio
import xarray as xr

import mfdask
from tests.operations.helpers import invoke

TRUTH = np.zeros((48, 48), int)
TRUTH[20:] = 1 + (np.arange(48) >= 24)
NOISE = np.random.default_rng(0).normal(0, 1, (48, 48, 3))
MEANS = np.array([[60, 90, 200], [200, 90, 60], [60, 200, 60]])
VALUES = np.rint(MEANS[TRUTH] + 12 * NOISE)
MARKS = np.where(np.arange(48) % 9 == 3, TRUTH + 1, 0)
NAMES = ["red", "green", "nir"]


@pytest.fixture(autouse=True)
def _in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def bands(values=VALUES, dtype="u1"):
    return xr.Dataset({n: (("y", "x"), values[..., k].astype(dtype)) for k, n in enumerate(NAMES)})


def agreement(labels):
    """Return the share of pixels that are right if each label stands for one class."""
    return sum(np.bincount(TRUTH[labels == n]).max() for n in np.unique(labels)) / TRUTH.size


@pytest.mark.parametrize("options", [{}, {"auto": True}, {"auto": True, "manifold": "texture"}])
def test_a_result_finds_its_channels_by_name(options):
    model = mfdask.label(bands(), mfdask.label(bands(), MARKS, output="model.zarr", **options))
    other = bands().assign(swir=bands()["red"] // 2)[["nir", "swir", "green", "red"]]
    other.to_netcdf("other.nc")
    for field in (
        other,
        other.to_dataarray("band"),
        mfdask.open("other.nc", variable="nir,green,red"),
    ):
        np.testing.assert_array_equal(mfdask.label(field, "model.zarr")["labels"], model["labels"])


def test_a_table_finds_its_channels_by_name():
    Path("p.csv").write_text("NIR;Red;Green\n200;60;90\n60;200;90\n60;60;200\n", encoding="utf-8")
    table = xr.DataArray(MEANS[:, ::-1], {"band": NAMES[::-1]}, ("prior", "band"))
    for priors in ("p.csv", table):
        np.testing.assert_array_equal(mfdask.label(bands(), priors, scale=9)["labels"], TRUTH)


def test_the_names_of_files_and_of_bands_count():
    for subject in ("s1", "s2"):
        for name, values in bands().items():
            nibabel.Nifti1Image(values.values, np.eye(4)).to_filename(f"{subject}_{name}.nii")
    model = mfdask.label([f"s1_{name}.nii" for name in NAMES], MARKS, auto=True)
    again = mfdask.label([f"s2_{name}.nii" for name in NAMES[::-1]], model)
    np.testing.assert_array_equal(again["labels"], model["labels"])
    profile = {"height": 48, "width": 48, "count": 3, "dtype": "uint8", "crs": "EPSG:32633"}
    with rasterio.open("a.tif", "w", transform=rasterio.Affine.scale(2, -2), **profile) as file:
        file.write(np.moveaxis(VALUES[..., ::-1], -1, 0))
        file.descriptions = NAMES[::-1]
    np.testing.assert_array_equal(mfdask.label("a.tif", model)["labels"], model["labels"])


def test_other_names_go_by_position_with_a_warning_if_some_agree():
    model = mfdask.label(bands(), MARKS, auto=True)
    renamed = bands().rename(red="b4", green="b3", nir="b8")
    np.testing.assert_array_equal(mfdask.label(renamed, model)["labels"], model["labels"])
    with pytest.warns(UserWarning, match="red, green, nir, but the field has red, green, blue"):
        mfdask.label(bands().rename(nir="blue"), model)


@pytest.mark.parametrize("manifold", ["euclidean", "cielab", "texture"])
@pytest.mark.parametrize(
    ("fitted", "applied", "divisor"),
    [("u1", "f4", 1), ("u1", "f4", 255), ("u1", "u2", 1), ("u1", "u2", 1 / 257), ("u1", "i4", 1)],
)
def test_a_model_of_bytes_takes_other_types(manifold, fitted, applied, divisor):
    model = mfdask.label(VALUES.astype(fitted), MARKS, auto=True, manifold=manifold)
    result = mfdask.label((VALUES / divisor).astype(applied), model)
    expected = mfdask.label(VALUES.astype(fitted), model)
    np.testing.assert_array_equal(result["labels"], expected["labels"])


@pytest.mark.parametrize(("fitted", "applied"), [("u2", "f4"), ("f4", "u2"), ("i2", "u2")])
def test_the_same_numbers_in_another_type_get_the_same_labels_and_table(fitted, applied):
    model = mfdask.label(bands(20 * VALUES, fitted), MARKS, auto=True)
    mixed = bands(20 * VALUES, fitted).assign(nir=bands(20 * VALUES, applied)["nir"])
    for field in (bands(20 * VALUES, applied), mixed):
        result = mfdask.label(field, model, table=True, output="r.zarr", overwrite=True)
        np.testing.assert_array_equal(result["labels"], model["labels"])
        invoke("convert", "r.zarr", "r.csv", "--overwrite")
        rows = list(csv.DictReader(Path("r.csv").read_text(encoding="utf-8").splitlines()))
        means = [[float(row[f"mean_{name}"]) for name in NAMES] for row in rows]
        np.testing.assert_allclose(means, 20 * MEANS, rtol=0.03)
        # This result is a model in its turn.
        again = mfdask.label(bands(20 * VALUES, applied), result)
        np.testing.assert_array_equal(again["labels"], model["labels"])


@pytest.mark.parametrize("priors", [3, MARKS, np.array([[0.2, 7e-4], [0.15, 25e-4], [0.6, 7e-4]])])
@pytest.mark.parametrize("noise", [0.1, 0.5])
def test_auto_does_not_ignore_a_channel_of_small_values(priors, noise):
    # FA hardly tells grey matter from fluid, and it has two levels in white matter.
    fa = np.array([0.2, 0.15, 0.6])[TRUTH] + 0.08 * noise * NOISE[..., 0]
    fa += np.where(np.arange(48)[:, None] < 34, -0.1, 0.1) * (TRUTH == 2)
    md = np.array([7e-4, 25e-4, 7e-4])[TRUTH] + 3e-4 * noise * NOISE[..., 1]
    for name, values in (("fa", fa), ("md", md)):
        nibabel.Nifti1Image(values.astype("f4"), np.eye(4)).to_filename(f"{name}.nii")
    result = mfdask.label(["fa.nii", "md.nii"], priors, auto=True)
    assert agreement(result["labels"].values) > 0.99
