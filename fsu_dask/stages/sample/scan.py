"""One pass that counts the rows and finds the extent, the moments and splitters for the sort."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from fsu_dask.errors import InputError
from fsu_dask.inputs.groups import LabelColumn
from fsu_dask.inputs.labels import WORD
from fsu_dask.inputs.weighing import Weighing, check_total, n_copies
from fsu_dask.runtime.graph import Graph
from fsu_dask.simd.columns import extents, scaled_products
from fsu_dask.stages.sample.checksum import checksum_of
from fsu_dask.stages.sample.chunks import Chunk, Sample
from fsu_dask.stages.sample.groups import Groups, find_groups, merge_groups
from fsu_dask.stages.sample.moments import Moments
from fsu_dask.stages.sample.spread import spanning
from fsu_dask.stages.sample.totals import Totals

_FIRST_STRIDE = 8
_PLAIN_COST, _LABELLED_COST = 2, 8  # of a value, in the steps of a plain pass
_UNKNOWN = (np.nan, np.nan)
NEGATIVE_WEIGHTS = "Some weights are negative. They must be zero or positive."
MOST_SPLITTERS = 2**18
FEW_SPLITTERS = 2**14  # enough to bracket the quartiles


@dataclass(frozen=True)
class ScanSettings:
    weighted: bool
    moments: bool = False
    n_splitters: int = 0  # at most, from each chunk
    crossed: bool = False  # the moments include those between axes
    checksum: bool = False
    ranked: bool = False  # the splitters are evenly ranked in their chunk, which takes a sort


@dataclass(frozen=True)
class Summary:
    n: int  # usable rows, with their copies
    n_dropped: int  # rows as they were given, with those that never occurred
    block_rows: tuple[int, ...]  # of each chunk, the dropped ones included
    low: np.ndarray
    high: np.ndarray
    support: np.ndarray  # (low, high) of each axis and response, over the rows of positive weight
    counts: tuple[int, ...]  # those rows in each chunk, with their copies
    weight: float
    squared_weight: float
    moments: Moments | None
    splitters: np.ndarray  # (axis, value): every `stride`-th value or so, sorted
    stride: int
    slack: float  # the variance of a splitter's rank, or infinity if they aren't `ranked`
    usable_rows: tuple[int, ...]  # of each chunk, as they were given
    groups: Groups | None
    powers: np.ndarray  # (Σ x, Σ x²) of each column before any rotation; NaN unless it is positive
    lightest: float  # of the positive weights of single copies
    heaviest: float
    checksum: int  # of the usable rows, or 0 if it wasn't asked for
    n_missing: int  # the dropped rows, with their copies
    block_copies: tuple[int, ...]  # as `Chunk.n_block_copies`

    @property
    def n_given(self) -> int:
        """The usable rows without their copies. The work follows this number."""
        return sum(self.usable_rows) if self.groups is None else int(self.groups.n_given.sum())

    @property
    def skewed(self) -> np.ndarray:
        """Whether each column is positive, with a deviation above its mean. That takes a tail."""
        plain, squares = self.powers.T / max(self.n, 1)
        return np.sqrt(squares / 2) > plain

    @property
    def n_effective(self) -> float:
        return self.weight / self.squared_weight * self.weight

    @property
    def n_given_by_set(self) -> np.ndarray:
        return np.array([self.n_given]) if self.groups is None else self.groups.n_given

    @property
    def n_weighty(self) -> np.ndarray:
        """So many rows of each set have a positive weight."""
        return np.array([sum(self.counts)]) if self.groups is None else self.groups.n_weighty

    def totals(self, centres: np.ndarray) -> Totals:
        """These are of each group, or else of all the rows with these centres."""
        n_responses = len(centres)  # a scan takes a column of bandwidths for one more
        if self.groups is not None:
            return self.groups.totals(n_responses)
        weights, ranges = (
            np.array([self.weight, self.squared_weight]),
            self.support[len(self.low) :],
        )
        return Totals.of(
            np.array(self.n), weights, centres, ranges[:n_responses], self.lightest, self.support[0]
        )

    def of_responses(self, responses: list[int]) -> "Summary":
        """The rows keep only these of their responses."""
        axes, ranges = np.split(self.support, [len(self.low)])
        summary = replace(self, support=np.concatenate([axes, ranges[responses]]))
        if (groups := self.groups) is None:
            return summary
        return replace(summary, groups=replace(groups, ranges=groups.ranges[:, responses]))

    def span(self, axis: int) -> tuple[float, float]:
        low, high = self.support[axis].tolist()
        return low, high

    def checked(self, by: LabelColumn | None = None) -> "Summary":
        """For the summary of all the chunks."""
        if not self.n:
            why = f": all {self.n_missing:,} have missing or infinite values" * bool(self.n_missing)
            why = why or ": all counts are zero" * bool(self.n_dropped)
            raise InputError(f"There are no usable rows{why}. Check the input and its columns.")
        check_total(sum(self.block_copies))
        if not self.weight > 0:
            raise InputError("All weights are zero. At least one must be positive.")
        if by is None or self.groups is None:
            return self
        return replace(self, groups=self.groups.settled(by, self.n))


@np.errstate(over="ignore", invalid="ignore")  # huge weights are rescaled, and scanned again
def summarise(chunk: Chunk, n_axes: int, settings: ScanSettings) -> Summary:
    columns, axes, n_given = chunk.columns, chunk.columns[:n_axes], len(chunk.columns[0])
    found = extents(columns) if chunk.extents is None else chunk.extents
    (low, high), weighing = found[:n_axes, :2].T, _weighing_of(chunk, settings.weighted)
    n = n_weighty = _count_copies(columns, weighing)
    weight = squared_weight = float(n)
    groups, powers = groups_in(chunk, n_axes, settings.weighted), _powers(axes, found, chunk.counts)
    lightest = heaviest = 1.0
    if (weights := weighing.weights(columns)) is not None:
        place, weight = -1 - weighing.has_counts, float(columns[-1].sum())
        if found[place, 0] < 0:
            raise InputError(NEGATIVE_WEIGHTS)
        squared_weight = scaled_products([weights], chunk.counts, np.zeros(1), np.ones(1))[1, 1]
        heaviest = float(found[place, 1])
        if found[place, 0] == 0:
            counted = np.flatnonzero(weights)
            columns = [column[counted] for column in columns]
            found, n_weighty = extents(columns), _count_copies(columns, weighing)
        lightest = float(found[place, 0])
    support, moments = found[: len(columns) - weighing.n_columns, :2], None
    if settings.moments and weight > 0:
        masses = columns[-1] if settings.weighted else None
        moments = Moments.of(columns[:n_axes], masses, found[:n_axes], settings.crossed)
    splitters, stride = np.empty((n_axes, 0)), _FIRST_STRIDE
    if settings.n_splitters:
        while n_given > stride * settings.n_splitters:
            stride *= 2
        splitters = _splitters(axes, stride, settings.ranked)
    slack, n_missing = stride**2 / 6 if settings.ranked else np.inf, chunk.n_dropped
    if n_missing and chunk.block_counts is not None:
        n_missing = n_copies(chunk.block_counts, if_missing=1) - n
    return Summary(
        n, chunk.n_dropped, (n_given + chunk.n_dropped,), low, high, support, (n_weighty,),
        weight, squared_weight, moments, splitters, stride, slack, (n_given,), groups, powers,
        lightest, heaviest, checksum_of(chunk) if settings.checksum else 0, n_missing,
        (chunk.n_block_copies if chunk.n_dropped else n,),
    )  # fmt: skip


def _weighing_of(chunk: Chunk, weighted: bool) -> Weighing:
    return chunk.weighing if chunk.weighing.has_counts else Weighing(weighted)


def _count_copies(columns: Sequence[np.ndarray], weighing: Weighing) -> int:
    counts = weighing.counts(columns)
    return len(columns[0]) if counts is None else n_copies(counts)


def _splitters(axes: Sequence[np.ndarray], stride: int, ranked: bool) -> np.ndarray:
    if not ranked:
        return np.sort([column[::stride] for column in axes])
    first = hash(tuple(axes[0][:4].tolist())) % stride  # so that the chunks' errors cancel
    return np.array([np.sort(column)[first::stride] for column in axes])


def _powers(axes: Sequence[np.ndarray], found: np.ndarray, counts: np.ndarray | None) -> np.ndarray:
    """From `extents`, whose sums are about each column's first value."""
    if not (n := len(axes[0])):
        return np.zeros((len(axes), 2))
    powers = []
    for column, (low, _, plain, squares) in zip(axes, found.tolist(), strict=False):
        first = column.item(0)
        if counts is not None and low > 0:
            sums = scaled_products([column], counts, np.array([first]), np.ones(1))
            n, plain, squares = sums[0, 0], sums[1, 0], sums[1, 1]
        squares += first * (2 * plain + n * first)
        powers.append((plain + n * first, squares) if low > 0 and squares < 1e290 else _UNKNOWN)
    return np.array(powers)


