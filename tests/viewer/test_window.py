"""The real plugin in napari's window, from painting to the finished job."""

import logging
import os
import signal
import subprocess
import sys
import threading
import tomllib
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner

import mfdask
from mfdask.cli import main
from mfdask.plot.palette import distinct_colours
from mfdask.viewer import previewer
from tests.viewer import fields
from tests.viewer.screen import why_no_window

if reason := why_no_window():
    pytest.skip(reason, allow_module_level=True)

import napari
import npe2

from benchmarks import view
from tests.viewer.driving import User

ROOT = Path(__file__).parents[2]


@pytest.fixture
def opening():
    users = []
    yield lambda *given, **more: users.append(User.opening(*given, **more)) or users[-1]
    for user in users:
        user.close()
    assert "mfdask preview" not in [thread.name for thread in threading.enumerate()]


def paint_class(user, truth, number, count=4):
    for pixel in fields.inner_pixels(truth, number, count):
        user.paint(number + 1, pixel, pixel + np.eye(truth.ndim, dtype=int)[-1])


def colour_on_screen(user, pixel):
    place = user.go_to(pixel)
    return user.viewer.screenshot(flash=False)[int(place.y()), int(place.x()), :3]


def test_from_painting_to_the_finished_job(opening, tmp_path, monkeypatch):
    path, truth = fields.image(tmp_path)
    user, folder = opening(path), tmp_path / "field.zarr.mfdask"
    panel, layers = user.panel, user.viewer.layers
    user.choose(panel.form.features, "value")
    assert user.settle() is None
    assert user.finish(panel.run_button).startswith("Error: Paint a few strokes")
    assert not folder.exists()

    layers["marks"].brush_size = 3
    for number in (0, 1):
        paint_class(user, truth, number)
    assert set(user.settle().labels.ravel()) == {1, 2}
    paint_class(user, truth, 2)
    shown = user.settle().labels
    assert (shown == truth + 1).mean() > 0.97
    assert [layer.name for layer in layers] == ["field.zarr", "preview", "uncertain", "marks"]
    assert layers.selection.active.mode == "paint"
    marks = zarr.open_array(folder / "marks.zarr")
    drawn = marks[:]
    assert 50 < np.count_nonzero(drawn) == np.count_nonzero(drawn == truth + 1)

    # A wrong stroke is saved, and so is taking it back.
    pixel = fields.inner_pixels(truth, 0, 9)[-1]
    user.paint(4, pixel, pixel)
    assert 4 in user.settle().fitted.priors.labels
    assert marks[tuple(pixel)] == 4
    layers["marks"].undo()
    np.testing.assert_array_equal(user.settle().labels, shown)
    np.testing.assert_array_equal(marks[:], drawn)

    panel.form.objects.setChecked(True)
    assert user.finish(panel.save_button) == f"Saved {folder / 'label.toml'}"
    assert xr.open_zarr(folder / "model.zarr").attrs["mfdask"] == "model"
    # This job waits as it starts, so that it cannot end before it is cancelled.
    (tmp_path / "sitecustomize.py").write_text("import time; time.sleep(900)", encoding="utf-8")
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", str(tmp_path))
        user.click(panel.run_button)
        user.wait(lambda: panel.job)
    user.click(panel.cancel_button)
    user.wait(panel.run_button.isEnabled)
    assert "cancelled" in panel.message.text()
    assert not (folder / "labels.zarr").exists()

    assert user.finish(panel.run_button) == f"Wrote {folder / 'labels.zarr'}"
    assert panel.progress.value() > 0
    result = xr.open_zarr(folder / "labels.zarr")
    assert (result["labels"] == shown).mean() > 0.995
    assert [layer.name for layer in layers] == ["field.zarr", "object_id", "labels", "marks"]
    row, number = user.point_at(pixel), result["object_id"].values[tuple(pixel)]
    assert row["object"] == str(number)
    assert row["pixels"] == str(np.count_nonzero(result["object_id"] == number))
    layers["labels"].opacity = 1
    for number in range(3):
        seen = colour_on_screen(user, fields.inner_pixels(truth, number, 20)[-1])
        np.testing.assert_allclose(seen, distinct_colours([number])[0], atol=1)

    # A further stroke brings the preview back, in place of the result.
    paint_class(user, truth, 0, count=5)
    assert user.settle()
    assert not layers["labels"].visible


