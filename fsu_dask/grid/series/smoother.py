"""The grid's stages on a cube that keeps its shape. Each task takes a block of the series."""

from dataclasses import dataclass, replace
from functools import partial

from fsu_dask.grid.batches import Batches
from fsu_dask.grid.memory import Footprint, check_grid_fits
from fsu_dask.grid.series.layout import Layout, lay_out
from fsu_dask.grid.series.tasks import Crew, computed_variables, lazy_variables
from fsu_dask.grid.series.worker import TOTALS_TABLE, Worker
from fsu_dask.inputs.cubes import Cube
from fsu_dask.inputs.values import as_float
from fsu_dask.rows.rows import Rows
from fsu_dask.runtime.layers import portable
from fsu_dask.simd.workspace import Workspace
from fsu_dask.smoother import Estimates
from fsu_dask.stages.partition.axes import Partition, partition_axes
from fsu_dask.stages.sample.chunks import Preparation
from fsu_dask.stages.sample.totals import Totals
from fsu_dask.stages.solve.outputs import outputs_of, solver_on
from fsu_dask.stages.sweep.reorder import in_users_order
from fsu_dask.windows.windows import Windows


@dataclass(frozen=True)
class SeriesSmoother:
    rows: Rows
    windows: Windows
    cube: Cube
    partition: Partition  # of any one class
    crew: Crew
    layout: Layout
    result_bytes: int

    @classmethod
    def of(cls, rows: Rows, windows: Windows) -> "SeriesSmoother":
        assert rows.series is not None
        job, cube = rows.job, rows.series.cube
        members, resources = windows.members, job.sample.resources
        partitions = [partition_axes(job, rows.survey, rows.sorter, own.grids) for own in members]
        footprints = [
            Footprint.of_partition(outputs_of(p.model, job.options), p) for p in partitions
        ]
        pairs = zip(footprints, partitions, strict=True)
        working = max(footprint.whole_task(own.in_sweep_order[0]) for footprint, own in pairs)
        footprint, partition = footprints[0], partitions[0]
        n_rows = len(partition.in_sweep_order[0].grid)
        layout = lay_out(
            cube, n_rows * footprint.result, n_rows * footprint.sums, job.sample.resources
        )
        result = n_rows * footprint.result * cube.n_series
        sample, task = replace(job.sample, lazy=cube.is_lazy), working + layout.block_bytes
        check_grid_fits(partition.sizes, task, result, sample, cube.n_series)
        at_once = max(resources.memory // (2 * working + 1), 1)
        workspace = Workspace.of(at_once, resources.threads_per_process)
        workers = [_worker(rows, cube, own, working, workspace) for own in partitions]
        classes = windows.own.classes.reshape(*cube.across.values()) if windows.own else None
        return cls(rows, windows, cube, partition, Crew(workers, classes), layout, result)

    @property
    def n_passes(self) -> int:
        """Those over an `x` that the series share don't count."""
        rows = self.rows
        assert rows.series is not None
        is_shared = self.cube.shares_first(rows.job.model.n_axes)
        return (
            rows.series.n_passes + (0 if is_shared else rows.n_passes) + self.windows.n_passes + 1
        )

    def for_rows(self, rows: Rows) -> "SeriesSmoother":
        return self.of(rows, self.windows)

    def estimates(self) -> Estimates:
        plan, resources = (self.cube, self.layout, self.crew), self.rows.job.sample.resources
        build = lazy_variables if self.cube.is_lazy else computed_variables
        variables = build(*plan, resources)
        if self.layout.way == "send" and resources.shared_memory:
            variables = portable(variables, partial(lazy_variables, *plan, resources.as_workers))
        totals = variables.pop(TOTALS_TABLE)
        order = self.partition.order
        places = self.partition.places
        variables = {
            name: in_users_order(array, order, places) for name, array in variables.items()
        }
        return Estimates(variables, Totals(totals), self.rows)


def _worker(
    rows: Rows, cube: Cube, partition: Partition, working: int, workspace: Workspace
) -> Worker:
    job, survey, model, d = rows.job, rows.survey, partition.model, rows.job.model.n_axes
    names = job.sample.preparation.labels[:d]
    placing = Preparation(
        names, d, (as_float,) * d, "none", survey.boundaries, survey.rotation, order=partition.order
    )
    fits_together = cube.shares_first(d) and (cube.is_shared[-1] or not model.weighted)
    return Worker(
        solver_on(partition, survey, outputs_of(model, job.options)),
        Batches(model, job.options, partition.swept_grid, working, workspace),
        job.requests,
        job.sample.preparation,
        placing,
        shares_x=fits_together and model.n_responses > 0 and not job.options.keep_sums,
    )
