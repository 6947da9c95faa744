"""Windows as ranges of cells: the ranges between their ends, and the slabs that they meet."""

import numpy as np

from fsu_dask.simd.compile import in_place
from fsu_dask.simd.lanes import entry, larger, set_item

WHOLE, CUT = 1, 2  # a slab lies inside windows, or one of them ends inside it


def split_at_ends(
    start: np.ndarray, stop: np.ndarray, keep: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The ranges that some window covers, between all the windows' ends and the cuts to `keep`.

    Returns each range's first and end position, and each window's first and end range.
    """
    keep = keep[(keep > start.min()) & (keep < stop.max())]
    places, start, stop = _numbered(start, stop, keep)
    is_cut = np.zeros(len(places), np.bool_)
    is_cut[np.searchsorted(places, keep)] = True
    first, end = np.empty((2, min(len(places), 2 * len(start) + len(keep)) + 1), np.int64)
    n = _split(start, stop, places, is_cut, np.zeros(len(places), np.int64), first, end)
    return first[:n], end[:n], start, stop


def _numbered(
    start: np.ndarray, stop: np.ndarray, keep: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sorted positions that include all of these, and the starts' and stops' places among them."""
    low, high = int(start.min()), int(stop.max())
    # Starts and stops may each lie close together, however wide the windows between them are.
    gap_start, gap_end = int(start.max()) + 1, int(stop.min())
    inside = keep[(keep >= gap_start) & (keep < gap_end)]
    skipped = max(gap_end - gap_start - len(inside), 0)
    if high - low - skipped > 16 * len(start):
        places = np.unique(np.concatenate([start, stop, keep]))
        return places, np.searchsorted(places, start), np.searchsorted(places, stop)
    places = np.arange(low, high + 1 - skipped)
    if skipped:
        places[gap_start - low :][: len(inside)] = inside
        places[gap_start - low + len(inside) :] += skipped
    return places, start - low, stop - (low + skipped)


@in_place
def _split(
    start: np.ndarray,
    stop: np.ndarray,
    places: np.ndarray,
    is_cut: np.ndarray,
    change: np.ndarray,
    first: np.ndarray,
    end: np.ndarray,
) -> int:
    for window in range(len(start)):
        low, high = entry(start, window), entry(stop, window)
        set_item(change, low, entry(change, low) + 1)
        set_item(change, high, entry(change, high) - 1)
        is_cut[np.uint64(low)] = is_cut[np.uint64(high)] = True
    depth, n_begun, n_ended = 0, 0, 0
    for place in range(len(places)):
        set_item(first, n_begun, entry(places, place))
        set_item(end, n_ended, entry(places, place))
        n_ended += is_cut[place] & (depth > 0)
        depth += entry(change, place)
        set_item(change, place, n_begun)
        n_begun += is_cut[place] & (depth > 0)
    for window in range(len(start)):
        set_item(start, window, entry(change, entry(start, window)))
        set_item(stop, window, entry(change, entry(stop, window)))
    return n_begun


@in_place
def mark_slabs(
    edges: np.ndarray, start: np.ndarray, stop: np.ndarray, use: np.ndarray, is_end: np.ndarray
) -> None:
    """Raise the `use` of the slabs between `edges`, and note the edges on which a window ends."""
    first, last, marked_from, marked_to = 0, 0, 0, -1
    for window in range(len(start)):
        low, high = entry(start, window), entry(stop, window)
        while entry(edges, first) > low or entry(edges, first + 1) <= low:
            first += 1 if entry(edges, first) <= low else -1
        while entry(edges, last) >= high or entry(edges, last + 1) < high:
            last += 1 if entry(edges, last) < high else -1
        if first < marked_from or last > marked_to:
            marked_from, marked_to = first, last
            for slab in range(first, last + 1):
                use[slab] = larger(use[slab], WHOLE)
        if entry(edges, first) != low:
            use[first] = CUT
        else:
            is_end[first] = True
        if entry(edges, last + 1) != high:
            use[last] = CUT
        else:
            is_end[last + 1] = True
