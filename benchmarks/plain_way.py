"""The dense implementation on Dask, with one `map_overlap` for each iteration.

Run it as: python -m benchmarks.plain_way FIELD PRIORS RESULT
"""

import sys

import dask
import dask.array as da
import numpy as np
from scipy import special
from zarr.storage import LocalStore

from tests import dense

AVERAGE = dense.uniform(5, 5)
OVERLAP = {"depth": {0: 2, 1: 2}, "boundary": "none", "meta": np.empty((0, 0, 0))}


def start(colours: np.ndarray, priors: np.ndarray) -> np.ndarray:
    return special.log_softmax(-AVERAGE(dense.euclidean(colours / 255, priors)), axis=-1)


def step(log_w: np.ndarray) -> np.ndarray:
    return np.log(dense.project(special.softmax(log_w + AVERAGE(log_w), axis=-1), 1e-10))


def main(field: str, priors_file: str, result: str) -> None:
    image, priors = da.from_zarr(LocalStore(field)).rechunk((256, 256, 3)), np.load(priors_file)
    chunks = (*image.chunks[:2], (len(priors),))
    log_w = da.map_overlap(start, image, priors=priors, **OVERLAP)
    log_w = da.Array(log_w.dask, log_w.name, chunks, meta=log_w).persist()
    entropy, iterations = np.inf, 0
    while entropy >= 1e-3:
        log_w = da.map_overlap(step, log_w, **OVERLAP)
        log_w, mean = dask.persist(log_w, -(da.exp(log_w) * log_w).sum(axis=-1).mean())
        entropy, iterations = mean.compute(), iterations + 1
    log_w.argmax(axis=-1).astype(np.int16).to_zarr(LocalStore(result))
    print(iterations)


if __name__ == "__main__":
    main(*sys.argv[1:])
