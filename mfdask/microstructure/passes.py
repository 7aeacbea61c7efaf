"""The passes of `grains` over a map, and the steps on tables between them."""

import logging
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mfdask.engine.plan import refit_plan
from mfdask.engine.runner import Runner, Stage
from mfdask.engine.sources import TileRecords
from mfdask.engine.stores import OutputArray
from mfdask.grain_finding.parameters import GrainParameters
from mfdask.microstructure.costs import PassCosts, pass_costs
from mfdask.microstructure.measuring import BOUNDARY_SUM, GRAIN_SUM, MeasureChunk
from mfdask.microstructure.merging.grains import CONTACT, REGION_SUM, ROW_TYPES, merge_regions
from mfdask.microstructure.merging.regions import ANCHOR, PART, REGION_OF_PART, find_regions
from mfdask.microstructure.problem import GrainProblem
from mfdask.microstructure.tasks import ChooseVariants, FillChunk, LinkChunk
from mfdask.storage import Location
from mfdask.tables.stage_files import Reports, StageFiles
from mfdask.tables.steps import Allowance, Steps, run_once, table_allowance
from mfdask.tables.table import SavedTable, Table
from mfdask.units import format_bytes

log = logging.getLogger(__name__)

# The folders of stages that earlier releases stored in another form, and what is done instead.
_OLD_STAGES = {
    r"link-\d+|fill": "has its tables in the form of an earlier version, so the pixels are linked "
    "and filled again",
    r"measured\.tables": "is of an earlier version without perimeters, so the grains are measured "
    "again",
}


@dataclass(frozen=True)
class FoundGrains:
    """What is known before the last pass."""

    passes: "GrainPasses"  # those that found the grains, which must also write them
    state: TileRecords  # the cleaned chunks
    entropy: list[int]  # for each iteration, the sum over the map in `ENTROPY_UNIT`
    indexed: list[int]  # the number of each phase's points in the input
    zeros: int  # the number of points that counted as unindexed because of their angles
    rephased: int  # the number of points whose chosen variant has another phase
    tables: Mapping[str, SavedTable]  # by the names in `MergedTables`
    facts: Any  # what else a subclass of the passes has found while merging


