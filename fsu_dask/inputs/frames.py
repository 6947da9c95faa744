"""Dask Series as chunks. Those of one frame are one query, so their rows stay together."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from dask.highlevelgraph import HighLevelGraph

from fsu_dask.inputs.chunked import Chunked, item
from fsu_dask.inputs.containers import RawColumn
from fsu_dask.inputs.labels import check_same_index
from fsu_dask.inputs.libraries import is_dask_series
from fsu_dask.inputs.plain import plain_chunks_of
from fsu_dask.inputs.shuffles import is_shuffle
from fsu_dask.runtime.schedulers import frames_planned_for_our_scheduler


def chunked_series(columns: Sequence[RawColumn]) -> list[Chunked]:
    groups: list[dict[int, RawColumn]] = []
    for place, column in enumerate(columns):
        if is_dask_series(column.values):
            for group in groups:
                if _partitioned_alike(next(iter(group.values())).values, column.values):
                    group[place] = column
                    break
            else:
                groups.append({place: column})
    return [_as_one_query(group) for group in groups]


def _as_one_query(group: dict[int, RawColumn]) -> Chunked:
    first, *others = [column.values for column in group.values()]
    names = tuple(str(column.name) for column in group.values())
    together = first.map_partitions(
        partial(_plain_partitions, names, tuple(map(plain_chunks_of, group.values()))),
        *others,
        meta=(None, object),
        enforce_metadata=False,
        align_dataframes=False,
    )
    with frames_planned_for_our_scheduler():
        query = _optimised(together.expr)
        keys, tasks = query.__dask_keys__(), dict(query.__dask_graph__())
    return Chunked(
        HighLevelGraph.from_collections(keys[0][0], tasks),
        keys,
        None,
        {place: partial(item, index) for index, place in enumerate(group)},
        pick_labels=partial(item, -1),
    )


def _optimised(query: Any) -> Any:
    """With only the needed columns read, unless that gives them shuffles of their own."""
    optimised = query.optimize(fuse=False)
    routes = {
        (column.npartitions, frozenset(s._name for s in column.walk() if is_shuffle(s._name)))
        for column in optimised.dependencies()
    }
    return (optimised if len(routes) == 1 else query.lower_completely()).fuse()


def _plain_partitions(
    names: tuple[str, ...], plain: tuple[Callable[[Any], Any], ...], *partitions: Any
) -> tuple[Any, ...]:
    """The columns, and then their index."""
    pairs = zip(names, partitions, strict=True)
    check_same_index([(name, part.index) for name, part in pairs])
    return *(own(part) for own, part in zip(plain, partitions, strict=True)), partitions[0].index


def _partitioned_alike(first: Any, second: Any) -> bool:
    from dask.dataframe.dask_expr._expr import are_co_aligned

    def origins(series: Any) -> set[str]:
        return {step._name for step in series.expr.walk() if not step.dependencies()}

    # Two reads of one file count as aligned for Dask, but it may merge their partitions unalike.
    return origins(first) == origins(second) and are_co_aligned(first.expr, second.expr)
