"""A whole column, in memory or lazy, as numbers or NumPy's times."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.inputs.containers import RawColumn
from fsu_dask.inputs.libraries import is_dask_array, is_dask_series
from fsu_dask.inputs.values import plain_column, refusal

_DATES = np.dtype("M8[us]")


def made_plain(values: Any, name: str) -> tuple[Any, dict[str, str]]:
    """As `plain_column`, for an array of any shape. A Dask array stays lazy."""
    if not is_dask_array(values):
        return _plain_block(values, name)
    if values.dtype != object:
        meta, facts = _plain_block(_without_rows(values), name)
        return values.map_blocks(partial(_block_like, meta.dtype, facts, name), meta=meta), facts
    dtype, facts = _kind_of_objects(values, name)
    meta = np.empty((0,) * values.ndim, dtype)
    return values.map_blocks(partial(_block_like, dtype, facts, name), meta=meta), facts


def plain_chunks_of(column: RawColumn) -> Callable[[Any], Any]:
    """What makes a chunk of this column plain."""
    if column.holds_labels:
        from fsu_dask.inputs.groups import plain_labels  # it needs pandas

        return partial(plain_labels, name=column.name)
    return partial(_plain_values, str(column.name))


def _plain_values(name: str, values: Any) -> np.ndarray:
    return plain_column(values, name)[0]


def lazy_kind(values: Any, name: str) -> tuple[np.dtype, dict[str, str]]:
    """The dtype and the facts that a lazy column's chunks will have."""
    if is_dask_series(values) and values.dtype == object:
        raise refusal(name, "text or other Python objects")
    sample, facts = plain_column(_without_rows(values), name)
    # Dask's meta only guesses: after a join, a partition of "int64" may hold floats and NaN.
    return np.dtype(np.float64) if sample.dtype.kind in "biu" else sample.dtype, facts


def _without_rows(values: Any) -> Any:
    """Give an empty array or Series of the kind that Dask expects a lazy one's chunks to be."""
    if is_dask_array(values):
        from dask.array.utils import meta_from_array

        return meta_from_array(values)
    from dask.dataframe.utils import make_meta

    return make_meta(values)


def _plain_block(block: Any, name: str) -> tuple[np.ndarray, dict[str, str]]:
    if block.ndim == 1:
        return plain_column(block, name)
    flat, facts = plain_column(block.reshape(-1), name)
    return flat.reshape(block.shape), facts


def _block_like(dtype: np.dtype, expected: dict[str, str], name: str, block: Any) -> np.ndarray:
    values, facts = _plain_block(block, name)
    if block.dtype != object or values.dtype.kind == dtype.kind == "f":
        return values
    if values.dtype.kind != "M" and np.isnan(values).all():
        return np.full(values.shape, "NaT", dtype)
    if dtype.kind != "M":
        raise refusal(name, "both numbers and times")
    if values.dtype.kind != "M" or facts != expected:
        raise InputError(
            f"Column {name!r} doesn't hold dates of one calendar throughout. Give all its dates "
            "one, as with xarray's convert_calendar."
        )
    return values.astype(dtype, copy=False)


def _kind_of_objects(objects: Any, name: str) -> tuple[np.dtype, dict[str, str]]:
    """Lazy objects can lie on an axis if they are dates or numbers. The first ones show which."""
    from fsu_dask.runtime.progress import compute

    for block in objects.to_delayed().flat:
        values, facts = _plain_block(compute(block, stage="first chunk")[0], name)
        if values.dtype.kind == "M":
            return _DATES, facts
        if not np.isnan(values).all():
            if values.dtype.kind == "f":
                return values.dtype, facts
            break
    raise refusal(name, "text or other Python objects")
