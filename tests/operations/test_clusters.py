"""Distributed schedulers, and what happens to their workers."""

import logging
import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from logging.handlers import BufferingHandler
from pathlib import Path
from unittest.mock import AsyncMock

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import Client, get_worker
from distributed.comm import CommClosedError

import mfdask
from mfdask import InputError
from mfdask.engine import executors
from mfdask.engine.choose_executor import executor
from mfdask.engine.clusters import connect
from mfdask.engine.distributed_executor import Distributed
from mfdask.internals.distributed import RareChecks, most_workers
from mfdask.io.ebsd import parser
from mfdask.io.ebsd.writers import printer
from mfdask.labelling.final_state import WriteLabels
from mfdask.labelling.tasks import Advance
from mfdask.storage import Location
from pipelines import generated
from tests.io.ebsd import files as ebsd_files
from tests.operations.faults import Crash, after_group, stopping_after
from tests.operations.helpers import (
    CHUNKS,
    PATIENCE,
    invoke,
    is_alive,
    is_on,
    listening,
    started,
    threaded_cluster,
    until,
    with_fault,
)
from tests.systems import WINE


def executed(cluster):
    return [worker.state.executed_count for worker in cluster.workers.values()]


@pytest.mark.parametrize("how", ["address", "client", "cluster", "current"])
def test_a_running_scheduler_is_used_and_left_running(job, cluster, expected, how):
    with Client(cluster, set_as_default=how == "current") as client:
        ways = {"address": cluster.scheduler_address, "client": client, "cluster": cluster}
        result = job.run(scheduler=ways.get(how))
        assert executed(cluster)[0] > 6
        assert client.submit(abs, -1).result() == 1
    np.testing.assert_array_equal(result["labels"], expected)


@pytest.mark.parametrize(("time_to_live", "seconds"), [("5 minutes", 10), ("20s", 2)])
def test_heartbeats_become_rare_but_keep_a_worker_alive(time_to_live, seconds):
    with (
        dask.config.set({"distributed.scheduler.worker-ttl": time_to_live}),
        threaded_cluster(1) as cluster,
        Client(cluster) as client,
    ):
        client.register_plugin(RareChecks())
        heartbeat = cluster.workers[0].periodic_callbacks["heartbeat"]
        until(lambda: heartbeat.callback_time == 1000 * seconds)
        assert client.submit(abs, -1).result() == 1


def test_a_worker_that_joins_late_gets_work_and_one_that_leaves_loses_none(
    job, cluster, expected, monkeypatch
):
    executors_used, batch = [], Distributed.batch
    monkeypatch.setattr(Distributed, "batch", lambda *a: executors_used.append(a[0]) or batch(*a))

    def join():
        cluster.scale(2)
        until(lambda: len(executors_used[0].roster.threads) == 2)

    counts = []

    def leave():
        # A small result reaches the driver before its worker has counted the task.
        until(lambda: not any(worker.state.executing for worker in cluster.workers.values()))
        counts.extend(executed(cluster))
        cluster.sync(cluster.workers[0].close_gracefully)

    with after_group(join), after_group(leave, skip=2):
        result = job.run(scheduler=cluster.scheduler_address)
    assert len(counts) == 2
    assert min(counts) > 0
    np.testing.assert_array_equal(result["labels"], expected)


def test_a_job_waits_for_the_first_worker(job, expected, said):
    with threaded_cluster(0) as cluster:
        late = threading.Thread(
            target=lambda: until(lambda: "Waiting for a worker" in said()) and cluster.scale(1)
        )
        late.start()
        result = job.run(scheduler=cluster.scheduler_address)
        late.join()
    np.testing.assert_array_equal(result["labels"], expected)


