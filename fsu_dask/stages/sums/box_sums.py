"""A job's box sums as a value: the tasks that make them, or what those tasks have made."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from dask.task_spec import TaskRef

from fsu_dask.runtime.graph import Graph, distinct
from fsu_dask.stages.partition.axes import Partition
from fsu_dask.stages.partition.slabs import Schedule
from fsu_dask.stages.sample.chunks import Sample, check_no_surplus
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.scan import ScanSettings, Summary, add_scan
from fsu_dask.stages.sample.survey import Survey, check_within_bounds
from fsu_dask.stages.sums.channels import Channels
from fsu_dask.stages.sums.folding import add_folding
from fsu_dask.stages.sums.parcels import Parcel
from fsu_dask.stages.sums.routing import AllRouted, add_routing
from fsu_dask.stages.sums.tensor import PartitionTensor

Source = Parcel | AllRouted
_GUESSED_ROWS = 10**6  # of a chunk that nothing has counted yet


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
        sources = self.sources(range(len(self.parcels)))
        graph, summary = held_with_summary(self.graph, sources, self.sample, job)
        return replace(self, graph=graph), summary


def held_with_summary(
    graph: Graph, wanted: Sequence[TaskRef], sample: Sample, job: Job
) -> tuple[Graph, Summary]:
    scanned = add_scan(
        graph, sample, ScanSettings(job.table.weighted, checksum=job.options.keep_sums)
    )
    graph = graph.persist([scanned, *wanted], "box sums")
    (summary,) = graph.compute([scanned], "row count", sample.resources.shared_memory)
    summary = summary.checked(job.table.by)
    check_within_bounds(summary.low, summary.high, job.requests)
    return graph, summary


def tensor_of(job: Job, partition: Partition, channels: Channels) -> PartitionTensor:
    """The responses of groups come centred, each on its own."""
    centres = np.zeros_like(job.response_centres) if job.table.by else job.response_centres
    sample = job.sample
    n_rows = _GUESSED_ROWS * len(sample.blocks) if sample.n_rows is None else sample.n_rows
    n_expected = n_rows * sample.resources.thread_share
    tensor = PartitionTensor(channels, partition.in_sweep_order, centres, n_expected)
    if sample.resources.shared_memory:
        tensor.prepare()
    return tensor


def sum_boxes(
    job: Job, survey: Survey, partition: Partition, channels: Channels, schedule: Schedule
) -> BoxSums:
    tensor, sample = tensor_of(job, partition, channels), survey.sample
    groups = survey.summary.groups if survey.summary and job.table.by else None
    graph, ordered = sample.graph(), sample.prepared(order=partition.order, groups=groups)
    add_reduction = add_folding if schedule.n_tensors else add_routing
    parcels = add_reduction(graph, ordered, graph.share(tensor), schedule)
    return BoxSums(tensor, schedule, sample, graph, parcels)


def parcels_in(sources: Sequence[Source], edges: np.ndarray, slabs: Sequence[int]) -> list[Parcel]:
    """The parcels in which these rising slabs lie, from the values of their `sources`."""
    parcels, firsts = [], edges[list(slabs)].tolist()
    for source in sources:
        if isinstance(source, AllRouted):
            parcels = [source.parcel(edges, slab) for slab in slabs]
            break
        if bisect_left(firsts, source.first) < bisect_left(firsts, source.end):
            parcels.append(source)
    for parcel in parcels:
        check_no_surplus(parcel.surplus)
    return parcels
