"""Where a band is wanted, whichever engine has summed there."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fsu_dask.points.places import LABELS, WIDTHS
from fsu_dask.points.smoother import PointSmoother
from fsu_dask.runtime.progress import compute
from fsu_dask.runtime.resources import MIB
from fsu_dask.smoother import Smoother
from fsu_dask.stages.solve.statistic import Places
from fsu_dask.windows.windows import Windows

_SMALL_BYTES = 256 * MIB


@dataclass(frozen=True)
class Sites:
    """A variable there is `[*places, *sets, *its own axes]`, and may be a Dask array."""

    outlines: Sequence[Places]  # for each class of sets: the places, or a choice of many points
    classes: np.ndarray  # `[*sets]`, or a single zero
    n_places: int
    widths: Sequence[Any]  # each axis's bandwidths, which broadcast to `[*places, *sets]`
    codes: Any = None  # if each point has its own sets: `[point, *sets]`, and -1 for none

    @classmethod
    def of(cls, smoother: Smoother, variables: Mapping[str, Any], sets: Sequence[int]) -> "Sites":
        """`sets` is the shape of those."""
        windows = smoother.windows
        if not isinstance(smoother, PointSmoother):
            return cls.on_grid(windows, sets)
        fields, outline, points = smoother.records.fields, smoother.outline, smoother.points
        z = outline.picks[:, : fields.n_axes].T
        each = [own.widths_at(z) for own in windows.members if not own.neighbors]
        if fields.has_widths and not windows.own:
            each = [outline.picks[:, fields.widths].T]
        codes, h = variables.get(LABELS), variables.get(WIDTHS, windows.typical)
        if codes is not None and points.set_offsets is not None:
            codes = np.where(codes[:, None] < 0, -1, codes[:, None] + points.set_offsets)
        if h.ndim == 2 and points.set_offsets is not None:
            h = h[:, None]
        return cls(
            [Places([*z], [*own], True) for own in each], _classes(windows, sets),
            outline.n_points // points.n_copies, [h[..., k] for k in range(len(z))], codes,
        )  # fmt: skip

    @classmethod
    def on_grid(cls, windows: Windows, sets: Sequence[int]) -> "Sites":
        outlines = [
            Places(
                [g.points if g.places is None else g.points[g.places] for g in own.grids],
                [grid.widths_at_coordinates for grid in own.grids],
            )
            for own in windows.members
        ]
        return cls.at(outlines, _classes(windows, sets), len(sets))

    @classmethod
    def at(cls, places: Sequence[Places], classes: np.ndarray, n_set_axes: int) -> "Sites":
        """All the `places` of each class are known."""
        shape, widths = places[0].shape, []
        for k, own in enumerate(zip(*(each.widths for each in places), strict=True)):
            h = np.stack(own, -1)[:, classes.reshape(classes.shape or [1] * n_set_axes)]
            others = [axis for axis in range(len(shape)) if axis != k * (len(shape) > 1)]
            widths.append(np.expand_dims(h, others))
        return cls(places, classes, math.prod(shape), widths)

    def beside(self, of_sets: Any) -> Any:
        """From `[*sets, entry]` to what broadcasts against a variable."""
        if self.codes is None:
            return of_sets
        table = np.asarray(of_sets)
        return blockwise(partial(_looked_up, table), "()->(k)", self.codes, k=table.shape[-1])

    def along(self, axis: int, number: int) -> tuple[np.ndarray, np.ndarray]:
        """The rising places of a class along an axis, with their bandwidths."""
        z, h = (own[axis] for own in self.outlines[number][:2])
        order = np.argsort(np.where(h > 0, z, np.inf), kind="stable")[: np.count_nonzero(h > 0)]
        return z[order], h[order]


def _classes(windows: Windows, sets: Sequence[int]) -> np.ndarray:
    return np.zeros((), int) if windows.classes is None else windows.classes.reshape(sets)


def _looked_up(table: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return table[codes if len(table) > 1 else 0 * codes]


def at_once_if_small(array: Any) -> Any:
    """In one graph with the result's own sums, chunks could pile up between their two readers."""
    is_due = not isinstance(array, np.ndarray) and array.nbytes <= _SMALL_BYTES
    return compute(array, stage="band")[0] if is_due else array


def blockwise(function: Callable[..., Any], signature: str, *arrays: Any, **sizes: int) -> Any:
    """As a generalised ufunc of floats, and lazily if any of the arrays is lazy."""
    if all(isinstance(array, np.ndarray | np.generic) for array in arrays):
        return function(*arrays)
    import dask.array as da

    given, made = (re.findall(r"\((.*?)\)", side) for side in signature.split("->"))
    n_own = [len(own.split(",")) if own else 0 for own in given]
    whole = [
        da.asarray(array).rechunk(dict.fromkeys(range(array.ndim - n, array.ndim), -1))
        for array, n in zip(arrays, n_own, strict=True)
    ]
    return da.apply_gufunc(
        function, signature, *whole, output_sizes=sizes, allow_rechunk=True,
        output_dtypes=[float] * len(made) if made[1:] else float,
    )  # fmt: skip
