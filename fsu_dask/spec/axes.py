"""The keywords that take one value for all axes, a list with one for each, or a mapping."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, get_args

import numpy as np
import pandas as pd

from fsu_dask.errors import InputError, unknown_name
from fsu_dask.inputs import Column
from fsu_dask.spec.checks import factor, is_integer, one_of
from fsu_dask.spec.durations import is_duration
from fsu_dask.spec.keywords import PER_AXIS, AxisKeywords, BoundaryKind, Options, Rule, ScaleKind
from fsu_dask.spec.rules import NORMAL_REFERENCE, SELECTORS
from fsu_dask.spec.scales import Scale, shown

_OF_GRID_AXES = [name for name in PER_AXIS if name != "scale"]  # that one is of the columns


@dataclass(frozen=True)
class AxisOptions:
    scale: Scale
    bandwidth: np.ndarray | None  # one value, or one per grid point
    rule: str | None
    size: int | None
    coordinates: np.ndarray | None  # in the axis's own type
    low: float | None
    high: float | None
    boundary: str
    adjust: float
    adapts: bool  # the bandwidth was left to us, so it may vary, and the grid may follow it
    finds_bounds: bool  # it is open, unless the rows suggest natural bounds
    has_natural_bounds: bool = False  # those of the result it is like
    inherited_ends: tuple[bool, bool] = (False, False)  # `free_ends` of the result it is like

    @property
    def free_ends(self) -> tuple[bool, bool]:
        """Whether the low and the high end of the grid are left to the rows."""
        if self.coordinates is not None:
            return self.inherited_ends
        has_own_walls = self.boundary == "reflect" and self.low is None and self.high is None
        return self.low is None and not has_own_walls, self.high is None and not has_own_walls

    @property
    def name(self) -> str:
        return self.scale.name

    @property
    def is_circular(self) -> bool:
        """Whether a rule must measure the spread around a circle."""
        return self.boundary == "periodic" and self.rule is not None

    @property
    def needs_preview(self) -> bool:
        return self.rule in SELECTORS or self.is_circular

    @property
    def bandwidth_varies(self) -> bool:
        return self.bandwidth is not None and bool((self.bandwidth != self.bandwidth[0]).any())


def check_scales(keywords: Mapping[str, Any], columns: Sequence[Column]) -> list[bool]:
    """Whether each column is logarithmic. That comes before any rotation."""
    entries = _entries("scale", keywords.get("scale"), [column.name for column in columns])
    kinds = (AxisKeywords.scale if entry is None else entry for entry in entries)
    logs = [one_of("scale", kind, get_args(ScaleKind)) == "log" for kind in kinds]
    for column in compress(columns, logs):
        if column.dtype.kind == "M":
            raise InputError(
                f"Column {column.name!r} holds dates, which have no logarithm. Subtract a start "
                'from them, or name the other axes, as in scale={"price": "log"}.'
            )
    return logs


def check_axes(
    keywords: Mapping[str, Any], scales: Sequence[Scale], options: Options, regression: bool
) -> list[AxisOptions]:
    names = [scale.name for scale in scales]
    entries = [_entries(keyword, keywords.get(keyword), names) for keyword in _OF_GRID_AXES]
    axes = [_axis(options, regression, *own) for own in zip(scales, *entries, strict=True)]
    axes = _adjusted_where_chosen(axes)
    if options.spacing == "quantile" and all(axis.coordinates is not None for axis in axes):
        raise InputError(
            'spacing="quantile" shapes a generated grid. Give grid a number of points.'
        )
    return axes


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def _entries(keyword: str, value: Any, names: Sequence[str]) -> list[Any]:
    if isinstance(value, pd.Series) and all(isinstance(name, str) for name in value.index):
        value = value.to_dict()  # such as `table.std() / 4`
    if isinstance(value, Mapping):
        by_name = {str(name): entry for name, entry in value.items()}
        for name in by_name:
            if name not in names:
                raise unknown_name(f"{keyword} axis", name, names)
        return [by_name.get(name) for name in names]
    if not _is_sequence(value) or _is_one_entry(keyword, value, len(names)):
        return [value] * len(names)
    if len(value) != len(names):
        raise InputError(
            f"{keyword} has {len(value)} entries, but the axes are {', '.join(names)}. "
            "Give one value for all, one entry for each, or a mapping by name."
        )
    return list(value)


def _is_one_entry(keyword: str, value: Any, n_axes: int) -> bool:
    """Whether a sequence is one axis's entry, and not a list of entries."""
    listed = isinstance(value, list | tuple)
    flat = not any(map(_is_sequence, value)) if listed else np.ndim(value) == 1
    if not flat or keyword in ("adjust", "boundary", "scale"):
        return False
    if keyword == "bounds":
        return len(value) == 2
    counts = len(value) == n_axes and all(entry is None or is_integer(entry) for entry in value)
    if n_axes == 1:
        return not (listed and len(value) == 1) or (keyword == "grid" and not counts)
    return keyword == "grid" and not listed and not counts


