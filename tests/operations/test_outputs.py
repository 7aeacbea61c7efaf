"""What a job may and may not replace, and that it has its output to itself."""

import errno
import fcntl
import json
import os
import shutil
import subprocess
import threading
import time

import numpy as np
import pytest
import zarr

from mfdask import InputError
from mfdask.jobs import lock
from tests.operations.faults import Crash, stopping_after
from tests.operations.helpers import PATIENCE, contents, invoke, started, with_fault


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


@pytest.mark.parametrize("name", ["out.zarr", "out.ome.zarr", "out.png", "[o]ut*.zarr"])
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
    "path", ["out.zarr/notes.txt", "out.zarr/labels/notes.txt", "out.ome.zarr/.notes"]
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
    link.symlink_to(target)
    refused(job, "exists already", output=link)
    job.run(output=link, overwrite=True)
    assert not link.is_symlink()
    assert contents(target) == before != contents(link)
    assert job.left() == [target.name] * (not dangling) + [link.name]


def test_the_input_is_never_written_to(job):
    invoke("convert", "field.npy", "field.zarr")
    (job.folder / "alias.zarr").symlink_to("field.zarr")
    np.save("mask.npy", np.ones((64, 96)))
    for output in ("field.zarr", "field.zarr/out.zarr", "alias.zarr", "priors.npy", "mask.npy"):
        options = {"field": "field.zarr", "mask": "mask.npy", "output": output, "overwrite": True}
        refused(job, "over or into the input", **options)


def test_a_second_job_is_refused_while_the_first_runs(job, expected):
    with started(with_fault("pause", 1, job.words()), stdin=subprocess.PIPE) as first:
        assert first.stdout.readline() == "paused\n"
        for flag in ("resume", "overwrite"):
            refused(job, "in use by another job", **{flag: True})
        first.communicate("\n", timeout=PATIENCE)
    assert first.returncode == 0
    np.testing.assert_array_equal(job.labels(), expected)


@pytest.fixture
def no_flock(monkeypatch):
    """A file system without locks, as Lustre can be."""

    def flock(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock, "_GLANCE", 0.01)


def test_a_lease_stands_in_for_the_lock(job, no_flock):
    def second():
        with pytest.raises(InputError, match=f"another job .process {os.getpid()} on"):
            job.run(resume=True)
        raise Crash

    with stopping_after(1, second), pytest.raises(Crash):
        job.run()
    job.run(resume=True)
    assert job.left() == ["out.zarr"]


def lease(job, seconds, **holder):
    job.partial.mkdir(exist_ok=True)
    usual = {"host": "another-node", "pid": 1, "born": 0, "token": "theirs"}
    draft = job.folder.parent / "draft"
    draft.write_text(json.dumps(usual | holder | {"until": time.time() + seconds}))
    draft.replace(job.partial / "lock")


def test_the_lease_of_a_killed_job_is_waited_out(job, no_flock):
    lease(job, 0.5)
    job.run(resume=True)
    assert job.left() == ["out.zarr"]


def test_the_lease_of_a_dead_process_here_is_void(job, no_flock):
    # Its number has gone to another process since.
    lease(job, 10 * PATIENCE, host=lock.socket.gethostname(), pid=os.getpid())
    job.run(resume=True)
    assert job.left() == ["out.zarr"]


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
