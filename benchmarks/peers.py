"""Compare mfdask with each peer, on the same data and in one run.

    MFDASK_DATA=data MFDASK_MTEX_PYTHON=mtex/bin/python python -m benchmarks.peers

It takes half an hour. The dense implementation needs most of that, and over 7 GB of memory.
"""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks import against_dense, against_itself, against_libraries, cases
from benchmarks.inputs import options
from benchmarks.measure import hardware, table

PARTS = {
    "mandrill": partial(against_dense.in_memory, cases.mandrill),
    "tensors": partial(against_dense.in_memory, cases.tensors),
    "peppers": partial(against_dense.in_memory, cases.peppers),
    "nonlocal": partial(against_dense.in_memory, cases.nonlocal_mandrill),
    "zarr": against_dense.zarr_to_zarr,
    "added": against_dense.added_pixels,
    "potts": against_libraries.potts_models,
    "distances": against_libraries.distances,
    "grains": against_libraries.grain_table,
    "warm-grains": against_libraries.grain_store,
    "reading": against_libraries.reading,
    "priors": against_itself.many_priors,
    "engine": against_itself.engine,
    "slices": against_itself.slices,
    "start": against_itself.start_up,
}
METHOD = """\
On one core and from features to labels, unless a row says otherwise. Rows on two cores, and those
of `mfdask label`, time whole processes. Times are the best of two to five warm runs; the dense
implementation and α-expansion run once."""


def main(arguments: list[str] | None = None) -> None:
    asked = options(__doc__, list(PARTS), arguments)

    def rows() -> Iterator[list[str]]:
        for name in asked.only:
            with tempfile.TemporaryDirectory() as folder:
                yield from (each.row() for each in PARTS[name](Path(folder), asked.small))

    print(f"{hardware()}.\n{METHOD}")
    table(["work", "beside", "mfdask", "the other", "ratio", "quality"], rows())


if __name__ == "__main__":
    main()
