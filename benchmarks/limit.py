"""Measure how far each job is from its limit on one core, and where its time goes.

The *limit* is an estimate of the least time that the job could take. An *entry* is one pixel of one
plane, so one label's height in one pixel. The limit is the number of entries that the job updates
as a single block, times the cost of one entry, plus the time to read the field and write the labels
once as Zarr. The cost of an entry is measured on a strip of the field that fits in the cache, or on
the single block if that is faster.
"""

import math
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import zarr

from benchmarks import cases
from benchmarks.inputs import mosaic, one_core, options
from benchmarks.measure import hardware, table, timed
from mfdask.engine import sources, survey
from mfdask.filter import graph
from mfdask.filter.block import Block
from mfdask.labelling import tasks

# For each column of the table, the functions whose time it shows, as (class or module, name).
_STEPS = {
    "distances": [(Block, "initialise")],
    "graph": [(graph, "build")],
    "survey": [(survey.SurveyChunk, "__call__")],
    "records": [
        (Block, "save"),
        (Block, "restore"),
        (Block, "averaging"),
        (tasks, "write_records"),
        (sources._RecordsPart, "_read"),
    ],
    "sweeps": [(Block, "sweep")],
}


def profile(work: Callable[[], Any], repeats: int) -> Counter:
    """Run `work` several times, and return the measurements of the quickest run.

    They are the seconds in each of `_STEPS`, the seconds in "all", and the number of "entries"
    updated.
    """
    runs: list[Counter] = []

    def with_timer(step: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            planes_before = args[0].planes_updated if step == "sweeps" else 0
            started = time.perf_counter()
            result = function(*args, **kwargs)
            runs[-1][step] += time.perf_counter() - started
            if step == "sweeps":
                block = args[0]
                planes = block.planes_updated - planes_before
                runs[-1]["entries"] += planes * block.tiling.tile_size
            return result

        return wrapper

    with ExitStack() as stack:
        for step, places in _STEPS.items():
            for owner, name in places:
                stack.enter_context(
                    mock.patch.object(owner, name, with_timer(step, getattr(owner, name)))
                )
        for _ in range(repeats):
            runs.append(Counter())
            runs[-1]["all"] = timed(work)[0]
    return min(runs, key=lambda run: run["all"])


def row(case: cases.Case, folder: Path, repeats: int) -> list[str]:
    """Measure one case, and return its row of the table."""
    shape = case.field.shape[: case.field.ndim - case.priors.ndim + 1]
    # The planner assumes the worst case, which does not occur here. This budget makes it accept one
    # block.
    one_block = {"chunks": max(shape), "memory": "1000GB"}
    strip = case.field[:16, :16] if len(shape) == 3 else case.field[:32, :512]
    cached = profile(partial(case._replace(field=strip).label, **one_block), repeats + 1)
    block = profile(partial(case.label, **one_block), repeats)
    # With thousands of labels even a strip is too large for the cache.
    entry_seconds = min(run["sweeps"] / run["entries"] for run in (cached, block))
    field = mosaic(folder / "f.zarr", case.field, shape)
    output = folder / "r.zarr"
    run = profile(partial(case._replace(field=field).label, output=output, overwrite=True), repeats)
    labels = zarr.open_array(output / "labels")[:]
    write = partial(zarr.create_array, folder / "l.zarr", data=labels, overwrite=True)
    io_seconds = timed(lambda: (zarr.open_array(field)[:], write()), repeats)[0]
    limit = block["entries"] * entry_seconds + io_seconds
    shares = [run[step] / run["all"] for step in _STEPS]
    return [
        case.title,
        f"{block['entries'] / 1e6:,.0f} M × {entry_seconds * 1e9:.2f} ns "
        f"+ {io_seconds:.2f} s = {limit:.2f} s",
        f"{run['all']:.2f} s, **{run['all'] / limit:.2f}×**",
        f"{run['entries'] / block['entries']:.2f}×",
        *(f"{share:.0%}" for share in (*shares, 1 - math.fsum(shares))),
    ]


def _polished(small: bool) -> cases.Case:
    field, priors, _ = cases.noisy_colours(small)
    settings = {"weights": "gaussian:1,size=5", "polish": True}
    return cases.Case(f"noisy colours, {len(field)}², polished", field, priors, settings)


def _large(small: bool) -> cases.Case:
    case = cases.mandrill(small, 4096)
    return case._replace(settings=case.settings | {"memory": "2GB"})


CASES = {
    "mandrill": cases.mandrill,
    "tensors": cases.tensors,
    "peppers": cases.peppers,
    "nonlocal": cases.nonlocal_mandrill,
    "large": _large,
    "polished": _polished,
    "orientations": partial(cases.orientations, k=2000, cutoff=15),
}


def main(arguments: list[str] | None = None) -> None:
    asked = options(__doc__, list(CASES), arguments)

    def measured(name: str) -> list[str]:
        with tempfile.TemporaryDirectory() as folder, one_core():
            return row(CASES[name](asked.small), Path(folder), 1 if asked.small else 3)

    print(hardware())
    header = ["work, Zarr to Zarr", "limit", "time", "entries updated", *_STEPS, "the rest"]
    table(header, map(measured, asked.only))


if __name__ == "__main__":
    main()
