"""What the chooser knows of all the rows: a few sums in each cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.lattice import terms_of
from fsu_dask.windows.chooser.glimpses import Glimpses
from fsu_dask.windows.chooser.rowwise import margin, places_in, taken, total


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
