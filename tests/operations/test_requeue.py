"""pipelines/requeue.sbatch, against stand-ins for SLURM's commands."""

import shlex

import numpy as np
import pytest

from tests.operations.helpers import ROOT, finished, with_fault
from tests.systems import needs_batch_system

pytestmark = needs_batch_system

SCRIPT = ["bash", str(ROOT / "pipelines/requeue.sbatch"), "my job.toml"]
UNTIL_STOPPED = "while :; do sleep 0.05; done"


@pytest.fixture(autouse=True)
def in_a_job(sealed, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "41")


def test_a_job_goes_on_after_its_walltime(job, slurm, expected):
    text = 'input = "field.npy"\noutput = "out.zarr"\npriors = "priors.npy"\nchunks = 32'
    (job.folder / "my job.toml").write_text(text)
    slurm.install("mfdask", f'exec {shlex.join(with_fault("SIGUSR1-parent", 1, []))} "$@"')
    status, log = finished(SCRIPT)
    assert (status, slurm.lines("controlled")) == (75, ["requeue 41"]), log
    slurm.install("mfdask", f'exec {shlex.join(with_fault("pause", 0, []))} "$@"')
    status, log = finished(SCRIPT)
    assert (status, "Resuming from" in log, slurm.lines("controlled")) == (
        0,
        True,
        ["requeue 41"],
    ), log
    np.testing.assert_array_equal(job.labels(), expected)


@pytest.mark.parametrize(
    ("behaviour", "status", "requeued"),
    [
        (f"trap 'sleep 0.2; exit 75' TERM; kill -USR1 $PPID; {UNTIL_STOPPED}", 75, True),
        (f"kill -USR1 $PPID; {UNTIL_STOPPED}", 143, True),
        (f"trap 'exit 75' TERM; kill -TERM $PPID; {UNTIL_STOPPED}", 75, False),
        (f"trap 'exit 0' TERM; kill -USR1 $PPID; {UNTIL_STOPPED}", 0, False),
        ("exit 2", 2, False),
    ],
    ids=["warned", "warned at its start", "cancelled", "finished just then", "refused"],
)
def test_only_the_warning_leads_to_a_requeue(slurm, behaviour, status, requeued):
    slurm.install("mfdask", behaviour)
    assert finished(SCRIPT)[0] == status
    assert slurm.lines("controlled") == ["requeue 41"] * requeued


def test_requeues_are_limited(slurm, monkeypatch):
    monkeypatch.setenv("SLURM_RESTART_COUNT", "20")
    slurm.install("mfdask", f"trap 'exit 75' TERM; kill -USR1 $PPID; {UNTIL_STOPPED}")
    assert "Requeued 20 times already" in finished(SCRIPT)[1]
    assert not slurm.lines("controlled")
