"""The grid's stages on a cube that keeps its shape. Each task takes a block of the series."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fsu_dask.grid.batches import Batches, batch_bytes
from fsu_dask.grid.memory import Footprint, check_grid_fits
from fsu_dask.grid.series.blocks import TOTALS_TABLE, Columns, float_type
from fsu_dask.grid.series.crew import Crew
from fsu_dask.grid.series.layout import lay_out
from fsu_dask.grid.series.tasks import BlockPlan, computed_variables, lazy_variables
from fsu_dask.grid.series.worker import Worker
from fsu_dask.inputs.cubes import Cube
from fsu_dask.inputs.libraries import is_dask_array
from fsu_dask.inputs.values import as_float
from fsu_dask.rows.rows import Rows
from fsu_dask.runtime.layers import portable
from fsu_dask.runtime.resources import MIB, Resources
from fsu_dask.simd.workspace import Workspace
from fsu_dask.smoother import Estimates
from fsu_dask.stages.partition.axes import Partition, partition_axes
from fsu_dask.stages.sample.chunks import Preparation
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.totals import Totals
from fsu_dask.stages.solve.outputs import outputs_of, solver_on
from fsu_dask.stages.sweep.reorder import in_users_order
from fsu_dask.windows.windows import Windows

_MOST_ROOM = 64 * MIB  # of a tile of series that share their rows


@dataclass(frozen=True)
class SeriesSmoother:
    rows: Rows
    windows: Windows
    partition: Partition  # of any one class
    plan: BlockPlan
    resources: Resources
    result_bytes: int

    @classmethod
    def of(cls, rows: Rows, windows: Windows) -> "SeriesSmoother":
        assert rows.series is not None
        job, grids = rows.job, [own.grids for own in windows.members]
        cube, preparation = _converted_once(rows.series.cube, job)
        types = list(map(float_type, preparation.converters, (own.dtype for own in cube.columns)))
        resources = job.sample.resources if cube.is_lazy else job.sample.resources.here
        partitions = [partition_axes(job, rows.survey, rows.sorter, own) for own in grids]
        footprints = [
            Footprint.of_partition(outputs_of(p.model, job.options), p) for p in partitions
        ]
        pairs = zip(footprints, partitions, strict=True)
        working = max(footprint.whole_task(own.in_sweep_order[0]) for footprint, own in pairs)
        footprint, partition = footprints[0], partitions[0]
        n_rows = len(partition.in_sweep_order[0].grid)
        layout = lay_out(cube, types, n_rows * footprint.result, n_rows * footprint.sums, resources)
        result = n_rows * footprint.result * cube.n_series
        sample = replace(job.sample, lazy=cube.is_lazy, resources=resources)
        check_grid_fits(
            partition.sizes, working + layout.block_bytes, result, sample, cube.n_series
        )

        at_once = max(resources.memory // (2 * working + 1), 1)
        workspace = Workspace.of(at_once, resources.threads_per_process)
        classes = windows.own.classes.reshape(*cube.across.values()) if windows.own else None
        sizes = [cube.n_series] if classes is None else np.bincount(classes.flat, None, len(grids))
        columns = None if layout.way == "add" else _shared_columns(cube, job.model.n_axes)
        workers = []
        for own, size in zip(partitions, sizes, strict=True):
            batches = Batches(
                own.model, job.options, own.swept_grid, working, workspace,
                size / resources.n_threads, cube.n_rows, batch_bytes(resources),
            )  # fmt: skip
            worker = _worker(rows, preparation, own, batches, resources)
            workers.append(worker.prepared(columns, size, resources.n_threads))
        plan = BlockPlan(cube, types, layout, Crew(workers), classes)
        return cls(rows, windows, partition, plan, resources, result)

    @property
    def n_passes(self) -> int:
        """Those over an `x` that the series share don't count."""
        rows = self.rows
        assert rows.series is not None
        is_shared = self.plan.cube.shares_rows(rows.job.model.n_axes)
        return (
            rows.series.n_passes + (0 if is_shared else rows.n_passes) + self.windows.n_passes + 1
        )

    @property
    def shares_x(self) -> bool:
        return any(worker.shared for worker in self.plan.crew.workers)

    def for_rows(self, rows: Rows) -> "SeriesSmoother":
        return self.of(rows, self.windows)

    def estimates(self) -> Estimates:
        plan, resources = self.plan, self.resources
        build = lazy_variables if plan.cube.is_lazy else computed_variables
        variables = build(plan, resources)
        if plan.layout.way == "send" and resources.shared_memory:
            variables = portable(variables, partial(lazy_variables, plan, resources.as_workers))
        totals = variables.pop(TOTALS_TABLE)
        order = self.partition.order
        places = self.partition.places
        variables = {
            name: in_users_order(array, order, places) for name, array in variables.items()
        }
        return Estimates(variables, Totals(totals), self.rows)


def _worker(
    rows: Rows,
    preparation: Preparation,
    partition: Partition,
    batches: Batches,
    resources: Resources,
) -> Worker:
    job, survey, model, d = rows.job, rows.survey, partition.model, rows.job.model.n_axes
    names = preparation.labels[:d]
    placing = Preparation(
        names, d, (as_float,) * d, "none", survey.boundaries, survey.rotation, order=partition.order
    )
    return Worker(
        solver_on(partition, survey, outputs_of(model, job.options)),
        batches,
        job.requests,
        preparation,
        placing,
        min(resources.task_memory // 2, _MOST_ROOM),
    )


def _converted_once(cube: Cube, job: Job) -> tuple[Cube, Preparation]:
    """The columns that the series share become floats now, if they are in memory."""
    columns, converters = list(cube.columns), list(job.sample.preparation.converters)
    for k, scale in enumerate(job.scales):
        if converters[k] == scale.as_float and columns[k].dtype.kind == "f" and not scale.is_log:
            converters[k] = as_float  # which the loops needn't call
    for k in np.flatnonzero(_are_known(cube)).tolist():
        columns[k], converters[k] = converters[k](columns[k]), as_float
    return replace(cube, columns=columns), replace(
        job.sample.preparation, converters=tuple(converters)
    )


def _are_known(cube: Cube) -> list[bool]:
    return [a and not is_dask_array(b) for a, b in zip(cube.is_shared, cube.columns, strict=True)]


def _shared_columns(cube: Cube, n_axes: int) -> Columns | None:
    """Columns like those of every block, if `x` is known. Any others stand in as zeros."""
    along, are_known = tuple(cube.along.values()), _are_known(cube)
    if not all(are_known[:n_axes]) or any(len(own) > 1 for own in cube.chunks[1 : len(along)]):
        return None  # in the second case, a block has its rows in the order of their chunks
    return [
        np.broadcast_to(column.reshape(column.shape[: len(along)]), along).reshape(-1, 1)
        if is_known
        else np.broadcast_to(0.0, (cube.n_rows, 2))
        for column, is_known in zip(cube.columns, are_known, strict=True)
    ]
