"""From a sample and a rule to one bandwidth per axis."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fsu_dask.errors import warn
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.preview import Previewer
from fsu_dask.stages.sample.scan import Summary
from fsu_dask.stages.sample.survey import Survey
from fsu_dask.windows.search.binning import Bins, bin_sample
from fsu_dask.windows.search.candidates import Ladder
from fsu_dask.windows.search.ladder import RUNGS_PER_OCTAVE, Rungs, best_rungs
from fsu_dask.windows.search.leave_one_out import LeaveOneOut
from fsu_dask.windows.search.margins import Margins
from fsu_dask.windows.search.outline import axis_groups, cell_budgets, lay_lattice, outline_axis
from fsu_dask.windows.search.plugin import pilot_spectrum
from fsu_dask.windows.search.spectrum import Spectrum, squared_error

Score = Callable[[Sequence[float]], float]  # of bandwidths in cells
_LEAST_GAIN = 0.01  # in a score, which is the logarithm of an error


def select_bandwidths(
    rule: str, job: Job, survey: Survey, previewer: Previewer, ruled: dict[int, float]
) -> tuple[dict[int, float], int]:
    """`ruled` with the choices of "plugin" or "cv" in place, and the passes that they took."""
    model, sample, summary = job.model, survey.sample, previewer.summary
    preview, boundaries = previewer.preview(), survey.boundaries
    free = [axis.rule == rule for axis in job.requests]
    reference = [
        ruled[k] if axis.bandwidth is None else float(np.median(axis.bandwidth))
        for k, axis in enumerate(job.requests)
    ]
    axes, groups = range(model.n_axes), axis_groups(model.n_axes)
    deviation = model.kernel.deviation(model.n_axes, model.additive)
    outlines = [
        outline_axis(preview, a, model, summary.span(a), boundaries[a], reference[a]) for a in axes
    ]
    fixed = [0.0 if free[a] else reference[a] * deviation for a in axes]
    n_passes, rungs, plain = 0, None, replace(model, limited=False)
    for budget in cell_budgets(model, summary.n, sample.resources.task_memory):
        lattices = [
            lay_lattice([outlines[a] for a in group], [fixed[a] for a in group], budget)
            for group in groups
        ]
        bins = bin_sample(
            sample, model, job.response_centres, groups, lattices, summary.weight / summary.n
        )
        n_passes += 1
        cells = [own for lattice in lattices for own in lattice]
        ladders = [Ladder.of(model, cells[a], outlines[a], reference[a], free[a]) for a in axes]
        score = _score(rule, [replace(own, model=plain) for own in bins], plain, summary)
        rungs = _search(score, ladders, rungs)
        if not any(map(Ladder.needs_finer_cells, ladders, rungs)):
            break
    assert rungs is not None
    while collapsed := [a for a in axes if ladders[a].has_collapsed(rungs[a])]:
        worst = min(collapsed, key=rungs.__getitem__)  # the others may recover without it
        ladders[worst] = ladders[worst].abandon()
        rungs = _search(score, ladders)
    if model.limited:
        rungs = _for_limited_fit(_score(rule, bins, model, summary), ladders, rungs)

    for axis, ladder, rung in zip(job.requests, ladders, rungs, strict=True):
        if advice := ladder.advice(rung):
            warn(
                f'bandwidth="{rule}" reached the edge of its search on {axis.name!r} and uses '
                f"{ladder.bandwidth(rung):.4g}. {advice}"
            )
    return ruled | {a: ladders[a].bandwidth(rungs[a]) for a in axes if free[a]}, n_passes


def _score(rule: str, bins: list[Bins], model: Model, summary: Summary) -> Score:
    n_effective = summary.n_effective
    if model.n_responses:
        return (Margins(bins, model, n_effective) if len(bins) > 1 else LeaveOneOut(*bins)).score
    spectra = [Spectrum.of(own, summary.n) for own in bins]
    spectra = [pilot_spectrum(s) if rule == "plugin" else s.left_out(n_effective) for s in spectra]
    return partial(squared_error, spectra, model, n_effective)


def _on_rungs(score: Score, ladders: Sequence[Ladder], rungs: Rungs) -> float:
    pairs = zip(ladders, rungs, strict=True)
    return score([ladder.bandwidth(rung) / ladder.cell_width for ladder, rung in pairs])


def _search(score: Score, ladders: Sequence[Ladder], start: Rungs | None = None) -> Rungs:
    lowest, highest = [own.lowest for own in ladders], [own.highest for own in ladders]
    return best_rungs(partial(_on_rungs, score, ladders), lowest, highest, start)


def _for_limited_fit(score: Score, ladders: Sequence[Ladder], rungs: Rungs) -> Rungs:
    """Limits act at the rim alone, so the plain fit's `rungs` stay unless others do better."""
    to_beat = _on_rungs(score, ladders, rungs) - _LEAST_GAIN
    for step in (-RUNGS_PER_OCTAVE // 3, RUNGS_PER_OCTAVE // 3):
        pairs = zip(ladders, rungs, strict=True)
        other = tuple(min(max(rung + step, own.lowest), own.highest) for own, rung in pairs)
        if _on_rungs(score, ladders, other) < to_beat:
            found = _search(score, ladders, other)
            return rungs if any(map(Ladder.has_collapsed, ladders, found)) else found
    return rungs
