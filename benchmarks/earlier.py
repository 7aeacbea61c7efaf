"""Compare this code with that of an earlier commit: compiling, small arrays and whole commands.

Both run in processes of their own, which take turns. The earlier code must first compile its
kernels, which a folder given as --earlier keeps for the next time. `peers` and `limit` compare the
same commands with other programs, and with the least time that they could take.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from benchmarks import cases
from benchmarks.inputs import mosaic, parser_of, photograph
from benchmarks.measure import hardware, table
from mfdask.io.ebsd import writers
from pipelines import generated
from pipelines.polycrystal import KINDS, polycrystal

_ROOT = Path(__file__).parents[1]
# This prints the least wall time and the least CPU time of the calls after the first.
_TIMER = """
import time, numpy, mfdask
globals().update(numpy.load("arrays.npz"))
def timed():
    wall, cpu = time.perf_counter(), time.process_time()
    {call}
    return time.perf_counter() - wall, time.process_time() - cpu
timed()
print(*numpy.min([timed() for _ in range({repeats})], axis=0))
"""


def checkout(earlier: str, folder: Path) -> Path:
    """Return a folder with the package as it was. `earlier` is such a folder, or a commit."""
    if Path(earlier, "mfdask").is_dir():
        return Path(earlier).resolve()
    archive = subprocess.check_output(["git", "archive", earlier, "mfdask"], cwd=_ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


@dataclass
class Bench:
    """Runs both versions of the package on the files in one folder."""

    folder: Path
    codes: tuple[Path, Path]  # this one, and the earlier one
    small: bool

    def python(self, code: Path, *words: Any, cache: str | None = None) -> str:
        """Run Python with one version, and return what it printed."""
        env = os.environ | {"PYTHONPATH": str(code)}
        if cache:
            env["NUMBA_CACHE_DIR"] = cache
        command = [sys.executable, *map(str, words)]
        ended = subprocess.run(command, cwd=self.folder, env=env, capture_output=True, text=True)
        if ended.returncode:
            raise subprocess.SubprocessError(f"{command} failed in {code}:\n{ended.stderr}")
        return ended.stdout

    def command(self, code: Path, words: list[Any], cache: str | None = None) -> np.ndarray:
        """Return the wall time of a command, and the CPU time of all its processes."""

        def clocks() -> np.ndarray:
            return np.array([time.perf_counter(), sum(os.times()[2:4])])

        output = f"{self.codes.index(code)}.zarr"
        started = clocks()
        self.python(code, "-m", "mfdask", *words, output, "--overwrite", cache=cache)
        return clocks() - started

    def best(self, measure: Callable[[Path], Any], turns: int) -> np.ndarray:
        """Return the least times of each version."""
        turns = 1 if self.small else turns
        return np.min([list(map(measure, self.codes)) for _ in range(turns)], axis=0)

    def ctf(self, side: int) -> Path:
        """Return a map with a grain for each 400 points."""
        if not (path := self.folder / f"{side}.ctf").exists():
            writers.write(polycrystal((side, side), side**2 // 400, KINDS["clean"]).field, path)
        return path

    def mandrill(self, side: int) -> Path:
        tifffile.imwrite(path := self.folder / f"{side}.tiff", photograph("mandrill", side))
        return path


def compiling(bench: Bench, *, job: str) -> tuple[str, np.ndarray]:
    """Time the first run of a small job, less a later one."""
    words = ["grains", bench.ctf(100)]
    if job != "grains":
        words = ["label", "--priors=8", "--auto", bench.mandrill(256)]

    def measure(code: Path) -> np.ndarray:
        bench.python(code, "-c", "import mfdask.api, mfdask.cli")  # Python compiles too.
        with tempfile.TemporaryDirectory() as cache:
            return bench.command(code, words, cache) - bench.command(code, words, cache)

    return f"compiling for `{job}`", bench.best(measure, 1)


def in_memory(bench: Bench, *, call: str) -> tuple[str, np.ndarray]:
    side, repeats = (32, 1) if bench.small else (256, 15)
    colours, priors, _ = generated.colours((side, side), 100, 8, 0.2)
    field = generated.orientations((side, side), 160, 160, 0.5, unindexed=0.02).field
    np.savez(bench.folder / "arrays.npz", colours=colours, priors=priors, orientations=field)
    script = _TIMER.format(call=f"mfdask.{call}", repeats=repeats)
    seconds = bench.best(lambda code: np.array(bench.python(code, "-c", script).split(), float), 2)
    return f"a later call of `{call.partition('(')[0]}` on {side}² in memory", seconds


def on_a_map(bench: Bench, *, job: str, turns: int) -> tuple[str, np.ndarray]:
    side = 100 if bench.small else 2000
    bench.best(lambda code: bench.command(code, [*job.split(), bench.ctf(100)]), 1)
    seconds = bench.best(lambda code: bench.command(code, [*job.split(), bench.ctf(side)]), turns)
    return f"`{job}` on a `.ctf` of {side}²", seconds


def on_the_mandrill(bench: Bench, *, side: int, weights: str) -> tuple[str, np.ndarray]:
    case = cases.mandrill(bench.small, side)
    np.save(bench.folder / "priors.npy", case.priors)
    words = ["label", "--priors=priors.npy", f"--weights={weights}", "--workers=1"]
    bench.best(lambda code: bench.command(code, [*words, bench.mandrill(64)]), 1)
    field = mosaic(bench.folder / f"{weights[:3]}.zarr", case.field, case.field.shape[:2])
    seconds = bench.best(lambda code: bench.command(code, [*words, field]), 2)
    return f"`label --weights {weights}` on {len(case.field)}², K = 20, one worker", seconds


ROWS = {
    "compile-label": partial(compiling, job="label --auto"),
    "compile-grains": partial(compiling, job="grains"),
    "ctf": partial(on_a_map, job="grains", turns=3),
    "large": partial(on_the_mandrill, side=4096, weights="uniform:5"),
    "label": partial(in_memory, call="label(colours, priors, weights='uniform:5')"),
    "grains": partial(in_memory, call="grains(orientations, symmetry='m-3m')"),
    "nonlocal": partial(on_the_mandrill, side=1024, weights="nonlocal:neighbors=37"),
    "cover": partial(on_a_map, job="label --priors cover:10", turns=1),
    "cover-cutoff": partial(on_a_map, job="label --priors cover:10 --cutoff 15", turns=1),
}


def main(arguments: list[str] | None = None) -> None:
    parser = parser_of(__doc__, list(ROWS))
    parser.add_argument("--earlier", default="cc6d1d8", help="a commit, or a folder with its files")
    asked = parser.parse_args(arguments)

    def row(name: str) -> list[str]:
        title, seconds = ROWS[name](bench)
        cells = (f"{a:.3g} against {b:.3g} s, **{b / a:.1f}×** as fast" for a, b in seconds.T)
        return [title, *cells]

    print(f"{hardware()}. This code against {asked.earlier}.")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        bench = Bench(folder, (_ROOT, checkout(asked.earlier, folder / "earlier")), asked.small)
        table(["work", "wall time", "CPU time"], map(row, asked.only))


if __name__ == "__main__":
    main()
