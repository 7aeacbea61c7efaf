"""A worker that wakes after its job has ended changes nothing of another job or of a result."""

import os
from contextlib import contextmanager, suppress
from unittest import mock

import dask.array as da
import numpy as np
import pytest
import xarray as xr

from mfdask.labelling.final_state import WriteLabels
from mfdask.storage import Location
from tests.operations.faults import Crash, stopping_after
from tests.operations.test_s3 import bucket, endpoint, stored  # noqa: F401


@pytest.fixture(params=["disk", "S3"])
def output(request, job):
    if request.param == "disk":
        return Location.of(job.output)
    return request.getfixturevalue("bucket") / "out.zarr"


@contextmanager
def late_writes():
    """Yield a function that repeats all that was written inside, but for the files at the top."""
    writes, write = [], Location.write

    def noted(file, content):
        if not file.parent.name.endswith(".partial"):
            writes.append((file, bytes(content)))
        write(file, content)

    def wake():
        assert any("labels" in file.url for file, _ in writes)
        for file, content in writes:
            with suppress(FileNotFoundError):
                write(file, content)

    with mock.patch.object(Location, "write", noted):
        yield wake


@pytest.mark.parametrize("when", ["in the first pass", "when the labels are written"])
def test_a_late_worker_does_not_reach_the_next_job(job, output, expected, monkeypatch, when):
    with late_writes() as wake:
        job.run(output=output.url, priors=np.load("priors.npy")[::-1])
    written, write = [], WriteLabels.__call__

    def waking(task, chunk):
        written.append(chunk.index)
        if len(written) == 6:
            wake()
        return write(task, chunk)

    if when == "when the labels are written":
        monkeypatch.setattr(WriteLabels, "__call__", waking)
    with stopping_after(int(when == "in the first pass"), wake):
        job.run(output=output.url, overwrite=True)
    np.testing.assert_array_equal(xr.open_zarr(output.url)["labels"], expected)
    assert not any(".partial" in name for name in output.parent.names())


@pytest.mark.parametrize("flag", ["resume", "overwrite"])
def test_what_a_late_worker_leaves_blocks_no_job(job, output, flag):
    with late_writes() as wake:
        job.run(output=output.url, chunks=96)
    result = stored(output)
    wake()
    assert stored(output) == result
    job.run(output=output.url, chunks=96, **{flag: True})
    assert not any(".partial" in name for name in output.parent.names())


def test_the_workers_of_a_resumed_job_write_what_those_of_its_first_run_did(job):
    options = {"soft": True, "table": True, "objects": True}
    written, write = {}, Location.write

    def compared(file, content):
        if {"state", "c"} & set(file.path.parts):
            assert written.setdefault(file.url, bytes(content)) == bytes(content)
        write(file, content)

    with mock.patch.object(Location, "write", compared):
        with mock.patch("mfdask.jobs.life_cycle.deliver", side_effect=Crash), pytest.raises(Crash):
            job.run(**options)
        for entry in job.partial.glob("*/journal/write/*"):
            entry.unlink()
        job.run(resume=True, workers=3, **options)


def test_the_temporary_file_of_a_killed_worker_is_not_published(job, monkeypatch):
    write = WriteLabels.__call__

    def leaving_a_file(task, chunk):
        (task.arrays["labels"].location.path / f".{'0' * 32}").touch()
        return write(task, chunk)

    monkeypatch.setattr(WriteLabels, "__call__", leaving_a_file)
    job.run()
    assert not list(job.output.rglob(".*"))


def test_a_computed_input_is_copied_and_no_copy_is_left(job, output, expected):
    stale = Location(f"{output}.partial")
    stale.make_folder()
    (stale / "copy-0123456789ab" / "values").write(b"from a late worker")
    values = da.from_array(np.load("field.npy"), (8, 40, 3))
    result = job.run(values * (values.max() > -9), output=output.url)
    np.testing.assert_array_equal(result["labels"], expected)
    assert not stale.exists()


def test_a_folder_is_deleted_although_a_late_worker_adds_a_file(tmp_path, monkeypatch):
    late, rmdir = [tmp_path / "state" / "late"], os.rmdir
    late[0].parent.mkdir()
    monkeypatch.setattr(os, "rmdir", lambda *a, **k: (late and late.pop().touch(), rmdir(*a, **k)))
    Location.of(tmp_path / "state").remove()
    assert (late, list(tmp_path.iterdir())) == ([], [])
