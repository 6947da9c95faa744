"""The previews of sets: some rows of each. Their numbers decide, so chunks don't matter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from fsu_dask.inputs.cubes import Cube, cuts_of
from fsu_dask.rows.flat import flat_job
from fsu_dask.rows.rows import Rows
from fsu_dask.runtime.graph import Graph
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.chunks import Chunk, Preparation, Sample, complete_rows
from fsu_dask.stages.sample.codes import order_by_code
from fsu_dask.stages.sample.digest import Digest
from fsu_dask.stages.sample.drawing import drawn_numbers, drawn_rows
from fsu_dask.stages.sample.excerpt import RUN, RUN_WITH_LABELS, preview_shares
from fsu_dask.stages.sample.preview import Preview
from fsu_dask.stages.sort.sorter import Sorter
from fsu_dask.windows.chooser.batches import Previews

Candidates = tuple[np.ndarray | slice, np.ndarray]  # the rows that may be drawn, and their numbers
_SET, _NUMBER = -2, -1  # the fields of a record, after the row's columns


class Boxed(NamedTuple):
    """A block holds a box of the rows' numbers, and repeats each of them for some series."""

    box: Sequence[slice]
    shape: Sequence[int]
    per_number: int = 1  # so many of those numbers count as one

    def candidates(self, n_rows: int, share: float, run: int) -> Candidates:
        first, *others = self.box
        if not others and self.per_number == 1 and n_rows == first.stop - first.start:
            numbers = drawn_numbers(share, run, first.start, first.stop)
            return numbers - first.start if share < 1 else slice(None), numbers
        numbers = np.zeros(1, np.int64)
        for cut, size in zip(self.box, self.shape, strict=True):
            numbers = np.add.outer(numbers * size, np.arange(cut.start, cut.stop)).ravel()
        numbers = (
            numbers if len(numbers) >= n_rows else numbers.repeat(n_rows // max(len(numbers), 1))
        )
        # Input that changes between passes is refused later on.
        numbers = numbers if len(numbers) == n_rows else np.resize(numbers, n_rows)
        return slice(None), numbers // self.per_number if self.per_number > 1 else numbers


class Listed(NamedTuple):
    numbers: np.ndarray

    def candidates(self, n_rows: int, share: float, run: int) -> Candidates:
        return slice(None), self.numbers


Numbering = Boxed | Listed  # of a block's rows


class Thinning(NamedTuple):
    """A set that is too large keeps a share of the runs of row numbers."""

    shares: np.ndarray
    run: int
    weighted: bool

    def records(self, chunk: Chunk, numbering: Numbering) -> np.ndarray:
        """`[record, field]`, in the order of the sets."""
        some, numbers = numbering.candidates(len(chunk.columns[0]), self.shares.max(), self.run)
        chunk = Chunk([column[some] for column in chunk.columns], sets=_sets_of(chunk)[some])
        sets = counted_sets(chunk, self.weighted)
        rows = drawn_rows(sets, self.shares, numbers, self.run)
        rows = rows[order_by_code(sets[rows], len(self.shares))[0]]
        records = np.empty((len(rows), len(chunk.columns) + 2))
        for field, column in enumerate([*chunk.columns, sets, numbers]):
            records[:, field] = column[rows]
        return records

    def previews(self, records: np.ndarray, model: Model) -> tuple[Previews, np.ndarray]:
        """They come with the codes of their sets. The sizes are estimates."""
        codes, numbers = records[:, _SET].astype(np.int64), records[:, _NUMBER]
        order = order_by_code(codes - (least := codes.min()), codes.max() - least + 1)[0]
        if not (np.diff((keys := codes * (numbers.max() + 1) + numbers)[order]) > 0).all():
            order = np.argsort(keys, kind="stable")
        fields = records.take(order, axis=0).T
        codes = fields[_SET].astype(np.int64)
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        sets, counts = codes[starts], np.diff(starts, append=len(codes))
        runs = fields[_NUMBER].astype(np.int64) // self.run * (self.shares[codes] < 1)
        weights = fields[_SET - 1] if self.weighted else np.ones(len(codes))
        rows = Preview(fields[: model.n_axes], fields[model.response_columns], weights, runs)
        return Previews(rows, counts, np.round(counts / self.shares[sets]).astype(np.int64)), sets


@dataclass(frozen=True)
class Picker:
    sample: Sample  # each row stays in its place, and has a set
    numberings: Sequence[Numbering]  # of the blocks
    sizes: np.ndarray  # of each set, at most
    weighted: bool
    run: int
    digest: Digest | None = None
    sorter: Sorter | None = None  # of the same table
    n_passes: int = 1  # over the input, to read the sample once
    whole: Sample | None = None  # all the rows, if the sample is only an excerpt of them

    @classmethod
    def of(cls, rows: Rows) -> "Picker":
        weighted, series, survey = rows.job.model.weighted, rows.series, rows.survey
        if series is None:
            return cls._of_table(rows)
        cube = series.cube
        if rows.has_sets:
            sample, sizes = rows.numbered, rows.summary.n_weighty
        else:
            sample = flat_job(rows.job, series).sample.prepared(
                missing="keep", boundaries=survey.boundaries, rotation=survey.rotation
            )
            sizes = np.full(cube.n_series, cube.n_rows)
        run = RUN_WITH_LABELS if series.groups else 2 * RUN
        return cls(sample, _in_a_cube(cube, sample), sizes, weighted, run)

    @classmethod
    def _of_table(cls, rows: Rows) -> "Picker":
        digest, summary = rows.survey.digest, rows.summary
        known = summary.n_weighty, rows.job.model.weighted, RUN_WITH_LABELS, digest, rows.sorter
        if digest is None or digest.excerpt is None:
            sample = rows.numbered
            if rows.survey.sample.is_prepared and not summary.n_dropped:  # they are clean already
                sample = rows.survey.sample.prepared(groups=summary.groups)
            return cls(sample, in_a_table(summary.block_rows), *known)
        sample, numbers = excerpt_as_sample(rows), digest.excerpt.numbers
        numberings = [Listed(numbers[cut]) for cut in cuts_of(sample.block_rows or ())]
        return cls(sample, numberings, *known, 0, None if digest.is_small else rows.numbered)

    def thinning(self, sets: np.ndarray) -> Thinning:
        """Only these sets get a preview."""
        shares = np.zeros(len(self.sizes))
        shares[sets] = preview_shares(self.sizes[sets].clip(1))
        return Thinning(shares, self.run, self.weighted)

    def tasks(self, graph: Graph, function: Callable[..., Any], *arguments: Any) -> list[TaskRef]:
        """A task `function(chunk, numbering, *arguments)` for each chunk."""
        return self.sample.map_each(graph, "look", function, self.numberings, *arguments)


def excerpt_as_sample(rows: Rows) -> Sample:
    """Its rows have the codes of any sets."""
    digest, groups, sample = rows.survey.digest, rows.summary.groups, rows.survey.sample
    assert digest is not None and digest.excerpt is not None
    (columns, sets, _), labels = digest.excerpt, sample.preparation.labels
    plain = Preparation(labels, rows.job.model.n_axes, (np.asarray,) * len(labels), "none")
    if groups is not None:
        columns, plain = [*columns, sets], replace(plain, by=groups.as_column)
    return Sample.of_arrays(columns, plain, sample.resources)


def counted_sets(chunk: Chunk, weighted: bool) -> np.ndarray:
    """Each row's set, or -1 if it has none, no weight, or a missing value."""
    sets, counts = _sets_of(chunk), complete_rows(chunk.columns)
    if weighted:
        counts &= chunk.columns[-1] > 0
    return sets if counts.all() else np.where(counts, sets, -1)


def _sets_of(chunk: Chunk) -> np.ndarray:
    if chunk.sets is not None:
        return chunk.sets
    assert chunk.labels is not None
    return chunk.labels.codes


def starts_of(records: np.ndarray, first_sets: np.ndarray) -> np.ndarray:
    """Where the records of these sets begin, and then their number."""
    return np.append(np.searchsorted(records[:, _SET], first_sets), len(records))


def in_a_table(block_rows: Sequence[int]) -> list[Boxed]:
    return [Boxed([cut], [sum(block_rows)]) for cut in cuts_of(block_rows)]


def _in_a_cube(cube: Cube, flat: Sample) -> list[Boxed]:
    """A row's number is its place in its series. In memory, blocks may end within a step."""
    if not cube.is_lazy:
        return [own._replace(per_number=cube.n_series) for own in in_a_table(flat.block_rows or ())]
    shape, n_along = list(cube.along.values()), len(cube.along)
    return [Boxed(box[:n_along], shape) for box in product(*map(cuts_of, cube.chunks))]
