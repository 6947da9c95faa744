"""`like`: a job on the grid and the windows of an earlier result, with its settings."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from fsu_dask.errors import InputError, warn
from fsu_dask.inputs.containers import Selection
from fsu_dask.inputs.matching import WantedColumn, conversions_for, select_axes
from fsu_dask.inputs.quantities import unit_text
from fsu_dask.inputs.table import Arguments, Table
from fsu_dask.inputs.values import chained
from fsu_dask.jobs.growing import covering
from fsu_dask.results.growth import KeptAxis
from fsu_dask.results.labelling import with_lists
from fsu_dask.results.lineage import lineage_of_like
from fsu_dask.results.settings import Settings
from fsu_dask.spec.keywords import DECLARED, SHAPES_OF_LIKE
from fsu_dask.spec.options import checked_value
from fsu_dask.stages.sample.job import Job, job_on
from fsu_dask.stages.sample.rotation import Rotation
from fsu_dask.stages.sample.scan import Summary
from fsu_dask.stages.solve.kept_sums import SUMS


@dataclass(frozen=True)
class Like:
    settings: Settings

    @classmethod
    def of(cls, given: Any) -> "Like":
        return cls(Settings.of(opened(given), "like"))

    @property
    def _axes(self) -> list[WantedColumn]:
        return self.settings.dimensions.wanted

    @property
    def select(self) -> Selection:
        return partial(select_axes, self._axes, "x")

    def name(self, given: Arguments) -> None:
        """Columns without names get those of the result."""
        if not given.named and len(given.axes) == len(self._axes):
            for column, axis in zip(given.axes, self._axes, strict=True):
                column.name = axis.name
        names = self.settings.ds.attrs.get("responses", [])
        unnamed = [f"y{r}" for r in range(len(names))] if given.several_responses else ["y"]
        if [column.name for column in given.responses] == unnamed and len(names) == len(unnamed):
            for column, name in zip(given.responses, names, strict=True):
                column.name = name
        if sorted(str(column.name) for column in given.responses) == sorted(names):
            given.responses.sort(key=lambda column: names.index(column.name))

    def keywords(self, given: Mapping[str, Any], regression: bool) -> dict[str, Any]:
        settings, taken = self.settings, self.settings.keywords(regression)
        for name, own in DECLARED.items():
            if own.is_default(value := given.get(name)):
                continue
            if name in SHAPES_OF_LIKE:
                raise InputError(f"like brings its own grid and windows. Leave out {name}.")
            if name in taken and checked_value(name, value) != taken[name]:
                raise InputError(
                    f"{name} is {value!r}, but that of like is {taken[name]!r}. Leave it out."
                )
        rotated = settings.dimensions.transform is not None
        names = settings.dimensions.dims if rotated else settings.dimensions.columns
        grid = {name: settings.coordinates(k) for k, name in enumerate(names)}
        widths = {name: settings.widths(k) for k, name in enumerate(names)}
        taken["scale"] = ["log" if own else "linear" for own in settings.dimensions.logs]
        return {**given, **taken, "grid": grid, "bandwidth": widths, "rotate": rotated}

    def job(self, table: Table, keywords: Mapping[str, Any]) -> Job:
        """`keywords` come from the method above."""
        conversions = conversions_for(table, self._axes, "x", "like")
        axes = list(table.axes)
        for k, (column, axis) in enumerate(zip(axes, self._axes, strict=True)):
            units = column.attrs.get("units") if axis.kind == "number" else None
            if units and axis.units and units != axis.units and not unit_text(column.unit):
                raise InputError(
                    f"Column {column.name!r} is in {units}, but that of like is in {axis.units}. "
                    "Convert it."
                )
            known = {"units": axis.units} if axis.units and axis.kind == "number" else {}
            axes[k] = replace(column, name=axis.name, attrs=column.attrs | known)
        job, own = job_on(replace(table, axes=tuple(axes)), keywords), self.settings.dimensions
        converters = list(job.sample.preparation.converters)
        converters[: len(axes)] = map(chained, conversions, converters)
        job = replace(job, sample=job.sample.prepared(converters=tuple(converters)))
        if self._keeps_sums:
            free = (KeptAxis(self.settings, k).is_free.tolist() for k in range(len(axes)))
            pairs = zip(job.requests, free, strict=True)
            job = replace(job, requests=[replace(a, inherited_ends=tuple(f)) for a, f in pairs])
        if own.origin is not None and own.transform is not None:
            origin = own.origin - [scale.epoch for scale in job.scales]
            return replace(job, rotation=Rotation(origin, own.transform, np.ones(len(origin))))
        requests = []
        for k, request in enumerate(job.requests):
            boundary = self.settings.boundary(k, request.scale.epoch)
            low, high = boundary.bounds
            requests.append(replace(request, boundary=boundary.kind, low=low, high=high))
        return replace(job, requests=requests)

    def covering(self, job: Job, summary: Summary) -> Job:
        """The job from above, on a grid that has grown if its rows need that."""
        return covering(job, self.settings, summary) if self._keeps_sums else job

    def noted_in(self, ds: xr.Dataset) -> xr.Dataset:
        """So that the new part can't be saved in place of the total."""
        return ds.assign_attrs(with_lists(lineage_of_like(self.settings.ds.attrs)))

    @property
    def _keeps_sums(self) -> bool:
        return bool(self.settings.ds.attrs.get("keep_sums")) and SUMS in self.settings.ds


def opened(result: Any) -> Any:
    if isinstance(result, xr.Dataset | xr.DataArray | xr.DataTree):
        return result
    from fsu_dask.store import open_result  # Zarr loads slowly

    return open_result(result)


def warn_if_beside_the_grid(job: Job, summary: Summary) -> None:
    for k, axis in enumerate(job.requests):
        assert axis.coordinates is not None and axis.bandwidth is not None
        z, reach = axis.scale.as_float(axis.coordinates), job.model.kernel.padding * axis.bandwidth
        is_beside = summary.high[k] < (z - reach).min() or summary.low[k] > (z + reach).max()
        if is_beside and axis.boundary == "open":
            warn(
                f"All of {axis.name!r} lies beyond the grid of like. Make the first result with "
                "bounds that cover the rows to come."
            )
