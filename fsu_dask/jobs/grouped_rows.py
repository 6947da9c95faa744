"""A sample's rows held group by group, and values for those put back in the rows' order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from fsu_dask.runtime.graph import Graph
from fsu_dask.runtime.shuffle import add_spool
from fsu_dask.runtime.spool import Spool, Stored, kept, rows_of
from fsu_dask.stages.sample.chunks import Chunk, Preparation, Sample
from fsu_dask.stages.sample.groups import Groups


class _Ordered(NamedTuple):
    """A block, with the rows that have no group first."""

    columns: Sequence[Stored]
    order: Stored  # where each row came from
    starts: np.ndarray  # of each group's rows, and then the number of all


@dataclass(frozen=True)
class GroupedRows:
    sample: Sample
    tasks: Mapping[Any, Any]
    blocks: Sequence[Any]  # each is `_Ordered`
    starts: np.ndarray  # [block, group]

    @classmethod
    def of(
        cls, sample: Sample, arrays: Sequence[np.ndarray] | None, groups: Groups
    ) -> "GroupedRows":
        """`arrays` are all the sample's columns, if those are in memory."""
        sample = sample.prepared(missing="keep", boundaries=(), rotation=None)
        if arrays is not None:
            block = _ordered(sample.preparation(arrays), groups, None)
            return cls(sample, {}, [DataNode(None, block)], block.starts[None])
        graph = sample.graph()
        spool = add_spool(graph, sample.resources, sample.lazy)
        blocks = sample.map(graph, "keep", _ordered, graph.share(groups), spool)
        graph = graph.persist(blocks, "groups")
        tasks = dict(graph.tasks)
        starts = graph.compute([graph.add("keep", _starts, own) for own in blocks], "groups")
        return cls(sample, tasks, blocks, np.array(starts))

    def sample_of(self, group: int, missing: str) -> Sample:
        names, d = self.sample.preparation.labels, self.sample.preparation.n_axes
        preparation = Preparation(names, d, (np.asarray,) * len(names), missing)
        if not self.sample.lazy:
            columns = list(map(np.asarray, _rows(self.blocks[0].value, group)))
            return Sample.of_arrays(columns, preparation, self.sample.resources)
        sizes = self.sizes(group)
        blocks = [Task(None, _rows, block, group) for block in compress(self.blocks, sizes)]
        return replace(
            self.sample, tasks=self.tasks, blocks=tuple(blocks), preparation=preparation,
            block_rows=tuple(sizes[sizes > 0].tolist()),
        )  # fmt: skip

    def sizes(self, group: int) -> np.ndarray:
        """In each block."""
        return self.starts[:, group + 1] - self.starts[:, group]

    def restored(
        self, name: str, by_group: Mapping[int, Any], empty: np.ndarray, blank: float
    ) -> Any:
        """A value for each row, from arrays for the rows of some groups. It is lazy if they are."""
        if not self.sample.lazy and all(isinstance(own, np.ndarray) for own in by_group.values()):
            return _in_order(empty, blank, self.blocks[0].value, list(by_group), *by_group.values())
        graph, pieces = Graph(self.tasks), [dict[int, TaskRef]() for _ in self.blocks]
        for group, array in by_group.items():
            sizes = self.sizes(group)
            array = array.rechunk((tuple(sizes[sizes > 0].tolist()), *array.shape[1:]))
            graph.tasks |= dict(array.dask)
            for number, block in enumerate(np.flatnonzero(sizes)):
                pieces[block][group] = TaskRef((array.name, number, *[0] * (array.ndim - 1)))
        restore = partial(_in_order, empty, blank)
        pairs = zip(self.blocks, pieces, strict=True)
        tasks = [Task(None, restore, block, list(own), *own.values()) for block, own in pairs]
        return graph.lazy_array(name, tasks, [tuple(self.starts[:, -1].tolist())], empty)

    def codes(self) -> Any:
        """Each row's group, or -1."""
        if not self.sample.lazy:
            return _codes(self.blocks[0].value)
        tasks = [Task(None, _codes, block) for block in self.blocks]
        chunks = [tuple(self.starts[:, -1].tolist())]
        return Graph(self.tasks).lazy_array("groups", tasks, chunks, np.empty(0, np.int64))


def _ordered(chunk: Chunk, groups: Groups, spool: Spool | None) -> _Ordered:
    assert chunk.labels is not None
    codes = groups.codes(chunk.labels).astype(np.min_scalar_type(-len(groups) - 1))
    order = np.argsort(codes, kind="stable")
    starts = np.searchsorted(codes[order], np.arange(len(groups) + 1))
    return _Ordered([kept(spool, own[order]) for own in chunk.columns], kept(spool, order), starts)


def _starts(block: _Ordered) -> np.ndarray:
    return block.starts


def _rows(block: _Ordered, group: int) -> list[Stored]:
    return [rows_of(own, *block.starts[group : group + 2].tolist()) for own in block.columns]


def _in_order(
    empty: np.ndarray, blank: float, block: _Ordered, groups: Sequence[int], *pieces: np.ndarray
) -> np.ndarray:
    order = np.asarray(block.order)
    values = np.full((len(order), *empty.shape[1:]), blank, empty.dtype)
    for group, piece in zip(groups, pieces, strict=True):
        values[order[block.starts[group] : block.starts[group + 1]]] = piece
    return values


def _codes(block: _Ordered) -> np.ndarray:
    codes = np.empty(block.starts[-1], np.int64)
    each = np.arange(-1, len(block.starts) - 1)
    codes[np.asarray(block.order)] = np.repeat(each, np.diff(block.starts, prepend=0))
    return codes
