"""A checkpoint or a result of another job never passes for this job's."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mfdask
from mfdask import InputError
from mfdask.jobs.identity import Identity
from mfdask.labelling.options import LabelOptions
from mfdask.options import option
from pipelines import generated
from tests.operations.faults import Crash, stopping_after
from tests.operations.helpers import invoke

NEW_KEYS = ("grid_dims", "manifold_class", "class_numbers", "spacing_or_origin_digest")
NEW_KEYS += ("position_in_space_digest", "list_of_phases_digest")
NEW_KEYS += ("time_or_name_of_a_coordinate_digest",)


def as_first_released(store):
    """Take out of a result what the first release did not record."""
    metadata = json.loads((store / "zarr.json").read_bytes())
    for key in NEW_KEYS:
        metadata["attributes"].pop(key, None)
    (store / "zarr.json").write_text(json.dumps(metadata), encoding="utf-8")


@pytest.mark.parametrize("released", [False, True])
def test_another_z_step_gives_other_volumes(job, released):
    Path("slices").mkdir()
    for z, plane in enumerate(generated.orientations((3, 16, 20), 4, 4, 0.5).field):
        np.save("plane.npy", plane)
        invoke("convert", "plane.npy", f"slices/{z}.ctf", "--symmetry", "m-3m")
    words = ["grains", "slices", "out.zarr", "--resume", "--z-step"]
    assert invoke(*words, 1).exit_code == 0
    if released:
        as_first_released(job.output)
    volumes = xr.open_zarr(job.output)["grain_size"].values
    assert "finished already" in invoke(*words, 1).stderr
    assert "the spacing or origin has changed" in invoke(*words, 5).stderr
    assert "finished already" not in invoke(*words, 5, "--overwrite").stderr
    np.testing.assert_allclose(xr.open_zarr(job.output)["grain_size"], 5 * volumes)


def assert_another_job(job, first, second, message):
    """Neither the checkpoint nor the result of `first` passes for that of `second`."""
    with stopping_after(1), pytest.raises(Crash):
        job.run(**first)
    with pytest.raises(InputError, match=f"checkpoint is of another job: .*{message}"):
        job.run(resume=True, **second)
    job.run(resume=True, **first)
    with pytest.raises(InputError, match=f"result of another job: .*{message}"):
        job.run(resume=True, **second)
    with stopping_after(0) as entries:
        job.run(resume=True, **first)
    assert not entries


class Minkowski(mfdask.Manifold):
    point_ndim = 1

    def __init__(self, order):
        self.order = order

    def distance(self, points, priors):
        return np.linalg.norm(points[:, None] - priors, self.order, axis=-1)


class WithMedian(Minkowski):
    def mean(self, points):
        return np.median(points, axis=0)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (Minkowski(1), Minkowski(2)),
        (Minkowski(1), WithMedian(1)),
        (mfdask.Product((Minkowski(1), 3)), mfdask.Product((Minkowski(2), 3))),
    ],
    ids=["a parameter", "the class", "a part of a product"],
)
def test_custom_manifolds_with_the_default_name(job, first, second):
    assert_another_job(job, {"manifold": first}, {"manifold": second}, "manifold")


def placed(step=1.0, start=0.0, unit="um", day="2020-01-01", **attrs):
    coords = {"x": ("x", start + step * np.arange(96), {"units": unit}), "t": np.datetime64(day)}
    return {"field": xr.DataArray(np.load("field.npy"), coords, ("y", "x", "c"), attrs=attrs)}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"step": 2.0}, "spacing"),
        ({"start": 5.0}, "origin"),
        ({"unit": "parsec"}, "spacing"),
        ({"day": "2021-01-01"}, "time"),
        ({"affine": np.eye(4).tolist()}, "position in space"),
    ],
)
def test_the_place_of_the_grid(job, change, message):
    assert_another_job(job, placed(), placed(**change), message)


def test_a_remark_in_the_attributes_makes_no_other_job(job):
    job.run(**placed(history="opened on Monday"))
    with stopping_after(0) as entries:
        job.run(resume=True, **placed(history="opened on Tuesday"))
    assert not entries


def marks(first, second):
    image = np.zeros((64, 96), np.uint8)
    image[:8, :8], image[-8:, -8:] = first, second
    return {"priors": image, "tolerance": 0.1}


def test_the_numbers_of_drawn_classes(job):
    assert_another_job(job, marks(1, 2), marks(5, 7), "class_numbers")
    as_first_released(job.output)
    with pytest.raises(InputError, match="class_numbers"):
        job.run(resume=True, **marks(5, 7))


def test_the_classes_of_an_earlier_result(job):
    earlier = job.run(output=None)
    first, second = (
        {"priors": earlier.assign(prior_label=("prior", classes))}
        for classes in ([1, 1, 2, 2], [1, 2, 1, 2])
    )
    assert_another_job(job, first, second, "origin of priors")


def test_the_type_of_the_input_which_scales_typed_priors(job):
    image = (np.clip(np.load("field.npy"), 0, 1) * 255).astype(np.uint8)
    options = {"priors": np.load("priors.npy"), "tolerance": 0.1}
    first, second = ({"field": each} | options for each in (image, image / np.float32(255)))
    assert_another_job(job, first, second, "input_dtype")


def test_the_shape_of_a_sample(job):
    field = np.load("field.npy")
    first, second = (
        {"priors": None, "samples": [field[:8, :8], field[-8:, -8:].reshape(shape)]}
        for shape in ((8, 8, 3), (4, 16, 3))
    )
    assert_another_job(job, first, second, "layout of samples")


def test_an_option_that_a_stored_identity_lacks_counts_as_its_default():
    @dataclass(frozen=True)
    class Later(LabelOptions):
        sharpen: int = option(0, metavar="N", help="", section="")

    stored = Identity.of_options(LabelOptions().checked()).values
    assert not Identity.of_options(Later().checked()).difference(stored)
    change = Identity.of_options(Later(sharpen=2).checked()).difference(stored)
    assert change == "sharpen was 0, and is now 2"
