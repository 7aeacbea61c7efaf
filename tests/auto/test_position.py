"""Classes that are tied to their marks, and compact parcels."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import mfdask
from benchmarks import marks as benchmark
from mfdask import InputError
from mfdask.manifolds.spd import anisotropy
from pipelines import generated
from tests.cases import assert_identical


def two_discs(radius=12):
    """Two equal discs, of which only the left one is marked."""
    y, x = np.indices((64, 160))
    left, right = np.hypot(y - 32, x - 35) < radius, np.hypot(y - 32, x - 125) < radius
    field = (left | right) + np.random.default_rng(0).normal(0, 0.2, left.shape)
    marks = np.zeros(left.shape, np.uint8)
    marks[30:35, 33:38] = 1
    marks[[8, 56], 10:150] = 2
    return field, marks, left, right


@pytest.mark.parametrize("features", [None, "value", "context"])
def test_a_seed_gives_its_own_region_and_not_its_mirror_image(features):
    field, marks, left, right = two_discs()
    assert (mfdask.label(field, marks, auto=True).labels.values[right] == 1).mean() > 0.9
    found = mfdask.label(field, marks, position=True, features=features).labels.values == 1
    assert not found[right].any()
    assert (found & left).sum() / (found | left).sum() > 0.75


def test_a_background_with_distant_marks_still_ends_a_seed_s_region():
    field, marks, left, _ = two_discs(radius=5)
    marks[marks == 2] = 0
    marks[[0, -1], :] = 2
    found = mfdask.label(field, marks, position=True).labels.values == 1
    # Within 9 pixels of the seed's middle, the background lies over 2.5 times as far away.
    assert found[left].all()
    assert found.sum() < np.pi * 7**2


def test_learned_parcels_are_compact_and_follow_the_values():
    field, _, truth = generated.tensors((20, 32, 32), 7, 7, 0.2, seed=2)
    repeating = generated.tensors((20, 32, 32), 60, 7, 0.2, seed=2).field

    def pieces(values, **keywords):
        labels = mfdask.label(values, 7, manifold="spd", **keywords).labels.values
        sizes = [np.bincount(ndimage.label(labels == n)[0].ravel())[1:] for n in range(7)]
        return sum(each.max(initial=0) for each in sizes) / labels.size, labels

    assert pieces(repeating, auto=True)[0] < 0.7 < 0.9 < pieces(repeating, position=True)[0]
    labels = pieces(field, position=True)[1]
    assert sum(np.bincount(truth[labels == n]).max() for n in np.unique(labels)) > 0.85 * truth.size


@pytest.mark.parametrize("priors", ["marks", 5])
def test_chunks_change_nothing_and_the_model_stays_on_its_grid(priors, tmp_path):
    values, marks, _, _ = two_discs()
    field = xr.DataArray(values, {"y": np.arange(64.0), "x": np.arange(160.0)})
    priors = marks if priors == "marks" else priors
    whole = mfdask.label(field, priors, position=True, output=tmp_path / "model.zarr")
    assert_identical(mfdask.label(field, priors, position=True, chunks=32), whole)
    assert (mfdask.label(field, tmp_path / "model.zarr").labels == whole.labels).mean() > 0.99
    with pytest.raises(InputError, match="grid of 64x160, and the field's grid of 64x100"):
        mfdask.label(field[:, :100], whole)
    with pytest.raises(InputError, match="has another place"):
        mfdask.label(field.assign_coords(x=field.x + 5), whole)


def test_distances_follow_the_spacing():
    field = xr.DataArray(np.zeros((40, 40)), {"y": np.arange(40) * 5.0, "x": np.arange(40.0)})
    marks = np.zeros((40, 40), np.uint8)
    marks[10, 5], marks[20, 35] = 1, 2
    # This pixel is 10 rows from the second mark, and 30 columns from the first.
    assert mfdask.label(field, marks, position=True).labels[10, 35] == 1
    assert mfdask.label(field.values, marks, position=True).labels[10, 35] == 2


def test_a_seed_in_a_real_tract_stays_in_its_hemisphere(data):
    field = mfdask.open(data / "dti" / "fsl_ortho_tensor.nii.gz").load()
    marks, other_side = benchmark.tract_marks(field, side=1, seed=0)
    tract = mfdask.label(field, marks, position=True).labels.values == 1
    assert tract.sum() > 8 * (marks == 1).sum()
    assert (anisotropy(field.values[tract]) > 0.3).mean() > 0.9
    assert other_side[tract].mean() < 0.02
