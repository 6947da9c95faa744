"""The points at which a job wants values, and the sets that each is summed for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.inputs import Table
from fsu_dask.inputs.matching import WantedColumn, matched_points
from fsu_dask.inputs.named import has_column
from fsu_dask.inputs.quantities import Conversion
from fsu_dask.inputs.values import chained
from fsu_dask.rows.rows import Rows
from fsu_dask.runtime.parts import n_parts
from fsu_dask.runtime.resources import Resources
from fsu_dask.stages.sample.chunks import Preparation, Sample
from fsu_dask.stages.sample.job import Job

# These go among the variables. No name of a result's can have a slash.
WIDTHS = "bandwidths/axis"  # where they vary
COLUMN = "column/{}"  # the points' own
LABELS = "column/by"  # each point's own set, or -1
_DEALING_COST = 25  # of a point, in the steps of a plain pass
_PAIR_BYTES = 512  # of a point and a set, on their way through a block's tasks


def is_about_points(name: str) -> bool:
    return "/" in name


def _in_blocks(table: Table, preparation: Preparation, resources: Resources) -> Sample:
    """Each block sends a piece to every tile and gets one back, so fewer threads may be faster."""
    if table.arrays is None or not resources.shared_memory:
        return Sample.of_table(table, preparation, resources)
    fewer = replace(resources, n_threads=n_parts(resources, len(table.arrays[0]) * _DEALING_COST))
    return replace(Sample.of_table(table, preparation, fewer), resources=resources)


@dataclass(frozen=True)
class Points:
    table: Table
    source: Sample  # its blocks start with the points' columns, as the user gave them
    sample: Sample  # on the job's axes, with the points that lack a value
    conversions: Sequence[Conversion] = ()  # into the units of the job's columns
    are_rows: bool = False
    # A point is summed for the sets whose codes are its own plus each of these, if there are any.
    set_offsets: np.ndarray | None = None
    are_placed: bool = False  # among the rows

    @classmethod
    def given(cls, job: Job, at: Any, label: str | None = None) -> "Points":
        """They aren't yet `among` the rows, so that a mistake is found before those are read.

        A column that is called `label` holds each point's group.
        """
        axes = [
            WantedColumn(c.name, c.name, scale.kind, c.calendar, c.attrs.get("units"))
            for c, scale in zip(job.table.axes, job.scales, strict=True)
        ]
        names = tuple(axis.name for axis in axes)
        by = label if label and label not in names and has_column(at, label) else None
        table, conversions = matched_points(at, axes, "at", "x", by)
        converters = tuple(map(chained, conversions, (scale.as_float for scale in job.scales)))
        preparation = Preparation(names, len(axes), converters, "keep", by=table.by)
        sample = _in_blocks(table, preparation, job.sample.resources)
        return cls(table, sample, sample, conversions)

    @classmethod
    def of_rows(cls, rows: Rows) -> "Points":
        source = rows.job.sample.prepared(missing="keep", groups=rows.summary.groups)
        return cls(rows.job.table, source, rows.numbered, are_rows=True)

    @property
    def are_labelled(self) -> bool:
        return self.table.by is not None

    @property
    def n_copies(self) -> int:
        return 1 if self.set_offsets is None else len(self.set_offsets)

    def among(self, rows: Rows) -> "Points":
        """The points move onto the rows' axes, and learn their sets."""
        if self.are_placed:
            return self
        if self.are_labelled and rows.job.options.keep_sums and rows.groups is not None:
            raise InputError(
                "With keep_sums, each point needs the sums of all the groups, since later rows may "
                "bring further ones. Give at a table of points without their labels."
            )
        if self.are_rows:
            return self
        survey, offsets = rows.survey, None
        if rows.has_sets and not self.are_labelled:
            offsets = np.arange(survey.n_sets)
        elif rows.series is not None:
            offsets = np.arange(0, survey.n_sets, rows.series.n_groups)
        source = self._in_blocks_for(offsets).prepared(groups=rows.groups)
        boundaries = () if rows.job.model.cumulative else survey.boundaries
        sample = source.prepared(boundaries=boundaries, rotation=survey.rotation)
        return replace(self, source=source, sample=sample, set_offsets=offsets)

    def in_folds(self, rows: Rows, n_folds: int) -> "Points":
        """Points that are `among` the rows get summed for each fold of each of their sets."""
        own = [0] if self.set_offsets is None else self.set_offsets
        offsets = np.add.outer(rows.survey.n_sets * np.arange(n_folds), own).ravel()
        source = self._in_blocks_for(offsets)
        sample = source.prepared(boundaries=rows.survey.boundaries, rotation=rows.survey.rotation)
        return Points(self.table, source, sample, self.conversions, False, offsets, True)

    def wrap_around(self, rows: Rows) -> bool:
        return not self.are_rows and any(b.kind == "periodic" for b in rows.survey.boundaries)

    def columns_in_memory(self) -> dict[str, np.ndarray]:
        """Those of lazy points come from their tasks instead."""
        if (arrays := self.table.arrays) is None:
            return {}
        columns = {COLUMN.format(k): arrays[k] for k in range(len(self.table.axes))}
        if self.are_labelled and (groups := self.source.preparation.groups) and self.table.by:
            columns[LABELS] = groups.codes(self.table.by.of_block(arrays[-1]))
        return columns

    def _in_blocks_for(self, offsets: np.ndarray | None) -> Sample:
        """A block's points, once for each set, must fit in a task."""
        source, arrays = self.source, self.table.arrays
        if offsets is None or arrays is None:
            return source
        size = len(arrays[0]) * len(offsets) * _PAIR_BYTES
        n_blocks = math.ceil(size / source.resources.task_memory)
        if n_blocks <= len(source.blocks):
            return source
        return Sample.of_arrays(arrays, source.preparation, source.resources, n_blocks)
