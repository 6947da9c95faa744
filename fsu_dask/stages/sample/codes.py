"""Passes over the codes of a chunk's labels. NumPy would first copy narrow codes into wide ones."""

import numpy as np

from fsu_dask.inputs.weighing import check_total
from fsu_dask.simd.compile import in_place
from fsu_dask.simd.lanes import entry, item, set_item


def count_codes(codes: np.ndarray, n_codes: int, counts: np.ndarray | None = None) -> np.ndarray:
    """How often each occurs, if the rows have these `counts`."""
    if counts is not None:
        sums = np.bincount(codes.astype(np.intp) + 1, counts, n_codes + 1)[1:]
        check_total(sums.sum())
        return sums.astype(np.int64)
    sizes = np.zeros(n_codes, np.int64)
    _count(as_compiled(codes), sizes)
    return sizes


def order_by_code(codes: np.ndarray, n_codes: int) -> tuple[np.ndarray, np.ndarray]:
    """A stable sort gives the rows in the order of their codes, and where each code's rows start.

    Rows with a negative code are left out.
    """
    starts = np.append(0, np.cumsum(count_codes(codes, n_codes)))
    order = np.empty(starts[-1], np.int64)
    _deal(as_compiled(codes), starts[:-1].copy(), order)
    return order, starts


def ranges_by_code(codes: np.ndarray, n_codes: int, values: np.ndarray) -> np.ndarray:
    """`[code, (low, high)]` of the values."""
    ranges = np.tile([np.inf, -np.inf], (n_codes, 1))
    _widen(as_compiled(codes), _read_only(values), ranges)
    return ranges


def looked_up(codes: np.ndarray, table: np.ndarray, lacking: float) -> np.ndarray:
    """`table[codes]` as floats, with `lacking` for a code that is negative."""
    found = np.empty(len(codes))
    _look_up(as_compiled(codes), np.asarray(table, float).copy(), lacking, found)
    return found


def as_compiled(codes: np.ndarray) -> np.ndarray:
    return _read_only(codes if codes.dtype.kind == "i" else codes.astype(np.int64))


def _read_only(array: np.ndarray) -> np.ndarray:
    """pandas hands out read-only arrays, and Numba would compile each loop for both kinds."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


# Each loop checks its codes, so that input which changes meanwhile reaches no other memory.
@in_place
def _count(codes: np.ndarray, sizes: np.ndarray) -> None:
    for row in range(len(codes)):
        code = entry(codes, row)
        if np.uint64(code) < np.uint64(len(sizes)):
            set_item(sizes, code, entry(sizes, code) + 1)


@in_place
def _deal(codes: np.ndarray, places: np.ndarray, order: np.ndarray) -> None:
    for row in range(len(codes)):
        code = entry(codes, row)
        if np.uint64(code) < np.uint64(len(places)) and entry(places, code) < len(order):
            set_item(order, entry(places, code), row)
            set_item(places, code, entry(places, code) + 1)


@in_place
def _widen(codes: np.ndarray, values: np.ndarray, ranges: np.ndarray) -> None:
    for row in range(len(codes)):
        code, value = entry(codes, row), item(values, row)
        if np.uint64(code) < np.uint64(len(ranges)):
            if value < item(ranges, 2 * code):
                set_item(ranges, 2 * code, value)
            if value > item(ranges, 2 * code + 1):
                set_item(ranges, 2 * code + 1, value)


@in_place
def _look_up(codes: np.ndarray, table: np.ndarray, lacking: float, found: np.ndarray) -> None:
    for row in range(len(codes)):
        code = entry(codes, row)
        set_item(
            found, row, item(table, code) if np.uint64(code) < np.uint64(len(table)) else lacking
        )
