"""A block of series, as columns `[row, series]`."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.inputs.values import as_float
from fsu_dask.stages.sample.scan import NEGATIVE_WEIGHTS
from fsu_dask.stages.sweep.split import Region, Variables

Columns = Sequence[
    np.ndarray
]  # of float64 or float32. One that all series share has the width one.
TOTALS_TABLE = "totals/table"  # among the variables: each series' `Totals`
Converter = Callable[[np.ndarray], np.ndarray]
_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)


class Block(NamedTuple):
    region: Region  # in its chunks
    n_series: int
    classes: np.ndarray | None  # of its series' windows, unless all have the same
    out: Variables | None  # its part of a result in this process


def checked(count: int) -> int:
    """A compiled loop that reads series returns -1 if it meets a negative weight."""
    if count < 0:
        raise InputError(NEGATIVE_WEIGHTS)
    return count


def float_type(convert: Converter, dtype: np.dtype) -> np.dtype:
    """What a column is while it is summed. The loops read plain float32 as it is."""
    return dtype if convert is as_float and dtype == _SINGLE else _DOUBLE


def columns_of(
    converters: Sequence[Converter], region: Region, chunks: Sequence[Sequence[np.ndarray]]
) -> list[np.ndarray]:
    """The series in a `region` of some chunks that follow each other along the smoothed axes."""
    parts = [_columns_of_chunk(converters, region, chunk) for chunk in chunks]
    return parts[0] if len(parts) == 1 else list(map(np.concatenate, zip(*parts, strict=True)))


def _columns_of_chunk(
    converters: Sequence[Converter], region: Region, chunk: Sequence[np.ndarray]
) -> list[np.ndarray]:
    shape = tuple(map(max, zip(*[part.shape for part in chunk], strict=True)))
    along, columns = shape[: -len(region)], []
    for convert, own in zip(converters, map(np.asarray, chunk), strict=True):
        if math.prod(own.shape[len(along) :]) == 1:
            own = _repeated(_as_floats(convert, own), (*along, *own.shape[len(along) :]))
        else:
            own = _as_floats(convert, _repeated(own, shape)[(slice(None),) * len(along) + region])
        columns.append(own.reshape(math.prod(along), -1))
    return columns


def _as_floats(convert: Converter, values: np.ndarray) -> np.ndarray:
    is_ready = convert is as_float and values.dtype == float_type(convert, values.dtype)
    return values if is_ready else convert(values)


def _repeated(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return values if values.shape == shape else np.broadcast_to(values, shape)


def needs_no_copy(
    convert: Converter, values: np.ndarray, shape: tuple[int, ...], n_along: int
) -> bool:
    """Whether the values of a chunk of this `shape` are a column as they lie in memory."""
    if convert is not as_float or values.dtype != float_type(convert, values.dtype):
        return False
    if math.prod(values.shape[n_along:]) == 1:  # it is small
        return True
    steps = list(zip(shape, _repeated(values, shape).strides, strict=True))
    groups = ([own for own in some if own[0] > 1] for some in (steps[:n_along], steps[n_along:]))
    return all(a[1] == math.prod(b) for some in groups for a, b in pairwise(some))
