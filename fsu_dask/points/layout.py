"""How a job at points is cut into tasks: tiles of points, and the tiles of rows that each meets."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fsu_dask.points.outline import Outline, outline_points
from fsu_dask.points.places import Points
from fsu_dask.points.records import SET, Fields, records_of
from fsu_dask.points.sums.views import reach_of
from fsu_dask.points.tiling import Tiling
from fsu_dask.rows.rows import Rows
from fsu_dask.runtime.memory import check_memory, for_each_set
from fsu_dask.runtime.resources import Resources
from fsu_dask.simd.arithmetic import LEAST_EXPONENT
from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.chunks import Sample
from fsu_dask.stages.solve.outputs import outputs_at_points
from fsu_dask.windows.windows import Windows

# Shares of a task's memory. A frame has three arrays of its share.
_FOR_POINTS, _FOR_ROWS, FOR_FRAMES = 0.45, 0.3, 0.08
_ROW_TILES_AT_ONCE = 4  # at least
_TILES_PER_THREAD = 2
_TILES_AT_ONCE = 64  # of points, that are compared with all those of the rows
_UNEVEN = 1.25  # the largest tile, beside the mean
_LEAST_POINTS, _LEAST_ROWS = 2048, 50_000  # that repay a tile. A point counts once for each axis.
_COST_OF_AN_AXIS = 5  # each further one multiplies the work by about this
_PLAIN_CHANNELS = 6  # that cost about as much as the rest of a point
_STREAMING_COST = 8  # of a point in one chunk's task, against sending a row to its tile


class Layout(NamedTuple):
    points: Tiling
    rows: Tiling | None  # None if each chunk of the sample meets all the points where it is read
    # For each tile of points, the tiles of rows that it takes together.
    steps: list[list[list[int]]]
    task_bytes: int


def lay_out(
    rows: Rows, windows: Windows, points: Points, fields: Fields, outline: Outline,
    units: np.ndarray,
) -> Layout:  # fmt: skip
    sample, n_rows, model = rows.numbered, rows.summary.n_given, rows.job.model
    n_rows *= 1 + fields.has_count  # one copy of each travels apart
    size = outline.n_points * _bytes_in_a_tile(rows, fields)
    n_tiles = int(size / (_FOR_POINTS * sample.resources.task_memory)) + 1
    is_cheap = _STREAMING_COST * outline.n_points * len(sample.blocks) <= n_rows
    if n_tiles == 1 and is_cheap and len(sample.blocks) > 1:
        return Layout(_tiles_of(outline, fields, units, 1), None, [], size)
    n_tiles = _for_all_threads(n_tiles, _worthwhile_tiles(rows, outline.n_points), sample.resources)
    tiling = _tiles_of(outline, fields, units, n_tiles)
    n_row_tiles, at_once = _count_row_tiles(sample, n_rows, size // n_tiles)
    row_tiling = _tile_rows(rows, outline if points.are_rows else None, fields, units, n_row_tiles)
    boxes, d, steps = _boxes_of(row_tiling.tiles), model.n_axes, []
    for first in range(0, len(tiling.tiles) if outline.n_points else 0, _TILES_AT_ONCE):
        tiles = tiling.tiles[first : first + _TILES_AT_ONCE]
        h = np.maximum(units, windows.of_rows.widest if windows.of_rows else 0)[None]
        if fields.has_widths:
            h = np.array([outline.widest(tile.low[:d], tile.high[:d]) for tile in tiles])
        for met in _row_tiles_met(_boxes_of(tiles), h.T, boxes, model, rows.survey.boundaries):
            steps.append([met[start : start + at_once] for start in range(0, len(met), at_once)])
    return Layout(tiling, row_tiling, steps or [[]], size // n_tiles)


def result_bytes(rows: Rows) -> int:
    """The variables take so much for one point and one set."""
    model = rows.job.model
    variables = outputs_at_points(model, rows.job.options, 0).variables
    return sum(np.dtype(v.dtype).itemsize * math.prod(v.shape(model)) for v in variables)


def check_points_fit(rows: Rows, points: Points, fields: Fields, block_rows: Sequence[int]) -> None:
    """A result in memory is held twice while its blocks are joined."""
    size, n_copies = result_bytes(rows), points.n_copies
    is_lazy = rows.numbered.lazy or points.sample.lazy
    in_a_block = max(block_rows) * (n_copies - 1) * (16 * fields.length + 3 * size)
    remedy = "Use fewer points, or Dask input with fsu.save, which never holds the whole result."
    check_memory(
        f"A result at {sum(block_rows):,} points{for_each_set(n_copies)}",
        "Use smaller chunks of points." if is_lazy else remedy,
        rows.numbered.resources,
        result=0 if is_lazy else 2 * sum(block_rows) * n_copies * size,
        task=in_a_block,
    )


def _bytes_in_a_tile(rows: Rows, fields: Fields) -> int:
    """One point takes so much while it is summed and finished."""
    model = rows.job.model
    n_channels = _count_channels(rows)
    per_axis = 20 if model.kernel.two_sided else 14  # for each window, and for its pieces
    size = 8 * (2 * fields.length + per_axis * model.n_axes + 3 * n_channels) + 2 * result_bytes(
        rows
    )
    if model.row_widths:  # each channel is then a polynomial
        size += 16 * n_channels * len(model.kernel.terms[0])
    return size


def _count_channels(rows: Rows) -> int:
    return len(outputs_at_points(rows.job.model, rows.job.options, 0).channels.outputs)


def _worthwhile_tiles(rows: Rows, n_points: int) -> int:
    """Tiles take turns at Python's lock, so their best number grows as the root of the work."""
    d, n_plain = rows.job.model.n_axes, max(_count_channels(rows) // _PLAIN_CHANNELS, 1)
    work = (n_points + rows.summary.n_given) * _COST_OF_AN_AXIS ** (d - 1) * n_plain
    return min(n_points * d // _LEAST_POINTS, math.isqrt(work // _LEAST_POINTS))


def _count_row_tiles(sample: Sample, n_rows: int, for_points: int) -> tuple[int, int]:
    """There are so many, and a task can hold so many beside the bytes `for_points`."""
    size, room = 2 * sample.row_bytes + 32, _FOR_ROWS * sample.resources.task_memory
    needed = int(_ROW_TILES_AT_ONCE * n_rows * size / room) + 1
    n_tiles = _for_all_threads(needed, n_rows // _LEAST_ROWS, sample.resources)
    room += max(_FOR_POINTS * sample.resources.task_memory - _UNEVEN * for_points, 0)
    return n_tiles, max(int(room * n_tiles / (n_rows * size)), 1)


def _for_all_threads(needed: int, worthwhile: int, resources: Resources) -> int:
    """Further tiles even out the work only if every thread gets one."""
    n_threads = resources.n_threads
    per_thread = min(max(worthwhile // n_threads, 1), _TILES_PER_THREAD)
    return max(needed, min(worthwhile, per_thread * n_threads))


def _tiles_of(outline: Outline, fields: Fields, units: np.ndarray, n_tiles: int) -> Tiling:
    box = outline.low[fields.tiled], outline.high[fields.tiled]
    return Tiling.of(outline.picks[:, fields.tiled], outline.counts, box, units, n_tiles)


def _tile_rows(
    rows: Rows, outline: Outline | None, fields: Fields, units: np.ndarray, n_tiles: int
) -> Tiling:
    """`outline` is that of the rows, if they have one already."""
    box = rows.summary.low, rows.summary.high
    if rows.has_sets:
        box = np.append(box[0], 0), np.append(box[1], rows.survey.n_sets - 1)
    if n_tiles == 1:
        return Tiling(*box)
    if outline is None and not rows.has_sets:
        assert rows.sorter is not None
        picks = rows.sorter.previewer.preview().axes.T
        return Tiling.of(picks, np.ones(len(picks)), box, units, n_tiles)
    if outline is None:
        records = records_of(rows.numbered, Fields(fields.n_axes, has_set=True), rows.job.model)
        outline = outline_points(records, None, rows.numbered.small)
    return Tiling.of(outline.picks[:, fields.tiled].clip(*box), outline.counts, box, units, n_tiles)


def _boxes_of(tiles: Sequence[Tiling]) -> np.ndarray:
    """`[low or high, field, tile]`."""
    return np.array([(tile.low, tile.high) for tile in tiles]).transpose(1, 2, 0)


@np.errstate(over="ignore", invalid="ignore")
def _row_tiles_met(
    tiles: np.ndarray, h: np.ndarray, boxes: np.ndarray, model: Model,
    boundaries: Sequence[Boundary],
) -> list[list[int]]:  # fmt: skip
    """In each tile, windows up to `h[axis, tile]` may meet these `boxes`, the nearest first."""
    limit = -LEAST_EXPONENT if model.kernel.is_endless else -math.log(model.tolerance)
    (first, last), (low, high), h = tiles[..., None], boxes[:, :, None], h[..., None]
    reach = h * reach_of(model, np.array([limit]))
    cut_off = h * model.kernel.cut_off(model.tolerance)
    meets = np.ones((tiles.shape[2], boxes.shape[2]), bool)
    if len(low) > model.n_axes:
        meets = (first[SET] <= high[SET]) & (low[SET] <= last[SET])
    for k, boundary in enumerate(() if model.cumulative else boundaries):
        ends, along = ((first[k] - cut_off[k]).min(), (last[k] + cut_off[k]).max()), False
        for sign, shift in boundary.images(*ends):
            least, most = np.sort([sign * low[k] + shift, sign * high[k] + shift], axis=0)
            along |= (first[k] - reach[k] <= most) & (least <= last[k] + reach[k])
        meets &= along
    gaps = (np.maximum(low - last, first - high)[: model.n_axes].clip(0) / h).sum(axis=0)
    order = gaps.argsort(kind="stable")
    return [own[met[own]].tolist() for own, met in zip(order, meets, strict=True)]
