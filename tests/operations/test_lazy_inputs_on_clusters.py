"""Dask arrays as inputs on a distributed scheduler, whose workers may fail to compute them."""

import sys
import threading

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, get_worker

from mfdask import InputError
from mfdask.engine import executors
from mfdask.engine.distributed_executor import Distributed
from mfdask.io.arrays.recut import RecutArray
from mfdask.storage import Location
from tests.operations.helpers import (
    PATIENCE,
    invoke,
    is_on,
    threaded_cluster,
    until,
)


def lazy_field(read, monkeypatch):
    """Return the job's field as one graph, whose blocks pass through `read`."""
    # The graph is pickled, so it must find `read` by its name.
    monkeypatch.setattr(sys.modules[__name__], "_read", read, raising=False)
    values = da.from_array(np.load("field.npy"), (16, 32, 3))
    values = values.map_blocks(read_as_patched, meta=values)
    return values * (values.max() > -9)


def read_as_patched(block):
    return globals()["_read"](block)


@pytest.mark.parametrize("scheduler", [None, "threads"])
def test_a_persisted_input_is_not_sent_again(job, cluster, expected, monkeypatch, scheduler):
    sent, submit = [], Distributed.submit
    monkeypatch.setattr(Distributed, "submit", lambda *a: (sent.extend(a[1]), submit(*a)))
    values = np.load("field.npy")
    with Client(cluster):
        result = job.run(da.from_array(values, (32, 48, 3)).persist(), scheduler=scheduler)
    np.testing.assert_array_equal(result["labels"], expected)
    assert any(call.inputs for call in sent) == (scheduler is None)
    assert all(len(call.content) < values.nbytes / 4 for call in sent)


@pytest.mark.parametrize("fault", ["frozen", "without the mount", "hangs in a write"])
def test_a_lazy_input_is_computed_without_a_faulty_worker(job, expected, monkeypatch, said, fault):
    # Where no worker hangs, a slow one must not be blamed.
    silence = PATIENCE if fault == "without the mount" else 1.5
    monkeypatch.setattr(executors, "SILENT_SECONDS", silence)
    go_on, write, writers = threading.Event(), RecutArray.write, []

    def read(block):
        if block.size and is_on(address):
            if fault == "without the mount":
                raise FileNotFoundError("/mnt/scan")
            if fault == "frozen":
                worker = get_worker()
                worker.loop.add_callback(worker.periodic_callbacks["heartbeat"].stop)
                go_on.wait(PATIENCE)
        return block

    def hanging(*arguments):
        if fault == "hangs in a write":
            # Dask may give all the writes to one worker, so the first to write is the faulty one.
            writers.append(get_worker().address)
            if is_on(writers[0]):
                go_on.wait(PATIENCE)
        write(*arguments)

    monkeypatch.setattr(RecutArray, "write", hanging)
    field = lazy_field(read, monkeypatch)
    with threaded_cluster(2) as cluster:
        address = cluster.workers[0].address
        try:
            result = job.run(field, scheduler=cluster, workers=None)
        finally:
            go_on.set()
    (line,) = (line for line in said().splitlines() if "compute the rest of the input" in line)
    assert (writers[0] if writers else address) in line
    np.testing.assert_array_equal(result["labels"], expected)


def test_a_lazy_input_that_no_worker_can_read(job):
    values = da.from_delayed(dask.delayed(np.load)("absent.npy"), (64, 96, 3), "f4")
    with threaded_cluster(2) as cluster, pytest.raises(FileNotFoundError, match="absent"):
        job.run(values / values.max(), scheduler=cluster, workers=None)


@pytest.mark.parametrize(
    "opened",
    [
        lambda: da.from_zarr("field.zarr/field"),
        lambda: xr.open_zarr("field.zarr")["field"] + 0,
        lambda: xr.open_zarr("field.zarr", chunks=None)["field"],
    ],
    ids=["Dask", "computed", "xarray"],
)
def test_a_store_that_a_worker_cannot_see_is_not_read_as_empty(job, cluster, monkeypatch, opened):
    invoke("convert", "field.npy", "field.zarr")
    field, exists, address = opened(), Location.exists, cluster.workers[0].address
    monkeypatch.setattr(
        Location, "exists", lambda it: exists(it) and not ("field" in it.name and is_on(address))
    )
    with pytest.raises(InputError, match=r"cannot see \S+field\S*; the input must be"):
        job.run(field, scheduler=cluster)


def test_a_lazy_input_is_computed_by_workers_that_replace_the_good_ones(job, expected, monkeypatch):
    go_on, get, graphs = threading.Event(), Client.get, []

    def read(block):
        if block.size and is_on(blind.address):
            raise FileNotFoundError("/mnt/scan")
        if block.size and is_on(good.address):
            go_on.wait(PATIENCE)
        return block

    def replacing_the_good_worker(*arguments, **options):
        graphs.append(get(*arguments, **options))
        if len(graphs) == 2:
            cluster.scale(3)
            until(lambda: len(cluster.scheduler.running) == 3)
            cluster.sync(good.close, executor_wait=False)
        return graphs[-1]

    monkeypatch.setattr(Client, "get", replacing_the_good_worker)
    field = lazy_field(read, monkeypatch)
    with threaded_cluster(2) as cluster:
        blind, good = cluster.workers.values()
        try:
            result = job.run(field, scheduler=cluster, workers=None)
        finally:
            go_on.set()
    np.testing.assert_array_equal(result["labels"], expected)


def test_a_late_error_from_an_avoided_worker_does_not_end_the_job(job, expected, monkeypatch):
    get, graphs = Client.get, []

    def read(block):
        if block.size and is_on(blind):
            raise FileNotFoundError("/mnt/scan")
        return block

    def with_a_late_error(client, *arguments, **options):
        graphs.append(futures := get(client, *arguments, **options))
        if len(graphs) == 2:
            client.gather(futures)
            client._handle_task_erred(futures[0].key, FileNotFoundError("/mnt/scan"), None)
        return futures

    monkeypatch.setattr(Client, "get", with_a_late_error)
    field = lazy_field(read, monkeypatch)
    with threaded_cluster(2) as cluster:
        blind = cluster.workers[0].address
        result = job.run(field, scheduler=cluster, workers=None)
    np.testing.assert_array_equal(result["labels"], expected)
