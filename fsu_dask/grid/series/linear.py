"""Fits of series that have the same rows, in one compiled call.

They share their normal matrices, and so their density and how far their fits may lean. Up to the
range of `y`, a fit is then one linear map of its window's sums of `y`, which the solver is asked
for once.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fsu_dask.grid.series.blocks import checked
from fsu_dask.grid.series.lanes import (
    LaneSummer,
    copy_bytes,
    copy_lane,
    read_tile,
    sum_tile,
    tile_in,
)
from fsu_dask.grid.series.reading import Reader, Source, source_in
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import (
    WIDTH,
    absolute,
    address,
    count_bits,
    entry,
    if_greater,
    item,
    lanes_below,
    load,
    multiply_add,
    set_item,
    smaller,
    splat,
    stay_rolled,
    store,
)
from fsu_dask.simd.packing import Packer
from fsu_dask.simd.workspace import Workspace
from fsu_dask.spec.keywords import Options
from fsu_dask.spec.model import Model, monomials
from fsu_dask.stages.sample.totals import Totals
from fsu_dask.stages.solve.density import Density
from fsu_dask.stages.solve.fit import LocalFit, rounding_of
from fsu_dask.stages.solve.outputs import outputs_of
from fsu_dask.stages.solve.point_count import PointCount
from fsu_dask.stages.solve.statistic import Outputs, Places, Solver
from fsu_dask.stages.solve.sums import Sums
from fsu_dask.stages.sums.channels import Channel, Channels, KernelChannels, kernel_sum

_MOST_SKIPPED = 32  # tiles that are taken to have gaps, without a look


def is_linear(outputs: Outputs[KernelChannels]) -> bool:
    model, kinds = outputs.channels.model, set(map(type, outputs.statistics))
    return LocalFit in kinds and kinds <= {Density, PointCount, LocalFit} and not model.lasso


class _Map(NamedTuple):
    weights: np.ndarray  # [place, the estimate and each slope, term]
    per_mass: np.ndarray  # of each place
    rounding: np.ndarray  # one number
    n_rows: int  # of a series without gaps
    is_limited: bool
    patterns: np.ndarray  # the bytes of each variable: blank, and then as all the series have it
    variables: np.ndarray  # of each: where those start, its bytes, and where it is among the fits


_NUMBERS, _BYTES, _TABLE = np.empty(0), np.empty(0, np.uint8), np.empty((0, 0), np.int64)
_MAPS = Packer(_Map(np.empty((0, 0, 0)), _NUMBERS, _NUMBERS, 0, False, _BYTES, _TABLE))
_read_map = _MAPS.read


class LinearFit:
    def __init__(self, moments: LaneSummer, linear: _Map, n_responses: int) -> None:
        self._moments, self._map, self._n_responses = moments, linear, n_responses
        self._table = _MAPS.table([linear])
        self._room = moments.room + linear.weights[..., 0].size * n_responses * WIDTH

    def __reduce__(self) -> tuple[Any, ...]:
        return LinearFit, (self._moments, self._map, self._n_responses)

    @classmethod
    def of(
        cls, moments: LaneSummer, solver: Solver, options: Options, places: Places, sums: Sums
    ) -> "LinearFit":
        """`sums` are those of one series of zeros that has all the rows."""
        model, weights = sums.channels.model, _unit_fits(solver, options, places, sums)
        one, blank = sums.finished(solver, [places]), solver.allocate(places.shape)
        solver.blank(blank, ...)
        fitted, variables, start = {"estimate": 0, "gradient": one["estimate"].size * WIDTH}, [], 0
        for name, values in one.items():
            variables.append((start, values.nbytes, fitted.get(name, -1)))
            start += 2 * values.nbytes
        patterns = [own[name].reshape(-1).view(np.uint8) for name in one for own in (blank, one)]
        with np.errstate(divide="ignore", over="ignore"):
            per_mass = 1 / sums.values[..., sums.channels.place()].reshape(-1)
        linear = _Map(
            weights, per_mass, np.array([rounding_of(model)]), int(sums.totals.sizes[0]),
            model.limited, np.concatenate(patterns), np.array(variables),
        )  # fmt: skip
        return cls(moments, linear, model.n_responses)

    def fill(self, reader: Reader, series: np.ndarray, workspace: Workspace) -> np.ndarray:
        """Write the series that have all the rows or none, and return the others."""
        room, plan = (
            workspace.empty("lanes", (self._room + reader.room,)),
            self._moments.table(len(series)),
        )
        left = series.copy()
        return left[: checked(_fit_series(reader.table, left, plan, self._table, room))]


@lru_cache(maxsize=16)
def moments_of(model: Model) -> Channels:
    """The sums of `y`, by response and term. Several axes want a count before them."""
    terms, count = monomials(model.n_axes, model.degree), Channel((), 0, (0,) * model.n_axes)
    moments = [kernel_sum(model, own, 1, [r]) for r in range(model.n_responses) for own in terms]
    return Channels(model, [count] * (model.n_axes > 1 and not model.kernel.is_endless) + moments)


def _unit_fits(solver: Solver, options: Options, places: Places, sums: Sums) -> np.ndarray:
    """The fits of responses that have no bounds, and each have one sum of one, and else zeros."""
    model = sums.channels.model
    terms = monomials(model.n_axes, model.degree)
    units = outputs_of(replace(model, n_responses=len(terms)), options)
    values = np.zeros((math.prod(places.shape), len(units.channels.outputs)))
    for (columns, power, factors), place in sums.channels.outputs.items():
        if set(columns).isdisjoint(model.response_columns):
            of_x = Channel(
                tuple(k + len(terms) - model.n_responses for k in columns), power, factors
            )
            values[:, units.channels.outputs[of_x]] = sums.values[..., place].reshape(-1)
    values[:, [units.channels.place(own, 1, [r]) for r, own in enumerate(terms)]] = 1
    own, ranges = sums.totals[0], np.tile([-np.inf, np.inf], (len(terms), 1))
    weights = np.array([own.weight, own.squared_weight])
    totals = Totals.of(own.sizes, weights, np.zeros(len(terms)), ranges, own.lightest, own.span)
    solver = replace(solver, outputs=units)
    solver.finish(found := solver.allocate(places.shape), values, places, totals)
    parts = [found["estimate"][..., None], *([found["gradient"]] if model.degree else [])]
    by_term = np.concatenate(parts, axis=-1).reshape(len(values), len(terms), -1)
    return np.ascontiguousarray(by_term.transpose(0, 2, 1))


@in_place
def _fit_series(
    block: np.ndarray, chosen: np.ndarray, plan: np.ndarray, table: np.ndarray, room: np.ndarray
) -> int:
    """The series that are left move to the front of those `chosen`.

    Returns their number, or -1 for a negative weight.
    """
    source, linear = source_in(block, chosen, room), _read_map(table, 0)
    size = linear.weights.shape[0] * linear.weights.shape[1] * source.fields.n_responses * WIDTH
    tile, n_left, n_skipped, next_look = (
        tile_in(plan, source.n_rows, address(room) + 8 * size),
        0,
        0,
        0,
    )
    for first in range(0, len(source.series), WIDTH):
        whole = empty = 0
        if first >= next_look:
            if read_tile(source, first, tile.panel):
                return -1
            sizes = load(source.found, source.fields.size * WIDTH)
            whole = lanes_below(splat(linear.n_rows - 1.0), sizes)
            empty = lanes_below(sizes, splat(1.0))
            # Where nearly all series have gaps, they would only be read twice.
            is_gappy = count_bits(whole | empty) <= 1
            n_skipped = smaller(2 * n_skipped + 1, _MOST_SKIPPED) if is_gappy else 0
            next_look = first + n_skipped * WIDTH
        if whole:
            sum_tile(source, tile)
            _fit_tile(source, tile.sums, linear, room)
        for lane in range(smaller(WIDTH, len(source.series) - first)):
            stay_rolled()
            series = entry(source.series, first + lane)
            if (whole | empty) >> lane & 1:
                _write(linear, room, lane, whole >> lane & 1, source.targets, series)
            else:
                set_item(chosen, n_left, series)
                n_left += 1
    return n_left


@inlined
def _fit_tile(source: Source, sums: np.ndarray, linear: _Map, fits: np.ndarray) -> None:
    """Fill `fits` with the estimates `[place, response]`, and then with their gradients."""
    (n_places, n_fits, n_terms), fields, found = linear.weights.shape, source.fields, source.found
    n_responses, n_channels = fields.n_responses, len(sums) // (n_places * WIDTH)
    for r in range(n_responses):
        centre = load(found, (fields.centres + r) * WIDTH)
        low = load(found, (fields.lows + r) * WIDTH) if linear.is_limited else splat(-np.inf)
        high = load(found, (fields.highs + r) * WIDTH) if linear.is_limited else splat(np.inf)
        for place in range(n_places):
            stay_rolled()
            moments = ((place + 1) * n_channels - (n_responses - r) * n_terms) * WIDTH
            at = place * n_responses + r
            fit = _mapped(linear, place * n_fits, sums, moments) + centre
            bound = if_greater(low, fit, low, if_greater(fit, high, high, fit))
            store(fits, at * WIDTH, bound)
            mean = load(sums, moments) * splat(item(linear.per_mass, place))
            slack = splat(item(linear.rounding, 0)) * (absolute(mean) + absolute(bound - centre))
            slack = multiply_add(splat(2.0**-50), absolute(bound), slack)
            for k in range(1, n_fits):
                stay_rolled()
                slope = _mapped(linear, place * n_fits + k, sums, moments)
                slope = if_greater(absolute(fit - bound), slack, slope - slope, slope)
                store(fits, (n_places * n_responses + at * (n_fits - 1) + k - 1) * WIDTH, slope)


@inlined
def _mapped(linear: _Map, row: int, sums: np.ndarray, moments: int) -> np.ndarray:
    total, n_terms = splat(0.0), linear.weights.shape[2]
    for term in range(n_terms):
        stay_rolled()
        weight = splat(item(linear.weights, row * n_terms + term))
        total = multiply_add(weight, load(sums, moments + term * WIDTH), total)
    return total


@inlined
def _write(
    linear: _Map, fits: np.ndarray, lane: int, is_whole: int, targets: np.ndarray, series: int
) -> None:
    for k in range(len(targets)):
        stay_rolled()
        start, size = entry(linear.variables, 3 * k), entry(linear.variables, 3 * k + 1)
        fitted, target = entry(linear.variables, 3 * k + 2), entry(targets, k) + series * size
        if is_whole and fitted >= 0:
            copy_lane(address(fits) + 8 * fitted, lane, size // 8, target)
        else:
            copy_bytes(address(linear.patterns) + start + is_whole * size, target, size)
