"""The number, colour and name of each class in a label file, and colour tables for viewers."""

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
    """The colour and name of each label, and the number that stands for it in the file.

    Without `numbers`, label k is written as k + 1. Labels that share a number form one class, which
    has the colour and the name of the first of them.
    """

    colours: NDArray[Any]
    names: list[str]
    numbers: list[int] | None

    @cached_property
    def number_lookup(self) -> NDArray[Any]:
        """The number of each label, in the smallest integer type that holds them all.

        The last entry is 0, so that the label -1, outside the domain, becomes the background.
        """
        numbers = range(1, len(self.names) + 1) if self.numbers is None else self.numbers
        if not 0 < min(numbers) <= max(numbers) < 2**32:
            raise InputError(
                f"the class numbers run from {min(numbers)} to {max(numbers)}, but they must be "
                "above 0, which is the background, and fit into 32 bits"
            )
        return np.array([*numbers, 0], np.min_scalar_type(max(numbers)))

    @cached_property
    def classes(self) -> list[tuple[int, list[int], str]]:
        """The number, RGB colour and name of each class, in the order of the numbers."""
        found: dict[int, tuple[int, list[int], str]] = {}
        numbers = self.number_lookup[:-1].tolist()
        colours = np.asarray(self.colours).tolist()
        for number, colour, name in zip(numbers, colours, self.names, strict=True):
            # Quotes, line ends and comment signs in a name would break the line of a colour table.
            safe_name = " ".join(re.sub(r"[^\w.,+()/%-]", " ", str(name)).split())[:80]
            found.setdefault(number, (number, colour, safe_name or f"class {number}"))
        return sorted(found.values())

    def to_numbers(self, labels: da.Array) -> da.Array:
        """Return `labels` with each label replaced by its number in the file."""
        lookup = self.number_lookup
        return labels.map_blocks(lookup.take, meta=np.empty(0, lookup.dtype))

    def palette(self) -> NDArray[np.uint8] | None:
        """Return a palette of 256 RGB colours, or None if the numbers do not fit into a byte."""
        if self.number_lookup.dtype != np.uint8:
            return None
        palette = np.zeros((256, 3), np.uint8)
        for number, colour, _ in self.classes:
            palette[number] = colour
        return palette

    def write_colour_tables(self, path: Path) -> list[Path]:
        """Write the tables for ITK-SNAP, 3D Slicer and FSLeyes beside the label file at `path`."""
        itksnap = ['0 0 0 0 0 0 0 "Clear Label"']
        slicer = ["0 Background 0 0 0 0"]
        fsleyes = []
        for number, (r, g, b), name in self.classes:
            itksnap.append(f'{number} {r} {g} {b} 1 1 1 "{name}"')
            slicer.append(f"{number} {name.replace(' ', '_')} {r} {g} {b} 255")
            fsleyes.append(f"{number} {r / 255:.5f} {g / 255:.5f} {b / 255:.5f} {name}")
        stem = re.sub(r"\.(nii(\.gz)?|nrrd|nhdr)$", "", path.name, flags=re.IGNORECASE)
        files = []
        for ending, lines in ((".itksnap.txt", itksnap), (".ctbl", slicer), (".lut", fsleyes)):
            file = side_file(path, stem, ending)
            file.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\n")
            files.append(file)
        return files
