"""The sums that results have kept, as values that add up."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from fsu_dask.bands.jackknife import Jackknife
from fsu_dask.results.labelling import GROUP_SIZES, OF_KEPT_BANDS, SERIES_SIZES, WITHIN_ROWS
from fsu_dask.results.own_widths import OwnWidths
from fsu_dask.results.settings import Settings
from fsu_dask.runtime.schedulers import scheduler
from fsu_dask.spec.kernels import KERNELS
from fsu_dask.spec.keywords import Options
from fsu_dask.spec.options import check_options
from fsu_dask.stages.sample.job import model_of
from fsu_dask.stages.sample.totals import Totals
from fsu_dask.stages.solve.cumulative import CDF, integral_sum
from fsu_dask.stages.solve.kept_sums import FOLD_SUMS, FOLD_WEIGHTS, SUMS, TOTALS, term_names
from fsu_dask.stages.solve.outputs import outputs_at_points
from fsu_dask.stages.solve.statistic import Places, Solver
from fsu_dask.stages.solve.sums import Sums
from fsu_dask.stages.sums.channels import KernelChannels, kernel_sum
from fsu_dask.store.chunks import MAX_CHUNK_BYTES


@dataclass(frozen=True)
class SharedTerms:
    """All the parts' sums are brought to these terms, which are mostly those of the `lead`."""

    lead: Settings
    extents: np.ndarray  # of all the rows: [axis, (low, high)]
    exponent: int  # the weights are taken times two to this power
    typical_width: float  # of all the rows, if each has its own
    own_widths: OwnWidths | None  # if the sets have their own
    loads: bool  # a lazy part is computed when its turn comes

    @classmethod
    def of(
        cls, lead: Settings, parts: Sequence[Settings], own_widths: OwnWidths | None, loads: bool
    ) -> "SharedTerms":
        sums = [part.ds[SUMS] for part in parts]
        ends = np.array([kept.attrs["extents"] for kept in sums]).reshape(len(parts), -1, 2)
        extents = np.stack([ends[..., 0].min(axis=0), ends[..., 1].max(axis=0)], axis=1)
        exponents, typical = np.array([kept.attrs["weight_exponent"] for kept in sums]), np.nan
        if lead.row_widths:
            weights = [float(part.ds[TOTALS].isel(total=0).sum()) for part in parts]
            weights = np.ldexp(weights, exponents.min() - exponents).tolist()
            typical = np.exp(np.average([np.log(p.widths(0)[0]) for p in parts], weights=weights))
        return cls(lead, extents, int(exponents.min()), typical, own_widths, loads)

    @cached_property
    def set_dims(self) -> list[Any]:
        """That of the groups comes first."""
        dims = [dim for dim in self.lead.ds[TOTALS].dims if dim != "total"]
        return sorted(dims, key=lambda dim: dim != self.lead.ds.attrs.get("by"))

    @cached_property
    def sizes_name(self) -> str | None:
        """This coordinate counts each set's rows."""
        ds = self.lead.ds
        names = [GROUP_SIZES] * ("by" in ds.attrs) + [SERIES_SIZES] * ("dim" in ds.attrs)
        return next((name for name in names if name in ds.coords), None)

    @cached_property
    def places(self) -> list[Places]:
        """Each class of sets has them with its bandwidths."""
        if self.own_widths:
            return [self.lead.places(own) for own in zip(*self.own_widths.tables, strict=True)]
        places = self.lead.places()
        if not self.lead.row_widths:
            return [places]
        return [places._replace(widths=[0 * places.widths[0] + self.typical_width])]

    @property
    def classes(self) -> np.ndarray | None:
        own = self.own_widths
        return None if own is None else own.classes.transpose(*self.set_dims).values

    @cached_property
    def options(self) -> Options:
        is_fit = self.lead.ds.attrs["method"] == "regress"
        return check_options(self.lead.keywords(is_fit), [None] * len(self.extents), is_fit)

    @cached_property
    def jackknife(self) -> Jackknife | None:
        if FOLD_SUMS not in self.lead.ds.data_vars:
            return None
        solver = self.solvers[0]
        model, axes = solver.outputs.channels.model, (solver.boundaries, solver.transform)
        return Jackknife.of(model, self.options, self.extents, *axes)

    @cached_property
    def solvers(self) -> list[Solver]:
        """The first finishes the kept sums, and any second one the `cdf`."""
        attrs, d = self.lead.ds.attrs, len(self.extents)
        n_responses, transform = len(attrs.get("responses", ())), self.lead.dimensions.transform
        options, kernel = self.options, KERNELS[self.options.kernel]
        widths = (h for places in self.places for h in places.widths)
        if self.lead.row_widths or any(np.nanmax(h) > np.nanmin(h) for h in widths):
            kernel = kernel.for_varying_bandwidths()
        model = model_of(options, kernel, d, n_responses, bool(attrs["weighted"]))
        model = replace(model, within_rows=bool(attrs.get(WITHIN_ROWS)))
        is_on_a_line = model.within_rows and not self.lead.point_columns
        line = np.sort(self.places[0].points[0]) if is_on_a_line else None
        models = [model, *[replace(model, cumulative=True)] * options.cumulative]
        extents, boundaries = list(map(tuple, self.extents)), [*map(self.lead.boundary, range(d))]
        axes = extents, boundaries, np.eye(d) if transform is None else transform
        return [Solver(outputs_at_points(one, options, 0), *axes, line=line) for one in models]

    def sums_of(self, ds: xr.Dataset) -> list[Sums]:
        """A part has one `Sums` for each of the solvers, and then two for any folds."""
        channels = self.solvers[0].outputs.channels
        sizes, kept, values, *cdf = self._arrays_of(ds, term_names(channels))
        totals = Totals.of_kept(sizes, kept)
        found = [Sums(channels, values, totals), *(self._of_cdf(array, totals) for array in cdf)]
        found += self._of_folds(ds, totals)
        if self.lead.row_widths:  # the sums are as if each bandwidth were the part's typical one
            ratio = self.typical_width / float(ds[f"bandwidth_{self.lead.dimensions.dims[0]}"][0])
            found = [own if own.channels.model.cumulative else _scaled(own, ratio) for own in found]
        exponent = self.exponent - ds[SUMS].attrs["weight_exponent"]
        return [sums.with_weights_times(exponent) for sums in found]

    def _arrays_of(self, ds: xr.Dataset, terms: list[str]) -> Sequence[Any]:
        """These are the sets' sizes, their kept totals, their sums, and any `cdf`."""
        sets, places = self.set_dims, self.lead.place_dims
        kept = ds[TOTALS].variable.transpose(*sets, "total")
        sizes = ds[self.sizes_name].variable if self.sizes_name else 0 * kept[..., 0]
        sums = ds[SUMS] if list(ds.indexes["term"]) == terms else ds[SUMS].sel(term=terms)
        variables = [sizes.transpose(*sets), kept, sums.variable.transpose(*sets, *places, "term")]
        variables += [ds[CDF.name].variable.transpose(*sets, *places) for _ in self.solvers[1:]]
        return self.loaded([variable.data for variable in variables])

    def loaded(self, arrays: Sequence[Any]) -> Sequence[Any]:
        is_lazy = any(map(dask.is_dask_collection, arrays))
        return dask.compute(*arrays, scheduler=scheduler()) if self.loads and is_lazy else arrays

    def _of_folds(self, ds: xr.Dataset, totals: Totals) -> list[Sums]:
        """Their sums and their weights. The folds are a last axis of places."""
        if self.jackknife is None:
            return []
        channels, (fold, term) = self.jackknife.solver.outputs.channels, OF_KEPT_BANDS[FOLD_SUMS]
        kept, sets = ds[FOLD_SUMS].sel({term: term_names(channels)}).variable, self.set_dims
        kept, weights = kept.transpose(*sets, *self.lead.place_dims, fold, term), ds[FOLD_WEIGHTS]
        sums, weights = self.loaded([kept.data, weights.variable.transpose(*sets, fold).data])
        of_weights = KernelChannels(channels.model, [kernel_sum(channels.model, kernel_power=0)])
        return [Sums(channels, sums, totals), Sums(of_weights, weights[..., None], totals)]

    def _of_cdf(self, cdf: Any, totals: Totals) -> Sums:
        channels = self.solvers[1].outputs.channels
        model, weight = channels.model, totals.beside(len(self.lead.place_dims)).weight
        integrals = np.where(weight > 0, cdf, 0) * weight * (model.n_axes if model.additive else 1)
        is_integral = np.array([channel == integral_sum(model) for channel in channels.outputs])
        return Sums(channels, integrals[..., None] * is_integral, totals)


