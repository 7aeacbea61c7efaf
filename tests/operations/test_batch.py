"""The real SLURMCluster, with its real job scripts, against stand-ins for SLURM's commands."""

import os
import sys
import sysconfig
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest

from benchmarks import hosts
from mfdask import InputError
from mfdask.engine import batch
from tests.operations.faults import after_group
from tests.operations.helpers import ROOT, finished, invoke, listening, until, with_fault
from tests.operations.slurm import COMMANDS, LOOPBACK
from tests.systems import needs_batch_system

pytestmark = needs_batch_system

PROFILE = {"system": "slurm", "cores": 1, "memory": "2GB", "nanny": False, **LOOPBACK}


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(batch, "_CHECK_SECONDS", 0.1)
    monkeypatch.setattr(batch, "_QUERY_SECONDS", 0.2)
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "0.1s"}):
        yield


def all_cancelled(slurm):
    until(lambda: not slurm.processes())
    return set(slurm.lines("cancelled")) == set(slurm.lines("submitted")) != set()


def test_a_job_killed_at_its_walltime_is_replaced(job, slurm, expected):
    # The folder's name must stay text in the script.
    keys = job.folder.parent / "keys; touch oops"
    keys.mkdir()
    seen = {}

    def walltime():
        seen["addresses"] = listening([psutil.Process(), *slurm.processes()])
        seen["modes"] = [file.stat().st_mode & 0o777 for file in keys.rglob("*")]
        slurm.kill()

    with after_group(walltime):
        result = job.run(cluster=PROFILE | {"shared_temp_directory": str(keys)})
    np.testing.assert_array_equal(result["labels"], expected)
    assert len(slurm.lines("submitted")) == 2
    assert all_cancelled(slurm)
    assert all("tls://127.0.0.1:" in script and "--tls-key" in script for script in slurm.scripts())
    assert {address.ip for address in seen["addresses"]} == {"127.0.0.1"}
    assert sorted(seen["modes"]) == [0o600, 0o600, 0o600, 0o700]
    assert (list(keys.iterdir()), job.left()) == ([], ["out.zarr"])


def test_a_signal_cancels_the_jobs_queued_or_running(job, slurm):
    # Only the first job starts.
    slurm.install(
        "sbatch", 'mkdir "$here/first" 2>&- || echo "sleep 999" >"$1"' + COMMANDS["sbatch"]
    )
    (job.folder.parent / "profile.toml").write_text(
        'system = "slurm"\njobs = 2\ncores = 1\nmemory = "2GB"\n'
        'scheduler_options.host = "127.0.0.1"\nworker_extra_args = ["--host", "127.0.0.1"]\n'
    )
    status, errors = finished(with_fault("SIGTERM", 1, job.words("--cluster", "../profile.toml")))
    assert (status, "Traceback" in errors) == (75, False), errors
    assert len(slurm.lines("submitted")) == 2
    assert all_cancelled(slurm)
    assert job.left() == ["out.zarr.partial"]


def test_a_refusing_sbatch_is_reported(job, slurm, said):
    refusal = "sbatch: error: invalid partition specified: gpu"
    slurm.install("sbatch", f'echo >>"$here/tried"; echo "{refusal}" >&2; exit 1')
    with pytest.raises(InputError, match=f"^the batch system took no job: {refusal}$"):
        job.run(cluster=PROFILE | {"jobs": 2})
    assert (len(slurm.lines("tried")), job.left()) == (2, [])
    assert not said()


def test_a_machine_without_sbatch(job, monkeypatch):
    monkeypatch.setenv("PATH", str(job.folder))
    with pytest.raises(InputError, match="there is no command sbatch on this machine"):
        job.run(cluster=PROFILE)


def test_refused_jobs_are_tried_again_and_useless_ones_end_the_run(job, slurm, said):
    limit = 'if mkdir "$here/once" 2>/dev/null; then echo "over the limit" >&2; exit 1; fi'
    slurm.install("sbatch", limit + COMMANDS["sbatch"])
    with pytest.raises(InputError, match="jobs ended before their workers reached the scheduler"):
        job.run(cluster=PROFILE | {"jobs": 2, "python": "/absent/python"})
    assert "1 batch jobs were refused, and will be submitted again: over the limit" in said()
    assert len(slurm.lines("submitted")) >= 6
    assert job.left() == []


def test_a_refused_job_and_a_dry_run_submit_nothing(job, slurm):
    with pytest.raises(InputError, match="weights"):
        job.run(cluster=PROFILE, weights="uniform:0")
    (job.folder / "profile.toml").write_text('system = "slurm"\njobs = 3\ncores = 2\nmemory = "4G"')
    plan = invoke(*job.words("--cluster", "profile.toml", "--dry-run", "--json")).stdout
    assert '"workers": 6' in plan
    assert not slurm.lines("submitted")


def test_the_variables_of_squeue_hide_no_waiting_job(slurm, monkeypatch):
    slurm.install("squeue", 'echo 1; [ "$SQUEUE_STATES" = running ] || echo 2')
    monkeypatch.setenv("SQUEUE_STATES", "running")
    assert batch._slurm_queue() == ["1", "2"]


def test_jobs_on_another_cluster_of_the_site_are_found_and_cancelled(job, slurm):
    slurm.install("sbatch", 'echo "Submitted batch job 7 on cluster far"')
    for command in ("squeue", "scancel"):
        slurm.install(command, f'echo "$*" >>"$here/{command}.log"')
    with pytest.raises(InputError, match="jobs ended before their workers"):
        job.run(cluster=PROFILE | {"job_extra_directives": ["--clusters=far"]})
    assert {line.split()[-1] for line in slurm.lines("squeue.log")} == {"--clusters=far"}
    assert set(slurm.lines("scancel.log")) == {"--clusters=far 7"}


def test_a_refusing_bsub_is_reported_when_it_reads_the_script_from_its_input(job, slurm):
    slurm.install("bsub", 'echo "No such queue" >&2; exit 255')
    with pytest.raises(InputError, match=r"took no job: No such queue$"):
        job.run(cluster=PROFILE | {"system": "lsf", "use_stdin": True, "walltime": "1:00"})


@pytest.mark.skipif(sys.platform != "linux", reason="the loopback interface is named lo on Linux")
@pytest.mark.parametrize(("interface", "workers_start"), [("lo", True), ("lo", False), ("", True)])
def test_the_script_for_one_allocation(job, slurm, expected, monkeypatch, interface, workers_start):
    command = ["bash", ROOT / "config" / "allocation.sbatch", *job.words()]
    if not interface:
        # Dask then listens on every interface, so the script gets a network of its own.
        if reason := hosts.why_not_possible():
            pytest.skip(reason)
        command = ["unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh", *command]
    slurm.install("srun", 'shift; exec "$@"' if workers_start else "exit 1")
    allocation = {"JOB_ID": "7", "JOB_NUM_NODES": "1", "NTASKS": "1", "MEM_PER_NODE": "3000"}
    for name, value in allocation.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    monkeypatch.setenv("MFDASK_INTERFACE", interface)
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
    status, errors = finished(command)
    if workers_start:
        assert status == 0, errors
        np.testing.assert_array_equal(job.labels(), expected)
        assert "Register worker" in (log := Path("dask-7.log").read_text())
        assert "tls://127.0.0.1:" in log
    else:
        assert status != 0
    assert not list(job.folder.glob(".mfdask-cluster-*"))
