"""What a job will need, estimated before anything large is allocated."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.rows.rows import Rows
from fsu_dask.runtime.memory import check_memory, for_each_set
from fsu_dask.runtime.resources import Resources
from fsu_dask.simd.lanes import WIDTH
from fsu_dask.simd.tiles import n_tiles
from fsu_dask.stages.partition.axes import Partition
from fsu_dask.stages.partition.cells import Axis
from fsu_dask.stages.partition.sizing import default_size, sizes_for_total, sweep_order
from fsu_dask.stages.sample.chunks import Sample
from fsu_dask.stages.sample.survey import Survey
from fsu_dask.stages.solve.outputs import outputs_of
from fsu_dask.stages.solve.statistic import Outputs
from fsu_dask.stages.sums.channels import Channels

_PLAN_BYTES = 100  # per point of an axis: its window, and its cells
MOST_PER_AXIS = 2**29  # the sweep's steps are numbered in 32 bits
_LEAN_TEMPORARIES = 4  # floats per grid point
_TABLE_COPIES = 4  # of a grid point's coefficients, as its pieces are joined and transposed
_CELLS_PER_WINDOW = 100  # of a series, each with coefficients of its own


@dataclass(frozen=True)
class Footprint:
    """Bytes per outer cell or per grid row."""

    cell: int  # its box sums
    summing: int  # the same, with no rows for empty cells
    sweeping: int  # what is in between while the inner axes of one cell or a few are swept
    swept: int
    sums: int  # a row's kernel sums
    row: int  # kernel sums, tables and variables
    result: int

    @classmethod
    def of_partition(cls, outputs: Outputs[Channels], partition: Partition) -> "Footprint":
        axes = partition.in_sweep_order
        return cls.of(outputs, [axis.n_cells for axis in axes], [len(axis.grid) for axis in axes])

    @classmethod
    def of(
        cls,
        outputs: Outputs[Channels],
        cells: Sequence[int],
        sizes: Sequence[int],
        n_points: int | None = None,
    ) -> "Footprint":
        channels = outputs.channels
        model, inner, n_inner = channels.model, math.prod(sizes[1:]), math.prod(cells[1:])
        cell = summing = swept = 8 * n_inner * channels.n_channels
        if n_points is not None:
            summing = min(cell, 4 * n_inner + 8 * n_points * channels.n_channels)
        tiles = [
            8 * WIDTH * n_tiles(sizes[axis + 1 :]) * wiring.n_in
            for axis, wiring in enumerate(channels.wirings[:-1])
        ]
        sweeping = sum(n * size for n, size in zip(cells[1:], tiles[1:], strict=False))
        if tiles:
            swept, sweeping = tiles[0], sweeping + WIDTH * tiles[-1]
        variables = [(np.dtype(v.dtype).itemsize, v.shape(model)) for v in outputs.variables]
        result = inner * sum(size * math.prod(shape) for size, shape in variables)
        working = len(channels.outputs) + _LEAN_TEMPORARIES * model.limits_lean
        working += sum(statistic.temporaries for statistic in outputs.statistics)
        if outputs.keeps_solutions:
            n_terms = math.comb(model.n_axes + model.degree, model.degree)
            working += (model.n_responses + 1) * n_terms
        n_columns = _CELLS_PER_WINDOW if model.series_length else _TABLE_COPIES
        tables = 8 * len(channels.basis.weight_rows) * n_columns
        row = 8 * inner * working + result + tables
        return cls(cell, summing, sweeping, swept, 8 * inner * len(channels.outputs), row, result)

    def whole_task(self, outer: Axis) -> int:
        """The memory of a task that sums and sweeps the whole tensor."""
        return outer.n_cells * (self.cell + self.swept) + len(outer.grid) * self.sums

    def least_task(self, n_cells: int) -> int:
        """The memory of a task of one grid row whose window takes `n_cells` totals."""
        return self.summing + self.sweeping + n_cells * self.swept + self.row


def grid_sizes(rows: Rows) -> list[int]:
    """These are the points along each axis. A grid that can't fit even few cells is refused."""
    job, survey, series = rows.job, rows.survey, rows.series
    n_sets = series.cube.n_series * series.n_groups if series else survey.n_sets
    n_held = 1 if (series.cube.is_lazy if series else survey.sample.lazy) else n_sets
    model, options, sample, n_points = job.model, job.options, survey.sample, survey.n_points
    outputs = outputs_of(replace(model, series_length=int(model.kernel.is_approximate)), options)
    if options.grid_total is None:
        given = [request.size for request in job.requests]
        most_cells = n_points if sample.resident else None
        sizes = _default_sizes(outputs, given, most_cells, n_held, sample.resources)
    else:
        rotation = survey.rotation if options.rotate else None
        scales = np.ones(model.n_axes) if rotation is None else rotation.scales
        sizes = sizes_for_total(options.grid_total, scales)
    if options.spacing == "quantile" and (n := survey.summary.n if survey.summary else n_points):
        sizes = [
            min(size, n) if request.coordinates is None else size
            for size, request in zip(sizes, job.requests, strict=True)
        ]
    footprint = _footprint(outputs, [1] * len(sizes), sizes)
    result = footprint.result * sizes[sweep_order(sizes)[0]]
    check_grid_fits(sizes, footprint.least_task(1), result * n_held, sample, n_held)
    if max(sizes) > MOST_PER_AXIS:
        raise InputError(f"A grid can have at most {MOST_PER_AXIS:,} points along one axis.")
    return sizes


