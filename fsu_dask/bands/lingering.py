"""Noise that lingers along a curve's axis, found in the detail that no window could follow.

In each block of stretches, the polynomials of a high degree see noise alone, each at a frequency of
its own. Independent rows give them all the same energy. An AR(1) spectrum is fitted to those.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from fsu_dask.bands.sites import Sites, at_once_if_small, blockwise
from fsu_dask.bands.stretches import PER_BLOCK
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.spec.model import Model
from fsu_dask.stages.solve.band_parts import ERROR, FREEDOM, ONE_ROW, centre_degree

_HIGHEST_DEGREE = 22  # of a block's polynomials
_TURN_PER_DEGREE = 2.9  # radians across a block
_PER_OCTAVE, _OCTAVES = 4, 32
_SIZES = np.exp2(np.arange(_PER_OCTAVE * _OCTAVES) / _PER_OCTAVE)  # of blocks, in rows
_MEMORIES = _SIZES / 4
_LONGEST_MEMORY = 3.0  # over the lowest frequency that was seen. What lasts longer is the curve.
_CLEAR, _STILL_CLEAR, _FAINT = 10.0, 6.0, 2.0  # in the units of χ²
_BLOCKS_PER_FEATURE = 6
_AS_LIKELY = 1.0  # in those units
_ROUNDING = 1e-13  # of a block's variance
_CURVES_AT_ONCE = 512


def minding_lingering(
    variables: Mapping[str, Any], stretches: Any, model: Model, sites: Sites
) -> dict[str, Any]:
    """`stretches` are `[*sets, response, stretch, term]`."""
    fit = partial(fitted_spectra, centre_degree(model) + 2)
    found = list(at_once_if_small(np.stack(blockwise(fit, "(s,t)->(),(),()", stretches))))
    parts = [variables[name] for name in (ERROR, ONE_ROW, FREEDOM)]
    widened = blockwise(_widened, "(),(),(),(),(),()->(),(),()", *parts, *map(sites.beside, found))
    return dict(zip((ERROR, ONE_ROW, FREEDOM), widened, strict=True))


@np.errstate(all="ignore")
def _widened(
    error: np.ndarray, one_row: np.ndarray, freedom: np.ndarray, scale: np.ndarray,
    memory: np.ndarray, n_seen: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """A band's centre has the frequencies below `π Σ l²`, and its residuals those above."""
    if not memory.any():
        return error, one_row, freedom
    below, above = _means_beside(np.pi * one_row.clip(1e-15, 0.9), memory)
    factor = np.where(memory > 0, np.fmax(scale * below / above, 1), 1)
    fewer = 1 / (1 / (freedom * np.tanh(1 / memory)).clip(np.minimum(freedom, 8)) + 2 / n_seen)
    return error * np.sqrt(factor), one_row * factor, np.where(factor > 1, fewer, freedom)