def test_strokes_are_there_after_a_crash(opening, tmp_path):
    path, _ = fields.brain(tmp_path)
    code = f"""
import os
import napari
from mfdask.cli import main
from mfdask.viewer import window
from tests.viewer.driving import User

def paint():
    viewer = napari.current_viewer()
    user = User(viewer, viewer.window.dock_widgets["mfdask"])
    user.pause()
    viewer.layers["marks"].brush_size = 1
    user.paint(2, (8, 20, 6), (12, 20, 6))
    user.pause()
    os.kill(os.getpid(), {signal.SIGTERM if sys.platform == "win32" else signal.SIGKILL:d})

window.run = paint
main(["view", {str(path)!r}])
"""
    outcome = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert outcome.returncode
    assert "Error" not in outcome.stderr
    marks = zarr.open_array(tmp_path / "brain.nii.mfdask" / "marks.zarr")[:]
    assert np.argwhere(marks == 2).tolist() == [[x, 20, 6] for x in range(8, 13)]
    user = opening(path)
    np.testing.assert_allclose(
        colour_on_screen(user, (10, 20, 6)), distinct_colours([1])[0], atol=1
    )
    # The subject's left is on the left, and the front is up.
    assert list(map(str, user.viewer.scene.camera.orientation2d)) == ["up", "left"]
    user.choose(user.panel.form.task, "learn")
    user.panel.form.count.setValue(3)
    user.viewer.dims.roll()
    user.viewer.reset_view()
    labels = user.settle().labels
    assert labels.shape == (1, 30, 8)
    assert {0, 1, 2} >= set(labels.ravel()) != {0}


def test_saving_keeps_the_history_and_the_strokes_that_are_made_meanwhile(
    opening, tmp_path, monkeypatch
):
    path, _ = fields.image(tmp_path)
    user, may_end = opening(path), threading.Event()
    monkeypatch.setattr(previewer, "save", lambda *_, **__: may_end.wait() and (path, path))
    user.paint(1, (10, 10), (10, 20))
    user.paint(2, (30, 10), (30, 20))
    user.click(user.panel.save_button)
    marks = zarr.open_array(tmp_path / "field.zarr.mfdask" / "marks.zarr")
    try:
        user.paint(3, (50, 10), (50, 20))
        user.pause()
        assert marks[10::20, 15].tolist() == [1, 2, 0]
    finally:
        may_end.set()
    user.wait(user.panel.save_button.isEnabled)
    assert marks[10::20, 15].tolist() == [1, 2, 3]
    for _ in range(2):
        user.viewer.layers["marks"].undo()
    user.pause()
    assert marks[10::20, 15].tolist() == [1, 0, 0]


def test_strokes_that_cannot_be_saved_do_not_block_the_next_file(opening, tmp_path):
    path, _ = fields.image(tmp_path)
    (tmp_path / "field.zarr.mfdask").touch()
    user = opening(path)
    user.paint(1, (10, 10), (10, 20))
    user.panel.open(str(fields.line(tmp_path)[0]))
    user.pause()
    assert user.panel.message.text().startswith("Error: ")
    assert user.panel.canvas.field.placement.shape == (600,)
    (tmp_path / "field.zarr.mfdask").unlink()
    user.viewer.layers.remove("line.npy")
    user.pause()
    assert zarr.open_array(tmp_path / "field.zarr.mfdask" / "marks.zarr")[10, 15] == 1


def test_a_late_message_of_the_compiler_leaves_the_final_status(opening, tmp_path):
    user = opening(fields.image(tmp_path)[0])
    user.settle()
    logging.getLogger("mfdask.compiled").warning("Compiling…")
    user.pause()
    assert user.panel.is_settled
    assert user.panel.status.text().startswith("Paint a few strokes")


def test_a_field_that_is_open_twice_shows_all_its_strokes(opening, tmp_path):
    path, _ = fields.image(tmp_path)
    user = opening(path)
    user.panel.open(str(path))
    user.pause()
    user.paint(2, (20, 10), (20, 20))
    user.viewer.layers.remove("field.zarr [1]")
    user.pause()
    assert np.asarray(user.viewer.layers["marks"].data)[20, 15] == 2


