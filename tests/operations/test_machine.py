"""The default budget and cores, inside a batch job or a container."""

import pytest

from mfdask.engine import machine


@pytest.mark.parametrize(
    "variables",
    [{"SLURM_MEM_PER_NODE": "60"}, {"SLURM_MEM_PER_CPU": "20", "SLURM_CPUS_ON_NODE": "3"}],
)
def test_the_memory_of_a_slurm_job(monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert machine.memory() == 60 * 2**20


@pytest.mark.parametrize("name", ["SLURM_CPUS_PER_TASK", "NCPUS", "NSLOTS", "LSB_DJOB_NUMPROC"])
def test_the_cores_of_a_batch_job(monkeypatch, name):
    monkeypatch.setenv(name, "1")
    assert machine.cores() == 1


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/job/step", "job/memory.max"),
        ("0::/job/step", "job/memory.high"),
        ("4:memory:/job/step", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_an_ancestor_cgroup(tmp_path, monkeypatch, line, file):
    limit = tmp_path / file
    (limit.parent / "step").mkdir(parents=True)
    limit.write_text("5000\n")
    (limit.parent / "step" / limit.name).write_text("max\n")
    (tmp_path / "membership").write_text(f"2:cpu:/other\n{line}\n")
    monkeypatch.setattr(machine, "_CGROUP", tmp_path)
    assert list(machine._cgroup_limits(tmp_path / "membership")) == [5000]
