"""The memory that the passes of `grains` and the steps on its tables need."""

import math
from dataclasses import replace
from typing import NamedTuple

from mfdask.engine.plan import MemoryCost
from mfdask.grain_finding.variants import VariantWindows
from mfdask.io.table_arrays import ROWS_PER_CHUNK
from mfdask.microstructure.measuring import measuring_halo
from mfdask.microstructure.problem import GrainProblem
from mfdask.tables.steps import BYTES_PER_ROW

# The bytes per pixel that linking stores, and that filling stores.
LINKED_BYTES = 4
FILLED_BYTES = 21
# The bytes for each row of a table of the result, while one of its stored chunks is made.
_RESULT_ROW_BYTES = 300


class PassCosts(NamedTuple):
    """The memory and halo that each pass needs. Filling is first, as it is the main work."""

    filling: MemoryCost
    linking: MemoryCost
    writing: MemoryCost
    tables: MemoryCost  # for a call on the tables, which takes the place of a task
    choosing: MemoryCost  # of variants


def pass_costs(problem: GrainProblem) -> PassCosts:
    """Return the costs on a map whose regions are all as small as they can be."""
    field, parameters = problem.field, problem.parameters
    ndim = len(field.shape)
    regions = 1 / parameters.min_region_size  # per pixel
    # The absent cells and the chosen variants are read beside the field.
    extra = problem.sources["absent"].held if "absent" in problem.sources else 0
    choosing = field.cost()
    if problem.variants is not None:
        extra += 2
        windows, variants = VariantWindows(parameters.lattice), problem.variants.phases.shape[1]
        working = 90 + 8 * variants + 2 * len(windows.near.vectors)
        choosing = field.cost((windows.halo,) * ndim, working=working)
    filling = field.cost((parameters.filling_halo,) * ndim, working=80 + 480 * regions + extra)
    linking = field.cost((parameters.linking_halo,) * ndim, working=86 + 96 * regions + extra)
    no_halo = (0,) * ndim
    rows = math.prod(field.shape) * len(parameters.lattice.faces.vectors)
    table_bytes = min(rows * BYTES_PER_ROW, ROWS_PER_CHUNK * _RESULT_ROW_BYTES)
    return PassCosts(
        filling=replace(filling, held=filling.held + LINKED_BYTES + 1 + extra),
        linking=replace(linking, held=linking.held + extra),
        writing=MemoryCost(
            (measuring_halo(problem.kam_rule),) * ndim,
            no_halo,
            working=100 + 300 * regions,
            held=FILLED_BYTES + 1,
        ),
        tables=MemoryCost(no_halo, no_halo, working=0, held=0, fixed=table_bytes),
        choosing=replace(choosing, held=choosing.held + extra),
    )
