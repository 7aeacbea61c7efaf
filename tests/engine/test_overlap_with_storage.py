"""Reading and writing go on while a chunk is computed."""

import threading
from dataclasses import replace

import numpy as np
import pytest

from mfdask import InputError
from mfdask.engine import journal as journal_module
from mfdask.engine.journal import Journal
from mfdask.engine.plan import make_plan
from mfdask.engine.resources import Resources
from mfdask.storage import Location, disk
from mfdask.storage.transfers import finish_writes, writing_behind
from mfdask.workers.array_parts import ArrayPart
from tests.engine.test_groups import COST, runner_and_stage
from tests.operations.helpers import PATIENCE, until


def distant(task, *, transfers=10**6, journal=None):
    runner, stage = runner_and_stage(task, (12, 1), workers=1, journal=journal)
    resources = replace(runner.plan.resources, transfers=transfers)
    return replace(runner, plan=replace(runner.plan, resources=resources)), stage


def test_later_chunks_are_read_meanwhile_as_far_as_the_memory_allows(monkeypatch):
    read, compute = [], ArrayPart.compute
    monkeypatch.setattr(ArrayPart, "compute", lambda *given: read.append(1) or compute(*given))

    def task(chunk):
        # A chunk needs the next one for its halo, and three more fit into the memory.
        expected = min(chunk.index[0] + 2 + 3, 12)
        until(lambda: len(read) >= expected)
        return len(read) == expected

    runner, stage = distant(task, transfers=4 * 3 * 32 * 32 * 4)
    assert runner.total(stage, all)


def test_a_chunk_enters_the_journal_only_after_its_file_is_written(monkeypatch, tmp_path):
    computed, send, commit = threading.Event(), Location._send, Journal.commit
    folder = Location.of(tmp_path)

    def task(chunk):
        (folder / chunk.index[0]).write(b"state")
        if chunk.index[0] == 11:
            computed.set()

    def slow(file, content):
        until(computed.is_set)
        send(file, content)

    def checked(journal, stage, reports, name):
        assert all((folder / index[0]).exists() for index, _ in reports)
        commit(journal, stage, reports, name)

    monkeypatch.setattr(journal_module, "_SECONDS_BETWEEN_ENTRIES", np.inf)
    monkeypatch.setattr(Location, "_send", slow)
    monkeypatch.setattr(Journal, "commit", checked)
    runner, stage = distant(task, journal=Journal(folder))
    list(runner.run(stage, "stage"))
    assert len(dict(runner.journal.replay("stage"))) == 12


def test_a_write_that_fails_in_the_background_fails_the_stage(tmp_path):
    runner, stage = distant(lambda chunk: Location.of(tmp_path / "a/b/c").write(b""))
    with pytest.raises(FileNotFoundError):
        list(runner.run(stage))


@pytest.mark.parametrize("size", [10, 2**17 - 1, 2**17, 2**18, 2**21])
def test_what_is_written_behind_is_read_back(tmp_path, size):
    file, content = Location.of(tmp_path / "file"), np.random.default_rng(0).bytes(size)
    for is_written in (False, True):
        with writing_behind(2**20):
            if not is_written:
                file.write(content)
            assert file.read_bytes(2, 5) == content[2:5]
            assert file.read_bytes(size - 3, size + 3) == content[-3:]
            assert file.read() == content


def test_transfers_are_planned_within_the_budget_and_never_refuse_a_job():
    def plan_for(budget):
        resources = Resources(2, budget, 4 * 10**8, False, storage_is_distant=True)
        return resources.planned(lambda some: make_plan((9000, 9000), [cost], some))

    cost = replace(COST, fixed=10**8)
    plan = plan_for(10**9)
    near = replace(plan, resources=replace(plan.resources, reserved=4 * 10**8))
    assert plan.resources.transfers > 10**7
    assert near.memory([cost]) + 2 * plan.resources.transfers <= plan.resources.memory <= 10**9
    assert plan_for(64 * 10**7).resources.transfers == 0
    with pytest.raises(InputError, match="would do"):
        plan_for(6 * 10**8)


def test_chunks_are_computed_while_a_disk_syncs_the_earlier_ones(monkeypatch, tmp_path):
    computed, sync, folder = threading.Event(), disk.sync_file, Location.of(tmp_path)

    def task(chunk):
        (folder / chunk.index[0]).write(b"state")
        assert not (folder / chunk.index[0]).exists()
        if chunk.index[0] == 11:
            computed.set()
            assert (folder / 0).read() == b"state"

    monkeypatch.setattr(journal_module, "_SECONDS_BETWEEN_ENTRIES", np.inf)
    monkeypatch.setattr(disk, "sync_file", lambda path: computed.wait(PATIENCE) and sync(path))
    runner, stage = distant(task, transfers=0, journal=Journal(folder))
    list(runner.run(stage, "stage"))
    assert set(folder.names()) == {*map(str, range(12)), "stage"}


@pytest.mark.parametrize("lost", [None, "1"])
def test_a_failure_keeps_the_chunks_before_it_unless_a_file_is_lost(monkeypatch, tmp_path, lost):
    rename, folder = disk.rename, Location.of(tmp_path)

    def failing_rename(source, target):
        if target.name == lost:
            raise OSError("no room")
        rename(source, target)

    def task(chunk):
        if chunk.index[0] == 3:
            finish_writes()
            raise OSError("no input")
        (folder / chunk.index[0]).write(b"state")

    monkeypatch.setattr(journal_module, "_SECONDS_BETWEEN_ENTRIES", np.inf)
    monkeypatch.setattr(disk, "rename", failing_rename)
    runner, stage = distant(task, transfers=0, journal=Journal(folder))
    with pytest.raises(OSError, match="no room" if lost else "no input"):
        list(runner.run(stage, "stage"))
    recorded = [index[0] for index, _ in Journal(folder).replay("stage")]
    assert recorded == ([] if lost else [0, 1, 2])
