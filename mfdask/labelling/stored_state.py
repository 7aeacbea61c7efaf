"""Storing the filter's last state in a result, from which the soft assignment is computed later."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mfdask.engine.chunks import Chunks
from mfdask.engine.sources import TileRecords, read_checked
from mfdask.engine.stores import OutputArray, shard_for, writing_shards
from mfdask.filter.model import Model
from mfdask.storage import Location
from mfdask.workers import on_workers

# The variable `state` is stored in pieces of this many bytes, whatever the job's chunks are.
PIECE_BYTES = 2**22
_LEAST_PIECES_PER_CALL = 16


class _Stretch(NamedTuple):
    """Some whole pieces of the variable, and the files that they are cut from."""

    start: int
    stop: int
    files: list[tuple[Location, int]]  # each with its checksum
    skipped: int  # how many bytes of the first file come before `start`


def store_state(result: Location, state: TileRecords, model: Model) -> None:
    """Add the state to a result as the variable `state`: the files of all chunks, end to end."""
    chunks = state.chunks
    bounds = np.cumsum([0, *state.size.ravel()])
    total = int(bounds[-1])
    memory = 2 * int(state.size.max()) + 4 * PIECE_BYTES
    pieces = Chunks((total,), side=(PIECE_BYTES,), halo=(0,))
    settings: dict[str, Any] = {"side": chunks.side, "halo": chunks.halo, "dtype": model.dtype.name}
    array = OutputArray.create(
        result / "state",
        pieces,
        dims=["state_byte"],
        dtype=np.uint8,
        fill_value=0,
        attributes={**settings, "bounds": bounds.tolist()},
        # Every run of a checkpoint must write the same files, whatever its workers.
        shard=shard_for(pieces, workers=1),
    )
    # Both numbers are powers of two, so each call writes whole shards.
    step = PIECE_BYTES * max(_LEAST_PIECES_PER_CALL, *(array.shard or (1,)))

    def stretch(start: int) -> _Stretch:
        stop = min(start + step, total)
        first = int(np.searchsorted(bounds, start, "right")) - 1
        numbers = np.arange(first, np.searchsorted(bounds, stop))
        indices = zip(*np.unravel_index(numbers, chunks.counts), strict=True)
        files = [(state.file(index), int(state.checksum[index])) for index in indices]
        return _Stretch(start, stop, files=files, skipped=start - int(bounds[first]))

    stretches = map(stretch, range(0, total, step))
    for _ in on_workers(partial(_copy, array), stretches, memory=memory):
        pass


def _copy(array: OutputArray, stretch: _Stretch) -> None:
    contents = (read_checked(file, checksum) for file, checksum in stretch.files)
    held = bytearray(next(contents)[stretch.skipped :])
    with writing_shards():
        for start in range(stretch.start, stretch.stop, PIECE_BYTES):
            size = min(PIECE_BYTES, stretch.stop - start)
            while len(held) < size:
                held += next(contents)
            array.write((slice(start, start + size),), np.frombuffer(held[:size], np.uint8))
            del held[:size]
