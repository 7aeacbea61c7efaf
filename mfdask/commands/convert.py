"""The job `convert`: a file as a chunked Zarr field, or a result in another format."""

from dataclasses import dataclass

import dask
import xarray as xr

from mfdask.engine.overlap import ChunkWithHalo
from mfdask.engine.plan import MemoryCost
from mfdask.engine.runner import Runner, Stage
from mfdask.engine.sources import PixelArray
from mfdask.engine.stores import OutputArray
from mfdask.errors import InputError, about
from mfdask.io.options import ReadOptions
from mfdask.io.results import finish, is_result, open_result, stamp, to_json
from mfdask.jobs.arrays import as_dask
from mfdask.jobs.exporting import EBSD, check_extension, export, field_of, write_field
from mfdask.jobs.inputs import Input, load_input
from mfdask.jobs.session import Running, Session, session
from mfdask.jobs.unfinished import refuse_unfinished

_SIDES = {1: 2**18, 2: 512, 3: 64}


@dataclass(frozen=True)
class ConvertJob:
    input: str
    what: str | None = None
    manifold: str | None = None
    ndim: int | None = None
    reading: ReadOptions = ReadOptions()
    running: Running = Running()

    def run(self) -> None:
        refuse_unfinished(self.input)
        with session(self.running, [self.input]) as work, dask.config.set(scheduler="threads"):
            check_extension(work.space, (".csv", *EBSD))
            if is_result(self.input) and self.reading.variable is None:
                self._of_result(work)
            else:
                self._of_field(work)

    @property
    def _wants_field(self) -> bool:
        return self.what is None or self.what.lower() == "field"

    def _of_result(self, work: Session) -> None:
        result, space = open_result(self.input), work.space
        if not space.output_is_store:
            with about(space.output), space.exporting() as path:
                export(result, path, self.what)
        elif self._wants_field:
            _store(work, load_input(field_of(result), None, ReadOptions()))
        else:
            raise InputError(f"{space.output}: of a result, only the field is written as .zarr")

    def _of_field(self, work: Session) -> None:
        if not self._wants_field:
            raise InputError(f"{self.input} is a field, not a result, so it has no {self.what}")
        source = load_input(self.input, self.manifold, self.reading, ndim=self.ndim)
        if work.space.output_is_store:
            _store(work, source)
            return
        field = source.array.assign_attrs(point_dims=source.point_dims)
        if source.kind == "orientation":
            settings = source.field.manifold.settings()
            field = field.assign_attrs(manifold=source.kind, manifold_settings=settings)
        with about(work.space.output), work.space.exporting() as path:
            write_field(field, path)


@dataclass(frozen=True)
class _Copy:
    targets: dict[str, OutputArray]

    def __call__(self, chunk: ChunkWithHalo) -> None:
        for name, target in self.targets.items():
            target.write(chunk.core, chunk.blocks[name])


def _store(work: Session, source: Input) -> None:
    """Write a field as a store of our own, in chunks that the filter reads with little waste."""
    array, shape, ndim = source.array, source.field.shape, len(source.dims)
    large = [
        str(name) for name, coord in array.coords.items() if set(coord.dims) == set(source.dims)
    ]
    variables = {"field": array} | {
        name: array[name].transpose(*source.dims) for name in large if ndim > 1
    }
    sources = {name: PixelArray(as_dask(each, ndim), ndim) for name, each in variables.items()}
    held, nothing = sum(each.held for each in sources.values()), (0,) * ndim
    load = MemoryCost(
        nothing, nothing, 2 * held, held, 0, max(each.reading for each in sources.values())
    )
    plan = work.plan(shape, [load], default=(_SIDES[ndim],) * ndim)
    attrs = array.attrs | {"point_dims": source.point_dims, "manifold": source.kind}
    if not source.field.features.transform:
        attrs["manifold_settings"] = source.field.manifold.settings()
    attrs["coordinates"] = " ".join(str(name) for name in array.coords if name not in array.dims)
    attrs = {key: value for key, value in attrs.items() if value != ""}
    work.create_result()
    targets = {
        name: OutputArray.create(
            work.space.result / name,
            plan.chunks,
            [str(dim) for dim in each.dims],
            each.dtype.newbyteorder("="),
            0,
            each.shape[ndim:],
            to_json(attrs if name == "field" else each.attrs),
        )
        for name, each in variables.items()
    }
    for _ in Runner(plan, work.executor).run(Stage("Converting", _Copy(targets), sources, load)):
        pass
    coords = {name: coord.variable for name, coord in array.coords.items() if name not in variables}
    finish(work.space.result, xr.Dataset(coords=coords), stamp("field"))
    work.space.publish()
