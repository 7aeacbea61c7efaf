"""How far each job is from its limit on one core, and where the rest of its time goes.

The limit is the plane entries that the job updates as a single block, at what one costs in a strip
of the field that stays in the cache (or in that block, if less), plus reading the field and writing
its labels once, as Zarr.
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

# What is timed, and as what.
_STEPS = {
    "distances": [(Block, "plant")],
    "graph": [(graph, "build")],
    "survey": [(survey.SurveyChunk, "__call__")],
    "records": [
        *((Block, name) for name in ("save", "restore", "stencil")),
        (tasks, "write_records"),
        (sources._Reader, "__call__"),
    ],
    "sweeps": [(Block, "sweep")],
}


def profile(work: Callable[[], Any], repeats: int) -> Counter:
    """Of the quickest run: the seconds in each step and in all, and the entries updated."""
    runs: list[Counter] = []

    def watched(step: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*args: Any) -> Any:
            planes, started = getattr(args[0], "planes_updated", 0), time.perf_counter()
            result = function(*args)
            runs[-1][step] += time.perf_counter() - started
            if step == "sweeps":
                runs[-1]["entries"] += (args[0].planes_updated - planes) * args[0].tiling.tile_size
            return result

        return wrapper

    with ExitStack() as stack:
        for step, places in _STEPS.items():
            for owner, name in places:
                stack.enter_context(
                    mock.patch.object(owner, name, watched(step, getattr(owner, name)))
                )
        for _ in range(repeats):
            runs.append(Counter())
            runs[-1]["all"] = timed(work)[0]
    return min(runs, key=lambda run: run["all"])


def row(case: cases.Case, folder: Path, repeats: int) -> list[str]:
    shape = case.field.shape[: case.field.ndim - case.priors.ndim + 1]
    # The worst case, which the planner counts, does not come about.
    whole = {"chunks": max(shape), "memory": "1000GB"}
    strip = case.field[:16, :16] if len(shape) == 3 else case.field[:32, :512]
    cached = profile(partial(case._replace(field=strip).label, **whole), repeats + 1)
    block = profile(partial(case.label, **whole), repeats)
    # With thousands of labels even a strip is too large for the cache.
    each = min(run["sweeps"] / run["entries"] for run in (cached, block))
    field, output = mosaic(folder / "f.zarr", case.field, shape), folder / "r.zarr"
    run = profile(partial(case._replace(field=field).label, output=output, overwrite=True), repeats)
    labels = zarr.open_array(output / "labels")[:]
    write = partial(zarr.create_array, folder / "l.zarr", data=labels, overwrite=True)
    once = timed(lambda: (zarr.open_array(field)[:], write()), repeats)[0]
    limit = block["entries"] * each + once
    shares = [run[step] / run["all"] for step in _STEPS]
    return [
        case.title,
        f"{block['entries'] / 1e6:,.0f} M × {each * 1e9:.2f} ns + {once:.2f} s = {limit:.2f} s",
        f"{run['all']:.2f} s, **{run['all'] / limit:.1f}×**",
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
