"""Spreading points onto the nodes of a Gaussian density, eight along each axis."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from fsu_dask.simd.columns import read_batch
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import (
    INDICES,
    LANES,
    VECTOR,
    WIDTH,
    entry,
    floor,
    if_greater,
    instruction,
    item,
    load,
    multiply_add,
    set_item,
    smaller,
    splat,
    store,
)
from fsu_dask.simd.runs import Runs
from fsu_dask.simd.tiles import new_tile
from fsu_dask.spec.kernels.stencils import N_NODES, Nodes
from fsu_dask.spec.model import Model
from fsu_dask.stages.partition.nodes import MOST_AXES, points_at_once

_BATCH = 64
_MARGIN = N_NODES - 1  # of spare nodes on each side, which a point near the end spills onto


class _Axes(NamedTuple):
    scales: np.ndarray  # rows of (origin, nodes per unit, the end of the places, stride)
    n_terms: np.ndarray
    polynomials: np.ndarray  # [axis, power, lane], as `_folded` leaves them


class _Batch(NamedTuple):
    values: np.ndarray  # of one column, and then their `τ`
    position: np.ndarray  # of each point's first node, or negative if it has none
    mass: np.ndarray
    weights: np.ndarray  # [axis, point, node]. With two axes, the first of three is all ones.


def spread_points(
    tensor: np.ndarray, chunks: Iterable[Runs], nodes: Sequence[Nodes], model: Model
) -> None:
    """Add to every channel of `tensor[node, ..., channel]`. A count only marks nodes in use."""
    folded = [_folded(line.stencil.polynomials) for line in nodes]
    n_terms = np.array([len(terms) for terms in folded])
    polynomials, scales = np.zeros((len(nodes), n_terms.max(), N_NODES)), np.empty((len(nodes), 4))
    padded = np.zeros([line.size + 2 * _MARGIN for line in nodes])
    for axis, line in enumerate(nodes):
        polynomials[axis, : n_terms[axis]] = folded[axis]
        scales[axis] = line.origin, 1 / line.step, line.size + _MARGIN, padded.strides[axis] // 8
    axes = _Axes(scales, n_terms, polynomials)
    batch = _Batch(*map(new_tile, (_BATCH // WIDTH,) * 3 + (MOST_AXES * _BATCH,)))
    batch.mass[:] = batch.weights[:] = 1.0
    inner = padded[(slice(_MARGIN, -_MARGIN),) * len(nodes)][..., None]
    at_once, n_held = points_at_once(model.tolerance), 0
    for runs in chunks:
        for places, start, stop in zip(
            runs.places, runs.first.tolist(), runs.end.tolist(), strict=True
        ):
            for first in range(start, stop, at_once):
                end = min(first + at_once, stop)
                if n_held + end - first > at_once:
                    tensor += inner
                    padded[:], n_held = 0.0, 0
                _spread(places, first, end, axes, batch, padded.reshape(-1))
                n_held += end - first
    if n_held:
        tensor += inner


def _folded(polynomials: np.ndarray) -> np.ndarray:
    """The first four nodes' even terms beside their odd ones, as polynomials in `τ²`.

    The other four nodes mirror those, so this halves the work.
    """
    even = np.pad(polynomials, ((0, len(polynomials) % 2), (0, 0)))
    return even[:, : N_NODES // 2].reshape(-1, N_NODES)


@instruction(LANES)
def _unfolded(builder: Any, parts: Any, tau: Any) -> Any:
    """Eight weights, from the values of folded polynomials."""
    half, both = N_NODES // 2, [0, 1, 2, 3, 3, 2, 1, 0]
    even, odd = (
        builder.shuffle_vector(parts, parts, ir.Constant(INDICES, [start + i for i in both]))
        for start in (0, half)
    )
    signed = builder.fmul(tau, ir.Constant(VECTOR, [1.0] * half + [-1.0] * half))
    return builder.fadd(even, builder.fmul(signed, odd))


@in_place
def _spread(
    places: np.ndarray, start: int, end: int, axes: _Axes, batch: _Batch, nodes: np.ndarray
) -> None:
    d, (values, position, mass, weights) = len(axes.scales), batch
    n_planes, plane_stride = (N_NODES, int(axes.scales[0, 3])) if d > 2 else (1, 0)
    row_stride = int(axes.scales[d - 2, 3])
    for first in range(start, end, _BATCH):
        count = smaller(_BATCH, end - first)
        for i in range(_BATCH):
            set_item(position, i, 0.0)
        for axis in range(d):
            read_batch(places, axis, first, count, values, 0)
            _place(values, count, axes.scales, axis, position)
            _weigh(values, count, axes, axis, weights, (MOST_AXES - d + axis) * _BATCH * WIDTH)
        if len(places) > d:
            read_batch(places, len(places) - 1, first, count, mass, 0)
        for i in range(count):
            if item(position, i) < 0:
                continue
            corner, along = int(item(position, i)), load(weights, (2 * _BATCH + i) * WIDTH)
            for plane in range(n_planes):
                scaled = along * splat(item(mass, i) * item(weights, i * WIDTH + plane))
                at = corner + plane * plane_stride
                for row in range(N_NODES):
                    factor = splat(item(weights, (_BATCH + i) * WIDTH + row))
                    store(nodes, at, multiply_add(factor, scaled, load(nodes, at)))
                    at += row_stride


@inlined
def _place(
    values: np.ndarray, count: int, scales: np.ndarray, axis: int, position: np.ndarray
) -> None:
    """Add each value's first node to its position, and replace the value by its `τ`."""
    origin, per_unit = splat(scales[axis, 0]), splat(scales[axis, 1])
    end, stride = splat(scales[axis, 2]), splat(scales[axis, 3])
    zero, nowhere = splat(0.0), splat(-np.inf)
    for i in range(0, count, WIDTH):
        place = multiply_add(load(values, i) - origin, per_unit, splat(N_NODES / 2))
        node = floor(place)
        store(values, i, multiply_add(place - node, splat(2.0), splat(-1.0)))
        node = if_greater(zero, place, nowhere, if_greater(end, place, node, nowhere))
        store(position, i, multiply_add(node, stride, load(position, i)))


@inlined
def _weigh(
    values: np.ndarray, count: int, axes: _Axes, axis: int, weights: np.ndarray, at: int
) -> None:
    """Each point's weights on its eight nodes, by Horner's rule."""
    polynomials, lowest = axes.polynomials, axis * axes.polynomials.shape[1] * WIDTH
    highest = lowest + (entry(axes.n_terms, axis) - 1) * WIDTH
    for i in range(0, count, 2):  # two at a time, to hide the latency
        tau, next_tau = splat(item(values, i)), splat(item(values, i + 1))
        square, next_square = tau * tau, next_tau * next_tau
        current = following = load(polynomials, highest)
        for term in range(highest - WIDTH, lowest - WIDTH, -WIDTH):
            coefficients = load(polynomials, term)
            current = multiply_add(current, square, coefficients)
            following = multiply_add(following, next_square, coefficients)
        store(weights, at + i * WIDTH, _unfolded(current, tau))
        store(weights, at + (i + 1) * WIDTH, _unfolded(following, next_tau))
