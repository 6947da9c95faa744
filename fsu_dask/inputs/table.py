"""The table of axes, responses and weights that the rest of the package works on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.inputs.alignment import align
from fsu_dask.inputs.broadcast import flatten_variables
from fsu_dask.inputs.containers import RawColumn, Selection, split_columns
from fsu_dask.inputs.libraries import is_dask_array, is_dask_series
from fsu_dask.inputs.named import with_named_columns
from fsu_dask.inputs.plain import lazy_kind, made_plain
from fsu_dask.inputs.quantities import unit_text
from fsu_dask.inputs.queries import check_one_run
from fsu_dask.inputs.values import common_length
from fsu_dask.inputs.weighing import Weighing

if TYPE_CHECKING:
    from dask.delayed import Delayed

    from fsu_dask.inputs.groups import LabelColumn

MAX_AXES = 8


@dataclass(frozen=True)
class Column:
    """What is known of a column without reading it."""

    name: str
    dtype: np.dtype
    attrs: dict[str, str]  # units and long_name, where known
    timezone: str | None  # if set, the values are in UTC
    calendar: str | None = None  # if set, the values count from 1970-01-01 of that calendar
    unit: Any = None  # Pint's or astropy's, which `attrs` spells


@dataclass(frozen=True)
class Table:
    """Equally long 1-D columns: the axes, the responses or `widths`, the counts, the weights.

    Any clusters come after those, and the labels of any groups last.
    """

    axes: tuple[Column, ...]
    responses: tuple[Column, ...]
    weighing: Weighing
    several_responses: bool  # y was a table or 2-D
    named: bool  # the axes had names of their own
    arrays: tuple[np.ndarray, ...] | None  # the columns, for input in memory
    blocks: tuple[Delayed, ...]  # for lazy input: the columns of each run of rows, in one graph
    n_rows: int | None  # None when chunk sizes are unknown
    block_rows: tuple[int, ...] | None = None  # the length of each block, if known
    widths: tuple[Column, ...] = ()  # a bandwidth for each row, if that was given
    by: LabelColumn | None = None
    cluster: Column | None = None

    @property
    def weighted(self) -> bool:
        """Its rows have weights, counts or both."""
        return self.weighing.n_given > 0


class Arguments(NamedTuple):
    """A call's data as named columns, which are still as the user gave them."""

    axes: list[RawColumn]
    responses: list[RawColumn]
    widths: list[RawColumn]
    counts: list[RawColumn]
    weights: list[RawColumn]
    clusters: list[RawColumn]
    several_responses: bool
    named: bool
    by: Any

    @classmethod
    def of(
        cls, x: Any, y: Any, weights: Any, widths: Any, by: Any, called: str,
        select: Selection | None, most: int = MAX_AXES, cluster: Any = None, counts: Any = None,
    ) -> Arguments:  # fmt: skip
        others = {"y": y, "weights": weights, "by": by, "cluster": cluster, "counts": counts}
        x, others = with_named_columns(x, others, called, most, select)
        y, weights, by, cluster, counts = others.values()
        axes, _ = split_columns(x, called, most, select)
        responses, several = ([], False) if y is None else split_columns(y, "y", None)
        weight = [] if weights is None else split_columns(weights, "weights", 1)[0]
        count = [] if counts is None else split_columns(counts, "counts", 1)[0]
        width = [] if widths is None else split_columns(widths, "point_bandwidth", 1)[0]
        named = axes[0].name is not None
        for columns, default in ((axes, "x{}"), (responses, "y{}" if several else "y")):
            for place, column in enumerate(columns):
                column.name = default.format(place) if column.name is None else column.name
        for columns, default in (
            (weight, "weights"),
            (count, "counts"),
            (width, "point_bandwidth"),
        ):
            for column in columns:
                column.name = column.name or default
        clusters = []
        if cluster is not None:
            from fsu_dask.inputs.clusters import cluster_column  # it needs pandas

            clusters = [cluster_column(cluster)]
        return cls(axes, responses, width, count, weight, clusters, several, named, by)

    @property
    def roles(self) -> list[list[RawColumn]]:
        return [self.axes, self.responses, self.widths, self.counts, self.weights, self.clusters]


