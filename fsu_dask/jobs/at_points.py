"""A sample with its windows settled, which can be asked for values at any points."""

from dataclasses import dataclass, replace

from fsu_dask.scattered.plan import PointPlan, plan_points
from fsu_dask.scattered.points import Points, numbered_rows
from fsu_dask.selection.at_points import PointWindows, choose_windows
from fsu_dask.selection.placement import with_examples
from fsu_dask.stages.partition.axes import check_volume
from fsu_dask.stages.sample.chunks import Sample
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.survey import Survey, survey_sample
from fsu_dask.stages.sort.sorter import Sorter


@dataclass(frozen=True)
class Smoother:
    job: Job
    survey: Survey
    sorter: Sorter
    rows: Sample  # as `numbered_rows` gives them
    windows: PointWindows

    @classmethod
    def of(cls, job: Job) -> "Smoother":
        job, survey, sorter = surveyed(job)
        windows, n_passes = choose_windows(job, survey, sorter)
        survey = replace(survey, n_passes=survey.n_passes + n_passes)
        return cls(job, survey, sorter, numbered_rows(job, survey), windows)

    def plan(self, points: Points | None) -> PointPlan:
        """At `given_points`, or else at the sample."""
        job, survey = self.job, self.survey
        if points is None:
            points = Points(job.table, self.rows)
        else:
            on_axes = points.sample.prepared(boundaries=survey.boundaries, rotation=survey.rotation)
            points = points._replace(sample=on_axes)
        plan = plan_points(job, survey, self.sorter, self.rows, points, self.windows)
        check_volume(grid.widths[0] for grid in plan.grids)
        return plan

    def at_own_rows(self) -> PointPlan:
        """With each row in its own value, and no standard errors."""
        options = replace(self.job.options, at="sample", leave_one_out=False, standard_error=False)
        return replace(self, job=replace(self.job, options=options)).plan(None)


def surveyed(job: Job) -> tuple[Job, Survey, Sorter]:
    job, survey = survey_sample(job)
    assert survey.summary is not None
    sorter = Sorter(job, survey.sample, survey.summary)
    return job, with_examples(job, survey, sorter), sorter
