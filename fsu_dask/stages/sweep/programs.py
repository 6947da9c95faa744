"""Programs for the compiled sweep: by pivots, by decay, cell by cell, and to join cells."""

import numpy as np

from fsu_dask.stages.partition.cells import Axis, Windows
from fsu_dask.stages.sums.basis import Basis, Frame, Integrand
from fsu_dask.stages.sums.coefficients import Coefficients
from fsu_dask.stages.sweep.pivots import in_runs, pivot_steps
from fsu_dask.stages.sweep.steps import ABSORB, CARRY, EMIT, RESET, TAKE, Program

_MOST_PLAIN_CELLS = 1024  # a sum of this many errs by 1e-13 at the very worst
_NO_COEFFICIENTS = Coefficients(np.empty((0, 0)))


def sweep_program(axis: Axis, basis: Basis, first_point: int = 0) -> Program:
    """The steps that turn an axis's cells into its grid points, counted from `first_point`."""
    build = {"pivots": _by_pivots, "decay": _by_decay, "cells": _by_cell}[basis.kernel.walk]
    parts = [
        (_passed if w.piece.passed else build)(axis, w, basis, first_point) for w in axis.windows
    ]
    compensated = is_compensated(axis)
    if len(parts) == 1:
        return parts[0]._replace(compensated=compensated)
    if not parts:
        return Program(np.empty((0, 3), np.int32), _NO_COEFFICIENTS, _NO_COEFFICIENTS)
    n_shifts = n_weights = 0
    for steps, shifts, weights, _ in parts:
        steps[:, 2] += np.where(steps[:, 0] == EMIT, n_weights, n_shifts)
        n_shifts, n_weights = n_shifts + shifts.n_columns, n_weights + weights.n_columns
    all_steps, all_shifts, all_weights, _ = zip(*parts, strict=True)
    shifts, weights = (
        Coefficients.joined([part for part in all_shifts if part.n_columns] or all_shifts, axis=1),
        Coefficients.joined(all_weights, axis=1),
    )
    return Program(np.concatenate(all_steps), shifts, weights, compensated)


def is_compensated(axis: Axis, most_cells: float = np.inf) -> bool:
    """Long running sums must be. Each takes at most `most_cells` of the axis."""
    if min(axis.n_cells, most_cells) <= _MOST_PLAIN_CELLS:
        return False
    return any((w.stop - w.start).max() > _MOST_PLAIN_CELLS for w in axis.windows)


def joining_program(axis: Axis, first: np.ndarray, end: np.ndarray, basis: Basis) -> Program:
    """The steps that join the cells `first[i] <= c < end[i]` into cell `i`, from `first[0]` on."""
    cells, joined = _expanded(first, end)
    old = Frame.of_cells(axis.low[cells], axis.high[cells])
    new = Frame.of_cells(axis.low[first][joined], axis.high[end - 1][joined])
    each = np.arange(len(first))
    steps = _interleaved(
        (each, RESET, 0, 0),
        (joined, ABSORB, cells - first[0], np.arange(len(cells))),
        (each, EMIT, each, each),
    )
    shifts = basis.shift_table(old, new, axis.bandwidth[0])
    ones = Coefficients(np.ones((1, len(first))))
    return Program(steps, shifts, ones, bool((end - first).max() > _MOST_PLAIN_CELLS))


def _by_pivots(axis: Axis, windows: Windows, basis: Basis, first_point: int) -> Program:
    windows, runs = in_runs(windows, axis.bandwidth)
    steps, cells, n_absorbs = pivot_steps(windows.points - first_point, runs)
    origins, n_windows = axis.high[runs.pivots - 1], runs.edges[1:] - runs.edges[:-1]

    def at_pivots(repeats: np.ndarray) -> Frame:
        return Frame.at(origins.repeat(repeats), runs.units.repeat(repeats))

    old = Frame.of_cells(axis.low[cells], axis.high[cells])
    shifts = basis.shift_table(old, at_pivots(n_absorbs), axis.bandwidth[0])
    weights = window_weights(axis, windows, basis, at_pivots(n_windows), windows.points)
    return Program(steps, shifts, weights)


