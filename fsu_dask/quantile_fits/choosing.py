"""Windows for quantiles: those that suit the mean of a stand-in for `y`.

The stand-in is a rough curve of the quantile, plus each row's pull on it. So its mean is the
quantile, and its noise is the quantile's own, however heavy the tails of `y` are.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fsu_dask.quantile_fits.batch import Batch
from fsu_dask.quantile_fits.descent import Loss
from fsu_dask.quantile_fits.lattice import lattice_of
from fsu_dask.quantile_fits.parts import Parts, loaded
from fsu_dask.quantile_fits.reader import WindowReader
from fsu_dask.quantile_fits.recasting import with_responses
from fsu_dask.quantile_fits.trend import Trend
from fsu_dask.rows.flat import flattened
from fsu_dask.rows.rows import Rows
from fsu_dask.rows.series import some_series
from fsu_dask.spec.model import Model
from fsu_dask.stages.partition.bandwidths import check_spread
from fsu_dask.stages.sample.survey import survey_again
from fsu_dask.stages.sort.whole import in_first_order, sorted_order
from fsu_dask.windows.choice import choose_bandwidths, has_own_windows
from fsu_dask.windows.choosing import Sizes, choose_windows, placed_axes, windows_on
from fsu_dask.windows.profiles import Profile
from fsu_dask.windows.windows import Windows

_TURNS = 618.0339887  # that a row's mark takes from zero to one, as `y` rises by a typical residual
_LEAST_STRETCH = 1.5  # of the pulls, in typical residuals. Ties would leave none.
_ROWS_IN_THE_TAIL = 3  # of a cell of the rough curve, at least
_CELL_POWER = 3  # such a cell has `n ** (3 / (4 + d))` rows, a little fewer than the best window
# By degree. Reading the residuals' windows corrects a line's bias, so its windows can be wider.
_WIDENINGS = (1.0, 1.35, 0.85, 1.0)
_FEW_GAPS = (2.5, 6.0)  # between values, in half a window: from none of that to all


class _Pilot(NamedTuple):
    response: int
    level: float
    curve: Trend
    roots: Trend  # the local mean of `√|r|`, whose square is a typical residual
    # `[set, 3]`: how fast the quantile rises with the level, in typical residuals; and the mean
    # of the curve and that of the typical residual.
    of_sets: np.ndarray
    gaps: np.ndarray  # `[set, axis]`: the mean step between its distinct values

    @classmethod
    def joined(cls, parts: Sequence["_Pilot"]) -> "_Pilot":
        response, level, curves, roots, *tables = zip(*parts, strict=True)
        return cls(
            response[0],
            level[0],
            Trend.joined(curves),
            Trend.joined(roots),
            *map(np.concatenate, tables),
        )

    @np.errstate(all="ignore")
    def stand_in(self, x: np.ndarray, y: np.ndarray, sets: np.ndarray) -> np.ndarray:
        """The chooser tells copies of rows from chance by how values tie. So these are rounded and
        marked by `y`: they tie where it does, also between near places, and nowhere else."""
        curve, (stretch, centre, unit) = self.curve.at(x, sets), self.of_sets[sets].T
        pull, level = stretch * self.roots.at(x, sets) ** 2, self.level
        values = curve - centre + pull * (level - 0.5 + np.sign(y[self.response] - curve) / 2)
        step = unit * np.exp2(np.floor(np.log2(pull / unit * math.sqrt(level * (1 - level)) / 2)))
        marks = (y[self.response] - centre) / unit * _TURNS
        marks -= np.floor(marks)
        rounded = step * (np.floor(values / step + marks) + marks / _TURNS)
        return np.where(np.isfinite(rounded), rounded, values)


def choose_for_quantiles(rows: Rows, sizes_for: Sizes | None) -> tuple[Rows, Windows]:
    """As `choose_windows`."""
    job = rows.job
    if not job.searches_windows:
        return choose_windows(rows, sizes_for)
    check_spread(job, rows.summary)
    sizes, judged = sizes_for and sizes_for(rows), _judged(rows)
    if judged is None:
        return choose_windows(rows, sizes_for)
    pilots = _pilots(judged)
    stand_ins = with_responses(judged, partial(_stand_ins, pilots), len(pilots))
    stand_ins = replace(stand_ins, options=replace(stand_ins.options, degree=job.model.degree))
    choice, gaps = choose_bandwidths(Rows.of(stand_ins, True)), pilots[0].gaps
    widen, gaps = partial(_widened, job.model), np.median(gaps[~np.isnan(gaps[:, 0])], axis=0)
    choice = choice._replace(profiles=[list(map(widen, own, gaps)) for own in choice.profiles])
    axes = placed_axes(rows, choice._replace(boundaries=rows.survey.boundaries), sizes)
    windows = windows_on(axes, choice._replace(n_passes=2), bool(job.options.at))
    return replace(rows, survey=replace(rows.survey, digest=None)), windows


def _widened(model: Model, profile: Profile, gap: float) -> Profile:
    """Windows that span only a few values are as wide as it takes to bridge those, and stay so."""
    with np.errstate(divide="ignore", over="ignore"):
        shares = np.interp(profile.bandwidths * model.kernel.reach / gap, _FEW_GAPS, [0, 1])
    return replace(profile, bandwidths=profile.bandwidths * _WIDENINGS[model.degree] ** shares)


def _judged(rows: Rows) -> Rows | None:
    """Series that share their windows go by a few of them, unless those have no rows."""
    is_shared = not has_own_windows(rows)
    rows = rows.asking(share_windows=is_shared)
    if rows.series is None or rows.has_sets or not is_shared:
        return flattened(rows)
    sample, sizes = some_series(rows.job, rows.survey, rows.series.cube, rows.series.copies)
    if sizes.max() < 2:
        return None
    table = replace(rows.job.table, by=sample.preparation.by, arrays=None, n_rows=sample.n_rows)
    job = replace(rows.job, table=table, sample=sample.prepared(missing="drop"))
    return Rows.surveyed(*survey_again(job, rows.survey))


def _pilots(rows: Rows) -> list[_Pilot]:
    """The outer levels and a middle one stand for all."""
    reader, parts = WindowReader.of(rows, None), Parts.of(rows, only_first=True)
    levels = np.unique(reader.levels[[0, len(reader.levels) // 2, -1]]).tolist()
    graph, asked = parts.graph(), [(r, q) for r in range(reader.model.n_responses) for q in levels]
    shared, n = graph.share(reader), len(parts.runs)
    tasks = [
        graph.add("trend", _pilot_of_part, shared, run.parts[0], *own)
        for own in asked
        for run in parts.runs
    ]
    found = parts.compute(graph, tasks, "rough curves")
    return [_Pilot.joined(found[at : at + n]) for at in range(0, len(found), n)]


def _stand_ins(
    pilots: Sequence[_Pilot], x: np.ndarray, y: np.ndarray, sets: np.ndarray
) -> list[np.ndarray]:
    order = sorted_order(np.where(np.isnan(x[0]), 0, x[0]))  # in which the curves are read faster
    ordered = x.take(order, axis=1), y.take(order, axis=1), sets[order]
    return [in_first_order(pilot.stand_in(*ordered), order) for pilot in pilots]


def _pilot_of_part(reader: WindowReader, part: Batch, response: int, level: float) -> _Pilot:
    return _Pilot.joined([_pilot(reader, rows, response, level) for rows in loaded(part).pieces()])


@np.errstate(divide="ignore", invalid="ignore")
def _pilot(reader: WindowReader, rows: Batch, response: int, level: float) -> _Pilot:
    y, sets, tail, ones = rows.y[response], rows.sets, min(level, 1 - level), np.ones(rows.n_sets)
    lines, d = reader.lines(rows), len(rows.x)
    fewest = np.maximum(
        lines[0].sizes ** (_CELL_POWER / (4 + d)), max(_ROWS_IN_THE_TAIL / tail, 8 * (d + 1))
    )
    lattice = lattice_of(rows, lines, reader.spacing, fewest, ones)
    curve = Trend.of(rows, y, lattice, 1, Loss(level, 0.0, 0.0))
    residuals = y - (heights := curve.at(rows.x, sets))
    roots = Trend.of(rows, np.sqrt(abs(residuals)), lattice, 0, Loss(np.nan, 0.0, 0.0))
    scaled = np.nan_to_num(residuals / (typical := roots.at(rows.x, sets) ** 2), posinf=0, neginf=0)
    codes = rows.codes
    shares = rows.weights / np.bincount(codes, rows.weights, rows.n_sets)[codes]
    low, high = _of_each_set(rows, scaled, shares, level + np.array([[-tail], [tail]]) / 2)
    means = (np.bincount(codes, shares * own, rows.n_sets) for own in (heights, typical))
    of_sets = np.column_stack([np.fmax((high - low) / tail, _LEAST_STRETCH), *means])
    return _Pilot(response, level, curve, roots, of_sets, np.array([own.gaps for own in lines]).T)


def _of_each_set(
    rows: Batch, values: np.ndarray, shares: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """`[level, set]`: the quantiles, or NaN without rows. A set's `shares` sum to one."""
    order = rows.in_order_of(values)
    running = np.append(0, np.cumsum(shares[order]))
    found = np.searchsorted(running[1:], running[rows.starts[:-1]] + levels - 1e-9)
    return np.where(np.diff(rows.starts) > 0, np.append(values[order], np.nan)[found], np.nan)
