"""A density's windows by plug-in: they balance the noise against the curvature of a wider pilot.

The pilot's width follows that of the windows, so no normal shape is assumed. From below, the loop
stops at the finest structure that stands out from the noise.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fsu_dask.windows.chooser.histogram import Histogram, Widths
from fsu_dask.windows.chooser.rowwise import margin, spread_over, total
from fsu_dask.windows.chooser.sweeping import Line

_ROUGHNESS, _HALF_VARIANCE = 3 / 5, 1 / 10  # of the kernel
_MOST_TURNS, _SETTLED = 16, 0.015
_DOUBTED = 0.3  # of the widest
_WARINESS = 1.6  # times the noise of independent rows, since real ones come in clumps
# Factors on the pilot when widths vary. The first turns let them escape from bumps of noise.
_LOCAL_TURNS = (1.0, 1.0, 1.35, 1.35, 1.35, 1.0, 1.0, 1.0)
_NEARBY = 1.5  # pilot widths, over which the errors are pooled when widths vary
_STEEPEST = 0.4  # below one, each window's ends move on with its place, so a cdf keeps rising
_CLEAR_GAIN = 0.85  # the estimated error with varying widths, over that with constant ones
_TRUSTED_ROWS = 1000
_FEW_ROWS = 2.5  # in a window
_LONE_SHARE, _LONE_ROWS = 0.007, 10  # that have such a window, before that counts
_AMPLE_ROWS = 200  # in a typical window
_MASS_ERROR = 0.0015  # that varying widths may cause


class Errors(NamedTuple):
    """The parts of the mean integrated squared error, in each slab of cells along each axis."""

    variances: list[np.ndarray]
    biases: list[np.ndarray]  # squared, as far as they are that axis's
    pilot: Widths
    curvatures: list[np.ndarray]  # in each cell
    rows: np.ndarray  # in the window of each cell


def constant_widths(histogram: Histogram, least: Widths, most: Widths) -> list[np.ndarray]:
    """The loop may have several ends. A fine one must also pass a wary cross-validation."""
    fine = _settled(histogram, 1.5 * np.array(histogram.typical_lengths), least, most)
    is_doubted = (fine < _DOUBTED * np.array(most)).any(axis=0)
    if not is_doubted.any():
        return list(fine)
    coarse, wary = (
        _settled(histogram, np.array(most) / 2, least, most),
        replace(histogram, n=histogram.n / _WARINESS),
    )
    fails = wary.validation_error(list(coarse)) < wary.validation_error(list(fine))
    return list(np.where(is_doubted & fails, coarse, fine))


def _settled(histogram: Histogram, start: np.ndarray, least: Widths, most: Widths) -> np.ndarray:
    widths, rows = np.clip(start, least, most), histogram.n
    for h, masses, lengths in zip(widths, histogram.margins, histogram.lengths, strict=True):
        rows = rows * (2 * h * total(masses**2 / lengths.clip(1e-300))).clip(max=1)
    is_moving = np.ones(rows.shape, bool)
    for _ in range(_MOST_TURNS):
        errors = _errors(histogram, list(widths), [_pilot_factor(rows)] * len(widths))
        moved = np.clip(widths * np.exp(_steps(errors) * is_moving), least, most)
        rows = total(histogram.masses * errors.rows) * (moved / widths).prod(axis=0)
        widths, is_moving = moved, abs(np.log(moved / widths)).max(axis=0) > _SETTLED
        if not is_moving.any():
            break
    return widths


def varying_widths(
    histogram: Histogram, constant: Widths, least: Widths, most: Widths, varies: Widths
) -> list[np.ndarray]:
    """Each axis balances its slabs one by one.

    A set stays `constant` unless that gains clearly, or many of its rows would be nearly alone.
    """
    lines, d = histogram.lines, len(constant)
    errors = _errors(histogram, constant, [np.ones(1)] * d)
    rows = total(histogram.masses * errors.rows)
    lone = total(histogram.masses * (errors.rows < _FEW_ROWS * 1.5**d))
    are_lone = (lone > _LONE_SHARE * d**2) & (lone * histogram.n > _LONE_ROWS)
    # A small sample's gain is mostly luck.
    clear_gain = _CLEAR_GAIN * (histogram.n / _TRUSTED_ROWS).clip(max=1) ** 0.15
    # On a map, a slab's narrow windows would draw streaks of noise all across it.
    may_narrow = (rows > _AMPLE_ROWS) | (d == 1)
    least = [np.where(may_narrow, *own) for own in zip(least, constant, strict=True)]
    widths = [h + 0 * line.places for h, line in zip(constant, lines, strict=True)]
    for turn, wariness in enumerate(_LOCAL_TURNS):
        factors = _local_factors(histogram, errors, _pilot_factor(rows))
        errors = _errors(histogram, widths, [wariness * own for own in factors])
        for k, (line, step) in enumerate(zip(lines, _steps(errors), strict=True)):
            wanted = widths[k] * np.exp(step) * _imbalance(line, errors, k) ** 0.2
            widest = np.minimum(most[k] + _STEEPEST * abs(line.places), line.longest)
            wanted = np.where(varies[k], np.clip(wanted, least[k], widest), constant[k])
            widths[k] = line.no_steeper_than(_STEEPEST, wanted)
        if turn == 1:  # most of the gain shows by now
            is_promising = (_gain(histogram, widths, constant, errors) < clear_gain**0.6) | are_lone
            if not is_promising.any():
                return list(constant)
    gain = _gain(histogram, widths, constant, errors)
    is_better = is_promising & ((gain < clear_gain) | are_lone)
    return [
        np.where(is_better & may, _keeping_the_mass(histogram, k, h, errors, least[k]), same)
        for k, (h, same, may) in enumerate(zip(widths, constant, varies, strict=True))
    ]


def for_many_axes(alone: Widths, overlaps: Widths, n: np.ndarray) -> list[np.ndarray]:
    """For independent axes, from each one's best width for a single row, and its `∫ f²`."""
    d, overlap = len(alone), np.array(overlaps).clip(1e-12)
    shape = (overlap * np.array(alone) ** 5 * 4 * _HALF_VARIANCE**2 / _ROUGHNESS) ** 0.25
    bias = _HALF_VARIANCE**2 * overlap.prod(axis=0) * d * (d + 2) / 3  # as for normal shapes
    variance = _ROUGHNESS**d / (n * shape.prod(axis=0))
    return list(shape * (d * variance / (4 * bias)) ** (1 / (d + 4)))


