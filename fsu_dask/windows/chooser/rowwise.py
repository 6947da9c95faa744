"""Operations on `[set, place]` arrays, in which each set has places of its own."""

import numpy as np

from fsu_dask.simd.compile import in_place
from fsu_dask.simd.lanes import add_entry, entry, item, set_item, stay_rolled


def places_in(ordered: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How many of its set's `ordered` values are at most each of the `values`."""
    places = np.empty(values.shape, np.int64)
    _count_up_to(_as_compiled(ordered), _as_compiled(values), places)
    return places


def _as_compiled(array: np.ndarray) -> np.ndarray:
    return np.array(array, float, order="C", copy=None if array.flags.writeable else True)


@in_place
def _count_up_to(ordered: np.ndarray, values: np.ndarray, places: np.ndarray) -> None:
    """All of a set's searches take each step together, so that none waits for its last load."""
    n, size = values.shape[1], ordered.shape[1]
    for s in range(len(values)):
        length = size
        for i in range(s * n, (s + 1) * n):
            set_item(places, i, 0)
        while length:
            half = length >> 1 if length > 1 else 1
            for i in range(s * n, (s + 1) * n):
                stay_rolled()
                is_past = item(ordered, s * size + entry(places, i) + half - 1) <= item(values, i)
                add_entry(places, i, half * is_past)
            length -= half


def taken(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Places beyond the ends take the values there."""
    n_sets, n = values.shape
    if n_sets == 1:
        return values.take(places, mode="clip")
    return values.take(np.maximum(np.minimum(places, n - 1), 0) + n * np.arange(n_sets)[:, None])


def at_ranks(ordered: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """The ranks may be fractions."""
    whole = np.floor(ranks).astype(np.int64)
    low, high = taken(ordered, whole), taken(ordered, whole + 1)
    return low + (ranks - whole) * (high - low)


def interpolated(x: np.ndarray, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`np.interp` in each set."""
    after = places_in(knots, x)
    low, high = taken(knots, after - 1), taken(knots, after)
    share = np.divide(x - low, high - low, out=np.zeros(x.shape), where=high > low)
    return at_ranks(values, after - 1 + share)


def weighted_quantile(values: np.ndarray, weights: np.ndarray, share: float) -> np.ndarray:
    """`[set, 1]`."""
    order = np.argsort(values, axis=1, kind="stable")
    running = np.cumsum(taken(weights, order), axis=1)
    # A share that falls on a step, as a half often does, must not leave the choice to rounding.
    return taken(values, taken(order, places_in(running, (share - 1e-9) * running[:, -1:])))


def no_steeper_than(slope: float, x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The greatest function below the values that rises and falls no faster."""
    rising = np.minimum.accumulate(values - slope * x, axis=-1) + slope * x
    falling = np.minimum.accumulate((values + slope * x)[..., ::-1], axis=-1)[..., ::-1] - slope * x
    return np.clip(np.minimum(rising, falling), values.min(axis=-1, keepdims=True), values)


def total(values: np.ndarray) -> np.ndarray:
    """`[set, 1]`, over all further axes."""
    return np.add.reduce(values.reshape(len(values), -1), axis=1, keepdims=True)


def counted(places: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    """`[set, size]`: the weights, added up at their places."""
    flat = (places + size * np.arange(len(places))[:, None]).ravel()
    return np.bincount(flat, weights.ravel(), len(places) * size).reshape(-1, size)


def margin(values: np.ndarray, axis: int) -> np.ndarray:
    """From `[set, cell, ..., cell]` to `[set, cell]` along one axis."""
    others = tuple(k for k in range(1, values.ndim) if k != axis + 1)
    return values.sum(axis=others) if others else values


def spread_over(values: np.ndarray, axis: int, n_axes: int) -> np.ndarray:
    """From `[set, cell]` to what broadcasts against `[set, cell, ..., cell]`."""
    return values.reshape((len(values), *(1,) * axis, -1, *(1,) * (n_axes - axis - 1)))


def row_keys(columns: np.ndarray) -> np.ndarray:
    """Equal rows get equal numbers, and others hardly ever."""
    keys = np.zeros(columns.shape[1:], np.uint64)
    for column in columns + 0.0:
        keys ^= (keys >> np.uint64(29)) ^ column.view(np.uint64)
        keys *= np.uint64(0x9E3779B97F4A7C15)
    return keys ^ (keys >> np.uint64(len(columns) + 30))


def count_ties(keys: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Among each set's first keys: the ordered pairs of equal ones, and those that repeat one."""
    places = np.arange(keys.shape[1])
    ordered = np.sort(np.where(places < counts, keys, places.astype(keys.dtype)))
    is_new = np.ones(keys.shape, bool)
    is_new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    return 2.0 * total(places - np.maximum.accumulate(places * is_new, axis=1)), total(~is_new)
