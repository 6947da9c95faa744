"""The method, stage by stage: sample → sort → partition → sums → sweep → solve."""

from typing import Any

from fsu_dask.planning.memory import grid_sizes
from fsu_dask.planning.plan import Plan
from fsu_dask.planning.scheduling import make_schedule
from fsu_dask.selection.placement import place_windows
from fsu_dask.stages.partition.axes import partition_axes
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.scan import Summary
from fsu_dask.stages.sample.survey import survey_sample
from fsu_dask.stages.solve.outputs import outputs_of, solver_for
from fsu_dask.stages.sort.sorter import start_sort
from fsu_dask.stages.sums.box_sums import sum_boxes
from fsu_dask.stages.sweep.tasks import sweep_sums


def plan_grid(job: Job) -> Plan:
    """Settle every window, cell and task, in as few passes over the data as they need."""
    survey = survey_sample(job)  # sample
    sizes = grid_sizes(job, survey)
    sorter = start_sort(job, survey, sizes)  # sort: the windows ask it for ranks
    grids, n_passes = place_windows(job, survey, sorter, sizes)  # partition
    partition = partition_axes(job, survey, sorter, grids)
    outputs = outputs_of(partition.model, job.options)
    schedule = make_schedule(outputs, partition, survey)
    return Plan(job, survey, partition, outputs, schedule, survey.n_passes + n_passes + 1, sorter)


def run_grid(plan: Plan) -> tuple[dict[str, Any], Summary]:
    """The result's variables, which are Dask arrays for lazy input, and the sample's summary."""
    job, survey, partition, outputs, schedule, *_ = plan
    sums = sum_boxes(job, survey.sample, partition, outputs.channels, schedule)  # sums
    # The result's attributes count the rows, so if no pass has yet, this one can't wait.
    sums, summary = (sums, survey.summary) if survey.summary else sums.with_summary(job)
    solver = solver_for(job, survey, partition, outputs, summary)
    return sweep_sums(sums, partition, solver), summary  # sweep, and solve in the same tasks