def _pooled(line: Line, parts: Widths, widths: np.ndarray) -> np.ndarray:
    """`[part, set, cell]`: the kernel sums of each part."""
    return line.sums(np.stack(parts, axis=2), widths, 0)[0].swapaxes(0, 1)


def _imbalance(line: Line, errors: Errors, k: int) -> np.ndarray:
    """The variance over the squared bias near each slab, as a multiple of that ratio overall."""
    parts = [errors.variances[k], errors.biases[k]]
    variance, bias = _pooled(line, parts, _NEARBY * errors.pilot[k])
    overall = total(errors.variances[k]) / total(errors.biases[k]).clip(1e-200)
    negligible = 1e-9 * total(errors.variances[k]).clip(1e-200)
    return ((variance + 30 * negligible) / (bias * overall + negligible)).clip(1e-3, 1e2)


def _keeping_the_mass(
    histogram: Histogram, k: int, h: np.ndarray, errors: Errors, least: np.ndarray
) -> np.ndarray:
    """Varying widths add mass where the density curves upwards, and take it where it curves down.

    So those widths give way until the two balance, which costs the least error.
    """
    line, slabs = histogram.lines[k], margin(errors.curvatures[k] * histogram.volumes, k)
    signed, size = _pooled(line, [slabs, abs(slabs)], errors.pilot[k])
    upwards = signed / (size + 1e-9 * total(abs(slabs)) + 1e-200)

    def moved(by: np.ndarray) -> np.ndarray:
        wanted = np.clip(h * np.exp(-by * upwards), least, line.longest)
        return line.no_steeper_than(_STEEPEST, wanted)

    excess, allowed = histogram.added_mass(k, h), _MASS_ERROR / len(histogram.lines)
    if (abs(excess) <= allowed).all():
        return h
    way, enough = np.sign(excess), np.full(excess.shape, 2.0)
    for step in 0.5 ** np.arange(7):
        suffices = way * histogram.added_mass(k, moved(way * (enough - step))) <= allowed
        enough -= step * suffices
    return np.where(abs(excess) > allowed, moved(way * enough), h)


