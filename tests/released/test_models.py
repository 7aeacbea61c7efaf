"""A stored model with a context or a position gives the same labels in every later release.

The archive was made once, and never again: python -m tests.released.test_models
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest

import mfdask
from benchmarks.auto_fields import random_marks
from pipelines import generated

ARCHIVE = Path(__file__).parent / "models-3.zip"
KEYWORDS = {
    "image": {"features": "context"},
    "tensors": {"features": "context", "manifold": "spd"},
    "orientations": {"position": True, "symmetry": "m-3m"},
}


def make(folder):
    samples = {
        "image": generated.colours((66, 70), 30, 3, 0.5),
        "tensors": generated.tensors((8, 10, 12), 6, 3, 0.6),
        "orientations": generated.orientations((30, 40), 12, 3, 15),
    }
    for name, (field, _, truth) in samples.items():
        marks = random_marks(truth + 1, 1, 8, seed=0)
        field[(np.random.default_rng(0).random(marks.shape) < 0.05) & (marks == 0)] = np.nan
        model = mfdask.fit(field, marks, output=folder / f"{name}.zarr", **KEYWORDS[name])
        result = mfdask.label(field, model, **KEYWORDS[name])
        np.savez(folder / name, field=field, labels=result.labels, entropy=result.entropy)


@pytest.mark.parametrize("name", KEYWORDS)
def test_a_stored_model_gives_its_labels(name, tmp_path):
    shutil.unpack_archive(ARCHIVE, tmp_path)
    with np.load(tmp_path / f"{name}.npz") as stored:
        result = mfdask.label(stored["field"], tmp_path / f"{name}.zarr", **KEYWORDS[name])
        np.testing.assert_array_equal(result.labels, stored["labels"])
        np.testing.assert_allclose(result.entropy, stored["entropy"], rtol=1e-4)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        make(Path(name))
        shutil.make_archive(str(ARCHIVE.with_suffix("")), "zip", name)
