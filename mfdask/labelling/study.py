"""`label` and `fit` with ``--each file``: one model is made from all files, and applied to each."""

import logging
import zlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import xarray as xr

from mfdask.errors import InputError, warn
from mfdask.io.results import is_result, open_result
from mfdask.jobs.arrays import is_path
from mfdask.jobs.life_cycle import Job, request_for, run_job
from mfdask.jobs.publishing import check_replaceable
from mfdask.jobs.session import Session, session
from mfdask.jobs.study import Study
from mfdask.labelling import pooling
from mfdask.labelling.fit_job import FitJob
from mfdask.labelling.job import open_field
from mfdask.labelling.options import FIT_OPTIONS
from mfdask.specs import is_prior_spec
from mfdask.storage import Location

log = logging.getLogger(__name__)

# The keywords that decide a model, but for those that the reading of each file has used.
_FOR_FIT = (*FIT_OPTIONS, "variant", "epsilon", "manifold", "symmetry", "phase_distance")


class LabelStudy(Study):
    def __init__(self, job_type: type[Job[Any]], keywords: Mapping[str, Any]) -> None:
        super().__init__(job_type, keywords)
        priors = self.options.priors
        self.is_spec = isinstance(priors, str | int) and is_prior_spec(str(priors))
        self.earlier = priors if isinstance(priors, xr.Dataset) else None
        if is_path(priors) and not self.is_spec and is_result(priors):
            self.earlier = _as_priors(open_result(priors), priors)
        if self.options.refine:
            raise InputError(
                "refine would give each file other priors, and so other classes; leave it out, or "
                "refine on one file and give that result as the priors"
            )
        if self.options.position and self.earlier is None:
            raise InputError(
                "position needs one grid; make a model from one file with fit, and give that as "
                "the priors"
            )

    def prepare(self, work: Session, model: Location, *, is_kept: bool) -> bool:
        self.keywords["table"] = True
        options, earlier = self.options, self.earlier
        is_decided = earlier is not None or (options.priors is None and not options.samples)
        if is_decided and (not options.auto or (earlier and earlier.attrs.get("auto_choice"))):
            self.keywords["priors"] = earlier
            return False
        # Other priors come from files or arrays, which may have changed since.
        keeps = is_kept and self.is_spec and model.exists() and not self.run_options.overwrite
        pool = self.pool(work)
        try:
            fitted = self.fit(work, pool, output=model.url, resume=is_kept, overwrite=not keeps)
        except InputError:
            if not keeps:
                raise
            # Another model would number the classes anew, and undo every finished result.
            fitted = open_result(model.url)
            warn(
                f"files or masks have changed since {model} was learned, and it is kept; to learn "
                "it from them as they are now, and label all files again, give --overwrite"
            )
        self.keywords |= {"priors": _as_priors(fitted, model), "samples": None}
        return True

    def pool(self, work: Session) -> xr.DataArray:
        """Return tiles of all files as one stack. The same files always give the same tiles."""
        found = self.on_each(work, "Sampling", partial(_tiles, len(self.files)))
        ((usual, _),) = Counter(each.kind for each in found.values()).most_common(1)
        remark = (
            "the priors are learned without it, because most files have another manifold, type of "
            "values, or number of axes"
        )
        self.warn({name: [remark] for name, each in found.items() if each.kind != usual})
        return pooling.pooled({name: each for name, each in found.items() if each.kind == usual})

    def fit(self, work: Session, pool: xr.DataArray, **writing: Any) -> xr.Dataset:
        """Make the model from the tiles in `pool`. `writing` says where it goes."""
        log.info(f"The sample for the model has {len(pool)} tiles of the files, as one stack.")
        keywords = {name: self.keywords[name] for name in _FOR_FIT if name in self.keywords}
        keywords |= {"field": pool, "each": pooling.TILE, "ndim": pool["mask"].ndim - 1}
        # The pool is small, and is not worth sending to other processes.
        options = self.run_options
        limits = {"workers": options.workers, "memory": options.memory}
        limits = limits if work.executor.is_in_process else {"workers": 1}
        return run_job(FitJob, {**keywords, **writing, **limits, "scheduler": "threads"})


class FitStudy(LabelStudy):
    def run(self) -> xr.Dataset:
        options = self.run_options
        if options.output is not None and not options.resume:
            check_replaceable(Location.of(options.output), options.overwrite)
        if any(options.output and Location.of(options.output).url == f.path for f in self.files):
            raise InputError(f"{options.output} is an input too; use another output")
        with session(replace(options, output=None, resume=False), []) as work:
            writing = {name: getattr(options, name) for name in ("output", "overwrite", "resume")}
            model = self.fit(work, self.pool(work), **writing)
        self.check_failures("; the model is made from the others")
        return model


def _as_priors(result: xr.Dataset, path: Any) -> xr.Dataset:
    """Load the model in a result, so that the job of each file need not open it again."""
    names = [each.name for each in FitJob.result_kind.columns if each.name in result]
    model = result[names].compute(scheduler=dask.get)
    model.encoding = {"mfdask_source": str(path)}
    return model


def _tiles(files: int, name: str, keywords: dict[str, Any]) -> pooling.Tiles:
    request = request_for(FitJob, keywords)
    options = request.options.checked()
    priors, source = open_field(request, options)
    if priors.kind == "scribbles":
        raise InputError(
            f"priors {priors.text}: marks belong to one file; make a model from that file with "
            "fit, and give the model as the priors"
        )
    # Files of the same shape get different tiles, wherever their folder lies.
    seed = [options.seed, zlib.crc32(name.encode(errors="replace"))]
    wide = options.auto or source.kind == "texture"
    return pooling.tiles_of(source, files=files, wide=wide, seed=seed)
