"""The preview shows what the saved job gives."""

import threading
import tomllib
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner

import mfdask
from mfdask.cli import main
from mfdask.errors import only_while
from mfdask.io.arrays import computing
from mfdask.viewer import models, preview, recipe
from mfdask.viewer.fields import OpenField
from mfdask.viewer.previewer import Previewer, Request
from mfdask.viewer.recipe import Recipe
from pipelines import generated
from tests.viewer import fields


def run_saved(field, settings):
    file, output = recipe.save(field, settings, objects=False)
    outcome = CliRunner().invoke(main, ["run", str(file), "--overwrite"])
    assert outcome.exit_code == 0, outcome.output
    return xr.open_zarr(output)


@pytest.mark.parametrize(
    ("make", "keywords", "settings", "box"),
    [
        (fields.image, {}, Recipe(features="value", manifold="cielab"), np.s_[3:69, 30:90]),
        (fields.image, {}, Recipe(features="context", position=True), np.s_[0:70, 5:60]),
        (fields.image, {}, Recipe("learn", count=3, sigma=1.2), np.s_[31:70, 0:96]),
        (fields.volume, {}, Recipe(features="value"), np.s_[11:12, 0:48, 9:64]),
        (fields.volume, {}, Recipe(features="context"), np.s_[0:20, 30:31, 0:64]),
        (fields.brain, {}, Recipe(features="value"), np.s_[0:36, 0:30, 4:5]),
        (fields.hexagons, {}, Recipe(features="value"), np.s_[31:64, 0:80]),
        (fields.series, {"each": "time"}, Recipe(features="value"), np.s_[2:3, 0:48, 0:64]),
        (fields.line, {}, Recipe(features="value"), (slice(50, 500),)),
    ],
    ids=lambda each: getattr(each, "__name__", ""),
)
def test_the_preview_has_the_labels_of_the_job(make, keywords, settings, box, tmp_path):
    field = fields.painted(*make(tmp_path), **keywords)
    fitted = models.fit(field, settings)
    expected = run_saved(field, settings)["labels"].values[box]
    assert len(np.unique(expected)) > 1
    assert (preview.labels_in(fitted, box, quick=False).labels == expected).mean() >= 0.995
    if settings.task == "marks":
        quick = models.QuickFitter(field, settings, fitted).fit(*field.strokes.marked())
        assert (preview.labels_in(quick, box, quick=True).labels == expected).mean() >= 0.95


@pytest.mark.parametrize("manifold", [None, "texture"])
def test_the_first_preview_is_uncertain_where_no_class_fits(manifold, tmp_path):
    rng, truth = np.random.default_rng(0), np.arange(120)[None].repeat(60, 0) // 40
    image = np.array([0.2, 0.5, 0.8])[truth] + rng.normal(0, 0.05, truth.shape)
    np.save(tmp_path / "a.npy", image)
    field = OpenField(str(tmp_path / "a.npy"), {})
    for number, column in ((3, 15), (7, 105)):
        field.strokes.write(
            [np.arange(5, 55), np.arange(column, column + 3)], np.full((50, 3), number)
        )
    fitted = models.QuickFitter(field, Recipe(manifold=manifold)).fit(*field.strokes.marked())
    shown = preview.labels_in(fitted, field.placement.whole, quick=True)
    assert (shown.labels[:, :30] == 3).all()
    assert (shown.labels[:, 90:] == 7).all()
    assert shown.uncertainty[truth == 1].mean() > 3 * shown.uncertainty[truth != 1].mean()


@pytest.mark.parametrize("make", [fields.crystal, fields.hexagons])
def test_the_preview_has_the_grains_of_the_job(make, tmp_path):
    # The command grains has no flag for the manifold.
    field = OpenField(str(make(tmp_path)[0]), {"manifold": "orientation"})
    counts = []
    for threshold in (5, 45):
        settings, box = Recipe("grains", threshold=threshold), np.s_[27:64, 0:50]
        expected = run_saved(field, settings)["grain_id"].values[box]
        found = preview.grains_in(field, settings, box).labels
        counts.append(len(np.unique(found)))
        pairs = np.unique([found.ravel(), expected.ravel()], axis=1)
        assert pairs.shape[1] == counts[-1] == len(np.unique(expected))
    assert counts[0] > counts[1]


def test_a_job_file_keeps_the_users_keys_and_can_be_moved(tmp_path):
    (before := tmp_path / "Ann's #1").mkdir()
    path, truth = fields.image(before)
    np.save(before / "mask.npy", np.arange(96) < np.full((70, 1), 90))
    field = fields.painted(path, truth, mask=str(before / "mask.npy"))
    file = field.folder / "label.toml"
    file.write_text('memory = "2GB"\nnodata = 3\n', encoding="utf-8")
    with pytest.warns(UserWarning, match=r"label\.toml had nodata = 3"):
        recipe.save(field, Recipe(features="value"), objects=True)
    job = tomllib.loads(file.read_text(encoding="utf-8"))
    assert job["memory"] == "2GB"
    assert "nodata" not in job
    folder = before.rename(tmp_path / "moved") / field.folder.name
    assert CliRunner().invoke(main, ["run", str(folder / "label.toml")]).exit_code == 0
    result = xr.open_zarr(folder / "labels.zarr")
    assert (result["labels"] == np.where(np.arange(96) < 90, truth + 1, -1)).mean() > 0.97
    assert result.sizes["object"]


