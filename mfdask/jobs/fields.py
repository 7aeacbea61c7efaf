"""Storing a field in Zarr, and the jobs whose output is a field and not a result."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import xarray as xr

from mfdask.engine.chunks import Chunks
from mfdask.engine.overlap import ChunkWithHalo
from mfdask.engine.plan import MemoryCost, Plan
from mfdask.engine.runner import Runner, Stage
from mfdask.engine.sources import PixelArray
from mfdask.engine.stores import OutputArray
from mfdask.engine.survey import Survey
from mfdask.errors import InputError, about
from mfdask.grid.boxes import Shape
from mfdask.grid.georeference import grid_mapping_of
from mfdask.io import outputs
from mfdask.io.formats import read_field
from mfdask.io.options import ReadOptions
from mfdask.io.results import attributes_of, finish_store, identifying_attrs, to_json
from mfdask.jobs.delivery import check_format, load_into_memory
from mfdask.jobs.exporting import workers_for_export
from mfdask.jobs.identity import Identity
from mfdask.jobs.inputs import Input
from mfdask.jobs.life_cycle import Findings, Job, OwnOptions, begin_arrays
from mfdask.jobs.local_computing import computing_here
from mfdask.jobs.session import Workload
from mfdask.storage import Location
from mfdask.storage.input_files import collecting_inputs

# The side of a stored chunk, by the number of the grid's axes. Each gives 2**18 pixels.
_CHUNK_SIDES = {1: 2**18, 2: 512, 3: 64}
_FIELD_ENDINGS = {"field": (*outputs.ENDINGS["field"], ".vti")}


def large_variables(source: Input) -> dict[str, xr.DataArray]:
    """Return the field, and the coordinates that cover its grid, such as the mask."""
    variables = {"field": source.array}
    for name, coord in source.array.coords.items():
        if len(source.dims) > 1 and set(coord.dims) == set(source.dims):
            variables[str(name)] = coord.transpose(*source.dims)
    return variables


def copying(sources: Mapping[str, PixelArray]) -> Workload:
    """Return what it takes to write these arrays, in chunks that later jobs read quickly."""
    first = next(iter(sources.values()))
    held = sum(each.held for each in sources.values())
    cost = MemoryCost(
        halo=(0,) * first.ndim,
        radius=(0,) * first.ndim,
        working=5 * held,
        held=held,
        reading=max(each.reading for each in sources.values()),
        stored=first.stored,
    )
    return Workload([cost], preferred_sides=[_CHUNK_SIDES.get(first.ndim, 16)])


def create_arrays(
    store: Location, source: Input, chunks: Chunks, shard: Shape | None
) -> dict[str, OutputArray]:
    """Create a Zarr array for each of the `large_variables`."""
    return {
        name: OutputArray.create(
            store / name,
            chunks,
            dims=[str(dim) for dim in each.dims],
            dtype=each.dtype.newbyteorder("="),
            fill_value=0,
            point_shape=each.shape[len(source.dims) :],
            attributes=to_json(_field_attrs(source) if name == "field" else each.attrs),
            shard=shard,
        )
        for name, each in large_variables(source).items()
    }


def finish_field(store: Location, source: Input, attrs: Mapping[str, Any]) -> None:
    """Complete a store whose large variables are written."""
    large = large_variables(source)
    coords = {
        name: each.variable for name, each in source.array.coords.items() if name not in large
    }
    finish_store(store, xr.Dataset(coords=coords), {**identifying_attrs("field"), **attrs})


def _field_attrs(source: Input) -> dict[Any, Any]:
    """Return the attributes from which a stored field is read back on the same manifold."""
    array = source.array
    attrs = array.attrs | {"point_dims": source.point_dims, "manifold": source.kind}
    if not source.field.features.transform:
        attrs["manifold_settings"] = source.field.manifold.settings()
    if (mapping := grid_mapping_of(array)) is not None:
        attrs["grid_mapping"] = mapping
    attrs["coordinates"] = " ".join(str(name) for name in array.coords if name not in array.dims)
    return {key: value for key, value in attrs.items() if value != ""}


class Channels(NamedTuple):
    """One array that holds all large variables of a field, since they are computed together."""

    array: PixelArray
    indices: Mapping[str, Any]  # of each variable, along the last axis


@dataclass(frozen=True)
class _WriteChannels:
    """The task that writes one chunk of each variable."""

    indices: Mapping[str, Any]
    targets: Mapping[str, OutputArray]

    def __call__(self, chunk: ChunkWithHalo) -> None:
        for name, target in self.targets.items():
            values = chunk.blocks["channels"][..., self.indices[name]]
            target.write(chunk.core, values.astype(target.dtype))


class FieldJob(Job[OwnOptions]):
    """A job that writes the EBSD map which its `source` is after `prepare`.

    It returns a Dataset with the map's attributes and shape, and with the map as ``field`` unless
    that was exported to a format that would have to be parsed again.
    """

    reads_whole_field = False

    @abstractmethod
    def channels(self) -> Channels:
        """Return the values to write."""

    def write_side_files(self, attrs: Mapping[Any, Any]) -> None:
        """Write what the user wants besides the field, from the field's attributes."""

    def check_format(self) -> None:
        check_format(self.session, _FIELD_ENDINGS)

    def check_output(self) -> None:
        self.check_format()
        workspace, source = self.session.workspace, self.source
        if workspace.output and not workspace.output_is_whole:
            with about(self.session.destination):
                outputs.check_grid(workspace.output.path, source.grid, source.dims, each=())

    def workload(self) -> Workload:
        workload = copying({"channels": self.channels().array})
        # Putting a block together takes more than decoding one.
        return replace(workload, costs=[replace(c, reading=2 * c.reading) for c in workload.costs])

    def scratch_per_pixel(self) -> tuple[float, float]:
        # The input is unpacked beside the field.
        return (2 * self.channels().array.held,) * 2

    def finished(self, identity: Identity) -> xr.Dataset | None:
        workspace = self.session.workspace
        if not (workspace.output_is_store and workspace.is_done(identity, _stored_identity)):
            return None
        assert workspace.output is not None
        field = _open(workspace.output)
        self.write_side_files(field.attrs)
        return _outcome(field)

    def create_maps(self, plan: Plan) -> dict[str, OutputArray]:
        shard = begin_arrays(self.session, plan, list(large_variables(self.source)))
        return create_arrays(self.session.workspace.result, self.source, plan.chunks, shard)

    def execute(self, runner: Runner, survey: Survey, maps: Mapping[str, OutputArray]) -> Findings:
        (array, indices), (cost,) = self.channels(), self.workload().costs
        task = _WriteChannels(indices, maps)
        stage = Stage("Writing", task, {"channels": array}, cost, outputs=list(maps.values()))
        runner.total(stage, any, "field")
        return Findings(xr.Dataset(), {})

    def deliver(self, identity: Identity, survey: Survey, findings: Findings) -> xr.Dataset:
        workspace = self.session.workspace
        workspace.check_lock()
        finish_field(workspace.result, self.source, identity.values)
        self.write_side_files(self.source.array.attrs)
        if workspace.output is None:
            return load_into_memory(self.session, _outcome(_open(workspace.result)))
        if workspace.output_is_store:
            workspace.publish()
            return _outcome(_open(workspace.output))
        with (
            computing_here(),
            workspace.exporting() as path,
            about(self.session.destination),
            workers_for_export(path, workspace.result.url),
        ):
            outputs.write_field(field := _open(workspace.result), path)
        return xr.Dataset(attrs=_outcome(field).attrs)


def _stored_identity(store: Location) -> dict[str, Any]:
    attrs = attributes_of(store)
    if attrs.get("mfdask") != "field" or "input_digest" not in attrs:
        raise InputError(f"{store} was written by another command")
    return attrs


def _open(store: Location) -> xr.DataArray:
    # The job's own store must not count as one of its inputs.
    with collecting_inputs():
        return read_field(store.url, ReadOptions())


def _outcome(field: xr.DataArray) -> xr.Dataset:
    return xr.Dataset({"field": field}, attrs={**field.attrs, "shape": field.shape[:-1]})
