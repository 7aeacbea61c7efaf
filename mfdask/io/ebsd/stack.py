"""Reading a folder of 2-D maps as the slices of one 3-D map."""

import re
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from pathlib import Path

from mfdask.errors import InputError, about, holding_warnings, warn
from mfdask.io.ebsd import detect
from mfdask.io.ebsd.phases import describe_phases
from mfdask.io.ebsd.scan import Scan
from mfdask.io.options import ReadOptions
from mfdask.io.scratch import opening_workers
from mfdask.storage import Location
from mfdask.storage.input_files import collecting_inputs, register_input
from mfdask.storage.sharing import on_driver_unless_shared
from mfdask.workers import on_workers, using_workers

# A header takes a few milliseconds to read.
_HEADERS_PER_CALL = 128
_MOST_NAMED_GAPS = 3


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
    files, numbers = _in_order(files)
    scans = _read_headers(files, options)
    first = scans[0]
    expected = describe_phases(first.phases)
    for file, scan in zip(files, scans, strict=True):
        if (own := describe_phases(scan.phases)) != expected:
            raise InputError(
                f"{file.name} lists other phases than {files[0].name} ({own} against "
                f"{expected}); keep only the slices of one map in the folder"
            )
    stack = replace(
        first,
        format=f"{len(files)} slices, {first.format}",
        files=[points for scan in scans for points in scan.files],
        slice_names=[file.name for file in files],
        notes=[*first.notes, f"The slices run from {files[0].name} to {files[-1].name}."],
        file_name=path.name,
    )
    _warn_of_numbers(stack, numbers)
    return stack


def _in_order(files: list[Path]) -> tuple[list[Path], list[float]]:
    """Return the slices in their order, and the numbers that count them, if their names have any.

    `files` are in natural order. Of the numbers in the names, the most evenly spaced ones count the
    slices. That also tells a depth, as in z0.05 and z0.1, from a counter, as in s1.9 and s1.10.
    """
    counters = [each for each in _changing_numbers(files, "[0-9]+") if each == sorted(each)]
    if len(decimals := _changing_numbers(files, r"[0-9]+(?:\.[0-9]+)?")) == 1:
        counters += decimals
    counters = [each for each in counters if len(set(each)) == len(files)]
    if not counters:
        return files, []
    numbers = min(counters, key=lambda each: sum(_lost_slices(sorted(each))))
    return [file for _, file in sorted(zip(numbers, files, strict=True))], sorted(numbers)


def _changing_numbers(files: list[Path], pattern: str) -> list[list[float]]:
    """Return the values of each number in the names that is not the same in all of them."""
    rows = [re.findall(pattern, file.stem) for file in files]
    columns = (list(map(float, column)) for column in zip(*rows, strict=False))
    return [column for column in columns if len(set(column)) > 1]


def _lost_slices(numbers: list[float]) -> list[int]:
    """Return how many slices would fit between each two of these rising numbers."""
    steps = [after - before for before, after in pairwise(numbers)]
    least = min(steps, default=1)
    return [round(step / least) - 1 for step in steps]


def _warn_of_numbers(stack: Scan, numbers: list[float]) -> None:
    """Warn if the numbers in the names have gaps, or count along more than one axis."""
    names = stack.slice_names
    if not numbers and len(_changing_numbers(list(map(Path, names)), "[0-9]+")) > 1:
        stack.warn_and_note(
            f"more than one number changes between {names[0]} and {names[-1]}; check that the "
            "files are the slices of one volume, and not tiles of one map"
        )
    pairs = zip(pairwise(names), _lost_slices(numbers), strict=False)
    if gaps := [f"{lost:,} between {a} and {b}" for (a, b), lost in pairs if lost]:
        more = ", and more" if len(gaps) > _MOST_NAMED_GAPS else ""
        stack.warn_and_note(
            f"slices seem to be missing ({', '.join(gaps[:_MOST_NAMED_GAPS])}{more}), but the "
            "others are equally spaced, so the volume is too short; add the missing slices, or "
            "keep only those on one side of a gap"
        )


@dataclass
class _Headers:
    """What a worker found in the headers of some slices, up to the first fault."""

    scans: list[Scan] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    inputs: list[Location] = field(default_factory=list)
    fault: InputError | None = None


def _read_headers(files: list[Path], options: ReadOptions) -> list[Scan]:
    """Read the header of each slice on the workers."""
    for file in files:
        register_input(file)
    groups = (files[i : i + _HEADERS_PER_CALL] for i in range(0, len(files), _HEADERS_PER_CALL))
    scans = []
    with using_workers(opening_workers()), on_driver_unless_shared(files[:1]):
        for headers in on_workers(partial(_read_some_headers, options), groups, memory=0):
            for message in headers.warnings:
                warn(message)
            if headers.fault:
                raise headers.fault
            for location in headers.inputs:
                register_input(location)
            scans += headers.scans
    return scans


def _read_some_headers(options: ReadOptions, files: list[Path]) -> _Headers:
    headers = _Headers()
    with holding_warnings() as headers.warnings, collecting_inputs() as inputs:
        try:
            for file in files:
                with about(file.name):
                    headers.scans.append(detect.read_scan(file, options))
        except InputError as error:
            headers.fault = error
    headers.inputs = list(inputs)
    return headers