def _axis(
    options: Options, regression: bool, scale: Scale, bandwidth: Any, adjust: Any, grid: Any,
    bounds: Any, boundary: Any,
) -> AxisOptions:  # fmt: skip
    lengths, rule = _bandwidth(options, regression, scale, bandwidth)
    size, coordinates = _grid(scale, grid)
    if lengths is not None and len(lengths) > 1:
        if options.at:
            raise InputError(
                f"bandwidth of {scale.name!r} has {len(lengths)} values, but with at it takes one. "
                "For windows that vary, use neighbors, or point_bandwidth for one h per row."
            )
        if size not in (None, len(lengths)) or options.grid_total:
            raise InputError(
                f"bandwidth of {scale.name!r} has {len(lengths)} values. Give one, or one for "
                f"each point of a grid of {size or 'that many'}."
            )
        size = len(lengths)
    given = AxisKeywords.boundary if boundary is None else boundary
    kind = one_of("boundary", given, get_args(BoundaryKind))
    low, high = _bounds(scale, bounds)
    adapts = bandwidth is None and rule is not None and not options.point_bandwidth
    finds_bounds = kind == "auto" and adapts and not (regression or options.rotated)
    axis = AxisOptions(
        scale, lengths, rule, size, coordinates, low, high, "open" if kind == "auto" else kind,
        factor("adjust", AxisKeywords.adjust if adjust is None else adjust), adapts,
        finds_bounds and scale.kind != "datetime" and not scale.is_log,
    )  # fmt: skip
    _check_together(axis, options)
    return axis


def _adjusted_where_chosen(axes: list[AxisOptions]) -> list[AxisOptions]:
    """One factor for all the axes leaves those alone whose windows are given."""
    is_for_all = len({axis.adjust for axis in axes}) == 1 and any(axis.rule for axis in axes)
    for axis in axes:
        if axis.adjust != 1 and not (axis.rule or is_for_all):
            raise InputError(
                f"adjust scales windows that are chosen, but those of {axis.name!r} are given. "
                "Leave it out, and give wider or narrower ones."
            )
    return [axis if axis.rule else replace(axis, adjust=1.0) for axis in axes]


def _bandwidth(
    options: Options, regression: bool, scale: Scale, value: Any
) -> tuple[np.ndarray | None, str | None]:
    if value is None:
        if options.point_bandwidth == "abramson":
            return None, NORMAL_REFERENCE
        is_given = (
            options.neighbors or options.point_bandwidth or options.bandwidth_matrix is not None
        )
        return None, None if is_given else "cv" if regression else "plugin"
    is_word = isinstance(value, str) and not any(map(str.isdigit, value))
    if is_word and not (scale.has_durations and is_duration(value)):  # such as "MS"
        return None, one_of("bandwidth", value, get_args(Rule))
    return scale.lengths("bandwidth", value), None


def _grid(scale: Scale, value: Any) -> tuple[int | None, np.ndarray | None]:
    if value is None:
        return None, None
    if is_integer(value) and value > 0:
        return int(value), None
    if not (_is_sequence(value) and len(value)):
        raise InputError(
            f"grid of {scale.name!r} must be a whole number of points, or their coordinates, "
            f"not {shown(value)}."
        )
    coordinates = scale.positions("grid", value)
    return len(coordinates), coordinates


def _bounds(scale: Scale, value: Any) -> tuple[float | None, float | None]:
    if value is None:
        return None, None
    if _is_sequence(value) and len(value) == 2 and not any(map(_is_sequence, value)):
        low, high = (
            None
            if end is None or (isinstance(end, float) and end == unbounded)
            else float(scale.as_float(scale.positions("bounds", [end]))[0])
            for end, unbounded in zip(value, (-np.inf, np.inf), strict=True)
        )
        if low is None or high is None or low < high:
            return low, high
    raise InputError(
        f"bounds of {scale.name!r} must be a pair (low, high) with low below high, "
        f"not {shown(value)}."
    )


def _check_together(axis: AxisOptions, options: Options) -> None:
    if axis.boundary != "open" and options.rotated:
        name = "rotate" if options.rotate else "bandwidth_matrix"
        raise InputError(
            f"{name} mixes the axes, so none of them can have a boundary. Leave out one of the two."
        )
    if axis.boundary == "periodic" and axis.scale.is_log:
        raise InputError(
            f"{axis.name!r} can't be both periodic and logarithmic: its density would differ from "
            "one period to the next. Leave out one of the two."
        )
    if axis.boundary == "periodic" and None in (axis.low, axis.high):
        raise InputError(
            f"The periodic axis {axis.name!r} needs bounds that span one period, such as (0, 24)."
        )
    has_bounds = (axis.low, axis.high) != (None, None)
    if options.at and has_bounds and axis.boundary == "open":
        raise InputError(
            f"bounds shape a generated grid, and with at there is none. Leave out those of "
            f"{axis.name!r}, or give it a boundary."
        )
    if axis.coordinates is not None and has_bounds and axis.boundary == "open":
        raise InputError(
            f"bounds shape a generated grid, but {axis.name!r} has its own coordinates. "
            "Leave out the bounds, or give grid a number of points."
        )