def assert_strokes_land(user, start, end):
    user.pause()
    user.viewer.layers["marks"].brush_size = 1
    user.paint(1, start, end)
    user.pause()
    field = user.panel.canvas.field
    found = np.argwhere(zarr.open_array(field.folder / "marks.zarr")[:])
    assert (tuple(found[0]), tuple(found[-1])) == (start, end)
    np.testing.assert_allclose(colour_on_screen(user, start), distinct_colours([0])[0], atol=1)
    assert user.panel.canvas.in_view()[-2:] == field.placement.whole[-2:]


def write_with_units(path, shape, units):
    """Write a field whose pixels are cubes of 1 mm."""
    steps = {"mm": 1.0, "um": 1000.0}
    axes = zip("zyx"[-len(shape) :], shape, units, strict=True)
    coords = {
        dim: (dim, steps[unit] * np.arange(5, 5 + n), {"units": unit}) for dim, n, unit in axes
    }
    xr.DataArray(np.random.default_rng(0).random(shape), coords, name="a").to_netcdf(path)
    return path


def test_strokes_land_on_a_field_whose_axes_have_different_units(opening, tmp_path):
    user = opening(write_with_units(tmp_path / "a.nc", (9, 30, 40), ["mm", "mm", "um"]))
    assert_strokes_land(user, (6, 10, 12), (6, 10, 20))


def test_a_second_file_is_shown_and_painted_whatever_the_first_is(opening, tmp_path):
    mfdask.label(fields.volume(tmp_path)[0], 3, output=tmp_path / "labels.zarr")
    user = opening(tmp_path / "labels.zarr")
    assert user.point_at((9, 20, 20))
    user.viewer.dims.roll()
    user.panel.open(str(write_with_units(tmp_path / "a.nc", (30, 40), ["mm", "mm"])))
    user.pause()
    assert user.panel.previewing.isChecked()
    assert_strokes_land(user, (10, 12), (10, 20))


def test_a_layer_with_a_smaller_unit_does_not_move_the_strokes(opening, tmp_path):
    user = opening(write_with_units(tmp_path / "a.nc", (30, 40), ["mm", "mm"]))
    user.viewer.add_image(np.eye(2), scale=[0.01, 0.01], units=["um", "um"])
    user.pause()
    assert not user.panel.message.text()
    user.viewer.reset_view()
    assert_strokes_land(user, (10, 12), (10, 20))


def test_a_result_under_another_field_has_no_row(opening, tmp_path):
    path, _ = fields.image(tmp_path)
    mfdask.label(path, 3, output=tmp_path / "labels.zarr")
    user = opening(tmp_path / "labels.zarr")
    assert user.point_at((20, 20))
    user.panel.open(str(path))
    assert user.point_at((20, 20)) == {}


def test_a_stack_of_maps_is_not_offered_grains(opening, tmp_path):
    """The job would join the maps into one volume."""
    one = xr.open_zarr(fields.crystal(tmp_path)[0], consolidated=False)
    xr.concat([one, one], "z").to_zarr(tmp_path / "two.zarr", consolidated=False)
    user = opening(tmp_path / "two.zarr", each="z")
    assert user.panel.canvas.field.source.kind == "orientation"
    assert user.panel.form.task.findData("grains") == -1


def test_the_brush_reaches_every_corner_of_a_huge_field(opening, tmp_path):
    shape = 500, 6000, 9000
    zarr.create_array(tmp_path / "a.zarr", shape=shape, chunks=(16, 256, 256), dtype="u1")
    user = opening(tmp_path / "a.zarr")
    corners = [(0, 100, 8900), (499, 5900, 100)]
    for corner in corners:
        user.look_at(corner, side=150)
        user.paint(5, corner, corner)
    user.pause()
    marks = zarr.open_array(tmp_path / "a.zarr.mfdask" / "marks.zarr")
    assert [marks[corner] for corner in corners] == [5, 5]
    assert marks.nchunks_initialized <= 8
    # The layer has moved since these strokes, so it must have forgotten them.
    user.look_at(corners[0], side=150)
    for _ in corners:
        user.viewer.layers["marks"].undo()
    user.pause()
    assert [marks[corner] for corner in corners] == [5, 5]
    assert user.viewer.layers["marks"].mode == "paint"
    user.viewer.layers["a.zarr"].visible = False
    user.viewer.dims.ndisplay = 3
    user.pause()
    assert not user.panel.message.text()


