"""Cross-validation of a fit on up to three axes, with each row moved to its cell's place."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fsu_dask.spec.model import Model, monomials
from fsu_dask.windows.chooser.bins import Bins
from fsu_dask.windows.chooser.dependence import Dependence, memory_of, noise_between_rows
from fsu_dask.windows.chooser.glimpses import Column, Glimpses
from fsu_dask.windows.chooser.histogram import Widths
from fsu_dask.windows.chooser.left_out import local_fits, without_own
from fsu_dask.windows.chooser.quirks import dispersion_of, has_many_ties
from fsu_dask.windows.chooser.rowwise import margin, places_in, spread_over, taken, total
from fsu_dask.windows.chooser.sweeping import Line, moments

# In the units of χ²:
COST_OF_BENDING = 1.0  # of any width but the widest, so that a line stays straight
_COST_OF_A_FREEDOM = 0.5  # beside the two that it costs anyway
_TAILS, _ROWS_WITHOUT_TAILS = 0.005, 25  # at each end: this share of the rows, less so many
_MUCH_LESS = 0.5
_EXACT_FIT = 1e-13  # a squared error below this share of the response's square is rounding


class Losses(NamedTuple):
    """Each entry is of one cell that has rows."""

    errors: np.ndarray  # [response, cell]: `Σ w (y - the fit without that row)²`
    freedoms: np.ndarray  # the leverages, which add up to the fit's degrees of freedom


@dataclass(frozen=True)
class Validation:
    model: Model
    lines: Sequence[Line]
    sums: np.ndarray  # [(rows, Σ w, Σ w², each response's Σ w y and Σ w y²), set, cell, ...]
    mirrors: Sequence[np.ndarray]  # [set, cell]: how far a row lies from its nearest image
    dependence: Dependence
    is_level: bool = False  # whether each axis has just one width

    @classmethod
    def of(cls, bins: Bins, columns: Sequence[Column], dependence: Dependence) -> "Validation":
        """Slabs without rows go to the end, or where no set has any there, away."""
        of_responses = [bins.sum(*[y] * n) for y in bins.model.response_columns for n in (1, 2)]
        sums = np.array([bins.tensor[0], bins.sum(), bins.squared_weights, *of_responses])
        lines, mirrors, d = [], [], len(columns)
        for k, column in enumerate(columns):
            is_empty = margin(bins.sum(), k) <= 0
            counts = total(~is_empty).clip(1)
            order = np.argsort(is_empty, axis=1, kind="stable")[:, : counts.max()]
            sums = np.take_along_axis(sums, spread_over(order, k, d)[None], k + 2)
            own = taken(order, np.minimum(np.arange(order.shape[1]), counts - 1))
            lines.append(Line.of(places := taken(bins.mean_places(k), own), column))
            low, high = column.walls if column.boundary.kind == "reflect" else (-np.inf, np.inf)
            mirrors.append(2 * np.minimum(places - low, high - places))
        return cls(bins.model, lines, sums, mirrors, dependence)

    def repeated(self, times: int) -> "Validation":
        """Each set stands so many times in a row, to be tried with as many widths at once."""
        return replace(
            self,
            lines=[line.repeated(times) for line in self.lines],
            sums=self.sums.repeat(times, 1),
            mirrors=[own.repeat(times, 0) for own in self.mirrors],
            dependence=self.dependence.repeated(times),
        )

    @property
    def n_sets(self) -> int:
        return self.sums.shape[1]

    def counts(self, axis: int) -> np.ndarray:
        """`[set, cell]`: the rows in each slab."""
        return margin(self.sums[0] * (self.sums[1] > 0), axis)

    @cached_property
    def filled(self) -> np.ndarray:
        return np.flatnonzero(self.sums[1] > 0)

    @cached_property
    def indices(self) -> tuple[np.ndarray, ...]:
        """Of the filled cells: the set, and the slab along each axis."""
        return np.unravel_index(self.filled, self.sums.shape[1:])

    @cached_property
    def _cells(self) -> np.ndarray:
        return self.sums.reshape(len(self.sums), -1)[:, self.filled]

    @property
    def cell_weights(self) -> np.ndarray:
        return self._cells[1]

    @cached_property
    def _spreads(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cell's mean responses, their squares about those, and the means of its whole set."""
        (_, weights, _), plain, squares = self._cells[:3], self._cells[3::2], self._cells[4::2]
        means, sets = plain / weights, self.indices[0]
        overall = self.by_set(plain) / self.by_set(weights).clip(1e-300)
        return (
            means,
            np.maximum(squares - plain * means, 0) + _EXACT_FIT * squares,
            overall[:, sets],
        )

    def by_set(self, values: np.ndarray) -> np.ndarray:
        """From `[..., filled cell]` to `[..., set]`."""
        return added_by(self.indices[0], values, self.n_sets)

    def minding_memory(self, glimpses: Glimpses, widths: Widths) -> "Validation":
        """Noise may linger from row to row, in the residuals of a fit with these widths."""
        if not memory_of(glimpses, glimpses.responses).any():
            return self
        everywhere = self._moments(widths, 1, np.arange(self.sums[0].size))
        fits = local_fits(everywhere, len(widths), 1, 1, 0.0).estimates
        cells = np.arange(self.n_sets)[:, None]
        for line, column in zip(self.lines, glimpses.columns, strict=True):
            middles = line.places[:, :-1] / 2 + line.places[:, 1:] / 2
            cells = cells * line.places.shape[1] + places_in(
                np.pad(middles, ((0, 0), (0, 1)), constant_values=np.inf), column.values
            )
        residuals = glimpses.responses - fits[:, cells]
        return replace(self, dependence=self.dependence.with_memory(glimpses, residuals))

    def minding_quirks(self, glimpses: Glimpses) -> "Validation":
        """Copies explain some of the dispersion already."""
        most = self.dependence.dispersion
        for k, (line, column) in enumerate(zip(self.lines, glimpses.columns, strict=True)):
            if (is_tied := has_many_ties(column, glimpses.n_rows)).any():
                slabs = np.array([margin(own, k) for own in self.sums])
                most = np.maximum(most, is_tied * dispersion_of(line.places, slabs))
        most = (most / self.dependence.copies).clip(1)
        return replace(self, dependence=self.dependence._replace(dispersion=most))

    def hides_detail(self, glimpses: Glimpses) -> np.ndarray:
        """`[set]`: whether a row is far more like the next one than like the others in its cell."""
        within = self.by_set(self._spreads[1]) / self.by_set(self.cell_weights).clip(1e-300)
        is_alike = (noise_between_rows(glimpses) < _MUCH_LESS * within).any(axis=0)
        return is_alike & (self.dependence.memory[:, 0] == 0) & (self.dependence.copies[:, 0] < 1.1)

    def losses(self, widths: Widths, degrees: Sequence[int]) -> list[Losses]:
        top, d, (sets, *slabs) = max(degrees), len(widths), self.indices
        sums = self._moments(widths, top, self.filled)
        at_cells = [
            h.take(sets * h.shape[1] + own * (h.shape[1] > 1))
            for h, own in zip(widths, slabs, strict=True)
        ]
        weights, (means, within, overall) = self.cell_weights, self._spreads
        weight, dependence, copies = self._own_masses
        own = copies * dependence.lingering(at_cells)
        for mirrors, slab, h in zip(self.mirrors, slabs, at_cells, strict=True):
            if np.isfinite(mirrors).any():
                own = own * (1 + np.maximum(1 - (mirrors[sets, slab] / h).clip(max=1) ** 2, 0))
        found = []
        for degree in degrees:
            fits = local_fits(sums, d, top, degree, self.model.ridge)
            factor, centre = without_own(fits, weight, own, overall)
            errors = factor**2 * (within + weights * (means - centre) ** 2)
            freedoms = np.minimum(weights * (1 + abs(fits.leans)) / fits.masses, 1)
            found.append(Losses(errors * self._is_scored, freedoms * self._is_scored))
        return found

    @cached_property
    def _own_masses(self) -> tuple[np.ndarray, Dependence, np.ndarray]:
        """In each filled cell: a row's weight, its dependence, and its weight with its copies."""
        weight, dependence = self._cells[2] / self._cells[1], self.dependence.at(self.indices[0])
        # Copies lie in one cell, and where there are any, a row may have far more than its share.
        return weight, dependence, np.minimum(self._cells[1], weight * (2 * dependence.copies - 1))

    @cached_property
    def _is_scored(self) -> np.ndarray | bool:
        """Of the filled cells. The sparse tails of a large sample mustn't set a width for all."""
        (sets, *slabs), is_scored = self.indices, True
        for k, own in enumerate(slabs if self.is_level else ()):
            counts = self.counts(k)
            running = np.cumsum(counts, axis=1)
            outside = np.minimum(running, total(counts) - running + counts)
            is_scored &= (outside > _TAILS * total(counts) - _ROWS_WITHOUT_TAILS)[sets, own]
        return is_scored

    def _moments(self, widths: Widths, top: int, cells: np.ndarray) -> np.ndarray:
        """`[cell, term]`, for fits up to the `top` degree."""
        columns, terms = [(self.sums[1], 2 * top), *((own, top) for own in self.sums[3::2])], []
        for values, highest in columns:
            found = moments(self.lines, widths, values, highest)
            terms += [found[powers].take(cells) for powers in monomials(len(widths), highest)]
        return np.stack(terms, axis=1)

    @cached_property
    def n_independent(self) -> np.ndarray:
        """`[set]`."""
        _, weights, squares = self.by_set(self._cells[:3])
        spans = [np.ptp(line.places, axis=1, keepdims=True).clip(1e-9) / 8 for line in self.lines]
        as_one = self.dependence.copies * self.dependence.lingering(spans)
        as_one = as_one * self.dependence.dispersion
        return weights**2 / squares.clip(1e-300) / as_one[:, 0]

    def score(self, widths: Widths, degree: int) -> np.ndarray:
        """`[set]`, in the units of χ².

        Each response counts by its relative error, so that its units don't matter.
        """
        ((errors, freedoms),) = self.losses(widths, [degree])
        logs = np.log(self.by_set(errors).clip(1e-300)).mean(axis=0)
        cost = _COST_OF_A_FREEDOM + self.dependence.cost_of_a_freedom[:, 0]
        return self.n_independent * logs + cost * self.by_set(freedoms)


def added_by(codes: np.ndarray, values: np.ndarray, n_codes: int) -> np.ndarray:
    """The last axis of the values is added up by their codes."""
    rows = values.reshape(-1, values.shape[-1])
    return np.reshape([np.bincount(codes, row, n_codes) for row in rows], (*values.shape[:-1], -1))
