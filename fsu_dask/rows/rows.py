"""The rows of a job after its survey. Every later step starts from these."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from fsu_dask.inputs.cubes import Cube
from fsu_dask.inputs.weighing import Weighing
from fsu_dask.rows.copies import Copies
from fsu_dask.stages.sample.chunks import Sample
from fsu_dask.stages.sample.groups import Groups
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.scan import Summary
from fsu_dask.stages.sample.survey import Survey, survey_sample
from fsu_dask.stages.sample.totals import Totals
from fsu_dask.stages.sort.sorter import Sorter


class Series(NamedTuple):
    """The series of a cube, each of which may have groups.

    A set's code is its series' number times the number of groups, plus its group's place.
    """

    cube: Cube
    groups: Groups | None = None  # of the cube's labels
    n_passes: int = 0  # over the cube, beside those of the survey
    copies: Copies | None = None  # if its rows have counts

    @property
    def n_rows(self) -> int:
        """Each series has room for so many, with their copies."""
        return int(self.copies.sizes.max()) if self.copies else self.cube.n_rows

    @property
    def n_groups(self) -> int:
        return 1 if self.groups is None else len(self.groups)


@dataclass(frozen=True)
class Rows:
    """If the job's table has labels, each row has the code of a set: a group, a series or both.

    The series of a cube have no labels as long as they stay in its shape.
    """

    job: Job
    survey: Survey
    sorter: Sorter | None  # None if the windows are known without a look at the rows
    series: Series | None = None
    derived: Sample | None = None  # columns that take the place of the job's own

    @classmethod
    def of(cls, job: Job, must_look: bool = False, series: Series | None = None) -> Self:
        """This surveys the rows, unless a single pass will do and nobody `must_look`."""
        return cls.surveyed(*survey_sample(job, must_look, series is None), series)

    @classmethod
    def surveyed(cls, job: Job, survey: Survey, series: Series | None = None) -> Self:
        sorter = Sorter(job, survey) if survey.summary else None
        return cls(job, survey, sorter, series)

    @property
    def summary(self) -> Summary:
        assert self.survey.summary is not None
        return self.survey.summary

    @property
    def totals(self) -> Totals:
        return self.summary.totals(self.job.response_centres)

    @property
    def has_sets(self) -> bool:
        return self.job.table.by is not None

    @property
    def groups(self) -> Groups | None:
        """These are what `by` asked for. Within series, there are more sets than groups."""
        return self.series.groups if self.series else self.summary.groups

    @property
    def n_passes(self) -> int:
        """The rows have been read so many times so far."""
        n_sorting = self.sorter.n_passes + self.sorter.previewer.n_passes if self.sorter else 0
        return self.survey.n_passes + n_sorting

    @property
    def numbered(self) -> Sample:
        """This sample keeps each row in its place, with NaN in what the row lacks."""
        survey = self.survey
        return self.derived or self.job.sample.prepared(
            missing="keep", boundaries=survey.boundaries, rotation=survey.rotation,
            groups=self.summary.groups,
        )  # fmt: skip

    def knowing(self, summary: Summary) -> Self:
        return replace(self, survey=self.survey.knowing(summary))

    def with_columns(self, numbered: Sample) -> Self:
        """The same rows get other values, in columns that have the same roles."""
        sample = numbered.prepared(missing="drop" if self.summary.n_dropped else "none")
        return replace(self, survey=replace(self.survey, sample=sample), derived=numbered)

    def for_response(self, response: int, numbered: Sample, weighted: bool) -> Self:
        """The columns are the axes, that one response, any counts, and perhaps weights."""
        summary, job = self.summary.of_responses([response]), self.job.asking(n_responses=1)
        model = job.model.weighed(Weighing(weighted, job.model.counted))
        job = replace(job, model=model, response_centres=job.response_centres[[response]])
        return replace(self.knowing(summary), job=job).with_columns(numbered)

    def for_local_mean(self, numbered: Sample) -> Self:
        """The columns are the axes, new values that need no centre, and any weights."""
        summary = self.summary.of_responses([0])
        if (groups := summary.groups) is not None:
            summary = replace(summary, groups=replace(groups, ranges=np.zeros_like(groups.ranges)))
        job = self.job.asking(n_responses=1, degree=0, ridge=0.0, lasso=0.0, limited=False)
        job = replace(job, response_centres=np.zeros(1))
        return replace(self.knowing(summary), job=job).with_columns(numbered)

    def asking(self, **changes: object) -> Self:
        """The same columns answer another question. See `Job.asking`."""
        return replace(self, job=self.job.asking(**changes))
