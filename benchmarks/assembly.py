"""Count the floating-point instructions in the kernels, by the width of their x86 registers."""

import os
import re
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator

from benchmarks.inputs import options
from benchmarks.measure import hardware, table

# This matches an arithmetic instruction. Its groups are p (packed) or s (scalar), and the operands.
_ARITHMETIC = re.compile(r"\bv?(?:add|sub|mul|div|sqrt|min|max|fn?m(?:add|sub)\d+)([ps])[sd]\b(.*)")
# The registers zmm, ymm and xmm have 512, 256 and 128 bits.
_WIDTHS = ("zmm", "ymm", "xmm", "scalar")


def rows() -> Iterator[list[object]]:
    """Run jobs that compile the main kernels, and yield the counts for each compiled version."""
    from benchmarks import cases
    from mfdask.filter import start, sweep
    from mfdask.manifolds import euclidean, orientation_search, spd_closed

    cases.tensors(small=True).label()
    cases.nonlocal_mandrill(small=True).label(polish=True)
    cases.orientations(small=True, k=200, cutoff=15).label()
    for kernel in (
        sweep.sweep,
        start.distances_to_heights,
        euclidean._norms,
        spd_closed._distances_to_priors,
        orientation_search._search,
    ):
        for signature, text in kernel.inspect_asm().items():
            counts = Counter(
                next(w for w in _WIDTHS if w in operands) if packed == "p" else "scalar"
                for packed, operands in _ARITHMETIC.findall(text)
            )
            # A sweep has a version for each kind of weights and each rule.
            kinds = signature[4:6] if kernel is sweep.sweep else ()
            name = [kernel.py_func.__name__, *(kind.instance_class.__name__ for kind in kinds)]
            yield [" ".join(name), *(counts[width] for width in _WIDTHS)]


def print_counts() -> None:
    """Print the table. This must run in a process whose cache of compiled code is empty."""
    table(["kernel", *_WIDTHS], rows())


def main(arguments: list[str] | None = None) -> None:
    options(__doc__, ["x86"], arguments)
    print(hardware(), flush=True)
    code = "from benchmarks.assembly import print_counts; print_counts()"
    # numba has no assembly for code that it loads from its cache, so the cache must be empty.
    with tempfile.TemporaryDirectory() as folder:
        env = os.environ | {"NUMBA_CACHE_DIR": folder}
        subprocess.run([sys.executable, "-c", code], env=env, check=True)


if __name__ == "__main__":
    main()
