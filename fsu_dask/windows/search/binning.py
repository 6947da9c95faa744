"""The one reduction that all candidates share: box sums on the lattices."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from fsu_dask.runtime.graph import add_lists
from fsu_dask.simd.searching import CellFinder, make_finder
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.chunks import Chunk, Sample
from fsu_dask.stages.sums.adding import add_points
from fsu_dask.stages.sums.products import in_first_rows
from fsu_dask.stages.sums.recipe import Recipe
from fsu_dask.windows.search.lattice import Cells

Term = tuple[int, int, int]  # the power of the weight, a response, and the power of that


@dataclass(frozen=True)
class Bins:
    axes: Sequence[int]
    lattice: Sequence[Cells]
    tensor: np.ndarray  # [cell, ..., cell, term]
    model: Model
    mean_weight: float

    def sum(self, weight_power: int, response: int = 0, power: int = 0) -> np.ndarray:
        """`Σ w ** weight_power * y ** power` in each cell, for weights whose mean is one."""
        term = weight_power * self.model.weighted, response if power else 0, power
        return self.tensor[..., _terms(self.model).index(term)] / self.mean_weight**weight_power


def outer_product(vectors: Sequence[np.ndarray]) -> np.ndarray:
    return reduce(np.multiply.outer, vectors)


def bin_sample(
    sample: Sample,
    model: Model,
    response_centres: np.ndarray,
    groups: Sequence[Sequence[int]],
    lattices: Sequence[Sequence[Cells]],
    mean_weight: float,
) -> list[Bins]:
    """The sums on the lattice of each group of axes, from one pass over the sample."""
    graph = sample.graph()
    finders = [[make_finder(cells.low, cells.high) for cells in lattice] for lattice in lattices]
    shapes = [(*map(len, lattice), len(_terms(model))) for lattice in lattices]
    plan = graph.share(list(zip(groups, shapes, finders, strict=True)))
    recipe = graph.share(_recipe(model, len(groups[0]), response_centres))
    parts = sample.map_groups(graph, "select-reduce", _bin_chunks, model.n_axes, plan, recipe)
    total = graph.tree("select-merge", add_lists, parts, fan_in=4)
    (tensors,) = graph.compute(total, "bandwidth: sums", sample.small)
    return [Bins(*own, model, mean_weight) for own in zip(groups, lattices, tensors, strict=True)]


def _terms(model: Model) -> list[Term]:
    of_responses = [(r, power) for r in range(model.n_responses) for power in (1, 2)]
    if not model.weighted:
        return [(0, *rest) for rest in [(0, 0), *of_responses]]
    return [(0, 0, 0), *((w, *rest) for w in (1, 2) for rest in [(0, 0), *of_responses])]


def _recipe(model: Model, n_axes: int, response_centres: np.ndarray) -> Recipe:
    first_response = len(_terms(model)) + n_axes
    weight = first_response + model.n_responses
    terms = [(weight,) * w + (first_response + r,) * power for w, r, power in _terms(model)]
    steps, _, n_rows = in_first_rows(terms, weight + model.weighted)
    return Recipe(n_rows, steps, np.concatenate([np.zeros(n_axes), response_centres, [0.0]]))


def _bin_chunks(
    chunks: Iterable[Chunk],
    n_axes: int,
    plan: Sequence[tuple[Sequence[int], tuple[int, ...], Sequence[CellFinder]]],
    recipe: Recipe,
) -> list[np.ndarray]:
    tensors, held = [], [chunk.columns for chunk in chunks]
    for axes, shape, finders in plan:
        tensors.append(np.zeros(shape))
        columns = ([*(own[axis] for axis in axes), *own[n_axes:]] for own in held)
        add_points(tensors[-1], columns, finders, recipe)
    return tensors
