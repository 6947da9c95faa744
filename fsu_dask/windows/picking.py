"""The previews of sets: some rows of each. Their numbers decide, so chunks don't matter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from fsu_dask.inputs.cubes import Cube, cuts_of
from fsu_dask.inputs.weighing import Weighing, first_numbers
from fsu_dask.rows.flat import flat_job
from fsu_dask.rows.rows import Rows
from fsu_dask.rows.series import some_series
from fsu_dask.runtime.graph import Graph
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.chunks import Chunk, Preparation, Sample, weighty_rows
from fsu_dask.stages.sample.codes import order_by_code
from fsu_dask.stages.sample.digest import Digest
from fsu_dask.stages.sample.drawing import drawn_copies, drawn_numbers, drawn_rows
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

    def candidates(self, chunk: Chunk, share: float, run: int) -> Candidates:
        (first, *others), n_rows = self.box, len(chunk.columns[0])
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

    def candidates(self, chunk: Chunk, share: float, run: int) -> Candidates:
        return slice(None), self.numbers


class Counted(NamedTuple):
    """A block's copies are numbered in turn, and a row has the number of its first."""

    first: int

    def candidates(self, chunk: Chunk, share: float, run: int) -> Candidates:
        assert chunk.counts is not None
        return slice(None), first_numbers(chunk.counts, self.first)


Numbering = Boxed | Listed | Counted  # of a block's rows


class Thinning(NamedTuple):
    """A set that is too large keeps a share of the runs of row numbers."""

    shares: np.ndarray
    run: int
    weighing: Weighing
    firsts: np.ndarray | None = None  # as in `Copies`, if the numberings give places in a series

    @property
    def weighted(self) -> bool:
        return self.weighing.n_given > 0

    def records(self, chunk: Chunk, numbering: Numbering) -> np.ndarray:
        """`[record, field]`, in the order of the sets. A row stands for those of its copies."""
        most = 1.0 if self.weighing.has_counts else self.shares.max()
        some, numbers = numbering.candidates(chunk, most, self.run)
        numbers = numbers if self.firsts is None else self.firsts[numbers]
        chunk = Chunk([column[some] for column in chunk.columns], sets=_sets_of(chunk)[some])
        sets = counted_sets(chunk, self.weighted)
        rows = drawn_rows(sets, self.shares, numbers, self.run, self.weighing.counts(chunk.columns))
        rows = rows[order_by_code(sets[rows], len(self.shares))[0]]
        records = np.empty((len(rows), len(chunk.columns) + 2))
        for field, column in enumerate([*chunk.columns, sets, numbers]):
            records[:, field] = column[rows]
        return records

    def previews(self, records: np.ndarray, model: Model) -> tuple[Previews, np.ndarray]:
        """They come with the codes of their sets. The sizes are estimates."""
        codes, numbers = records[:, _SET].astype(np.int64), records[:, _NUMBER]
        order = order_by_code(codes - (least := codes.min()), codes.max() - least + 1)[0]
        if not ((np.diff(numbers[order]) > 0) | (np.diff(codes[order]) > 0)).all():
            order = np.lexsort([numbers, codes])
        records = records.take(order, axis=0)
        codes, numbers = (records[:, field].astype(np.int64) for field in (_SET, _NUMBER))
        if (counts := self.weighing.counts(list(records.T[:_SET]))) is not None:
            copies, numbers = drawn_copies(codes, self.shares, numbers, self.run, counts)
            records, codes = records.take(copies, axis=0), codes[copies]
        fields = records.T
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        sets, counts = codes[starts], np.diff(starts, append=len(codes))
        runs = numbers // self.run * (self.shares[codes] < 1)
        weights = self.weighing.weights(list(fields[:_SET]))
        weights = np.ones(len(codes)) if weights is None else weights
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
    firsts: np.ndarray | None = None  # as in `Thinning`

    @classmethod
    def of(cls, rows: Rows) -> "Picker":
        weighted, series, survey = rows.job.model.weighted, rows.series, rows.survey
        if series is None:
            return cls._of_table(rows)
        cube, copies = series.cube, series.copies
        if rows.has_sets:
            sample, sizes = rows.numbered, rows.summary.n_weighty
        else:
            sample = flat_job(rows.job, series).sample.prepared(
                missing="keep", boundaries=survey.boundaries, rotation=survey.rotation
            )
            sizes = copies.sizes if copies else np.full(cube.n_series, cube.n_rows)
        run = RUN_WITH_LABELS if series.groups else 2 * RUN
        firsts = copies.firsts if copies else None
        return cls(sample, _in_a_cube(cube, sample), sizes, weighted, run, firsts=firsts)

    @classmethod
    def of_some_series(cls, rows: Rows) -> "Picker":
        """They stand for all those of a cube, and are in this process."""
        assert rows.series is not None
        sample, sizes = some_series(rows.job, rows.survey, rows.series.cube, rows.series.copies)
        graph, block_copies = sample.graph(), list(sample.block_rows or ())
        if rows.series.copies:
            tasks = sample.map(graph, "look", attrgetter("n_block_copies"))
            block_copies = graph.compute(tasks, "bandwidth: look", sample.small)
        numberings = _numberings(sample, block_copies)
        return cls(sample, numberings, sizes, rows.job.model.weighted, RUN_WITH_LABELS)

    @classmethod
    def _of_table(cls, rows: Rows) -> "Picker":
        digest, summary = rows.survey.digest, rows.summary
        known = summary.n_weighty, rows.job.model.weighted, RUN_WITH_LABELS, digest, rows.sorter
        if digest is None or digest.excerpt is None:
            sample = rows.numbered
            if rows.survey.sample.is_prepared and not summary.n_dropped:  # they are clean already
                sample = rows.survey.sample.prepared(groups=summary.groups)
            return cls(sample, _numberings(sample, summary.block_copies), *known)
        sample, numbers = excerpt_as_sample(rows), digest.excerpt.numbers
        numberings = [Listed(numbers[cut]) for cut in cuts_of(sample.block_rows or ())]
        return cls(sample, numberings, *known, 0, None if digest.is_small else rows.numbered)

    def thinning(self, sets: np.ndarray) -> Thinning:
        """Only these sets get a preview."""
        shares = np.zeros(len(self.sizes))
        shares[sets] = preview_shares(self.sizes[sets].clip(1))
        weighing = self.sample.preparation.weighing
        weighing = weighing if weighing.has_counts else Weighing(self.weighted)
        return Thinning(shares, self.run, weighing, self.firsts)

    def tasks(self, graph: Graph, function: Callable[..., Any], *arguments: Any) -> list[TaskRef]:
        """A task `function(chunk, numbering, *arguments)` for each chunk."""
        return self.sample.map_each(graph, "look", function, self.numberings, *arguments)


