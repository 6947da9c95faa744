"""An axis in blocks of short stretches, each block about as long as a window."""

from dataclasses import replace
from typing import Any

import numpy as np

from fsu_dask.bands.level import in_bandwidths
from fsu_dask.bands.sites import Sites
from fsu_dask.grid.series.smoother import SeriesSmoother
from fsu_dask.grid.smoother import GridSmoother
from fsu_dask.rows.rows import Rows
from fsu_dask.spec.kernels import KERNELS
from fsu_dask.stages.partition.grids import Grid
from fsu_dask.stages.solve.stretches import STRETCH_TERMS, STRETCHES
from fsu_dask.windows.windows import Windows

PER_BLOCK = 32
BLOCKS = 32  # that each set should have. Further ones would hardly sharpen the estimate.
_FEWEST_BLOCKS, _MOST_BLOCKS = 8, 1024
_BLOCK_LENGTH = 2.0  # in a window's reaches
_ASIDE = 0.618034e-7  # of the rows' extent, so that no edge meets an evenly spaced row


class Blocks:
    """They are numbered along the axis, from the first row to the last."""

    def __init__(self, sites: Sites, reach: float, span: tuple[float, float]) -> None:
        (low, high), each = span, [sites.along(0, n) for n in range(len(sites.outlines))]
        aside = _ASIDE * high - _ASIDE * low + 4 * np.spacing(max(abs(low), abs(high), 1e-290))
        inner = each[0][0][(each[0][0] > low) & (each[0][0] < high)]
        self._z = z = np.concatenate([[low - aside], inner, [high + 2 * aside]])
        longest = (z[-1] / 2 - z[0] / 2) / _FEWEST_BLOCKS * 2
        h = [np.interp(z, *own) * reach * _BLOCK_LENGTH for own in each if len(own[0])]
        numbers = in_bandwidths(z, np.minimum.reduce([np.full(len(z), longest), *h]))
        self.count = max(round(numbers[-1]), 1)
        self._numbers = numbers * (self.count / numbers[-1])

    def edges(self, blocks: np.ndarray) -> np.ndarray:
        """`[block, edge of its stretches]`."""
        numbers = blocks[:, None] + np.linspace(0, 1, PER_BLOCK + 1)
        return np.interp(numbers, self._numbers, self._z)

    def stretches_at(self, x: np.ndarray) -> np.ndarray:
        numbers = np.interp(x, self._z, self._numbers) * PER_BLOCK
        return np.minimum(numbers.astype(np.int64), self.count * PER_BLOCK - 1)


def sum_stretches(rows: Rows, sites: Sites) -> Any:
    """`[*sets, response, stretch, term]`, which is lazy for lazy rows."""
    span, model = rows.summary.span(0), rows.job.model
    blocks, wanted = Blocks(sites, model.kernel.reach, span), BLOCKS
    if (groups := rows.summary.groups) is not None and not rows.job.options.keep_sums:
        lengths = np.diff(groups.spans[groups.n_weighty > 1])  # each may have a part of the axis
        if lengths.any():
            share = np.median(lengths[lengths > 0]) / (span[1] - span[0])
            wanted = round(min(BLOCKS / share, _MOST_BLOCKS))
    edges = blocks.edges(_evenly(blocks.count, wanted))
    z, h = (edges[:, :-1] / 2 + edges[:, 1:] / 2).ravel(), (np.diff(edges) / 2).ravel()
    h = np.maximum(h, np.finfo(float).tiny * 1e3)
    asked = rows.asking(
        sums_for=STRETCHES, kernel=KERNELS["rectangular"], degree=0, ridge=0.0, lasso=0.0,
        within_rows=False, keep_sums=False,
    )  # fmt: skip
    engine = SeriesSmoother if rows.series and not rows.has_sets else GridSmoother
    found = engine.of(replace(asked, sorter=None), Windows([Grid(z, z, h)])).estimates()
    return np.moveaxis(found.variables[STRETCHES], 0, -2)


def _evenly(count: int, most: int) -> np.ndarray:
    n = min(count, most)
    return np.floor((np.arange(n) + 0.5) * (count / n))


def as_kept(stretches: Any) -> Any:
    """Every result keeps the same number of them."""
    lacking = BLOCKS * PER_BLOCK - stretches.shape[-2]
    return np.pad(stretches, [*[(0, 0)] * (stretches.ndim - 2), (0, lacking), (0, 0)])


def regrouped(blocks: Blocks, stretches: np.ndarray) -> np.ndarray:
    """The stretches of several parts, which follow each other, join those of the `blocks`."""
    shape, size = stretches.shape[:-2], BLOCKS * PER_BLOCK
    flat = stretches.reshape(-1, *stretches.shape[-2:])
    curves, _ = at = np.nonzero(flat[..., 0] > 0)
    weight, n_rows, x, y, variance = flat[at].T
    block, place = np.divmod(blocks.stretches_at(x), PER_BLOCK)
    # Each curve keeps an even choice of the blocks that it has rows in.
    filled, block = np.unique(curves * blocks.count + block, return_inverse=True)
    starts = np.searchsorted(filled, np.arange(len(flat) + 1) * blocks.count)
    rank, n_filled = block - starts[curves], np.diff(starts)[curves].clip(BLOCKS)
    kept = rank * BLOCKS // n_filled
    is_kept = kept > (rank - 1) * BLOCKS // n_filled
    codes, weight = curves * size + kept * PER_BLOCK + place, weight * is_kept

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(codes, values, len(flat) * size)

    squares = weight**2 / n_rows
    mass, square = (np.where(own > 0, own, np.inf) for own in (total(weight), total(squares)))
    mean_x, mean_y = total(weight * x) / mass, total(weight * y) / mass
    spread = total(squares * (variance + (y - mean_y[codes]) ** 2)) / square
    terms = total(weight), total(weight) ** 2 / square, mean_x, mean_y, spread
    return np.stack(terms, axis=-1).reshape(*shape, size, len(STRETCH_TERMS))
