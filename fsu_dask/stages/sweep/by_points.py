"""The sweep of a single axis whose cells are its sorted points.

A point's powers are taken straight about the pivot, so there are no box sums to make and move.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fsu_dask.runtime.spool import Stored
from fsu_dask.simd.columns import addresses, read_batch, rescale
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import add_item, entry, item, set_item, smaller
from fsu_dask.stages.partition.cells import Axis, Windows
from fsu_dask.stages.partition.slabs import Span
from fsu_dask.stages.sums.adding import add_compensated
from fsu_dask.stages.sums.basis import Frame
from fsu_dask.stages.sums.parcels import Parcel
from fsu_dask.stages.sums.recipe import multiply_out
from fsu_dask.stages.sweep.one_line import contract_windows
from fsu_dask.stages.sweep.pivots import find_runs
from fsu_dask.stages.sweep.programs import is_sorted, window_weights
from fsu_dask.stages.sweep.sweeper import Sweeper

_LEAST_RUN = 256  # windows that repay a run's turn through Python
_SPARE_RUNS = 8


class _Walk(NamedTuple):
    """From a pivot through the points on one side of it."""

    rows: np.ndarray  # of a batch, as `Recipe` lists them
    size: int
    products: np.ndarray
    origins: np.ndarray  # of the columns
    per_unit: float  # of the axis
    total: np.ndarray  # of the earlier batches, and what that sum has lost


def sweep_points(
    sweeper: Sweeper, windows: Windows, first_row: int, parcels: Sequence[Parcel],
    totals: Mapping[Span, Stored], sums: np.ndarray,
) -> bool:  # fmt: skip
    """Add a piece of some windows to their kernel `sums`, unless they are narrow or out of order.

    `parcels` are the cut slabs, sorted, and `totals` the others by their first and end cell.
    """
    axis, spans = sweeper.outer, np.array(sorted(totals), np.int64).reshape(-1, 2)
    if (edges := _run_edges(axis, windows, spans)) is None:
        return False
    wiring, lengths = sweeper.channels.wirings[0], np.diff(edges)
    pieces = [np.asarray(parcel.points[0]) for parcel in parcels]
    points = np.concatenate(pieces) if pieces else np.empty((0, 1))
    held = sweeper.workspace.zeros("windows", (len(windows.points), wiring.n_in))
    origins = axis.low[windows.start[edges[1:] - 1]]
    units = axis.bandwidth[windows.points[edges[:-1]]]
    for run, (first, end) in enumerate(pairwise(edges.tolist())):
        own, pivot = windows.select(slice(first, end)), Frame.at(origins[[run]], units[[run]])
        inside = spans[(spans[:, 0] >= own.start[-1]) & (spans[:, 1] <= own.stop[0])]
        core = _moved_totals(sweeper, inside, totals, pivot)
        _sum_run(sweeper, points, *_among_points(own, parcels), pivot, core, held[first:end])
    frame = Frame.at(np.repeat(origins, lengths), np.repeat(units, lengths))
    weights = window_weights(axis, windows, sweeper.channels.basis, frame, windows.points)
    contract_windows(held, weights, wiring, windows.points - first_row, sums)
    return True


def _run_edges(axis: Axis, windows: Windows, spans: np.ndarray) -> np.ndarray | None:
    """Runs of windows that share a point, and that all hold a total if one of them does."""
    _, points, start, stop, _ = windows
    if not (is_sorted(start) and is_sorted(stop)):
        return None
    firsts, _, _ = find_runs(start, stop, axis.bandwidth[points])
    changes = np.searchsorted(start, spans[:, 0], "right"), np.searchsorted(stop, spans[:, 1])
    edges = np.unique(np.concatenate([firsts, *changes, [len(points)]]))
    return edges if len(edges) <= len(points) // _LEAST_RUN + _SPARE_RUNS else None


def _among_points(windows: Windows, parcels: Sequence[Parcel]) -> tuple[np.ndarray, np.ndarray]:
    """The windows' starts and stops as places among the parcels' points.

    No total lies between two starts of a run, nor between two stops.
    """
    firsts, ends = (
        np.array([(parcel.first, parcel.end) for parcel in parcels], np.int64).reshape(-1, 2).T
    )

    def places(cells: np.ndarray) -> np.ndarray:
        return cells + (np.sum(cells[0].clip(firsts, ends) - firsts) - cells[0])

    return places(windows.start), places(windows.stop)


def _moved_totals(
    sweeper: Sweeper, spans: np.ndarray, totals: Mapping[Span, Stored], pivot: Frame
) -> np.ndarray:
    """The sum of some totals about the pivot."""
    outer, (ends, terms) = sweeper.outer, sweeper.channels.wirings[0].shift
    if not len(spans):
        return np.zeros(len(ends))
    old = Frame.of_cells(outer.low[spans[:, 0]], outer.high[spans[:, 1] - 1])
    table = sweeper.channels.basis.shift_table(old, pivot, outer.bandwidth[0]).expanded()
    held = np.concatenate([totals[first, end] for first, end in spans.tolist()])
    moved = np.sum(table[terms[:, 0]] * held.T[terms[:, 1]], axis=1)
    return np.add.reduceat(moved, np.append(0, ends[:-1]))


def _sum_run(
    sweeper: Sweeper, points: np.ndarray, start: np.ndarray, stop: np.ndarray, pivot: Frame,
    core: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    """Add to `sums[i]` the `core`, and the channels of `points[start[i] : stop[i]]`."""
    recipe, middle, unit = sweeper.tensor.recipe, int(start[-1]), float(pivot.unit[0])
    origins, per_unit = (
        np.append(pivot.centre, recipe.centres[1:]),
        1 / unit if unit > 1e-300 else 0.0,
    )
    for way, own, lengths, total in (
        (-1, points[:middle][::-1], middle - start, 0 * core),
        (1, points[middle:], stop - middle, core),
    ):
        walk = _Walk(
            *recipe.new_batch(), recipe.products, origins, per_unit, np.array([total, 0 * total])
        )
        _add_leading(addresses(list(own.T)), lengths, way, walk, sums)


@in_place
def _add_leading(
    places: np.ndarray, lengths: np.ndarray, way: int, walk: _Walk, sums: np.ndarray
) -> None:
    """Add to `sums[i]` the first `lengths[i]` points. The lengths rise in the direction `way`."""
    (rows, size, products, origins, per_unit, total), (n_windows, n_channels) = walk, sums.shape
    window, end = (0, n_windows) if way > 0 else (n_windows - 1, -1)
    n, first = entry(lengths, end - way), 0
    while window != end:
        count = smaller(size, n - first)
        for column in range(len(places) if count else 0):
            row = (n_channels + column) * size
            read_batch(places, column, first, count, rows, row)
            rescale(rows, row, count, item(origins, column), 1.0 if column else per_unit)
        for i in range(count):
            set_item(rows, i, 1.0)
        multiply_out(rows, size, count, products)
        for row in range(0, n_channels * size, size):
            _accumulate_row(rows, row, count)
        while window != end and entry(lengths, window) <= first + count:
            last = entry(lengths, window) - first - 1
            for channel in range(n_channels):
                own = item(rows, channel * size + last) if last >= 0 else 0.0
                add_item(sums, window * n_channels + channel, item(total, channel) + own)
            window += way
        first += count
        for channel in range(n_channels if window != end else 0):
            add_compensated(total, channel, n_channels, item(rows, channel * size + size - 1))


@inlined
def _accumulate_row(rows: np.ndarray, row: int, count: int) -> None:
    running = 0.0
    for at in range(row, row + count, 2):  # in pairs, so that half the additions needn't wait
        own, following = item(rows, at), item(rows, at + 1)
        set_item(rows, at, running + own)
        running += own + following
        set_item(rows, at + 1, running)