def groups_in(chunk: Chunk, n_axes: int, weighted: bool) -> Groups | None:
    if chunk.labels is None:
        return None
    weighing = _weighing_of(chunk, weighted)
    responses = chunk.columns[n_axes : len(chunk.columns) - weighing.n_columns]
    x = chunk.columns[0] if responses and n_axes == 1 else None
    return find_groups(
        chunk.labels, chunk.lost, responses, weighing.weights(chunk.columns), x, chunk.counts
    )


@np.errstate(over="ignore", invalid="ignore")
def merge_summaries(*parts: Summary) -> Summary:
    n, stride = sum(part.n for part in parts), max(part.stride for part in parts)
    usable_rows = tuple(rows for part in parts for rows in part.usable_rows)
    while sum(usable_rows) > stride * MOST_SPLITTERS:
        stride *= 2
    moments = [part.moments for part in parts if part.moments is not None]
    thinned = [
        part.splitters[:, place % (stride // part.stride) :: stride // part.stride]
        for place, part in enumerate(parts)
        if part.splitters.size
    ]
    found = [part.groups for part in parts if part.groups is not None]
    if (groups := merge_groups(found) if found else None) is not None:
        groups.check_count(n, None, is_whole=False)
    return Summary(
        n,
        sum(part.n_dropped for part in parts),
        tuple(rows for part in parts for rows in part.block_rows),
        np.min([part.low for part in parts], axis=0),
        np.max([part.high for part in parts], axis=0),
        spanning([part.support for part in parts]),
        tuple(count for part in parts for count in part.counts),
        sum(part.weight for part in parts),
        sum(part.squared_weight for part in parts),
        Moments.together(moments) if moments else None,
        np.sort(np.hstack(thinned)) if thinned else parts[0].splitters,
        stride,
        sum(part.slack + stride**2 / 6 * (part.stride < stride) for part in parts),
        usable_rows,
        groups,
        np.sum([part.powers for part in parts], axis=0),
        min(part.lightest for part in parts),
        max(part.heaviest for part in parts),
        sum(part.checksum for part in parts) % WORD,
        sum(part.n_missing for part in parts),
        tuple(n for part in parts for n in part.block_copies),
    )


def add_scan(graph: Graph, sample: Sample, settings: ScanSettings) -> TaskRef:
    parts = sample.map(graph, "scan", summarise, sample.preparation.n_axes, settings)
    return graph.tree("scan-merge", merge_summaries, parts, fan_in=4)[0]


def scan(sample: Sample, settings: ScanSettings) -> tuple[Sample, Summary]:
    """Summarise the sample, and return it ready for further passes."""
    graph, by = sample.graph(), sample.preparation.by
    if sample.resident and len(sample.blocks) <= 4 * sample.resources.n_threads:
        known, runs = (
            (sample.preparation.n_axes, settings),
            sample.runs_for(_PLAIN_COST if by is None else _LABELLED_COST),
        )
        tasks = sample.map_groups(graph, "scan", _keep_and_summarise, *known, groups=runs)
        chunks, parts = zip(*chain(*graph.compute(tasks, "scan", sample.small)), strict=True)
        return sample.holding(chunks), merge_summaries(*parts).checked(by)
    (summary,) = graph.compute([add_scan(graph, sample, settings)], "scan")
    return scanned(sample, summary)


def scanned(sample: Sample, summary: Summary) -> tuple[Sample, Summary]:
    """The sample is ready for further passes, and the summary of all its chunks is checked."""
    by = sample.preparation.by
    sample = replace(sample, block_rows=sample.block_rows or summary.block_rows)
    return sample if summary.n_dropped else sample.prepared(missing="none"), summary.checked(by)


def _keep_and_summarise(chunks: Iterable[Chunk], *arguments: Any) -> list[tuple[Chunk, Summary]]:
    return [(chunk, summarise(chunk, *arguments)) for chunk in chunks]
