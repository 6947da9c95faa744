"""The labels of `cluster`, as numbers that are the same in every chunk and in every job."""

from typing import Any

import numpy as np
import pandas as pd

from fsu_dask.errors import InputError
from fsu_dask.inputs.containers import RawColumn
from fsu_dask.inputs.groups import as_one_column, bare, storable
from fsu_dask.inputs.libraries import is_dask_array, is_dask_series, is_variable

_EXACT = 2**53  # a float holds every whole number below this


def cluster_column(given: Any) -> RawColumn:
    """There may be as many labels as rows, so no list of them is ever made."""
    column = as_one_column(given, "cluster")
    values = column.values
    data = values.data if is_variable(values) else values
    if is_dask_series(data):
        numbers = data.map_partitions(_of_partition, meta=(data.name, float))
    else:
        numbers = (
            data.map_blocks(_of_block, dtype=float) if is_dask_array(data) else _of_block(data)
        )
    column.values = values.copy(data=numbers) if is_variable(values) else numbers
    column.name, column.unit, column.facts = column.name or "cluster", None, {}
    return column


def _of_partition(labels: pd.Series) -> pd.Series:
    return pd.Series(_of_block(labels), labels.index, name=labels.name)


def _of_block(labels: Any) -> np.ndarray:
    """A row without a label gets NaN."""
    if np.ma.isMaskedArray(labels):
        return np.where(np.ma.getmaskarray(labels), np.nan, _of_block(labels.data))
    rows = bare(labels if labels.ndim == 1 else labels.reshape(-1))
    if isinstance(rows, np.ndarray) and rows.dtype.kind in "biuf":
        return _of_numbers(rows).reshape(labels.shape)
    try:
        codes, found = pd.factorize(rows.astype(object) if rows.dtype.kind in "SUT" else rows)
    except (TypeError, NotImplementedError) as error:
        raise InputError(
            f"cluster must hold text, numbers, categories or dates, one for each row: {error}."
        ) from None
    names = storable(pd.Index(np.asarray(found), tupleize_cols=False)).to_numpy()
    if names.dtype.kind in "Mm":  # the unit of time may differ between chunks
        names = names.astype(f"{names.dtype.kind}8[us]").view(np.int64)
    elif names.dtype.kind not in "biuf":
        names = pd.util.hash_array(names, categorize=False)
    return np.append(_of_numbers(names), np.nan)[codes].reshape(labels.shape)


def _of_numbers(labels: np.ndarray) -> np.ndarray:
    """7 is 7.0. A whole number that a float would round is hashed, so that each bit counts."""
    numbers = labels.astype(float, copy=False)
    if labels.dtype.kind in "iu" and max(numbers.max(initial=0), -numbers.min(initial=0)) >= _EXACT:
        hashes = pd.util.hash_array(labels.astype(np.uint64)) % _EXACT
        return np.where(abs(numbers) < _EXACT, numbers, hashes)
    return numbers
