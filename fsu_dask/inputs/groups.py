"""The column of labels that `by` gives: text, numbers, categories or dates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fsu_dask.errors import InputError, warn
from fsu_dask.inputs.arrow import ArrowColumns, speaks_arrow
from fsu_dask.inputs.calendars import is_calendar_date
from fsu_dask.inputs.containers import RawColumn, arrow_columns, split_columns
from fsu_dask.inputs.libraries import is_dask_array, is_dask_series, is_variable
from fsu_dask.runtime.parts import in_parts
from fsu_dask.runtime.resources import find_resources
from fsu_dask.text import as_seen

_MOST_LABELS_PER_ROW = 2 / 3
_FEW_LABELS, _GLANCE = 20, 2**12
_MANY_LABELS = 2**19  # a part of the rows may have fewer, each once, and still be fine
_HASHING_COST = 20  # of a label, in the steps of a plain pass
_SHORT_RANGE = 2**16  # whole numbers within it are their own codes


class Labels(NamedTuple):
    """Of some rows: row `i` has `names[codes[i]]`, or none if its code is negative."""

    codes: np.ndarray
    names: pd.Index  # some may be unused
    is_complete: bool = False  # every row is known to have one
    is_listed: bool = False  # the names are the job's sets, so a code is a set's own

    def has_gaps(self) -> bool:
        return not self.is_complete and bool(self.codes.min(initial=0) < 0)


@dataclass(frozen=True)
class LabelColumn:
    """What is known of the labels without reading them."""

    name: str | None
    categories: pd.Index | None = None  # these are groups, in this order, even without rows
    names: pd.Index | None = None  # if set, a block holds codes for these
    is_listed: bool = False  # those names are the job's sets, in their order

    def of_block(self, values: Any) -> Labels:
        if isinstance(values, Labels):
            return values._replace(codes=np.asarray(values.codes))
        if isinstance(values, pd.Categorical):
            return Labels(values.codes, values.categories)
        if self.names is not None:
            return Labels(np.asarray(values), self.names, is_listed=self.is_listed)
        unsigned = values.view(f"u{values.itemsize}")  # one pass then finds negative ones too
        if (high := int(unsigned.max(initial=0))) < min(
            _SHORT_RANGE, 2 ** (8 * values.itemsize - 1)
        ):
            return Labels(values, pd.RangeIndex(high + 1), True)
        low, high = int(values.min()), int(values.max())
        if high - low < _SHORT_RANGE and high < 2**63:
            codes = np.subtract(values, low, dtype=np.int64)
            return Labels(codes, pd.RangeIndex(low, high + 1), True)
        codes, names = _factorised(values, self.name)
        return Labels(codes, pd.Index(names))


def label_column(by: Any) -> tuple[RawColumn, LabelColumn]:
    """Labels in memory become whole numbers now. Lazy ones do when their chunk is read."""
    column = as_one_column(by)
    column.holds_labels, values = True, column.values
    data = values.data if is_variable(values) else values
    categories = data.dtype.categories if isinstance(data.dtype, pd.CategoricalDtype) else None
    if is_dask_series(data) and categories is not None and not data.cat.known:
        categories = None
    if is_dask_series(data) or is_dask_array(data):
        return column, LabelColumn(column.name, categories)
    plain, names = _coded(data if data.ndim == 1 else data.reshape(-1), column.name)
    column.values = values.copy(data=plain.reshape(data.shape)) if is_variable(values) else plain
    return column, LabelColumn(column.name, categories, names)


def _coded(values: Any, name: str | None) -> tuple[np.ndarray, pd.Index | None]:
    """Whole numbers as they are, or else codes and their labels, found on all threads."""
    rows = bare(values)
    if isinstance(rows, pd.Categorical):
        return rows.codes, rows.categories
    if isinstance(plain_labels(rows[:0]), np.ndarray):
        return plain_labels(rows), None
    resources = find_resources()
    parts = in_parts(
        resources, "labels", lambda own: plain_labels(rows[own], name), len(rows), _HASHING_COST
    )
    names, places = united([storable(part.categories) for part in parts])
    kind = np.min_scalar_type(-len(names) - 1)
    pairs = zip(parts, places, strict=True)
    return np.concatenate([np.append(at, -1).astype(kind)[part.codes] for part, at in pairs]), names


def bare(values: Any) -> Any:
    """A NumPy array, or else the array that pandas has for this dtype."""
    rows = values.array if isinstance(values, pd.Series | pd.Index) else values
    return np.asarray(rows) if type(rows) is pd.arrays.NumpyExtensionArray else rows


def as_one_column(by: Any, called: str = "by") -> RawColumn:
    if isinstance(by, RawColumn):
        return by
    if isinstance(by, Mapping) and len(by) == 1:
        ((name, values),) = by.items()
        column = as_one_column(values, called)
        column.name = str(name)
        return column
    if isinstance(by, pd.MultiIndex):
        by = by.to_flat_index()
    if isinstance(by, list | tuple) and all(map(np.isscalar, by[:1])):
        return RawColumn(None, np.array(by, object))  # or NumPy would spell out a NaN among text
    if speaks_arrow(by) and len((arrow := ArrowColumns(by)).names) == 1:
        return arrow_columns(arrow, [], arrow.names)[1][arrow.names[0]]
    (column,), _ = split_columns(by, called, 1)
    if is_variable(column.values):  # the values of an index couldn't be replaced by codes
        column.values = column.values.to_base_variable()
    return column


def plain_labels(values: Any, name: str | None = None) -> Any:
    """Whole numbers as they are, and any other labels as a Categorical."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))
    if isinstance(values.dtype, pd.CategoricalDtype):
        return pd.Categorical(values)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu":
        return np.asarray(values, values.dtype.newbyteorder("="))
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "SUT":
        values = values.astype(object)
    codes, names = _factorised(values, name)
    return pd.Categorical.from_codes(codes, pd.Index(names, tupleize_cols=False), validate=False)


