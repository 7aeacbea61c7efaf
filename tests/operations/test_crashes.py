"""A job dies, or its disk fills, at seeded points. Resumed, it gives an unbroken run's result."""

import asyncio
import os
import shutil
import sys

import numpy as np
import pytest
import xarray as xr
from zarr.core.sync import sync

import mfdask
from benchmarks import kills
from tests.operations.faults import Crash, crash, full_disk, injected
from tests.operations.helpers import KILLED, contents, finished, invoke, with_fault

KINDS = {
    "plain": {},
    "nonlocal": {"weights": "nonlocal:neighbors=5,window=5", "tolerance": 0.05},
    "polish": {"polish": True},
    "refine": {"refine": True, "priors": 3, "tolerance": 0.05},
    "soft": {"soft": True, "table": True, "variant": "apss", "tolerance": 0.05},
}


def seeded(start, stop, count, seed=0):
    """One point in each of `count` equal parts of a range."""
    parts = np.array_split(np.arange(start, stop), count)
    rng = np.random.default_rng(seed)
    return [int(rng.choice(part)) for part in parts if len(part)]


async def _others_done():
    await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()}, return_exceptions=True)


def broken(job, at, fault=crash, **options):
    """Run until the fault. Returns the error, if it came to one."""
    with injected(job.folder, at, fault):
        try:
            job.run(**options)
        except (Crash, OSError, mfdask.InputError) as error:
            # Zarr's other writes go on after one has failed; a dead process's would not.
            sync(_others_done())
            return error
    return None


def changes(job, fault=crash, **options):
    """What an unbroken run does to its files."""
    with injected(job.folder, fault=fault) as injection:
        job.run(**options)
    return injection.events


@pytest.mark.parametrize("kind", KINDS)
def test_a_crash_anywhere_resumes_to_the_same_result(job, kind):
    inputs = contents(job.folder)
    count = len(changes(job, **KINDS[kind]))
    whole = xr.open_zarr(job.output).load()
    for at in seeded(0, count, 12 if kind == "plain" else 4):
        shutil.rmtree(job.output)
        broken(job, at, **KINDS[kind])
        if job.output.exists():
            xr.testing.assert_identical(xr.open_zarr(job.output), whole)
        xr.testing.assert_identical(job.run(resume=True, workers=2, **KINDS[kind]), whole)
        assert job.left() == ["out.zarr"], at
    assert {name: (job.folder / name).read_bytes() for name in inputs} == inputs


def test_a_job_that_crashes_again_and_again_gets_to_its_end(job, expected):
    count = len(changes(job))
    shutil.rmtree(job.output)
    crashes = sum(broken(job, at, resume=True) is not None for at in seeded(0, count // 2, 6))
    assert crashes >= 3
    np.testing.assert_array_equal(job.run(resume=True)["labels"], expected)


def test_a_full_disk_keeps_the_checkpoint_and_the_old_result(job, expected):
    count = len(changes(job, full_disk))
    job.run(overwrite=True, variant="nearest")
    old = contents(job.output)
    shutil.copytree(job.output, job.folder.parent / "old")
    for at in seeded(0, count - 4, 6):
        error = broken(job, at, full_disk, overwrite=True)
        assert "No space left" in str(error)
        assert contents(job.output) == old
        entries = set(job.partial.glob("*/journal/*/*.json"))
        assert "No space left" in str(broken(job, 0, full_disk, overwrite=True, resume=True))
        assert set(job.partial.glob("*/journal/*/*.json")) == entries
        np.testing.assert_array_equal(job.run(overwrite=True, resume=True)["labels"], expected)
        shutil.rmtree(job.output)
        shutil.copytree(job.folder.parent / "old", job.output)


def test_a_full_disk_is_explained(job, expected):
    with injected(job.folder, 24, full_disk):
        outcome = invoke(*job.words())
    assert outcome.exit_code == 1
    assert f"{job.partial}{os.sep}" in outcome.stderr
    assert "No space left on device\nAny checkpoint is kept; free some space" in outcome.stderr
    assert (job.partial / "job.json").exists()
    assert invoke(*job.words("--resume")).exit_code == 0
    np.testing.assert_array_equal(job.labels(), expected)


@pytest.mark.parametrize("name", ["out.zarr", "out.nhdr"])
def test_a_crash_while_overwriting_leaves_the_old_output_or_the_new(job, name):
    output = job.folder / name
    old_job = {"output": output, "overwrite": True, "variant": "nearest", "chunks": 96}
    new_job = old_job | {"variant": "simple"}

    def state():
        found = contents(output)
        # Consolidated metadata is in no fixed order.
        return found | {"zarr.json": sorted(found.get("zarr.json", b""))}

    job.run(**old_job)
    kept = shutil.copytree(job.folder, job.folder.parent / "kept")
    old, events = state(), changes(job, **new_job)
    new, files = state(), job.left()
    # Every point from when the last file is made until the checkpoint goes, and a later one.
    start = max(n for n, (event, _) in enumerate(events) if event in ("open", "os.mkdir"))
    stop = max(n for n, (_, path) in enumerate(events) if path.endswith("job.json"))
    for at in [*range(start + 1, stop + 1), *seeded(stop + 1, len(events), 1)]:
        # Windows does not remove the current folder.
        os.chdir(kept)
        shutil.rmtree(job.folder)
        shutil.copytree(kept, job.folder)
        os.chdir(job.folder)
        broken(job, at, **new_job)
        # The next job, even one that is refused, puts back what was moved aside.
        with pytest.raises(mfdask.InputError, match="exists already"):
            job.run(output=output)
        assert state() in (old, new), at
        job.run(resume=True, **new_job)
        assert (state(), job.left()) == (new, files), at


@pytest.mark.parametrize("seed", range(2))
def test_sigkill(job, expected, seed):
    count = len(changes(job))
    shutil.rmtree(job.output)
    at = seeded(count // 10, count * 7 // 10, 2)[seed]
    assert finished(with_fault("SIGKILL", at, job.words()))[0] == KILLED
    assert job.left() == ["out.zarr.partial"]
    assert "unfinished" in invoke("info", "out.zarr").stderr
    outcome = invoke(*job.words("--resume", "--workers", 2, "--memory", "600MB"))
    assert "Resuming from" in outcome.stderr
    np.testing.assert_array_equal(job.labels(), expected)
    assert job.left() == ["out.zarr"]


@pytest.mark.skipif(sys.platform != "linux", reason="the killed jobs are forked")
@pytest.mark.parametrize("name", kills.JOBS)
def test_seeded_kills_of_both_jobs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runs = list(kills.killed_runs(name, kills=3, seed=1))
    assert all(identical for _, identical in runs)
