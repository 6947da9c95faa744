"""`like` for `pairs`: the columns' grids and the panels' windows come from an earlier tree."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from fsu_dask.errors import InputError
from fsu_dask.jobs.like import Like, opened
from fsu_dask.results.dimensions import Dimensions
from fsu_dask.results.settings import Settings
from fsu_dask.results.trees import Places, is_tree, panels_of
from fsu_dask.stages.solve.kept_sums import FREE_ENDS, SUMS


@dataclass(frozen=True)
class LikeTree:
    wide: Like  # as if one result had all the columns as its axes, with their widest windows
    panels: Mapping[Places, Like]

    @classmethod
    def of(cls, given: Any) -> "LikeTree":
        if not is_tree(tree := opened(given)):
            raise InputError("like must be the whole tree of an earlier call of pairs.")
        panels = {places: Settings.of(ds, "like") for places, ds in panels_of(tree).items()}
        singles = [settings for places, settings in panels.items() if len(places) == 1]
        widest = [
            np.max(
                [one.widths(places.index(k)) for places, one in panels.items() if k in places], 0
            )
            for k in range(len(singles))
        ]
        likes = {places: Like(settings) for places, settings in panels.items()}
        return cls(Like(_side_by_side(singles, widest)), likes)


def _side_by_side(singles: Sequence[Settings], widths: Sequence[np.ndarray]) -> Settings:
    """The Dataset has the columns' coordinates and settings, and its variables have no values."""
    first, coordinates = singles[0].ds, dict[str, xr.Variable]()
    for single, h in zip(singles, widths, strict=True):
        (dim,) = single.dimensions.dims
        coordinates |= {dim: single.ds[dim].variable, f"bandwidth_{dim}": xr.Variable(dim, h)}
    ds = xr.Dataset(dict.fromkeys(first.data_vars, np.nan), coordinates, first.attrs)
    for name in {"extents", FREE_ENDS} & first[SUMS].attrs.keys() if SUMS in first else ():
        ds[SUMS].attrs[name] = [end for single in singles for end in single.ds[SUMS].attrs[name]]
    facts = ("dims", "columns", "kinds", "calendars", "units", "logs")
    each = {fact: tuple(getattr(one.dimensions, fact)[0] for one in singles) for fact in facts}
    return Settings(ds, Dimensions(**each))  # type: ignore[arg-type]
