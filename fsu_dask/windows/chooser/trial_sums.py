"""Kernel sums around some rows of a small sample, each without the row itself."""

from typing import NamedTuple

import numpy as np

from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import WIDTH, entry, item, lane_of, load, set_item, splat, store
from fsu_dask.simd.tiles import new_tile

# A fuller window is thinned evenly. That keeps its bias, and its variance stays negligible.
_WANTED_NEIGHBOURS = 200
_MOST_NEIGHBOURS = 256  # that thinning may leave by chance


class SummedTerms(NamedTuple):
    """What is summed: first the weighted kernel, then each an earlier term times a factor."""

    profile: np.ndarray  # `K / K(0)` at even steps of `|u|`, from 0 to 1
    additive: bool
    earlier: np.ndarray
    factor: np.ndarray  # a column of the rows; an axis stands for its `u`


def left_out_sums(
    columns: np.ndarray,
    scored: np.ndarray,
    widths: np.ndarray,
    slabs: np.ndarray,
    terms: SummedTerms,
) -> np.ndarray:
    """`sums[point, term]` in windows of half-width `widths[axis, point]` around `scored` rows.

    `columns` are the axes, the responses and the weights, sorted by the first axis. Along that
    axis, a point's window holds the rows `slabs[0, point]` to `slabs[1, point]`.
    """
    n_terms, vectors = len(terms.earlier), _MOST_NEIGHBOURS // WIDTH
    sums = np.empty((len(scored), n_terms))
    distances, found = np.empty(columns.shape[1]), np.empty(_MOST_NEIGHBOURS, np.int64)
    factors, products = new_tile(len(columns) * vectors), new_tile(n_terms * vectors)
    _sum_terms(columns, scored, widths, slabs, terms, distances, found, factors, products, sums)
    return sums


@in_place
def _sum_terms(
    columns: np.ndarray, scored: np.ndarray, widths: np.ndarray, slabs: np.ndarray,
    terms: SummedTerms, distances: np.ndarray, found: np.ndarray, factors: np.ndarray,
    products: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    for point, row in enumerate(scored):
        first, end = slabs[0, point], slabs[1, point]
        count = _find(columns, row, widths[:, point], first, end, distances, found)
        _gather(columns, row, widths[:, point], found[:count], terms, factors, products)
        for term in range(sums.shape[1]):
            at, running = term * _MOST_NEIGHBOURS, splat(0.0)
            earlier = terms.earlier[term] * _MOST_NEIGHBOURS
            factor = terms.factor[term] * _MOST_NEIGHBOURS
            for i in range(0, count, WIDTH):
                product = load(products, earlier + i) * load(factors, factor + i)
                store(products, at + i, product)
                running = running + product
            sums[point, term] = 0.0
            for lane in range(WIDTH):
                sums[point, term] += lane_of(running, lane)


@inlined
def _find(
    columns: np.ndarray,
    row: int,
    widths: np.ndarray,
    first: int,
    end: int,
    distances: np.ndarray,
    found: np.ndarray,
) -> int:
    """Put the window's rows, or an even share of them, in `found`. Returns their number."""
    n_rows, n_inside = end - first, 0
    for i in range(n_rows):
        set_item(distances, i, 0.0)
    for axis in range(1, len(widths)):
        z, per_unit = columns[axis, row], 1 / widths[axis]
        start = axis * columns.shape[1] + first
        for i in range(n_rows):
            distance = abs(item(columns, start + i) - z) * per_unit
            set_item(distances, i, max(distance, item(distances, i)))
    for i in range(n_rows):
        n_inside += item(distances, i) <= 1
    stride, count = max(n_inside / _WANTED_NEIGHBOURS, 1.0), 0
    for step in range(int(n_rows / stride)):
        i = int((step + 0.5) * stride)
        if item(distances, i) <= 1 and count < _MOST_NEIGHBOURS:
            set_item(found, count, first + i)
            count += 1
    return count


@inlined
def _gather(
    columns: np.ndarray,
    row: int,
    widths: np.ndarray,
    found: np.ndarray,
    terms: SummedTerms,
    factors: np.ndarray,
    kernel: np.ndarray,
) -> None:
    """The found rows' factors, and their combined kernel, padded with zeros to whole vectors."""
    d, last_step = len(widths), len(terms.profile) - 1
    for i in range(len(found)):
        set_item(kernel, i, 0.0 if terms.additive else 1.0)
    for column in range(len(columns)):
        start, at = column * columns.shape[1], column * _MOST_NEIGHBOURS
        z, per_unit = (columns[column, row], 1 / widths[column]) if column < d else (0.0, 1.0)
        for i in range(len(found)):
            set_item(factors, at + i, (item(columns, start + entry(found, i)) - z) * per_unit)
        for i in range(len(found) if column < d else 0):
            step = int(min(1.0, abs(item(factors, at + i))) * last_step + 0.5)
            own, others = item(terms.profile, step), item(kernel, i)
            set_item(kernel, i, others + own / d if terms.additive else others * own)
    for i in range(len(found)):
        if entry(found, i) == row:
            set_item(kernel, i, 0.0)
    for i in range(len(found), len(found) + -len(found) % WIDTH):
        set_item(kernel, i, 0.0)
