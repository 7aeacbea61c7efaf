"""Computing Dask arrays as one graph, so that each of their tasks runs once.

Stages compute each block of their input apart. That repeats the tasks that blocks share, as those
after `map_overlap`, `rechunk` or a mean do. Here Dask's own schedulers run the whole graph.
"""

import logging
import pickle
import tempfile
import time
from collections.abc import Iterator, MutableMapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import dask.array as da
import dask.threaded
from dask.core import flatten
from dask.sizeof import sizeof
from dask.task_spec import DataNode

from mfdask.engine.executors import SILENT_SECONDS, WAIT_SECONDS
from mfdask.engine.roster import named
from mfdask.errors import InputError
from mfdask.workers import on_workers
from mfdask.workers.array_parts import needed_for, tasks_of

log = logging.getLogger(__name__)


def compute_in_threads(
    arrays: Sequence[da.Array], *, threads: int, memory: float, folder: Path | None
) -> None:
    """Compute arrays for their side effects.

    Results that wait for a later task take at most `memory` bytes. The others wait in `folder`, or
    by default in the system's temporary folder.
    """
    keys = list(flatten([array.__dask_keys__() for array in arrays]))
    graph = needed_for(tasks_of(*arrays), keys)
    given = {key for key, task in graph.items() if isinstance(task, DataNode)}
    with tempfile.TemporaryDirectory(dir=folder) as spilled, ThreadPoolExecutor(threads) as pool:
        dask.threaded.get(graph, keys, cache=_Spilling(Path(spilled), memory, given), pool=pool)


def compute_on_cluster(arrays: Sequence[da.Array], executor: Any) -> None:
    """Compute arrays for their side effects. Dask's workers keep to their own limits of memory."""
    from distributed import KilledWorker, futures_of

    # These calls start the cluster, and show which workers lack mfdask or the workspace.
    list(on_workers(int, range(executor.resources.workers), memory=0))
    roster = executor.roster
    fit = {"workers": list(roster.usable)} if roster.unfit else {}
    # To fuse two layers, Dask would repeat the blocks of one that is broadcast to the other.
    waiting = futures_of(executor.client.persist(list(arrays), optimize_graph=False, **fit))
    futures = waiting
    started = logged = time.monotonic()
    try:
        while waiting := [future for future in waiting if not _has_succeeded(future)]:
            executor.check()
            time.sleep(min((time.monotonic() - started) / 10, WAIT_SECONDS))
            if time.monotonic() > logged + SILENT_SECONDS:
                logged = time.monotonic()
                log.info(
                    f"Waiting for {named(roster.holders().values()) or 'a worker'} to compute "
                    f"{len(waiting)} of the {len(futures)} blocks of the input."
                )
    except KilledWorker as error:
        raise InputError(
            "workers died again and again while they computed the input; if they ran out of "
            "memory, give them more, or give the Dask array smaller chunks"
        ) from error
    finally:
        for future in futures:
            future.release()


def _has_succeeded(future: Any) -> bool:
    if future.status in ("error", "cancelled"):
        future.result()
    return bool(future.status == "finished")


class _Spilling(MutableMapping[Any, Any]):
    """The results of tasks. Beyond `limit` bytes, the oldest ones move into files."""

    def __init__(self, folder: Path, limit: float, given: set[Any]) -> None:
        self.folder, self.room = folder, limit
        self.given = given  # the keys of values that the graph holds anyway
        self.entries: dict[Any, Any] = {}
        self.sizes: dict[Any, int] = {}  # of the values that may still move
        self.files: dict[Any, Path] = {}
        self.serials = count()

    def __setitem__(self, key: Any, value: Any) -> None:
        self.entries[key] = value
        if key not in self.given:
            self.sizes[key] = sizeof(value)
            self.room -= self.sizes[key]
        while self.room < 0 and self.sizes:
            self._spill(next(iter(self.sizes)))

    def _spill(self, key: Any) -> None:
        self.room += self.sizes.pop(key)
        path = self.folder / str(next(self.serials))
        # An open file, for example, cannot be pickled, and stays where it is.
        with suppress(pickle.PicklingError, TypeError, AttributeError), path.open("wb") as file:
            pickle.dump(self.entries[key], file, pickle.HIGHEST_PROTOCOL)
            self.entries[key], self.files[key] = None, path

    def __getitem__(self, key: Any) -> Any:
        if key not in self.files:
            return self.entries[key]
        with self.files[key].open("rb") as file:
            return pickle.load(file)

    def __delitem__(self, key: Any) -> None:
        del self.entries[key]
        self.room += self.sizes.pop(key, 0)
        if path := self.files.pop(key, None):
            path.unlink()

    def __iter__(self) -> Iterator[Any]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)
