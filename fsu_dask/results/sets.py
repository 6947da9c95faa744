"""The dimensions that groups or series add to a result."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fsu_dask.errors import InputError
from fsu_dask.inputs import integers
from fsu_dask.inputs.cubes import Cube
from fsu_dask.inputs.groups import warn_of_lookalikes
from fsu_dask.results.labelling import (
    CLUSTERED,
    GROUP_SIZES,
    POINT,
    SERIES_SIZES,
    WITHIN_ROWS,
    dimension_names,
    reserved_against_sets,
)
from fsu_dask.results.lineage import LIKE_PARTS, PARTS
from fsu_dask.rows.rows import Rows
from fsu_dask.runtime.parts import in_parts
from fsu_dask.runtime.progress import compute
from fsu_dask.runtime.resources import find_resources
from fsu_dask.spec.keywords import DECLARED
from fsu_dask.stages.sample.totals import Totals
from fsu_dask.version import FORMAT_ATTRIBUTE

# Attributes that describe a column's values, or how a file packs them, and not the result.
_OF_THE_VALUES = (
    *("units", "long_name", "valid_range", "valid_min", "valid_max", "actual_range"),
    *("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"),
    *("unpacked_valid_range", "flag_values", "flag_masks", "flag_meanings"),
    *("least_significant_digit", "precision", "ancillary_variables"),
    *("STATISTICS_MINIMUM", "STATISTICS_MAXIMUM", "STATISTICS_MEAN", "STATISTICS_STDDEV"),
    *("nodata", "nodatavals", "scales", "offsets"),
)
# A result is read by these, so it takes none from its input.
_SETTINGS = (*DECLARED, "responses", "skewed_columns", CLUSTERED, WITHIN_ROWS, PARTS, LIKE_PARTS)

_LOOK_UP_COST = 8  # of a label on a fresh page, in the steps of a plain pass


@dataclass(frozen=True)
class SetLabels:
    """The codes of the sets unfold into these dimensions: the series', and then the groups'."""

    sizes: Mapping[str, int]
    coordinates: dict[str, xr.Variable]
    by: str | None  # names the groups, or the labels of points that each have their own
    taken: Sequence[str]  # no axis may have these names

    @classmethod
    def of(cls, rows: Rows, totals: Totals, codes: Any, reserved: Sequence[str]) -> "SetLabels":
        """If each point was summed for its own set, `codes` tells which."""
        fixed, sizes, coordinates = reserved_against_sets(rows.job.options.rotated), {}, {}
        column, groups = rows.job.table.by, rows.groups if rows.has_sets else None
        if series := rows.series:
            _check_free(series.cube, [*reserved, *fixed])
            sizes, column = {str(d): n for d, n in series.cube.across.items()}, series.cube.by
            counts = totals.sizes.reshape(*sizes.values(), -1).sum(-1) if groups else totals.sizes
            coordinates[SERIES_SIZES] = cls(sizes, {}, None, ()).variable(counts)
        if column is None or groups is None:
            return cls(sizes, coordinates, None, list(sizes))
        warn_of_lookalikes(groups.names)
        axes = [axis.name for axis in rows.job.requests if column.name]  # as when `by` is `x > 0`
        taken = [*reserved, GROUP_SIZES, *axes, *sizes, *coordinates]
        (by,) = dimension_names([column.name or "group"], taken, fixed)
        if codes is not None:
            places = np.where(codes < 0, -1, codes % len(groups)) if series else codes
            coordinates[by] = along_points(labels_at(groups.names, places), rows)
        else:
            sizes[by] = len(groups)
            coordinates[by] = xr.Variable(by, groups.names.to_numpy())
            coordinates[GROUP_SIZES] = xr.Variable([*sizes], totals.sizes.reshape(*sizes.values()))
        return cls(sizes, coordinates, by, [*sizes, by, GROUP_SIZES])

    def variable(
        self, values: Any, further: Sequence[str] = (), places: Sequence[str] = ()
    ) -> xr.Variable:
        """The axes of `values` between those of its `places` and any `further` ones are sets."""
        before, after = values.shape[: len(places)], values.shape[values.ndim - len(further) :]
        shape = (*before, *self.sizes.values(), *after)
        return xr.Variable((*places, *self.sizes, *further), values.reshape(shape))

    def groups_first(self, variable: xr.Variable) -> xr.Variable:
        return variable.transpose(self.by, ...) if self.by in variable.dims else variable


def along_points(values: Any, rows: Rows, attrs: Mapping[str, Any] | None = None) -> xr.Variable:
    """Series that are their own points may each have other values."""
    across = rows.series.cube.across if rows.series and values.ndim > 1 else ()
    return xr.Variable((POINT, *across), values, attrs)


def labels_at(names: pd.Index, codes: Any) -> Any:
    """The labels of points, of which those without a group get NaN, NaT or empty text.

    Beside such a gap, whole numbers that a float can't hold become text.
    """
    values = names.to_numpy()
    is_long = values.dtype.kind in "iu" and integers.is_long(values)
    if isinstance(codes, np.ndarray):
        has_gaps = codes.min(initial=0) < 0
    else:  # only labels that a float can't hold are worth a pass
        has_gaps = not is_long or (codes.size and compute(codes.min(), stage="labels")[0] < 0)
    if has_gaps:
        values = values.astype(str).astype(object) if is_long else values
        lacking = {"O": "", "M": "NaT", "m": "NaT"}.get(values.dtype.kind)
        values = np.append(values, np.nan if lacking is None else np.array(lacking, values.dtype))
    return (
        taken_on_threads(values, codes)
        if isinstance(codes, np.ndarray)
        else codes.map_blocks(values.take, meta=values[:0])
    )


def taken_on_threads(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """`values[codes]`, on as many threads as repay it. Objects would take turns at the lock."""
    if values.dtype.hasobject:
        return values[codes]
    found = np.empty(codes.shape, values.dtype)

    def fill(part: slice) -> None:
        found[part] = values[codes[part]]

    in_parts(find_resources(), "labels", fill, len(codes), _LOOK_UP_COST)
    return found


def _check_free(cube: Cube, taken: list[str]) -> None:
    for dim in cube.across:
        if not isinstance(dim, str) or dim in taken:
            raise InputError(
                f"The dimension {dim!r} can't stay in the result, which needs that name itself. "
                "Rename it."
            )


def with_labels_of(cube: Cube, ds: xr.Dataset) -> xr.Dataset:
    """The result takes the cube's labels, and has its places where the smoothed dimension was."""
    own = [dim for dim in ds["density"].dims if dim not in cube.across]
    at = min(map(cube.dims.index, cube.along))
    others = list(cube.across)
    ds, kept = ds.transpose(*others[:at], *own, *others[at:], ...), cube.kept
    renamed: dict[Hashable, str] = {}
    for name in kept.coords.keys() & {*ds.variables, *ds.dims} - set(others):
        renamed[name] = f"{name}_"
        while renamed[name] in {*kept.variables, *ds.variables}:
            renamed[name] += "_"
    ds = ds.assign_coords(kept.rename(renamed).coords)
    attrs = {name: value for name, value in kept.attrs.items() if name not in _OF_THE_VALUES}
    if "estimate" in ds and "response" not in ds.dims:
        ds["estimate"].attrs = attrs | ds["estimate"].attrs
    if FORMAT_ATTRIBUTE in attrs:  # it is a result itself, whose settings aren't these
        attrs = {}
    attrs = {name: value for name, value in attrs.items() if name not in _SETTINGS}
    ds.attrs = attrs | ds.attrs | {"dim": list(map(str, cube.along)), "other_dims": others}
    return ds