def test_an_error_in_a_task_arrives_clean(job, cluster):
    with stopping_after(CHUNKS), pytest.raises(Crash):
        job.run()
    file = next(job.partial.glob("*/state/*/0.1"))
    file.unlink()
    outcome = invoke(*job.words("--resume", "--scheduler", cluster.scheduler_address))
    assert outcome.exit_code == 2
    assert outcome.stderr.splitlines()[-1].startswith(f"Error: {file}: this part of the checkpoint")


def test_slices_are_parsed_and_a_cleaned_map_is_printed_on_the_workers(job, cluster, monkeypatch):
    threads = set()

    def noting_the_thread(function):
        return lambda *given: threads.add(threading.current_thread().name) or function(*given)

    Path("slices").mkdir()
    for z in range(3):
        euler = np.repeat(ebsd_files.angles(4, 2), 6, axis=1)
        ebsd_files.save(Path("slices"), f"s{z}.ctf", ebsd_files.ctf_text(euler))
    assert invoke("grains", "slices", "threads.ctf", "--z-step", 1).exit_code == 0
    monkeypatch.setattr(parser, "parse", noting_the_thread(parser.parse))
    monkeypatch.setattr(printer, "format_rows", noting_the_thread(printer.format_rows))
    flags = ["--z-step", 1, "--scheduler", cluster.scheduler_address]
    assert invoke("grains", "slices", "cluster.ctf", *flags).exit_code == 0
    assert Path("cluster.ctf").read_bytes() == Path("threads.ctf").read_bytes()
    assert threads
    assert [name for name in threads if "Dask-" not in name] == []


def test_workers_that_cannot_see_the_output(job, cluster, monkeypatch):
    exists = Location.exists

    def blind(location):
        return exists(location) and threading.current_thread() is threading.main_thread()

    blind.__module__, blind.__qualname__ = exists.__module__, exists.__qualname__
    monkeypatch.setattr(Location, "exists", blind)
    with pytest.raises(InputError, match="the workers cannot see"):
        job.run(scheduler=cluster.scheduler_address)
    assert job.left() == []


def test_a_scheduler_that_goes_away(job, cluster, expected):
    with after_group(cluster.close):
        outcome = invoke(*job.words("--scheduler", cluster.scheduler_address))
    assert outcome.exit_code == 1
    assert "Error: the scheduler is gone" in outcome.stderr
    np.testing.assert_array_equal(job.run(resume=True)["labels"], expected)


def test_a_scheduler_that_is_killed_causes_no_traceback(job, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "3s")
    loopback = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    file = ["--scheduler-file", "../dask.json"]
    dask_command = [sys.executable, "-m", "dask"]
    with (
        started([*dask_command, "scheduler", "--port=0", *file, *loopback]) as scheduler,
        started([*dask_command, "worker", "--no-nanny", "--nthreads=1", *file, *loopback]),
    ):
        until(lambda: Path(file[1]).exists() and Path(file[1]).stat().st_size)
        command = with_fault("pause", 1, job.words("--scheduler", file[1]))
        with started(command, stdin=subprocess.PIPE) as process:
            assert process.stdout.readline() == "paused\n"
            scheduler.kill()
            errors = process.communicate("\n", timeout=PATIENCE)[1]
    assert (process.returncode, "Traceback" in errors) == (1, False), errors
    assert "Error: the scheduler is gone" in errors


def test_a_message_to_a_scheduler_that_has_just_gone_causes_no_traceback(cluster):
    logged = BufferingHandler(capacity=1000)
    (of_dask := logging.getLogger("distributed")).addHandler(logged)
    with ExitStack() as stack:
        stack.callback(of_dask.removeHandler, logged)
        connection = connect(cluster.scheduler_address, None, workers=None, memory=None)
        stream = stack.enter_context(connection).client().scheduler_comm
        # The client learns of the loss from its own message, and not from the scheduler's silence.
        stream.comm.write = AsyncMock(side_effect=CommClosedError)
        stream.loop.add_callback(stream.send, {"op": "heartbeat-client"})
        until(stream.closed)
    assert [record.getMessage() for record in logged.buffer if record.exc_info] == []


