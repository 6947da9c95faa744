"""The method, stage by stage: sample → sort → partition → sums → sweep → solve."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from fsu_dask.planning.memory import grid_sizes, one_group_fits
from fsu_dask.planning.plan import Plan
from fsu_dask.planning.scheduling import make_schedule
from fsu_dask.runtime.layers import portable
from fsu_dask.selection.placement import place_windows, with_examples
from fsu_dask.stages.partition.axes import Partition, partition_axes
from fsu_dask.stages.partition.grids import Grid
from fsu_dask.stages.partition.slabs import Schedule
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.scan import Summary
from fsu_dask.stages.sample.survey import Survey, survey_sample
from fsu_dask.stages.solve.outputs import outputs_of, solver_for
from fsu_dask.stages.solve.statistic import GridSolver
from fsu_dask.stages.sort.sorter import Sorter, start_sort
from fsu_dask.stages.sums.box_sums import BoxSums, sum_boxes, tensor_of
from fsu_dask.stages.sums.early import EarlySums
from fsu_dask.stages.sweep.tasks import sweep_sums


def plan_grid(job: Job, must_look: bool = False) -> Plan:
    """Settle every window, cell and task, in as few passes over the data as they need."""
    job, survey = survey_sample(job, must_look)  # sample
    sizes = grid_sizes(job, survey)
    sorter = start_sort(job, survey, sizes)  # sort: the windows ask it for ranks
    survey = with_examples(job, survey, sorter)
    grids, n_passes = place_windows(job, survey, sorter, sizes)  # partition
    return plan_on(job, survey, sorter, grids, survey.n_passes + n_passes + 1)


def plan_on(
    job: Job, survey: Survey, sorter: Sorter | None, grids: Sequence[Grid], n_passes: int
) -> Plan:
    partition = partition_axes(job, survey, sorter, grids)
    outputs = outputs_of(partition.model, job.options)
    if job.table.by and not survey.summary and not one_group_fits(outputs, partition, survey):
        return plan_grid(job, must_look=True)
    schedule = make_schedule(outputs, partition, survey)
    return Plan(job, survey.tallied(), partition, outputs, schedule, n_passes, sorter)


def run_grid(plan: Plan) -> tuple[dict[str, Any], Summary]:
    """The result's variables, which are Dask arrays for lazy input, and the sample's summary.

    Groups follow the axes of the grid.
    """
    job, survey, partition, outputs, schedule, *_ = plan
    # The result's attributes count the rows, so if no pass has yet, this one can't wait.
    if job.table.by and not survey.summary:
        sums, partition, summary = _sum_unknown_groups(plan)
    else:
        sums = sum_boxes(job, survey, partition, outputs.channels, schedule)  # sums
        sums, summary = (sums, survey.summary) if survey.summary else sums.with_summary(job)
    solver = solver_for(job, survey, partition, outputs, summary)
    variables = sweep_sums(sums, partition, solver)  # sweep, and solve in the same tasks
    if survey.sample.lazy and survey.sample.resources.shared_memory:
        rebuild = partial(_for_workers, plan, summary, partition, sums.schedule, solver)
        variables = portable(variables, rebuild)
    return variables, summary


def _for_workers(
    plan: Plan, summary: Summary, partition: Partition, schedule: Schedule, solver: GridSolver
) -> dict[str, Any]:
    survey = plan.survey if plan.survey.summary else plan.survey.knowing(summary).tallied()
    survey, schedule = replace(survey, sample=survey.sample.for_workers()), schedule.in_one_wave()
    sums = sum_boxes(plan.job, survey, partition, plan.outputs.channels, schedule)
    return sweep_sums(sums, partition, solver)


def _sum_unknown_groups(plan: Plan) -> tuple[BoxSums, Partition, Summary]:
    job, survey, partition, outputs, *_ = plan
    early = EarlySums.of(job, survey.sample, partition, outputs.channels)
    survey = survey.knowing(early.summary)
    partition = partition.with_groups(survey.n_sets, outermost=True)
    schedule = make_schedule(outputs, partition, survey)
    sums = early.by_slab(tensor_of(job, partition, outputs.channels), schedule)
    return sums, partition, early.summary