def _pilot_factor(rows: np.ndarray) -> np.ndarray:
    """The more rows a window holds, the farther out the curvature is best measured.

    The figures are tuned on normal mixtures. Below 1.2, noise alone would narrow the windows.
    """
    return np.maximum(1.22 * rows**0.065, 1.42)


def _local_factors(histogram: Histogram, errors: Errors, overall: np.ndarray) -> list[np.ndarray]:
    """Where windows hold few rows, noise has many chances to look like detail."""
    factors = []
    for k, (line, masses) in enumerate(zip(histogram.lines, histogram.margins, strict=True)):
        parts = [margin(histogram.masses * errors.rows, k), masses]
        rows, mass = _pooled(line, parts, errors.pilot[k])
        factors.append(np.maximum(2.7 * (rows / (mass + 1e-12)).clip(4) ** -0.13, overall))
    return factors


def _errors(histogram: Histogram, widths: Widths, factors: Widths) -> Errors:
    d = len(widths)
    pilot = [
        np.maximum(f * h, own)
        for f, h, own in zip(factors, widths, histogram.resolved, strict=True)
    ]
    density, curvatures = histogram.derivatives(pilot)
    biases = _biases(widths, curvatures)
    squares = [margin(bias**2 * histogram.volumes, k) for k, bias in enumerate(biases)]
    if d > 1:  # the axes' biases mostly have the same sign
        apart = total(np.hstack(squares)).clip(1e-300)
        together = total(sum(biases) ** 2 * histogram.volumes) / apart
        squares = [own * together.clip(1) for own in squares]
    variances = _variances(histogram, widths)
    rows = density * histogram.product([2 * h for h in widths]) * spread_over(histogram.n, 0, d)
    return Errors(
        [margin(variances, k) for k in range(d)], squares, pilot, curvatures, rows.clip(0)
    )


def _biases(widths: Widths, curvatures: list[np.ndarray]) -> list[np.ndarray]:
    pairs = enumerate(zip(widths, curvatures, strict=True))
    return [spread_over(_HALF_VARIANCE * h**2, k, len(widths)) * own for k, (h, own) in pairs]


def _variances(histogram: Histogram, widths: Widths) -> np.ndarray:
    first, *others = (_ROUGHNESS / h for h in widths)
    return histogram.masses * histogram.product([first / histogram.n, *others])


def _gain(histogram: Histogram, widths: Widths, constant: Widths, errors: Errors) -> np.ndarray:
    return _error(histogram, widths, errors) / _error(histogram, constant, errors)


def _error(histogram: Histogram, widths: Widths, errors: Errors) -> np.ndarray:
    bias = np.sum(_biases(widths, errors.curvatures), axis=0)
    return (total(bias**2 * histogram.volumes) + total(_variances(histogram, widths))).clip(1e-300)


def _steps(errors: Errors) -> np.ndarray:
    """`[axis, set, 1]`, in the widths' logarithms. At best the variance is four times each bias."""
    variance = total(errors.variances[0]).clip(1e-200)
    excess = np.log([variance / (4 * total(own)).clip(1e-6 * variance) for own in errors.biases])
    return (excess - excess.sum(axis=0) / (len(excess) + 4)) / 4
