"""The pieces of a window: the intervals of the sample's axis on which one formula holds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fsu_dask.spec.boundary import LARGEST, Boundary, Image
from fsu_dask.spec.kernels.family import Kernel

# z ± h may round outwards by this share of h before the kernel's formula is wrong there.
_OVERSHOOT = 1e-13


class WindowPiece(NamedTuple):
    """Which formula holds on a part of a window."""

    side: int = 0  # left or right of the centre, or 0 for both
    mirrored: bool = False
    rim: bool = False  # in the window by the rounding of z ± h alone, so K is zero
    # For the kernel's integral, which is `level` at the centre:
    level: float = 0.0
    passed: bool = False  # below the window, so that a row counts in full
    start: float | None = None  # of a period. The piece is centred there, and is subtracted.


class WindowSpan(NamedTuple):
    piece: WindowPiece
    shift: float
    points: np.ndarray
    low: np.ndarray
    high: np.ndarray


def window_spans(
    kernel: Kernel, points: np.ndarray, z: np.ndarray, h: np.ndarray, image: Image,
    low: np.ndarray, high: np.ndarray,
) -> Iterator[WindowSpan]:  # fmt: skip
    """The pieces of the windows that see the sample from `low` to `high` in one image."""
    piece = WindowPiece(mirrored=image.sign < 0)
    centre, error = window_centres(z, image.shift, piece.mirrored)
    if kernel.is_endless:
        low, high = np.full(len(z), -LARGEST), np.full(len(z), LARGEST)
    vanishes_at_edge = kernel.has_edges and kernel.terms != {0: (1,)}
    if vanishes_at_edge and _may_overshoot(z, h, image.shift):
        rim = piece._replace(rim=True)
        over = np.flatnonzero((centre - low) + error > h * (1 + _OVERSHOOT))
        inside = _step_inside(centre[over], np.broadcast_to(error, z.shape)[over] - h[over], 1)
        yield WindowSpan(rim, image.shift, points[over], low[over], np.nextafter(inside, -np.inf))
        low = low.copy()
        low[over] = inside
        over = np.flatnonzero((high - centre) - error > h * (1 + _OVERSHOOT))
        inside = _step_inside(centre[over], np.broadcast_to(error, z.shape)[over] + h[over], -1)
        yield WindowSpan(rim, image.shift, points[over], np.nextafter(inside, np.inf), high[over])
        high = high.copy()
        high[over] = inside
    yield from _sides(kernel, WindowSpan(piece, image.shift, points, low, high), centre, error)


def integral_spans(
    kernel: Kernel, points: np.ndarray, z: np.ndarray, reach: np.ndarray, boundary: Boundary
) -> Iterator[WindowSpan]:
    """The pieces of the kernel's integral from the low bound, if any, up to each `z`.

    An image below that bound counts less one. Between mirrors, that is just what all the images
    have below the bound. A period takes the same sums at its start, and subtracts them.
    """
    for start in [None, boundary.low] if boundary.kind == "periodic" else [None]:
        places = z if start is None else np.full(len(z), start)
        for image in boundary.images((places - reach).min(), (places + reach).max()):
            level = -0.5 if boundary.lies_below(image) else 0.5
            piece = WindowPiece(mirrored=image.sign < 0, level=level, start=start)
            centre, error = window_centres(places, image.shift, piece.mirrored)
            low, high = np.full(len(z), -LARGEST), np.full(len(z), LARGEST)
            if not kernel.is_endless:
                low, high = (_step_inside(centre, error - way * reach, way) for way in (1, -1))
            if image == Image() and start is None and not kernel.is_endless:
                ends = np.full(len(z), -LARGEST), np.nextafter(low, -np.inf)
                yield WindowSpan(WindowPiece(passed=True), 0.0, points, *ends)
            yield from _sides(
                kernel, WindowSpan(piece, image.shift, points, low, high), centre, error
            )


def _sides(
    kernel: Kernel, whole: WindowSpan, centre: np.ndarray, error: np.ndarray | float
) -> Iterator[WindowSpan]:
    if not kernel.two_sided:
        yield whole
        return
    middle = _step_inside(centre, error, 1)
    yield whole._replace(piece=whole.piece._replace(side=-1), high=np.nextafter(middle, -np.inf))
    yield whole._replace(piece=whole.piece._replace(side=1), low=middle)


def _may_overshoot(z: np.ndarray, h: np.ndarray, shift: float) -> bool:
    return bool(np.spacing(max(-z.min(), z.max()) + abs(shift)) > _OVERSHOOT * h.min())


def _step_inside(centre: np.ndarray, offset: np.ndarray | float, way: int) -> np.ndarray:
    """`centre + offset`, rounded up (`way = 1`) or down."""
    total = centre + offset
    short = way * (total - centre) < way * offset
    return np.where(short, np.nextafter(total, way * np.inf), total)


def window_centres(
    z: np.ndarray, shift: float, mirrored: bool
) -> tuple[np.ndarray, np.ndarray | float]:
    """The points whose images are `z`, and the error of rounding them."""
    if not shift:
        return (-z if mirrored else z), 0.0
    centre = z - shift
    seen = centre - z
    error = (z - (centre - seen)) - (shift + seen)
    return (-centre, -error) if mirrored else (centre, error)
