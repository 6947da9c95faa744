"""Sums in even cells whose widths are powers of two. They need no earlier look at the rows.

Every edge is a multiple of its width, so as the extent grows, cells join without an error. The
sums of all the rows are the same however those were split up.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fsu_dask.simd.columns import BATCH, Columns, addresses, extents, value_address, whole_vectors
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import (
    WIDTH,
    add_item,
    entry,
    floor,
    if_greater,
    item,
    load,
    load_apart,
    multiply_add,
    prefetch_at,
    smaller,
    splat,
    stay_rolled,
    store,
    store_whole,
)
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.centres import nearest_zero
from fsu_dask.stages.sample.spread import spanning

# The columns whose product is summed. An axis stands for the position in the cell.
Term = tuple[int, ...]
_LEAST_EXPONENT = -1000


def terms_of(model: Model) -> list[Term]:
    """With counts, the first is of the rows as given, and then come those of the expanded rows."""
    weight = model.weight_factors(1)
    terms = [(), *map(model.weight_factors, range(3))]
    terms += [(*weight, *[y] * power) for y in model.response_columns for power in (1, 2)]
    terms += [(*weight, axis) for axis in range(model.n_axes) if model.n_responses]
    return list(dict.fromkeys(terms))


def _place_of(model: Model, *factors: int) -> int:
    """Of the term that is the weight times these columns."""
    return terms_of(model).index((*model.weight_factors(1), *factors))


class Slabs(NamedTuple):
    """Along one axis, slab `i` begins at `(first + i) 2 ** exponent`."""

    exponent: int
    first: int
    size: int

    @classmethod
    def between(cls, low: float, high: float, most: int) -> "Slabs":
        """The finest ones. A wider extent never has finer ones."""
        by_extent, by_digits = (high / 2 - low / 2) / most, max(-low, high) * 2.0**-52
        exponent = math.frexp(max(by_extent, by_digits, 2.0**_LEAST_EXPONENT))[1]
        while True:
            first, last = (math.floor(end * 2.0**-exponent) for end in (low, high))
            if last - first < most:
                return cls(exponent, first, last - first + 1)
            exponent += 1

    @property
    def width(self) -> float:
        return 2.0**self.exponent

    @property
    def numbers(self) -> np.ndarray:
        return np.arange(self.first, self.first + self.size)


@dataclass(frozen=True)
class LatticeSums:
    model: Model
    ranges: np.ndarray  # [axis or response, (low, high)]
    slabs: Sequence[Slabs]
    tensor: np.ndarray  # [cell, ..., cell, term]. A position runs from zero to one.

    @classmethod
    @np.errstate(all="ignore")  # whoever takes the sums checks that they are in range
    def of(
        cls, model: Model, most: int, parts: Sequence["Part"], ranges: np.ndarray | None = None
    ) -> "LatticeSums":
        """There are at `most` so many cells along each axis. Each part has some rows."""
        if ranges is None:
            ranges = spanning([_ranges(model, part) for part in parts])
        slabs = [Slabs.between(low, high, most) for low, high in ranges[: model.n_axes].tolist()]
        shape = *(own.size for own in slabs), len(terms_of(model))
        sums = cls(model, ranges, slabs, np.zeros(shape))
        for part in parts:
            if isinstance(part, LatticeSums):
                sums._add_sums(part)
            else:
                sums._add_rows(part)
        return sums

    @property
    def centres(self) -> np.ndarray:
        """These are taken from the responses."""
        return nearest_zero(*self.ranges[self.model.n_axes :].T)

    def about(self, centres: np.ndarray) -> "LatticeSums":
        """Only its tensor tells of the new centres."""
        if not (gaps := self.centres - centres).any():
            return self
        tensor, model = self.tensor.copy(), self.model
        first, weights = _place_of(model, model.n_axes), tensor[..., _place_of(model)]
        for at, gap in zip(range(first, first + 2 * len(gaps), 2), gaps, strict=True):
            tensor[..., at + 1] += gap * (2 * tensor[..., at] + gap * weights)
            tensor[..., at] += gap * weights
        return replace(self, tensor=tensor)

    def regrouped(
        self, axis: int, cells: np.ndarray, factors: np.ndarray | float, offsets: np.ndarray
    ) -> tuple["LatticeSums", np.ndarray]:
        """Each run of slabs that have the same of the `cells` joins, and those cells are returned.

        In a slab, a position `t` becomes `factor * t + offset`. Only the tensor tells of that.
        """
        starts, model = np.flatnonzero(np.diff(cells, prepend=cells[0] - 1)), self.model
        tensor = np.add.reduceat(self.tensor, starts, axis)
        if model.n_responses:
            along, term = (..., *[None] * (model.n_axes - 1 - axis)), axis - model.n_axes
            positions = np.asarray(factors)[along] * self.tensor[..., term]
            positions += offsets[along] * self.tensor[..., _place_of(model)]
            tensor[..., term] = np.add.reduceat(positions, starts, axis)
        return replace(self, tensor=tensor), cells[starts]

    def _add_sums(self, part: "LatticeSums") -> None:
        part, box = part.about(self.centres), []
        for axis, (own, finer) in enumerate(zip(self.slabs, part.slabs, strict=True)):
            shift, start = own.exponent - finer.exponent, finer.first - own.first
            if shift:
                numbers, factor = finer.numbers, 2.0**-shift
                # A tiny value below zero may have been rounded up to it.
                cells = (numbers >> min(shift, 63)).clip(own.first)
                part, cells = part.regrouped(axis, cells, factor, numbers * factor - cells)
                start = cells[0] - own.first
            box.append(slice(start, start + part.tensor.shape[axis]))
        self.tensor[tuple(box)] += part.tensor

    def _add_rows(self, columns: Columns) -> None:
        model = self.model
        strides = np.array(self.tensor.strides[:-1]) // 8
        axes = [(1 / own.width, own.first, s) for own, s in zip(self.slabs, strides, strict=True)]
        ones = len(columns)  # the row after the columns
        factors = BATCH * np.array([(*term, ones, ones, ones)[:3] for term in terms_of(model)])
        centres = np.concatenate([np.zeros(model.n_axes), self.centres, np.zeros(3)])
        _add_rows(
            addresses(columns), len(columns[0]), np.array(axes, float), centres, factors,
            np.ones((ones + 3) * BATCH), np.empty(BATCH, np.int32), self.tensor.reshape(-1),
        )  # fmt: skip


Part = LatticeSums | Columns  # rows stay loose while that takes less room


def _ranges(model: Model, part: Part) -> np.ndarray:
    if isinstance(part, LatticeSums):
        return part.ranges
    return extents(part[: model.width_column])[:, :2]


@in_place
def _add_rows(
    places: np.ndarray, n: int, axes: np.ndarray, centres: np.ndarray, factors: np.ndarray,
    batch: np.ndarray, cells: np.ndarray, tensor: np.ndarray,
) -> None:  # fmt: skip
    """The rows of `batch` are the columns, ones, places in the tensor, and a term's products."""
    positions, products = (len(places) + 1) * BATCH, (len(places) + 2) * BATCH
    for first in range(0, n, BATCH):
        count = smaller(BATCH, n - first)
        for column in range(len(places)):
            start, stride = whole_vectors(places, column, first, count, batch, column * BATCH)
            upcoming = value_address(places, column, first + BATCH)
            for i in range(0, count, WIDTH):
                stay_rolled()
                prefetch_at(upcoming + i * stride)
                values = load_apart(start + i * stride, stride) - splat(item(centres, column))
                if column < len(axes):
                    values = _located(values, column, axes, batch, positions + i)
                store(batch, column * BATCH + i, values)
        zero, last = splat(0.0), splat(len(tensor) - len(factors) + 0.0)
        for i in range(0, count, WIDTH):  # they are in range, unless the input changes meanwhile
            stay_rolled()
            at = load(batch, positions + i)
            at = if_greater(at, zero, at, zero)
            store_whole(cells, i, if_greater(at, last, last, at))
        for term in range(len(factors)):
            a, b, c = (
                entry(factors, 3 * term),
                entry(factors, 3 * term + 1),
                entry(factors, 3 * term + 2),
            )
            for i in range(0, count, WIDTH):
                stay_rolled()
                store(
                    batch,
                    products + i,
                    load(batch, a + i) * load(batch, b + i) * load(batch, c + i),
                )
            for i in range(count):
                add_item(tensor, entry(cells, i) + term, item(batch, products + i))


@inlined
def _located(values: Any, axis: int, axes: np.ndarray, batch: np.ndarray, at: int) -> Any:
    """Add the values' slabs to their places `batch[at:]`, and return their positions in those."""
    units = values * splat(item(axes, 3 * axis))
    slab, earlier = floor(units), load(batch, at) if axis else splat(0.0)
    first, stride = splat(item(axes, 3 * axis + 1)), splat(item(axes, 3 * axis + 2))
    store(batch, at, multiply_add(slab - first, stride, earlier))
    return units - slab
