"""From a profile to a job script."""

import shlex

import dask
import pytest

from mfdask import InputError
from mfdask.engine.batch import _job_class
from mfdask.engine.profiles import from_profile
from mfdask.io.settings import read_profile
from tests.operations.helpers import ROOT
from tests.systems import needs_batch_system

LEAST = {"system": "slurm", "cores": 2, "memory": "4GB"}
OF_THE_CLUSTER = {"scheduler_options", "security", "shared_temp_directory", "silence_logs"}


def script(profile):
    batch = from_profile(profile)
    settings = {key: value for key, value in batch.settings.items() if key not in OF_THE_CLUSTER}
    return _job_class(batch.cluster_class.job_cls)(
        "tls://127.0.0.1:1", "worker", **settings
    ).job_script()


def command(profile):
    return shlex.split(script(profile).splitlines()[-1])


@needs_batch_system
@pytest.mark.parametrize(
    ("system", "lines"),
    [
        ("slurm", ["#SBATCH --cpus-per-task=8", "#SBATCH --mem=15G", "#SBATCH -t 02:00:00"]),
        ("pbs", ["#PBS -l select=1:ncpus=8:mem=15GB", "#PBS -l walltime=02:00:00"]),
        ("sge", ["#$ -pe smp 8", "#$ -l h_vmem=2G", "#$ -l h_rt=02:00:00"]),
        ("lsf", ["#BSUB -n 8", "#BSUB -M 16000", "#BSUB -W 02:00"]),
    ],
)
def test_the_shipped_profiles(tmp_path, system, lines):
    file = tmp_path / "profile.toml"
    file.write_text((ROOT / "config" / f"{system}.toml").read_text())
    profile = read_profile(file)
    text = script(profile)
    assert set(lines) <= set(text.splitlines())
    assert f"{tmp_path}/worker-logs/" in text
    assert "--nthreads 8" in text
    assert "--lifetime 6480s" in text
    assert from_profile(profile).settings["security"] is True


@pytest.mark.parametrize(
    ("system", "walltime", "lifetime"),
    [
        ("slurm", "10", 540),
        ("slurm", "10:00", 540),
        ("slurm", "1-0", 77760),
        ("slurm", None, 1620),
        ("pbs", 600, 540),
        ("lsf", "10", 540),
        ("lsf", "1:00", 3240),
    ],
)
def test_a_worker_leaves_before_its_walltime(system, walltime, lifetime):
    words = command(LEAST | {"system": system, "walltime": walltime})
    assert words[words.index("--lifetime") + 1] == f"{lifetime}s"


def test_text_stays_text():
    text = "a b; echo $(date) 'c' `d`"
    words = command(LEAST | {"python": text, "local_directory": text, "worker_extra_args": [text]})
    assert words.count(text) == 3
    assert " --local-directory $TMPDIR/dask " in script(LEAST | {"local_directory": "$TMPDIR/dask"})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"system": "slrum"}, "did you mean 'slurm'"),
        ({"waltime": "1:00"}, "did you mean 'walltime'"),
        ({"walltime": "2 hours"}, "must look like 02:00:00"),
        ({"memory": 16}, "needs a unit"),
        ({"memory": "lots"}, "an amount such as"),
        ({"cores": 0}, "cores must be a whole number"),
        ({"jobs": 1.5}, "jobs must be a whole number"),
        ({"queue": "a; b"}, "queue goes into a job script"),
        ({"death_timeout": "1 && b"}, "death_timeout goes into a job script"),
        ({"job_extra_directives": ["-x\nb"]}, "line break"),
        ({"job_script_prologue": "module load python"}, "must be a list"),
        ({"log_directory": 'a" --mail-user="b'}, "log_directory goes into a job script"),
        ({"python": 3}, "must be a path"),
        ({"security": "false"}, "must be true or false"),
        ({"scheduler_options": "host"}, "must be a table"),
    ],
)
def test_a_bad_profile(change, message):
    with pytest.raises(InputError, match=message):
        from_profile(LEAST | change)


@pytest.mark.parametrize("key", LEAST)
def test_a_missing_key(key):
    with pytest.raises(InputError, match=f"{key} is missing"):
        from_profile({name: value for name, value in LEAST.items() if name != key})


@needs_batch_system
@pytest.mark.parametrize("system", ["slurm", "pbs", "sge", "lsf"])
def test_a_log_directory_with_a_space_is_one_word(tmp_path, system):
    folder = tmp_path / "Sample #3" / "logs"
    lines = script(LEAST | {"system": system, "log_directory": str(folder)}).splitlines()
    directives = [shlex.split(line) for line in lines if "Sample" in line]
    assert [words[1] for words in directives] == ["-e", "-o"]
    assert all(len(words) == 3 and words[2].startswith(f"{folder}/") for words in directives)
    assert folder.is_dir()


def test_the_settings_of_the_site_are_kept():
    from_profile(LEAST)  # This imports dask-jobqueue, which must add its defaults first.
    site = {
        "jobqueue.slurm.scheduler-options": {"interface": "ib0", "port": 1},
        "jobqueue.slurm.worker-extra-args": ['--resources "GPU=1 SSD=2"', "--lifetime 1h"],
    }
    profile = LEAST | {"scheduler_options": {"port": 2}, "worker_extra_args": ["--worker-port=3"]}
    with dask.config.set(site):
        options = from_profile(profile).settings["scheduler_options"]
        words = command(profile)
    assert (options["interface"], options["port"]) == ("ib0", 2)
    assert words.index("GPU=1 SSD=2") < words.index("--worker-port=3")
    assert words.count("--lifetime") == 1
