"""The number, colour and name of each class in a label file, and viewers' tables of them."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.io.export.side_files import side_file


@dataclass(frozen=True, eq=False)
class Legend:
    """One entry per label. Labels may share a number, and then the first speaks for all."""

    colours: NDArray[Any]
    names: list[str]
    numbers: list[int] | None

    @cached_property
    def table(self) -> NDArray[Any]:
        """The number of each label, and last that of the outside, where label -1 finds it."""
        numbers = range(1, len(self.names) + 1) if self.numbers is None else self.numbers
        if not 0 < min(numbers) <= max(numbers) < 2**32:
            raise InputError(
                f"class numbers run from {min(numbers)} to {max(numbers)}, and must be above 0, "
                "which is the background, and fit 32 bits"
            )
        return np.array([*numbers, 0], np.min_scalar_type(max(numbers)))

    @cached_property
    def classes(self) -> list[tuple[int, list[int], str]]:
        """Number, colour and name, in the order of the numbers."""
        found: dict[int, tuple[int, list[int], str]] = {}
        colours = np.asarray(self.colours).tolist()
        for number, colour, name in zip(self.table[:-1].tolist(), colours, self.names, strict=True):
            # Quotes, line ends and comment signs would break out of a table's line.
            harmless = " ".join(re.sub(r"[^\w.,+()/%-]", " ", str(name)).split())[:80]
            found.setdefault(number, (number, colour, harmless or f"class {number}"))
        return sorted(found.values())

    def numbered(self, labels: da.Array) -> da.Array:
        return labels.map_blocks(self.table.take, meta=np.empty(0, self.table.dtype))

    def palette(self) -> NDArray[np.uint8] | None:
        """256 colours, if the numbers fit into a byte."""
        if self.table.dtype != np.uint8:
            return None
        palette = np.zeros((256, 3), np.uint8)
        for number, colour, _ in self.classes:
            palette[number] = colour
        return palette

    def write_tables(self, path: Path) -> list[Path]:
        """Tables for ITK-SNAP, 3D Slicer and FSLeyes, beside the label file at `path`."""
        itksnap, slicer, fsleyes = ['0 0 0 0 0 0 0 "Clear Label"'], ["0 Background 0 0 0 0"], []
        for number, (r, g, b), name in self.classes:
            itksnap.append(f'{number} {r} {g} {b} 1 1 1 "{name}"')
            slicer.append(f"{number} {name.replace(' ', '_')} {r} {g} {b} 255")
            fsleyes.append(f"{number} {r / 255:.5f} {g / 255:.5f} {b / 255:.5f} {name}")
        stem = re.sub(r"\.(nii(\.gz)?|nrrd|nhdr)$", "", path.name, flags=re.IGNORECASE)
        files = []
        for ending, lines in ((".itksnap.txt", itksnap), (".ctbl", slicer), (".lut", fsleyes)):
            files.append(side_file(path, stem, ending))
            files[-1].write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\n")
        return files
