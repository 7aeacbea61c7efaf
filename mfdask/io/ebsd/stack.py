"""Reading a folder of 2-D maps as the slices of one 3-D map."""

from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from mfdask.errors import InputError, about, holding_warnings, warn
from mfdask.io.ebsd import detect
from mfdask.io.ebsd.phases import describe_phases
from mfdask.io.ebsd.scan import Scan
from mfdask.io.numbered_files import in_order
from mfdask.io.options import ReadOptions
from mfdask.io.scratch import opening_workers
from mfdask.storage import Location
from mfdask.storage.input_files import collecting_inputs, register_input
from mfdask.storage.sharing import on_driver_unless_shared
from mfdask.workers import on_workers, using_workers

# A header takes a few milliseconds to read.
_HEADERS_PER_CALL = 128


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
    files, doubt = in_order(files)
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
    if doubt:
        stack.warn_and_note(doubt)
    return stack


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
