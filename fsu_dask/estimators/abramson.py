"""Abramson's law: a row's bandwidth falls with the square root of a pilot density there."""

from dataclasses import replace
from functools import partial

import numpy as np

from fsu_dask.points.smoother import PointSmoother
from fsu_dask.rows.columns import derived, held
from fsu_dask.rows.rows import Rows
from fsu_dask.stages.sample.chunks import Chunk
from fsu_dask.windows.choosing import choose_windows
from fsu_dask.windows.row_widths import summarise_widths


def with_abramson_widths(rows: Rows) -> Rows:
    """The pilot has the rule's bandwidth, which is also the geometric mean in each set."""
    model, survey, numbered = rows.job.model, rows.survey, held(rows.numbered)
    pilot = rows.asking(row_widths=False).with_columns(numbered)
    _, windows = choose_windows(pilot, None)
    with_pilot = PointSmoother.at_own_rows(pilot, windows).as_column("density", numbered)
    labels = (rows.job.requests[0].name, "point_bandwidth", *model.weighing.labels)
    unscaled = derived(with_pilot, partial(_from_pilot, np.ones(survey.n_sets), 1.0), labels)
    log_sums = summarise_widths(unscaled, model, survey.n_sets).log_sums
    weights = rows.totals.weight
    (typical,) = windows.typical
    scales = typical / np.exp(log_sums / np.where(weights > 0, weights, 1))
    rows = replace(rows, survey=replace(survey, n_passes=survey.n_passes + windows.n_passes + 1))
    return rows.with_columns(derived(with_pilot, partial(_from_pilot, scales, typical), labels))


@np.errstate(divide="ignore", invalid="ignore")
def _from_pilot(scales: np.ndarray, typical: float, chunk: Chunk) -> list[np.ndarray]:
    x, *weights, pilot = chunk.columns
    scale = scales[0 if chunk.sets is None else chunk.sets]
    # Only a row without weight can lie where the pilot is zero, or in a set that has none.
    return [x, np.where(pilot > 0, scale / np.sqrt(pilot), typical), *weights]
