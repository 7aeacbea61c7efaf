"""A small file of a study is one call, which may run twice at once, or long after the study."""

import shutil
import threading

import cloudpickle
import numpy as np
import pytest
import xarray as xr

import mfdask
from mfdask import InputError
from mfdask.engine import executors
from mfdask.engine.distributed_executor import _DistributedBatch
from mfdask.labelling.final_state import WriteLabels
from mfdask.storage import Location
from tests.operations.faults import Crash, stopping_after
from tests.operations.helpers import PATIENCE, contents, threaded_cluster, until
from tests.operations.test_s3 import bucket, endpoint, stored  # noqa: F401

LISTED = ["a.zarr", "b.zarr", "model.zarr", "study.json", "table.csv"]


@pytest.fixture
def run(job):
    for name in ("a.npy", "b.npy"):
        shutil.copy("field.npy", name)
    usual = {"priors": "priors.npy", "output": "study", "each": "file", "chunks": 32}
    return lambda **more: mfdask.label(["a.npy", "b.npy"], **usual | more)


@pytest.fixture(params=["disk", "S3"])
def folder(request, job):
    if request.param == "disk":
        return Location.of("study")
    return request.getfixturevalue("bucket") / "study"


def test_a_file_whose_worker_hangs_is_done_by_another(run, folder, expected, monkeypatch):
    monkeypatch.setattr(executors, "SILENT_SECONDS", 0.5)
    first, go_on, write = threading.Lock(), threading.Event(), WriteLabels.__call__

    def hanging(task, chunk):
        if first.acquire(blocking=False):
            go_on.wait(PATIENCE)
        return write(task, chunk)

    monkeypatch.setattr(WriteLabels, "__call__", hanging)
    with threaded_cluster(2) as cluster:
        try:
            run(output=folder.url, scheduler=cluster)
        finally:
            go_on.set()
        until(lambda: not any(each.state.executing for each in cluster.workers.values()))
    for name in ("a.zarr", "b.zarr"):
        np.testing.assert_array_equal(xr.open_zarr((folder / name).url)["labels"], expected)


def test_a_late_worker_does_not_reach_the_next_study(run, folder, cluster, monkeypatch):
    calls, start = [], _DistributedBatch.start

    def noted(batch, new):
        calls.extend(each for each in new.values() if b"_rows_of_job" in cloudpickle.dumps(each))
        start(batch, new)

    monkeypatch.setattr(_DistributedBatch, "start", noted)
    run(output=folder.url, scheduler=cluster, variant="nearest")
    late, _ = calls
    run(output=folder.url, scheduler=cluster, overwrite=True)
    assert folder.names() == LISTED
    result = stored(folder / "a.zarr")
    late(None)
    assert stored(folder / "a.zarr") == result
    run(output=folder.url, scheduler=cluster, resume=True)
    assert folder.names() == LISTED


def test_workers_keep_finished_results_and_checkpoints(job, run, cluster, monkeypatch):
    run(workers=1)
    result = contents(job.folder / "study/a.zarr")
    shutil.rmtree("study/b.zarr")
    with stopping_after(1), pytest.raises(Crash):
        job.run("b.npy", priors="study/model.zarr", output="study/b.zarr", table=True)
    written, write = [], WriteLabels.__call__
    monkeypatch.setattr(WriteLabels, "__call__", lambda *a: written.append(1) or write(*a))
    run(scheduler=cluster, resume=True)
    assert len(written) == 6
    assert contents(job.folder / "study/a.zarr") == result
    assert Location.of("study").names() == LISTED


def test_what_a_user_added_to_a_result_is_not_replaced(job, run, cluster):
    run()
    (notes := job.folder / "study/a.zarr/notes.txt").write_text("mine")
    with (
        pytest.warns(UserWarning, match="an old result is kept"),
        pytest.raises(InputError, match=r"1 of 2 files failed.*\n.*holds notes.txt"),
    ):
        run(scheduler=cluster, overwrite=True)
    assert notes.read_text() == "mine"


def test_a_result_that_cannot_be_published_does_not_stop_the_others(run, cluster, monkeypatch):
    move = Location.move_to

    def refusing(source, target):
        if target.name == "a.zarr":
            raise PermissionError("it is in use")
        move(source, target)

    monkeypatch.setattr(Location, "move_to", refusing)
    with pytest.raises(InputError, match=r"1 of 2 files failed.*\n  a.npy: it is in use"):
        run(scheduler=cluster)
