"""The windows of some points, as one image of the sample sees them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fsu_dask.simd.compile import in_place
from fsu_dask.simd.lanes import entry, item, set_item, stay_rolled
from fsu_dask.spec.boundary import Boundary, Image
from fsu_dask.spec.model import Model
from fsu_dask.stages.partition.pieces import window_centres

_ITSELF = Image()


class Probes(NamedTuple):
    """Points with their windows."""

    z: np.ndarray  # [axis, point], like the bandwidths
    h: np.ndarray
    own: np.ndarray | None  # the number of the sample's row that each leaves out
    sets: np.ndarray | None = None

    def select(self, chosen: np.ndarray) -> "Probes":
        own, sets = (None if array is None else array[chosen] for array in (self.own, self.sets))
        return Probes(self.z.take(chosen, axis=1), self.h.take(chosen, axis=1), own, sets)


class View(NamedTuple):
    """For a compiled loop. A row at `x` has `u = (x - centre - error) * per_unit`."""

    centre: np.ndarray  # [axis, point], like the next four
    error: np.ndarray
    per_unit: np.ndarray  # negative in a mirror
    low: np.ndarray  # the closed box of the rows that count
    high: np.ndarray
    limit: np.ndarray  # an unbounded kernel leaves out the rows whose `-log K` is larger
    own: np.ndarray  # the place in the tree of a row that is left out, or -1
    spans: np.ndarray  # [the first or the end, point]: the tree's nodes that hold its set

    @classmethod
    @np.errstate(over="ignore")
    def of(
        cls, model: Model, z: np.ndarray, h: np.ndarray, images: Sequence[Image],
        limit: np.ndarray, own: np.ndarray, spans: np.ndarray,
    ) -> "View":  # fmt: skip
        centre, error, per_unit = z.copy(), np.zeros(z.shape), 1 / h
        moved = [(k, image) for k, image in enumerate(images) if image != _ITSELF]
        for k, image in moved:
            centre[k], error[k] = window_centres(z[k], image.shift, image.sign < 0)
            per_unit[k] *= image.sign
        if not model.kernel.has_edges:
            reach = h * reach_of(model, limit)
            return cls(centre, error, per_unit, centre - reach, centre + reach, limit, own, spans)
        low, high = z - h, z + h
        for k, image in moved:
            low[k], high[k] = image.sources(low[k], high[k])
        return cls(centre, error, per_unit, low, high, limit, own, spans)


def reach_of(model: Model, limit: np.ndarray) -> np.ndarray:
    """In bandwidths, along any one axis."""
    if model.kernel.has_edges:
        return np.ones(len(limit))
    return np.sqrt(2 * limit) if model.kernel.is_approximate else limit / decay_rate(model)


def decay_rate(model: Model) -> float:
    """Of an endless kernel, per bandwidth."""
    return -float(next(iter(model.kernel.terms)).real)


@np.errstate(over="ignore")
def images_near(model: Model, boundaries: Sequence[Boundary], probes: Probes) -> list[list[Image]]:
    """For each axis, the images that a window may see. The sample itself is the first."""
    each_axis = []
    for boundary, z, h in zip(boundaries, probes.z, probes.h, strict=True):
        if boundary.kind == "open":
            each_axis.append([_ITSELF])
            continue
        reach = h * model.kernel.cut_off(model.tolerance)
        images = boundary.images((z - reach).min(), (z + reach).max())
        each_axis.append(sorted(images, key=lambda image: image != _ITSELF))
    return each_axis


def meetings(
    probes: Probes, each_axis: Sequence[Sequence[Image]], reach: np.ndarray, box: np.ndarray
) -> Iterator[tuple[tuple[Image, ...], np.ndarray]]:
    """Each choice of an image on every axis, with the points that meet that image of a box."""
    if not each_axis:
        yield (), np.arange(len(reach))
        return
    k = len(each_axis) - 1
    z, h = np.ascontiguousarray(probes.z[k]), np.ascontiguousarray(probes.h[k])
    for images, points in meetings(probes, each_axis[:k], reach, box):
        for image in each_axis[k]:
            least, most = sorted(image.sign * end + image.shift for end in box[:, k].tolist())
            near = np.empty(len(points), np.int64)
            if count := _find_meeting(z, h, reach, least, most, points, near):
                yield (*images, image), near[:count]


@in_place
def _find_meeting(
    z: np.ndarray, h: np.ndarray, reach: np.ndarray, least: float, most: float, points: np.ndarray,
    near: np.ndarray,
) -> int:  # fmt: skip
    count = 0
    for place in range(len(points)):
        stay_rolled()
        point = entry(points, place)
        centre, width = item(z, point), item(h, point) * item(reach, point)
        set_item(near, count, point)
        count += (centre - width <= most) & (least <= centre + width)
    return count
