"""The job `grains`: from a map of orientations to grains and their tables."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mfdask.crystal.misorientation import symmetries
from mfdask.engine.plan import Plan
from mfdask.engine.runner import Runner
from mfdask.engine.survey import Survey, Surveyor
from mfdask.errors import InputError, about, format_shape
from mfdask.grain_finding.parameters import SEED, GrainParameters, noise_of
from mfdask.grid.lattice import Lattice
from mfdask.io.ebsd.writers import check_grid
from mfdask.io.options import ReadOptions
from mfdask.io.results import open_result, stamp, to_json
from mfdask.jobs.arrays import as_array, is_path
from mfdask.jobs.exporting import check_output, export
from mfdask.jobs.identity import Identity
from mfdask.jobs.inputs import Input, load_input
from mfdask.jobs.session import Forecast, Running, Session, session
from mfdask.manifolds import Orientation
from mfdask.microstructure.passes import CLEANED, PIECES, Stages, loads
from mfdask.microstructure.result import coords_of, small_variables
from mfdask.microstructure.screening import GrainMethod

_NOISE_SAMPLE = 4096
_TOLERANCE = 1e-3
# By the number of axes. Larger chunks are no faster, and only take more memory.
_SIDES = {2: (512, 256, 128, 64), 3: (128, 64, 32, 16)}


@dataclass(frozen=True)
class GrainsJob:
    """`mfdask.grains` describes each."""

    field: Any
    mask: Any
    reading: ReadOptions
    method: GrainMethod
    running: Running

    def run(self) -> xr.Dataset:
        with session(self.running, [self.field, self.mask]) as work:
            setup = _Setup.of(self, work)
            survey = setup.survey()
            identity = setup.identity(survey)
            if work.space.is_done(identity):
                return open_result(str(work.space.output))
            record = work.space.checkpoint(identity)
            plan = setup.plan(record)
            if not record:
                work.begin(plan, identity, {})
            return setup.find(work.runner(plan), survey, identity)

    def forecast(self) -> Forecast:
        """The plan. Nothing is written."""
        with session(replace(self.running, output=None, resume=False), []) as work:
            setup = _Setup.of(self, work)
            field = setup.source.field
            scratch = (PIECES + CLEANED) * math.prod(field.shape)
            main = loads(field, setup.parameters)[0]
            # The priors are the regions, which only the run finds.
            forecast = work.forecast(setup.plan(), main, 0, (1.05 * scratch, 3 * scratch))
            return replace(forecast, priors=None)


@dataclass(frozen=True)
class _Setup:
    """A job whose input and parameters have passed every check that needs no pixel."""

    job: GrainsJob
    work: Session
    method: GrainMethod
    source: Input
    parameters: GrainParameters  # as yet without the noise

    @classmethod
    def of(cls, job: GrainsJob, work: Session) -> "_Setup":
        method, array = job.method.checked(), as_array(job.field, job.reading)
        name = array.encoding.get("mfdask_source") or "the field"
        if array.attrs.get("manifold", "orientation") != "orientation" or array.dtype.kind != "f":
            raise InputError(f"{name} holds no orientations; for other fields, use label")
        source = method.screened(load_input(array, "orientation", job.reading, mask=job.mask))
        shape, manifold = source.field.shape, source.field.manifold
        if len(shape) < 2:
            raise InputError(
                f"{name}: grains need a map or a volume, not {format_shape(shape)} points"
            )
        assert isinstance(manifold, Orientation)
        coords_of(source)
        check_output(work.space, source, also=(".csv", ".ctf", ".ang"))
        # The writers would say so too, but only after all the work.
        with about(work.space.output):
            check_grid(_suffix(work), len(shape), source.grid.hexagonal)
        parameters = GrainParameters(
            Lattice(shape, source.grid.hexagonal),
            symmetries(manifold.symmetry),
            *(method.threshold, method.smoothing, method.max_gap, min(method.min_size, SEED)),
        )
        setup = cls(job, work, method, source, parameters)
        # What cannot fit is refused before the field is read.
        setup.plan()
        return setup

    def plan(self, record: Mapping[str, Any] | None = None) -> Plan:
        shape, needs = self.source.field.shape, loads(self.source.field, self.parameters)
        # All iterations are in one pass.
        running = replace(self.work.running, iterations_per_pass=self.parameters.iterations)
        work, plans = replace(self.work, running=running), []
        for side in _SIDES[len(shape)]:
            with suppress(InputError):
                plans.append(work.plan(shape, needs, record, (side,) * len(shape)))
        # Smaller chunks are worth their halos only if the memory then allows more workers.
        return max(plans, key=lambda p: p.workers) if plans else work.plan(shape, needs, record)

    def survey(self) -> Survey:
        field = self.source.field
        pair = np.zeros((2, len(field.shape)), np.intp)
        pair[1, np.argmax(field.shape[::-1]) * -1 - 1] = 1
        survey = Surveyor(field, self.work.executor, 0).sample(_NOISE_SAMPLE, pair)
        if not survey.known:
            cause = "unindexed" if survey.inside else "masked"
            cause += f" or fails {self.method.quality}" if self.method.quality else ""
            raise InputError(f"{self.source.name}: there are no grains; every point is {cause}")
        return survey

    def identity(self, survey: Survey) -> Identity:
        """Everything that decides the result."""
        # The options come first: a change of the quality limit changes the input's digest too.
        facts = self.source.identity(survey, coords_of(self.source), priors=None)
        return Identity({}).with_method(self.method).with_facts(**facts.values)

    def find(self, runner: Runner, survey: Survey, identity: Identity) -> xr.Dataset:
        source, space, mask = self.source, self.work.space, self.job.mask
        parameters = replace(
            self.parameters, noise=noise_of(survey.patches, self.parameters.symmetry)
        )
        stages = Stages(runner, source.field, space.state, parameters)
        labelled = stages.label(self.method.min_size)
        table_only = _suffix(self.work) == ".csv"
        targets = {} if table_only else stages.targets(space.result, source.dims)
        sums, (kept, changed, filled) = stages.write(labelled, targets)
        rest = small_variables(source, parameters, labelled, sums, survey.inside)
        converged = bool(rest["entropy"][-1] < _TOLERANCE)
        attrs = {
            "iterations": parameters.iterations,
            "converged": converged,
            "stop_reason": "tolerance" if converged else "max_iterations",
            "masked": math.prod(source.field.shape) - survey.inside,
            "missing": survey.inside - survey.known,
            "changed": changed,
            "filled": filled,
            "left_empty": survey.inside - kept - changed - filled,
            "noise": parameters.noise,
            "mask": None if mask is None else str(mask) if is_path(mask) else "an array",
            "input_options": self.job.reading.given,
        }
        provenance = source.provenance
        provenance["input_attrs"] |= {
            "point_dims": ["component"],
            **{key: identity.values[key] for key in ("manifold", "manifold_settings")},
        }
        attrs = {**identity.values, **provenance, **attrs}
        if not table_only:
            return self.work.deliver("grains", rest, attrs, export)
        tables = rest.drop_dims(source.dims, errors="ignore")
        tables.attrs = to_json(stamp("grains") | attrs)
        with space.exporting() as path:
            export(tables, path)
        return tables


def _suffix(work: Session) -> str:
    return Path(str(work.space.output)).suffix.lower()