def test_a_scheduler_that_is_not_there(job, closed_port):
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}),
        pytest.raises(InputError, match="cannot reach the scheduler at tcp"),
    ):
        job.run(scheduler=f"tcp://127.0.0.1:{closed_port}")
    assert job.left() == []


# Dask now and then leaves its socket to the dead worker for the garbage collector to close.
@pytest.mark.filterwarnings("ignore:Exception ignored.*<socket.socket")
def test_a_task_whose_worker_dies_is_tried_again(job, expected, said):
    mark = job.folder.parent / "died"

    def deadly(block, block_id=None):
        if block_id == (0, 0, 0) and not mark.exists():
            mark.touch()
            os._exit(1)
        return block

    values = da.from_array(np.load("field.npy"), (32, 48, 3))
    field = values.map_blocks(deadly, meta=values._meta)
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}):
        result = job.run(field, scheduler="processes")
    assert "Workers died while on one task" in said()
    np.testing.assert_array_equal(result["labels"], expected)


def test_processes_listen_on_loopback_and_end_with_a_killed_driver(job, expected):
    words = job.words("--scheduler", "processes", "--workers", 2, "--memory", "3GB")
    with started(with_fault("pause", 1, words), stdin=subprocess.PIPE) as process:
        assert process.stdout.readline() == "paused\n"
        driver = psutil.Process(process.pid)
        children = driver.children(recursive=True)
        assert len(children) >= 2
        # Wine does not say which process owns a socket.
        if not WINE:
            assert sum(bool(listening([child])) for child in children) == 2
            assert {address.ip for address in listening([driver, *children])} == {"127.0.0.1"}
        driver.kill()
        until(lambda: not any(map(is_alive, children)))
    np.testing.assert_array_equal(job.run(resume=True)["labels"], expected)


def test_a_scheduler_file_beside_a_job_file(job, cluster, expected):
    Path("jobs").mkdir()
    with Client(cluster, set_as_default=False) as client:
        client.write_scheduler_file("jobs/dask.json")
    Path("jobs/job.toml").write_text(
        'input = "../field.npy"\noutput = "../out.zarr"\npriors = "../priors.npy"\n'
        'scheduler = "dask.json"\n'
    )
    assert invoke("run", "jobs/job.toml").exit_code == 0
    assert executed(cluster)[0] > 0
    np.testing.assert_array_equal(job.labels(), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "start the scheduler first"), ("", "holds no address"), ("[1]", "holds no address")],
)
def test_a_bad_scheduler_file_is_refused_at_once(job, content, message):
    file = job.folder.parent / "dask.json"
    if content is not None:
        file.write_text(content)
    with pytest.raises(InputError, match=f"dask.json: .*{message}"):
        job.run(scheduler=file)
    assert job.left() == []


def test_a_runner_of_dask_jobqueue(job, cluster, expected):
    from dask_jobqueue.runner import BaseRunner, Role

    class Runner(BaseRunner):
        async def get_role(self):
            return Role.client

        async def get_scheduler_address(self):
            return cluster.scheduler_address

        async def before_client_start(self):
            # Otherwise the runner would end the fixture's scheduler when it closes.
            await self.scheduler_comm.close_rpc()
            self.scheduler_comm = None

    with Runner() as runner:
        result = job.run(scheduler=runner)
        assert executed(cluster)[0] > 6
    np.testing.assert_array_equal(result["labels"], expected)


@pytest.mark.parametrize("by_address", [False, True])
def test_a_job_inside_a_task_does_not_wait_for_its_own_cluster(job, cluster, expected, by_address):
    priors = np.load("priors.npy")
    scheduler = cluster.scheduler_address if by_address else None
    fields = xr.DataArray([np.load("field.npy")] * 2, dims=("time", "y", "x", "c")).chunk(time=1)

    def label_one(block):
        labels = mfdask.label(block.isel(time=0), priors, scheduler=scheduler)["labels"]
        return labels.expand_dims("time")

    template = fields.isel(c=0).astype(np.int16)
    with Client(cluster) as client:
        future = client.compute(xr.map_blocks(label_one, fields, template=template).data)
        np.testing.assert_array_equal(future.result(timeout=PATIENCE), [expected] * 2)


