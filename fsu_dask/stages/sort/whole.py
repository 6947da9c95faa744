"""Sorting a column that lies in this process, on as many threads as repay it."""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate

import numpy as np

from fsu_dask.runtime.parts import even_slices, n_parts, side_by_side
from fsu_dask.runtime.resources import Resources
from fsu_dask.simd.workspace import aligned

Run = tuple[np.ndarray, np.ndarray | None]  # values, and what is to be sorted along with them
_SORT_COST = 10  # of a value, in the steps of a plain pass
_LEAST_SHARES = 3  # sharing a column sorts each value twice
_SAMPLED_PER_SHARE = 128


def sort_columns(resources: Resources, columns: Sequence[Sequence[Run]]) -> list[Run]:
    """Each column comes in pieces. Those are sorted, and then the shares between some splitters."""
    n_rows = sum(len(values) for values, _ in columns[0])
    cost = _SORT_COST * n_rows * len(columns)
    n_shares = min(n_parts(resources, cost) // len(columns), len(columns[0]))
    if n_shares < _LEAST_SHARES:
        return side_by_side(resources, "sort", [partial(sorted_run, own) for own in columns], cost)

    groups, stride = (
        even_slices(len(columns[0]), n_shares),
        n_rows // (_SAMPLED_PER_SHARE * n_shares),
    )
    calls = []
    for pieces in columns:
        some = np.sort(np.concatenate([values[:: stride + 1] for values, _ in pieces]))
        splitters = some[np.arange(1, n_shares) * len(some) // n_shares]
        room, ends = aligned(n_rows), list(accumulate((len(own) for own, _ in pieces), initial=0))
        calls += [
            partial(_sorted_and_cut, pieces[run], splitters, room[ends[run.start] : ends[run.stop]])
            for run in groups
        ]
    halfway = side_by_side(resources, "sort", calls, cost)

    results, fills = [], []
    for first in range(0, len(halfway), n_shares):
        runs, cuts = zip(*halfway[first : first + n_shares], strict=True)
        like = runs[0][1]
        masses = None if like is None else np.empty((n_rows, *like.shape[1:]))
        results.append((np.empty(n_rows), masses))
        table = np.array(cuts)
        fills += [
            partial(_fill_share, results[-1], runs, table[:, share], table[:, share + 1])
            for share in range(n_shares)
        ]
    side_by_side(resources, "sort", fills, cost)
    return results


def run_of(values: np.ndarray, *masses: np.ndarray) -> Run:
    """Any masses become `[row, mass]`."""
    return values, np.column_stack(masses) if masses else None


def sorted_run(runs: Sequence[Run], out: np.ndarray | None = None) -> Run:
    pieces, masses = zip(*runs, strict=True)
    values = np.concatenate(pieces, out=out)
    if masses[0] is None:
        values.sort()
        return values, None
    order = np.argsort(values)
    values[:] = values[order]
    return values, np.concatenate(masses).take(order, axis=0)


def columns_of(run: Run) -> list[np.ndarray]:
    """This undoes `run_of`."""
    values, masses = run
    return [values] if masses is None else [values, *masses.T]


def sorted_columns(columns: Sequence[np.ndarray]) -> list[np.ndarray]:
    """In the order of the first."""
    return columns_of(sorted_run([run_of(*columns)]))


def sorted_rows(points: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """In the order of the first column."""
    rows = points.take(_nearly_in_order(points[:, 0]), 0, out, "clip")
    if not _rises(rows[:, 0]):
        rows[:] = rows.take(np.argsort(rows[:, 0], kind="stable"), axis=0)
    return rows


def sorted_order(values: np.ndarray) -> np.ndarray:
    """`np.argsort`, for finite values."""
    order = _nearly_in_order(values)
    return order if _rises(ordered := values[order]) else order[np.argsort(ordered, kind="stable")]


def in_first_order(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Undo taking rows in this `order`."""
    restored = np.empty_like(values)
    restored[order] = values
    return restored


def _nearly_in_order(values: np.ndarray) -> np.ndarray:
    """With each value's place for its last bits, a plain sort does for the slower `argsort`."""
    mask = (1 << len(values).bit_length()) - 1
    with np.errstate(over="ignore"):
        keys = (values - values.min(initial=np.inf)).view(np.int64) & ~mask | np.arange(len(values))
    keys.sort()
    return keys & mask


def _rises(values: np.ndarray) -> bool:
    return not (values[1:] < values[:-1]).any()


def _sorted_and_cut(
    pieces: Sequence[Run], splitters: np.ndarray, out: np.ndarray
) -> tuple[Run, np.ndarray]:
    values, weights = sorted_run(pieces, out)
    return (values, weights), np.concatenate(
        [[0], np.searchsorted(values, splitters), [len(values)]]
    )


def _fill_share(whole: Run, runs: Sequence[Run], first: np.ndarray, end: np.ndarray) -> None:
    own = [
        (values[a:b], None if weights is None else weights[a:b])
        for (values, weights), a, b in zip(runs, first.tolist(), end.tolist(), strict=True)
    ]
    (values, weights), place = whole, slice(first.sum(), end.sum())
    _, found = sorted_run(own, values[place])
    if weights is not None:
        weights[place] = found
