"""The job `grains`: from a map of orientations to grains and their tables."""

import logging
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from mfdask.crystal.misorientation import symmetries
from mfdask.engine.runner import Runner
from mfdask.engine.stores import OutputArray
from mfdask.engine.survey import Survey, Surveyor
from mfdask.errors import InputError, about, format_shape, warn
from mfdask.grain_finding.confusions import find_confusions
from mfdask.grain_finding.filtering import ENTROPY_UNIT
from mfdask.grain_finding.local_angles import KamRule
from mfdask.grain_finding.parameters import MIN_REGION_SIZE, GrainParameters
from mfdask.grain_finding.sample import (
    compare_pairs,
    estimate_noise,
    patch_offsets,
    zeros_are_unindexed,
)
from mfdask.grain_finding.variants import VariantWindows
from mfdask.grid.lattice import PixelLattice
from mfdask.io.arrays.blockwise import with_chunks
from mfdask.io.ebsd.unpacking import unpacking_qualities
from mfdask.io.options import ReadOptions
from mfdask.jobs.arrays import are_paths, as_array
from mfdask.jobs.identity import Identity
from mfdask.jobs.inputs import Input, load_input
from mfdask.jobs.life_cycle import Findings, Job
from mfdask.jobs.session import Workload
from mfdask.jobs.variables import as_columns
from mfdask.manifolds import Orientation
from mfdask.microstructure.alignment import misaligned_slices
from mfdask.microstructure.confusions import (
    check_variant_count,
    unnamed_pseudo_symmetries,
    variants_of,
)
from mfdask.microstructure.costs import FILLED_BYTES, LINKED_BYTES, pass_costs
from mfdask.microstructure.laws import crystals_of, resolve_laws
from mfdask.microstructure.options import NO_CONFUSION, GrainOptions
from mfdask.microstructure.passes import FoundGrains, GrainPasses
from mfdask.microstructure.problem import GrainProblem, map_geometry
from mfdask.microstructure.records import GRAINS
from mfdask.microstructure.result import write_tables
from mfdask.microstructure.screening import absent_cells, scanned_areas, screened
from mfdask.microstructure.summary import (
    Totals,
    size_number_note,
    summary_attrs,
    warn_of_lost_phases,
)

log = logging.getLogger(__name__)

# The number of points whose neighbours show the noise, and what the indexing has confused.
_SAMPLED_POINTS = 4096
# A last entropy below this is reported as converged. It never stops the filter.
_ENTROPY_TOLERANCE = 1e-3
# The sides of a chunk, by the number of axes. Larger chunks are no faster, and take more memory.
_CHUNK_SIDES = {2: (512, 256, 128, 64), 3: (128, 64, 32, 16)}
# The bytes that the tables take for each region, by the number of axes.
_SCRATCH_PER_REGION = {2: 1500, 3: 2500}


