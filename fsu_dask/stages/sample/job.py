"""From a call's arguments to a job, with the origins and units that keep its sums accurate."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.inputs import Table
from fsu_dask.inputs.containers import Selection
from fsu_dask.inputs.quantities import conversion, unit_text
from fsu_dask.inputs.table import Arguments, Column, paired
from fsu_dask.inputs.values import as_float, chained, kind_of
from fsu_dask.inputs.weighing import Weighing, as_counts, check_total, n_copies
from fsu_dask.runtime.resources import find_resources
from fsu_dask.spec.axes import AxisOptions, check_axes, check_scales
from fsu_dask.spec.kernels import KERNELS
from fsu_dask.spec.kernels.family import Kernel
from fsu_dask.spec.keywords import Options
from fsu_dask.spec.model import Model
from fsu_dask.spec.options import check_options
from fsu_dask.spec.rules import SELECTORS
from fsu_dask.spec.scales import Scale
from fsu_dask.stages.sample.centres import corrected_centres, guessed_centres
from fsu_dask.stages.sample.chunks import Preparation, Sample
from fsu_dask.stages.sample.drawing import rows_of_copies
from fsu_dask.stages.sample.rotation import Rotation
from fsu_dask.stages.sample.scan import Summary

_GLANCE_ROWS = 1024


@dataclass(frozen=True)
class Job:
    table: Table
    sample: Sample
    scales: tuple[Scale, ...]  # of the table's columns
    response_centres: np.ndarray
    options: Options
    requests: Sequence[AxisOptions]  # for each axis of the grid
    model: Model  # before any window is known
    weight_exponent: int = 0  # the weights are taken times two to this power
    rotation: Rotation | None = None  # if it is taken over, and not found from the sample

    @property
    def searches_windows(self) -> bool:
        return any(axis.rule in SELECTORS for axis in self.requests)

    @property
    def looks_for_lingering(self) -> bool:
        """The band of a curve allows for noise that lingers along its axis."""
        model = self.model
        return bool(self.options.confidence and model.n_responses and model.n_axes == 1)

    def asking(self, **changes: Any) -> "Job":
        """The job changes some fields of its model, and of its options for the other names."""
        of_model = {name: changes.pop(name) for name in changes.keys() & vars(self.model).keys()}
        model, options = replace(self.model, **of_model), replace(self.options, **changes)
        return replace(self, model=model, options=options)

    def suited_to(self, summary: Summary) -> "Job":
        """This job, unless its rows turn out to need other centres or another unit of weight."""
        job = self.for_weights_up_to(summary.heaviest)
        ranges = summary.support[self.model.n_axes :][: self.model.n_responses]
        centres = corrected_centres(self.response_centres, ranges)
        if self.table.by or np.array_equal(centres, self.response_centres):  # groups have their own
            return job
        return replace(job, response_centres=centres)

    def for_weights_up_to(self, heaviest: float) -> "Job":
        """Only the weights' ratios matter, and their squares must stay in range."""
        if not heaviest > 0 or 1e-20 < heaviest < 1e20:
            return self
        exponent, (*others, last) = -int(np.frexp(heaviest)[1]), self.sample.preparation.converters
        sample = self.sample.prepared(
            converters=(*others, chained(last, partial(_scaled, exponent)))
        )
        return replace(self, sample=sample, weight_exponent=self.weight_exponent + exponent)


def open_job(x: Any, y: Any, keywords: Mapping[str, Any]) -> Job:
    return job_on(table_of(arguments_of(x, y, keywords), keywords), keywords)


def arguments_of(
    x: Any, y: Any, keywords: Mapping[str, Any], select: Selection | None = None
) -> Arguments:
    widths = None if np.isscalar(given := keywords.get("point_bandwidth")) else given
    weights, by, cluster, counts = map(keywords.get, ("weights", "by", "cluster", "counts"))
    return Arguments.of(x, y, weights, widths, by, "x", select, cluster=cluster, counts=counts)


def table_of(given: Arguments, keywords: Mapping[str, Any]) -> Table:
    in_order = isinstance(keywords.get("at"), str)  # the result follows the rows
    return paired(given, in_order)


