"""Interpolating a lazy result one slab of its first axis at a time, skipping those not needed."""

import math
from collections.abc import Sequence
from functools import partial

import dask
import dask.array as da
import numpy as np

from fsu_dask.interpolation.lookup import Lookup
from fsu_dask.runtime.progress import compute

_SLAB_BYTES = 1 << 24  # a set with a larger grid is cut into slabs itself
SLAB_COPIES = 5  # arrays of the answer's size: the slabs' totals and masses, their sums, and itself


def evaluate_by_slab(
    lookup: Lookup,
    columns: Sequence[np.ndarray],
    values: da.Array,
    idw: bool,
    sets: np.ndarray | None,
) -> np.ndarray:
    """Do as `Lookup.evaluate`. A point whose cell straddles two slabs gets a part from each."""
    if sets is None:
        values, sets = values[None], np.zeros(len(columns[0]), np.int64)
    sets = sets.astype(np.int64, copy=False)
    values, rows_per_set = _in_slabs(values), math.prod(values.shape[1:-1])
    points = lookup.on_grid(columns)
    n_nodes = lookup.starts[1]
    above = np.searchsorted(lookup.nodes[:n_nodes], points[0], side="right")
    above = np.minimum(np.maximum(above, 1), n_nodes - 1)
    corner_rows = lookup.offsets[np.array([np.maximum(above - 1, 0), above])] + sets * rows_per_set

    slab_rows = np.outer(*values.chunks[:2]).ravel() * math.prod(values.shape[2:-1])
    first_rows = np.cumsum([0, *slab_rows])
    shared = dask.delayed(lookup, pure=False, traverse=False)
    selections, parts = _points_by_slab(first_rows, corner_rows), []
    selections.pop(-1, None)  # these points have no set
    for place, slab in enumerate(values.to_delayed().flat):
        if (selected := selections.get(place)) is not None:
            inside = points.take(selected, axis=1), sets[selected]
            evaluate = partial(_evaluate, *inside, rows_per_set, int(first_rows[place]), idw)
            parts.append(dask.delayed(evaluate)(shared, slab))

    totals, masses = np.zeros((2, points.shape[1], values.shape[-1]))
    found = compute(*parts, stage="interpolating")
    for selected, part in zip(selections.values(), found, strict=True):
        totals[selected] += part[0]
        masses[selected] += part[1]
    return np.divide(totals, masses, out=np.full_like(totals, np.nan), where=masses > 0)


def _in_slabs(values: da.Array) -> da.Array:
    """Rechunk `values[set, *grid, field]` so that each block is a run of its flattened rows."""
    if any(n_blocks > 1 for n_blocks in values.numblocks[1:-1]):
        is_tiled = any(n_blocks > 1 for n_blocks in values.numblocks[2:-1])
        if len(values) > 1 and values.nbytes // len(values) <= _SLAB_BYTES:
            return values.rechunk(("auto", *values.shape[1:]))
        return values.rechunk((1, "auto" if is_tiled else values.chunks[1], *values.shape[2:]))
    return values.rechunk((values.chunks[0], *values.shape[1:]))


def _points_by_slab(first_rows: np.ndarray, corner_rows: np.ndarray) -> dict[int, np.ndarray]:
    """For each slab in turn that holds either corner of some points, those points."""
    below, above = np.searchsorted(first_rows, corner_rows, side="right") - 1
    straddling = np.flatnonzero(below != above)
    slabs, points = (
        np.append(below, above[straddling]),
        np.append(np.arange(len(below)), straddling),
    )
    order = np.argsort(slabs, kind="stable")
    used, starts = np.unique(slabs[order], return_index=True)
    return dict(zip(used.tolist(), np.split(points[order], starts)[1:], strict=True))


def _evaluate(
    points: np.ndarray,
    sets: np.ndarray,
    rows_per_set: int,
    first_row: int,
    idw: bool,
    lookup: Lookup,
    slab: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    means, masses = np.empty((2, points.shape[1], slab.shape[-1]))
    lookup.run(points, sets, rows_per_set, slab, first_row, idw, means, masses)
    return np.where(masses > 0, means * masses, 0.0), masses
