"""Reproduce the paper's table of how ε moves the borders in a signal of ten pixels."""

import warnings

import numpy as np

import mfdask
from pipelines.common import Run, show, start

ASSIGNMENT = np.repeat([[0.8, 0.1, 0.1], [0.2, 0.2, 0.6], [0.25, 0.5, 0.25]], [2, 5, 3], axis=0)
PAPER = {
    1e-1: "1 1 3 3 3 3 3 2 2 2",
    1e-10: "1 1 3 3 3 3 3 2 2 2",
    1e-11: "1 1 1 3 3 3 3 2 2 2",
    1e-80: "1 1 1 3 3 3 3 2 2 2",
    1e-81: "1 1 1 3 3 3 3 3 2 2",
    0.0: "3 3 3 3 3 3 3 3 3 3",
}


def main(run: Run) -> None:
    rows, strips = [], {}
    for epsilon, theirs in PAPER.items():
        # With ε = 0 the labels go on drifting long after the entropy is small.
        stop = {} if epsilon else {"tolerance": 0, "max_iterations": 100}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "stopped at the limit")
            result = mfdask.label(
                -np.log(ASSIGNMENT),
                manifold="distances",
                weights="uniform:3",
                init_weights="uniform:1",
                epsilon=epsilon,
                **stop,
            )
        ours = " ".join(map(str, result.labels.values + 1))
        rows.append([f"{epsilon:g}", ours, theirs, result.iterations, result.stop_reason])
        strips[f"ε = {epsilon:g}"] = result.labels.values[None].repeat(2, axis=0)
    show(["epsilon", "labels", "in the paper", "iterations", "stopped by"], rows)
    run.figure("table.png", strips, columns=3)


if __name__ == "__main__":
    start(main, __doc__)