def test_an_idle_worker_takes_over_from_a_slow_one(job, monkeypatch):
    field, priors, _ = generated.colours((32 * 16, 32), 12, 4, 0.2)
    threads, write = {}, WriteLabels.__call__

    def slow(task, chunk):
        threads[chunk.index[0]] = threading.get_ident()
        if chunk.index[0] == 0:
            until(lambda: 7 in threads)
        time.sleep(0.05)
        return write(task, chunk)

    expected = mfdask.label(field, priors)
    monkeypatch.setattr(WriteLabels, "__call__", slow)
    with threaded_cluster(2) as cluster:
        result = job.run(field, priors=priors, output=None, scheduler=cluster, workers=None)
    assert threads[0] != threads[7]
    xr.testing.assert_identical(result, expected)


def test_the_work_of_a_worker_that_hangs_goes_to_an_idle_one(job, expected, monkeypatch, said):
    monkeypatch.setattr(executors, "SILENT_SECONDS", 0.5)
    hung, go_on, advance = [], threading.Event(), Advance.__call__

    def hanging(task, chunk):
        if chunk.index == (0, 0) and not hung:
            hung.append(get_worker().address)
            go_on.wait(PATIENCE)
        return advance(task, chunk)

    monkeypatch.setattr(Advance, "__call__", hanging)
    with threaded_cluster(2) as cluster:
        try:
            result = job.run(scheduler=cluster, workers=None)
        finally:
            go_on.set()
    assert f"There is no news from {hung[0]}" in said()
    np.testing.assert_array_equal(result["labels"], expected)


def test_the_log_names_the_only_worker_while_it_hangs(job, cluster, monkeypatch, said):
    monkeypatch.setattr(executors, "SILENT_SECONDS", 0.5)
    line, advance = f"Waiting for news from {cluster.workers[0].address}", Advance.__call__

    def hanging(task, chunk):
        until(lambda: said().count(line) > 1)
        return advance(task, chunk)

    monkeypatch.setattr(Advance, "__call__", hanging)
    job.run(scheduler=cluster, chunks=96)


@pytest.mark.parametrize("lack", ["the input", "the output", "mfdask"])
def test_a_job_goes_on_without_a_worker_that_lacks_something(
    job, expected, monkeypatch, said, lack
):
    hidden = job.partial if lack == "the output" else job.folder / "field.npy"
    exists, real = Location.exists, __import__

    def importing(name, *rest, **more):
        if name == "mfdask._version" and is_on(blind):
            raise ModuleNotFoundError("No module named 'mfdask'")
        return real(name, *rest, **more)

    def patient(task, chunk, advance=Advance.__call__):
        if is_on(blind):
            raise FileNotFoundError(hidden)
        # The other worker must not do all the work before the first has had a turn.
        until(lambda: "without the worker" in said())
        return advance(task, chunk)

    with threaded_cluster(2) as cluster, monkeypatch.context() as patch:
        patch.setattr(Advance, "__call__", patient)
        blind = cluster.workers[0].address
        if lack == "mfdask":
            patch.setattr("builtins.__import__", importing)
        else:
            patch.setattr(
                Location,
                "exists",
                lambda it: exists(it) and not (it.path == hidden and is_on(blind)),
            )
        result = job.run(scheduler=cluster, workers=None)
    cause = "cannot import mfdask" if lack == "mfdask" else f"cannot see {hidden}"
    assert said().count(f"without the worker {blind} on {socket.gethostname()}, which {cause}") == 1
    np.testing.assert_array_equal(result["labels"], expected)