def _scaled(sums: Sums, ratio: float) -> Sums:
    powers = np.array([channel.kernel_power for channel in sums.channels.outputs])
    return replace(sums, values=sums.values * ratio**powers)


class _Part(NamedTuple):
    codes: np.ndarray | None  # of the groups along the first axis of its sums
    sums: list[Sums]

    def on(self, codes: np.ndarray | None) -> list[Sums]:
        """The sums get these rising groups, with zeros for those that they lack."""
        if codes is None or self.codes is None or np.array_equal(codes, self.codes):
            return self.sums
        places = np.full(len(codes), len(self.codes))
        places[np.searchsorted(codes, self.codes)] = np.arange(len(self.codes))
        return [
            Sums(s.channels, _placed(s.values, places), Totals(_placed(s.totals.table, places)))
            for s in self.sums
        ]


def _placed(array: Any, places: np.ndarray) -> Any:
    """The place just beyond the array's first axis holds zeros."""
    padded = np.concatenate([array, np.zeros_like(array[:1])])
    if isinstance(padded, np.ndarray):
        return padded[places]
    # Many small parts must not give as many chunks.
    chunks = {0: array.chunksize[0] if array.numblocks[0] > 1 else "auto"}
    padded = padded.rechunk(chunks, block_size_limit=MAX_CHUNK_BYTES)
    return padded[places].rechunk(chunks, block_size_limit=MAX_CHUNK_BYTES)


def added_up(terms: SharedTerms, parts: Sequence[xr.Dataset], codes: Sequence[Any]) -> list[Sums]:
    """Halves are added on just the groups that they have, so no part grows to the result's size."""

    def total(first: int, end: int) -> _Part:
        if end - first == 1:
            return _Part(codes[first], terms.sums_of(parts[first]))
        left, right = total(first, (first + end) // 2), total((first + end) // 2, end)
        both = None if left.codes is None else np.union1d(left.codes, np.asarray(right.codes))
        return _Part(both, [a + b for a, b in zip(left.on(both), right.on(both), strict=True)])

    whole = total(0, len(parts))
    return whole.on(None if whole.codes is None else np.sort(whole.codes))
