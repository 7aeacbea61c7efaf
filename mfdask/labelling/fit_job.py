"""The job `fit`: the steps of `label` up to its model, with no pass of the filter."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import xarray as xr

from mfdask.engine.runner import Runner
from mfdask.engine.stores import OutputArray
from mfdask.engine.survey import Survey
from mfdask.jobs.inputs import Input
from mfdask.jobs.life_cycle import Findings
from mfdask.jobs.session import Workload
from mfdask.labelling.job import LabelJob
from mfdask.labelling.options import MODEL_SETTINGS
from mfdask.labelling.records import MODEL
from mfdask.labelling.result import model_columns


class FitJob(LabelJob):
    result_kind = MODEL
    study = "mfdask.labelling.study:FitStudy"

    def open_input(self) -> Input:
        source = super().open_input()
        if marks := self.prior_request.marks:
            # The survey samples only marked pixels, so it finds the same ones in these boxes.
            self.surveyor = replace(self.surveyor, boxes=marks.boxes())
            self.chooser = replace(self.chooser, surveyor=self.surveyor)
            self.reads_whole_field = False
        return source

    @property
    def coords(self) -> dict[Hashable, xr.Variable]:
        return {}

    def workload(self) -> Workload:
        return Workload([self.source.field.cost()])

    def execute(self, runner: Runner, survey: Survey, maps: Mapping[str, OutputArray]) -> Findings:
        columns = model_columns(self.source, self.priors, options=self.options_set, more={})
        asked = self.request.options
        given = [name for name in MODEL_SETTINGS if getattr(asked, name) is not None]
        attrs = self.model_attrs() | {"given_settings": given, "masked": None, "missing": None}
        return Findings(columns, attrs)
