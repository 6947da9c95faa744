"""The reduction for a small tensor: chunks are summed into copies of it, which are added up."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain

import numpy as np
from dask.task_spec import TaskRef

from fsu_dask.runtime.graph import Graph
from fsu_dask.runtime.parts import even_slices
from fsu_dask.runtime.resources import MIB
from fsu_dask.runtime.spool import rows_of
from fsu_dask.simd.columns import Columns
from fsu_dask.stages.partition.slabs import Schedule
from fsu_dask.stages.sample.chunks import Chunk, Sample, Tally
from fsu_dask.stages.sums.parcels import Parcel, joined, merged, summed, worth_summing
from fsu_dask.stages.sums.tensor import PartitionTensor

_FEW_TENSORS = 4  # sweep tasks add these up as they read them, even if they each read them all
_LEAST_BAND = 8 * MIB  # that a further task must add up to repay its overhead


def add_folding(graph: Graph, sample: Sample, tensor: TaskRef, schedule: Schedule) -> list[TaskRef]:
    """For each slab, the task that gives the parcel in which it lies."""
    edges, keep, resources = schedule.shares.slab_edges, schedule.n_tensors, sample.resources
    if resources.shared_memory and not sample.lazy:
        groups = even_slices(len(sample.blocks), keep)
        tops = sample.map_groups(graph, "reduce", _fold, tensor, True, groups=groups)
    else:
        leaves = sample.map_groups(graph, "reduce", _fold, tensor, len(sample.blocks) <= keep)
        # Each level holds a tensor, and one process holds them all, so there the levels are few.
        fan_in = min(max(math.ceil(len(leaves) / keep), 2), 8) if resources.shared_memory else 2
        tops = graph.tree(
            "reduce-merge", merged, leaves, tensor, False,
            fan_in=fan_in, keep=keep, one_by_one=True,
        )  # fmt: skip
        tops = [graph.add("reduce-merge", merged, tensor, True, top) for top in tops]
    whole = graph.add("reduce-join", joined, *tops)
    # By lines, each cell is read only once.
    if len(tops) <= _FEW_TENSORS or schedule.shares.by_lines:
        return [whole] * schedule.shares.n_slabs
    n_bands = min(len(tops) * int(edges[-1]) * schedule.cell_bytes // _LEAST_BAND, keep)
    tasks = []
    for slabs in even_slices(schedule.shares.n_slabs, n_bands):
        cells = edges[[slabs.start, slabs.stop]].tolist()
        band = graph.add("reduce-merge", _add_band, tensor, whole, *cells)
        tasks += [band] * (slabs.stop - slabs.start)
    return tasks


def _fold(chunks: Iterable[Chunk], tensor: PartitionTensor, always: bool) -> Parcel:
    tally = Tally(chunks)
    parcel = _as_parcel(tally, tensor, always)
    return replace(parcel, surplus=tally.surplus)


def _as_parcel(columns: Iterable[Columns], tensor: PartitionTensor, always: bool) -> Parcel:
    n_cells = tensor.outer.n_cells
    if always:
        return summed(tensor, 0, n_cells, (), columns)
    held = list(columns)
    if worth_summing(tensor, n_cells, sum(column.nbytes for column in chain(*held))):
        return summed(tensor, 0, n_cells, (), held)
    return Parcel(0, n_cells, points=tuple(np.stack(own, axis=1) for own in held))


def _add_band(tensor: PartitionTensor, whole: Parcel, first: int, end: int) -> Parcel:
    band = summed(tensor, first, end, [rows_of(part, first, end) for part in whole.sums], ())
    return replace(band, surplus=whole.surplus)
