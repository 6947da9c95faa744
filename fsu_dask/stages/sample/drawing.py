"""A random share of the runs of row numbers, which is known without a look at the other rows.

The runs play a knock-out tournament, and one that wins `k` rounds has a key below `2⁻ᵏ`. A share
takes the keys below it. So it is spread evenly, holds every smaller share, and is quick to list.
"""

import math

import numpy as np

from fsu_dask.simd.columns import addresses, value_address
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import entry, item, item_at, larger, set_item, smaller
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


def drawn_rows(
    codes: np.ndarray, shares: np.ndarray, numbers: np.ndarray, run: int,
    counts: np.ndarray | None = None,
) -> np.ndarray:  # fmt: skip
    """The places of the rows whose numbers are in the share of their code.

    With `counts`, the numbers are those of the first copies, and any copy may be in the share.
    """
    if counts is not None:
        return drawn_copies(codes, shares, numbers, run, counts, one_each=True)[0]
    rows, codes = np.empty(len(codes) + 1, np.int64), codes.astype(np.int32, copy=False)
    return rows[: _list_rows(as_compiled(codes), shares, as_compiled(numbers), run, rows)]


def drawn_copies(
    codes: np.ndarray, shares: np.ndarray, numbers: np.ndarray, run: int, counts: np.ndarray,
    one_each: bool = False,
) -> np.ndarray:  # fmt: skip
    """The rows and the numbers of the copies in those shares. The others cost no time."""
    columns = codes.astype(np.int32, copy=False), numbers, np.fmax(counts, 0).astype(np.int64)
    rounds, size = (-np.frexp(shares)[1]).clip(0, _ROUNDS).astype(np.int64), len(codes)
    while True:
        latest, found = np.full((len(shares), 2), -1), np.empty((size, 2), np.int64)
        size = _list_copies(
            *map(as_compiled, columns), shares, rounds, run, one_each, latest, found
        )
        if size <= len(found):
            return found[:size].T


def rows_of_copies(counts: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """For each of the rising numbers, the row that has this copy, and the number of its first."""
    found = np.empty((len(numbers), 2), np.int64)
    return found[: _find_copies(addresses([counts]), len(counts), as_compiled(numbers), found)].T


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


@inlined
def _winner(block: int, n_rounds: int) -> int:
    """The one run that wins so many rounds, among those of a block."""
    for played in range(n_rounds):
        block = 2 * block + (_chance(block, n_rounds - 1 - played) & 1)
    return block


@in_place
def _list_runs(start: int, n_rounds: int, share: float, runs: np.ndarray) -> int:
    count = 0
    for block in range(start, start + len(runs)):
        winner = _winner(block, n_rounds)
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


@in_place
def _list_copies(
    codes: np.ndarray, firsts: np.ndarray, counts: np.ndarray, shares: np.ndarray,
    rounds: np.ndarray, run: int, one_each: bool, latest: np.ndarray, found: np.ndarray,
) -> int:  # fmt: skip
    """It counts on when `found` is full. `latest` has each code's last block, and its drawn run."""
    count = 0
    for row in range(len(codes)):
        code, first = entry(codes, row), entry(firsts, row)
        if np.uint64(code) >= np.uint64(len(shares)) or item(shares, code) == 0:
            continue
        end, n_rounds, before = first + entry(counts, row), entry(rounds, code), count
        for block in range(first // run >> n_rounds, ((end - 1) // run >> n_rounds) + 1):
            if block != entry(latest, 2 * code):
                winner = _winner(block, n_rounds)
                is_drawn = _key(winner, n_rounds) < item(shares, code)
                set_item(latest, 2 * code, block)
                set_item(latest, 2 * code + 1, run * winner if is_drawn else -run)
            start = entry(latest, 2 * code + 1)
            for number in range(larger(start, first), smaller(start + run, end)):
                if count < len(found):
                    set_item(found, 2 * count, row)
                    set_item(found, 2 * count + 1, number)
                count += 1
            if one_each and count > before:
                count = before + 1
                break
    return count


@in_place
def _find_copies(counts: np.ndarray, n: int, numbers: np.ndarray, found: np.ndarray) -> int:
    first, count = 0, 0
    for row in range(n):
        own = item_at(value_address(counts, 0, row))
        end = first + (int(own) if own > 0 else 0)
        while count < len(numbers) and entry(numbers, count) < end:
            set_item(found, 2 * count, row)
            set_item(found, 2 * count + 1, first)
            count += 1
        first = end
    return count
