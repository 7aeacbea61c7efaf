"""The passes that find objects: once to remove the small ones, and once to measure the rest."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mfdask.engine.overlap import ChunkWithHalo
from mfdask.engine.runner import Stage
from mfdask.labelling.classes import ChunkClasses
from mfdask.labelling.final_state import FinalState
from mfdask.labelling.objects.joining import NEW_LABEL, OBJECT_OF_PART, find_objects, new_labels
from mfdask.labelling.objects.parts import PART_CONTACT, SIDE, part_type
from mfdask.storage import Location
from mfdask.tables.stage_files import StageFiles
from mfdask.tables.steps import Allowance, Steps, run_once, table_allowance
from mfdask.tables.table import SavedTable, Table

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FindParts:
    """The task that stores the rows of a chunk's parts, sides and perhaps contacts."""

    classes: ChunkClasses
    files: StageFiles
    with_contacts: bool

    def __call__(self, chunk: ChunkWithHalo) -> dict[str, Any]:
        parts = self.classes.parts_of(self.classes(chunk), chunk)
        contacts = parts.contact_rows() if self.with_contacts else np.zeros(0, PART_CONTACT)
        tables = [parts.part_rows(self.files.number(chunk.index)), parts.side_rows(), contacts]
        return self.files.store_rows(chunk, tables)


@dataclass(frozen=True)
class ObjectPasses:
    """Finds the objects in a final state. The tables lie in the folder `root` of the checkpoint."""

    final: FinalState
    root: Location

    @property
    def allowance(self) -> Allowance:
        runner = self.final.runner
        return table_allowance(runner.plan, runner.executor.resources)

    def without_small(self, min_size: int) -> FinalState:
        """Return the final state in which each smaller object has the label of a neighbour."""

        def absorb(steps: Steps, parts: Table, sides: Table, contacts: Table) -> dict[str, Table]:
            objects = find_objects(steps, parts, sides, keep=False)
            return {"new_labels": new_labels(steps, objects, contacts, min_size=min_size)}

        tables = self._run("small", "Finding small objects", absorb, {"new_labels": NEW_LABEL})
        classes = replace(self.final.classes, new_labels=tables["new_labels"])
        return replace(self.final, classes=classes)

    def find(self) -> tuple[Table, SavedTable]:
        """Return the measures of the objects, and the object of each part."""

        def join(steps: Steps, parts: Table, sides: Table, _: Table) -> dict[str, Table]:
            objects = find_objects(steps, parts, sides, keep=True)
            return {"measures": objects.measures, "of_parts": objects.of_parts}

        dtypes = {"measures": part_type(len(self.final.field.shape)), "of_parts": OBJECT_OF_PART}
        tables = self._run("objects", "Finding objects", join, dtypes)
        measures = tables["measures"].open()
        log.info(f"Found {len(measures):,} objects.")
        return measures, tables["of_parts"]

    def _run(
        self,
        name: str,
        title: str,
        compute: Callable[[Steps, Table, Table, Table], Mapping[str, Table]],
        dtypes: Mapping[str, np.dtype[np.void]],
    ) -> dict[str, SavedTable]:
        """Find the parts of all chunks, and then work on their tables. Both have checkpoints."""
        final, runner = self.final, self.final.runner
        files = StageFiles(self.root, f"{name}-parts", runner.plan.chunks)
        task = FindParts(final.classes, files, with_contacts="new_labels" in dtypes)
        stage = Stage(title, task, sources=final.class_sources, cost=final.costs.labels())
        reports = dict(runner.run(stage, files.stage))
        row_types = [part_type(len(final.field.shape)), SIDE, PART_CONTACT]
        parts, sides, contacts = files.tables(reports, row_types)
        tables, _ = run_once(
            name,
            lambda steps: (compute(steps, parts, sides, contacts), None),
            dtypes,
            root=self.root,
            allowance=self.allowance,
            journal=runner.journal,
        )
        files.discard_tables(reports)
        return tables
