"""What a job may and may not replace, and that it has its output to itself."""

import errno
import json
import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

from mfdask import InputError
from mfdask.jobs import lock
from mfdask.storage import Location, disk
from tests.operations.faults import Crash, stopping_after
from tests.operations.helpers import PATIENCE, contents, invoke, started, until, with_fault
from tests.systems import WINDOWS, make_link

# Windows allows no asterisk in a name.
PATTERN_AS_NAME = "[o]ut.zarr" if WINDOWS else "[o]ut*.zarr"


def refused(job, message, **options):
    before = job.left(), contents(job.folder)
    with pytest.raises(InputError, match=message):
        job.run(**options)
    assert (job.left(), contents(job.folder)) == before


@pytest.fixture(scope="module")
def half_overwritten(original, tmp_path_factory):
    """A folder with an old result, and the checkpoint of the job that is to replace it."""
    job = original.copy_to(tmp_path_factory.mktemp("half"))
    job.run(variant="nearest")
    with stopping_after(1), pytest.raises(Crash):
        job.run(overwrite=True)
    return job.folder


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "unifrom:3"}, "unknown"),
        ({"memory": "10MB"}, "would do"),
        ({"mask": np.zeros((64, 96))}, "nothing to label"),
        ({"scheduler": "proceses"}, "did you mean 'processes'"),
        ({"field": "absent.npy"}, "no such file"),
        ({"output": "out.xyz"}, "names no format"),
        ({"output": "absent/out.zarr"}, "does not exist"),
    ],
)
def test_a_refusal_leaves_nothing_and_loses_nothing(job, half_overwritten, options, message):
    refused(job, message, **options)
    shutil.copytree(half_overwritten, job.folder, dirs_exist_ok=True)
    refused(job, message, overwrite=True, **options)


@pytest.mark.parametrize("name", ["out.zarr", "out.ome.zarr", "out.png", PATTERN_AS_NAME])
def test_overwrite_replaces_our_own(job, name):
    job.run(output=name, variant="nearest")
    old = contents(job.folder / name)
    refused(job, "exists already; give --overwrite", output=name)
    job.run(output=name, overwrite=True)
    assert contents(job.folder / name) != old
    assert job.left() == [name]


@pytest.mark.parametrize("name", ["out.zarr", "out.ome.zarr", "out.png"])
def test_overwrite_spares_a_store_of_others(job, name):
    zarr.create_group(name).create_array("labels", data=np.ones(3))
    refused(job, "not written by mfdask", output=name, overwrite=True)
    refused(job, "not written by mfdask", output=name, overwrite=True, resume=True)


@pytest.mark.parametrize(
    "path",
    [
        "out.zarr/notes.txt",
        "out.zarr/labels/notes.txt",
        "out.zarr/labels/c/0/notes.txt",
        "out.ome.zarr/.notes",
    ],
)
def test_overwrite_spares_a_result_that_was_added_to(job, path):
    output, _, stranger = path.partition("/")
    job.run(output=output, variant="nearest")
    (job.folder / path).write_text("mine")
    refused(job, f"holds {stranger}, which mfdask did not write", output=output, overwrite=True)


@pytest.mark.parametrize("path", ["", "/notes.txt", "/.notes", "/state"])
def test_a_workspace_of_others_is_spared(job, path):
    file = job.folder / f"out.zarr.partial{path}"
    file.parent.mkdir(exist_ok=True)
    file.write_text("mine")
    refused(job, "is in the way", overwrite=True)


@pytest.mark.parametrize("ending", ["zarr", "png"])
@pytest.mark.parametrize("dangling", [False, True])
def test_a_link_is_replaced_and_its_target_spared(job, ending, dangling):
    link, target = job.folder / f"out.{ending}", job.folder / f"kept.{ending}"
    if not dangling:
        job.run(output=target, variant="nearest")
    before = contents(target)
    make_link(link, target)
    refused(job, "exists already", output=link)
    job.run(output=link, overwrite=True)
    assert not link.is_symlink()
    assert contents(target) == before != contents(link)
    assert job.left() == [target.name] * (not dangling) + [link.name]


