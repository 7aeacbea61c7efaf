"""Label the real brains under MFDASK_DATA: find tissue, compare fits, and time nonlocal weights."""

import os
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

import mfdask
from benchmarks.inputs import command, options
from benchmarks.measure import table

FITS = {
    "FSL": "fsl_ortho_tensor.nii.gz",
    "MRtrix": "mrtrix_ortho_dt.nii.gz",
    "DIPY": "dipy_ortho_symmatrix.nii.gz",
}
SCANS = ("AP", "PA", "ROT")


def agreement(a: xr.Dataset, b: xr.Dataset, *, rename: bool) -> str:
    """Return the share of equal labels. With `rename`, the labels are first matched up."""
    both = (a.labels.values >= 0) & (b.labels.values >= 0)
    counts = np.zeros((a.sizes["prior"], b.sizes["prior"]))
    np.add.at(counts, (a.labels.values[both], b.labels.values[both]), 1)
    same = counts[linear_sum_assignment(counts, maximize=True)] if rename else counts.diagonal()
    return f"{same.sum() / both.sum():.1%}"


def tissue(folder: Path) -> None:
    """Print how much of three scans' tissue three learned classes get right, once matched up."""
    rows = []
    for manifold, auto in product(("spd", "eigenvalues"), (False, True)):
        shares = []
        for scan in SCANS:
            truth = mfdask.open(folder / f"{scan}_tissue.nii.gz").values.astype(int)
            tensors = folder / f"{scan}_tensor.nii.gz"
            labels = mfdask.label(tensors, 3, manifold=manifold, auto=auto).labels.values
            counts = [np.bincount(truth[labels == k], minlength=4)[1:] for k in range(3)]
            right = np.array(counts)[linear_sum_assignment(counts, maximize=True)].sum()
            shares.append(right / np.count_nonzero(truth))
        flags = f"`--priors 3 --manifold {manifold}{' --auto' * auto}`"
        rows.append([flags, *(f"{share:.1%}" for share in (*shares, np.mean(shares)))])
    table(["tissue right", *SCANS, "mean"], rows)


def main(arguments: list[str] | None = None) -> None:
    options(__doc__, ["brain"], arguments)
    files = {
        name: Path(os.environ.get("MFDASK_DATA", ""), "dti", file) for name, file in FITS.items()
    }
    if not files["FSL"].exists():
        print(f"There is no {files['FSL']}, so the brain is left out.")
        return
    if (folder := files["FSL"].parent / "uih").exists():
        tissue(folder)
    own = {name: mfdask.label(file, 8, auto=True, table=True) for name, file in files.items()}
    first = own.pop("FSL")
    axes = np.abs(np.linalg.eigh(first.label_mean.values)[1][..., -1]).argmax(axis=1)
    columns = first.label_pixels.values, first.label_fa.values, first.label_md.values, axes
    rows = enumerate(zip(*columns, strict=True))
    header = ["label", "voxels", "FA", "MD (10⁻³ mm²/s)", "longest axis of the mean"]
    table(header, ([k, n, f"{fa:.2f}", f"{md * 1e3:.2f}", "xyz"[a]] for k, (n, fa, md, a) in rows))
    shared = {name: mfdask.label(files[name], first) for name in own}
    table(
        ["FSL's labels equal those of", "with FSL's priors", "with its own priors"],
        (
            [n, agreement(first, shared[n], rename=False), agreement(first, own[n], rename=True)]
            for n in own
        ),
    )
    weights = "nonlocal:neighbors=9,window=11,patch=1,sigma=0.5"
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--priors", 8, "--weights", weights, "--scale", 16]
        usage, summary = command("label", files["FSL"], Path(folder, "r.zarr"), *flags)
    row = [f"`{weights}`", summary["iterations"], summary["stop_reason"], f"{usage.seconds:.1f} s"]
    header = ["weights", "iterations", "stop", "time", "peak memory"]
    table(header, [[*row, f"{usage.peak_bytes / 1e6:.0f} MB"]])


if __name__ == "__main__":
    main()