class GrainsJob(Job[GrainOptions]):
    """The steps of `grains` that differ from those of other jobs."""

    result_kind = GRAINS
    options_type = GrainOptions
    relationship: str | None = None  # Only `parents` has one, which tells its results apart.

    def open_input(self) -> Input:
        request, options = self.request, self.options
        if request.field_options.each or _are_several_maps(request.field, request.read_options):
            raise InputError("give one map, or give the paths of several and --each file")
        with unpacking_qualities(bool(options.quality)):
            array = as_array(request.field, request.read_options)
        name = array.encoding.get("mfdask_source") or "the field"
        if array.attrs.get("manifold", "orientation") != "orientation" or array.dtype.kind != "f":
            raise InputError(
                f"{name} holds no orientations, so it has no grains; to segment another kind of "
                "field, use label"
            )
        field_options = replace(request.field_options, manifold="orientation")
        source = load_input(array, field_options, request.read_options)
        source = screened(self.with_result_phases(source), options.quality)
        shape, manifold = source.field.shape, source.field.manifold
        if len(shape) < 2:
            raise InputError(
                f"{name}: grains need a map or a volume, but this is a list of "
                f"{format_shape(shape)} points; arrange them on a 2-D or 3-D grid"
            )
        assert isinstance(manifold, Orientation)
        lattice = PixelLattice(shape, source.grid.hexagonal)
        parameters = GrainParameters(
            lattice=lattice,
            symmetry=symmetries(manifold.symmetry),
            threshold=options.threshold,
            smoothing=options.smoothing,
            max_gap=options.max_gap,
            min_region_size=min(options.min_size, MIN_REGION_SIZE),
        )
        self.crystals = crystals_of(source.array.attrs, manifold.symmetry)
        geometry, unit = map_geometry(source, lattice)
        fills_absent = options.absent == "unindexed"
        wants_kam = "kam" in (options.maps or ())
        with about(name):
            named = None if options.pseudo_symmetry == NO_CONFUSION else options.pseudo_symmetry
            self.confused = resolve_laws("pseudo_symmetry", named, self.crystals)
            check_variant_count(self.confused, self.crystals)
            self.problem = GrainProblem(
                source.field,
                absent=absent_cells(source, field_options.mask) if fills_absent else None,
                parameters=parameters,
                min_size=options.min_size,
                geometry=geometry,
                unit=unit,
                kam_rule=KamRule(options.kam_order, options.kam_limit) if wants_kam else None,
                twin_laws=resolve_laws("twins", options.twins, self.crystals),
                variants=variants_of(self.confused, (), self.crystals),
            )
        return source

    def with_result_phases(self, source: Input) -> Input:
        """Return the input with all the phases that the result can have."""
        return source

    def passes(self, runner: Runner) -> GrainPasses:
        return GrainPasses(runner, self.problem, root=self.session.workspace.state)

    @property
    def parameters(self) -> GrainParameters:
        return self.problem.parameters

    @property
    def options_set(self) -> set[str]:
        return super().options_set | {f"maps {name}" for name in self.options.maps or ()}

    @property
    def coords(self) -> dict[Hashable, xr.Variable]:
        """The input's coordinates, without its quality columns."""
        return {name: coord for name, coord in self.source.coords.items() if coord.ndim < 2}

    def workload(self) -> Workload:
        return Workload(
            pass_costs(self.problem),
            preferred_sides=_CHUNK_SIDES[len(self.source.dims)],
            iterations_per_pass=self.parameters.iterations,
        )

    def survey(self) -> Survey:
        self.slices_differ = self._keep_to_scanned_areas()
        field = self.source.field
        surveyor = Surveyor(field, self.session.executor, seed=0)
        survey = surveyor.sample(_SAMPLED_POINTS, patch_offsets(field.shape))
        if not survey.known:
            cause = "unindexed" if survey.inside else "masked"
            if self.options.quality:
                cause += f" or fails the quality condition {self.options.quality}"
            raise self._no_grains(f"is {cause}")
        return survey

    def _keep_to_scanned_areas(self) -> bool:
        """Leave empty the cells outside their own slice's scan. Return whether there are any."""
        absent = self.problem.absent
        if absent is None or (areas := scanned_areas(self.source, self.parameters.lattice)) is None:
            return False
        self.problem = replace(self.problem, absent=absent & with_chunks(areas, absent.chunks))
        return True

    def _no_grains(self, cause: str) -> InputError:
        return InputError(f"{self.source.name}: there are no grains, because every point {cause}")

    def identify(self, survey: Survey) -> Identity:
        identity = super().identify(survey).with_facts(absent_cells=self.problem.absent is not None)
        identity = identity.with_options({"relationship": self.relationship}, defaults={})
        if not self.slices_differ:
            return identity
        # A release that did not record this has filled cells outside the slices.
        name = "keeps_area_of_each_slice"
        return identity.with_options({name: True}, defaults={name: False})

    def prepare(self, survey: Survey, checkpoint: Mapping[str, Any] | None) -> dict[str, Any]:
        # Every run draws the same sample, so a checkpoint need not keep what follows from it.
        pairs = compare_pairs(survey.patches[:, :2], self.parameters.symmetry)
        given = self.options.zero_angles
        parameters = replace(
            self.parameters,
            noise=estimate_noise(pairs),
            zero_is_unindexed=given == "unindexed" if given else zeros_are_unindexed(pairs),
        )
        confusions = []
        if self.options.pseudo_symmetry != NO_CONFUSION:
            confusions = find_confusions(survey.patches, [each.laue for each in self.crystals])
        self.unnamed = unnamed_pseudo_symmetries(self.confused, confusions, self.crystals)
        if found := misaligned_slices(self.source):
            # Points of a shifted slice lie alone in other grains, as confused ones do.
            self.unnamed = []
            warn(
                f"the slices are not aligned, which cuts their grains apart: {found}; register "
                "them first, with mfdask assemble --layout slices"
            )
        # The chunks of a checkpoint from an earlier release may be too small for choosing phases.
        if checkpoint and min(checkpoint["halo"]) < VariantWindows(parameters.lattice).halo:
            confusions = []
        variants = variants_of(self.confused, confusions, self.crystals, parameters.noise)
        self.problem = replace(self.problem, parameters=parameters, variants=variants)
        return {}

    def scratch_per_pixel(self) -> tuple[float, float]:
        stored = LINKED_BYTES + FILLED_BYTES
        most_regions = 1 / self.parameters.min_region_size
        return 1.05 * stored, stored + _SCRATCH_PER_REGION[len(self.source.dims)] * most_regions

    def execute(self, runner: Runner, survey: Survey, maps: Mapping[str, OutputArray]) -> Findings:
        source, parameters = self.source, self.parameters
        found = self.passes(runner).find_grains()
        if not found:
            raise self._no_grains("is unindexed or has the Euler angles 0, 0, 0")
        tables, (kept, changed, filled, empty, masked) = found.passes.write(found, maps)
        inside = kept + changed + filled + empty
        workspace = self.session.workspace
        # Tables that are only loaded or exported lie apart, which spares Zarr from opening them.
        is_kept = workspace.output is not None and workspace.output_is_store
        variables, totals = write_tables(
            workspace.result if is_kept else workspace.state / "tables",
            tables,
            problem=self.problem,
            options=self.options_set,
            allowance=found.passes.allowance,
            is_kept=is_kept,
        )
        entropy = self._entropy(found, inside)
        columns = as_columns(GRAINS, {"entropy": entropy}, units={}).assign_coords(
            axis=source.dims, component=["w", "x", "y", "z", "phase"]
        )
        if not is_kept:
            del variables["grain"]
            columns = columns.assign(variables)
        converged = entropy[-1] < _ENTROPY_TOLERANCE
        attrs = {
            "iterations": len(entropy),
            "converged": converged,
            "stop_reason": "tolerance" if converged else "max_iterations",
            "changed": changed,
            "filled": filled,
            "left_empty": empty,
            "masked": masked,
            "missing": inside - sum(found.indexed),
            "noise": parameters.noise,
            **self._summarise(found, totals),
        }
        # The summary of a whole result has this note, but that of an export has no table for it.
        if not workspace.output_is_whole and (note := size_number_note(totals, attrs)):
            log.info(note)
        # The cleaned map gets these attributes, and must say what it is even if the input did not.
        input_attrs = {
            "point_dims": ["component"],
            "manifold": source.kind,
            "manifold_settings": source.field.manifold.settings(),
        }
        return Findings(columns, attrs, input_attrs)

    def _entropy(self, found: FoundGrains, inside: int) -> list[float]:
        """Return the filter's mean entropy after each iteration, over `inside` pixels."""
        return [total * ENTROPY_UNIT / inside for total in found.entropy]

    def _summarise(self, found: FoundGrains, totals: Totals) -> dict[str, Any]:
        """Return the figures of the whole map, and tell the user what may be wrong with it."""
        if found.zeros and not self.options.zero_angles:
            warn(
                f"{found.zeros:,} point(s) have the Euler angles 0, 0, 0, and were taken as "
                "unindexed; if they are measurements, give --zero-angles indexed"
            )
        if found.rephased:
            warn(
                f"{found.rephased:,} point(s) were given the phase of their neighbourhood, because "
                "two phases are densely mixed there in one orientation relationship; if that is "
                "real, give --pseudo-symmetry none"
            )
        for text in self.unnamed:
            warn(
                "many single points differ from their grains by the same rotation; if the indexing "
                f"confuses these, give --pseudo-symmetry '{text}'"
            )
        self.check_phases(totals, found.indexed)
        return {"likely_pseudo_symmetry": self.unnamed} | summary_attrs(
            totals,
            indexed=found.indexed,
            laws=len(self.options.twins or ()),
            unit=self.problem.unit,
            is_volume=len(self.problem.geometry.axes) == 3,
        )

    def check_phases(self, totals: Totals, indexed: Sequence[int]) -> None:
        """Warn of lost phases. `indexed` has the number of each phase's points before cleaning."""
        names = [crystal.name for crystal in self.crystals]
        warn_of_lost_phases(totals, indexed=indexed, names=names, min_size=self.options.min_size)


def _are_several_maps(given: Any, options: ReadOptions) -> bool:
    """Return whether `given` names several maps, and not the components of one."""
    if not are_paths(given) or len(given) < 2:
        return False
    last = as_array(given[-1], options)
    return last.ndim > 2 and last.shape[-1] in (4, 5)
