"""Records from many tasks to many others: through a spool on threads, and else by an exchange."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import Task, TaskRef

from fsu_dask.runtime.exchange import Cuts, Exchange
from fsu_dask.runtime.graph import Graph, listed
from fsu_dask.runtime.resources import MIB, Resources
from fsu_dask.runtime.spool import Spool, Stored, rows_of

Pieces = list[Stored]  # a target's records, in the order of their senders


class Dealt(NamedTuple):
    records: Stored  # [record, field], in the order of the targets
    starts: Sequence[int] | np.ndarray  # of each target's records, and then their number


def add_spool(graph: Graph, resources: Resources, is_lazy: bool) -> TaskRef | None:
    if not resources.shared_memory:
        return None
    return graph.add("plan", Spool, spool_allowance(resources, is_lazy))


def spool_allowance(resources: Resources, is_lazy: bool) -> int:
    return min(resources.memory // 4, 256 * MIB) if is_lazy else resources.memory // 4


def add_shuffle(
    graph: Graph, kind: str, senders: Sequence[Any], n_targets: int, spool: TaskRef | None,
    are_small: bool = False,
) -> list[TaskRef]:  # fmt: skip
    """A task with each target's `Pieces`, from tasks that each give what they have `Dealt`.

    Senders that `are_small` meet before an exchange, which moves them again but takes fewer tasks.
    """
    takes = shuffled(graph, kind, senders, n_targets, spool, are_small)
    return [graph.add(f"{kind}-take", take.func, *take.args) for take in takes]


def shuffled(
    graph: Graph, kind: str, senders: Sequence[Any], n_targets: int, spool: TaskRef | None,
    are_small: bool = False,
) -> list[Task]:  # fmt: skip
    """As `add_shuffle`, but each target's `Pieces` are taken within the task that uses them."""
    if spool is not None:
        sent = [graph.add(kind, _spooled, sender, spool) for sender in senders]
        every = graph.add(f"{kind}-join", listed, *sent)
        return [Task(None, _take, every, target) for target in range(n_targets)]
    if are_small:
        senders = graph.tree(f"{kind}-join", _joined, senders, keep=n_targets)
    exchange = Exchange(n_targets)
    dealt = [graph.add(kind, _deal_first, exchange.first_cuts, sender) for sender in senders]
    return [Task(None, _take_band, band) for band in exchange.deliver(graph, kind, dealt, _deal)]


def records_in(pieces: Pieces) -> np.ndarray:
    return np.asarray(pieces[0]) if len(pieces) == 1 else np.concatenate(pieces)


def _spooled(dealt: Dealt, spool: Spool) -> Dealt:
    return Dealt(spool.keep(dealt.records), dealt.starts)


def _take(every: Sequence[Dealt], target: int) -> Pieces:
    pieces = [
        rows_of(records, starts[target], starts[target + 1])
        for records, starts in every
        if starts[target] < starts[target + 1]
    ]
    return pieces or [np.empty((0, every[0].records.shape[1]))]


def _joined(*every: Dealt) -> Dealt:
    starts = np.array([dealt.starts for dealt in every]).sum(axis=0)
    pieces = [piece for target in range(len(starts) - 1) for piece in _take(every, target)]
    return Dealt(records_in(pieces), starts)


def _deal_first(cuts: Cuts, dealt: Dealt) -> list[list[np.ndarray]]:
    return _deal(cuts, np.split(np.asarray(dealt.records), dealt.starts[1:-1]))


def _deal(cuts: Cuts, *bands: list[np.ndarray]) -> list[list[np.ndarray]]:
    """A band is a list with each of its targets' records."""
    joined = [np.concatenate(own) for own in zip(*bands, strict=True)]
    return [joined[first - cuts[0] : end - cuts[0]] for first, end in pairwise(cuts)]


def _take_band(band: list[np.ndarray]) -> Pieces:
    return list(band)