@pytest.mark.parametrize("by_address", [False, True])
def test_an_adaptive_cluster_grows_from_nothing_and_shrinks_again(job, monkeypatch, by_address):
    field, priors, _ = generated.colours((32 * 24, 32), 12, 4, 0.2)
    expected = mfdask.label(field, priors)
    sizes, write = [0], WriteLabels.__call__

    def slow(task, chunk):
        # The stage is long for as long as the cluster is small.
        sizes.append(len(cluster.scheduler.workers))
        time.sleep(2 * (max(sizes) < 3))
        return write(task, chunk)

    monkeypatch.setattr(WriteLabels, "__call__", slow)
    monkeypatch.setattr("mfdask.engine.dispatch._GAIN_WORTH_A_WORKER", 1)
    with threaded_cluster(0) as cluster:
        cluster.adapt(minimum=0, maximum=3, interval="0.2s", target_duration="0.5s", wait_count=10)
        assert most_workers(cluster) == 3
        scheduler = cluster.scheduler_address if by_address else cluster
        result = job.run(
            field, priors=priors, scheduler=scheduler, workers=None, iterations_per_pass=None
        )
        assert max(sizes) == 3
        until(lambda: not cluster.scheduler.workers)
    np.testing.assert_array_equal(result["labels"], expected["labels"])


def test_the_workers_of_a_killed_job_stop_after_their_chunk(job, cluster, monkeypatch):
    begun, go_on, advance = [], threading.Event(), Advance.__call__

    def held(task, chunk):
        begun.append(chunk.index)
        go_on.wait(PATIENCE)
        return advance(task, chunk)

    monkeypatch.setattr(Advance, "__call__", held)
    (worker,) = cluster.workers.values()
    command = [sys.executable, "-m", "mfdask", *job.words("--scheduler", cluster.scheduler_address)]
    with started(command) as process:
        until(lambda: begun)
        process.kill()
        until(lambda: any(task.state == "cancelled" for task in list(worker.state.tasks.values())))
    go_on.set()
    until(lambda: not worker.state.executing)
    assert len(begun) == 1


def test_small_results_are_not_fetched_and_the_scheduler_keeps_none(job, cluster):
    with Client(cluster, set_as_default=False) as client:
        job.run(variant="nearest", scheduler=client)
        topics = [topic for topic in client.get_events() if topic.startswith("mfdask")]
        until(lambda: not any(map(client.get_events, topics)))
    # The survey's sample is large.
    assert cluster.workers[0].transfer_outgoing_count_total <= 1 < executed(cluster)[0]


def test_reports_count_that_arrive_before_their_tasks_are_noted(cluster, monkeypatch):
    heard, on_report, submit = [], Distributed._on_report, Client.map

    def slow(*arguments, **options):
        futures = submit(*arguments, **options)
        until(lambda: len(heard) == 2)
        return futures

    monkeypatch.setattr(Distributed, "_on_report", lambda *a: heard.append(on_report(*a)))
    monkeypatch.setattr(Client, "map", slow)
    with executor(cluster.scheduler_address, None, workers=None, memory=None) as workers:
        batch = workers.batch(1)
        batch.start({0: lambda link: link.report(0) or "done"})
        events = [(event.kind, event.value) for event in batch.wait()]
        assert events == [("progress", 0), ("result", "done")]
        until(lambda: not cluster.scheduler.tasks)
    assert cluster.workers[0].transfer_outgoing_count_total == 0


def test_no_call_is_copied_before_it_is_known_which_worker_holds_it(cluster, monkeypatch, said):
    monkeypatch.setattr(executors, "SILENT_SECONDS", 0)
    monkeypatch.setattr("mfdask.engine.roster.Roster._keep_counting", AsyncMock())
    with executor(cluster.scheduler_address, None, workers=None, memory=None) as workers:
        batch = workers.batch(1)
        batch.start({0: lambda link: until(lambda: link.is_cancelled)})
        until(lambda: batch.wait() or "Waiting for the scheduler" in said())
    assert "no news" not in said()
