"""The defaults of an axis that comes round again, such as `time.dayofyear`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fsu_dask.readers.time_fields import TimeField, data_of, first_block
from fsu_dask.runtime.progress import compute

_OF_AN_AXIS = ("boundary", "bounds", "grid")
_GLANCE = 2**20  # rows
_LONGEST_FIRST = ("quarter", "month", "week", "day", "hour", "minute", "second")


class Cycle(NamedTuple):
    values: range
    column: Any
    field: TimeField
    times: Any
    zone: str | None


def visits_as_clusters(
    keywords: Mapping[str, Any], axes: Sequence[str], cycles: Mapping[str, Cycle],
    like: Mapping[Any, Any],
) -> dict[str, Any] | None:  # fmt: skip
    """The `cluster` of a fit that names none: the hours of one date share its weather.

    Taken as independent, they would pass that off as the season's. `like` are a result's attrs.
    """
    if not (own := [cycles[axis] for axis in axes if axis in cycles]):
        return None
    *_, field, times, zone = min(own, key=lambda cycle: _LONGEST_FIRST.index(cycle.field.visit))
    name = f"{field.visit} of {field.column}"
    if not like.get("keep_sums"):
        widths = [_entry(keywords, "bandwidth", axis) for axis in axes]
        are_given = like or keywords.keys() & {"neighbors", "bandwidth_matrix"}
        are_chosen = not are_given and any(h in (None, "cv") for h in widths)
        has_errors = (
            any(map(keywords.get, ("confidence", "standard_error"))) or "confidence" in like
        )
        if not (are_chosen or has_errors):
            return None
        visits = field.visits(first_block(times).ravel()[:_GLANCE], zone)
        visits = visits[~np.isnan(visits)]
        if len(np.unique(visits)) == len(visits):
            return None
    elif like.get("cluster_column") != name:  # parts merge only if all have clusters, or none
        return None
    return {name: field.visits(times, zone)}


def with_cycles(
    keywords: Mapping[str, Any], axes: Sequence[str], cycles: Mapping[str, Cycle]
) -> dict[str, Any]:
    """It is periodic, with a grid point at each value. A keyword has one value, or a mapping."""
    keywords = dict(keywords)
    if keywords.get("rotate") or keywords.keys() & {"like", "bandwidth_matrix"}:
        return keywords
    for axis in (axis for axis in axes if axis in cycles):
        for name, value in _settled(keywords, axis, cycles[axis]).items():
            keywords[name] = {own: _entry(keywords, name, own) for own in axes} | {axis: value}
    return keywords


def _entry(keywords: Mapping[str, Any], name: str, axis: str) -> Any:
    value = keywords.get(name)
    return value.get(axis) if isinstance(value, dict) else value


def _reached(cycle: Cycle) -> range:
    """From the rows' first value to their last: a summer's rows tell nothing of the winter."""
    data = data_of(cycle.column)
    low, high = (np.where(np.isnan(data), end, data) for end in (np.inf, -np.inf))
    if not data.size:
        return cycle.values
    low, high = compute(low.min(), high.max(), stage="fields")
    if low > high or high - low + 2 >= len(cycle.values):  # it lacks only a leap day, say
        return cycle.values
    return range(int(low), int(high) + 1)


def _settled(keywords: Mapping[str, Any], axis: str, of_rows: Cycle) -> dict[str, Any]:
    cycle = of_rows.values
    boundary, bounds, grid = (_entry(keywords, name, axis) for name in _OF_AN_AXIS)
    if boundary not in (None, "auto", "periodic") or _entry(keywords, "scale", axis) == "log":
        return {}
    if boundary == "periodic" and bounds is not None:  # a period of the user's own
        return {}
    periodic = {"boundary": "periodic", "bounds": (cycle.start, cycle.stop)}
    has_other_places = (
        keywords.keys() & {"at", "grid_total"}
        or keywords.get("spacing") == "quantile"
        or isinstance(grid, list)
        or (grid is None and isinstance(_entry(keywords, "bandwidth", axis), list))
    )
    if bounds is None:
        if grid is not None or has_other_places:
            return periodic
        # Parts to come may bring the rest of the cycle.
        return periodic | {
            "grid": np.array(cycle if keywords.get("keep_sums") else _reached(of_rows))
        }
    # Bounds still shape the grid, while the windows reach round.
    low, high = (
        own if end is None else end for end, own in zip(bounds, (cycle[0], cycle[-1]), strict=True)
    )
    if has_other_places or isinstance(low, str) or isinstance(high, str) or not low < high:
        return periodic if bounds == periodic["bounds"] else {}
    values = np.array([value for value in cycle if low <= value <= high])
    if grid is None and len(values) < 2:
        return {}
    return periodic | {"grid": values if grid is None else np.linspace(low, high, grid)}
