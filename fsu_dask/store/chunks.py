"""Choose Zarr chunks so that no two tasks ever write to the same one."""

import math
from collections.abc import Hashable, Sequence
from itertools import accumulate

import xarray as xr

# Far below Blosc's limit of 2 GiB, and small enough to read a slice cheaply.
MAX_CHUNK_BYTES = 8 * 2**20
# Moving data between tasks is cheaper than files much smaller than this.
SMALL_CHUNK_BYTES = 2**18


def choose_chunks(variables: Sequence[xr.Variable]) -> dict[Hashable, int]:
    """One Zarr chunk length per dimension, if possible one that fits the Dask chunks."""
    lengths: dict[Hashable, int] = {}
    # Outer dimensions are cut first, which keeps each chunk contiguous in its block.
    for variable in sorted(variables, key=lambda variable: -variable.ndim):
        for dim, size in variable.sizes.items():
            if dim not in lengths:
                along = [other for other in variables if dim in other.dims]
                layer_bytes = max(_layer_bytes(other, dim, lengths) for other in along)
                edges = {edge for other in along for edge in _inner_edges(other, dim)}
                lengths[dim] = _chunk_length(max(size, 1), edges, layer_bytes)
    return lengths


def align(variable: xr.Variable, lengths: dict[Hashable, int]) -> xr.Variable:
    """Rechunk a lazy variable along the dimensions where a block ends inside a Zarr chunk."""
    misaligned = {
        axis: lengths[dim]
        for axis, dim in enumerate(variable.dims)
        if any(edge % lengths[dim] for edge in _inner_edges(variable, dim))
    }
    if not misaligned:
        return variable
    # Only neighbours exchange data, so a peer-to-peer shuffle and its barrier would be a loss.
    return variable.copy(data=variable.data.rechunk(misaligned, method="tasks"))


def _inner_edges(variable: xr.Variable, dim: Hashable) -> list[int]:
    edges = accumulate(variable.chunksizes.get(dim, ()))
    return [edge for edge in edges if 0 < edge < variable.sizes[dim]]


def _layer_bytes(variable: xr.Variable, dim: Hashable, lengths: dict[Hashable, int]) -> int:
    """At most how large a chunk of length one along `dim` would be."""
    others = (
        lengths.get(other) or max(variable.chunksizes.get(other, (size,)))
        for other, size in variable.sizes.items()
        if other != dim
    )
    return max(1, variable.dtype.itemsize * math.prod(others))


def _chunk_length(size: int, edges: set[int], layer_bytes: int) -> int:
    longest = max(1, MAX_CHUNK_BYTES // layer_bytes)
    if not edges:
        return math.ceil(size / math.ceil(size / longest))
    step = math.gcd(*edges)
    fitting = max(
        divisor
        for small in range(1, math.isqrt(step) + 1)
        if step % small == 0
        for divisor in (small, step // small)
        if divisor <= longest
    )
    typical = min(longest, math.ceil(size / (len(edges) + 1)))
    if 2 * fitting >= typical or fitting * layer_bytes >= SMALL_CHUNK_BYTES:
        return fitting
    return typical
