"""`lower` and `upper`, from a band's parts."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fsu_dask.bands.level import tail_chances
from fsu_dask.bands.sites import Sites, blockwise
from fsu_dask.runtime.parts import even_slices, side_by_side
from fsu_dask.runtime.resources import find_resources
from fsu_dask.spec.keywords import Options
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.totals import Totals
from fsu_dask.stages.solve.band_parts import (
    LOWER,
    PARTS,
    UPPER,
)

_NODES = 128  # of a table, at even steps of one over the degrees of freedom
# Cross-validation narrows the windows where noise has made a bump, and a little bias is left too.
_MARGIN = 1.06
_IN_CACHE, _COST = 2**14, 60  # values at a time, and the steps of a plain pass that each takes


@dataclass(frozen=True)
class Quantiles:
    """Those of Student's t, for each class of sets. SciPy takes microseconds for each."""

    logs: np.ndarray  # [class, node]

    @classmethod
    def of(cls, chances: np.ndarray) -> "Quantiles":
        from scipy.special import stdtrit  # SciPy loads slowly

        freedoms = _NODES / np.arange(_NODES + 2).clip(1e-6)
        return cls(np.log(-stdtrit(freedoms, chances[:, None])))

    def __call__(self, classes: np.ndarray, freedoms: np.ndarray | float) -> np.ndarray:
        """Less than one degree of freedom counts as one."""
        places = _NODES / np.fmax(freedoms, 1)
        nodes = np.floor(places)
        first = (classes * self.logs.shape[1] + nodes).astype(np.intp)
        before, after = self.logs.take(first), self.logs.take(first + 1)
        return np.exp(before + (places - nodes) * (after - before))


def with_limits(
    variables: Mapping[str, Any], options: Options, model: Model, totals: Totals, sites: Sites
) -> dict[str, Any]:
    """They take the place of the parts."""
    quantiles = Quantiles.of(tail_chances(options, model, sites))
    classes = sites.beside(sites.classes[..., None] * np.ones(1 if sites.codes is None else (1, 1)))
    parts = [variables[name] for name in PARTS if name in variables]
    if model.n_responses:
        ends = (sites.beside(own) for own in (totals.lows, totals.highs, _widest_reach(totals)))
        function, arrays = _of_a_fit, [variables["estimate"], *parts, *ends, classes]
    else:
        function, arrays = _of_a_density, [variables["density"], *parts, classes[..., 0]]
    signature = ",".join(["()"] * len(arrays)) + "->(),()"
    in_pieces = partial(_in_pieces, partial(function, quantiles), isinstance(parts[0], np.ndarray))
    lower, upper = blockwise(in_pieces, signature, *arrays)
    kept = {name: values for name, values in variables.items() if name not in PARTS}
    return kept | {LOWER: lower, UPPER: upper}


@np.errstate(divide="ignore", invalid="ignore")
def _widest_reach(totals: Totals) -> Any:
    """Where a window's rows can't tell their own noise, the range of all the rows bounds it."""
    return (totals.highs - totals.lows) * (1 + 6 / (totals.sizes[..., None] - 1.0) ** 2)


def _in_pieces(function: Any, on_threads: bool, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    whole = np.broadcast_arrays(*arrays)
    lower, upper = np.empty(whole[0].shape), np.empty(whole[0].shape)
    pieces = even_slices(len(lower), lower.size // _IN_CACHE)

    def fill(run: slice) -> None:
        for piece in pieces[run]:
            lower[piece], upper[piece] = function(*(array[piece] for array in whole))

    if on_threads:
        resources = find_resources()
        runs = [partial(fill, run) for run in even_slices(len(pieces), resources.n_threads)]
        side_by_side(resources, "band", runs, _COST * lower.size)
    else:  # this is a task already, and finding the resources may ask the scheduler
        fill(slice(None))
    return lower, upper


@np.errstate(invalid="ignore", over="ignore")
def _of_a_fit(quantiles: Quantiles, *arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    estimate, centre, error, one_row, freedom, is_whole, least, most, widest, classes = arrays
    # Values that never fall below zero, or never pass one, are amounts or shares.
    is_outcome = is_whole & (most <= least + 1) & ((most > least) | (most <= 1))
    floor = np.where(is_outcome & (most > 1), least, np.where(least >= 0, 0, -np.inf))
    ceiling = np.where(is_outcome, floor + 1, np.where((least >= 0) & (most == 1), 1, np.inf))
    reach = quantiles(classes, freedom) * (_MARGIN * error)
    reach = np.where(
        is_whole & np.isnan(reach), reach, np.fmin(reach, widest * np.fmax(one_row, 1) ** 0.5)
    )
    if is_whole.any():
        normal = quantiles(classes, np.inf)
        centre = np.where(is_whole, centre.clip(floor, ceiling), centre)
        by_mean = (centre - floor) * np.where(is_outcome, ceiling - centre, 1) * one_row
        reach = np.where(is_whole & np.isnan(reach), normal * np.sqrt(by_mean), reach)
        unseen = np.where(is_whole, normal**2 * one_row, 0)
        ends = _for_few_events(centre, reach, unseen, np.where(is_outcome, floor + 0.5, np.nan))
    else:
        ends = centre - reach, centre + reach
    lower, upper = (end.clip(floor, ceiling) for end in ends)
    return np.minimum(lower, estimate), np.maximum(upper, estimate)


@np.errstate(invalid="ignore", over="ignore")
def _of_a_density(quantiles: Quantiles, *arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    density, centre, error, one_row, *freedom, classes = arrays
    normal = quantiles(classes, np.inf)
    reach = error * (quantiles(classes, *freedom) if freedom else normal)
    lower, upper = _for_few_events(centre.clip(0), reach, normal**2 * one_row, np.nan)
    return np.minimum(lower.clip(0), density), np.maximum(upper, density)


def _for_few_events(
    centre: np.ndarray, reach: np.ndarray, unseen: np.ndarray, middle: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Wilson's interval, which allows for so much that chance has left `unseen`.

    Outcomes have the `middle` of their range, and counts NaN. Towards a bound it is too short for
    a single event, so there it goes halfway on to the plain interval.
    """
    is_count = np.isnan(middle)
    scale = np.where(is_count, 1, 1 + unseen)
    shifted = (centre + unseen * np.where(is_count, 0.5, middle)) / scale
    half = np.hypot(reach, unseen / 2) / scale
    lower, upper = shifted - half, shifted + half
    return (
        np.minimum(lower, lower / 2 + (centre - reach) / 2),
        np.maximum(upper, upper / 2 + (centre + reach) / 2),
    )
