"""The bandwidths of a merged result whose sets each have their own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from fsu_dask.errors import InputError
from fsu_dask.results.own_widths import OwnWidths
from fsu_dask.results.settings import Settings
from fsu_dask.stages.solve.kept_sums import TOTALS


def merged_widths(
    parts: Sequence[Settings],
    names: Sequence[str],
    labels: xr.Variable | None,
    codes: Sequence[Any],
) -> OwnWidths | None:
    """A set has its bandwidths from any part that has it, and those must agree.

    Each part's groups have their `codes` among all the `labels`.
    """
    if not any(part.own_widths for part in parts):
        return None
    each = [part.own_widths or OwnWidths.of(part.bandwidths, part.width_dims) for part in parts]
    starts = np.cumsum([0, *(len(own.tables[0]) for own in each)])
    tables = [np.concatenate(along) for along in zip(*(own.tables for own in each), strict=True)]
    every = OwnWidths(tables, xr.Variable("class/", np.arange(starts[-1]))).distinct()
    sizes = {dim: n for dim, n in parts[0].ds[TOTALS].sizes.items() if dim != "total"}
    if labels is not None:
        sizes = dict(labels.sizes) | {dim: n for dim, n in sizes.items() if dim not in labels.dims}
    classes = np.full([*sizes.values()], -1)
    for own, start, places, name in zip(each, starts, codes, names, strict=False):
        shape = sizes if labels is None else sizes | {labels.dims[0]: len(places)}
        found = every.classes.values[start + own.classes.set_dims(shape).transpose(*shape).values]
        known = classes[at := ... if labels is None else places]
        if ((known >= 0) & (known != found)).any():
            raise InputError(
                f"Can't merge {name.replace('Part ', 'part ')} with those before it: they differ "
                "in the bandwidths of a group or series. Make each later part with like, which "
                "takes over the grid, windows and settings."
            )
        classes[at] = found
    return OwnWidths(every.tables, xr.Variable([*sizes], classes))
