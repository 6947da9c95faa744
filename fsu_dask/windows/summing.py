"""The chooser's sums of all the rows: from the digest where it serves, and else in a pass."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from fsu_dask.runtime.graph import Graph, add_lists
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.chunks import Chunk, Sample
from fsu_dask.stages.sample.codes import order_by_code
from fsu_dask.stages.sample.digest import Digest
from fsu_dask.windows.chooser.batches import Finer
from fsu_dask.windows.chooser.binner import Binner
from fsu_dask.windows.picking import counted_sets

Compute = Callable[[Graph, Sequence[TaskRef], str, bool], list[Any]]
Wanted = tuple[int, Binner]  # a set's code, and its cells
_SHARE_OF_A_TASK = 4  # of its memory, for finer sums that may not be needed


@dataclass
class Summer:
    model: Model  # of the rows as they are given
    sample: Sample
    digest: Digest | None
    codes: np.ndarray  # of the sets that have previews
    n_sets: int | None = None  # if the sample's rows are to be told apart by their sets
    compute: Compute = Graph.compute
    n_passes: int = 0
    _ahead: dict[int, tuple[Binner, np.ndarray]] = field(default_factory=dict)

    def sum_all(
        self, sets: np.ndarray, binners: Sequence[Binner], finer: Finer
    ) -> list[np.ndarray]:
        """If rows must be read from afar, that pass makes the `finer` sums too."""
        codes, binners = self.codes[sets].tolist(), self._for_the_rows(binners)
        found = {code: self._known(code, own) for code, own in zip(codes, binners, strict=True)}
        wanted = [own for own in zip(codes, binners, strict=True) if found[own[0]] is None]
        if wanted:
            ahead = []
            if finer is not None and not self.sample.resident:
                ahead = [*zip(codes, self._for_the_rows(finer()), strict=True)]
            if sum(own.nbytes for _, own in ahead) * _SHARE_OF_A_TASK > self._room:
                ahead = []
            tensors = self._in_a_pass([*wanted, *ahead])
            found |= {code: tensor for (code, _), tensor in zip(wanted, tensors, strict=False)}
            pairs = zip(ahead, tensors[len(wanted) :], strict=True)
            self._ahead = {code: (own, tensor) for (code, own), tensor in pairs}
        return [tensor for tensor in found.values() if tensor is not None]

    def _for_the_rows(self, binners: Sequence[Binner]) -> list[Binner]:
        """The chooser knows only of expanded rows."""
        return [replace(own, model=self.model) for own in binners]

    @property
    def _room(self) -> int:
        return self.sample.resources.task_memory

    def _known(self, code: int, binner: Binner) -> np.ndarray | None:
        if code in self._ahead:
            earlier, tensor = self._ahead[code]
            if all(map(np.array_equal, earlier.edges, binner.edges)):
                return tensor
        sums = self.digest.sums_of(code) if self.digest and binner.is_on_lattice else None
        return None if sums is None else binner.from_lattice(sums)

    def _in_a_pass(self, wanted: Sequence[Wanted]) -> list[np.ndarray]:
        sample, graph = self.sample, self.sample.graph()
        each = (sample.n_rows or 0) / sample.resources.n_threads / len(wanted)
        shared = graph.share([(code, binner.prepared(each)) for code, binner in wanted])
        if self.n_sets is None:
            parts = sample.map_groups(graph, "choose-reduce", _sum_rows, shared)
        else:
            parts = sample.map(graph, "choose-reduce", _sum_sets, shared, self.n_sets)
        self.n_passes += 1
        total = graph.tree("choose-merge", add_lists, parts, fan_in=sample.fan_in)
        (sums,) = self.compute(graph, total, "bandwidth: sums", sample.small)
        return [binner.finished(own) for (_, binner), own in zip(wanted, sums, strict=True)]


def _sum_rows(chunks: Iterable[Chunk], wanted: Sequence[Wanted]) -> list[np.ndarray]:
    weighted = wanted[0][1].model.weighted
    columns: Iterable[list[np.ndarray]] = (own.columns_with_weight(weighted) for own in chunks)
    columns = list(columns) if len(wanted) > 1 else columns
    return [binner.sums(columns) for _, binner in wanted]


def _sum_sets(chunk: Chunk, wanted: Sequence[Wanted], n_sets: int) -> list[np.ndarray]:
    order, starts = order_by_code(counted_sets(chunk, wanted[0][1].model.weighted), n_sets)
    return [
        binner.sums([[column[order[starts[s] : starts[s + 1]]] for column in chunk.columns]])
        for s, binner in wanted
    ]