def _by_decay(axis: Axis, windows: Windows, basis: Basis, first_point: int) -> Program:
    """Walk in from the far end, carrying the sum from edge to edge by its decay."""
    if windows.piece.side > 0:
        cells = np.arange(axis.n_cells - 1, windows.start.min() - 1, -1)
        edges, turn = axis.low[cells], axis.n_cells - 1 - windows.start
    else:
        cells = np.arange(windows.stop.max())
        edges, turn = axis.high[cells], windows.stop - 1
    each, ones = np.arange(len(cells)), np.ones(2 * len(cells))
    # The later columns leave sums where they are: a cell's own are about its near edge already.
    old = Frame.at(np.concatenate([edges[:1], edges[:-1], edges]), ones)
    shifts = basis.shift_table(old, Frame.at(np.tile(edges, 2), ones), axis.bandwidth[0])
    steps = _interleaved(
        (each[:1], RESET, 0, 0),
        (each, CARRY, 0, each),
        (each, ABSORB, cells, len(cells) + each),
        (turn, EMIT, windows.points - first_point, np.arange(len(turn))),
    )
    frame = Frame.at(edges[turn], np.ones(len(turn)))
    return Program(steps, shifts, window_weights(axis, windows, basis, frame, windows.points))


def _by_cell(axis: Axis, windows: Windows, basis: Basis, first_point: int) -> Program:
    """Give each cell straight to the few grid points in its reach."""
    cells, window = _expanded(windows.start, windows.stop)
    used, points = np.flatnonzero(np.bincount(cells)), windows.points[window]
    steps = _interleaved(
        (used, TAKE, used, 0), (cells, EMIT, points - first_point, np.arange(len(cells)))
    )
    if axis.nodes is not None:
        u = axis.nodes.distances(axis.low[cells], axis.grid[points]) / axis.bandwidth[0]
        shares = {Integrand(0, 0): np.ones(len(u)), Integrand(1, 0): axis.nodes.stencil.share(u)}
        table = np.array([shares[integrand] for integrand, _ in basis.weight_rows])
        return Program(steps, _NO_COEFFICIENTS, Coefficients(table))
    frame = Frame.of_cells(axis.low[cells], axis.high[cells])
    return Program(steps, _NO_COEFFICIENTS, window_weights(axis, windows, basis, frame, points))


def _passed(axis: Axis, windows: Windows, basis: Basis, first_point: int) -> Program:
    """A running total of the cells below each window."""
    cells, each = np.arange(windows.stop.max()), np.arange(len(windows.points))
    steps = _interleaved(
        (cells[:1], RESET, 0, 0),
        (cells, ABSORB, cells, cells),
        (windows.stop - 1, EMIT, windows.points - first_point, each),
    )
    return Program(steps, *basis.plain_tables(len(cells), len(each)))


def window_weights(
    axis: Axis, windows: Windows, basis: Basis, frame: Frame, points: np.ndarray
) -> Coefficients:
    centre, error = windows.centres(axis.grid[points])
    return basis.weight_table(windows.piece, frame, centre, error, axis.bandwidth[points])


def _expanded(first: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every member of the ranges `first[i] <= c < end[i]`, and the `i` of each."""
    owner = np.repeat(np.arange(len(first)), end - first)
    return np.arange(len(owner)) + (end - np.cumsum(end - first))[owner], owner


def _interleaved(*kinds: tuple[np.ndarray, int, np.ndarray | int, np.ndarray | int]) -> np.ndarray:
    """Steps from groups of `(turn, operation, index, column)`: by turn, then by group."""
    turns = np.concatenate([kind[0] for kind in kinds])
    steps, first = np.empty((len(turns), 3), np.int32), 0
    for turn, *fields in kinds:
        for place, values in enumerate(fields):
            steps[first : first + len(turn), place] = values
        first += len(turn)
    return steps[np.argsort(turns, kind="stable")]
