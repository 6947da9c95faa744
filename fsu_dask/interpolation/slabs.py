"""Interpolating a lazy result one slab of its first axis at a time, skipping those not needed."""

import math
from collections.abc import Sequence
from functools import partial

import dask
import dask.array as da
import numpy as np

from fsu_dask.interpolation.lookup import Lookup
from fsu_dask.runtime.progress import compute


def evaluate_by_slab(
    lookup: Lookup, columns: Sequence[np.ndarray], values: da.Array, idw: bool
) -> np.ndarray:
    """As `Lookup.evaluate`. A point whose cell straddles two slabs gets a part from each."""
    is_tiled = any(n_blocks > 1 for n_blocks in values.numblocks[1:-1])
    values = values.rechunk(("auto" if is_tiled else values.chunks[0], *values.shape[1:]))
    points = lookup.on_grid(columns)
    n_nodes = lookup.starts[1]
    above = np.searchsorted(lookup.nodes[:n_nodes], points[0], side="right")
    above = np.minimum(np.maximum(above, 1), n_nodes - 1)
    corner_rows = lookup.offsets[np.array([np.maximum(above - 1, 0), above])]

    first_rows = np.cumsum([0, *values.chunks[0]]) * math.prod(values.shape[1:-1])
    shared = dask.delayed(lookup, pure=False, traverse=False)
    selections, parts = _points_by_slab(first_rows, corner_rows), []
    for place, slab in enumerate(values.to_delayed().flat):
        if place in selections:
            own = points.take(selections[place], axis=1)
            evaluate = partial(_evaluate, own, int(first_rows[place]), idw)
            parts.append(dask.delayed(evaluate)(shared, slab))

    totals, masses = np.zeros((2, points.shape[1], values.shape[-1]))
    found = compute(*parts, stage="interpolating")
    for selected, part in zip(selections.values(), found, strict=True):
        totals[selected] += part[0]
        masses[selected] += part[1]
    return np.divide(totals, masses, out=np.full_like(totals, np.nan), where=masses > 0)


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
    points: np.ndarray, first_row: int, idw: bool, lookup: Lookup, slab: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    means, masses = np.empty((2, points.shape[1], slab.shape[-1]))
    lookup.run(points, None, 0, slab, first_row, idw, means, masses)
    return np.where(masses > 0, means * masses, 0.0), masses
