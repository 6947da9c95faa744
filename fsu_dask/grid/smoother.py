"""The method on a grid, stage by stage: partition → box sums → sweep → solve."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from fsu_dask.grid.memory import one_group_fits
from fsu_dask.grid.scheduling import make_schedule
from fsu_dask.rows.rows import Rows
from fsu_dask.runtime.layers import portable
from fsu_dask.smoother import Estimates
from fsu_dask.stages.partition.axes import Partition, partition_axes
from fsu_dask.stages.partition.slabs import Schedule
from fsu_dask.stages.sample.survey import Survey
from fsu_dask.stages.solve.outputs import outputs_of, solver_on
from fsu_dask.stages.solve.statistic import GridSolver, Outputs
from fsu_dask.stages.sums.box_sums import BoxSums, sum_boxes, tensor_of
from fsu_dask.stages.sums.channels import Channels
from fsu_dask.stages.sums.early import EarlySums
from fsu_dask.stages.sweep.tasks import sweep_sums
from fsu_dask.windows.windows import Windows


@dataclass(frozen=True)
class GridSmoother:
    """Sets are one more axis of the partition tensor."""

    rows: Rows
    windows: Windows
    partition: Partition
    outputs: Outputs[Channels]
    schedule: Schedule

    @classmethod
    def of(cls, rows: Rows, windows: Windows) -> "GridSmoother":
        job, survey = rows.job, rows.survey
        partition = partition_axes(job, survey, rows.sorter, windows.grids)
        outputs = outputs_of(partition.model, job.options)
        if rows.has_sets and not survey.summary and not one_group_fits(outputs, partition, survey):
            return cls.of(Rows.of(job, must_look=True), windows)
        return cls(rows, windows, partition, outputs, make_schedule(outputs, partition, survey))

    @property
    def n_passes(self) -> int:
        return self.rows.n_passes + self.windows.n_passes + 1

    def for_rows(self, rows: Rows) -> "GridSmoother":
        return self.of(rows, self.windows)

    def estimates(self) -> Estimates:
        known, box_sums = self._summed()
        rows, partition = known.rows, known.partition
        solver = solver_on(partition, rows.survey, self.outputs)
        finisher = GridSolver(solver, partition.swept_grid, rows.totals)
        variables = sweep_sums(box_sums, partition, finisher)
        if box_sums.sample.lazy and box_sums.sample.resources.shared_memory:
            variables = portable(variables, partial(known._for_workers, finisher))
        return Estimates(variables, rows.totals, rows)

    def box_sums(self) -> BoxSums:
        """These are tasks that haven't run yet."""
        return self._box_sums(self._survey, self.schedule)

    @property
    def _survey(self) -> Survey:
        """The rows of the input must be as many as the survey has counted."""
        return self.rows.survey if self.rows.derived else self.rows.survey.tallied()

    def _box_sums(self, survey: Survey, schedule: Schedule) -> BoxSums:
        return sum_boxes(self.rows.job, survey, self.partition, self.outputs.channels, schedule)

    def _summed(self) -> tuple["GridSmoother", BoxSums]:
        """A result counts its rows, so if no pass has yet, that for the box sums can't wait."""
        rows, job, channels = self.rows, self.rows.job, self.outputs.channels
        if rows.survey.summary:
            return self, self.box_sums()
        if not rows.has_sets:
            box_sums, summary = self.box_sums().with_summary(job)
            return replace(self, rows=rows.knowing(summary)), box_sums
        early = EarlySums.of(job, rows.survey.sample, self.partition, channels)
        rows = rows.knowing(early.summary)
        partition = self.partition.with_groups(rows.survey.n_sets, outermost=True)
        schedule = make_schedule(self.outputs, partition, rows.survey)
        box_sums = early.by_slab(tensor_of(job, partition, channels), schedule)
        return replace(self, rows=rows, partition=partition, schedule=schedule), box_sums

    def _for_workers(self, finisher: GridSolver) -> dict[str, Any]:
        survey = replace(self._survey, sample=self._survey.sample.for_workers())
        box_sums = self._box_sums(survey, self.schedule.in_one_wave())
        return sweep_sums(box_sums, self.partition, finisher)
