"""Kernel sums around the chooser's cells, one axis at a time, from running sums."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import item, set_item, stay_rolled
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
        lines = np.ascontiguousarray(values).reshape(*values.shape[:2], -1)
        n_sets, n_sources, n_lines = lines.shape
        sums = np.empty((top + 1, n_sets, shape[1], n_lines))
        running, window = np.empty((n_sources + 1, top + 3, n_lines)), np.empty((top + 3, n_lines))
        widths = np.minimum(widths, self.longest, out=np.empty(self.places.shape))
        places, several = np.ascontiguousarray(self.places), n_lines if n_lines > 1 else None
        _sweep(lines, several, self.sources, places, widths, running, window, sums)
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
    lines: np.ndarray, several: int | None, sources: np.ndarray, places: np.ndarray,
    widths: np.ndarray, running: np.ndarray, window: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    """The running sums start again for each stretch of windows, which keeps their powers small."""
    n_sources, n_powers, n_lines = sources.shape[1], len(window), 1 if several is None else several
    for s in range(len(places)):
        low = high = start = done = 0
        origin, unit = np.inf, 1.0
        for cell in range(places.shape[1]):
            z, h = places[s, cell], widths[s, cell]
            low = _first_above(sources, s * n_sources, n_sources, low, z - h)
            high = _first_above(sources, s * n_sources, n_sources, high, z + h)
            if not (abs(z - origin) <= h and unit <= 2 * h and low >= start):
                origin, unit = z + h, h
                start = done = _first_above(sources, s * n_sources, n_sources, low, z - 1.25 * h)
                for i in range(window.size):
                    set_item(running, start * window.size + i, 0.0)
            while done < high:
                t, power = (sources[s, done] - origin) / unit, 1.0
                for p in range(n_powers):
                    stay_rolled()
                    at, source = done * window.size + p * n_lines, (s * n_sources + done) * n_lines
                    for i in range(n_lines):
                        added = item(running, at + i) + power * item(lines, source + i)
                        set_item(running, at + window.size + i, added)
                    power *= t
                done += 1
            for p in range(n_powers):
                stay_rolled()
                for i in range(p * n_lines, (p + 1) * n_lines):
                    to_high = item(running, high * window.size + i)
                    set_item(window, i, to_high - item(running, low * window.size + i))
            _finish(
                window, n_lines, (origin - z) / unit, unit / h, sums, s * places.shape[1] + cell
            )


@inlined
def _first_above(ordered: np.ndarray, start: int, n: int, guess: int, value: float) -> int:
    while guess > 0 and item(ordered, start + guess - 1) > value:
        guess -= 1
    while guess < n and item(ordered, start + guess) <= value:
        guess += 1
    return guess


@inlined
def _finish(
    window: np.ndarray, n_lines: int, shift: float, scale: float, sums: np.ndarray, cell: int
) -> None:
    """From the window's sums of `tᵖ` to those of the kernel, where `u = scale (t + shift)`."""
    n_powers = len(window)
    for done in range(1, n_powers):
        for p in range(n_powers - 1, done - 1, -1):
            stay_rolled()
            for i in range(p * n_lines, (p + 1) * n_lines):
                set_item(window, i, item(window, i) + shift * item(window, i - n_lines))
    factor = 1.0
    for p in range(n_powers - 2):
        stay_rolled()
        at = p * (sums.size // len(sums)) + cell * n_lines
        for i in range(n_lines):
            plain, squared = item(window, p * n_lines + i), item(window, (p + 2) * n_lines + i)
            set_item(sums, at + i, factor * (plain - scale * scale * squared))
        factor *= scale
