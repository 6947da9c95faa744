"""The bandwidths of a result whose groups or series each have their own."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from fsu_dask.runtime.progress import compute

FOR_OTHERS = "for_other_sets"  # of a bandwidth: what a set gets that the result doesn't have


@dataclass(frozen=True)
class OwnWidths:
    """Sets that have the same bandwidths form a class."""

    tables: Sequence[np.ndarray]  # `[class, place]` along each axis
    classes: xr.Variable  # of each set

    @classmethod
    def of(cls, widths: Sequence[xr.Variable], places: Sequence[Hashable]) -> "OwnWidths":
        """Each axis's `widths` have one of the `places` as a dimension, and those of any sets."""
        keys = xr.Variable((), 0.0)
        for k, (h, dim) in enumerate(zip(widths, places, strict=True)):
            mix = xr.Variable(dim, np.random.default_rng(k).random(h.sizes[dim]))
            keys = keys + (h * mix).sum([dim])
        (found,) = compute(keys.data, stage="bandwidths") if keys.chunks else (keys.data,)
        _, firsts, codes = np.unique(found, return_index=True, return_inverse=True)
        index = np.unravel_index(firsts, keys.shape) if keys.dims else ()
        chosen = {dim: xr.Variable("class/", i) for dim, i in zip(keys.dims, index, strict=True)}
        tables = [
            h.isel(chosen, missing_dims="ignore")
            .set_dims({"class/": len(firsts), dim: h.sizes[dim]})
            .data
            for h, dim in zip(widths, places, strict=True)
        ]
        tables = list(compute(*tables, stage="bandwidths")) if keys.chunks else tables
        return cls(tables, xr.Variable(keys.dims, codes.reshape(keys.shape))).distinct()

    def distinct(self) -> "OwnWidths":
        """No two classes have the same bandwidths, and each has a set."""
        used, codes = np.unique(self.classes.values, return_inverse=True)
        known: dict[bytes, int] = {}
        same = [known.setdefault(b"".join(t[c].tobytes() for t in self.tables), c) for c in used]
        firsts, among = np.unique(same, return_inverse=True)
        classes = self.classes.copy(data=among[codes].reshape(self.classes.shape))
        return OwnWidths([table[firsts] for table in self.tables], classes)

    def coordinate(
        self, k: int, dim: Hashable, like: xr.Variable, attrs: Mapping[str, Any]
    ) -> xr.Variable:
        """It has the order and the chunks of the variable that it is `like`."""
        table, classes = self.tables[k], self.classes
        if like.chunks:
            import dask.array as da

            chunks = like.chunksizes
            codes = da.from_array(classes.values, [chunks[own] for own in classes.dims])
            rows = da.from_array(table, (-1, chunks[dim]))
            sets = tuple(range(codes.ndim))
            values = da.blockwise(
                _rows_of, (*sets, -1), rows, (-2, -1), codes, sets, concatenate=True, meta=table[:0]
            )
        else:
            values = _rows_of(table, classes.values)
        variable = xr.Variable((*classes.dims, dim), values, attrs)
        return variable.transpose(*(own for own in like.dims if own in variable.dims))


def _rows_of(table: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Bandwidths that don't vary along the axis take no memory for each place."""
    if (table == table[:, :1]).all():
        return np.broadcast_to(table[classes, :1], (*classes.shape, table.shape[1]))
    return table[classes]
