"""One pass that counts the rows of lazy columns, and checks that they can pair up by position."""

import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from fsu_dask.errors import InputError
from fsu_dask.inputs.chunked import Chunked
from fsu_dask.inputs.containers import RawColumn
from fsu_dask.inputs.labels import Digest, check_same_index
from fsu_dask.inputs.plain import plain_chunks_of
from fsu_dask.inputs.shuffles import Tasks, add_reversed_run, name_of, shuffled_partitions
from fsu_dask.runtime.fusing import Key

# The values of further tasks, which build on the columns.
ComputeTasks = Callable[[Tasks], list[Any]]
_Step = Callable[[Any], Any]


class _Seen(NamedTuple):
    """Of one chunk."""

    n_rows: int
    labels: Digest | None
    is_settled: bool  # it is the same in whichever order a shuffle gives the rows


@dataclass(frozen=True)
class _Run:
    """Of one sequence of chunks."""

    name: str
    sizes: Sequence[int]
    labels: Digest | None = None
    is_settled: bool = True
    shuffled_rows: tuple[int, ...] = ()  # how many came out of each shuffle


def share_their_shuffles(tasks: Tasks, sources: Sequence[Chunked]) -> bool:
    """Whether one run of the same shuffles feeds all, so that their rows are in one order."""
    last = (shuffled_partitions(tasks, source.keys, last_only=True) for source in sources)
    return len({frozenset(map(name_of, keys)) for keys in last}) == 1


def count_and_check(
    columns: Sequence[RawColumn], sources: Sequence[Chunked], shuffles: Tasks, compute: ComputeTasks
) -> list[Sequence[int]]:
    """The chunk sizes of each source. `shuffles` are its tasks, if their order is in doubt."""
    held = [column for column in columns if isinstance(column.values, np.ndarray)]
    labels = [(str(c.name), c.row_index) for c in held if c.row_index is not None]
    is_labelled = len(labels) + sum(source.pick_labels is not None for source in sources) > 1
    runs = _look(columns, sources, shuffles, is_labelled, compute)
    _check_shuffles(runs, [c for c in held if len(c.values) and (c.values != c.values[0]).any()])
    if digests := [(run.name, run.labels) for run in runs if run.labels is not None]:
        check_same_index(digests + [(name, Digest.of(index)) for name, index in labels[:1]])
    return [run.sizes for run in runs]


def _look(
    columns: Sequence[RawColumn],
    sources: Sequence[Chunked],
    shuffles: Tasks,
    is_labelled: bool,
    compute: ComputeTasks,
) -> list[_Run]:
    name = f"count-rows-{uuid.uuid4().hex}"
    tasks: Tasks = {}

    def add(function: Callable[..., Any], *arguments: Any) -> Key:
        key = (name, len(tasks))
        tasks[key] = Task(key, function, *arguments)
        return key

    asked = []
    for source in sources:
        shuffled = shuffled_partitions(shuffles, source.keys, last_only=False)
        chunks: list[Key] = []
        if source.sizes is None or shuffled:
            twins = add_reversed_run(shuffles, source.keys, uuid.uuid4().hex)
            pairs = [(own, plain_chunks_of(columns[at])) for at, own in source.picks.items()]
            picks = DataNode(None, pairs)
            pick_labels = source.pick_labels if is_labelled else None
            for number, key in enumerate(source.keys):
                twin = None if twins is None else TaskRef(twins[number])
                chunks.append(add(_see, picks, pick_labels, TaskRef(key), twin))
        asked.append((chunks, {key: add(len, TaskRef(key)) for key in shuffled}))
    found = dict(zip(tasks, compute(tasks), strict=True)) if tasks else {}

    runs = []
    for source, (chunks, lengths) in zip(sources, asked, strict=True):
        first_column = str(columns[next(iter(source.picks))].name)
        seen = [found[key] for key in chunks]
        totals: Counter[str] = Counter()
        for key, length in lengths.items():
            totals[name_of(key)] += found[length]
        digests = [chunk.labels for chunk in seen if chunk.labels is not None]
        runs.append(
            _Run(
                first_column,
                [chunk.n_rows for chunk in seen] or source.sizes or (),
                Digest.joined(digests) if digests else None,
                all(chunk.is_settled for chunk in seen),
                tuple(sorted(totals.values())),
            )
        )
    return runs


def _see(picks: Sequence[tuple[_Step, _Step]], pick_labels: Any, chunk: Any, twin: Any) -> _Seen:
    """Each column is picked from a chunk, and then made plain."""

    def is_same(pick: _Step, plain: _Step) -> bool:
        first, second = (plain(pick(one)) for one in (chunk, twin))
        if isinstance(first, np.ndarray):
            return np.array_equal(first, second, equal_nan=True)
        return bool(first.equals(second))

    labels = None if pick_labels is None else Digest.of(pick_labels(chunk))
    is_settled = twin is chunk or (twin is not None and all(is_same(*own) for own in picks))
    return _Seen(len(picks[0][0](chunk)), labels, is_settled)


def _check_shuffles(runs: Sequence[_Run], held: Sequence[RawColumn]) -> None:
    """Refuse a column whose order is a shuffle's whim, unless all the others share that order."""
    loose = next((run for run in runs if not run.is_settled), None)
    if loose is None:
        return
    # Our shuffles are repeatable, so like ones keep the same rows in the same order.
    route = (loose.sizes, loose.shuffled_rows)
    apart = [run for run in runs if (run.sizes, run.shuffled_rows) != route]
    others = [run.name for run in apart] + [str(column.name) for column in held]
    if others:
        raise _unpaired(loose.name, others[0])


def _unpaired(shuffled: str, other: str) -> InputError:
    return InputError(
        f"The rows of {shuffled!r} can't be paired with those of {other!r}: a Dask shuffle (a "
        "merge, groupby or a sort with ties) leaves them in an order of its own. Take all columns "
        "from one frame after its last such step, as in frame['x'], frame['y']. To add a "
        "column, merge it on a key, or use frame.assign(y=column) if the index is unique."
    )
