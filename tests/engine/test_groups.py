"""Groups of chunks: what they cost the scheduler, and how they share out and survive their work."""

import threading
import time
from collections import Counter
from itertools import chain

import cloudpickle
import dask.array as da
import numpy as np
import pytest
import zarr

import mfdask
from mfdask.engine import dispatch, groups
from mfdask.engine.chunks import Chunks
from mfdask.engine.executors import Threads, _ThreadBatch
from mfdask.engine.journal import Journal
from mfdask.engine.plan import MemoryCost, Plan
from mfdask.engine.resources import Resources
from mfdask.engine.runner import Runner, Stage
from mfdask.engine.sources import PixelArray
from mfdask.io.arrays.lazy import lazy_array
from mfdask.storage import Location
from mfdask.workers.array_parts import ArrayPart
from pipelines import generated
from tests.operations.helpers import until

COST = MemoryCost(halo=(1, 1), radius=(0, 0), working=1, held=1)


def ones(box):
    return np.ones([span.stop - span.start for span in box])


def runner_and_stage(task, counts, workers, journal=None):
    """Return a runner for a grid of `counts` chunks, and a stage that reads a lazy field."""
    shape = tuple(32 * n for n in counts)
    resources = Resources(workers, 10**9 * workers, 0)
    plan = Plan(Chunks.at_least(shape, (32, 32), COST.halo), 1, workers, resources)
    source = PixelArray(lazy_array(ones, shape, "f4", chunks=(32, 32), location="field") + 1, 2)
    return Runner(plan, Threads(resources), journal), Stage("", task, {"values": source}, COST)


class Started(Exception):
    pass


def test_the_size_of_a_task_does_not_follow_the_number_of_chunks(monkeypatch):
    sizes = []

    def measure(batch, calls):
        sizes.append(max(len(cloudpickle.dumps(call)) for call in calls.values()))
        raise Started

    monkeypatch.setattr(_ThreadBatch, "start", measure)
    for side in (32, 320):
        runner, stage = runner_and_stage(id, (side, side), workers=side**2 // 64)
        with pytest.raises(Started):
            list(runner.run(stage))
    # A Dask array lists the sizes of its chunks along each axis, which takes a few bytes for each.
    assert sizes[1] < sizes[0] + 8 * 2 * (320 - 32)


def test_a_stage_is_one_task_for_each_worker(monkeypatch):
    calls, start = [], _ThreadBatch.start
    monkeypatch.setattr(_ThreadBatch, "start", lambda b, new: (calls.extend(new), start(b, new)))
    monkeypatch.setattr(dispatch, "_LEAST_GAIN", np.inf)
    runner, stage = runner_and_stage(lambda chunk: 1, (12, 12), workers=3)
    assert runner.total(stage, sum) == 144
    assert len(calls) == 3


def test_an_idle_worker_takes_over_from_a_slow_one():
    threads = {}

    def task(chunk):
        threads[chunk.index] = threading.get_ident()
        if chunk.index == (0, 0):
            # This is the first chunk of the first group, whose last chunk must go to the other.
            until(lambda: (19, 0) in threads)
        time.sleep(0.02)

    runner, stage = runner_and_stage(task, (40, 1), workers=2)
    assert sorted(index for index, _ in runner.run(stage)) == [(n, 0) for n in range(40)]
    assert threads[19, 0] != threads[0, 0]


def test_a_group_that_runs_out_of_time_hands_the_rest_back(monkeypatch):
    monkeypatch.setattr(groups, "_MOST_SECONDS", -1)
    runner, stage = runner_and_stage(lambda chunk: [chunk.index], (3, 4), workers=2)
    assert sorted(runner.total(stage, lambda parts: list(chain(*parts)))) == list(np.ndindex(3, 4))


@pytest.mark.parametrize("combined", [False, True])
def test_a_group_that_forgot_what_it_gave_up_counts_no_chunk_twice(monkeypatch, combined):
    gave_up = []

    def task(chunk):
        if chunk.index == (0, 0):
            until(lambda: gave_up)
        time.sleep(0.01)
        return 1

    # The group agrees but goes on, as it does when it is run again on another worker.
    monkeypatch.setattr(groups._Share, "keep", lambda _, items: gave_up.append(1) or max(items, 1))
    runner, stage = runner_and_stage(task, (40, 1), workers=2)
    assert (runner.total(stage, sum) if combined else len(list(runner.run(stage)))) == 40


def test_the_reports_of_many_groups_are_all_combined(monkeypatch):
    monkeypatch.setattr(groups, "_MOST_SECONDS", -1)
    monkeypatch.setattr("mfdask.engine.runner._REPORTS_HELD", 2)
    runner, stage = runner_and_stage(lambda chunk: 1, (3, 4), workers=2)
    assert runner.total(stage, sum) == 12


def test_the_log_says_that_a_thread_hangs(monkeypatch, caplog):
    monkeypatch.setattr("mfdask.engine.executors.SILENT_SECONDS", 0.01)

    def hang(chunk):
        return until(lambda: caplog.text.count("Waiting for the threads on") >= 2)

    runner, stage = runner_and_stage(hang, (1, 1), workers=1)
    with caplog.at_level("INFO", "mfdask"):
        assert runner.total(stage, all)


def test_a_group_that_runs_again_takes_nothing_from_the_journal(monkeypatch, tmp_path):
    computed, call = Counter(), groups.Group.__call__

    def task(chunk):
        computed[chunk.index] += 1
        if computed.total() == 64 + 3:
            raise Started
        return list(chunk.index)

    def twice(group, link):
        result = call(group, link)
        with pytest.raises(Started):
            call(group, link)
        return result

    monkeypatch.setattr(groups.Group, "__call__", twice)
    journal = Journal(Location.of(tmp_path))
    runner, stage = runner_and_stage(task, (8, 8), workers=1, journal=journal)
    assert dict(runner.run(stage, "stage")) == {index: list(index) for index in np.ndindex(8, 8)}
    assert len(dict(journal.replay("stage"))) == 64
    assert len(list((tmp_path / "stage").iterdir())) <= 3


@pytest.mark.parametrize(("job", "most"), [("label", 2.5), ("grains", 4)])
def test_a_volume_is_read_little_more_than_once_by_each_stage(monkeypatch, tmp_path, job, most):
    shape = (128, 32, 64)
    sample = generated.orientations(shape, 8, 8, 0.5)
    zarr.create_array(tmp_path / "f.zarr", data=sample.field, chunks=(16, 16, 16, 4))
    read, compute = [], ArrayPart.compute
    monkeypatch.setattr(ArrayPart, "compute", lambda *a: read.append(b := compute(*a)) or b)
    monkeypatch.setattr(dispatch, "_LEAST_GAIN", np.inf)
    field = da.from_zarr(zarr.open_array(tmp_path / "f.zarr"))
    options = {"priors": sample.priors} if job == "label" else {}
    getattr(mfdask, job)(field, symmetry="m-3m", chunks=(32, 16, 32), workers=2, **options)
    assert sum(block.size for block in read) <= most * field.size
