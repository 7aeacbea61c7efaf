"""After `mfdask compile`, ordinary jobs compile nothing."""

import importlib
import multiprocessing
import subprocess
import sys
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

import mfdask
from mfdask.compiled import kernel_cache
from pipelines import generated
from tests.operations.helpers import invoke

PACKAGE = Path(mfdask.__file__).parent


def in_use():
    """Return each kernel's signatures that this process has compiled or loaded."""
    for source in PACKAGE.rglob("*.py"):
        if "\n@kernel\n" in source.read_text("utf-8"):
            parts = source.relative_to(PACKAGE.parent).with_suffix("").parts
            importlib.import_module(".".join(parts))
    return {
        f"{each.py_func.__module__}.{each.py_func.__name__}": set(each.signatures)
        for each in kernel_cache.kernels
    }


def ordinary_jobs():
    colours, priors, truth = generated.colours((70, 90), 12, 4, 0.1)
    photo = np.clip(255 * colours, 0, 255).astype("u1")
    marks = np.where(np.arange(90) % 9, 0, truth + 1)
    mfdask.label(photo, 4, auto=True, manifold="cielab", chunks=32)
    mfdask.label(photo, marks, auto=True, min_size=5, objects=True, mask=truth > -1)
    mfdask.label(photo[..., 0], marks, auto=True, manifold="texture")
    mfdask.label(da.from_array(colours, 32) * 2, "cover:0.8", refine=True, variant="additive")
    mfdask.label(colours, priors, weights="nonlocal:5", soft=True, chunks=32).mf.assignment().load()
    mfdask.label(colours[0], priors, ndim=1, variant="apss", objective=True)
    mfdask.label(colours, manifold="logits", polish=True)
    mfdask.label(xr.DataArray(colours, dims=["t", "x", "c"]), priors, each="t")
    tensors = generated.tensors((12, 20, 20), 6, 3, 0.1).field
    mfdask.label(tensors, 3, manifold="spd", auto=True, table=True)
    mfdask.label(tensors, 3, manifold="axis", refine=True, weights="nonlocal:5")
    mfdask.label(photo, marks, features="context", position=True, chunks=32)
    mfdask.label(colours.astype(float), 4, position=True)
    mfdask.label(
        tensors,
        np.where(np.arange(20) % 5, 0, 1 + (tensors[..., 0, 1] > 0)),
        manifold="spd",
        features="context",
    )
    np.save("map.npy", generated.orientations((50, 60), 8, 8, 0.5).field)
    for words in (
        "convert map.npy map.ang --symmetry 6/mmm",
        "label map.ang labels.zarr --priors cover:10 --cutoff 15 --objects --table",
        "label map.ang auto.zarr --priors 8 --auto --weights nonlocal:5",
        "grains map.ang grains.zarr --maps kam --chunks 32 --twins 86.3:11-20",
        "convert grains.zarr clean.ctf",
        "convert grains.zarr lines.geojson",
        "report grains.zarr",
        "plot labels.zarr labels.png",
    ):
        outcome = invoke(*words.split())
        assert outcome.exit_code == 0, outcome.stderr


def check():
    outcome = invoke("compile")
    assert outcome.exit_code == 0, outcome.stderr
    assert not multiprocessing.active_children()
    assert "Warning" not in outcome.stderr
    prepared = in_use()
    assert outcome.stdout.startswith(f"All {sum(map(len, prepared.values()))} kernels ")
    unused = [name for name, signatures in prepared.items() if not signatures]
    with warnings.catch_warnings(action="ignore"):
        ordinary_jobs()
    new = {name: more for name, now in in_use().items() if (more := now - prepared[name])}
    assert (unused, new) == ([], {}), f"add jobs to commands/compiling.py: {unused}, {new}"


def test_every_kernel_is_compiled_and_other_jobs_need_no_more(tmp_path):
    # Other tests have loaded kernels into this process.
    code = f"import os, {__name__} as test; os.chdir({str(tmp_path)!r}); test.check()"
    root = Path(__file__).parents[2]
    outcome = subprocess.run([sys.executable, "-c", code], cwd=root, capture_output=True, text=True)
    assert outcome.returncode == 0, outcome.stderr


def test_code_that_cannot_be_saved_is_an_error(monkeypatch, tmp_path):
    monkeypatch.setattr(kernel_cache, "unwritable", {tmp_path})
    outcome = invoke("compile")
    assert (outcome.exit_code, f"cannot be saved in {tmp_path}" in outcome.stderr) == (2, True)