def _means_beside(frequency: np.ndarray, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of the spectrum, below a frequency and above it. Over all of them, its mean is one."""
    below = 2 * np.arctan(np.tan(frequency / 2) / np.tanh(0.5 / memory))
    return below / frequency, (np.pi - below) / (np.pi - frequency)


def fitted_spectra(lowest: int, stretches: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each curve's scale, its memory in rows or else zero, and the number of energies seen.

    Polynomials below the `lowest` degree may be the curve's.
    """
    n_blocks, n_terms = stretches.shape[-2] // PER_BLOCK, stretches.shape[-1]
    curves = stretches.reshape(-1, n_blocks, PER_BLOCK, n_terms)
    found, scratch = np.empty((3, len(curves))), np.empty((6, PER_BLOCK))
    for first in range(0, len(curves), _CURVES_AT_ONCE):
        some = np.array(curves[first : first + _CURVES_AT_ONCE], order="C")
        energies = np.full((len(some), n_blocks, _HIGHEST_DEGREE + 1), np.nan)
        sizes = np.zeros(energies.shape[:2], np.int64)
        _find_energies(some, lowest, scratch, sizes, energies)
        found[:, first : first + len(some)] = _if_clear(lowest, sizes, energies)
    return tuple(found.reshape(3, *stretches.shape[:-2]))


def _if_clear(lowest: int, sizes: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """Where the quieter blocks leave it in doubt, they alone tell how much lingers."""
    found = np.array(_likeliest(lowest, sizes, energies))
    is_clear = found[-1] > _CLEAR
    if is_clear.any():
        quieter = _without_the_loudest(lowest, energies[is_clear])
        of_those = np.array(_likeliest(lowest, sizes[is_clear], quieter))
        found[:, is_clear] = np.where(of_those[-1] > _STILL_CLEAR, found[:, is_clear], of_those)
    found[1] *= is_clear & (found[-1] > _FAINT)
    return found[:-1]


def _without_the_loudest(lowest: int, energies: np.ndarray) -> np.ndarray:
    """A step or a spike in the curve is loud in a block or two, and lingering noise in them all."""
    is_filled = ~np.isnan(energies).all(axis=2)
    loudness = np.where(is_filled, np.nansum(energies[..., lowest : lowest + 4], axis=2), -1)
    n_filled = is_filled.sum(axis=1, keepdims=True)
    is_loud = np.argsort(np.argsort(-loudness)) < (n_filled > 1) + n_filled // _BLOCKS_PER_FEATURE
    return np.where(is_loud[..., None], np.nan, energies)


@np.errstate(all="ignore")
def _likeliest(lowest: int, sizes: np.ndarray, energies: np.ndarray) -> tuple[np.ndarray, ...]:
    """By Whittle's likelihood. The last of the four is its gain over independent rows.

    An energy is relative to its block's residuals, which lack the frequencies of lower degrees.
    """
    curves, blocks, degrees = at = np.nonzero(~np.isnan(energies))
    kinds, codes = np.unique(
        sizes[curves, blocks] * energies.shape[2] + degrees, return_inverse=True
    )
    sizes, degrees = np.divmod(kinds, energies.shape[2])
    counts, energies = (
        np.bincount(curves * len(kinds) + codes, own, len(energies) * len(kinds)).reshape(
            len(energies), len(kinds)
        )
        for own in (np.ones(len(codes)), energies[at])
    )
    frequencies = np.minimum(_TURN_PER_DEGREE * (degrees + 0.5) / _SIZES[sizes], np.pi)
    rates, n_seen = 1 / _MEMORIES, counts.sum(axis=1, keepdims=True)
    spectra = np.sinh(rates) / 2 / (np.sinh(rates / 2) ** 2 + np.sin(frequencies[:, None] / 2) ** 2)
    spectra /= _means_beside(_TURN_PER_DEGREE * lowest / _SIZES[sizes, None], _MEMORIES)[1]
    scales = np.einsum("cf,fm->cm", energies, 1 / spectra) / n_seen
    misfits = n_seen * (np.log(scales) + 1) + np.einsum("cf,fm->cm", counts, np.log(spectra))
    slowest = np.where(counts > 0, frequencies, np.pi).min(axis=1, keepdims=True, initial=np.pi)
    misfits = np.where(_MEMORIES * slowest <= _LONGEST_MEMORY, misfits, np.inf)
    least = misfits.min(axis=1)
    # Too short a memory does more harm than too long a one.
    best = np.argmax(_MEMORIES * (misfits <= least[:, None] + _AS_LIKELY), axis=1)
    gain = np.where(n_seen[:, 0] > 0, energies.sum(axis=1) - least, 0)
    return scales[np.arange(len(best)), best], _MEMORIES[best], n_seen[:, 0], gain


@in_place
def _find_energies(
    curves: np.ndarray, lowest: int, scratch: np.ndarray, sizes: np.ndarray, energies: np.ndarray
) -> None:
    for curve in range(len(curves)):
        for block in range(curves.shape[1]):
            n, n_rows, within = _gather(curves[curve, block], scratch)
            if n <= lowest or n_rows < lowest + 1:
                continue
            sizes[curve, block] = min(int(np.log2(n_rows) * _PER_OCTAVE + 0.5), len(_SIZES) - 1)
            whole, noise, norm = _squares(scratch, n) + within, 0.0, 1.0
            for degree in range(min(n, _HIGHEST_DEGREE + 1)):
                if degree == lowest:
                    noise = (_squares(scratch, n) + within) * n_rows / (n_rows - lowest)
                if not norm > 1e-6:  # the rows lie in a few heaps
                    break
                energy, norm = _take_off(scratch, n, norm)
                if degree >= lowest and noise > _ROUNDING * whole:
                    energies[curve, block, degree] = energy * n_rows / noise


# The rows of the scratch. Weights add up to one, and so do their squares.
_WEIGHTS, _SQUARES, _X, _RESIDUALS, _POLYNOMIAL, _EARLIER = range(6)


@inlined
def _gather(block: np.ndarray, scratch: np.ndarray) -> tuple[int, float, float]:
    """The number of stretches with rows, the effective rows, and the variance within stretches."""
    n, weight, squares, within = 0, 0.0, 0.0, 0.0
    for k in range(len(block)):
        if block[k, 0] > 0:
            scratch[_WEIGHTS, n], scratch[_SQUARES, n] = block[k, 0], block[k, 0] ** 2 / block[k, 1]
            scratch[_X, n], scratch[_RESIDUALS, n] = block[k, 2], block[k, 3]
            weight, squares = weight + block[k, 0], squares + scratch[_SQUARES, n]
            within += scratch[_SQUARES, n] * block[k, 4]
            n += 1
    first, level = scratch[_X, 0], scratch[_RESIDUALS, 0]
    length = scratch[_X, max(n - 1, 0)] - first
    for k in range(n):
        scratch[_WEIGHTS, k] /= weight
        scratch[_SQUARES, k] /= squares
        scratch[_X, k] = (scratch[_X, k] - first) / length
        scratch[_RESIDUALS, k] -= level
        scratch[_POLYNOMIAL, k], scratch[_EARLIER, k] = 1.0, 0.0
    return n, weight * weight / squares, within / squares


@inlined
def _squares(scratch: np.ndarray, n: int) -> float:
    total = 0.0
    for k in range(n):
        total += scratch[_SQUARES, k] * scratch[_RESIDUALS, k] ** 2
    return total


@inlined
def _take_off(scratch: np.ndarray, n: int, norm: float) -> tuple[float, float]:
    """The residuals lose one orthonormal polynomial, and Stieltjes's recurrence gives the next.

    It returns that one's energy per row, and the length by which the next was divided.
    """
    coefficient = variance = mean = length = 0.0
    for k in range(n):
        weighted = scratch[_WEIGHTS, k] * scratch[_POLYNOMIAL, k]
        coefficient += weighted * scratch[_RESIDUALS, k]
        variance += scratch[_SQUARES, k] * scratch[_POLYNOMIAL, k] ** 2
        mean += weighted * scratch[_POLYNOMIAL, k] * scratch[_X, k]
    for k in range(n):
        own = scratch[_POLYNOMIAL, k]
        scratch[_RESIDUALS, k] -= coefficient * own
        scratch[_POLYNOMIAL, k] = (scratch[_X, k] - mean) * own - norm * scratch[_EARLIER, k]
        scratch[_EARLIER, k] = own
        length += scratch[_WEIGHTS, k] * scratch[_POLYNOMIAL, k] ** 2
    length = np.sqrt(length)
    for k in range(n):
        scratch[_POLYNOMIAL, k] /= length
    return coefficient * coefficient / variance, length
