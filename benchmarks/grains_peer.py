"""MTEX's side of the grain benchmarks. It runs in MFDASK_MTEX_PYTHON, and needs no mfdask.

grains_peer.py maps ANGLES SIZES FILE...     each file's grain ids at each setting, as FILE.npz
grains_peer.py table ANGLE SIZE FILE CSV     from a file to a table of its grains
"""

import sys

import mtex
import numpy as np


def maps(angles: str, sizes: str, *paths: str) -> None:
    for path in paths:
        loaded, found = mtex.EBSD.load(path), {}
        for angle in angles.split(","):
            for size in sizes.split(","):
                ebsd = loaded.copy()
                grains = mtex.calcGrains(ebsd, angle=float(angle) * mtex.degree, minPixel=int(size))
                real = np.isin(ebsd.grainId, grains.id[grains.isIndexed])
                found[f"{angle}°, {size} px"] = np.where(real, ebsd.grainId, -1)
        np.savez(f"{path}.npz", **found)


def table(angle: str, size: str, path: str, output: str) -> None:
    grains = mtex.calcGrains(
        mtex.EBSD.load(path), angle=float(angle) * mtex.degree, minPixel=int(size)
    )
    columns = [grains.id, grains.numPixel, grains.area, grains.meanRotation.data.reshape(-1, 4)]
    np.savetxt(output, np.column_stack(columns)[grains.isIndexed], delimiter=",", header="grains")


if __name__ == "__main__":
    {"maps": maps, "table": table}[sys.argv[1]](*sys.argv[2:])
