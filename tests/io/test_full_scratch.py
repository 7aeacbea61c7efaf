"""An input that does not fit into its scratch folder is not to blame."""

import errno
import gzip
import os
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

import mfdask
from mfdask.io.ebsd import parts
from tests.io.ebsd import files, test_osc
from tests.operations.faults import full_disk
from tests.operations.helpers import invoke

VOXELS = np.zeros((64, 64, 64), "u1")
NRRD = b"NRRD0004\ntype: uchar\ndimension: 3\nsizes: 64 64 64\nencoding: gzip\n"


def osc(path):
    table = test_osc.records(files.angles(60, 60), files.square(60, 60, 0.1))
    path.write_bytes(test_osc.osc_bytes(table))


def nrrd_in_two_files(path):
    path.write_bytes(NRRD + b"data file: LIST 3\n0.gz\n1.gz\n")
    for name in ("0.gz", "1.gz"):
        Path(name).write_bytes(gzip.compress(VOXELS[:32].tobytes()))


def images(path):
    path.mkdir()
    for n, pixels in enumerate(VOXELS):
        Image.fromarray(pixels).save(path / f"s{n}.png")


WRITERS = {
    "map.osc": osc,
    "map.ctf": lambda path: path.write_bytes(files.ctf_text(files.angles(60, 60)).encode()),
    "scan.nii.gz": lambda path: nibabel.save(nibabel.Nifti1Image(VOXELS, np.eye(4)), path),
    "scan.nrrd": lambda path: path.write_bytes(NRRD + b"\n" + gzip.compress(VOXELS.tobytes())),
    "scan.nhdr": nrrd_in_two_files,
    "large.png": lambda path: Image.new("L", (2500, 2500)).save(path),
    "wide.tif": lambda path: tifffile.imwrite(
        path, np.zeros((600, 40000), "u1"), compression="zlib", rowsperstrip=8
    ),
    "slices": images,
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_scratch_folder_and_the_cause_are_named(tmp_path, monkeypatch, name):
    resource = pytest.importorskip("resource")
    monkeypatch.chdir(tmp_path)
    WRITERS[name](Path(name))
    mfdask.open(name)
    # A limit on the size of files makes real writes fail, as a full disk does.
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
    try:
        outcome = invoke("info", name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    (line,) = outcome.stderr.splitlines()
    assert outcome.exit_code == 1
    assert line.startswith(f"Error: unpacking {name} into ")
    assert line.endswith(f"(TMPDIR) failed: {os.strerror(errno.EFBIG)}")


def test_a_job_names_its_own_scratch_folder(tmp_path, monkeypatch):
    osc(tmp_path / "map.osc")
    monkeypatch.setattr(parts, "_write_batch", lambda *_: full_disk())
    outcome = invoke("grains", tmp_path / "map.osc", tmp_path / "out.zarr")
    assert outcome.exit_code == 1
    assert f"into {tmp_path / 'out.zarr.partial' / 'input'} failed: No space" in outcome.stderr
    assert "free some space" in outcome.stderr