def test_several_files_are_the_channels_of_the_saved_job(tmp_path):
    paths, quarters = (
        [str(tmp_path / name) for name in ("a.npy", "b.npy")],
        np.indices((40, 40)) // 20,
    )
    for path, halves in zip(paths, quarters, strict=True):
        np.save(path, halves + np.random.default_rng(0).normal(0, 0.05, halves.shape))
    labels = run_saved(OpenField(paths, {}), Recipe("learn"))["labels"].values
    assert len(np.unique(labels[10::20, 10::20])) == 4


def test_tiles_bound_the_memory_and_keep_the_labels(tmp_path, monkeypatch):
    np.save(
        tmp_path / "a.npy", (sample := generated.colours((300, 400), 30, 3, 0.15, seed=3)).field
    )
    field = fields.painted(tmp_path / "a.npy", sample.truth)
    fitted = models.QuickFitter(field, Recipe()).fit(*field.strokes.marked())
    labels, peaks = [], []
    # The first run has one tile, so its peak does not depend on how the threads overlap.
    for budget, threads in ((1 << 30, 1), (2 << 20, preview._THREADS)):
        monkeypatch.setattr(preview, "_THREADS", threads)
        monkeypatch.setattr(preview, "_WORKING_BYTES", budget)
        preview.labels_in(fitted, field.placement.whole, quick=True)
        tracemalloc.start()
        labels.append(preview.labels_in(fitted, field.placement.whole, quick=True).labels)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 4 << 20 < peaks[0]
    assert (labels[0] == labels[1]).mean() > 0.999


def test_priors_are_learned_from_a_part_of_a_large_field(tmp_path, monkeypatch):
    monkeypatch.setattr(recipe, "_BOXES", 4)
    array = zarr.create_array(
        tmp_path / "a.zarr", shape=(512, 10**7), chunks=(512, 512), dtype="u1"
    )
    array.store.root.joinpath("c/0").mkdir(parents=True)
    array.store.root.joinpath("c/0/0").write_bytes(b"damaged")
    with pytest.warns(UserWarning, match="only 1 distinct"):
        models.fit(OpenField(str(tmp_path / "a.zarr"), {}), Recipe("learn"))


def test_a_fit_to_marks_starts_no_worker_thread(tmp_path, monkeypatch):
    """Each would leave freed memory in another heap, of which napari's process has many."""
    field, names = fields.painted(*fields.image(tmp_path)), []
    start = threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda one: names.append(one.name) or start(one))
    models.fit(field, Recipe())
    assert not [name for name in names if name.startswith("mfdask")]


def test_a_fit_ends_when_it_is_out_of_date(tmp_path):
    field, fitted = fields.painted(*fields.image(tmp_path)), None
    answers = iter([True] * 5)
    with only_while(lambda: next(answers, False)):
        fitted = models.fit(field, Recipe())
    assert fitted is None
    assert not list(answers)


def test_only_the_latest_request_gets_its_final_answer(tmp_path):
    field = fields.painted(*fields.image(tmp_path))
    previewer, settings = Previewer(field), Recipe(features="value")
    requests = [Request(settings, 0, np.s_[0:n, 0:50]) for n in (30, 40, 50)]
    # The thread is busy until all have been sent.
    previewer._tasks.put((are_sent := threading.Event()).wait)
    for request in requests:
        previewer.ask(request)
    are_sent.set()
    updates = [previewer.updates.get(timeout=500)]
    while not updates[-1].is_final:
        updates.append(previewer.updates.get(timeout=500))
    previewer.stop()
    assert updates[-1].request is requests[-1]
    assert updates[-1].preview.labels.shape == (50, 50)
    assert updates[-1].message.startswith("Auto chose")
    assert [each.preview.labels.shape for each in updates if each.preview] == [(50, 50)] * 2


def test_the_marks_are_priors_for_label(tmp_path):
    path, truth = fields.brain(tmp_path)
    marks = fields.painted(path, truth).folder / "marks.zarr"
    labels = mfdask.label(path, marks, weights="gaussian:0.5")["labels"].values
    assert (labels == truth + 1)[labels > 0].mean() > 0.95


def test_without_napari_the_command_says_what_to_install(monkeypatch):
    monkeypatch.setattr("mfdask.cli.viewing.find_spec", lambda name: None)
    outcome = CliRunner().invoke(main, ["view", "a.png"])
    assert outcome.exit_code == 2
    assert "pip install 'mfdask[view]'" in outcome.stderr


def test_unwanted_work_on_the_stored_boxes_of_marks_stops_after_one_box():
    read, boxes = [], [(slice(n, n + 1),) for n in range(8)]
    with only_while(lambda: not read):
        list(computing.on_boxes(lambda box, _: read.append(box), [da.zeros(8)], boxes=boxes))
    assert read == boxes[:1]
