"""Kernel sums as a value. Those of different rows add up to those of all the rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fsu_dask.stages.sample.totals import Totals
from fsu_dask.stages.solve.kept_sums import weight_power
from fsu_dask.stages.solve.statistic import Places, Solver
from fsu_dask.stages.sums.centring import recentred
from fsu_dask.stages.sums.channels import KernelChannels


@dataclass(frozen=True)
class Sums:
    """`values[*sets, *places, channel]` may be a Dask array, and then all that follows is lazy."""

    channels: KernelChannels
    values: Any
    totals: Totals  # with the axes of the sets alone

    def __add__(self, other: "Sums") -> "Sums":
        """The two have the same sets and places. They may have different centres."""
        totals = Totals(_by_block(_added_tables, self.totals.table, other.totals.table))
        return replace(self, values=self._about(totals) + other._about(totals), totals=totals)

    def with_weights_times(self, exponent: int) -> "Sums":
        """These are the sums if each row's weight is multiplied by `2 ** exponent`."""
        if not exponent:
            return self
        channels, totals = self.channels, self.totals.with_weights_times(exponent)
        powers = np.array([weight_power(channel, channels.model) for channel in channels.outputs])
        return replace(self, values=np.ldexp(self.values, exponent * powers), totals=totals)

    def finished(
        self, solver: Solver, places: Sequence[Places], classes: np.ndarray | None = None
    ) -> dict[str, Any]:
        """Each variable is `[*sets, *places, *its own axes]`.

        If the sets have `classes`, each of those has the places with its own bandwidths.
        """
        totals = self._beside_places(self.totals)
        codes = np.zeros([1] * totals.ndim, int)
        if classes is not None:
            codes = classes.reshape(*totals.shape[:-1], 1)
        if isinstance(self.values, np.ndarray):
            return _finished_by_class(solver, places, self.values, np.asarray(totals), codes)
        model, variables = self.channels.model, solver.outputs.variables
        widths = [math.prod(variable.shape(model)) for variable in variables]
        finish = partial(_finished_block, solver, places)
        packed, found = _by_block(finish, self.values, totals, codes, width=sum(widths)), {}
        for variable, width, end in zip(variables, widths, np.cumsum(widths), strict=True):
            values, shape = packed[..., end - width : end], variable.shape(model)
            values = values.reshape(*values.shape[:-1], *shape) if shape else values[..., 0]
            found[variable.name] = values.astype(variable.dtype)
        return found

    def _about(self, totals: Totals) -> Any:
        if not self.channels.model.n_responses:
            return self.values
        gaps = self._beside_places(self.totals), self._beside_places(totals)
        return _by_block(partial(_recentred, self.channels), self.values, *gaps)

    def _beside_places(self, totals: Totals) -> Any:
        return totals.beside(self.values.ndim - totals.table.ndim).table


def _added_tables(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (Totals(first) + Totals(second)).table


def _recentred(
    channels: KernelChannels, values: np.ndarray, old: np.ndarray, new: np.ndarray
) -> np.ndarray:
    gaps = Totals(old).centres - Totals(new).centres
    return recentred(values, list(channels.outputs), channels.model, gaps)


def _finished(
    solver: Solver, places: Places, values: np.ndarray, totals: np.ndarray
) -> dict[str, np.ndarray]:
    places = places._replace(sets=values.shape[: values.ndim - 1 - len(places.shape)])
    out = solver.allocate(places.shape)
    if values.size:
        flat = np.require(values, float, ["C", "W"]).reshape(-1, values.shape[-1])
        solver.finish(out, flat, places, Totals(totals))
    return out


def _finished_by_class(
    solver: Solver,
    places: Sequence[Places],
    values: np.ndarray,
    totals: np.ndarray,
    codes: np.ndarray,
) -> dict[str, np.ndarray]:
    if len(used := np.unique(codes)) <= 1:
        return _finished(solver, places[used.max(initial=0)], values, totals)
    out, sets = solver.allocate(values.shape[:-1]), codes.shape[: -1 - len(places[0].shape)]
    for code in used:
        chosen = codes.reshape(sets) == code
        for name, found in _finished(solver, places[code], values[chosen], totals[chosen]).items():
            out[name][chosen] = found
    return out


def _finished_block(
    solver: Solver, places: Sequence[Places], values: np.ndarray, totals: np.ndarray,
    codes: np.ndarray, block_info: Any = None,
) -> np.ndarray:  # fmt: skip
    """The variables of a block lie side by side along the last axis."""
    ends = block_info[0]["array-location"][-1 - len(places[0].shape) : -1]
    within = [own.within([slice(*pair) for pair in ends]) for own in places]
    found = _finished_by_class(solver, within, values, totals, codes)
    columns = [variable.reshape(*values.shape[:-1], -1) for variable in found.values()]
    return np.concatenate(columns, axis=-1, dtype=float)


def _by_block(function: Callable[..., np.ndarray], *arrays: Any, width: int = 0) -> Any:
    """`function` takes whole last axes. Its result is like the first array, or has that `width`."""
    if all(isinstance(array, np.ndarray) for array in arrays):
        return function(*arrays)
    import dask.array as da

    first = da.asarray(arrays[0]).rechunk({-1: -1})
    others = []
    for array in arrays[1:]:
        lengths = zip(array.shape[:-1], first.chunks, strict=False)
        others.append(da.asarray(array).rechunk((*(-1 if n == 1 else c for n, c in lengths), -1)))
    chunks, meta = (*first.chunks[:-1], (width or first.shape[-1],)), np.empty((0,) * first.ndim)
    return da.map_blocks(function, first, *others, chunks=chunks, meta=meta)
