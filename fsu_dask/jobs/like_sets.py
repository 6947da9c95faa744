"""`like` a result whose sets have their own windows: each new set finds its own by its labels."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from fsu_dask.inputs.groups import places_among, storable
from fsu_dask.inputs.labels import OtherLabelsError, matching_order
from fsu_dask.results.labelling import SERIES_SIZES
from fsu_dask.rows.rows import Rows


def classes_for(rows: Rows, ds: xr.Dataset, classes: xr.Variable) -> np.ndarray:
    """Each set of the rows gets its class among the result's, or -1 if the result lacks it."""
    sizes = dict(rows.series.cube.across) if rows.series else {}
    places = _places_of_series(rows, ds, classes) if rows.series else {}
    by = ds.attrs.get("by") or "group/"
    if (groups := rows.groups if rows.has_sets else None) is not None:
        sizes[by] = len(groups)
        if by in classes.dims:
            places[by] = places_among(storable(ds.indexes[by]), groups.names)
    if not places.keys() >= set(classes.dims):
        return np.full(int(np.prod([*sizes.values()])), -1)
    padded = classes.pad(dict.fromkeys(classes.dims, (0, 1)), constant_values=-1)
    return padded.isel(places).set_dims(sizes).transpose(*sizes).values.ravel()


def _places_of_series(
    rows: Rows, ds: xr.Dataset, classes: xr.Variable
) -> dict[Hashable, np.ndarray]:
    """Coordinates pair the series as they do in `merge`. Without any, their order does."""
    assert rows.series is not None
    cube, places = rows.series.cube, {}
    for dim in cube.across.keys() & set(classes.dims):
        names = [
            name
            for name, own in cube.kept.coords.items()
            if own.dims == (dim,) and name in ds.coords and name != SERIES_SIZES
        ]
        try:
            order = matching_order(
                *({n: own.variables[n] for n in names} for own in (cube.kept, ds))
            )
            if cube.across[dim] == ds.sizes[dim]:
                places[dim] = np.arange(ds.sizes[dim])[order.get(dim, slice(None))]
        except OtherLabelsError:  # some are new, or some are left out
            known, wanted = (
                pd.MultiIndex.from_arrays([own[n].values for n in names]) for own in (ds, cube.kept)
            )
            places |= {dim: known.get_indexer(wanted)} if known.is_unique else {}
    return places
