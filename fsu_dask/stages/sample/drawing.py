"""A random share of the runs of row numbers, which is known without a look at the other rows.

The runs play a knock-out tournament, and one that wins `k` rounds has a key below `2⁻ᵏ`. A share
takes the keys below it. So it is spread evenly, holds every smaller share, and is quick to list.
"""

import math

import numpy as np

from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import entry, item, set_item
from fsu_dask.stages.sample.codes import as_compiled

_ROUNDS = 48


def drawn_numbers(share: float, run: int, first: int, end: int) -> np.ndarray:
    """Those of `range(first, end)` that are in the share, which comes in runs of this length."""
    if share >= 1:
        return np.arange(first, end)
    n_rounds = min(-math.frexp(share)[1], _ROUNDS)
    start, stop = first // run >> n_rounds, (end // run >> n_rounds) + 1
    runs = np.empty(stop - start, np.int64)
    numbers = (
        run * runs[: _list_runs(start, n_rounds, share, runs), None] + np.arange(run)
    ).ravel()
    return numbers[numbers.searchsorted(first) : numbers.searchsorted(end)]


def drawn_rows(codes: np.ndarray, shares: np.ndarray, numbers: np.ndarray, run: int) -> np.ndarray:
    """The places of the rows whose numbers are in the share of their code."""
    rows, codes = np.empty(len(codes) + 1, np.int64), codes.astype(np.int32, copy=False)
    return rows[: _list_rows(as_compiled(codes), shares, as_compiled(numbers), run, rows)]


@inlined
def _chance(number: int, purpose: int) -> int:
    """53 bits that look random."""
    bits = np.uint64(64 * number + purpose + 1)
    for _ in range(3):
        bits *= np.uint64(0x9E3779B97F4A7C15)
        bits ^= bits >> np.uint64(32)
    return np.int64(bits >> np.uint64(11))  # type: ignore[return-value]


@inlined
def _key(run: int, won: int) -> float:
    """It is known to have `won` so many rounds."""
    key = (0.5 + _chance(run, _ROUNDS) * 2.0**-54) / (1 << won)
    while won < _ROUNDS and (run >> won ^ _chance(run >> won + 1, won)) & 1 == 0:
        key, won = key / 2, won + 1
    return key


@in_place
def _list_runs(start: int, n_rounds: int, share: float, runs: np.ndarray) -> int:
    count = 0
    for block in range(start, start + len(runs)):
        winner = block
        for played in range(n_rounds):
            winner = 2 * winner + (_chance(winner, n_rounds - 1 - played) & 1)
        set_item(runs, count, winner)
        count += _key(winner, n_rounds) < share
    return count


@in_place
def _list_rows(
    codes: np.ndarray, shares: np.ndarray, numbers: np.ndarray, run: int, rows: np.ndarray
) -> int:
    count, start, key = 0, -run, 0.0
    for row in range(len(codes)):
        code, number = entry(codes, row), entry(numbers, row)
        if np.uint64(number - start) >= np.uint64(run):
            start, key = number - number % run, _key(number // run, 0)
        if np.uint64(code) < np.uint64(len(shares)):
            set_item(rows, count, row)
            count += key < item(shares, code)
    return count
