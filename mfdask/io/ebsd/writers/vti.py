"""Writing an EBSD map as a VTK image, for ParaView and DAMASK."""

from pathlib import Path

import numpy as np
import xarray as xr

from mfdask.io.ebsd.writers.cells import OrientationCells
from mfdask.io.export.vti import write_cells


def write(field: xr.DataArray, path: Path) -> None:
    cells = OrientationCells(field)
    arrays = {}
    if "grain_id" in cells.columns:
        # DAMASK looks for this name, and has no negative numbers.
        arrays["material"] = cells.columns["grain_id"].astype(np.int32) + np.int32(1)
    arrays["phase"] = cells.converted(cells.conversion.phases, 1, "i4")
    # DAMASK refuses a file with an array of four components, such as quaternions.
    arrays["euler_angles"] = cells.converted(cells.conversion.euler_angles, 3, "f4")
    arrays |= {name: values for name, values in cells.columns.items() if name not in arrays}
    comments = [
        "The Euler angles are Bunge's, in radians, for the grid's axes and a crystal x along a.",
        *(f"Phase {phase.number} is {phase.title} ({phase.laue})." for phase in cells.phases),
    ]
    write_cells(path, cells.grid, arrays, comments=comments)
