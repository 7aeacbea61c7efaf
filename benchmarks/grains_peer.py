"""What MTEX for Python does in the grain benchmarks.

This runs in the interpreter that MFDASK_MTEX_PYTHON names, and does not need mfdask.

    grains_peer.py maps ANGLES SIZES FILE...
    grains_peer.py table ANGLE SIZE FILE CSV
    grains_peer.py warm REPEATS ANGLE SIZE FILE CSV
"""

import sys
import timeit

import mtex
import numpy as np


def maps(angles: str, sizes: str, *paths: str) -> None:
    """Write each file's grain ids, for every threshold angle and minimum size, to FILE.npz."""
    for path in paths:
        loaded = mtex.EBSD.load(path)
        found = {}
        for angle in angles.split(","):
            for size in sizes.split(","):
                ebsd = loaded.copy()
                grains = mtex.calcGrains(ebsd, angle=float(angle) * mtex.degree, minPixel=int(size))
                indexed = np.isin(ebsd.grainId, grains.id[grains.isIndexed])
                found[f"{angle}°, {size} px"] = np.where(indexed, ebsd.grainId, -1)
        np.savez(f"{path}.npz", **found)


def table(angle: str, size: str, path: str, output: str) -> None:
    """Write a table of the grains of one file."""
    grains = mtex.calcGrains(
        mtex.EBSD.load(path), angle=float(angle) * mtex.degree, minPixel=int(size)
    )
    columns = [grains.id, grains.numPixel, grains.area, grains.meanRotation.data.reshape(-1, 4)]
    np.savetxt(output, np.column_stack(columns)[grains.isIndexed], delimiter=",", header="grains")


def warm(repeats: str, *arguments: str) -> None:
    """Print the shortest time of `table`, in a process that has already run it once."""
    table(*arguments)
    print(
        min(timeit.repeat(lambda: table(*arguments), "gc.enable()", repeat=int(repeats), number=1))
    )


if __name__ == "__main__":
    {"maps": maps, "table": table, "warm": warm}[sys.argv[1]](*sys.argv[2:])
