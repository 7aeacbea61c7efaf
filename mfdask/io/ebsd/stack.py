"""A folder of 2-D maps as one 3-D map."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from mfdask.errors import InputError, about, warn
from mfdask.io.ebsd.detect import scan_of, slices_in
from mfdask.io.ebsd.phases import class_of
from mfdask.io.ebsd.scan import Points, Scan
from mfdask.io.options import ReadOptions


def scan(path: Path, options: ReadOptions) -> Scan:
    files = slices_in(path)
    if not files:
        raise InputError("the folder holds no EBSD slices")
    if len(kinds := sorted({file.suffix.lower() for file in files})) > 1:
        raise InputError(
            f"the folder mixes {' and '.join(kinds)} files; name one file, or a folder that "
            "holds only the slices of one map"
        )
    scans = []
    for file in files:
        with about(file.name):
            scans.append(scan_of(file, options))
    first = scans[0]
    for file, other in zip(files, scans, strict=True):
        if _phases(other) != _phases(first):
            raise InputError(
                f"{file.name} lists other phases than {files[0].name} ({_phases(other)} against "
                f"{_phases(first)}), so they are not slices of one map"
            )
    return replace(
        first,
        format=f"{len(files)} slices, {first.format}",
        batches=_batches(files, scans),
        sliced=True,
        notes=[*first.notes, f"The slices run from {files[0].name} to {files[-1].name}."],
    )


def _phases(scan: Scan) -> str:
    return ", ".join(f"{phase.number}: {phase.title} {class_of(phase)}" for phase in scan.phases)


def _batches(files: list[Path], scans: list[Scan]) -> Iterator[Points]:
    counts = [0] * len(files)
    for z, (file, one) in enumerate(zip(files, scans, strict=True)):
        with about(file.name):
            for points in one.batches:
                if "z" in points.columns and len(np.unique(points.columns["z"])) > 1:
                    raise InputError("it is a 3-D map itself, and not a slice")
                counts[z] += len(points)
                yield _at_height(points, z, file.name)
            if not counts[z]:
                raise InputError("the file has a header but no points")
    if short := [file.name for file, n in zip(files, counts, strict=True) if n < max(counts)]:
        warn(
            f"{len(short)} slice(s) have fewer points than the largest, first {short[0]}; they "
            "may be cut off, and the cells that they lack are masked"
        )


def _at_height(points: Points, z: int, name: str) -> Points:
    columns = points.columns | {"z": np.full(len(points), float(z))}
    return Points(columns, lambda index: f"{name}, {points.place(index)}")
