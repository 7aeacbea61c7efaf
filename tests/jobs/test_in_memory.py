"""A result that is kept in memory equals the one that is written to a store."""

import os
import tempfile

import numpy as np
import pytest
import xarray as xr

import mfdask
from mfdask.jobs import variables
from pipelines import generated
from tests.operations.faults import injected


def run_label(**output):
    field = generated.colours((20, 40), 4, 3, 0.1).field
    coords = {
        "day": np.datetime64("2020-01-01", "ns") + np.arange(20) * np.timedelta64(1, "D"),
        "x": ("x", np.arange(40.0), {"units": "mm", "origin": np.float32(2)}),
        "band": ["red", "green", "blue"],
        "height": (("day", "x"), field[..., 0]),
        "site": "north",
        "age": ("x", np.arange(40.0), {"units": "days since 2000-01-01"}),
    }
    array = xr.DataArray(field, coords, ["day", "x", "band"])
    with pytest.warns(UserWarning, match="--each day"):
        return mfdask.label(array, 3, soft=True, table=True, objective=True, **output)


def run_grains(**output):
    field = generated.orientations((24, 30), 4, 4, 0.5, unindexed=0.05).field
    return mfdask.grains(field, symmetry="m-3m", **output)


def run_on_a_raster(**output):
    field = generated.colours((70, 90), 4, 3, 0.1).field
    coords = {"x": np.arange(90.0), "crs": ((), 0, {"crs_wkt": 'LOCAL_CS["site"]'})}
    array = xr.DataArray(field, coords, ["y", "x", "band"], attrs={"grid_mapping": "crs"})
    return mfdask.label(array, 3, mask=field[..., 0] < 0.9, chunks=32, **output)


@pytest.mark.parametrize("is_small", [True, False])
@pytest.mark.parametrize("job", [run_label, run_grains, run_on_a_raster])
def test_a_result_in_memory_equals_the_stored_one(job, is_small, tmp_path, monkeypatch):
    if not is_small:
        monkeypatch.setattr(variables, "_MOST_BYTES_HELD", 0)
    result, stored = job(), job(output=tmp_path / "r.zarr").load()
    xr.testing.assert_identical(result, stored)
    assert list(result.data_vars) == list(stored.data_vars)
    dtypes = [{name: v.dtype for name, v in each.variables.items()} for each in (result, stored)]
    assert dtypes[0] == dtypes[1]
    assert all(isinstance(variable.data, np.ndarray) for variable in result.data_vars.values())


@pytest.mark.parametrize("job", [run_label, run_grains])
def test_a_job_without_an_output_keeps_no_checkpoint_and_waits_for_no_disk(job, monkeypatch):
    monkeypatch.setattr(os, "fsync", None)
    with injected(tempfile.gettempdir()) as changes:
        job()
    assert changes.events
    assert not [path for _, path in changes.events if "journal" in path or "job.json" in path]
    assert not [path for _, path in changes.events if "labels" in path]
