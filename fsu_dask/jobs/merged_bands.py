"""The band and the standard errors of a merged result, from what its parts have kept for them."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from fsu_dask.bands.dependence import the_larger
from fsu_dask.bands.folds import FoldSums
from fsu_dask.bands.limits import with_limits
from fsu_dask.bands.lingering import minding_lingering
from fsu_dask.bands.sites import Sites, blockwise
from fsu_dask.bands.stretches import Blocks, regrouped
from fsu_dask.jobs.kept_sums import SharedTerms
from fsu_dask.results.labelling import OF_KEPT_BANDS
from fsu_dask.stages.solve.kept_sums import FOLD_SUMS, FOLD_WEIGHTS, SUMS
from fsu_dask.stages.solve.stretches import STRETCH_TERMS, STRETCHES
from fsu_dask.stages.solve.sums import Sums


def with_merged_band(
    arrays: Mapping[str, Any], terms: SharedTerms, sums: Sequence[Sums], parts: Iterable[xr.Dataset]
) -> dict[str, Any]:
    """The arrays are `[*sets, *places, *their own axes]`. All the parts have all the groups.

    What the parts have kept for a band is among those that come back.
    """
    options, totals, model = terms.options, sums[0].totals, sums[0].channels.model
    if not (options.confidence or terms.jackknife):
        return dict(arrays)
    n_sets, n_places = len(terms.set_dims), len(terms.lead.place_dims)
    sets, after_places = list(range(n_sets)), list(range(n_places, n_places + n_sets))
    variables = {name: np.moveaxis(own, sets, after_places) for name, own in arrays.items()}
    classes = np.zeros((), int) if terms.classes is None else terms.classes
    sites, along_axis, in_clusters, kept = Sites.at(terms.places, classes, n_sets), {}, {}, {}
    if STRETCHES in terms.lead.ds.data_vars:
        blocks = Blocks(sites, model.kernel.reach, tuple(terms.extents[0]))
        kept[STRETCHES] = _joined_stretches(terms, blocks, parts)
        along_axis = minding_lingering(variables, kept[STRETCHES], model, sites)
    if terms.jackknife:
        kept[FOLD_SUMS], kept[FOLD_WEIGHTS] = sums[-2].values, sums[-1].values[..., 0]
        folds = FoldSums(np.moveaxis(kept[FOLD_SUMS], sets, after_places), kept[FOLD_WEIGHTS])
        in_clusters = terms.jackknife.errors(variables, folds, totals, sites)
    variables |= the_larger(along_axis, in_clusters)
    if options.confidence:
        variables = with_limits(variables, options, model, totals, sites)
    return {name: np.moveaxis(own, after_places, sets) for name, own in variables.items()} | kept


def _joined_stretches(terms: SharedTerms, blocks: Blocks, parts: Iterable[xr.Dataset]) -> Any:
    joined = None
    for ds in parts:
        kept = ds[STRETCHES].variable
        kept = kept if "response" in kept.dims else kept.set_dims(["response", *kept.dims])
        kept = kept.transpose(*terms.set_dims, "response", *OF_KEPT_BANDS[STRETCHES])
        (own,) = terms.loaded([kept.data])
        is_weight = np.array(STRETCH_TERMS) == "w"
        own = own * 2.0 ** (is_weight * (terms.exponent - ds[SUMS].attrs["weight_exponent"]))
        both = own if joined is None else np.concatenate([joined, own], axis=-2)
        joined = blockwise(partial(regrouped, blocks), "(s,t)->(n,t)", both, n=own.shape[-2])
    return joined
