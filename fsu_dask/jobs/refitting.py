"""A plan's windows and points once more, for other columns of the same rows."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from fsu_dask.jobs.columns import derived
from fsu_dask.pipeline import run_grid
from fsu_dask.planning.plan import AnyPlan, Plan
from fsu_dask.planning.scheduling import make_schedule
from fsu_dask.scattered.plan import PointPlan
from fsu_dask.scattered.points import complete_rows
from fsu_dask.scattered.tasks import point_variables
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.chunks import Sample
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.solve.outputs import outputs_of

_Plan = TypeVar("_Plan", Plan, PointPlan, AnyPlan)


def refitted(plan: _Plan, rows: Sample, response: int | None, weighted: bool) -> _Plan:
    """The fit of one response, or else the density. `rows` hold just the columns for that."""
    job = for_one_response(plan.job, response, weighted)
    if isinstance(plan, PointPlan):
        return replace(plan, job=job, rows=rows)
    assert plan.survey.summary is not None
    sample = rows.prepared(missing="drop" if plan.survey.summary.n_dropped else "none")
    model = _for_one_response(plan.partition.model, response, weighted)
    survey, partition = replace(plan.survey, sample=sample), replace(plan.partition, model=model)
    outputs = outputs_of(model, job.options)
    schedule = make_schedule(outputs, partition, survey)
    return Plan(job, survey, partition, outputs, schedule, plan.n_passes, plan.sorter)


def for_one_response(job: Job, response: int | None, weighted: bool) -> Job:
    has_error = job.options.standard_error and response is not None
    return replace(
        job,
        model=_for_one_response(job.model, response, weighted),
        options=replace(job.options, standard_error=has_error, robust=0),
        response_centres=job.response_centres[[] if response is None else [response]],
    )


def _for_one_response(model: Model, response: int | None, weighted: bool) -> Model:
    if response is None:
        model = replace(model, degree=0, ridge=0.0, lasso=0.0, limited=False)
    return replace(model, n_responses=int(response is not None), weighted=weighted)


def variables_of(plan: AnyPlan) -> dict[str, Any]:
    return run_grid(plan)[0] if isinstance(plan, Plan) else point_variables(plan)


def chosen_columns(rows: Sample, places: Sequence[int]) -> Sample:
    """A row that lacks any of its columns lacks one of these too."""
    labels = rows.preparation.labels
    if len(places) == len(labels):
        return rows
    return derived(rows, partial(_chosen, places), [labels[place] for place in places])


def _chosen(places: Sequence[int], columns: list[np.ndarray]) -> list[np.ndarray]:
    (first, *others), is_complete = [columns[place] for place in places], complete_rows(columns)
    return [first if is_complete.all() else np.where(is_complete, first, np.nan), *others]