def excerpt_as_sample(rows: Rows) -> Sample:
    """Its rows have the codes of any sets."""
    digest, groups, sample = rows.survey.digest, rows.summary.groups, rows.survey.sample
    assert digest is not None and digest.excerpt is not None
    (columns, sets, _, weighing), labels = digest.excerpt, sample.preparation.labels
    plain = Preparation(labels, rows.job.model.n_axes, (np.asarray,) * len(labels), "none")
    plain = replace(plain, weighing=weighing, has_product=True)
    if groups is not None:
        columns, plain = [*columns, sets], replace(plain, by=groups.as_column)
    return Sample.of_arrays(columns, plain, sample.resources)


def counted_sets(chunk: Chunk, weighted: bool) -> np.ndarray:
    """Each row's set, or -1 if it has none, no weight, or a missing value."""
    sets, counts = _sets_of(chunk), weighty_rows(chunk.columns, weighted)
    return sets if counts.all() else np.where(counts, sets, -1)


def _sets_of(chunk: Chunk) -> np.ndarray:
    if chunk.sets is not None:
        return chunk.sets
    assert chunk.labels is not None
    return chunk.labels.codes


def starts_of(records: np.ndarray, first_sets: np.ndarray) -> np.ndarray:
    """Where the records of these sets begin, and then their number."""
    return np.append(np.searchsorted(records[:, _SET], first_sets), len(records))


def _numberings(sample: Sample, block_copies: Sequence[int]) -> Sequence[Numbering]:
    if sample.preparation.weighing.has_counts:
        return [Counted(cut.start) for cut in cuts_of(block_copies)]
    return in_a_table(block_copies)


def in_a_table(block_rows: Sequence[int]) -> list[Boxed]:
    return [Boxed([cut], [sum(block_rows)]) for cut in cuts_of(block_rows)]


def _in_a_cube(cube: Cube, flat: Sample) -> list[Boxed]:
    """A row's number is its place in its series. In memory, blocks may end within a step."""
    if not cube.is_lazy:
        return [own._replace(per_number=cube.n_series) for own in in_a_table(flat.block_rows or ())]
    shape, n_along = list(cube.along.values()), len(cube.along)
    return [Boxed(box[:n_along], shape) for box in product(*map(cuts_of, cube.chunks))]
