"""Tables and columns that speak Arrow's C interface: PyArrow, polars, DuckDB and others."""

import tempfile
from collections.abc import Sequence
from typing import IO, Any

import numpy as np

from fsu_dask.inputs.libraries import is_frame, is_instance
from fsu_dask.inputs.queries import is_lazy_frame, is_query
from fsu_dask.inputs.values import Plain, plain_column, refusal

_MEMORY_SHARE = 1 / 8  # a longer stream goes to scratch files


def speaks_arrow(data: Any) -> bool:
    """Not pandas and xarray, whose labels would be lost or taken for columns."""
    is_labelled = is_instance(data, "xarray", "DataArray", "Dataset", "Variable")
    if is_labelled or is_frame(data) or is_instance(data, "pandas", "Series", "Index"):
        return False
    exports = ("__arrow_c_stream__", "__arrow_c_array__")
    return is_lazy_frame(data) or any(hasattr(type(data), name) for name in exports)


class ArrowColumns:
    """The columns of such an object, of which those that are wanted can be read once."""

    def __init__(self, data: Any) -> None:
        import pyarrow as pa

        self.run = object() if is_query(data) else None
        self.is_table = True
        name = getattr(data, "name", None) if is_instance(data, "polars", "Series") else None
        if is_lazy_frame(data):
            batches = data.collect_batches() if hasattr(data, "collect_batches") else None
            data = batches if hasattr(batches, "__arrow_c_stream__") else data.collect()
        if hasattr(data, "__arrow_c_stream__"):
            try:
                self._reader = pa.RecordBatchReader.from_stream(data)
                return
            except pa.ArrowInvalid:  # a stream of values, not of rows
                column = pa.chunked_array(data)
        else:
            column = pa.chunked_array([pa.array(data)])
        self.is_table = pa.types.is_struct(column.type)
        table = (
            pa.Table.from_struct_array(column) if self.is_table else pa.table({name or "": column})
        )
        self._reader = table.to_reader()

    @property
    def names(self) -> list[str]:
        return self._reader.schema.names

    def read(self, names: Sequence[str], of_labels: Sequence[str]) -> tuple[list[Plain], list[Any]]:
        """Each column as `plain_column` gives it, and each one of labels as a pandas array."""
        import pyarrow as pa

        from fsu_dask.runtime.resources import own_memory

        schema = self._reader.schema
        empty = [_plain(pa.nulls(0, schema.field(name).type), name) for name in names]
        allowance = int(own_memory() * _MEMORY_SHARE / max(len(names), 1))
        columns = [_GrowingColumn(values, allowance) for values, _ in empty]
        labels = {name: [pa.nulls(0, schema.field(name).type)] for name in of_labels}
        for batch in self._reader:
            for name, column in zip(names, columns, strict=True):
                column.append(_plain(batch.column(name), name)[0])
            for name, chunks in labels.items():
                chunks.append(batch.column(name))
        plain = [(own.whole(), facts) for own, (_, facts) in zip(columns, empty, strict=True)]
        return plain, [_as_labels(labels[name][1:] or labels[name]) for name in of_labels]


def _as_labels(chunks: Sequence[Any]) -> Any:
    """A dictionary gives categories only if it's ordered."""
    import pandas as pd
    import pyarrow as pa

    column = pa.chunked_array([_without_views(chunk) for chunk in chunks])
    if pa.types.is_dictionary(column.type):
        if column.type.ordered:
            return column.to_pandas().array
        column = column.cast(column.type.value_type)
    return pd.arrays.ArrowExtensionArray(column)


def _without_views(array: Any) -> Any:
    """Text in a layout that pandas can hold, and a dictionary with the signed codes it needs."""
    import pyarrow as pa

    if pa.types.is_dictionary(array.type):
        codes, words = array.indices.cast(pa.int32()), _without_views(array.dictionary)
        return pa.DictionaryArray.from_arrays(codes, words, ordered=array.type.ordered)
    if not pa.types.is_string_view(array.type):
        return array
    try:
        return array.cast(pa.large_string())
    except pa.ArrowNotImplementedError:  # in early versions of PyArrow
        return pa.array(array.to_pylist(), pa.large_string())


def _plain(array: Any, name: str) -> tuple[np.ndarray, dict[str, str]]:
    """In a dtype that depends on Arrow's type alone, not on whether there are nulls."""
    import pandas as pd
    import pyarrow as pa

    if pa.types.is_dictionary(array.type):
        if pa.types.is_string_view(array.type.value_type):  # which Arrow can't decode
            raise refusal(name, "text")
        array = array.dictionary_decode()
    if pa.types.is_null(array.type):
        array = array.cast(pa.float64())
    if pa.types.is_floating(array.type):
        return array.to_numpy(zero_copy_only=False), {}
    if pa.types.is_interval(array.type):
        return _durations(array, name), {}
    if pa.types.is_string_view(array.type):
        raise refusal(name, "text")
    return plain_column(pd.arrays.ArrowExtensionArray(array), name)


def _durations(intervals: Any, name: str) -> np.ndarray:
    """SQL's intervals, which are what a difference of two timestamps gives."""
    fields = np.dtype([("months", "i4"), ("days", "i4"), ("nanoseconds", "i8")])
    start = intervals.offset
    parts = np.frombuffer(intervals.buffers()[1] or b"", fields, len(intervals), 16 * start)
    missing = intervals.is_null().to_numpy(zero_copy_only=False)
    if parts["months"][~missing].any():
        raise refusal(name, "intervals of months, which have no fixed length")
    ticks = parts["days"].astype(np.int64) * 86_400_000_000 + parts["nanoseconds"] // 1000
    return np.where(missing, np.timedelta64("NaT", "us"), ticks.view("m8[us]"))


class _GrowingColumn:
    """In memory up to an allowance, and beyond it in a file that has no name."""

    def __init__(self, empty: np.ndarray, allowance: int) -> None:
        self._empty, self._allowance = empty, allowance
        self._pieces: list[np.ndarray] = []
        self._file: IO[bytes] | None = None

    def append(self, piece: np.ndarray) -> None:
        import dask

        self._pieces.append(piece)
        self._allowance -= piece.nbytes
        if self._allowance < 0:
            if self._file is None:
                folder = dask.config.get("temporary-directory", None)
                self._file = tempfile.TemporaryFile(prefix="fsu-dask-", dir=folder)  # noqa: SIM115
            self._file.writelines(np.ascontiguousarray(p).view("u1").data for p in self._pieces)
            self._pieces.clear()

    def whole(self) -> np.ndarray:
        if self._file is None:
            pieces = self._pieces or [self._empty]
            return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        with self._file:  # the map keeps the file's content
            self._file.flush()
            return np.asarray(np.memmap(self._file, self._empty.dtype, "r"))
