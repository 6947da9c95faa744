"""A job's box sums as a value: the tasks that make them, or what those tasks have made."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from dask.task_spec import TaskRef

from fsu_dask.runtime.graph import Graph, distinct
from fsu_dask.stages.partition.axes import Partition
from fsu_dask.stages.partition.slabs import Schedule
from fsu_dask.stages.sample.chunks import Sample
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.scan import ScanSettings, Summary, add_scan
from fsu_dask.stages.sample.survey import check_within_bounds
from fsu_dask.stages.sums.channels import Channels
from fsu_dask.stages.sums.folding import add_folding
from fsu_dask.stages.sums.parcels import Parcel
from fsu_dask.stages.sums.routing import Routed, add_routing, parcel_of
from fsu_dask.stages.sums.tensor import PartitionTensor

Source = Parcel | tuple[Parcel, ...] | list[Routed]


@dataclass(frozen=True)
class BoxSums:
    tensor: PartitionTensor
    schedule: Schedule
    sample: Sample
    graph: Graph
    parcels: Sequence[TaskRef]  # for each slab, the `Source` of its parcel

    def sources(self, slabs: Iterable[int]) -> list[TaskRef]:
        """The tasks that hold these slabs, each only once."""
        return distinct(self.parcels[slab] for slab in slabs)

    def with_summary(self, job: Job) -> tuple["BoxSums", Summary]:
        """Make the sums now, and summarise the sample in the same pass."""
        scanned = add_scan(self.graph, self.sample, ScanSettings(job.table.weighted))
        graph = self.graph.persist([scanned, *self.sources(range(len(self.parcels)))], "box sums")
        (summary,) = graph.compute([scanned], "row count", self.sample.resources.shared_memory)
        check_within_bounds(summary.checked(), job.requests)
        return replace(self, graph=graph), summary


def sum_boxes(
    job: Job, sample: Sample, partition: Partition, channels: Channels, schedule: Schedule
) -> BoxSums:
    tensor = PartitionTensor(channels, partition.in_sweep_order, job.response_centres)
    graph, ordered = sample.graph(), sample.prepared(order=partition.order)
    add_reduction = add_folding if schedule.n_tensors else add_routing
    parcels = add_reduction(graph, ordered, graph.share(tensor), schedule)
    return BoxSums(tensor, schedule, sample, graph, parcels)


def parcels_in(sources: Sequence[Source], edges: np.ndarray, slabs: Sequence[int]) -> list[Parcel]:
    """The parcels in which these rising slabs lie, from the values of their `sources`."""
    parcels, firsts = [], edges[list(slabs)].tolist()
    for source in sources:
        if isinstance(source, list):
            return [parcel_of(source, edges, slab) for slab in slabs]
        for own in source if isinstance(source, tuple) else [source]:
            if bisect_left(firsts, own.first) < bisect_left(firsts, own.end):
                parcels.append(own)
    return parcels
