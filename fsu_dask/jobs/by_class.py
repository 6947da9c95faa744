"""Groups with windows of their own, on a grid. Each class of them is a job of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fsu_dask.estimators.estimating import estimate
from fsu_dask.grid.memory import check_grid_fits
from fsu_dask.grid.smoother import GridSmoother
from fsu_dask.rows.classes import rows_by_class
from fsu_dask.rows.rows import Rows
from fsu_dask.smoother import Estimates, Smoother
from fsu_dask.windows.windows import Windows


@dataclass(frozen=True)
class ClassSmoother:
    """Its estimates are finished, with any robust rounds and the `cdf`."""

    rows: Rows
    windows: Windows
    parts: Sequence[GridSmoother]
    members: Sequence[np.ndarray]  # the sets of each part

    @classmethod
    def of(cls, rows: Rows, windows: Windows) -> "ClassSmoother":
        """Sets without rows join any class, since they have no sums."""
        assert windows.own is not None
        is_filled = rows.summary.n_weighty > 0
        classes = np.where(is_filled, windows.own.classes, windows.own.classes[is_filled.argmax()])
        members = [np.flatnonzero(classes == code) for code in np.unique(classes)]
        each = [windows.own.members[classes[sets[0]]] for sets in members]
        dealt = rows_by_class(rows, members) if len(members) > 1 else [rows]
        parts = list(map(GridSmoother.of, dealt, each))
        result, sizes = sum(p.schedule.result_bytes for p in parts), parts[0].partition.sizes[:-1]
        check_grid_fits(sizes, 0, result, rows.survey.sample, len(classes))
        return cls(rows, windows, parts, members)

    @property
    def n_passes(self) -> int:
        return self.rows.n_passes + self.windows.n_passes + 1

    def finished(self) -> Estimates:
        axis, each = self.rows.job.model.n_axes, map(estimate, self.parts)
        variables: dict[str, Any] = {}
        of_sets: dict[str, Any] = {}
        if self.rows.survey.sample.lazy:
            found, places = list(each), np.argsort(np.concatenate(self.members))
            for name in found[0].variables:
                variables[name] = _joined([own.variables[name] for own in found], places, axis)
            for name in found[0].of_sets:
                of_sets[name] = np.concatenate([own.of_sets[name] for own in found])[places]
        else:  # one class at a time is held twice
            for sets, own in zip(self.members, each, strict=True):
                self._fill(variables, own.variables, sets, axis)
                self._fill(of_sets, own.of_sets, sets, 0)
        return Estimates(variables, self.rows.totals, self.rows, of_sets)

    def _fill(
        self, whole: dict[str, Any], part: Mapping[str, Any], sets: np.ndarray, axis: int
    ) -> None:
        for name, values in part.items():
            shape = *values.shape[:axis], self.rows.survey.n_sets, *values.shape[axis + 1 :]
            if name not in whole:
                whole[name] = np.empty(shape, values.dtype)
            np.moveaxis(whole[name], axis, 0)[sets] = np.moveaxis(values, axis, 0)


def finished(smoother: Smoother | ClassSmoother) -> Estimates:
    return smoother.finished() if isinstance(smoother, ClassSmoother) else estimate(smoother)


def _joined(parts: Sequence[Any], places: np.ndarray, axis: int) -> Any:
    """The parts' sets follow each other along the `axis`. Each set has its place among those."""
    chunks = dict(enumerate(parts[0].chunks[:axis]))
    joined = np.concatenate([part.rechunk(chunks, method="tasks") for part in parts], axis)
    return joined if (np.diff(places) > 0).all() else np.take(joined, places, axis)
