"""Which way a job sums at points, and with which channels."""

import numpy as np

from fsu_dask.points.records import Fields
from fsu_dask.points.sums.cumulative import CumulativeSummer
from fsu_dask.points.sums.decay import DecaySummer
from fsu_dask.points.sums.row_widths import RowWidthSummer
from fsu_dask.points.sums.summing import Summer, TreeSummer
from fsu_dask.rows.rows import Rows
from fsu_dask.spec.keywords import Options
from fsu_dask.spec.model import Model
from fsu_dask.stages.solve.outputs import outputs_at_points
from fsu_dask.stages.solve.statistic import Outputs
from fsu_dask.stages.sums.channels import KernelChannels

_MOST_CHANNELS = 1500  # with more, frames hold too few points to beat the direct sum
_PAIRS_PER_CHANNEL = 20_000  # of a point and a row, that repay the wiring of one channel


def outputs_for_pairs(model: Model, options: Options, n_pairs: int) -> Outputs[KernelChannels]:
    """The channels are wired for frames only if so many pairs of a point and a row repay that."""
    has_frames = not (model.kernel.is_approximate or model.row_widths or model.cumulative)
    worthwhile = 1 << (n_pairs // _PAIRS_PER_CHANNEL).bit_length()
    return outputs_at_points(model, options, min(worthwhile, _MOST_CHANNELS) * has_frames)


def summer_for(
    rows: Rows, channels: KernelChannels, fields: Fields, units: np.ndarray, frame_memory: int
) -> Summer:
    model, boundaries = channels.model, rows.survey.boundaries
    is_one_width = model.n_axes == 1 and not fields.has_widths
    # A sweep for each set's integral would be slow, and one bandwidth is also one for each row.
    integrates_sets = model.cumulative and fields.has_set and model.kernel.has_edges
    if model.row_widths or (integrates_sets and is_one_width):
        return RowWidthSummer(channels, boundaries[0], float(units[0]))
    if model.cumulative:
        return CumulativeSummer(model, boundaries, rows.job.sample.resources.within_a_task)
    is_plain = len(channels.outputs) == 1 and not (fields.has_weight or fields.has_set)
    if (
        is_plain
        and is_one_width
        and model.kernel.name == "laplacian"
        and boundaries[0].kind == "open"
    ):
        return DecaySummer(float(units[0]))
    return TreeSummer(channels, boundaries, units, rows.summary.weight, frame_memory)
