"""Cutting a scan into parts, and what a worker does with one part.

A *piece* is a run of blocks in one file. A *part* is what one call reads: a piece of a large file,
or several small slices. The worker keeps the part's points in a scratch file of its own, since it
cannot know how many points come before them.
"""

import json
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.io.arrays.computing import call_count
from mfdask.io.ebsd.qualities import to_degrees
from mfdask.io.ebsd.scan import AXES, PointBatch, PointFile, ReadingLog
from mfdask.io.ebsd.summary import PointSummary
from mfdask.storage.sharing import open_to_fill

# The bytes that a call takes while it works on one batch and reads the next.
CALL_MEMORY = 48 << 20
# Each worker gets one part, unless that would be too short to be worth a call, or so long that much
# is lost with a worker. A worker parses the first number of points in about half a second.
_LEAST_POINTS = 1 << 21
_MOST_POINTS = 1 << 24

T = TypeVar("T")


@dataclass(frozen=True)
class Piece:
    """Consecutive blocks of one file."""

    number: int
    """The position among all pieces of the scan."""
    file_number: int
    file: PointFile
    blocks: range


def split(files: Sequence[PointFile]) -> list[list[Piece]]:
    """Cut the files into parts of about equal size, and return the pieces of each part."""
    total = sum(file.block_count * file.points_per_block for file in files)
    part_count = call_count(total, memory=CALL_MEMORY, least=_LEAST_POINTS, most=_MOST_POINTS)
    parts: list[list[Piece]] = [[] for _ in range(part_count)]
    share = max(total, 1) / part_count
    before, piece_count = 0.0, 0
    for file_number, file in enumerate(files):
        start = 0
        while True:
            part = min(
                int((before + (start + 0.5) * file.points_per_block) / share), part_count - 1
            )
            stop = round(((part + 1) * share - before) / file.points_per_block)
            stop = min(max(stop, start + 1), file.block_count)
            parts[part].append(Piece(piece_count, file_number, file, range(start, stop)))
            piece_count += 1
            if (start := stop) == file.block_count:
                break
        before += file.block_count * file.points_per_block
    return [pieces for pieces in parts if pieces]


@dataclass
class PartReport:
    """What a worker found in a part. After a fault, it covers the points before the fault."""

    summary: PointSummary = field(default_factory=PointSummary)
    logs: list[ReadingLog] = field(default_factory=list)
    """One log for each piece that was begun."""
    fault: InputError | None = None
    """The fault in the last of those pieces. Only the driver can say which line it is in."""


@dataclass(frozen=True)
class PartReader:
    """The call that reads and checks a part, and writes its points to a scratch file."""

    units: Mapping[str, str]
    is_stack: bool
    reads_ahead: bool
    """Whether a second thread may be used, because no other part is being read."""
    keeps_qualities: bool

    def __call__(self, part: tuple[Path, list[Piece]]) -> PartReport:
        path, pieces = part
        report = PartReport()
        with open_to_fill(path, create=True) as file:
            try:
                for piece in pieces:
                    report.logs.append(log := ReadingLog())
                    batches = self._batches(piece, log)
                    with closing(read_ahead(batches, self.reads_ahead)) as batches:
                        for batch in batches:
                            phase_numbers = report.summary.add(batch, piece.number)
                            for name in [] if self.keeps_qualities else batch.qualities:
                                del batch.columns[name]
                            _write_batch(file, batch, phase_numbers)
            except InputError as error:
                report.fault = error
        return report

    def _batches(self, piece: Piece, log: ReadingLog) -> Any:
        for batch in piece.file.batches(piece.blocks, log):
            for step in (*piece.file.steps, to_degrees(self.units)):
                step(batch)
            if not len(batch):
                continue
            if self.is_stack:
                for axis in batch.columns.keys() & AXES:
                    values = batch.columns[axis]
                    log.add_span(axis, float(values.min()), float(values.max()))
                check_is_slice(log)
                batch.columns["z"] = np.full(len(batch), float(piece.file_number))
            log.point_count += len(batch)
            yield batch


def check_is_slice(log: ReadingLog) -> None:
    """Refuse the file of a slice if its own column z has several values."""
    if "z" in log.spans and log.spans["z"][0] < log.spans["z"][1]:
        raise InputError("this is a 3-D map and not a slice; open the file on its own")


def _write_batch(file: BinaryIO, batch: PointBatch, phase_numbers: NDArray[np.int32]) -> None:
    """Write a line that describes the batch, and then its columns one after another."""
    columns = batch.columns | {"phase": phase_numbers}
    file.write(json.dumps([len(batch), list(columns)]).encode() + b"\n")
    with np.errstate(over="ignore"):
        for name, values in columns.items():
            file.write(np.ascontiguousarray(values, _stored_type(name)).data)


def _stored_type(name: str) -> np.dtype[Any]:
    return np.dtype("<f8" if name in AXES else "<i4" if name == "phase" else "<f4")


@dataclass(frozen=True)
class UnpackedPart:
    """The points of a part in their scratch file. They are numbered in the whole scan, from 0."""

    path: Path
    start: int
    stop: int

    def batches(self, names: Iterable[str]) -> Iterator[tuple[int, dict[str, NDArray[Any]]]]:
        """Yield the number of each batch's first point, and those of these columns that it has."""
        wanted = set(names)
        start = self.start
        with self.path.open("rb") as file:
            while start < self.stop:
                count, stored = json.loads(file.readline())
                columns = {}
                for name in stored:
                    values = np.empty(count, _stored_type(name))
                    if name not in wanted:
                        file.seek(values.nbytes, 1)
                    elif file.readinto(values.data) == values.nbytes:
                        columns[name] = values
                    else:
                        raise InputError(f"the scratch file {self.path} is cut short")
                yield start, columns
                start += count


def read_ahead(items: Iterable[T], is_allowed: bool) -> Any:
    """Yield the items, while a thread prepares the next one if that is allowed.

    Parsing and writing both release the GIL, so they run at the same time.
    """
    if not is_allowed:
        yield from items
        return
    source = iter(items)
    with ThreadPoolExecutor(1, thread_name_prefix=threading.current_thread().name) as executor:
        upcoming = executor.submit(next, source, None)
        while (item := upcoming.result()) is not None:
            upcoming = executor.submit(next, source, None)
            yield item
