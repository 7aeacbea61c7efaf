"""What `resume` does with each thing that it can find."""

import shutil

import numpy as np
import pytest
import xarray as xr

import mfdask
from mfdask import InputError
from mfdask.labelling import tasks
from pipelines.generated import colours
from tests.operations.faults import Crash, stopping_after
from tests.operations.helpers import CHUNKS, contents, invoke


def interrupt(job, entries=1, **options):
    with stopping_after(entries), pytest.raises(Crash):
        job.run(**options)


@pytest.fixture
def stopped(job):
    """A job with its first pass done."""
    interrupt(job, CHUNKS)
    return job


def test_with_nothing_to_resume_the_job_starts(job, expected):
    np.testing.assert_array_equal(job.run(resume=True)["labels"], expected)
    assert job.left() == ["out.zarr"]


def test_an_interruption_loses_no_finished_chunk(job, monkeypatch):
    sample = colours((160, 192), 6, 4, 0.3)
    options = {"field": sample.field, "priors": sample.priors, "tolerance": 0.05}
    interrupt(job, 7, **options)
    first, advance = [], tasks.Advance.__call__

    def counted(self, patch):
        first.extend([patch.index] * (self.done == 0))
        return advance(self, patch)

    monkeypatch.setattr(tasks.Advance, "__call__", counted)
    resumed = job.run(resume=True, **options)
    assert len(first) == 30 - 7
    xr.testing.assert_equal(resumed, job.run(output=None, **options))


@pytest.mark.parametrize(
    "other", [{"workers": 3}, {"memory": "500MB"}, {"chunks": 64, "iterations_per_pass": 2}]
)
def test_resuming_with_other_resources(stopped, expected, other):
    np.testing.assert_array_equal(stopped.run(resume=True, **other)["labels"], expected)


def test_too_little_memory_to_resume_keeps_the_checkpoint(stopped):
    before = contents(stopped.partial)
    with pytest.raises(InputError, match="would do"):
        stopped.run(resume=True, memory="100MB")
    assert contents(stopped.partial) == before


def test_an_unfinished_job_never_looks_finished(stopped):
    assert stopped.left() == ["out.zarr.partial"]
    for path in ("out.zarr", "out.zarr.partial"):
        assert "unfinished" in invoke("info", path).stderr
    (result,) = stopped.partial.glob("*/result")
    assert invoke("convert", str(result), "labels.npy").exit_code == 2
    with pytest.raises(InputError, match="the job is unfinished"):
        mfdask.open(result / "labels")
    with pytest.raises(InputError, match="holds an unfinished job; give --resume"):
        stopped.run()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weights": "uniform:5"}, "weights was uniform:3, and is now uniform:5"),
        ({"polish": True}, "polish was False"),
        ({"priors": np.eye(3)}, "the set of priors has changed"),
        ({"priors": 4}, "priors_from"),
        ({"mask": np.tri(64, 96) > 0}, "the input has changed"),
    ],
)
def test_changed_parameters(stopped, change, message):
    before = contents(stopped.partial)
    with pytest.raises(InputError, match=f"checkpoint is of another job: {message}"):
        stopped.run(resume=True, **change)
    assert contents(stopped.partial) == before


def test_one_changed_pixel(stopped):
    field = np.load("field.npy")
    field[40, 70, 1] = np.nextafter(field[40, 70, 1], np.float32(9))
    np.save("field.npy", field)
    with pytest.raises(InputError, match="the input has changed; to start anew, give --overwrite"):
        stopped.run(resume=True)
    xr.testing.assert_equal(stopped.run(resume=True, overwrite=True), stopped.run(output=None))


def test_a_changed_sample(job):
    field = np.load("field.npy")
    np.save("a.npy", field[:8, :8])
    np.save("b.npy", field[-8:, -8:])
    options = {"priors": None, "samples": ["a.npy", "b.npy"]}
    interrupt(job, **options)
    np.save("b.npy", field[:8, -8:])
    with pytest.raises(InputError, match="samples has changed"):
        job.run(resume=True, **options)


DAMAGE = {
    "flipped": lambda file: file.write_bytes(file.read_bytes()[:-1] + b"\xa5"),
    "cut": lambda file: file.write_bytes(file.read_bytes()[:20]),
    "empty": lambda file: file.write_bytes(b""),
}