def one_group_fits(outputs: Outputs[Channels], partition: Partition, survey: Survey) -> bool:
    """Whether a task can sweep a whole group, as it must if those are the outermost axis."""
    return (
        Footprint.of_partition(outputs, partition).least_task(1)
        <= survey.sample.resources.task_memory
    )


def _default_sizes(
    outputs: Outputs[Channels],
    given: Sequence[int | None],
    n_points: int | None,
    n_results: int,
    resources: Resources,
) -> list[int]:
    """The given sizes, and elsewhere the default, made smaller until the job fits with ease."""
    size, pieces = default_size(len(given)), 3 if outputs.channels.model.kernel.two_sided else 2
    while True:
        sizes = [own or size for own in given]
        if size <= 2 or None not in given:
            return sizes
        cells = [min(pieces * own, n_points or pieces * own) for own in sizes]
        footprint = _footprint(outputs, cells, sizes, n_points)
        need = footprint.least_task(4) * min(resources.threads_per_process, 2)  # more take turns
        if need + n_results * footprint.result * max(sizes) <= resources.memory / 2:
            return sizes
        size = min(size * 9 // 10, size - 1)


def _footprint(
    outputs: Outputs[Channels],
    cells: Sequence[int],
    sizes: Sequence[int],
    n_points: int | None = None,
) -> Footprint:
    order = sweep_order(sizes)
    return Footprint.of(outputs, [cells[k] for k in order], [sizes[k] for k in order], n_points)


def room_for_tasks(sizes: Sequence[int], result: int, sample: Sample) -> int:
    """What the plan and a `result` of so many bytes leave of one process's memory."""
    resources = sample.resources
    is_held = not (sample.lazy or resources.cluster)
    return resources.memory - _PLAN_BYTES * sum(sizes) - result * is_held


def check_grid_fits(
    sizes: Sequence[int], task: int, result: int, sample: Sample, n_sets: int = 1
) -> None:
    """Refuse a grid if one task and the result, both in bytes, can't fit."""
    resources, plan = sample.resources, _PLAN_BYTES * sum(sizes)
    remedy = "fewer axes, a lower degree or more memory"
    if plan + task <= resources.memory:
        remedy = "or Dask input with fsu.save, which never holds the whole result"
    check_memory(
        f"A grid of {' × '.join(f'{size:,}' for size in sizes)} points{for_each_set(n_sets)}",
        f"Use a smaller grid, {remedy}.",
        resources,
        result=0 if sample.lazy else result,
        task=task,
        plan=plan,
    )