@dataclass(frozen=True)
class GrainPasses:
    """Runs the passes that choose variants, link pixels, fill gaps, and write the result."""

    runner: Runner
    problem: GrainProblem
    root: Location  # the folder for what the passes and steps store

    @property
    def parameters(self) -> GrainParameters:
        return self.problem.parameters

    @property
    def costs(self) -> PassCosts:
        return pass_costs(self.problem)

    @property
    def allowance(self) -> Allowance:
        return table_allowance(self.runner.plan, self.runner.executor.resources)

    def find_grains(self) -> FoundGrains | None:
        """Link pixels into regions, fill the gaps, and merge the regions into grains, if any."""
        self._discard_old_stages()
        sources = self._choose_variants()
        linked, region_of_part, count = self._link(sources)
        passes = self
        if not count:
            passes = self._with_single_pixels()
            linked, region_of_part, count = passes._link(sources)
        log.info(f"Found {count:,} regions.")
        return passes._fill_and_merge(sources, linked, region_of_part) if count else None

    def _choose_variants(self) -> dict[str, Any]:
        """Return the sources of the later passes: the input, and any choices of variants."""
        problem = self.problem
        if problem.variants is None:
            return problem.sources
        files = self._files("variants")
        task = ChooseVariants(self.parameters, files, problem.field.features, problem.variants)
        stage = Stage("Choosing variants", task, problem.sources, cost=self.costs.choosing)
        return {"choices": self._run(stage, files.stage)[0], **problem.sources}

    def _with_single_pixels(self) -> "GrainPasses":
        """Return the passes in which every pixel can be a region. Their tables need more memory."""
        problem = replace(self.problem, parameters=replace(self.parameters, min_region_size=1))
        plan = refit_plan(self.runner.plan, pass_costs(problem), self.runner.executor.resources)
        log.info(
            "No pixel is similar to enough neighbours, so single pixels count as regions. The job "
            f"now takes at most {format_bytes(plan.resources.memory, up=True)} of memory."
        )
        return replace(self, runner=replace(self.runner, plan=plan), problem=problem)

    def _fill_and_merge(
        self, sources: dict[str, Any], linked: TileRecords, region_of_part: SavedTable
    ) -> FoundGrains:
        problem = self.problem
        files = self._files("cleaned")
        task = FillChunk(
            self.parameters, files, problem.field.features, problem.variants, region_of_part
        )
        stage = Stage("Filling gaps", task, {"state": linked, **sources}, cost=self.costs.filling)
        state, reports = self._run(stage, task.files.stage)
        linked.discard()
        tables, facts = self.merge(*task.files.tables(reports, [REGION_SUM, CONTACT]))
        task.files.discard_tables(reports)
        return FoundGrains(
            self,
            state,
            entropy=_added(reports, "entropy"),
            indexed=_added(reports, "indexed"),
            zeros=_added(reports, "zeros")[0],
            rephased=_added(reports, "rephased")[0],
            tables=tables,
            facts=facts,
        )

    def merge(self, sums: Table, contacts: Table) -> tuple[dict[str, SavedTable], Any]:
        """Merge the regions into grains. Return the `tables` and the `facts` of `FoundGrains`."""
        return self._once(
            "grains", lambda steps: self._merge(steps, *steps.gathered(sums, contacts)), ROW_TYPES
        )

    def _merge(self, steps: Steps, sums: Table, contacts: Table) -> tuple[dict[str, Table], None]:
        found = merge_regions(
            steps,
            sums,
            contacts,
            min_size=self.problem.min_size,
            symmetry=self.parameters.symmetry,
            laws=self.problem.twin_laws,
        )
        return found._asdict(), None

    def measuring_task(
        self, found: FoundGrains, targets: Mapping[str, OutputArray]
    ) -> MeasureChunk:
        """Return the task of the last pass."""
        return MeasureChunk(
            self.parameters,
            self._files("shapes"),
            grain_of_region=found.tables["grain_of_region"],
            targets=targets,
            geometry=self.problem.geometry,
            kam_rule=self.problem.kam_rule,
        )

    def write(
        self, found: FoundGrains, targets: Mapping[str, OutputArray]
    ) -> tuple[dict[str, SavedTable], list[int]]:
        """Write the maps. Return all tables, and the number of pixels with each of `STATUSES`."""
        task = self.measuring_task(found, targets)
        stage = Stage(
            "Measuring grains",
            task,
            {"state": found.state},
            cost=self.costs.writing,
            outputs=list(targets.values()),
        )
        reports = dict(self.runner.run(stage, task.files.stage))
        tables = dict(found.tables)
        sums = task.files.tables(reports, [GRAIN_SUM, BOUNDARY_SUM])
        steps = Steps(self.root, "sums", self.allowance)
        for name, table in zip(("grain_sums", "boundary_sums"), steps.gathered(*sums), strict=True):
            tables[name] = SavedTable.of(table, f"{steps.kept}/{name}")
        return tables, _added(reports, "statuses")

    def _discard_old_stages(self) -> None:
        if self.runner.journal and self.runner.journal.is_new:
            return
        names = self.root.names()
        for pattern, consequence in _OLD_STAGES.items():
            if old := [name for name in names if re.fullmatch(pattern, name)]:
                log.info(f"The checkpoint {consequence}.")
                for name in old:
                    (self.root / name).discard()

    def _link(self, sources: dict[str, Any]) -> tuple[TileRecords, SavedTable, int]:
        """Return each pixel's part, the region of each part, and the number of regions."""
        # Linking may run again with another size, and must not resume from the first attempt.
        size = self.parameters.min_region_size
        task = LinkChunk(
            self.parameters,
            self._files(f"parts-{size}"),
            self.problem.field.features,
            self.problem.variants,
        )
        stage = Stage("Linking pixels", task, sources, cost=self.costs.linking)
        state, reports = self._run(stage, task.files.stage)
        parts, anchors = task.files.tables(reports, [PART, ANCHOR])

        def join(steps: Steps) -> tuple[Mapping[str, Table], int]:
            regions, count = find_regions(steps, *steps.gathered(parts, anchors), min_size=size)
            return {"region_of_part": regions}, count

        tables, count = self._once(f"regions-{size}", join, {"region_of_part": REGION_OF_PART})
        task.files.discard_tables(reports)
        return state, tables["region_of_part"], count

    def _files(self, stage: str) -> StageFiles:
        return StageFiles(self.root, stage, self.runner.plan.chunks)

    def _run(self, stage: Stage, name: str) -> tuple[TileRecords, Reports]:
        """Run a pass with checkpoints. Return the maps that it has stored, and its reports."""
        state = TileRecords(self.root, self.runner.plan.chunks).successor(name)
        reports = dict(self.runner.run(stage, name))
        for index, report in reports.items():
            state.note(index, report)
        return state, reports

    def _once(
        self,
        name: str,
        compute: Callable[[Steps], tuple[Mapping[str, Table], Any]],
        dtypes: Mapping[str, np.dtype[np.void]],
    ) -> tuple[dict[str, SavedTable], Any]:
        """Return the tables and the small value that `compute` makes, or has made before."""
        return run_once(
            name,
            compute,
            dtypes,
            root=self.root,
            allowance=self.allowance,
            journal=self.runner.journal,
        )


def _added(reports: Reports, name: str) -> list[int]:
    """Return the sum over all chunks of a list of counts that each has reported."""
    return [sum(each) for each in zip(*(report[name] for report in reports.values()), strict=True)]
