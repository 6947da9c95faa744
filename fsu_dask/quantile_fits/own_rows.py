"""Leaving each row out of its own quantile, by reading its window at two other levels."""

from typing import NamedTuple

import numpy as np

from fsu_dask.quantile_fits.batch import usable_rows, weighing
from fsu_dask.quantile_fits.lens import ROUNDING
from fsu_dask.quantile_fits.reader import Readings, WindowReader
from fsu_dask.quantile_fits.spots import Spots
from fsu_dask.rows.rows import Rows
from fsu_dask.stages.sample.chunks import Chunk
from fsu_dask.stages.sample.totals import Totals

_APART = 10 * ROUNDING  # a bracket's ends are read apart, since the own row may lie between them


class OwnRows(NamedTuple):
    y: np.ndarray  # [row, response]
    shares: np.ndarray  # of each row in its own window's weight

    @classmethod
    @np.errstate(divide="ignore", invalid="ignore")
    def of(
        cls, rows: Rows, reader: WindowReader, spots: Spots, density: np.ndarray, totals: Totals
    ) -> "OwnRows":
        """`density` is that of the other rows, and `totals` are those of each row's set."""
        model, graph = reader.model, rows.numbered.graph()
        chunks = graph.compute(
            rows.numbered.map(graph, "keep", _columns), "quantiles: rows", rows.numbered.small
        )
        columns = [np.concatenate(own) for own in zip(*chunks, strict=True)]
        weights, counts = (1.0 if own is None else own for own in weighing(model, columns))
        weights = np.where(usable_rows(model, columns), weights / counts, 0)
        wanted, own = spots.wanted(0, len(spots.spans)), np.zeros(len(weights))
        own[wanted.slots] = _own_kernel(reader, wanted.z, wanted.h)
        shares = np.nan_to_num(
            weights * own / (weights * own + density * (totals.weight - weights))
        )
        return cls(np.column_stack([columns[k] for k in model.response_columns]), shares)

    def levels(self, levels: np.ndarray) -> np.ndarray:
        """Among all the rows: if a quantile lies below the own row, and then if above it."""
        shares, ends = self.shares[:, None, None, None], np.array([-_APART, _APART])
        levels = (levels[..., None] + ends).reshape(*levels.shape[:-1], -1)
        return np.concatenate([levels * (1 - shares), levels * (1 - shares) + shares], axis=-1)

    def without(self, readings: Readings) -> Readings:
        below, above = np.split(readings.offsets, 2, axis=-1)
        own = (self.y[..., None] - readings.heights)[..., None]
        ends = np.where(below < own, below, above)
        return readings._replace(offsets=ends[..., ::2] / 2 + ends[..., 1::2] / 2)


def _columns(chunk: Chunk) -> list[np.ndarray]:
    return chunk.columns


def _own_kernel(reader: WindowReader, z: np.ndarray, h: np.ndarray) -> np.ndarray:
    """What a row of weight one adds at its own place with its images, as in a density."""
    model, d = reader.model, len(z)
    joint, in_all = np.full(z.shape[1], 0.0 if model.additive else 1.0), np.ones(z.shape[1])
    for x, width, images in zip(z, h, reader.lens.images(z, h), strict=True):
        kernel, count = np.zeros(len(x)), np.zeros(len(x))
        for image in images:
            u = (image.sign * x + image.shift - x) / width
            kernel, count = kernel + model.kernel(u), count + (abs(u) <= 1)
        joint = joint * count + in_all * kernel if model.additive else joint * kernel
        in_all = in_all * count
    unit = h.prod(axis=0) * (d * 2 ** (d - 1) if model.additive else 1)
    return joint / unit * abs(np.linalg.det(reader.transform))
