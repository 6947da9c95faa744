"""A regression's default windows at points on many axes: each reaches its own nearest rows.

There, a row is seldom near a point on all axes at once, so windows that are chosen axis by axis are
mostly empty. The number of rows and the box's shape are those of the least leave-one-out error.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fsu_dask.simd.compile import in_place
from fsu_dask.simd.lanes import WIDTH, absolute, if_greater, item, load, splat, store
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.preview import Preview
from fsu_dask.stages.sample.spread import deviation
from fsu_dask.windows.chooser.trial import Trial

_FEWEST = 6  # rows in a window
_MARGIN = 1.05  # beyond the last of them
_MARGIN_OF_ALL = 4  # the kernel is then nearly level across the rows, so a plane is flat
_COST_OF_BENDING = 3  # of the error, times the scored rows
_LEAST_RADIUS = 0.01  # in standard deviations, among ties
_LEAST_GAIN = 12  # of the error, times the scored rows, for the box to change its shape
_AT_ONCE = 2**17  # distances


@dataclass(frozen=True)
class JointWidths:
    rows: np.ndarray  # [axis, row]
    shape: np.ndarray  # of a window
    count: int  # of those rows in each

    @np.errstate(over="ignore")
    def __call__(self, z: np.ndarray) -> np.ndarray:
        """The half-widths `[axis, point]`."""
        (d, n), radii = self.rows.shape, np.empty(z.shape[1])
        rows = np.full((d, n + -n % WIDTH), np.inf)
        rows[:, :n], rank = self.rows, min(self.count, n) - 1
        distances = np.empty((max(_AT_ONCE // n, 1), rows.shape[1]))
        for first in range(0, len(radii), len(distances)):
            points = np.ascontiguousarray(z[:, first : first + len(distances)].T)
            _box_distances(rows, points, 1 / self.shape, own := distances[: len(points)])
            own.partition(rank)
            radii[first : first + len(own)] = own[:, rank]
        radii *= _MARGIN if self.count < n else _MARGIN_OF_ALL
        return np.outer(self.shape, np.maximum(radii, _LEAST_RADIUS)).clip(max=1e300)


def choose_joint_widths(preview: Preview, model: Model, n_rows: int) -> JointWidths:
    """For a sample of `n_rows`, of which the preview may hold only some."""
    d, trial = model.n_axes, Trial(preview, model)
    rows, shape = trial.columns[:d], np.array([deviation(x, preview.weights) for x in preview.axes])
    shape = np.where(shape > 0, shape, 1.0)

    def error(own: np.ndarray, count: int) -> float:
        widths = JointWidths(rows, own, count + 1)  # one row is left out
        return trial.log_error(widths(trial.scored_rows))

    shape, count = _search(error, shape, rows.shape[1], len(trial.scored))
    # More rows fill a window, and also shrink the best one, unless a plane fits them all.
    fewer = (trial.n_seen / n_rows) ** (d / (d + 4)) if count < rows.shape[1] else 1
    return JointWidths(rows, shape, max(round(count * fewer), min(count, _FEWEST)))


def _search(
    error: Callable[[np.ndarray, int], float], shape: np.ndarray, n_rows: int, n_scored: int
) -> tuple[np.ndarray, int]:
    counts = np.unique(np.geomspace(min(_FEWEST, n_rows), n_rows, 8).round().astype(int)).tolist()
    errors = [error(shape, count) for count in counts]
    errors[-1] -= _COST_OF_BENDING / n_scored
    best, place = min(errors), int(np.argmin(errors))
    count = counts[min(place, max(len(counts) - 3, 0))]  # a box that holds all rows has no shape
    gain = _LEAST_GAIN / n_scored
    first, least = shape, error(shape, count) if count != counts[place] else best
    for is_axis in np.eye(len(shape), dtype=bool):
        for factor in (1 / 3, 3):
            other = np.where(is_axis, shape * factor, shape)
            if (found := error(other, count)) < least - gain:
                shape, least = other, found
                break
    options = [(least, count, shape)]
    if shape is not first:
        options += [
            (error(shape, own), own, shape) for own in (max(count // 2, _FEWEST), 2 * count)
        ]
    least, count, shape = min(options, key=lambda option: option[0])
    return (shape, count) if least < best - gain else (first, counts[place])


@in_place
def _box_distances(
    rows: np.ndarray, points: np.ndarray, per_unit: np.ndarray, distances: np.ndarray
) -> None:
    d, n = rows.shape
    for point in range(len(points)):
        for row in range(0, n, WIDTH):
            largest = splat(0.0)
            for k in range(d):
                gap = load(rows, k * n + row) - splat(item(points, point * d + k))
                own = absolute(gap * splat(item(per_unit, k)))
                largest = if_greater(own, largest, own, largest)
            store(distances, point * n + row, largest)
