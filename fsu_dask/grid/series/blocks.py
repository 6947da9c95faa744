"""A block of series: its columns `[row, series]`, and which of their rows are usable."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.centres import nearest_zero
from fsu_dask.stages.sample.chunks import missing_values
from fsu_dask.stages.sample.scan import NEGATIVE_WEIGHTS
from fsu_dask.stages.sample.totals import Totals

Columns = Sequence[np.ndarray]  # one that all series share has the width one


@dataclass(frozen=True)
class Block:
    columns: Columns
    usable: np.ndarray
    totals: Totals  # of each series

    @classmethod
    def of(cls, columns: Columns, model: Model, names: Sequence[str], missing: str) -> "Block":
        n_rows, n_series = len(columns[0]), max(column.shape[1] for column in columns)
        usable = np.ones((n_rows, n_series), bool)
        for name, column in zip(names, columns, strict=True):
            usable &= np.isfinite(column)
            if missing == "raise" and not usable.all():
                raise missing_values(name)
        sizes = np.full(n_series, n_rows) if usable.all() else np.count_nonzero(usable, axis=0)
        weights, lightest = np.stack([sizes, sizes], 1) * 1.0, np.ones(n_series)
        counted = usable
        if model.weighted:
            w = np.where(usable, columns[model.weight_column], 0)
            if w.min() < 0:
                raise InputError(NEGATIVE_WEIGHTS)
            weights = np.stack([w.sum(axis=0), np.square(w).sum(axis=0)], 1)
            counted = w > 0
            lightest = np.where(counted, w, np.inf).min(axis=0)
        ranges = np.full((n_series, model.n_responses + 1, 2), np.nan)
        is_curve = model.n_responses > 0 and model.n_axes == 1
        for r, place in enumerate([*model.response_columns, *[0] * is_curve]):
            y = columns[place] if counted.all() else np.where(counted, columns[place], np.nan)
            ranges[:, r, 0], ranges[:, r, 1] = np.fmin.reduce(y), np.fmax.reduce(y)
        ranges, spans = ranges[:, :-1], ranges[:, -1]
        centres = nearest_zero(ranges[..., 0], ranges[..., 1])
        return cls(columns, usable, Totals.of(sizes, weights, centres, ranges, lightest, spans))

    def column(self, place: int, series: np.ndarray | slice) -> np.ndarray:
        return np.broadcast_to(self.columns[place], self.usable.shape)[:, series]


def columns_of(
    converters: Sequence[Callable[[np.ndarray], np.ndarray]], region: Sequence[slice],
    chunks: Sequence[Sequence[np.ndarray]],
) -> list[np.ndarray]:  # fmt: skip
    """The series in a `region` of some chunks that follow each other along the smoothed axes."""
    parts = [_columns_of_chunk(converters, region, chunk) for chunk in chunks]
    return [own[0] if len(own) == 1 else np.concatenate(own) for own in zip(*parts, strict=True)]


def _columns_of_chunk(
    converters: Sequence[Callable[[np.ndarray], np.ndarray]], region: Sequence[slice],
    chunk: Sequence[np.ndarray],
) -> list[np.ndarray]:  # fmt: skip
    shape = np.broadcast_shapes(*(part.shape for part in chunk))
    along, columns = shape[: -len(region)], []
    for convert, part in zip(converters, chunk, strict=True):
        if np.prod(part.shape[len(along) :]) == 1:
            own = np.broadcast_to(convert(part), (*along, *[1] * len(region)))
        else:
            own = convert(np.broadcast_to(part, shape)[(slice(None),) * len(along) + tuple(region)])
        columns.append(own.reshape(np.prod(along), -1))
    return columns
