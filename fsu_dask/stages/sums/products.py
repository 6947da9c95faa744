"""The multiplications that give many products of a few factors, each from an earlier one."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

Term = tuple[int, ...]  # the rows that hold its factors, in a table with a row for each value


class Products(NamedTuple):
    steps: np.ndarray  # [step, (the row that it fills, an earlier product's row, a factor's row)]
    rows: list[int]  # of each term
    n_rows: int  # of the whole table


def multiplied_out(
    terms: Sequence[Term], first_free: int, placed: Mapping[Term, int] | None = None
) -> Products:
    """Row 0 holds the empty product. Terms that start alike share those steps.

    A term gets the row in which it is `placed`, or else the next free one.
    """
    filled: dict[Term, int] = {(): 0}
    steps, n_rows, placed = [], first_free, placed or {}
    for term in terms:
        for length in range(1, len(term) + 1):
            if (start := term[:length]) not in filled:
                filled[start] = placed.get(start, n_rows)
                n_rows += start not in placed
                steps.append((filled[start], filled[start[:-1]], start[-1]))
    rows = [filled[term] for term in terms]
    return Products(np.array(steps, np.int64).reshape(-1, 3), rows, n_rows)


def in_first_rows(terms: Sequence[Term], first_free: int) -> Products:
    """Each term gets the row of its own place in the list."""
    return multiplied_out(terms, first_free, {term: row for row, term in enumerate(terms)})
