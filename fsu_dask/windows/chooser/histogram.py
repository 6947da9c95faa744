"""A density's bins as a histogram, which is smoothed and differentiated on its uneven cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from fsu_dask.windows.chooser.bins import Bins
from fsu_dask.windows.chooser.cells import cells_beside
from fsu_dask.windows.chooser.glimpses import Column
from fsu_dask.windows.chooser.rowwise import (
    interpolated,
    margin,
    spread_over,
    taken,
    total,
    weighted_quantile,
)
from fsu_dask.windows.chooser.sweeping import Line, moments

Widths = Sequence[np.ndarray]  # along each axis: `[set, cell]`, or `[set, 1]` if they don't vary


@dataclass(frozen=True)
class Histogram:
    lines: Sequence[Line]
    edges: Sequence[np.ndarray]
    lengths: Sequence[np.ndarray]  # of the cells along each axis, some of which have none
    within: Sequence[np.ndarray]  # the cells' places, but no farther out than the rows
    masses: np.ndarray  # [set, cell, ..., cell], with a total of one in each set
    n: np.ndarray  # [set, 1]: so many independent rows would be as noisy

    @classmethod
    def of(cls, bins: Bins, columns: Sequence[Column]) -> "Histogram":
        lengths = [np.diff(edges) for edges in bins.edges]
        lines = [
            Line.of(edges[:, :-1] + own / 2, column)
            for edges, own, column in zip(bins.edges, lengths, columns, strict=True)
        ]
        within = [own.places.clip(c.low, c.high) for own, c in zip(lines, columns, strict=True)]
        weights = bins.sum()
        masses = weights / spread_over(total(weights).clip(1e-300), 0, len(lines))
        return cls(lines, bins.edges, lengths, within, masses, bins.n_effective)

    @cached_property
    def margins(self) -> list[np.ndarray]:
        return [margin(self.masses, axis) for axis in range(len(self.lines))]

    @cached_property
    def volumes(self) -> np.ndarray:
        return self.product(self.lengths)

    @cached_property
    def typical_lengths(self) -> list[np.ndarray]:
        """`[set, 1]`: those of the cells where the rows are densest."""
        pairs = zip(self.lengths, self.margins, strict=True)
        return [
            weighted_quantile(own, m**2 / own.clip(1e-100), 0.4).clip(1e-12) for own, m in pairs
        ]

    @cached_property
    def resolved(self) -> list[np.ndarray]:
        """A window of these widths holds a cell with some length on either side of its own."""
        found = []
        for line, lengths in zip(self.lines, self.lengths, strict=True):
            gaps = [abs(taken(line.places, own) - line.places) for own in cells_beside(lengths)]
            found.append(np.maximum(1.5 * np.maximum(*gaps), 1e-12))
        return found

    def product(self, factors: Widths) -> np.ndarray:
        """In each cell, the product of a factor from each axis."""
        return reduce(np.multiply, (spread_over(f, k, len(factors)) for k, f in enumerate(factors)))

    def derivatives(self, widths: Widths) -> tuple[np.ndarray, list[np.ndarray]]:
        """The density, and along each axis its second derivative by a local parabola."""
        density, curved = self.masses, list[np.ndarray]()
        for line, lengths, h in zip(self.lines, self.lengths, widths, strict=True):
            mean, curvature = _contrasts(line.sums(lengths, h, 4), np.minimum(h, line.longest))
            last = [spread_over(own, len(widths) - 1, len(widths)) for own in (mean, *curvature)]
            curved = [line.sums(own, h, 0)[0] * last[0] for own in curved]
            sums = line.sums(density, h, 2)
            curved.append(sums[0] * last[1] + sums[1] * last[2] + sums[2] * last[3])
            density = sums[0] * last[0]
        return density, curved

    def added_mass(self, axis: int, h: np.ndarray) -> np.ndarray:
        """`[set, 1]`: by how much the density exceeds one in all, as widths vary along this axis.

        A row at `x` counts at the places `z = x + u h(z)`, so its mass is the mean of `dz / dx`.
        """
        edges, line, added = self.edges[axis], self.lines[axis], 0 * self.n
        h = interpolated(self.within[axis], line.places, h)  # as it will be: level beyond the rows
        places, h = line.sources, line.with_images(h)
        heights = self.margins[axis] / self.lengths[axis].clip(1e-200)
        for u in (-(0.2**0.5), 0.2**0.5):  # two points integrate against the kernel well enough
            added += total(heights * np.diff(u * interpolated(edges, places - u * h, h))) / 2
        return added

    def validation_error(self, widths: Widths) -> np.ndarray:
        """`[set, 1]`: least-squares cross-validation's error, but for a constant."""
        (sums,) = moments(self.lines, widths, self.masses, 0).values()
        windows = zip(self.lines, self.lengths, widths, strict=True)
        own = self.product(
            [1 / line.sums(cells, h, 0)[0].clip(1e-30) for line, cells, h in windows]
        )
        density = sums * own
        optimism = total(self.masses * (own - density)) / np.maximum(self.n - 1, 1)
        return total(density * (density * self.volumes - 2 * self.masses)) + 2 * optimism


def _contrasts(sums: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """From the kernel's moments over the cells' lengths come the factors on those of the masses."""
    mean = 1 / sums[0].clip(1e-300)
    first, second, third, fourth = sums[1:] * mean
    slope = (third - first * second) / (second - first**2).clip(1e-12)
    constant = second - slope * first
    rest = fourth - slope * third - constant * second  # of u², beside the best line
    factor = np.where(rest > 1e-6, 2 * mean / (rest.clip(1e-6) * h**2), 0.0)
    return mean, [-constant * factor, -slope * factor, factor]
