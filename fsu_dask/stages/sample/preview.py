"""A few rows that show where the data lies. They are the same rows under any chunking."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from fsu_dask.runtime.graph import Graph
from fsu_dask.stages.sample.chunks import Chunk
from fsu_dask.stages.sample.drawing import drawn_numbers, rows_of_copies
from fsu_dask.stages.sample.excerpt import PREVIEW_ROWS, RUN, Excerpt, preview_shares
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.survey import Survey


class Preview(NamedTuple):
    axes: np.ndarray  # (axis, row)
    responses: np.ndarray
    weights: np.ndarray  # all positive
    runs: np.ndarray  # rows that followed each other in the input have the same number here


class Previewer:
    """Picks the preview once: from the digest, from rows in this process, or else in a pass.

    A large sample's is drawn as a digest would have it. Others count only rows of positive weight.
    """

    def __init__(self, job: Job, survey: Survey) -> None:
        assert survey.summary is not None
        self.sample, self.summary, self.weighted = survey.sample, survey.summary, job.table.weighted
        self.weighing, self.n_passes, digest = job.table.weighing, 0, survey.digest
        self._rows: np.ndarray | None = None
        self._numbers: np.ndarray | None = None  # of those, if they are drawn
        self._run = None if digest is None or digest.is_small else digest.plan.run
        self._share = preview_shares(np.array([sum(self.summary.counts)]))
        if self._run and self.sample.is_prepared and self.summary.n_dropped:
            self.sample = job.sample.prepared(
                boundaries=survey.boundaries, rotation=survey.rotation
            )
        if digest is not None and digest.excerpt is not None:
            self._take_from(digest.excerpt)

    def preview(self) -> Preview:
        if self._rows is None and self._is_at_hand:
            self._pick_in_place()
        elif self._rows is None:
            self._pick_in_a_pass()
        rows, d = self._rows, self.sample.preparation.n_axes
        assert rows is not None
        own, end = self.weighing.weights(list(rows)), len(rows) - self.weighing.n_columns
        weights = np.ones(rows.shape[1]) if own is None else own
        runs = np.arange(len(weights)) // RUN
        if self._run and self._numbers is not None:
            runs = self._numbers // self._run
        runs = runs * (sum(self.summary.counts) > PREVIEW_ROWS)
        return Preview(rows[:d], rows[d:end], weights, runs)

    def _pick_in_a_pass(self) -> None:
        graph, self.n_passes = self.sample.graph(), 1
        picks = graph.compute(self._add_picks(graph), "bandwidth: look", self.sample.small)
        if self._run:
            self._take_from(Excerpt.joined(picks))
        else:
            self._rows = np.hstack(picks)

    @property
    def _is_at_hand(self) -> bool:
        is_whole = sum(self.summary.counts) == self.summary.n
        return self.sample.is_prepared and is_whole and not self.weighing.has_counts

    def _take_from(self, excerpt: Excerpt) -> None:
        if self._run:
            excerpt = excerpt.drawn(self._share.repeat(len(self.summary.n_weighty)), self._run)
            self._rows, self._numbers = np.array(excerpt.columns), excerpt.numbers
        else:
            places = _among(excerpt.counts, _scattered_places(sum(self.summary.counts)))
            self._rows = np.array([column[places] for column in excerpt.columns])

    def _pick_in_place(self) -> None:
        counts, n_columns = self.summary.counts, len(self.sample.preparation.labels)
        if self._run:
            places = self._numbers = drawn_numbers(self._share[0], self._run, 0, sum(counts))
        else:
            places = _scattered_places(sum(counts))
        pairs = [*zip(self.sample.blocks, _split(places, counts), strict=True)]
        self._rows = np.array(
            [
                np.concatenate([block.value[k][own] for block, own in pairs])
                for k in range(n_columns)
            ]
        )

    def _add_picks(self, graph: Graph) -> list[TaskRef]:
        sample, counts = self.sample, self.summary.counts
        if self._run:
            firsts = np.cumsum([0, *self.summary.block_copies[:-1]]).tolist()
            drawing = self._share, self._run, self.weighted
            return sample.map_each(graph, "look", Excerpt.of, firsts, *drawing)
        places = _scattered_places(sum(counts))
        # A few rows are all taken, wherever a shuffle has put them.
        each = _split(places, counts) if sum(counts) > PREVIEW_ROWS else [places] * len(counts)
        blocks = tuple(block for block, own in zip(sample.blocks, each, strict=True) if len(own))
        each = [own for own in each if len(own)]
        return replace(sample, blocks=blocks).map_each(graph, "look", _pick, each, self.weighted)


def _scattered_places(n_rows: int) -> np.ndarray:
    if n_rows <= PREVIEW_ROWS:
        return np.arange(n_rows)
    # At random, since a stride could fall in step with gridded data, or step over duplicates.
    runs = np.random.default_rng(0).choice(n_rows // RUN, PREVIEW_ROWS // RUN, replace=False)
    return (RUN * np.sort(runs)[:, None] + np.arange(RUN)).ravel()


def _split(places: np.ndarray, counts: Sequence[int]) -> list[np.ndarray]:
    """From rising places among all the rows to those in each chunk."""
    starts = np.cumsum([0, *counts])
    cuts = np.searchsorted(places, starts)
    within = places - starts[:-1].repeat(np.diff(cuts))
    return [within[first:end] for first, end in pairwise(cuts.tolist())]


def _among(counts: np.ndarray | None, places: np.ndarray) -> np.ndarray:
    return places if counts is None else rows_of_copies(counts, places)[0]


def _pick(chunk: Chunk, places: np.ndarray, weighted: bool) -> np.ndarray:
    rows, counts = chunk.rows_with_weight(weighted), chunk.counts
    counts = counts if counts is None or rows is None else counts[rows]
    n = len(chunk.columns[0] if rows is None else rows) if counts is None else counts.sum()
    # A shuffle may deal a chunk fewer rows than it did when they were counted.
    places = _among(counts, places[places < n])
    chosen = places if rows is None else rows[places]
    return np.array([column[chosen] for column in chunk.columns])
