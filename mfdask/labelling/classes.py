"""How the classes of a chunk's pixels follow from the filter's final state."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.chunks import Chunks
from mfdask.engine.overlap import ChunkWithHalo
from mfdask.filter.model import Model
from mfdask.grid.boxes import relative
from mfdask.grid.lattice import PixelLattice
from mfdask.labelling.objects.parts import ChunkParts
from mfdask.labelling.tasks import winning_priors
from mfdask.tables.rows import Rows, split_key
from mfdask.tables.table import SavedTable


@dataclass(frozen=True)
class ChunkClasses:
    """Returns each pixel's class in a chunk, or -1 outside the domain.

    Without drawn classes, each prior is a class. A marked pixel keeps the class that was drawn.
    """

    model: Model
    chunks: Chunks
    lattice: PixelLattice  # of one slice
    is_blank: NDArray[np.bool_]  # for each slice, whether it has no valid pixel to go by
    new_labels: SavedTable | None = None  # the classes that the parts of small objects take

    def __call__(self, chunk: ChunkWithHalo) -> NDArray[np.int16]:
        classes = priors = winning_priors(chunk, self.model)
        if self.model.classes is not None:
            classes = self.model.classes[priors]
            if "marks" in chunk.blocks:
                marks = chunk.blocks["marks"][relative(chunk.core, chunk.box)]
                classes = np.where(marks < 0, classes, marks)
            classes = np.where(priors < 0, priors, classes)
        classes[self.is_blank[chunk.core[: self.chunks.stack_ndim]]] = -1
        if self.new_labels is None or not len(rows := self.rows_for(chunk, self.new_labels)):
            return classes
        parts = self.parts_of(classes, chunk)
        labels = parts.labels
        labels[split_key(rows["key"])[1]] = rows["label"]
        return parts.painted(labels)

    def parts_of(self, classes: NDArray[np.int16], chunk: ChunkWithHalo) -> ChunkParts:
        return ChunkParts(classes, chunk.core, shape=chunk.shape, lattice=self.lattice)

    def rows_for(self, chunk: ChunkWithHalo, table: SavedTable) -> Rows:
        """Return a chunk's rows of a table whose keys are the addresses of parts."""
        number = int(np.ravel_multi_index(chunk.index, self.chunks.counts))
        return table.open().rows_of_chunk(number)
