"""`fit` makes the model that `label` would, and reads little for it."""

import json

import numpy as np
import pytest
import xarray as xr
import zarr

import mfdask
from benchmarks.auto_fields import random_marks
from mfdask import InputError
from pipelines import generated
from tests.auto.test_context import fine_and_coarse
from tests.cases import assert_identical
from tests.operations.helpers import invoke

FIELD, TRUTH = fine_and_coarse((300, 280))
MARKS = random_marks(TRUTH, 3, 12, seed=0)
COLOURS = generated.colours((64, 64), 8, 4, 0.2).field


@pytest.mark.parametrize("ending", ["zarr", "nc"])
@pytest.mark.parametrize(
    ("field", "keywords"),
    [
        (FIELD, {"priors": MARKS, "auto": True}),
        (FIELD, {"priors": MARKS, "position": True, "init_weights": "uniform:3"}),
        (FIELD, {"priors": MARKS, "weights": "uniform:5", "scale": 2, "polish": True}),
        (COLOURS, {"priors": 4, "auto": True}),
        (COLOURS, {"priors": 4, "manifold": "cielab", "cutoff": 0.5}),
    ],
    ids=["context", "position", "plain", "learned", "cielab"],
)
def test_a_stored_model_gives_the_result_of_label(field, keywords, ending, tmp_path):
    path = tmp_path / f"model.{ending}"
    model = mfdask.fit(field, **keywords, output=path)
    assert "labels" not in model
    assert {each.dtype.kind for each in model.values()} <= set("fiu")
    direct = mfdask.label(field, **keywords)
    for name in model:
        np.testing.assert_array_equal(model[name], direct[name])
    # A marked pixel keeps its class only where the marks are given.
    assert_identical(mfdask.label(field, path), mfdask.label(field, direct, **settings(keywords)))


def settings(keywords):
    return {name: value for name, value in keywords.items() if name != "priors"}


def test_a_setting_given_to_label_replaces_that_of_the_model():
    model = mfdask.fit(COLOURS, 4, weights="uniform:5", scale=2)
    result = mfdask.label(COLOURS, model, scale=3)
    assert (result.attrs["weights"], result.scale) == ("uniform:5", 3)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_sparse_marks_on_a_huge_field_need_few_chunks(zarr_format, tmp_path, monkeypatch):
    paths = tmp_path / "field.zarr", tmp_path / "marks.zarr"
    for path, values in zip(paths, (FIELD, MARKS), strict=True):
        shape = (200_000, 300_000)
        array = zarr.create_array(
            path, shape=shape, chunks=(512, 512), dtype=values.dtype, zarr_format=zarr_format
        )
        array[90_000:90_300, 1000:1280] = values
    read, get = [], zarr.Array.__getitem__

    def counting(array, box):
        read.append(values := get(array, box))
        read[-1] = values.size
        assert sum(read) < shape[0] * shape[1] / 100
        return values

    monkeypatch.setattr(zarr.Array, "__getitem__", counting)
    model = mfdask.fit(*paths, auto=True)
    assert read
    assert model.label.values.tolist() == [1, 2]


def test_marks_whose_fill_is_a_class_or_that_are_turned_are_read_whole(tmp_path):
    field = xr.DataArray(FIELD[:280], dims=["y", "x"])
    marks = np.zeros((280, 280), np.uint8)
    marks[5:9, 200:204], marks[15:19, 260:264] = 1, 2
    expected = mfdask.fit(field, marks).priors
    layout = {"shape": marks.shape, "chunks": (32, 32), "dtype": "u1"}
    zarr.create_array(tmp_path / "turned.zarr", dimension_names=["x", "y"], **layout)[:] = marks.T
    np.testing.assert_array_equal(mfdask.fit(field, tmp_path / "turned.zarr").priors, expected)
    filled = zarr.create_array(tmp_path / "filled.zarr", fill_value=3, **layout)
    filled[:32, 192:] = marks[:32, 192:]
    assert mfdask.fit(field, tmp_path / "filled.zarr").label.values.tolist() == [1, 2, 3]


def test_the_commands_fit_describe_and_apply_a_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("field.npy", FIELD)
    np.save("marks.npy", MARKS)
    job = 'command = "fit"\ninput = "field.npy"\noutput = "m.zarr"\npriors = "marks.npy"\n'
    (tmp_path / "job.toml").write_text(job + 'features = "context"\n', encoding="utf-8")
    assert "held-out marks" in invoke("run", "job.toml").stderr
    assert json.loads(invoke("info", "m.zarr", "--json").stdout)["classes"] == 2
    assert invoke("label", "field.npy", "labels.npy", "--priors", "m.zarr").exit_code == 0
    assert (np.load("labels.npy") == TRUTH).mean() > 0.9
    assert invoke("convert", "m.zarr", "priors.csv").exit_code == 0
    for words, message in [
        (["plot", "m.zarr", "m.png"], "no map to draw"),
        (["report", "m.zarr", "m.html"], "no map to draw"),
        (["convert", "m.zarr", "m.tif", "--what", "labels"], "a model has no labels"),
        (["fit", "field.npy", "m.tif", "--priors", 2], "use .zarr"),
        (["fit", "field.npy", "m.zarr", "--priors", 2], "--overwrite"),
    ]:
        outcome = invoke(*words)
        assert (outcome.exit_code, message in outcome.stderr) == (2, True), outcome.stderr


def test_fit_refuses_the_options_of_labelling_and_marks_outside_the_domain():
    with pytest.raises(TypeError, match="objects"):
        mfdask.fit(FIELD, MARKS, objects=True)
    with pytest.raises(InputError, match="marks only masked"):
        mfdask.fit(FIELD, MARKS, mask=MARKS != 2, auto=True)
