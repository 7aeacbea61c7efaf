"""Reading a folder of 2-D maps as the slices of one 3-D map."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from mfdask.errors import InputError, about, warn
from mfdask.io.ebsd import detect
from mfdask.io.ebsd.phases import class_of
from mfdask.io.ebsd.scan import NO_POINTS, PointBatch, Scan
from mfdask.io.options import ReadOptions


def read_scan(path: Path, options: ReadOptions) -> Scan:
    """Return one scan with the header of the first slice and the points of all slices."""
    files = detect.slices_in(path)
    if not files:
        raise InputError("the folder holds no EBSD slices, such as .ctf or .ang files")
    if len(suffixes := sorted({file.suffix.lower() for file in files})) > 1:
        raise InputError(
            f"the folder mixes {' and '.join(suffixes)} files; name one file, or a folder that "
            "holds only the slices of one map"
        )
    scans = []
    for file in files:
        with about(file.name):
            scans.append(detect.read_scan(file, options))
    first = scans[0]
    for file, scan in zip(files, scans, strict=True):
        if _describe_phases(scan) != _describe_phases(first):
            raise InputError(
                f"{file.name} lists other phases than {files[0].name} ({_describe_phases(scan)} "
                f"against {_describe_phases(first)}); keep only the slices of one map in the folder"
            )
    return replace(
        first,
        format=f"{len(files)} slices, {first.format}",
        batches=_batches(files, scans),
        is_stack=True,
        notes=[*first.notes, f"The slices run from {files[0].name} to {files[-1].name}."],
    )


def _describe_phases(scan: Scan) -> str:
    return ", ".join(f"{phase.number}: {phase.title} {class_of(phase)}" for phase in scan.phases)


def _batches(files: list[Path], scans: list[Scan]) -> Iterator[PointBatch]:
    counts = [0] * len(files)
    for z, (file, scan) in enumerate(zip(files, scans, strict=True)):
        with about(file.name):
            for batch in scan.batches:
                if "z" in batch.columns and len(np.unique(batch.columns["z"])) > 1:
                    raise InputError("this is a 3-D map and not a slice; open the file on its own")
                counts[z] += len(batch)
                yield _in_slice(batch, z, file.name)
            if not counts[z]:
                raise InputError(NO_POINTS)
    if short := [file.name for file, n in zip(files, counts, strict=True) if n < max(counts)]:
        warn(
            f"{len(short)} slice(s) have fewer points than the largest one, and the first is "
            f"{short[0]}; they may be cut off, and the cells that they lack are masked"
        )


def _in_slice(batch: PointBatch, z: int, file_name: str) -> PointBatch:
    """Return the batch with the slice's number as its z, and the slice's file in its places."""
    columns = batch.columns | {"z": np.full(len(batch), float(z))}
    return PointBatch(columns, lambda index: f"{file_name}, {batch.place(index)}")
