"""Whether two pandas indexes, or two sets of xarray coordinates, label the same rows."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fsu_dask.errors import InputError

WORD = 2**64


class OtherLabelsError(Exception):
    """The coordinate `name` differs, and no order of the rows would make it the same."""

    def __init__(self, name: Hashable) -> None:
        self.name = name


def matching_order(
    expected: Mapping[Hashable, Any], found: Mapping[Hashable, Any]
) -> dict[Hashable, np.ndarray | slice]:
    """What `isel` needs to put the coordinates `found` in the order of those `expected`.

    Both map the same names to xarray Variables. Dimensions that agree already are left out.
    """
    order: dict[Hashable, np.ndarray | slice] = {}
    differing = [name for name, own in expected.items() if not _are_equal(own, found[name])]
    for dim in {expected[name].dims[0] for name in differing if expected[name].ndim == 1}:
        names = [name for name, own in expected.items() if own.dims == found[name].dims == (dim,)]
        if names:
            places = _places(*([side[name] for name in names] for side in (expected, found)))
            order |= {} if places is None else {dim: places}
    for name, own in expected.items():
        is_in_doubt = name in differing or order.keys() & set(own.dims)
        if is_in_doubt and not _are_equal(own, found[name].isel(order, missing_dims="ignore")):
            raise OtherLabelsError(name)
    return order


def _are_equal(first: Any, second: Any) -> bool:
    if dict(first.sizes) != dict(second.sizes):
        return False
    return bool(first.equals(second.transpose(*first.dims)))


def _places(expected: list[Any], found: list[Any]) -> np.ndarray | slice | None:
    """Where each expected row is found, if both have the same rows, and each once."""
    import pandas as pd

    sides = [[own.to_numpy() for own in side] for side in (expected, found)]
    # A MultiIndex is several times slower, but it matches None with NaN among objects.
    is_plain = len(expected) == 1 and all(side[0].dtype != object for side in sides)
    wanted, offered = (
        pd.Index(side[0]) if is_plain else pd.MultiIndex.from_arrays(side) for side in sides
    )
    if len(wanted) != len(offered) or not (wanted.is_unique and offered.is_unique):
        return None
    places = offered.get_indexer(wanted)
    if places.min(initial=0) < 0:
        return None
    return slice(None, None, -1) if (np.diff(places) == -1).all() else places


def check_same_index(indexes: Sequence[tuple[str, Any]]) -> None:
    """Refuse pandas indexes, or their digests, that differ. Each comes with the name of its column.

    An index may be no more than a count of rows, so the same labels in another order aren't
    taken as the way to pair them.
    """
    for (first, expected), (name, index) in pairwise(indexes):
        if index.size == expected.size and not index.equals(expected):
            raise InputError(
                f"The index of {name!r} differs from that of {first!r}, so their rows can't be "
                "paired. To pair them by label, put them in one frame, as with pandas.concat([x, "
                "y], axis=1). To pair them by position, pass their .values."
            )


class Digest(NamedTuple):
    """A lazy column's index, in a form that doesn't depend on where its partitions end."""

    size: int
    content: int  # the same in any order
    order: int
    # The first and the last label, if these only count the rows. Dask may start again at zero.
    counted: tuple[int, int] | None

    @classmethod
    def of(cls, index: Any) -> "Digest":
        import pandas as pd

        counted = None
        if len(index) and isinstance(index.dtype, np.dtype) and index.dtype.kind == "i":
            numbers = index.to_numpy()
            if ((np.diff(numbers) == 1) | (numbers[1:] == 0)).all():
                counted = int(numbers[0]), int(numbers[-1])
        if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
            index = index.as_unit("us")
        hashes = pd.util.hash_pandas_object(index, index=False).to_numpy()
        places = np.arange(len(hashes), dtype=np.uint64)
        return cls(len(hashes), int(hashes.sum()), int(hashes @ places), counted)

    @classmethod
    def joined(cls, runs: Iterable["Digest"]) -> "Digest":
        n = content = order = 0
        counted: tuple[int, int] | None = (0, -1)
        for run in (run for run in runs if run.size):
            order += run.order + n * run.content
            n, content = n + run.size, content + run.content
            if counted and run.counted and run.counted[0] in (0, counted[1] + 1):
                counted = 0, run.counted[1]
            else:
                counted = None
        return cls(n, content % WORD, order % WORD, counted)

    def equals(self, other: "Digest") -> bool:
        only_count = all(own.counted and own.counted[0] == 0 for own in (self, other))
        return only_count or (self.content, self.order) == (other.content, other.order)
