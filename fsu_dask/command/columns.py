"""The columns that a command names: those of the files, and fields of their times."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from fsu_dask.command.cycles import Cycle
from fsu_dask.errors import InputError
from fsu_dask.inputs.clusters import cluster_column
from fsu_dask.readers import ReadOptions, read_columns, scan
from fsu_dask.readers.names import find_column, folded
from fsu_dask.readers.source import Request
from fsu_dask.readers.time_fields import TimeField, data_of

_WHOLE = r"-?(?:0|[1-9][0-9]{0,18})(?:\.0+)?"
_DECIMAL = r"-?(?:0|[1-9][0-9]{0,14})\.[0-9]{1,17}"


@dataclass(frozen=True)
class Columns:
    values: dict[str, Any]
    cycles: dict[str, Cycle]  # of the fields that come round again
    zones: set[str]  # in which fields were taken


@dataclass(frozen=True)
class Files:
    paths: Sequence[str]
    options: ReadOptions
    zone: str | None = None  # for the fields of times that have one, in place of their own
    dims: Sequence[str] = ()  # with these, variables keep their dimensions

    def fields_among(self, names: Collection[str]) -> dict[str, TimeField]:
        """A column that has such a name is no field."""
        fields = {name: TimeField.named(name) for name in names}
        return {name: field for name, field in fields.items() if field and not self._has(name)}

    def stored_names(self, names: Collection[str]) -> list[str]:
        fields = self.fields_among(names)
        return [fields[name].column if name in fields else name for name in names]

    def read(
        self, numbers: Sequence[str], labels: Sequence[str] = (), with_the_rest: bool = False
    ) -> Columns:
        """A column that is wanted as both is read as numbers, or times."""
        fields = self.fields_among({*numbers, *labels})
        for name in numbers:
            if name in fields and fields[name].is_label:
                raise InputError(
                    f"{name} holds labels, and no numbers. Give it to --by or --cluster, or take "
                    f"a field such as {fields[name].column}.dayofyear."
                )
        wanted = [fields[name].column if name in fields else name for name in (*numbers, *labels)]
        of_values = set(map(folded, [*numbers, *(field.column for field in fields.values())]))
        texts = [name for name in labels if name not in fields and folded(name) not in of_values]
        values = self._stored(None if with_the_rest else wanted, texts)
        stored, cycles, zones = list(values), {}, set()
        for name, field in fields.items():
            times = values[stored[find_column(field.column, stored, self.paths[0])]]
            if zone := times.attrs.get("timezone"):
                zones.add(zone := self.zone or zone)
            values[name] = field.of(times, zone)
            if cycle := field.cycle(times):
                cycles[name] = Cycle(cycle, values[name], field, times, zone)
        return Columns(values, cycles, zones)

    def _stored(self, names: Sequence[str] | None, labels: Sequence[str]) -> dict[str, Any]:
        if self.dims and names:
            from fsu_dask.readers.labelled.cubes import read_cubes

            return dict(read_cubes(self.paths, names, self.dims, self.options, labels))
        return read_columns(self.paths, names, self.options, labels=labels)

    def _has(self, name: str) -> bool:
        try:
            scan(self.paths[:1], Request((name,), self.options, "keep", clues=(name,)))
        except InputError:  # any other mistake is met again when the columns are read
            return False
        return True


def zone_of(given: Mapping[str, Any], earlier: Mapping[Any, Any]) -> str | None:
    """An hour must mean what it meant in the `earlier` result, whose attributes these are."""
    zone, former = given.get("timezone"), earlier.get("timezone")
    if zone and former and zone != former:
        raise InputError(f"timezone is {zone}, but that of the result is {former}. Leave it out.")
    return zone or former


def as_clusters(column: Any) -> Any:
    """Text as numbers, so that the 7 of a CSV file is the cluster of the 7 in a Parquet file."""
    if column.dtype != object:
        return column
    data = data_of(column)
    is_lazy = isinstance(data, da.Array)
    numbers = data.map_blocks(_clusters_of, meta=np.empty(0)) if is_lazy else _clusters_of(data)
    return column.copy(data=numbers) if isinstance(column, xr.Variable | xr.DataArray) else numbers


def _clusters_of(block: np.ndarray) -> np.ndarray:
    """Each label's number depends on that label alone, whatever else its block holds."""
    codes, labels = pd.factorize(block.ravel())
    texts = pd.Series([str(label) for label in labels], dtype="string[pyarrow]")
    digits = texts.str.replace(r"\.0+$", "", regex=True)
    sizes = digits.str.lstrip("-")
    fits = (sizes.str.len() < 19) | (sizes < str(2**63))  # in 64 bits
    is_whole = (texts.str.fullmatch(_WHOLE) & fits).to_numpy(bool)
    is_decimal = ~is_whole & texts.str.fullmatch(_DECIMAL).to_numpy(bool)
    is_other = ~(is_whole | is_decimal)
    numbers = np.full(len(labels) + 1, np.nan)
    for kept, own in (
        (is_whole, digits[is_whole].to_numpy(object).astype(np.int64)),
        (is_decimal, texts[is_decimal].to_numpy(object).astype(float)),
        (is_other, labels[is_other]),
    ):
        if len(own):
            numbers[:-1][kept] = cluster_column(own).values
    return numbers[codes].reshape(block.shape)
