"""Kernel sums around the chooser's cells, one axis at a time, from running sums."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import (
    WIDTH,
    item,
    load,
    splat,
    stay_rolled,
    store,
    store_some,
)
from fsu_dask.simd.workspace import aligned
from fsu_dask.windows.chooser.glimpses import Column
from fsu_dask.windows.chooser.rowwise import no_steeper_than

Powers = tuple[int, ...]


class Line(NamedTuple):
    """The cells of one axis, each at a place `[set, cell]`."""

    places: np.ndarray
    sources: np.ndarray  # the places with their images
    cells: np.ndarray | None  # of which those are images, if there are any
    first: int  # among the sources, of the places themselves
    longest: np.ndarray  # [set, 1]: the widest window that the images fill

    @classmethod
    def of(cls, places: np.ndarray, column: Column) -> "Line":
        (low, high), cells = column.walls, np.arange(places.shape[1])
        if column.boundary.kind == "periodic":
            images = [(places + turns * (high - low), cells) for turns in (-1, 0, 1)]
        else:
            mirrors = [(2 * wall - places[:, ::-1], cells[::-1]) for wall in (low, high)]
            has_low, has_high = np.isfinite([column.boundary.low, column.boundary.high])
            images = [*mirrors[:1] * int(has_low), (places, cells), *mirrors[1:] * int(has_high)]
        sources, copied = (np.hstack(parts) for parts in zip(*images, strict=True))
        first = len(cells) * int(np.isfinite(column.boundary.low))
        return cls(places, sources, copied if images[1:] else None, first, high - low)

    def repeated(self, times: int) -> "Line":
        """Each set stands so many times in a row."""
        places, sources, longest = (a.repeat(times, 0) for a in (*self[:2], self.longest))
        return Line(places, sources, self.cells, self.first, longest)

    def no_steeper_than(self, slope: float, widths: np.ndarray) -> np.ndarray:
        """That holds across the seam of a circle too."""
        every = no_steeper_than(slope, self.sources, self.with_images(widths))
        return every[:, self.first :][:, : widths.shape[1]]

    def with_images(self, values: np.ndarray) -> np.ndarray:
        """From the cells to the sources."""
        return values if self.cells is None else values[:, self.cells]

    def sums(self, values: np.ndarray, widths: np.ndarray, top: int) -> np.ndarray:
        """`Σ values (1 - u²) uᵖ` up to the `top` power, as `[p, set, ..., cell]`.

        The cells are the first axis after the sets in `values`, and so each takes its turn.
        """
        shape, values = values.shape, self.with_images(values)
        (n_sets, n_sources), n_lines = values.shape[:2], math.prod(shape[2:])
        lines, padded = np.empty(values.size + WIDTH), n_lines + -n_lines % WIDTH
        lines[:-WIDTH].reshape(values.shape)[:], lines[-WIDTH:] = values, 0
        sums = np.empty((top + 1, n_sets, shape[1], n_lines))
        running = aligned((n_sources + 2) * (top + 3) * padded).reshape(-1, top + 3, padded)
        widths = np.minimum(widths, self.longest, out=np.empty(self.places.shape))
        places = np.ascontiguousarray(self.places)
        _sweep(lines, self.sources, places, widths, running, running[-1], sums)
        return sums.swapaxes(2, 3).reshape(top + 1, n_sets, *shape[2:], shape[1])


def moments(
    lines: Sequence[Line], widths: Sequence[np.ndarray], values: np.ndarray, degree: int
) -> dict[Powers, np.ndarray]:
    """`Σ values 𝒦 uᵖᵒʷᵉʳˢ` around each cell, for all powers up to a total degree."""
    sums: dict[Powers, np.ndarray] = {(): values}
    for line, h in zip(lines, widths, strict=True):
        sums = {
            (*powers, power): part
            for powers, earlier in sums.items()
            for power, part in enumerate(line.sums(earlier, h, degree - sum(powers)))
        }
    return sums


@in_place
def _sweep(
    lines: np.ndarray, sources: np.ndarray, places: np.ndarray, widths: np.ndarray,
    running: np.ndarray, window: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    """The running sums start again for each stretch of windows, which keeps their powers small.

    The lines are the lanes. Those beyond the last line take other values, and aren't stored.
    """
    n_sources, n_lines, (n_powers, padded) = sources.shape[1], sums.shape[3], window.shape
    for s in range(len(places)):
        low = high = start = done = 0
        origin, unit = np.inf, 1.0
        for cell in range(s * places.shape[1], (s + 1) * places.shape[1]):
            z, h = item(places, cell), item(widths, cell)
            low = _first_above(sources, s * n_sources, n_sources, low, z - h)
            high = _first_above(sources, s * n_sources, n_sources, high, z + h)
            if not (abs(z - origin) <= h and unit <= 2 * h and low >= start):
                origin, unit = z + h, h
                start = done = _first_above(sources, s * n_sources, n_sources, low, z - 1.25 * h)
                for i in range(0, window.size, WIDTH):
                    stay_rolled()
                    store(running, start * window.size + i, splat(0.0))
            while done < high:
                t = splat((item(sources, s * n_sources + done) - origin) / unit)
                for i in range(0, padded, WIDTH):
                    term, at = (
                        load(lines, (s * n_sources + done) * n_lines + i),
                        done * window.size + i,
                    )
                    for _ in range(n_powers):
                        stay_rolled()
                        store(running, at + window.size, load(running, at) + term)
                        term, at = term * t, at + padded
                done += 1
            for i in range(0, window.size, WIDTH):
                stay_rolled()
                to_high = load(running, high * window.size + i)
                store(window, i, to_high - load(running, low * window.size + i))
            _finish(window, (origin - z) / unit, unit / h, sums, cell)


@inlined
def _first_above(ordered: np.ndarray, start: int, n: int, guess: int, value: float) -> int:
    while guess > 0 and item(ordered, start + guess - 1) > value:
        guess -= 1
    while guess < n and item(ordered, start + guess) <= value:
        guess += 1
    return guess


@inlined
def _finish(window: np.ndarray, shift: float, scale: float, sums: np.ndarray, cell: int) -> None:
    """From the window's sums of `tᵖ` to those of the kernel, where `u = scale (t + shift)`."""
    (n_powers, padded), (_, n_sets, n_cells, n_lines) = window.shape, sums.shape
    for done in range(1, n_powers):
        for i in range(window.size - WIDTH, done * padded - WIDTH, -WIDTH):
            stay_rolled()
            store(window, i, load(window, i) + splat(shift) * load(window, i - padded))
    factor = 1.0
    for p in range(n_powers - 2):
        at = (p * n_sets * n_cells + cell) * n_lines
        for i in range(0, n_lines, WIDTH):
            stay_rolled()
            plain, squared = load(window, p * padded + i), load(window, (p + 2) * padded + i)
            found = splat(factor) * (plain - splat(scale * scale) * squared)
            if i + WIDTH <= n_lines:
                store(sums, at + i, found)
            else:
                store_some(sums, at + i, 1, n_lines - i, found)
        factor *= scale
