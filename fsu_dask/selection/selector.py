"""From a sample and a rule to one bandwidth per axis."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from fsu_dask.errors import SmoothingWarning
from fsu_dask.parallel.sample import Sample
from fsu_dask.parallel.scan import Summary
from fsu_dask.plan.boundary import Boundary
from fsu_dask.plan.channels import Model
from fsu_dask.selection.binning import Bins, bin_sample
from fsu_dask.selection.lattice import Cells
from fsu_dask.selection.leave_one_out import LeaveOneOut
from fsu_dask.selection.margins import Margins
from fsu_dask.selection.plugin import pilot_spectrum
from fsu_dask.selection.preview import preview_rows
from fsu_dask.selection.search import RUNGS_PER_OCTAVE, Rungs, best_rungs
from fsu_dask.selection.spectrum import Spectrum, squared_error
from fsu_dask.selection.survey import Survey, axis_groups, cell_budgets, lay_lattice, survey_axis

Score = Callable[[Sequence[float]], float]  # of bandwidths in cells

_LEAST_DEVIATION = 0.75  # of the kernel, in cells or in steps of rounding
_NEAR_THE_EDGE = RUNGS_PER_OCTAVE // 2
_WARNING_FRAMES = 2


class Selection(NamedTuple):
    bandwidths: list[float]
    n_passes: int


@dataclass(frozen=True)
class _Ladder:
    """The candidates of one axis. Rung 0 is the reference."""

    reference: float
    cell_width: float
    lowest: int = 0
    highest: int = 0

    def bandwidth(self, rung: int) -> float:
        return self.reference * 2 ** (rung / RUNGS_PER_OCTAVE)


def select_bandwidths(
    rule: str,
    sample: Sample,
    summary: Summary,
    model: Model,
    boundaries: Sequence[Boundary],
    response_centres: np.ndarray,
    reference: Sequence[float],
    free: Sequence[bool],
    names: Sequence[str],
) -> Selection:
    """The bandwidths by "plugin" or "cv". Axes that aren't `free` keep their `reference`."""
    axes, groups = range(model.n_axes), axis_groups(model.n_axes)
    deviation = model.kernel.deviation(model.n_axes, model.additive)
    preview = preview_rows(sample, summary.n, model.weighted)
    surveys = [
        survey_axis(
            preview, a, model, (summary.low[a], summary.high[a]), boundaries[a], reference[a]
        )
        for a in axes
    ]
    fixed = [0.0 if free[a] else reference[a] * deviation for a in axes]
    n_passes = preview.n_passes
    for budget in cell_budgets(model, summary.n, sample.resources.task_memory):
        lattices = [
            lay_lattice([surveys[a] for a in group], [fixed[a] for a in group], budget)
            for group in groups
        ]
        bins = bin_sample(
            sample, model, response_centres, groups, lattices, summary.weight / summary.n
        )
        n_passes += 1
        cells = [own for lattice in lattices for own in lattice]
        ladders = [_ladder(model, cells[a], surveys[a], reference[a], free[a]) for a in axes]
        score = _score(rule, bins, model, summary)
        rungs = _search(score, ladders)
        cramped = [a for a in axes if free[a] and rungs[a] < ladders[a].lowest + _NEAR_THE_EDGE]
        if all(
            surveys[a].has_repeats or surveys[a].rounding.gap >= cells[a].width for a in cramped
        ):
            break

    # Repeated rows confirm each other at any bandwidth, so there the score says nothing.
    collapsed = [a for a in cramped if surveys[a].has_repeats]
    for a in collapsed:
        rung = max(ladders[a].lowest, 0)
        ladders[a] = _Ladder(reference[a], cells[a].width, rung, rung)
    if collapsed:
        rungs = _search(score, ladders)
    for a in axes:
        if free[a] and (trouble := _trouble(rungs[a], ladders[a], surveys[a], a in collapsed)):
            warnings.warn(
                f'bandwidth="{rule}" reached the edge of its search on {names[a]!r} and uses '
                f"{ladders[a].bandwidth(rungs[a]):.4g}. {trouble}",
                SmoothingWarning,
                stacklevel=_WARNING_FRAMES,
            )
    return Selection([ladders[a].bandwidth(rungs[a]) for a in axes], n_passes)


def _ladder(model: Model, cells: Cells, survey: Survey, reference: float, free: bool) -> _Ladder:
    if not free:
        return _Ladder(reference, cells.width)
    deviation = reference * model.kernel.deviation(model.n_axes, model.additive)
    least = _LEAST_DEVIATION * max(cells.width, survey.rounding.gap)
    most = max(cells.length * (1 if model.n_responses else 0.5), least)
    lowest, highest = (
        math.ceil(RUNGS_PER_OCTAVE * math.log2(end / deviation)) for end in (least, most)
    )
    return _Ladder(reference, cells.width, lowest, highest)


def _score(rule: str, bins: list[Bins], model: Model, summary: Summary) -> Score:
    n_effective = summary.n_effective
    if model.n_responses:
        return (Margins(bins, model, n_effective) if len(bins) > 1 else LeaveOneOut(*bins)).score
    spectra = [Spectrum.of(own, summary.n) for own in bins]
    spectra = [pilot_spectrum(s) if rule == "plugin" else s.left_out(n_effective) for s in spectra]
    return partial(squared_error, spectra, model, n_effective)


def _search(score: Score, ladders: Sequence[_Ladder]) -> Rungs:
    def on_rungs(rungs: Rungs) -> float:
        pairs = zip(ladders, rungs, strict=True)
        return score([ladder.bandwidth(rung) / ladder.cell_width for ladder, rung in pairs])

    return best_rungs(on_rungs, [own.lowest for own in ladders], [own.highest for own in ladders])


def _trouble(rung: int, ladder: _Ladder, survey: Survey, collapsed: bool) -> str | None:
    if collapsed:
        return (
            "Repeated values drive the optimum towards zero, so this is the rule of thumb. Drop "
            "duplicate rows and placeholder values, or give this axis's bandwidth as a number."
        )
    if rung == ladder.lowest and survey.rounding.gap >= ladder.cell_width:
        return (
            f"The values lie about {survey.rounding.gap:.4g} apart, and less would only show that "
            "rounding. Use unrounded data, or give this axis's bandwidth as a number."
        )
    if rung == ladder.lowest:
        return (
            "The data has finer detail than the search resolves, such as a spike or repeated "
            "rows. Transform a skewed column, or give this axis's bandwidth as a number."
        )
    if rung == ladder.highest:
        return (
            "The data shows no detail along this axis that a smaller bandwidth would fit better. "
            "Leave the axis out, or give its bandwidth as a number."
        )
    return None
