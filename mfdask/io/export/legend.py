"""The number, colour and name of each class in a label file, and colour tables for viewers."""

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.io.export.side_files import side_file
from mfdask.io.export.staging import write_text

log = logging.getLogger(__name__)

# A viewer reads the whole header of a file, so a header lists no more classes than this.
_MOST_CLASSES_IN_A_HEADER = 2**16 - 1
_CLASSES_PER_CALL = 2**16
_BYTES_PER_CLASS = 400

# The number, RGB colour and name of a class.
LabelClass = tuple[int, list[int], str]


@dataclass(frozen=True)
class NumberedLabels:
    """Labels whose names and colours follow from their numbers, so that there can be millions."""

    count: int
    noun: str  # Label 7 is called, for example, "grain 7".
    colours_of: Callable[[NDArray[np.intp]], NDArray[Any]]

    def classes(self, labels: range) -> list[LabelClass]:
        colours = self.colours_of(np.arange(labels.start, labels.stop)).tolist()
        return [(n + 1, rgb, f"{self.noun} {n}") for n, rgb in zip(labels, colours, strict=True)]


@dataclass(frozen=True, eq=False)
class Legend:
    """The colour and name of each label, and the number that stands for it in the file.

    Without `numbers`, label k is written as k + 1. Labels that share a number form one class, which
    has the colour and the name of the first of them. `NumberedLabels` need no `colours`.
    """

    colours: NDArray[Any] | None
    names: Sequence[str] | NumberedLabels
    numbers: list[int] | None

    @cached_property
    def largest(self) -> int:
        """The largest number in the file."""
        count = self.names.count if isinstance(self.names, NumberedLabels) else len(self.names)
        lowest, largest = (min(self.numbers), max(self.numbers)) if self.numbers else (1, count)
        if not 0 <= lowest <= largest < 2**32 - 1 or not (largest or self.numbers):
            raise InputError(
                f"the class numbers run from {lowest} to {largest}, but they must not be "
                "negative, and must fit into 32 bits"
            )
        return largest

    @property
    def background(self) -> int:
        """The number outside the domain: 0, or if that is a class, the largest of `dtype`."""
        return int(np.iinfo(self.dtype).max) if 0 in (self.numbers or ()) else 0

    @property
    def dtype(self) -> np.dtype[Any]:
        """The smallest integer type that holds all the numbers."""
        return np.min_scalar_type(self.largest + (0 in (self.numbers or ())))

    @cached_property
    def classes(self) -> list[LabelClass]:
        """The classes for the header of a file, in the order of their numbers."""
        if isinstance(self.names, NumberedLabels):
            count = min(self.largest, _MOST_CLASSES_IN_A_HEADER)
            if count < self.largest:
                log.info(f"Only the first {count:,} {self.names.noun}s get a name and a colour.")
            return self.names.classes(range(count))
        found: dict[int, LabelClass] = {}
        numbers = self.numbers or range(1, self.largest + 1)
        colours = np.asarray(self.colours).tolist()
        for number, colour, name in zip(numbers, colours, self.names, strict=True):
            # Quotes, line ends and comment signs in a name would break the line of a colour table.
            safe_name = " ".join(re.sub(r"[^\w.,+()/%-]", " ", str(name)).split())[:80]
            found.setdefault(number, (number, colour, safe_name or f"class {number}"))
        return sorted(found.values())

    def to_numbers(self, labels: da.Array) -> da.Array:
        """Return `labels` with each label replaced by its number in the file."""
        if not self.numbers:
            return (labels + np.int32(1)).astype(self.dtype)
        # The last entry makes the label -1, outside the domain, the background.
        lookup = np.array([*self.numbers, self.background], self.dtype)
        return labels.map_blocks(lookup.take, meta=np.empty(0, lookup.dtype))

    def palette(self) -> NDArray[np.uint8] | None:
        """Return a palette of 256 RGB colours, or None if the numbers do not fit into a byte."""
        if self.dtype != np.uint8:
            return None
        palette = np.zeros((256, 3), np.uint8)
        for number, colour, _ in self.classes:
            palette[number] = colour
        return palette

    def write_colour_tables(self, path: Path) -> None:
        """Write the tables for ITK-SNAP, 3D Slicer and FSLeyes beside the label file at `path`."""
        stem = re.sub(r"\.(nii(\.gz)?|nrrd|nhdr)$", "", path.name, flags=re.IGNORECASE)
        pieces: list[Callable[[], list[LabelClass]]]
        if isinstance(self.names, NumberedLabels):
            labels, step = range(self.largest), _CLASSES_PER_CALL
            pieces = [partial(self.names.classes, labels[n : n + step]) for n in labels[::step]]
        else:
            pieces = [self.classes.copy]
        memory = _CLASSES_PER_CALL * _BYTES_PER_CLASS
        for ending, head, line_of in _COLOUR_TABLES:
            text_of = partial(_table_lines, line_of=line_of)
            head = head.replace("0", str(self.background), 1)
            write_text(side_file(path, stem, ending), head, text_of, pieces, memory=memory)


def _table_lines(
    classes: Callable[[], list[LabelClass]], line_of: Callable[..., str]
) -> Iterator[str]:
    return (line_of(number, colour, name) for number, colour, name in classes())


def _itksnap_line(number: int, colour: list[int], name: str) -> str:
    r, g, b = colour
    return f'{number} {r} {g} {b} 1 1 1 "{name}"\n'


def _slicer_line(number: int, colour: list[int], name: str) -> str:
    r, g, b = colour
    return f"{number} {name.replace(' ', '_')} {r} {g} {b} 255\n"


def _fsleyes_line(number: int, colour: list[int], name: str) -> str:
    r, g, b = colour
    return f"{number} {r / 255:.5f} {g / 255:.5f} {b / 255:.5f} {name}\n"


# The ending of each table's file, its line for the background, and its line for a class.
_COLOUR_TABLES = (
    (".itksnap.txt", '0 0 0 0 0 0 0 "Clear Label"\n', _itksnap_line),
    (".ctbl", "0 Background 0 0 0 0\n", _slicer_line),
    (".lut", "", _fsleyes_line),
)
