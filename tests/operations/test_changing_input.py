"""An input that changes during a job, and stores that have lost a part."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import mfdask
from mfdask import InputError
from mfdask.engine.survey import Surveyor
from mfdask.io.export import npy
from mfdask.jobs.workspace import Workspace
from pipelines import generated
from tests.operations.faults import Crash, stopping_after
from tests.operations.helpers import invoke


def before(monkeypatch, owner, name, action):
    """Do `action` once, when the job comes to this function."""
    function, pending = getattr(owner, name), [action]

    def wrapped(*arguments, **keywords):
        if pending:
            pending.pop()()
        return function(*arguments, **keywords)

    monkeypatch.setattr(owner, name, wrapped)


def after_the_survey(monkeypatch, action):
    before(monkeypatch, Workspace, "_make_folders", action)


def rename_store():
    Path("field.zarr").rename("moved.zarr")


@pytest.mark.parametrize("moment", ["before the survey", "after it", "after the first pass"])
def test_a_store_that_is_renamed(job, expected, monkeypatch, moment):
    zarr.create_array("field.zarr", data=np.load("field.npy"), chunks=(32, 32, 3))
    if moment == "before the survey":
        before(monkeypatch, Surveyor, "sample", rename_store)
    elif moment == "after it":
        after_the_survey(monkeypatch, rename_store)
    with stopping_after(1, rename_store), pytest.raises(InputError, match="moved or deleted while"):
        job.run("field.zarr")
    assert not job.output.exists()
    np.testing.assert_array_equal(job.run("moved.zarr", resume=True)["labels"], expected)


def test_a_store_that_is_renamed_under_xarray(job, monkeypatch):
    invoke("convert", "field.npy", "field.zarr")
    after_the_survey(monkeypatch, rename_store)
    with pytest.raises(InputError, match="the input was changed"):
        job.run(xr.open_zarr("field.zarr")["field"])


@pytest.mark.parametrize("name", ["field.npy", "mask.npy"])
@pytest.mark.parametrize("options", [{}, {"variant": "apss"}], ids=["first pass", "a later pass"])
def test_a_rewritten_file_never_gets_into_the_checkpoint(job, monkeypatch, name, options):
    np.save("mask.npy", np.ones((64, 96)))
    options = options | {"mask": "mask.npy", "tolerance": 0.01}
    unbroken, sound, status = job.run(output=None, **options), np.load(name), Path(name).stat()

    def rewrite():
        np.save(
            name,
            sound
            * (np.arange(len(sound)) > 40).reshape(-1, *[1] * (sound.ndim - 1)).astype(sound.dtype),
        )
        # Some programs keep the time of a file that they rewrite.
        os.utime(name, ns=(status.st_atime_ns, status.st_mtime_ns))

    if "variant" not in options:
        after_the_survey(monkeypatch, rewrite)
    with stopping_after(1, rewrite), pytest.raises(InputError, match=r"changed \(in the part \[0:"):
        job.run(**options)
    np.save(name, sound)
    xr.testing.assert_equal(job.run(resume=True, **options), unbroken)


def test_grains_of_a_rewritten_file(job, monkeypatch):
    first, second = (generated.orientations((24, 32), count, 4, 0.5).field for count in (4, 5))
    np.save("map.npy", first)
    with stopping_after(1, lambda: np.save("map.npy", second)):
        outcome = invoke("grains", "map.npy", "out.csv", "--symmetry", "m-3m")
    assert (outcome.exit_code, "map.npy was changed" in outcome.stderr) == (2, True)
    assert not Path("out.csv").exists()


def test_converting_a_store_while_a_chunk_of_it_is_written(job, monkeypatch):
    array = zarr.create_array("field.zarr", data=np.load("field.npy"), chunks=(32, 32, 3))
    before(monkeypatch, npy, "write_raw", lambda: array.__setitem__(slice(32), 7))
    outcome = invoke("convert", "field.zarr", "copy.npy")
    assert (outcome.exit_code, "was changed while" in outcome.stderr) == (2, True)
    assert job.left() == ["field.zarr"]


def test_another_array_may_be_added_to_the_store(job, expected):
    invoke("convert", "field.npy", "field.zarr")

    def add():
        zarr.create_array("field.zarr/other", data=np.ones(3), dimension_names=["n"])
        Path("field.zarr/field/Thumbs.db").touch()

    with stopping_after(1, add):
        np.testing.assert_array_equal(job.run("field.zarr")["labels"], expected)


def test_a_cleaned_map_takes_no_quality_from_a_file_that_is_now_another(job):
    for count in (4, 5):
        np.save("map.npy", generated.orientations((24, 32), count, 4, 0.5).field)
        invoke("convert", "map.npy", "map.ctf", "--symmetry", "m-3m", "--overwrite")
        if count == 4:
            invoke("grains", "map.ctf", "out.zarr")
        outcome = invoke("convert", "out.zarr", f"clean{count}.ctf")
        assert (outcome.exit_code, "is now another map" in outcome.stderr) == (0, count == 5)


@pytest.fixture
def half_black(job):
    image = np.load("field.npy")
    image[:32] = 0
    np.save("field.npy", image)
    assert invoke("convert", "field.npy", "field.zarr", "--chunks", 32).exit_code == 0
    return image


@pytest.mark.parametrize("lost", ["c/0/0/0", "c/1/2/0", "c"])
def test_a_field_that_has_lost_a_chunk_is_refused(job, half_black, lost):
    np.testing.assert_array_equal(mfdask.open("field.zarr"), half_black)
    Path("field.zarr/field", lost).rename("elsewhere")
    for words in (["info"], ["label", "--priors", 2], ["convert"]):
        outcome = invoke(*words, "field.zarr", *["out.zarr"] * (words != ["info"]))
        assert (outcome.exit_code, f"lost the chunk field/{lost}" in outcome.stderr) == (2, True)


def test_a_copy_by_xarray_may_leave_out_empty_chunks(job, half_black):
    xr.open_zarr("field.zarr").to_zarr("copy.zarr", consolidated=False, write_empty_chunks=False)
    assert not Path("copy.zarr/field/c/0/0/0").exists()
    np.testing.assert_array_equal(mfdask.open("copy.zarr"), half_black)


@pytest.mark.parametrize("lost", ["labels/c/1/1", "priors/c/0/0"])
def test_a_result_that_has_lost_a_chunk_is_refused_and_can_be_replaced(job, expected, lost):
    job.run()
    (job.output / lost).unlink()
    for words in (["convert", "out.zarr", "out.png"], job.words("--resume")):
        outcome = invoke(*words)
        assert (outcome.exit_code, f"lost the chunk {lost}" in outcome.stderr) == (2, True)
    np.testing.assert_array_equal(job.run(resume=True, overwrite=True)["labels"], expected)


def test_an_ome_zarr_that_has_lost_a_chunk_is_refused(job):
    job.run(output="out.ome.zarr")
    shutil.rmtree("out.ome.zarr/0/c")
    with pytest.raises(InputError, match="lost the chunk 0/c/0/0"):
        mfdask.open("out.ome.zarr")


def test_what_a_file_manager_leaves_changes_nothing(job, expected):
    def litter(root):
        for folder in [root, *filter(Path.is_dir, root.rglob("*"))]:
            shadows = [f"._{entry.name}" for entry in folder.iterdir()]
            for name in ("Thumbs.db", "desktop.ini", "Desktop.ini", ".DS_Store", *shadows):
                (folder / name).write_bytes(b"\0\5\x16\7")

    invoke("convert", "field.npy", "field.zarr")
    with stopping_after(1), pytest.raises(Crash):
        job.run("field.zarr")
    litter(job.partial)
    litter(job.folder / "field.zarr")
    np.testing.assert_array_equal(job.run("field.zarr", resume=True)["labels"], expected)
    litter(job.output)
    job.run(overwrite=True)
    assert job.left() == ["field.zarr", "out.zarr"]