def test_the_input_is_never_written_to(job):
    invoke("convert", "field.npy", "field.zarr")
    np.save("mask.npy", np.ones((64, 96)))
    for output in ("field.zarr", "field.zarr/out.zarr", "priors.npy", "mask.npy"):
        options = {"field": "field.zarr", "mask": "mask.npy", "output": output, "overwrite": True}
        refused(job, "over or into the input" if "/" in output else "is an input too", **options)


def test_the_input_is_not_written_to_through_a_link(job):
    invoke("convert", "field.npy", "field.zarr")
    make_link(job.folder / "alias.zarr", "field.zarr")
    refused(job, "over or into the input", field="field.zarr", output="alias.zarr", overwrite=True)


def test_a_second_job_is_refused_while_the_first_runs(job, expected):
    with started(with_fault("pause", 1, job.words()), stdin=subprocess.PIPE) as first:
        assert first.stdout.readline() == "paused\n"
        before = contents(job.folder)
        for flag in ("resume", "overwrite"):
            with pytest.raises(InputError, match="in use by another job"):
                job.run(**{flag: True})
        # The first job renews its lease meanwhile.
        changed = {name for name, _ in contents(job.folder).items() ^ before.items()}
        assert changed <= {"out.zarr.partial/lock"}
        first.communicate("\n", timeout=PATIENCE)
    assert first.returncode == 0
    np.testing.assert_array_equal(job.labels(), expected)


