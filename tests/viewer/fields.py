"""Small files of each kind, with their true classes."""

import nibabel
import numpy as np
import xarray as xr
from scipy import ndimage
from zarr.storage import LocalStore

from mfdask.viewer.fields import OpenField
from pipelines import generated, polycrystal


def _lengths(dims, shape, steps, starts):
    axes = zip(dims, shape, steps, starts, strict=False)
    return {d: (d, start + step * np.arange(n), {"units": "um"}) for d, n, step, start in axes}


def _stored(folder, array):
    array.to_dataset(name="field").to_zarr(LocalStore(folder / "field.zarr"), consolidated=False)
    return folder / "field.zarr"


def image(folder):
    field, _, truth = generated.colours((70, 96), 12, 3, 0.15, seed=3)
    coords = _lengths("yx", truth.shape, (0.5, 0.5), (10, -4))
    return _stored(folder, xr.DataArray(field, coords, ["y", "x", "channel"])), truth


def volume(folder):
    truth = generated.cells((20, 48, 64), 12, np.random.default_rng(1)) % 3
    grey = 20000 + 9000 * truth + np.random.default_rng(0).normal(0, 3000, truth.shape)
    coords = _lengths("zyx", truth.shape, (2, 1, 1), (0, 0, 0))
    return _stored(folder, xr.DataArray(grey.astype("u2"), coords, list("zyx"))), truth


def brain(folder):
    """Its first axis points left, as in FSL's files, and one corner is background."""
    field, _, truth = generated.tensors((36, 30, 8), 9, 3, 0.15, seed=2)
    field[:6, :6] = 0
    six = field[..., *np.triu_indices(3)] * 1e-3
    nibabel.Nifti1Image(six, np.diag([-2.0, 2, 3, 1])).to_filename(folder / "brain.nii")
    return folder / "brain.nii", truth


def crystal(folder, hexagonal=False):
    kind = polycrystal.KINDS["clean"]
    field, truth = polycrystal.polycrystal((64, 80), 9, kind, seed=1, hexagonal=hexagonal)
    return _stored(folder, field), truth


def hexagons(folder):
    return crystal(folder, hexagonal=True)


def series(folder):
    field, _, truth = generated.colours((3, 48, 64), 9, 3, 0.15, seed=3)
    return _stored(folder, xr.DataArray(field, dims=["time", "y", "x", "channel"])), truth


def line(folder):
    truth = np.arange(600) // 100 % 3
    np.save(folder / "line.npy", truth + np.random.default_rng(0).normal(0, 0.2, 600))
    return folder / "line.npy", truth


def inner_pixels(truth, number, count, size=5):
    """Return some pixels of a class that are far from its borders along the last two axes."""
    around = np.ones((1,) * (truth.ndim - 2) + (size,) * min(truth.ndim, 2))
    inner = np.argwhere(ndimage.binary_erosion(truth == number, around))
    return np.random.default_rng(number).permutation(inner)[:count]


def painted(path, truth, **keywords):
    """Open a field, and save short strokes on its first three classes."""
    field = OpenField(str(path), keywords)
    for number in range(3):
        for *outer, x in inner_pixels(truth, number, 10, size=3):
            indices = [*(np.array([n]) for n in outer), np.arange(x - 1, x + 2)]
            field.strokes.write(indices, np.full(list(map(len, indices)), number + 1))
    field.strokes.save()
    return field
