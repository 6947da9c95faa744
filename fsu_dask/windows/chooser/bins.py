"""What the chooser knows of all the rows: a few sums in each cell."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fsu_dask.simd.columns import Columns
from fsu_dask.simd.searching import make_finder
from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.model import Model
from fsu_dask.stages.sums.adding import add_points
from fsu_dask.stages.sums.products import in_first_rows
from fsu_dask.stages.sums.recipe import Recipe
from fsu_dask.windows.chooser.glimpses import Glimpses
from fsu_dask.windows.chooser.rowwise import margin, places_in, taken, total

# The columns whose product is summed. An axis stands for the position in the cell, from -1 to 1.
Term = tuple[int, ...]


def terms_of(model: Model) -> list[Term]:
    weight = (model.weight_column,) * model.weighted
    terms = [(), weight, 2 * weight]
    terms += [(*weight, *[y] * power) for y in model.response_columns for power in (1, 2)]
    terms += [(*weight, axis) for axis in range(model.n_axes) if model.n_responses]
    return list(dict.fromkeys(terms))


@dataclass(frozen=True)
class Bins:
    model: Model
    edges: Sequence[np.ndarray]  # [set, edge] along each axis
    tensor: np.ndarray  # [term, set, cell, ..., cell], with the responses as the glimpses have them

    @classmethod
    def of(cls, model: Model, glimpses: Glimpses, edges: Sequence[np.ndarray]) -> "Bins":
        """These are of the rows that the glimpses hold."""
        cells, factors, is_counted = np.arange(len(edges[0]))[:, None], [], glimpses.weights > 0
        for column, own in zip(glimpses.columns, edges, strict=True):
            cell = (places_in(own, column.values) - 1).clip(0, own.shape[1] - 2)
            cells, is_counted = cells * (own.shape[1] - 1) + cell, is_counted & column.is_near
            if model.n_responses:
                low, high = taken(own, cell), taken(own, cell + 1)
                factors.append((2 * column.values - low - high) / np.maximum(high - low, 1e-300))
        by_column = dict(enumerate([*factors, *glimpses.responses]))
        by_column[model.weight_column] = glimpses.weights
        shape, sums = (len(edges[0]), *(own.shape[1] - 1 for own in edges)), []
        for term in terms_of(model):
            product = np.prod([is_counted, *(by_column[k] for k in term)], axis=0, dtype=float)
            sums.append(np.bincount(cells.ravel(), product.ravel(), np.prod(shape)))
        return cls(model, edges, np.reshape(sums, (-1, *shape)))

    def sum(self, *factors: int) -> np.ndarray:
        """`Σ w` times these columns, in each cell."""
        weight = (self.model.weight_column,) * self.model.weighted
        return self.tensor[terms_of(self.model).index((*weight, *factors))]

    @property
    def squared_weights(self) -> np.ndarray:
        return self.sum(*[self.model.weight_column] * self.model.weighted)

    @cached_property
    def n_effective(self) -> np.ndarray:
        """`[set, 1]`."""
        return np.maximum(total(self.sum()) ** 2 / total(self.squared_weights).clip(1e-300), 1)

    def mean_places(self, axis: int) -> np.ndarray:
        """Where a fit's rows lie in each slab of cells along an axis, or its middle if none do."""
        edges, weights = self.edges[axis], margin(self.sum(), axis)
        offsets = margin(self.sum(axis), axis) / np.where(weights > 0, weights, 1)
        return edges[:, :-1] + np.diff(edges) / 2 * (1 + offsets.clip(-1, 1))


@dataclass(frozen=True)
class Binner:
    """It sums the rows of one set that is larger than its glimpse, a chunk at a time."""

    model: Model
    edges: Sequence[np.ndarray]  # in the columns' own units
    centres: np.ndarray  # of the responses
    scales: np.ndarray
    boundaries: Sequence[Boundary]  # a circle may be cut elsewhere than at the job's bounds

    @classmethod
    def of(cls, model: Model, glimpses: Glimpses, edges: Sequence[np.ndarray], s: int) -> "Binner":
        own = [column.in_own_units(e)[s] for column, e in zip(glimpses.columns, edges, strict=True)]
        boundaries = [column.boundary_of(s) for column in glimpses.columns]
        return cls(model, own, glimpses.centres[:, s, 0], glimpses.scales[:, s, 0], boundaries)

    def sums(self, chunks: Iterable[Columns]) -> np.ndarray:
        """`[term, cell, ..., cell]`."""
        model, terms, d = self.model, terms_of(self.model), self.model.n_axes
        steps, _, n_rows = in_first_rows(
            [tuple(len(terms) + column for column in term) for term in terms],
            len(terms) + model.n_columns,
        )
        # Scaling takes a copy, so it waits until the end unless squares would be out of range.
        early = np.where(abs(np.log10(self.scales)) > 100, self.scales, 1.0)
        if (early != 1).any():
            by_column = [*np.ones(d), *early, *[1.0] * model.weighted]
            chunks = ([a / b for a, b in zip(c, by_column, strict=True)] for c in chunks)
        if any(boundary.kind == "periodic" for boundary in self.boundaries):
            chunks = map(self._wrapped, chunks)
        recipe = Recipe(n_rows, steps, np.concatenate([np.zeros(d), self.centres / early, [0.0]]))
        held = [np.flatnonzero(np.diff(edges) > 0) for edges in self.edges]
        finders = [
            make_finder(edges[cells], np.append(np.nextafter(edges[cells[1:]], -np.inf), edges[-1]))
            for edges, cells in zip(self.edges, held, strict=True)
        ]
        add_points(found := np.zeros((*map(len, held), len(terms))), chunks, finders, recipe)
        late = dict(zip(model.response_columns, early / self.scales, strict=True))
        found *= [np.prod([late.get(column, 1.0) for column in term]) for term in terms]
        tensor = np.zeros((*(len(edges) - 1 for edges in self.edges), len(terms)))
        tensor[np.ix_(*held)] = found
        return np.moveaxis(tensor, -1, 0)

    def _wrapped(self, columns: Columns) -> Columns:
        pairs = zip(self.boundaries, columns, strict=False)
        axes = [b.wrap(x) if b.kind == "periodic" else x for b, x in pairs]
        return [*axes, *columns[len(axes) :]]
