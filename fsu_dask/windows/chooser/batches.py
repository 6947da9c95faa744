"""From the previews of some sets to their windows, in batches of sets of like size."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fsu_dask.spec.rules import NORMAL_REFERENCE, SELECTORS
from fsu_dask.stages.sample.preview import Preview
from fsu_dask.windows.chooser.binner import Binner, binners_for
from fsu_dask.windows.chooser.bins import Bins
from fsu_dask.windows.chooser.brief import Brief, Chosen, Found
from fsu_dask.windows.chooser.cells import cell_edges, cells_per_axis
from fsu_dask.windows.chooser.densities import density_widths
from fsu_dask.windows.chooser.fits import fit_widths
from fsu_dask.windows.chooser.glimpses import Glimpses, room_for

# The sums of all the rows of these sets, each on its own cells. Finer ones may be asked for next.
Finer = Callable[[], Sequence[Binner]] | None
SumAll = Callable[[np.ndarray, Sequence[Binner], Finer], Sequence[np.ndarray]]
_BATCH_VALUES = 2**16  # rows or cells
_LEAST_SETS = 16  # of a batch, if their cells are few, since each step of a search has a fixed cost
_PLACES, _PLACES_OF_MANY = 257, 9


class Previews(NamedTuple):
    """The sets' rows follow each other in `rows`. Each set has some."""

    rows: Preview
    counts: np.ndarray
    n_rows: np.ndarray  # of which those are all, or a share
    extents: np.ndarray | None = None  # [axis, set, (low, high)], if they are known
    lattice_size: int = 0  # if the cells are to follow one


def choose(brief: Brief, previews: Previews, sum_all: SumAll | None = None) -> Chosen:
    """Without `sum_all`, a set that is larger than its preview is judged by that."""
    sets = np.arange(len(previews.counts))
    chosen = _in_batches(brief, previews, sets, sum_all, None)
    if not len(cramped := np.flatnonzero(chosen.is_cramped)):
        return chosen
    again = _in_batches(brief, previews, cramped, sum_all, chosen)
    sets[cramped] = len(sets) + np.arange(len(cramped))
    return Chosen.joined([chosen, again]).of_sets(sets)


def _in_batches(
    brief: Brief, previews: Previews, sets: np.ndarray, sum_all: SumAll | None,
    coarse: Chosen | None,
) -> Chosen:  # fmt: skip
    """After a `coarse` choice, the cells are finer."""
    counts, starts = previews.counts, np.cumsum(previews.counts) - previews.counts
    takes_pass = (previews.n_rows > counts) & (sum_all is not None and brief.takes_cells)
    rooms, parts, order = np.where(takes_pass, 0, room_for(counts))[sets], [], []
    for room in np.unique(rooms).tolist():
        alike = np.flatnonzero(rooms == room)
        n_cells = cells_per_axis(brief, room or int(previews.n_rows.max()), bool(coarse))
        in_all = n_cells ** (brief.model.n_axes if brief.takes_cells else 1)
        size = max(min(room, _BATCH_VALUES // _LEAST_SETS), in_all)
        step = max(_BATCH_VALUES // size, 1) if room else len(alike)
        for batch in np.split(alike, range(step, len(alike), step)):
            own = sets[batch]
            extents = None if previews.extents is None else previews.extents[:, own]
            known = starts[own], counts[own], previews.n_rows[own], extents
            glimpses = Glimpses.of(previews.rows, *known, brief.boundaries)
            bins = None
            if not room and sum_all is not None:
                bins = _of_all_rows(brief, previews, glimpses, partial(sum_all, own), bool(coarse))
            elif brief.takes_cells:
                is_density = not brief.model.n_responses
                edges = [cell_edges(column, n_cells, is_density) for column in glimpses.columns]
                bins = Bins.of(brief.model, glimpses, edges)
            parts.append(_of_batch(brief, glimpses, bins, coarse and coarse.of_sets(own)))
            order.append(batch)
    return Chosen.joined(parts).of_sets(np.argsort(np.concatenate(order)))


def _of_batch(brief: Brief, glimpses: Glimpses, bins: Bins | None, coarse: Chosen | None) -> Chosen:
    model, columns, per_width = brief.model, glimpses.columns, brief.bandwidth_per_width
    settled = [
        np.full(column.unit.shape, np.nan) if rule in SELECTORS
        else glimpses.by_rule(k, rule, model) if isinstance(rule, str)
        else rule / column.unit
        for k, (rule, column) in enumerate(zip(brief.rules, columns, strict=True))
    ]  # fmt: skip
    widths, nothing = [h / per_width for h in settled], np.zeros(len(glimpses.weights))
    if not any(brief.is_searched):
        found = Found([0 * h for h in widths], [widths], [nothing], nothing > 0)
    elif model.n_responses:
        units = np.hstack([column.unit for column in columns])[:, None] * per_width
        starts = None if coarse is None else np.log2(coarse.bandwidths.min(axis=3) / units)
        found = fit_widths(brief, glimpses, bins, widths, starts)
    else:
        found = density_widths(brief, glimpses, bins, widths)
    return _in_own_units(brief, glimpses, found)


@np.errstate(over="ignore")
def _in_own_units(brief: Brief, glimpses: Glimpses, found: Found) -> Chosen:
    columns, size = glimpses.columns, max(h.shape[1] for own in found.widths for h in own)
    units = np.stack([column.unit for column in columns], 1)

    def side_by_side(values: Sequence[np.ndarray]) -> np.ndarray:
        return np.stack([own[:, np.arange(size).clip(max=own.shape[1] - 1)] for own in values], 1)

    knots = [column.in_own_units(z) for column, z in zip(columns, found.places, strict=True)]
    bandwidths = [side_by_side(own) * brief.bandwidth_per_width * units for own in found.widths]
    shares = np.linspace(0, 1, _PLACES if any(brief.varies) or len(units) == 1 else _PLACES_OF_MANY)
    ruled = [glimpses.by_rule(k, NORMAL_REFERENCE, brief.model) for k in range(len(columns))]
    return Chosen(
        side_by_side(knots),
        np.stack(bandwidths, 1).clip(max=1e307),
        np.stack(found.scores, 1),
        np.stack([column.places(shares) for column in columns], 1),
        np.hstack(ruled) * units[..., 0],
        found.is_cramped,
    )


def _of_all_rows(
    brief: Brief, previews: Previews, glimpses: Glimpses,
    summed: Callable[[Sequence[Binner], Finer], Sequence[np.ndarray]], is_finer: bool,
) -> Bins:  # fmt: skip
    def cells(finer: bool) -> tuple[list[np.ndarray], list[Binner]]:
        n_cells = cells_per_axis(brief, int(previews.n_rows.max()), finer)
        return binners_for(brief.model, glimpses, n_cells, previews.lattice_size)

    edges, binners = cells(is_finer)
    tensors = summed(binners, None if is_finer else lambda: cells(True)[1])
    return Bins(brief.model, edges, np.stack(tensors, axis=1))