def job_on(table: Table, keywords: Mapping[str, Any]) -> Job:
    d = len(table.axes)
    units = [c.attrs.get("units") if c.dtype.kind not in "Mm" else "s" for c in table.axes]
    logs = check_scales(keywords, table.axes)
    units = [None if is_log else own for own, is_log in zip(units, logs, strict=True)]
    options = check_options(keywords, units, regression=bool(table.responses))
    sample, scales, centres = _open_sample(table, options.missing, logs)
    components = [Scale(f"pc{k}") for k in range(d)]
    requests = check_axes(
        keywords, components if options.rotated else scales, options, bool(table.responses)
    )
    kernel = KERNELS[options.kernel]
    if (
        options.point_bandwidth
        or options.neighbors is not None
        or any(request.bandwidth_varies for request in requests)
    ):
        kernel = kernel.for_varying_bandwidths()
    if table.responses and any(request.rule == "plugin" for request in requests):
        raise InputError('bandwidth="plugin" is for densities. For a regression use "cv".')
    model = model_of(options, kernel, d, len(table.responses), table.weighted).weighed(
        table.weighing
    )
    return Job(table, sample, scales, centres, options, requests, model)


def model_of(
    options: Options, kernel: Kernel, n_axes: int, n_responses: int, weighted: bool
) -> Model:
    return Model(
        kernel, options.combine == "additive" and n_axes > 1, n_axes, n_responses, weighted,
        1 if options.degree == "auto" else options.degree, options.ridge, options.lasso,
        options.tolerance,
        limited=n_responses > 0 and options.extrapolate is not True,
        row_widths=bool(options.point_bandwidth),
    )  # fmt: skip


def _open_sample(
    table: Table, missing: str, logs: Sequence[bool]
) -> tuple[Sample, tuple[Scale, ...], np.ndarray]:
    d, n_responses = len(table.axes), len(table.responses)
    labels = tuple(column.name for column in (*table.axes, *table.responses, *table.widths))
    converters: list[Callable[[np.ndarray], np.ndarray]] = [as_float] * len(labels)
    weighing = table.weighing
    converters += [as_counts] * weighing.has_counts + [as_float] * weighing.has_weights
    preparation = Preparation(
        labels + weighing.labels, d, tuple(converters), missing, by=table.by, weighing=weighing
    )
    preparation = replace(preparation, clustered=table.cluster is not None)
    sample = Sample.of_table(table, preparation, find_resources())

    glance = None
    if n_responses or any(column.dtype.kind == "M" for column in table.axes):
        describe = partial(_glance, len(converters), weighing)
        if table.arrays is None:
            sample, glance = sample.peek(describe)
        else:
            glance = describe(table.arrays)
    if glance is None:
        glance = np.zeros((len(labels), 1))
    scales = tuple(map(Scale.of, table.axes, glance[:d, glance.shape[1] // 2], logs))
    converters[:d] = [scale.as_float for scale in scales]
    for column in table.widths:
        converters[d] = _as_lengths(column, scales[0])
    sample = sample.prepared(converters=tuple(converters))
    return sample, scales, guessed_centres(glance[d : d + n_responses])


def _as_lengths(widths: Column, scale: Scale) -> Callable[[np.ndarray], np.ndarray]:
    kind = kind_of(widths.dtype)
    if kind == "datetime" or (kind == "timedelta" and not scale.has_durations):
        wanted = "durations or seconds" if scale.has_durations else "numbers"
        raise InputError(f"point_bandwidth must be {wanted}, but it holds {widths.dtype}.")
    if scale.is_log or not (scale.units and unit_text(widths.unit)):
        return as_float
    return chained(conversion(widths.unit, scale.units, "point_bandwidth", True), as_float)


def _glance(n_columns: int, weighing: Weighing, block: Sequence[np.ndarray]) -> np.ndarray | None:
    """Each column's values in some of the usable rows, sorted."""
    some: slice | np.ndarray = slice(None, None, len(block[0]) // _GLANCE_ROWS + 1)
    if weighing.has_counts:
        counts = as_counts(block[n_columns - weighing.n_given])
        check_total(n := n_copies(counts))
        some = rows_of_copies(counts, np.arange(0, n, n // _GLANCE_ROWS + 1))[0]
    for chosen in (some, slice(None)):
        rows = np.array([as_float(raw[chosen]) for raw in block[:n_columns]])
        usable = np.isfinite(rows).all(axis=0) & rows[n_columns - weighing.n_given :].all(axis=0)
        if usable.any():
            return np.sort(rows[:, usable])
    return None


def _scaled(exponent: int, weights: np.ndarray) -> np.ndarray:
    return np.ldexp(weights, exponent)