def _factorised(values: Any, name: str | None) -> tuple[np.ndarray, Any]:
    """If the first rows hardly repeat a label, more are looked at, so that a refusal is quick."""
    rows = bare(values)
    try:
        for n in (_GLANCE, 2 * _MANY_LABELS):
            if len(rows) <= n or (count := len(pd.unique(rows[:n]))) < _MOST_LABELS_PER_ROW * n:
                break
            check_label_count(count, n, name, is_whole=False)
        return pd.factorize(rows)
    except (TypeError, NotImplementedError) as error:
        raise InputError(
            f"by must hold text, numbers, categories or dates, one for each row: {error}."
        ) from None


def check_label_count(n_labels: int, n_rows: int, name: str | None, is_whole: bool) -> None:
    if n_labels > max(_MOST_LABELS_PER_ROW * n_rows, _FEW_LABELS if is_whole else _MANY_LABELS):
        column = "by" if name in (None, "by") else f"Column {name!r}"
        raise InputError(
            f"{column} has nearly as many labels as rows, "
            f"{n_labels:,} in {n_rows:,}, so its groups would be single rows. Give by a column of "
            "a few labels, or round or bin this one, as with pandas.cut."
        )


def warn_of_lookalikes(names: pd.Index) -> None:
    """They stay apart, as in pandas, but no legend would show why a group appears twice."""
    first_spelling: dict[str, str] = {}
    for name in names if names.inferred_type == "string" else ():
        if (first := first_spelling.setdefault(as_seen(name), name)) != name:
            warn(
                f"The labels {first!a} and {name!a} look alike, but are two groups. If they mean "
                "one, spell them the same."
            )
            return


def storable(names: pd.Index) -> pd.Index:
    """As numbers, NumPy's times, cftime's dates or text, which a coordinate can hold."""
    if isinstance(names, pd.PeriodIndex):
        return names.to_timestamp()
    if isinstance(names.dtype, np.dtype) and names.dtype.kind in "biufMm":
        return pd.Index(names.to_numpy())
    items = names.tolist()
    kind = pd.api.types.infer_dtype(items, skipna=False)
    if kind == "string":
        return pd.Index(items, object)
    if kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime(items, utc=True).tz_convert(None)
    if kind in ("integer", "floating", "mixed-integer-float", "boolean", "timedelta"):
        return pd.Index(items)
    if items and all(map(is_calendar_date, items)):
        return pd.Index(items, object)
    return _as_text(items)


def united(parts: Sequence[pd.Index]) -> tuple[pd.Index, list[np.ndarray]]:
    """The sorted labels of all `storable` parts, and the places of each part's among them."""
    alike = _of_one_kind(parts)
    filled = [part for part in alike if len(part)] or alike[:1]
    places, names = pd.factorize(filled[0].append(filled[1:]), sort=True)
    return pd.Index(names, names.dtype), np.split(places, np.cumsum([*map(len, parts)])[:-1])


def places_among(known: pd.Index, names: pd.Index) -> np.ndarray:
    """Where each of some labels is among `storable` ones, or -1."""
    if known.dtype == np.int64 and isinstance(names, pd.RangeIndex) and names.step == 1:
        values, places = known.values, np.full(len(names), -1)  # pandas would hold the lock longer
        within = np.flatnonzero((values >= names.start) & (values < names.stop))
        places[values[within] - names.start] = within
        return places
    known, names = _of_one_kind([known, storable(names)])
    # In pandas 2, a lookup fails while another thread builds the same index's hash table.
    return known.copy(deep=True).get_indexer(names)


def _of_one_kind(parts: Sequence[pd.Index]) -> list[pd.Index]:
    """Numbers count as text where they meet text, as when one file has 7 and another 7b."""
    kinds = {"i" if part.dtype.kind in "uf" else part.dtype.kind for part in parts if len(part)}
    return list(parts) if len(kinds) < 2 else [_as_text(part.tolist()) for part in parts]


def _as_text(items: Sequence[Any]) -> pd.Index:
    def spelled(item: Any) -> str:
        if isinstance(item, bytes):
            return item.decode(errors="replace")
        return str(int(item) if isinstance(item, float) and item.is_integer() else item)

    return pd.Index(list(map(spelled, items)), object)
