"""The kernel's integral at scattered points.

The points are halved again and again. A row that lies below all the windows of a half counts in
full, and one above them not at all. The rest are swept, with a few points as a grid of their own,
or else summed directly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fsu_dask.inputs.weighing import Weighing
from fsu_dask.points.sums.summing import Arranged, places_of
from fsu_dask.points.sums.views import Probes
from fsu_dask.runtime.resources import Resources
from fsu_dask.simd.workspace import Workspace
from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.kernels import KERNELS
from fsu_dask.spec.kernels.family import Kernel
from fsu_dask.spec.keywords import Options
from fsu_dask.spec.model import Model
from fsu_dask.stages.partition.cells import partition_axis
from fsu_dask.stages.partition.pieces import window_centres
from fsu_dask.stages.sample.codes import order_by_code
from fsu_dask.stages.solve.outputs import outputs_of
from fsu_dask.stages.sweep.within_task import TaskSummer

_GRID_SIDES = {1: 2048, 2: 64}  # points that are swept together, by the number of axes
_LEAST_SWEPT = 2**18  # pairs of a point and a row
_FEW_POINTS, _PAIRS_AT_ONCE = 16, 2**15
_MOST_PAIRS_OF_A_SET = 2**16  # that is summed along with others


@dataclass(frozen=True)
class CumulativeSummer:
    """Its rows are `[column, row]`: the axes, the weights, the sets, and any numbers."""

    model: Model
    boundaries: Sequence[Boundary]
    resources: Resources

    def arrange(self, columns: Sequence[np.ndarray], sets: np.ndarray | None) -> Arranged:
        model, n = self.model, len(columns[0])
        weights = columns[model.weight_column] if model.weighted else np.ones(n)
        axes, numbers = columns[: model.n_axes], columns[model.n_columns :]
        return (np.array([*axes, weights, np.zeros(n) if sets is None else sets, *numbers]),)

    @np.errstate(over="ignore")
    def add(self, sums: np.ndarray, probes: Probes, parts: Sequence[Arranged]) -> None:
        low, high = np.array([(b.low, b.high) for b in self.boundaries]).T[..., None]
        probes, rows = probes._replace(z=probes.z.clip(low, high)), np.hstack([p[0] for p in parts])
        if probes.sets is None:
            sums[:, -1] += self._sums(probes, rows, Workspace.of(1, 1))
        else:
            sums[:, -1] += self._by_set(probes, probes.sets, rows)

    @property
    def _weights(self) -> int:
        return self.model.n_axes

    def _by_set(self, probes: Probes, sets: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Small sets are summed directly, many at a time, and a large one alone."""
        least, n_sets, found = sets.min(), int(np.ptp(sets)) + 1, np.empty(len(sets))
        order, starts = order_by_code(sets - least, n_sets)
        row_order, row_starts = order_by_code(rows[self._weights + 1].astype(int) - least, n_sets)
        rows, n_pairs = rows.take(row_order, axis=1), np.diff(starts) * np.diff(row_starts)
        is_large, workspace = n_pairs > _MOST_PAIRS_OF_A_SET, Workspace.of(1, 1)
        for code in np.flatnonzero(is_large):
            points, members = order[slice(*starts[code : code + 2])], row_starts[code : code + 2]
            found[points] = self._sums(probes.select(points), rows[:, slice(*members)], workspace)
        small = np.flatnonzero(~is_large[sets - least])
        first, end = row_starts[sets[small] - least + np.arange(2)[:, None]]
        found[small] = self._with_own_runs(probes.select(small), rows, first, end - first)
        return found

    def _sums(self, probes: Probes, rows: np.ndarray, workspace: Workspace) -> np.ndarray:
        d, n_points = probes.z.shape
        is_below, is_above = self._beside(probes, rows)
        passed = rows[self._weights, is_below].sum() * (d if self.model.additive else 1)
        rows = rows.compress(~(is_below | is_above), axis=1)
        n_pairs = n_points * rows.shape[1]
        may_sweep = n_points <= _GRID_SIDES.get(d, 0)
        if may_sweep and n_pairs >= _LEAST_SWEPT and not self._has_heavy_own(probes, rows):
            return passed + self._swept(probes, rows, workspace)
        if n_points <= _FEW_POINTS or n_pairs <= _PAIRS_AT_ONCE:
            return passed + self._each_with_each(probes, rows)
        widest = np.argmax(np.ptp(probes.z / 2, axis=1) / probes.h.mean(axis=1))
        found = np.empty(n_points)
        for half in np.array_split(np.argpartition(probes.z[widest], n_points // 2), 2):
            found[half] = self._sums(probes.select(half), rows, workspace)
        return passed + found

    def _beside(self, probes: Probes, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each row lies below all the windows on every axis, and above them on any."""
        is_below, is_above = np.ones(rows.shape[1], bool), np.zeros(rows.shape[1], bool)
        for x, z, h, boundary in zip(rows, probes.z, probes.h, self.boundaries, strict=False):
            reach = self.model.kernel.cut_off(self.model.tolerance) * h.max()
            below, above = z.min() - x > reach, x - z.max() > reach
            if boundary.kind == "periodic":  # near the seam, a kernel comes round the other side
                below &= x - boundary.low > reach
                above &= boundary.high - x > reach
            is_below, is_above = is_below & below, is_above | above
        return is_below, is_above

    def _has_heavy_own(self, probes: Probes, rows: np.ndarray) -> bool:
        """Taking such a row out again would cancel the others' digits."""
        weights = rows[self._weights]
        heaviest = weights.argmax()
        is_own = probes.own is not None and rows[-1, heaviest] in probes.own
        return is_own and 2 * weights[heaviest] > weights.sum()

    def _swept(self, probes: Probes, rows: np.ndarray, workspace: Workspace) -> np.ndarray:
        (d, n_points), orders = probes.z.shape, np.argsort(probes.z)
        model = self.model.weighed(Weighing(self.model.weighted))  # its rows have one weight
        extents = [
            (z[order], h[order], (x.min(), x.max()))
            for x, z, h, order in zip(rows, probes.z, probes.h, orders, strict=False)
        ]
        length, width = model.kernel.expansion(extents, rows.shape[1], 0, model.tolerance)
        model = replace(model, series_length=length, cell_width=width, group_axis=None)
        axes = [
            partition_axis(model, z, h, boundary, extent, None, self.resources)
            for (z, h, extent), boundary in zip(extents, self.boundaries, strict=True)
        ]
        summer = TaskSummer(outputs_of(model, Options()).channels, axes, workspace)
        grid = summer.sums(list(rows[: d + model.weighted]))[:, -1].reshape((n_points,) * d)
        found = grid[tuple(np.argsort(orders))]
        if probes.own is not None:
            own = rows[:, places := places_of(probes.own, rows[-1])]
            found -= np.where(places >= 0, own[d] * self._shares(own[:d], probes.z, probes.h), 0)
        return found

    def _each_with_each(self, probes: Probes, rows: np.ndarray) -> np.ndarray:
        n_points = probes.z.shape[1]
        found, step = np.zeros(n_points), max(_PAIRS_AT_ONCE // n_points, 1)
        for first in range(0, rows.shape[1], step):
            found += self._terms(probes, rows[:, None, first : first + step]).sum(axis=1)
        return found

    def _with_own_runs(
        self, probes: Probes, rows: np.ndarray, first: np.ndarray, counts: np.ndarray
    ) -> np.ndarray:
        """Each point takes so many rows from its `first` on. Like counts go together."""
        found, order = np.zeros(len(counts)), np.argsort(-counts, kind="stable")
        while len(order) and (longest := counts[order[0]]):
            points, order = np.split(order, [_PAIRS_AT_ONCE // longest + 1])
            places = np.minimum(np.arange(longest), counts[points, None] - 1)
            terms = self._terms(probes.select(points), rows[:, first[points, None] + places])
            found[points] = terms.sum(axis=1, where=places == np.arange(longest))
        return found

    def _terms(self, probes: Probes, rows: np.ndarray) -> np.ndarray:
        """`rows[column, point, row]` add these to their points."""
        shares = self._shares(rows[: self.model.n_axes], probes.z[..., None], probes.h[..., None])
        terms = shares * rows[self._weights]
        return terms if probes.own is None else np.where(rows[-1] == probes.own[:, None], 0, terms)

    def _shares(self, x: np.ndarray, z: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Of each row's kernel, up to its point. The arrays are `[axis, ...]`."""
        axes = list(zip(x, z, h, self.boundaries, strict=True))
        own = [self._along(self.model.kernel, *axis) for axis in axes]
        if not self.model.additive:
            return math.prod(own[1:], start=own[0])
        boxes = [self._along(KERNELS["rectangular"], *axis) for axis in axes]
        return np.sum(
            [math.prod(boxes[:k] + boxes[k + 1 :], start=own[k]) for k in range(len(own))], 0
        )

    def _along(
        self, kernel: Kernel, x: np.ndarray, z: np.ndarray, h: np.ndarray, boundary: Boundary
    ) -> np.ndarray:
        def area(place: np.ndarray, sign: int, shift: float) -> np.ndarray:
            centre, error = window_centres(place, shift, sign < 0)
            return sign * kernel.area_to(((centre - x) + error) / h)

        reach = h.max() * kernel.cut_off(self.model.tolerance)
        has_start = math.isfinite(boundary.low)
        first = boundary.low if has_start else z.min()
        shares = [
            area(z, *image) - (area(np.array(first), *image) if has_start else -0.5)
            for image in boundary.images(first - reach, z.max() + reach)
        ]
        return sum(shares[1:], shares[0])