@pytest.fixture
def no_flock(monkeypatch):
    """A file system without locks, as Lustre can be."""

    def try_lock(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(disk, "try_lock", try_lock)
    monkeypatch.setattr(lock, "_POLL_SECONDS", 0.01)


def test_a_lease_stands_in_for_the_lock(job, no_flock):
    def second():
        with pytest.raises(InputError, match=f"another job .process {os.getpid()} on"):
            job.run(resume=True)
        raise Crash

    with stopping_after(1, second), pytest.raises(Crash):
        job.run()
    job.run(resume=True)
    assert job.left() == ["out.zarr"]


def lease(job, seconds, partial=None, **holder):
    partial = partial or job.partial
    partial.mkdir(exist_ok=True)
    usual = {"host": "another-node", "pid": 1, "born": 0, "token": "theirs"}
    draft = job.folder.parent / "draft"
    draft.write_text(json.dumps(usual | holder | {"until": time.time() + seconds}))
    disk.rename(draft, partial / "lock")


def test_the_lease_of_a_killed_job_is_waited_out(job, no_flock):
    lease(job, 0.5)
    job.run(resume=True)
    assert job.left() == ["out.zarr"]


def test_the_lease_of_a_dead_process_here_is_void(job, no_flock):
    # Its number has gone to another process since.
    lease(job, 10 * PATIENCE, host=lock.socket.gethostname(), pid=os.getpid())
    job.run(resume=True)
    assert job.left() == ["out.zarr"]


def test_a_second_job_is_refused_where_locks_hold_on_one_node_only(job, expected, monkeypatch):
    monkeypatch.setattr(lock, "_RENEWAL_SECONDS", 0.05)
    monkeypatch.setattr(lock, "_POLL_SECONDS", 0.01)

    def second():
        here, name = threading.current_thread(), lock.socket.gethostname()
        with monkeypatch.context() as patch:
            patch.setattr(disk, "try_lock", lambda descriptor: True)
            patch.setattr(
                lock.socket,
                "gethostname",
                lambda: "another-node" if threading.current_thread() is here else name,
            )
            with pytest.raises(InputError, match=f"in use by another job .process .* on {name}"):
                job.run(overwrite=True)

    with stopping_after(1, second):
        np.testing.assert_array_equal(job.run()["labels"], expected)


def test_a_lease_that_is_renewed_is_respected(job, no_flock):
    over = threading.Event()

    def renew():
        while not over.wait(0.05):
            lease(job, PATIENCE)

    lease(job, PATIENCE)
    renewer = threading.Thread(target=renew)
    renewer.start()
    try:
        with pytest.raises(InputError, match="process 1 on another-node"):
            job.run(resume=True)
    finally:
        over.set()
        renewer.join()


@pytest.mark.parametrize("output", ["out.zarr", "out.zarr.png"])
def test_a_job_whose_lease_was_taken_over_stops_and_leaves_all_alone(
    job, no_flock, monkeypatch, output
):
    # A renewal that is under way would write over the other lease.
    monkeypatch.setattr(lock, "_RENEWAL_SECONDS", PATIENCE)
    partial, taken = job.folder / f"{output}.partial", {}

    def take_over():
        lease(job, PATIENCE, partial=partial)
        (partial / "input/theirs").mkdir(parents=True)
        (partial / "input/theirs/voxels").write_bytes(b"unpacked")
        taken.update(contents(job.folder))

    with stopping_after(1, take_over), pytest.raises(InputError, match="lost its lock"):
        job.run(output=output)
    # It may finish its stage, in the folder that is its own.
    now = contents(job.folder)
    assert all("/job-" in name for name, _ in now.items() ^ taken.items())
    assert now.keys() >= taken.keys()


def test_a_lease_is_not_renewed_over_that_of_another(job, no_flock, monkeypatch):
    monkeypatch.setattr(lock, "_RENEWAL_SECONDS", 0.01)
    suspended, go_on = threading.Event(), threading.Event()

    def token():
        return json.loads((job.partial / "lock").read_bytes())["token"]

    with lock.locked(Location.of(job.partial), lambda: True) as held:
        with monkeypatch.context() as patch:
            # The holder is suspended, as a laptop is, while another takes over.
            patch.setattr(held, "_write", lambda seconds: suspended.set() or go_on.wait(PATIENCE))
            assert suspended.wait(PATIENCE)
            lease(job, PATIENCE)
        go_on.set()
        until(lambda: held.lost or token() != "theirs")
    assert token() == "theirs"


@pytest.mark.skipif(sys.platform == "win32", reason="Windows removes no file that is open")
def test_a_job_whose_workspace_was_removed_stops(job):
    def start_another():
        shutil.rmtree(job.partial)
        job.run(variant="nearest")

    with stopping_after(1, start_another), pytest.raises(InputError, match="lost its lock"):
        job.run(overwrite=True)
    assert xr.open_zarr(job.output).variant == "nearest"


@pytest.mark.parametrize("flag", ["--overwrite", "--resume"])
def test_a_failing_disk_is_not_taken_for_a_store_of_others(job, monkeypatch, flag):
    job.run(variant="nearest")
    before, read = contents(job.folder), Path.read_bytes

    def failing(path):
        if path.name == "zarr.json":
            raise OSError(errno.EIO, "Input/output error", str(path))
        return read(path)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "read_bytes", failing)
        outcomes = [invoke(*job.words(flag)), invoke("info", "out.zarr")]
    for outcome in outcomes:
        assert (outcome.exit_code, "Input/output error" in outcome.stderr) == (1, True)
    assert contents(job.folder) == before


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot sync a folder")
@pytest.mark.parametrize("output", ["out.zarr", "out.png"])
def test_a_power_cut_undoes_no_rename_that_the_job_has_relied_on(job, monkeypatch, output):
    unsynced, fsync, replace, remove = set(), os.fsync, Path.replace, disk.remove
    renamed, of_metadata = [], set()

    def synced(descriptor):
        fsync(descriptor)
        for folders in (unsynced, of_metadata):
            folders.discard(os.fstat(descriptor).st_ino)

    def replaced(source, target):
        replace(source, target)
        renamed.append(target.name)
        # What is built in result/ counts only once it is the output.
        if output == "out.zarr" or "result" not in target.relative_to(job.folder).parts:
            # A resumed job writes the metadata again, so only the output relies on it.
            folders = of_metadata if target.name == "zarr.json" else unsynced
            folders.add(target.parent.stat().st_ino)

    def removed(path):
        assert not unsynced
        assert not (of_metadata and (job.folder / output).exists())
        remove(path)

    monkeypatch.setattr(os, "fsync", synced)
    monkeypatch.setattr(disk, "rename", replaced)
    monkeypatch.setattr(disk, "remove", lambda p: remove(p) if p.name == "replaced" else removed(p))
    job.run(output=output)
    assert {"job.json", "1.1", output} <= set(renamed)
