"""The bins of a set that is larger than its glimpse: from its rows, or from the scan's lattice."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fsu_dask.simd.columns import Columns
from fsu_dask.simd.runs import Runs
from fsu_dask.simd.searching import make_finder
from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.lattice import LatticeSums, terms_of
from fsu_dask.stages.sums.adding import Boxes, PointAdder, add_runs
from fsu_dask.stages.sums.depositing import BatchShape
from fsu_dask.stages.sums.locating import AxisCells
from fsu_dask.stages.sums.products import in_first_rows
from fsu_dask.stages.sums.recipe import Recipe
from fsu_dask.windows.chooser.cells import cell_edges
from fsu_dask.windows.chooser.glimpses import Glimpses
from fsu_dask.windows.chooser.snapping import snapped


def binners_for(
    model: Model, glimpses: Glimpses, n_cells: int, lattice_size: int
) -> tuple[list[np.ndarray], list["Binner"]]:
    """The edges along each axis, and each set's binner. A size of zero stands for no lattice."""
    columns, is_density = glimpses.columns, not model.n_responses
    edges = [cell_edges(column, n_cells, is_density) for column in columns]
    cuts = [column.in_own_units(own) for column, own in zip(columns, edges, strict=True)]
    suits = np.zeros(glimpses.counts.shape, bool)
    if lattice_size:
        moved = [
            snapped(*own, lattice_size, is_density) for own in zip(columns, edges, strict=True)
        ]
        suits = np.all([own.suits for own in moved], axis=0)
        edges = [np.where(suits, new.edges, old) for new, old in zip(moved, edges, strict=True)]
        cuts = [np.where(suits, new.cuts, old) for new, old in zip(moved, cuts, strict=True)]
    circles = [column.boundary.kind == "periodic" for column in columns]
    centres, scales = glimpses.centres[..., 0].T, glimpses.scales[..., 0].T
    return edges, [
        Binner(model, [own[s] for own in cuts], centres[s], scales[s], circles, bool(suits[s, 0]))
        for s in range(len(suits))
    ]


@dataclass(frozen=True)
class Binner:
    model: Model
    edges: Sequence[np.ndarray]  # in the columns' own units
    centres: np.ndarray  # of the responses
    scales: np.ndarray
    are_circles: Sequence[bool]  # those are cut at the first edge, and not at the job's bounds
    is_on_lattice: bool
    adding: tuple[PointAdder, Sequence[AxisCells]] | None = None

    def prepared(self, n_rows: float) -> "Binner":
        """Its tables are made now, and not by each task. A thread will add so many rows."""
        shape = BatchShape.of(self._recipe, self._shape, self.model.n_axes, self.model.n_columns)
        adder = PointAdder(self._recipe, shape, n_rows)
        adder.prepare()
        axes = [
            AxisCells(make_finder(e[cells], np.append(np.nextafter(e[cells[1:]], -np.inf), e[-1])))
            for e, cells in zip(self.edges, self._held, strict=True)
        ]
        return replace(self, adding=(adder, axes))

    def sums(self, chunks: Iterable[Columns]) -> np.ndarray:
        """These add up, and are then `finished`."""
        if self._scales_early:
            n_last = self.model.weighing.n_columns
            by_column = [*np.ones(self.model.n_axes), *self._early, *np.ones(n_last)]
            chunks = ([a / b for a, b in zip(c, by_column, strict=True)] for c in chunks)
        if any(self.are_circles):
            chunks = ([self._wrapped(k, x) for k, x in enumerate(own)] for own in chunks)
        assert self.adding is not None
        (adder, axes), found = self.adding, np.zeros(self._shape)
        runs = Runs.together([Runs.of_columns(own) for own in chunks], self.model.n_columns)
        with adder.adding(axes, found.size // found.shape[-1], runs.n_points) as adding:
            add_runs(runs.spans, adding, None, Boxes(found.reshape(-1), 0, found.size), True)
        return found

    def finished(self, sums: np.ndarray) -> np.ndarray:
        """`[term, cell, ..., cell]`, with the terms of the expanded rows."""
        return self._spread(sums, self._held)

    @np.errstate(all="ignore")
    def from_lattice(self, sums: LatticeSums) -> np.ndarray | None:
        """The same as `finished`, or None if the responses' squares are out of range."""
        sums, filled = sums.about(self.centres), []
        for k, (slabs, edges) in enumerate(zip(sums.slabs, self.edges, strict=True)):
            starts = slabs.numbers * slabs.width
            within = starts.clip(*sums.ranges[k])
            ends = (starts + slabs.width).clip(*sums.ranges[k])
            turned = self._wrapped(k, middles := within / 2 + ends / 2) - middles
            cells = np.searchsorted(edges, middles + turned, "right").clip(1, len(edges) - 1) - 1
            halves = np.diff(edges)[cells] / 2
            offsets = (starts + turned - edges[cells]) / halves - 1
            sums, cells = sums.regrouped(k, cells, slabs.width / halves, offsets)
            filled.append(cells)
        is_in_range = not self._scales_early and np.isfinite(sums.tensor).all()
        return self._spread(sums.tensor, filled) if is_in_range else None

    def _spread(self, sums: np.ndarray, cells: Sequence[np.ndarray]) -> np.ndarray:
        late = dict(zip(self.model.response_columns, self._early / self.scales, strict=True))
        shape = [len(edges) - 1 for edges in self.edges]
        places = np.ravel_multi_index(np.ix_(*cells), shape).ravel()
        return np.array([
            np.bincount(places, own.ravel(), np.prod(shape)).reshape(shape)
            * np.prod([late.get(column, 1.0) for column in term])
            for term, own in zip(terms_of(self.model), np.moveaxis(sums, -1, 0), strict=True)
        ])[int(self.model.counted) :]  # fmt: skip

    def _wrapped(self, k: int, values: np.ndarray) -> np.ndarray:
        if k >= len(self.are_circles) or not self.are_circles[k]:
            return values
        return Boundary("periodic", *self.edges[k][[0, -1]].tolist()).wrap(values)

    @property
    def nbytes(self) -> int:
        return 8 * int(np.prod(self._shape))

    @cached_property
    def _shape(self) -> tuple[int, ...]:
        return *map(len, self._held), len(terms_of(self.model))

    @cached_property
    def _early(self) -> np.ndarray:
        """Scaling takes a copy, so it waits until the end unless squares would be out of range."""
        return np.where(abs(np.log10(self.scales)) > 100, self.scales, 1.0)

    @cached_property
    def _scales_early(self) -> bool:
        return bool((self._early != 1).any())

    @cached_property
    def _held(self) -> list[np.ndarray]:
        """The cells that have some length."""
        return [np.flatnonzero(np.diff(edges) > 0) for edges in self.edges]

    @cached_property
    def _recipe(self) -> Recipe:
        model, terms = self.model, terms_of(self.model)
        steps, _, n_rows = in_first_rows(
            [tuple(len(terms) + column for column in term) for term in terms],
            len(terms) + model.n_columns,
        )
        centres = np.concatenate([np.zeros(model.n_axes), self.centres / self._early, np.zeros(3)])
        return Recipe(n_rows, steps, centres)
