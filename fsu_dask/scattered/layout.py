"""How a job at points is cut into tasks: tiles of points, and the tiles of rows that each meets."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fsu_dask.runtime.resources import Resources
from fsu_dask.scattered.outline import Outline
from fsu_dask.scattered.points import Fields
from fsu_dask.scattered.sums.views import reach_of
from fsu_dask.scattered.tiling import Tiling
from fsu_dask.simd.arithmetic import LEAST_EXPONENT
from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.chunks import Sample
from fsu_dask.stages.solve.statistic import Outputs
from fsu_dask.stages.sums.channels import KernelChannels

# Shares of a task's memory. A frame has three arrays of its share.
_FOR_POINTS, _FOR_ROWS, FOR_FRAMES = 0.45, 0.3, 0.08
_ROW_TILES_AT_ONCE = 4  # at least
_TILES_PER_THREAD = 2
_LEAST_POINTS, _LEAST_ROWS = 2048, 50_000  # that repay a tile. A point counts once for each axis.
_STREAMING_COST = 8  # of a point in one chunk's task, against sending a row to its tile


class Layout(NamedTuple):
    points: Tiling
    rows: Tiling | None  # None if each chunk of the sample meets all the points where it is read
    # For each tile of points, the tiles of rows that it takes together.
    steps: list[list[list[int]]]
    task_bytes: int


def tile_points(
    outline: Outline, fields: Fields, outputs: Outputs[KernelChannels], units: np.ndarray,
    rows: Sample, n_rows: int, has_row_widths: bool,
) -> tuple[Tiling, bool, int]:  # fmt: skip
    """The tiles, whether the sample is to be streamed past them, and one tile's bytes."""
    d, resources, n_points = fields.n_axes, rows.resources, outline.n_points
    model = outputs.channels.model
    n_values = sum(math.prod(variable.shape(model)) for variable in outputs.variables)
    size = 8 * (2 * fields.widths.stop + 12 * d + 3 * len(outputs.channels.outputs) + 2 * n_values)
    if has_row_widths:  # each channel is then a polynomial
        size += 16 * len(outputs.channels.outputs) * len(model.kernel.terms[0])
    n_tiles = int(n_points * size / (_FOR_POINTS * resources.task_memory)) + 1
    is_cheap = _STREAMING_COST * n_points * len(rows.blocks) <= n_rows
    streams = n_tiles == 1 and is_cheap and len(rows.blocks) > 1
    if not streams:
        n_tiles = _for_all_threads(n_tiles, n_points * d // _LEAST_POINTS, resources)
    box = outline.low[:d], outline.high[:d]
    tiling = Tiling.of(outline.picks[:, :d], outline.counts, box, units, n_tiles)
    return tiling, streams, n_points * size // n_tiles


def count_row_tiles(rows: Sample, n_rows: int) -> tuple[int, int]:
    """How many there are, and how many a task can hold."""
    size, room = 2 * rows.row_bytes + 32, _FOR_ROWS * rows.resources.task_memory
    needed = int(_ROW_TILES_AT_ONCE * n_rows * size / room) + 1
    n_tiles = _for_all_threads(needed, n_rows // _LEAST_ROWS, rows.resources)
    return n_tiles, max(int(room * n_tiles / (n_rows * size)), 1)


def _for_all_threads(needed: int, worthwhile: int, resources: Resources) -> int:
    return max(needed, min(worthwhile, _TILES_PER_THREAD * resources.n_threads))


@np.errstate(over="ignore", invalid="ignore")
def steps_of(
    tile: Tiling, h: np.ndarray, row_tiles: Sequence[Tiling], model: Model,
    boundaries: Sequence[Boundary], at_once: int,
) -> list[list[int]]:  # fmt: skip
    """The tiles of rows that windows of bandwidths up to `h` may meet, the nearest first."""
    limit = -LEAST_EXPONENT if model.kernel.is_endless else -math.log(model.tolerance)
    reach, cut_off = (
        h * reach_of(model, np.array([limit])),
        h * model.kernel.cut_off(model.tolerance),
    )
    low, high = np.array([(own.low, own.high) for own in row_tiles]).transpose(1, 2, 0)
    meets = np.ones(len(row_tiles), bool)
    for k, boundary in enumerate(() if model.cumulative else boundaries):
        first, last, along = tile.low[k], tile.high[k], np.zeros(len(row_tiles), bool)
        for sign, shift in boundary.images(first - cut_off[k], last + cut_off[k]):
            least, most = np.sort([sign * low[k] + shift, sign * high[k] + shift], axis=0)
            along |= (first - reach[k] <= most) & (least <= last + reach[k])
        meets &= along
    gaps = np.maximum(low.T - tile.high, tile.low - high.T).clip(0) / h
    needed = np.flatnonzero(meets)[np.argsort(gaps.sum(axis=1)[meets], kind="stable")].tolist()
    return [needed[at : at + at_once] for at in range(0, len(needed), at_once)]
