"""OME-Zarr 0.4, and TIFF stacks in the form that ImageJ reads."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr

import mfdask
from mfdask import InputError
from tests.systems import WINE

VALUES = np.random.default_rng(0).integers(0, 2, (2, 3, 700, 400)).astype("f4")
STEPS = {"z": (3, 2.0), "y": (700, 0.5), "x": (400, 0.25)}
COORDS = {dim: (dim, np.arange(n) * step, {"units": "um"}) for dim, (n, step) in STEPS.items()}
SERIES = xr.DataArray(VALUES, COORDS, ("time", "z", "y", "x"))
CASES = [(SERIES[0], None, "ZYX"), (SERIES[:, 0], "time", "TYX"), (SERIES, "time", "TZYX")]


def write(field, path, **options):
    mfdask.label(field, [0.0, 1.0], variant="nearest", output=path, **options)


@pytest.mark.parametrize(("field", "each", "axes"), CASES, ids=[case[2] for case in CASES])
def test_a_stack_states_its_axes_and_steps_as_imagej_does(tmp_path, field, each, axes):
    write(field, tmp_path / "a.tif", each=each)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert tiff.is_imagej
        assert not tiff.pages[0].is_tiled
        assert tiff.series[0].axes == axes
        assert tiff.imagej_metadata["unit"] == "micron"
        assert tiff.imagej_metadata["spacing"] == (2 if "Z" in axes else 0)
        assert tiff.pages[0].resolution == (4, 2)
        np.testing.assert_array_equal(tiff.asarray(), field + 1)


@pytest.mark.skipif(WINE, reason="pydantic needs a DLL that Wine 8 lacks")
@pytest.mark.parametrize(("field", "each", "axes"), CASES[::2], ids=["ZYX", "TZYX"])
def test_ome_zarr_0_4_uses_zarr_2(tmp_path, field, each, axes):
    from ome_zarr_models import open_ome_zarr

    path = tmp_path / "a.ome.zarr"
    write(field, path, each=each, ome_version="0.4")
    assert not list(path.rglob("zarr.json"))
    assert json.loads(Path(path, "0", ".zarray").read_text())["dimension_separator"] == "/"
    image = open_ome_zarr(zarr.open_group(path, mode="r"))
    assert image.ome_zarr_version == "0.4"
    assert "".join(axis.name for axis in image.attributes.multiscales[0].axes) == axes.lower()
    np.testing.assert_array_equal(mfdask.open(path), field + 1)
    write(1 - field, path, each=each, overwrite=True)
    np.testing.assert_array_equal(mfdask.open(path), 2 - field)


def test_a_foreign_file_in_an_ome_zarr_0_4_store_is_kept(tmp_path):
    path = tmp_path / "a.ome.zarr"
    write(SERIES[0, 0], path, ome_version="0.4")
    (path / "0" / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match=r"notes\.txt"):
        write(SERIES[0, 0], path, overwrite=True)
    with pytest.raises(InputError, match="ome_version is for"):
        write(SERIES[0, 0], tmp_path / "a.tif", ome_version="0.4")