@pytest.mark.parametrize("how", DAMAGE)
@pytest.mark.parametrize("pattern", ["*/state/*/1.1", "*/journal/filter*/*.json", "job.json"])
def test_a_damaged_file_is_named_and_can_be_restored(stopped, expected, pattern, how):
    file = next(stopped.partial.glob(pattern))
    sound = file.read_bytes()
    DAMAGE[how](file)
    outcome = invoke(*stopped.words("--resume"))
    assert outcome.exit_code == 2
    assert f"Error: {file}: this part of the checkpoint is damaged" in outcome.stderr
    assert not stopped.output.exists()
    file.write_bytes(sound)
    np.testing.assert_array_equal(stopped.run(resume=True)["labels"], expected)


@pytest.mark.parametrize("whole_folder", [False, True])
def test_an_absent_chunk_is_named_and_the_advice_works(stopped, expected, whole_folder):
    if whole_folder:
        shutil.rmtree(next(stopped.partial.glob("*/state")))
    else:
        next(stopped.partial.glob("*/state/*/1.1")).unlink()
    outcome = invoke(*stopped.words("--resume"))
    assert outcome.exit_code == 2
    assert "is missing; restore it, or start anew with --overwrite --no-resume" in outcome.stderr
    assert invoke(*stopped.words("--resume", "--overwrite", "--no-resume")).exit_code == 0
    np.testing.assert_array_equal(stopped.labels(), expected)


@pytest.mark.parametrize(
    "pattern", ["*/journal/filter*/*.json", "*/journal/length*/*.json", "job.json"]
)
def test_what_has_no_record_is_done_again(stopped, expected, pattern):
    next(stopped.partial.glob(pattern)).unlink()
    np.testing.assert_array_equal(stopped.run(resume=True)["labels"], expected)


def scribbles():
    marks = np.zeros((64, 96), np.uint8)
    marks[:8, :8], marks[-8:, -8:] = 1, 2
    return marks


@pytest.mark.parametrize(
    "priors", ["priors.npy", 3, "cube:2", scribbles()], ids=lambda p: str(p)[:4]
)
def test_a_finished_job_requeued_does_nothing(job, priors):
    first = job.run(priors=priors, tolerance=0.1).load()
    with stopping_after(0) as entries:
        xr.testing.assert_identical(job.run(priors=priors, tolerance=0.1, resume=True), first)
    assert not entries
    assert job.left() == ["out.zarr"]


def test_a_finished_result_of_another_job_is_kept_and_so_is_its_checkpoint(job):
    job.run()
    interrupt(job, scale=2, overwrite=True)
    before = contents(job.folder)
    with pytest.raises(InputError, match=r"result of another job: scale was 1\.0"):
        job.run(scale=2, resume=True)
    job.run(resume=True)
    assert contents(job.folder) == before


@pytest.mark.parametrize("ending", ["nii.gz", "nhdr", "png", "tif", "ome.zarr"])
def test_a_finished_job_in_another_format_requeued(job, ending):
    words = job.words("--resume", "--chunks", 96, output=f"out.{ending}")
    output = job.folder / f"out.{ending}"
    assert invoke(*words).exit_code == 0
    before, inode = contents(job.folder), output.stat().st_ino
    outcome = invoke(*words)
    assert (outcome.exit_code, "finished already" in outcome.stderr) == (0, True)
    assert (contents(job.folder), output.stat().st_ino) == (before, inode)
    outcome = invoke(*words, "--variant", "nearest")
    assert (outcome.exit_code, "give --overwrite" in outcome.stderr) == (2, True)
    assert contents(job.folder).items() >= before.items()


@pytest.mark.parametrize("output", ["field.zarr", "field.tif"])
def test_convert_requeued(job, output):
    for _ in range(2):
        assert invoke("convert", "field.npy", output, "--resume").exit_code == 0
    before = contents(job.folder / output)
    np.save("field.npy", 1 + np.load("field.npy"))
    assert "exists already" in invoke("convert", "field.npy", output, "--resume").stderr
    assert (contents(job.folder / output), job.left()) == (before, [output])
