"""What MTEX for Python does in the grain benchmarks.

This runs in the interpreter that MFDASK_MTEX_PYTHON names, and does not need mfdask.

    grains_peer.py maps ANGLES SIZES FILE...
    grains_peer.py table ANGLE SIZE FILE CSV
    grains_peer.py warm REPEATS ANGLE SIZE FILE CSV
    grains_peer.py parents RELATIONSHIP FILE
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


def parents(relationship: str, path: str) -> None:
    """Reconstruct the parents by the variant graph, as MTEX's manual does, and write FILE.npz.

    The child is phase 1, and the parent phase 2. The relationship is fitted unless it ends in "!".
    """
    ebsd, degree = mtex.EBSD.load(path), mtex.degree
    job = mtex.parentGrainReconstructor(ebsd, mtex.calcGrains(ebsd, angle=3 * degree, minPixel=3))
    child, parent = ebsd.CSList[1], ebsd.CSList[2]
    job.p2c = getattr(mtex.orientation, relationship.rstrip("!"))(parent, child)
    if not relationship.endswith("!"):
        job.calcParent2Child()
    job.calcVariantGraph(threshold=3.5 * degree, tol=3.5 * degree)
    job.clusterVariantGraph(includeSimilar=True)
    job.calcParentFromVote(minProb=0.5)
    job.mergeSimilar(threshold=7.5 * degree)
    job.mergeInclusions(maxSize=50)
    grains = job.grains
    rows = np.full(grains.id.max() + 1, -1)
    rows[grains.id] = np.arange(len(grains.id))
    ids = np.append(0, job.mergeId)[np.searchsorted(job.grainsPrior.id, ebsd.grainId, side="right")]
    means = np.where(job.isParent[:, None], grains.meanRotation.data.reshape(-1, 4), np.nan)
    # MTEX may turn the orientations into another frame, which the first points show.
    first = ebsd.rotations.data.reshape(-1, 4)[:100]
    np.savez(f"{path}.npz", grains=rows[ids], means=means, x=ebsd.x, y=ebsd.y, first=first)


if __name__ == "__main__":
    {"maps": maps, "table": table, "warm": warm, "parents": parents}[sys.argv[1]](*sys.argv[2:])