def as_table(
    x: Any,
    y: Any = None,
    weights: Any = None,
    *,
    widths: Any = None,
    by: Any = None,
    keep_order: bool = False,
    called: str = "x",
    select: Selection | None = None,
) -> Table:
    """Check the user's data and pair its rows, without copying or computing it.

    Lazy xarray variables of several dimensions come in C order only with `keep_order`.
    Errors refer to `x` by the name `called`. If it has named columns, `select` picks among them.

    >>> table = as_table({"hour": [6, 7, None]}, y=[1.5, 2.5, 4.0])
    >>> table.axes[0].name, table.arrays[0]
    ('hour', array([ 6.,  7., nan]))
    """
    return paired(Arguments.of(x, y, weights, widths, by, called, select), keep_order)


def paired(given: Arguments, keep_order: bool = False) -> Table:
    roles, grouping = given.roles, None
    numbers = [column for role in roles for column in role]
    if given.by is not None:
        from fsu_dask.inputs.groups import label_column  # it needs pandas

        labels, grouping = label_column(given.by)
        labels.name = labels.name or "by"
        roles.append([labels])
    raw = [column for role in roles for column in role]
    check_one_run([(str(column.name), column.run) for column in raw])
    align(raw)
    flatten_variables(roles, keep_order)

    described = [_convert(column) for column in numbers]
    d, n_responses, n_widths = len(given.axes), len(given.responses), len(given.widths)
    arguments = (
        ["y"] * n_responses + ["counts"] * len(given.counts) + ["weights"] * len(given.weights)
    )
    for argument, found in zip(arguments, described[d + n_widths :], strict=False):
        if found.dtype.kind in "Mm":
            raise InputError(
                f"{argument} must be numbers, but column {found.name!r} holds {found.dtype}. "
                "Convert it, for example to seconds."
            )
    arrays = None
    blocks: tuple[Delayed, ...] = ()
    block_rows = None
    n_rows: int | None
    if all(isinstance(column.values, np.ndarray) for column in raw):
        arrays = tuple(column.values for column in raw)
        n_rows = common_length([str(column.name) for column in raw], [len(a) for a in arrays])
    else:
        from fsu_dask.inputs.lazy import lazy_blocks

        blocks, block_rows = lazy_blocks(raw)
        n_rows = None if block_rows is None else sum(block_rows)
    return Table(
        axes=tuple(described[:d]),
        responses=tuple(described[d : d + n_responses]),
        weighing=Weighing(bool(given.weights), bool(given.counts)),
        several_responses=given.several_responses,
        named=given.named,
        arrays=arrays,
        blocks=blocks,
        n_rows=n_rows,
        block_rows=block_rows,
        widths=tuple(described[d : d + n_widths]),
        by=grouping,
        cluster=described[-1] if given.clusters else None,
    )


def _convert(column: RawColumn) -> Column:
    """Describe a column, and make its values plain NumPy if they are in memory."""
    name, values = str(column.name), column.values
    if is_dask_series(values) or (is_dask_array(values) and values.dtype != object):
        dtype, facts = lazy_kind(values, name)
    else:
        column.values, facts = made_plain(values, name)
        dtype = column.values.dtype
    attrs = {key: str(column.attrs[key]) for key in ("units", "long_name") if key in column.attrs}
    if units := unit_text(column.unit):
        attrs["units"] = units
    facts = {**column.facts, **facts}
    timezone = facts.get("timezone", column.attrs.get("timezone")) if dtype.kind == "M" else None
    return Column(name, dtype, attrs, timezone, facts.get("calendar"), column.unit)