def test_grains_through_naparis_own_menus(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    package, name = project["entry-points"]["napari.manifest"]["mfdask"].split(":")
    viewer, plugins = napari.Viewer(), npe2.PluginManager.instance()
    if "mfdask" not in plugins:
        plugins.register(str(files(package) / name))
    dock, panel = viewer.window.add_plugin_dock_widget("mfdask")
    user, (path, truth) = User(viewer, panel), fields.crystal(tmp_path)
    try:
        viewer.open(path, plugin="mfdask")
        count = len(np.unique(user.settle().labels))
        assert count == len(np.unique(truth))
        pixel = fields.inner_pixels(truth, 2, 1)[0]
        assert int(user.point_at(pixel)["pixels"]) == pytest.approx((truth == 2).sum(), rel=0.05)
        panel.form.threshold.setValue(45)
        merged = len(np.unique(user.settle().labels))
        assert merged < count

        # The job's own error appears as it is, without a traceback.
        file = tmp_path / "field.zarr.mfdask" / "grains.toml"
        file.parent.mkdir()
        file.write_text("treshold = 3", encoding="utf-8")
        assert user.finish(panel.run_button).startswith(f"Error: {file}: unknown key 'treshold'")
        file.unlink()
        assert user.finish(panel.run_button).startswith("Wrote")
        result = xr.open_zarr(file.with_suffix(".zarr"))
        assert result.sizes["grain"] == merged
        assert user.point_at(pixel)["grain"] == str(result["grain_id"].values[tuple(pixel)])
        np.testing.assert_array_equal(np.asarray(viewer.layers["kam"].data), result["kam"])
        colours = [viewer.layers["grain_id"].get_color(n)[:3] * 255 for n in range(20)]
        np.testing.assert_allclose(colours, distinct_colours(np.arange(20)), atol=0.5)

        # Without its panel, nothing is left to paint on.
        user.choose(panel.form.task, "marks")
        user.wait(lambda: "marks" in viewer.layers)
        viewer.window.remove_dock_widget(dock)
        assert "marks" not in viewer.layers
    finally:
        viewer.close()


def test_the_result_of_a_region_lies_in_its_place_on_the_input(opening, tmp_path):
    path, _ = fields.volume(tmp_path)
    result = mfdask.label(path, 3, region="z=4:12,x=20:50", output=tmp_path / "part.zarr")
    user = opening(tmp_path / "part.zarr")
    assert [layer.name for layer in user.viewer.layers] == ["field.zarr", "labels", "marks"]
    assert user.point_at((9, 7, 45))["label"] == str(result["labels"].values[5, 7, 25])
    assert user.point_at((9, 7, 19)) == {}
    assert user.panel.canvas.preview is None


def test_errors_are_plain_messages(opening, tmp_path, monkeypatch):
    path, _ = fields.line(tmp_path)
    (tmp_path / "file").touch()
    user = opening(path, folder=tmp_path / "file" / "folder")
    user.paint(1, (30,), (40,))
    user.pause()
    assert user.panel.message.text().startswith(f"Error: {tmp_path / 'file'}")
    # The stroke is saved as soon as that is possible.
    (tmp_path / "file").unlink()
    user.pause()
    assert zarr.open_array(tmp_path / "file" / "folder" / "marks.zarr")[35] == 1

    dialog = "mfdask.viewer.panel.QFileDialog.getOpenFileName"
    monkeypatch.setattr(dialog, lambda *_: (str(tmp_path / "absent.png"), ""))
    user.click(user.panel.open_button)
    assert user.panel.message.text() == f"Error: {tmp_path / 'absent.png'}: no such file or folder"

    outcome = CliRunner().invoke(main, ["view", str(tmp_path / "absent.png")])
    assert (outcome.exit_code, outcome.stderr.count("\n")) == (2, 1)
    if sys.platform == "linux":
        for name in {"DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"} & os.environ.keys():
            monkeypatch.delenv(name)
        assert "there is no display" in CliRunner().invoke(main, ["view", str(path)]).stderr


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks read /proc")
def test_a_small_run_of_the_benchmark_prints_its_table(capsys, monkeypatch):
    monkeypatch.chdir(ROOT)
    view.main(["--small", "--only", "value"])
    assert capsys.readouterr().out.splitlines()[-1].startswith("| 256³, by value |")
