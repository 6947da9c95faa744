"""Kernel sums around every cell of a lattice, with its boundaries."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from fsu_dask.simd.compile import compiled
from fsu_dask.spec.kernels.family import Kernel
from fsu_dask.windows.search.lattice import Cells
from fsu_dask.windows.search.profiles import BOX, cell_masses

_LONGEST_DIRECT = 400  # cells; longer axes are convolved by FFT

Powers = tuple[int, ...]


class Window:
    """`K(u) uᵖ` along one axis. The cells and their mirror image lie on a ring."""

    def __init__(self, cells: Cells, kernel: Kernel, bandwidth: float, top_power: int) -> None:
        self.n = n = len(cells)
        reach = math.ceil(kernel.padding * bandwidth)
        self.mirror = np.empty(0, np.int64)  # where on the ring each cell's image lies
        if any(cells.walls):
            self.mirror = (-1 if cells.walls[0] else 2 * n - 1) - np.arange(n)
        self.ring = occupied = n + len(self.mirror)
        if not (cells.periodic or all(cells.walls)):
            reach = min(reach, occupied)
            self.ring = fft.next_fast_len(occupied + reach, real=True)
        lags = np.arange(-reach, reach + 1)
        masses = cell_masses(kernel, (np.arange(-reach, reach + 2) - 0.5) / bandwidth) * bandwidth
        # Whole cells widen the kernel. Moving mass to its centre restores its variance.
        wanted, found = kernel.variance * bandwidth**3, float(np.sum(masses * lags**2))
        if found > wanted and not kernel.negative:
            masses *= wanted / found
            masses[reach] += (1 - wanted / found) * bandwidth
        self.centre = float(masses[reach])
        self.taps = []
        for _ in range(top_power + 1):
            self.taps.append(np.bincount(lags % self.ring, masses, self.ring))
            masses = masses * (lags / bandwidth)

    def sums(self, values: np.ndarray, top_power: int) -> list[np.ndarray]:
        """For each power, the sums along the first axis of `values`, which becomes the last."""
        lines, shape = values.reshape(self.n, -1), (*values.shape[1:], self.n)
        taps = self.taps[: top_power + 1]
        if self.n <= _LONGEST_DIRECT:
            lines = np.ascontiguousarray(lines)
            return [_direct_sums(lines, own, self.mirror).reshape(shape) for own in taps]
        ring = np.zeros((lines.shape[1], self.ring))
        ring[:, : self.n] = lines.T
        ring[:, self.mirror] = lines.T[:, : len(self.mirror)]
        waves = fft.rfft(ring)
        sums = (fft.irfft(waves * fft.rfft(own).conj(), self.ring) for own in taps)
        return [own[:, : self.n].reshape(shape) for own in sums]


@compiled
def _direct_sums(lines: np.ndarray, taps: np.ndarray, mirror: np.ndarray) -> np.ndarray:
    """A product with a banded matrix. BLAS would start threads that compete with Dask's."""
    n, n_lines = lines.shape
    sums, total = np.empty((n_lines, n)), np.empty(n_lines)
    for target in range(n):
        total[:] = 0.0
        for source in range(n):
            tap = taps[source - target]  # a negative index goes round the ring
            if len(mirror):
                tap += taps[mirror[source] - target]
            if tap:
                for line in range(n_lines):
                    total[line] += tap * lines[source, line]
        sums[:, target] = total
    return sums


class LatticeWindows(NamedTuple):
    """The combined kernel. An additive one is a sum of products of the kernel with boxes."""

    kernels: list[Window]
    boxes: list[Window] | None

    @classmethod
    def of(
        cls,
        lattice: Sequence[Cells],
        kernel: Kernel,
        additive: bool,
        bandwidths: Sequence[float],
        top_power: int,
    ) -> "LatticeWindows":
        def along_axes(profile: Kernel) -> list[Window]:
            pairs = zip(lattice, bandwidths, strict=True)
            return [Window(cells, profile, h, top_power) for cells, h in pairs]

        return cls(along_axes(kernel), along_axes(BOX) if additive and len(lattice) > 1 else None)

    @property
    def centre(self) -> float:
        """The weight of a window's own cell."""
        if self.boxes is None:
            return math.prod(window.centre for window in self.kernels)
        ratios = (
            own.centre / box.centre for own, box in zip(self.kernels, self.boxes, strict=True)
        )
        return sum(ratios) * math.prod(box.centre for box in self.boxes)

    def moments(self, values: np.ndarray, degree: int) -> dict[Powers, np.ndarray]:
        """`Σ values K uᵖᵒʷᵉʳˢ` around each cell, for all powers up to a total degree."""
        boxed: dict[Powers, np.ndarray] = {(): values}
        sums = boxed if self.boxes is None else {}
        for axis, kernel in enumerate(self.kernels):
            if self.boxes is None:
                sums = _extended(sums, kernel, degree)
                continue
            earlier = _extended(sums, self.boxes[axis], degree)
            sums = _extended(boxed, kernel, degree)
            for powers, part in earlier.items():
                sums[powers] += part
            if axis + 1 < len(self.kernels):
                boxed = _extended(boxed, self.boxes[axis], degree)
        return sums


def _extended(
    sums: dict[Powers, np.ndarray], window: Window, degree: int
) -> dict[Powers, np.ndarray]:
    return {
        (*powers, power): part
        for powers, values in sums.items()
        for power, part in enumerate(window.sums(values, degree - sum(powers)))
    }
