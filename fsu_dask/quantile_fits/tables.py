"""The trends and the windows of rows that are held in parts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fsu_dask.quantile_fits.batch import Batch
from fsu_dask.quantile_fits.buckets import LargeSet
from fsu_dask.quantile_fits.parts import Parts, loaded
from fsu_dask.quantile_fits.reader import Answer, Question, Readings, WindowReader
from fsu_dask.quantile_fits.spots import Spots
from fsu_dask.quantile_fits.trend import Trend
from fsu_dask.rows.rows import Rows
from fsu_dask.runtime.parts import even_slices
from fsu_dask.windows.windows import Windows


@dataclass(frozen=True)
class HeldTable:
    rows: Rows
    reader: WindowReader
    parts: Parts

    @cached_property
    def trends(self) -> Sequence[Trend | None]:
        """One for each question."""
        questions, graph, runs = self.reader.questions, self.parts.graph(), self.parts.runs
        if not self.reader.model.degree:
            return [None] * len(questions)
        shared, groups = graph.share(self.reader), self._groups_of_questions
        tasks = [
            graph.add("trend", _trends, shared, run.parts[0], questions[own], len(run.parts))
            for own in groups
            for run in runs
        ]
        found = self.parts.compute(graph, tasks, "trend")
        by_group = (found[at : at + len(runs)] for at in range(0, len(found), len(runs)))
        return [Trend.joined(own) for group in by_group for own in zip(*group, strict=True)]

    @property
    def _groups_of_questions(self) -> list[slice]:
        """Each is a task for each run, so that few runs still keep the threads busy."""
        n_tasks = 2 * self.parts.sample.resources.n_threads if self.parts.runs[0].is_large else 1
        return even_slices(len(self.reader.questions), -(-n_tasks // len(self.parts.runs)))

    def read(
        self, spots: Spots, on_grid: Windows | None, crowds: np.ndarray, levels: np.ndarray
    ) -> Readings:
        """`levels` are the `brackets` of `[slot or 1, response, level, reading]`.

        The `crowds` are about the rows of the window at each slot.
        """
        reader, graph, tasks = self.reader, self.parts.graph(), []
        questions = reader.questions
        readings = Readings.blank(len(crowds), reader, levels.shape[-2])
        asked = list(zip(questions, self.trends, strict=True))
        shared = graph.share(reader), graph.share(spots), graph.share(levels)
        groups = [graph.share(asked[own]) for own in self._groups_of_questions]
        for run in self.parts.runs:
            if run.is_large and len(slots := spots.slots_of(run.first)):
                windows = on_grid and on_grid.members[spots.classes[run.first]]
                large = LargeSet(
                    self.rows, reader, self.parts, run, spots, windows, crowds[slots].mean()
                )
                if large.is_worth_buckets:
                    for question, trend in asked:
                        readings.enter(
                            question, large.answer(question, trend, _of(levels, question, slots))
                        )
                    continue
            tasks += [graph.add("read", _answers, *shared, run.parts[0], own) for own in groups]
        for answers in self.parts.compute(graph, tasks, "windows"):
            for question, answer in answers:
                readings.enter(question, answer)
        return readings


def _of(levels: np.ndarray, question: Question, slots: np.ndarray) -> np.ndarray:
    own = levels[slots if len(levels) > 1 else slice(None), question.response, question.places]
    return own.reshape(len(own), own.shape[1] * own.shape[2], 2)


def _trends(
    reader: WindowReader, part: Batch, questions: Sequence[Question], n_parts: int
) -> list[Trend]:
    each = [reader.trends(rows, questions, n_parts) for rows in loaded(part).pieces()]
    return [Trend.joined(own) for own in zip(*each, strict=True)]


def _answers(
    reader: WindowReader, spots: Spots, levels: np.ndarray, part: Batch,
    asked: Sequence[tuple[Question, Trend | None]],
) -> list[tuple[Question, Answer]]:  # fmt: skip
    found = []
    for rows in loaded(part).pieces(spots.counts[part.first :][: part.n_sets]):
        wanted = spots.wanted(rows.first, rows.first + rows.n_sets)
        for question, trend in asked if len(wanted.slots) else ():
            own = _of(levels, question, wanted.slots)
            found.append((question, reader.answer(rows, question, trend, wanted, own)))
    return found
