"""Reflecting and periodic axes, as images `sign * x + shift` of the sample."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fsu_dask.errors import InputError

MAX_IMAGES = 2000
LARGEST = float(np.finfo(float).max)


class Image(NamedTuple):
    sign: int = 1
    shift: float = 0.0

    def apply(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The images of sorted intervals, in sorted order."""
        if self.sign > 0:
            return low + self.shift, high + self.shift
        return self.shift - high[::-1], self.shift - low[::-1]

    def sources(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each interval, the floats whose image, as rounded, lies in it."""
        if self == Image():
            return low, high
        with np.errstate(over="ignore", invalid="ignore"):
            first, end = map(self._first_reaching, (low, np.nextafter(high, np.inf)))
        last = np.nextafter(end, -np.inf)
        return (first, last) if self.sign > 0 else (-last, -first)

    def _first_reaching(self, ends: np.ndarray) -> np.ndarray:
        guess = (ends - self.shift) - (ends - np.nextafter(ends, -np.inf)) / 2
        return first_float(lambda x: x + self.shift >= ends, len(ends), guess)


@dataclass(frozen=True)
class Boundary:
    kind: str = "open"
    low: float = -math.inf
    high: float = math.inf
    is_natural: bool = False  # the rows suggested it, and a density is zero beyond it

    @property
    def bounds(self) -> list[float | None]:
        """As a job's keywords give them: None for an end that it lacks."""
        return [end if np.isfinite(end) else None for end in (self.low, self.high)]

    def images(self, low: float, high: float) -> list[Image]:
        """The images that can meet `[low, high]`, from left to right."""
        if self.kind == "open":
            return [Image()]
        if math.isinf(self.high):
            return [Image(-1, 2 * self.low), Image()]
        if math.isinf(self.low):
            return [Image(), Image(-1, 2 * self.high)]
        length = self.high - self.low
        if not (high - low) / length < MAX_IMAGES:
            raise InputError(
                f"The windows span over {MAX_IMAGES} times the bounds of a {self.kind} axis. "
                "Use a smaller bandwidth, and a grid within the bounds."
            )
        first, last = (math.floor((end - self.low) / length) for end in (low, high))
        return [self._image(copy) for copy in range(first - 1, last + 2)]

    def _image(self, copy: int) -> Image:
        length = self.high - self.low
        if self.kind == "periodic" or copy % 2 == 0:
            return Image(1, copy * length)
        wall, beyond = (self.high, copy - 1) if copy > 0 else (self.low, copy + 1)
        return Image(-1, 2 * wall + beyond * length)

    def lies_below(self, image: Image) -> bool:
        """Whether an image is one of those beyond the low bound."""
        if math.isinf(self.low) or math.isinf(self.high):
            return image.sign < 0 and math.isinf(self.high)
        return image.sign * (self.low / 2 + self.high / 2) + image.shift < self.low

    def folded(self, values: np.ndarray) -> np.ndarray:
        """The places within the bounds of which these are images."""
        if self.kind != "reflect":
            return self.wrap(values)
        if math.isfinite(self.high - self.low):
            values = Boundary("periodic", self.low, 2 * self.high - self.low).wrap(values)
        return np.clip(values, 2 * self.low - values, 2 * self.high - values)

    def wrap(self, values: np.ndarray) -> np.ndarray:
        """Values of a periodic axis, brought into one period. Those inside keep their bits."""
        outside = (values < self.low) | (values >= self.high)
        if not outside.any():
            return values
        wrapped = self.low + np.mod(values - self.low, self.high - self.low)
        return np.where(outside, np.where(wrapped < self.high, wrapped, self.low), values)


def first_float(
    holds: Callable[[np.ndarray], np.ndarray], n: int, guess: np.ndarray | None = None
) -> np.ndarray:
    """For `n` conditions that stay true once they are, the least float for which each holds."""

    def as_float(order: np.ndarray) -> np.ndarray:
        return np.copysign(np.abs(order).view(np.float64), order)

    high = np.full(n, LARGEST).view(np.int64)
    low = -high
    with np.errstate(over="ignore"):
        if guess is not None:  # where it is right to a few floats, that spares most of the steps
            near = np.abs(np.nan_to_num(guess)).view(np.int64) * np.where(guess < 0, -1, 1)
            below, above = np.maximum(near - 4, low), np.minimum(near + 3, high)
            is_right = holds(as_float(above)) & ~holds(as_float(below))
            low, high = np.where(is_right, below, low), np.where(is_right, above, high)
        while (low < high).any():
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            found = holds(as_float(middle))
            low, high = (
                np.where(found, low, np.minimum(middle + 1, high)),
                np.where(found, middle, high),
            )
    return as_float(high)
