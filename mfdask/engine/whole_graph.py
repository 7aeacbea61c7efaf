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
from dask.highlevelgraph import HighLevelGraph
from dask.sizeof import sizeof
from dask.task_spec import DataNode

from mfdask.engine import executors
from mfdask.engine.executors import WAIT_SECONDS
from mfdask.engine.roster import host_of, named
from mfdask.errors import InputError
from mfdask.workers import on_workers
from mfdask.workers.array_parts import needed_for, tasks_of

log = logging.getLogger(__name__)

_ATTEMPTS = 8
_INSTEAD = "The other workers compute the rest of the input."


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
    """Compute arrays for their side effects. Dask's workers keep to their own limits of memory.

    Dask cannot go round a worker that is frozen or cannot read. So the unfinished part of the graph
    is dropped, and given to the other workers.
    """
    from distributed import KilledWorker

    # These calls start the cluster, and show which workers lack mfdask or the workspace.
    list(on_workers(int, range(executor.resources.workers), memory=0))
    roster = executor.roster
    avoided: set[str] = set()
    graph = HighLevelGraph.merge(*(array.dask for array in arrays))
    keys = list(flatten([array.__dask_keys__() for array in arrays]))
    futures: list[Any] = []
    try:
        for attempts_left in reversed(range(_ATTEMPTS)):
            usable = roster.usable.keys() - avoided
            fit = {"workers": list(usable)} if 0 < len(usable) < len(roster.threads) else {}
            # Optimising would repeat the blocks of a layer that is broadcast, to fuse it.
            futures = list(executor.client.get(graph, keys, sync=False, **fit))
            chosen = usable if attempts_left else set()
            faulty = _faulty_workers(futures, executor, chosen, avoided)
            if not faulty:
                return
            avoided |= faulty
            keys = [future.key for future in futures if future.status != "finished"]
            for future in futures:
                future.release()
            # Only tasks that the scheduler has forgotten get new workers. This waits for that.
            executor.client.nthreads()
    except KilledWorker as error:
        raise InputError(
            "workers died again and again while they computed the input; if they ran out of "
            "memory, give them more, or give the Dask array smaller chunks"
        ) from error
    finally:
        for future in futures:
            future.release()


def _faulty_workers(
    futures: list[Any], executor: Any, usable: set[str], avoided: set[str]
) -> set[str]:
    """Wait for some futures. Return early with the workers to avoid, if there are others."""
    from mfdask.internals.distributed import workers_to_blame

    roster, waiting = executor.roster, futures
    started = looked = time.monotonic()
    writing: set[tuple[Any, str]] = set()
    while waiting := [future for future in waiting if future.status != "finished"]:
        executor.check()
        for failed in (future for future in waiting if future.status in ("error", "cancelled")):
            try:
                failed.result()
            except (OSError, ImportError, InputError) as error:
                blamed = workers_to_blame(executor.client, failed.key) & usable
                if usable and avoided and not blamed:
                    # The error may be a late one of the attempt before, whose keys were the same.
                    return avoided
                if not blamed or blamed == usable:
                    raise
                # What one worker lacks, the others on its host lack too.
                hosts = set(map(host_of, blamed))
                neighbours = {worker for worker in usable if host_of(worker) in hosts}
                faulty = neighbours if neighbours < usable else blamed
                log.warning(f"Computing the input failed on {named(faulty)} ({error}). {_INSTEAD}")
                return faulty
        # A graph that is bound to some workers cannot move to those that have replaced them.
        present = roster.usable.keys() - avoided
        if usable and present and usable.isdisjoint(roster.threads):
            return usable
        time.sleep(min((time.monotonic() - started) / 10, WAIT_SECONDS))
        if time.monotonic() > looked + executors.SILENT_SECONDS:
            looked, holders = time.monotonic(), roster.holders()
            log.info(
                f"Waiting for {named(holders.values()) or 'a worker'} to compute "
                f"{len(waiting)} of the {len(futures)} blocks of the input."
            )
            # A task of the user's may take any time. Ours only write a block.
            before = writing
            writing = {(f.key, holders[f.key]) for f in waiting if f.key in holders}
            hanging = {worker for _, worker in before & writing}
            faulty = (hanging | roster.silent(executors.SILENT_SECONDS)) & usable
            if faulty and faulty != usable:
                log.info(f"There is no news from {named(faulty)}. {_INSTEAD}")
                return faulty
    return set()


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
