"""What a result holds, and what can be written or drawn of it, follows from its records."""

from dataclasses import replace

import nibabel
import numpy as np
import pytest
import tifffile
import xarray as xr
from PIL import Image

import mfdask
from mfdask import results
from mfdask.engine.stores import OutputArray
from mfdask.grain_finding.status import FILLED
from mfdask.jobs import session
from mfdask.labelling.records import LABELS
from mfdask.microstructure import maps
from mfdask.microstructure.job import GrainsJob
from mfdask.microstructure.records import GRAINS
from pipelines import generated
from pipelines.transformed import transformed
from tests.operations.helpers import invoke


@pytest.fixture
def field(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    field = generated.orientations((40, 50), 4, 4, 0.5).field
    field[10:12, 20:23] = np.nan
    np.save("map.npy", field)
    return field


def test_grains_and_parents_have_every_recorded_variable_and_no_other():
    field = transformed((90, 90), 2).field
    options = {"symmetry": "m-3m", "mask": np.ones((90, 90)), "maps": "kam,grod", "twins": "sigma3"}
    result = mfdask.parents(field, **options)
    records = (*GRAINS.maps, *GRAINS.columns)
    assert set(result.variables) - set(result.dims) == {each.name for each in records}
    for record in GRAINS.maps:
        assert result[record.name].dtype == record.dtype
    of_grains = set(mfdask.grains(field, **options).variables)
    assert of_grains == set(result.variables) - {"variant", "packet", "misfit"}


def test_label_has_every_recorded_variable_and_no_other():
    marks = np.zeros((20, 30), np.uint8)
    marks[:3, :3], marks[-3:, -3:] = 1, 2
    tensors = np.where(np.arange(30) < 15, 1.0, 5.0)[:, None, None] * np.ones((20, 1, 1, 1))
    extras = {"table": True, "soft": True, "objective": True, "objects": True}
    result = mfdask.label(tensors * np.eye(3), marks, manifold="spd", **extras)
    records = (*LABELS.maps, *LABELS.columns)
    of_each = {each.name for each in records if each.only_with == "each"}
    assert of_each <= set(mfdask.label(marks, 2, each="dim_0").data_vars)
    of_each |= {each.name for each in records if each.only_with == "each --table"}
    stack = mfdask.label(tensors * np.eye(3), 2, manifold="spd", each="dim_0", table=True)
    assert of_each <= set(stack.data_vars)
    of_auto = {each.name for each in records if each.only_with == "auto"}
    assert set(result.data_vars) == {each.name for each in records} - of_auto - of_each
    stripes = np.random.default_rng(0).normal(size=(64, 64)).cumsum(axis=0)
    shaped = mfdask.label(np.hstack([stripes, stripes.T]), 2, manifold="texture", auto=True)
    tied = mfdask.label(tensors * np.eye(3), marks, manifold="spd", position=True)
    assert of_auto <= {*shaped.data_vars, *tied.data_vars} <= {each.name for each in records}


def test_one_record_and_one_function_add_a_map_everywhere(field, monkeypatch):
    record = results.Map("tilt", "float32", np.nan, "The component x.", units="degrees")
    kind = replace(GRAINS, maps=(*GRAINS.maps, record))
    monkeypatch.setattr("mfdask.microstructure.records.GRAINS", kind)
    monkeypatch.setattr(GrainsJob, "result_kind", kind)
    monkeypatch.setattr(maps, "tilt", lambda chunk: maps.orientation(chunk)[..., 1], raising=False)
    result = mfdask.grains(field, symmetry="m-3m", output="r.zarr", chunks=32)
    np.testing.assert_array_equal(result["tilt"], result["orientation"][..., 1])
    assert result["tilt"].attrs == {"units": "degrees"}
    assert invoke("convert", "r.zarr", "tilt.tif", "--what", "tilt").exit_code == 0
    np.testing.assert_array_equal(tifffile.imread("tilt.tif"), result["tilt"])
    assert invoke("plot", "r.zarr", "tilt.png", "--view", "tilt").exit_code == 0
    with pytest.raises(mfdask.InputError, match="needs the name 'tilt'"):
        mfdask.grains(xr.DataArray(field, dims=("tilt", "x", "q")), symmetry="m-3m")


def test_the_status_is_written_and_drawn(field):
    result = mfdask.grains(field, symmetry="m-3m", output="r.zarr")
    assert (result["status"][10:12, 20:23] == FILLED).all()
    for name in ("status.npy", "status.nii"):
        assert invoke("convert", "r.zarr", name, "--what", "status").exit_code == 0
    np.testing.assert_array_equal(np.load("status.npy"), result["status"])
    assert (nibabel.load("status.nii").get_fdata() == 2).sum() == result.attrs["filled"]
    assert invoke("plot", "r.zarr", "status.png", "--view", "status").exit_code == 0
    with Image.open("status.png") as picture:
        counts = {colour: count for count, colour in picture.convert("RGB").getcolors(2**24)}
    kept, filled = counts[0xF2, 0x8E, 0x2B], counts[0xD6, 0x3A, 0x3A]
    assert 0 < filled < kept / 50


@pytest.mark.parametrize(
    ("output", "written"),
    [
        ("a.csv", set()),
        ("a.png", {"grain_id"}),
        ("a.geojson", {"grain_id"}),
        ("a.ctf", {"orientation", "status", "grain_id"}),
    ],
)
def test_a_job_writes_only_the_maps_that_its_output_needs(field, monkeypatch, output, written):
    names, write = set(), OutputArray.write

    def noting(array, box, values):
        names.add(array.location.name)
        write(array, box, values)

    monkeypatch.setattr(OutputArray, "write", noting)
    mfdask.grains(field, symmetry="m-3m", output=output)
    assert names == written


def test_label_plans_once(monkeypatch):
    plans, make_plan = [], session.make_plan
    monkeypatch.setattr(session, "make_plan", lambda *a, **k: plans.append(a) or make_plan(*a, **k))
    mfdask.label(np.eye(20), 2)
    assert len(plans) == 1
