"""How many rows count as one: through copies, clusters, or noise that lingers from row to row."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fsu_dask.rows.clusters import Clustering
from fsu_dask.spec.rules import NORMAL_REFERENCE
from fsu_dask.windows.chooser.brief import Brief
from fsu_dask.windows.chooser.glimpses import Glimpses
from fsu_dask.windows.chooser.rowwise import count_ties, row_keys, taken, total

_SHORTEST_VISIT, _FEWEST_VISITS = 3.5, 1.5  # in rows, and to each place
_LEAST_ALIKE, _CLEAR_VISITS = 0.25, 40
_NO_COPIES = 1.3  # fewer equal rows than this follow each other
_FEWEST_CLUSTERS = 4  # that a set counts as
_STANDARD_ERRORS = 2.5  # each step is in three of the runs, which makes this about 3
_LEAST_BEND = 0.2  # of the rise from lag 1 to 2. Lingering noise has over 0.4, and a curve none.
_MOST_OF_THE_ROWS = 0.005  # over which noise lingers. What lasts longer is the curve.


class Dependence(NamedTuple):
    """Each array is `[set, 1]`."""

    copies: np.ndarray  # that a row has on average, with itself
    memory: np.ndarray  # the noise's correlation falls by `e` over so many rows
    steps: np.ndarray  # [axis, set, 1]: a typical distance from one row to the next
    dispersion: np.ndarray  # by so much the quirks of tied values raise the variance of a mean
    mates: np.ndarray  # as in `Clustering`, among the rows that were summed
    spreads: np.ndarray  # [axis, set, 1]

    @classmethod
    def of_copies(cls, glimpses: Glimpses) -> "Dependence":
        copies = _copies(glimpses)
        steps = np.zeros((len(glimpses.columns), *copies.shape))
        return cls(copies, 0 * copies, steps, np.ones(copies.shape), 0 * copies, steps)

    def with_clusters(
        self, clustering: Clustering | None, glimpses: Glimpses, n_summed: np.ndarray
    ) -> "Dependence":
        if clustering is None:
            return self
        mates, spreads = _in_glimpses(clustering, glimpses, n_summed)
        return self._replace(mates=((1 + mates) / self.copies - 1).clip(0), spreads=spreads)

    def with_visits(self, glimpses: Glimpses, n_summed: np.ndarray) -> "Dependence":
        """Rows may stay at a place for a while and come back, like hours on a day of the year."""
        mates = _mates_in_a_visit(glimpses) * n_summed / glimpses.n_rows
        is_more = mates > self.mates
        return self._replace(mates=np.maximum(mates, self.mates), spreads=self.spreads * ~is_more)

    def with_memory(self, glimpses: Glimpses, residuals: np.ndarray) -> "Dependence":
        """`residuals[response, set, row]` are those of a smooth fit."""
        # Copies that follow each other look like memory, but are counted already.
        may_linger = np.minimum(_in_a_row(glimpses), self.copies) < _NO_COPIES
        # What the rows at one place have in common is that place's mean, and no noise.
        moves, follows = abs(np.diff(glimpses.axes)), _follows(glimpses)
        may_linger &= total(follows & moves.any(axis=0)) > total(follows) / 2
        most = _MOST_OF_THE_ROWS * glimpses.n_rows / self.copies * may_linger
        steps = _typical_steps(moves, follows)
        return self._replace(memory=np.minimum(memory_of(glimpses, residuals), most), steps=steps)

    @property
    def cost_of_a_freedom(self) -> np.ndarray:
        """Leaving a row out charges two for its own noise, and this adds two for the quirks."""
        return 2 - 2 / self.dispersion

    def repeated(self, times: int) -> "Dependence":
        return Dependence(*(field.repeat(times, -2) for field in self))

    def at(self, sets: np.ndarray) -> "Dependence":
        return Dependence(*(field[..., sets, 0] for field in self))

    def lingering(self, widths: Sequence[np.ndarray]) -> np.ndarray | float:
        """`Σ correlation × 𝒦` over a row and those beside it, in windows of these widths."""
        in_cluster = _with_mates(self.mates, self.spreads, widths) if self.mates.any() else 1.0
        if not self.memory.any():
            return in_cluster
        fastest = np.max([s / h for s, h in zip(self.steps, widths, strict=True)], axis=0)
        # This is the sum for a kernel that falls evenly, if the rows move on by even steps.
        kept, span = np.exp(-1 / self.memory.clip(1e-3)), (4 / 3 / fastest.clip(1e-9)).clip(1)
        lost = 2 * kept * (1 - kept**span) / (span * (1 - kept) ** 2)
        return np.maximum((1 + kept) / (1 - kept) - lost, in_cluster)


def rows_as_one(brief: Brief, glimpses: Glimpses, n_summed: np.ndarray) -> np.ndarray:
    """`[set, 1]`: so many rows of a cluster count as one, in windows of a usual width."""
    if brief.clustering is None:
        return np.ones(n_summed.shape)
    rules = (glimpses.by_rule(k, NORMAL_REFERENCE, brief.model) for k in range(len(brief.rules)))
    widths = [h / brief.bandwidth_per_width for h in rules]
    return _with_mates(*_in_glimpses(brief.clustering, glimpses, n_summed), widths)


def _in_glimpses(
    clustering: Clustering, glimpses: Glimpses, n_summed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    units = np.array([column.unit for column in glimpses.columns])
    mates = np.minimum(clustering.mates, glimpses.n_rows / _FEWEST_CLUSTERS)
    return mates * n_summed / glimpses.n_rows, clustering.spreads[:, None, None] / units


def _with_mates(mates: np.ndarray, spreads: np.ndarray, widths: Sequence[np.ndarray]) -> np.ndarray:
    """About the mean of the kernel over normal distances."""
    for spread, h in zip(spreads, widths, strict=True):
        mates = mates / np.sqrt(1 + 3.5 * (spread / h) ** 2)
    return 1 + mates


def _mates_in_a_visit(glimpses: Glimpses) -> np.ndarray:
    """`[set, 1]`. A visit is like a cluster if its rows differ less than one visit from another."""
    follows, y = _follows(glimpses), glimpses.responses
    stays = follows & ~np.diff(glimpses.axes).any(axis=0)
    is_long = total(stays) > (1 - 1 / _SHORTEST_VISIT) * total(follows)
    if not (is_long := is_long & (_in_a_row(glimpses) < _NO_COPIES)).any():
        return np.zeros(is_long.shape)
    keys = row_keys(glimpses.axes)
    n_places = glimpses.counts - count_ties(keys, glimpses.counts)[1]
    length = _visit_length(glimpses, keys, n_places)
    comes_back = glimpses.n_rows > _FEWEST_VISITS * length * n_places
    is_first = np.pad(~stays, ((0, 0), (1, 0)), constant_values=True) & (glimpses.weights > 0)
    order = np.lexsort([keys, ~is_first])
    are_pairs = taken(is_first, order)[:, 1:] & (np.diff(taken(keys, order)) == 0)
    spans = stays[:, 2:] & stays[:, 1:-1] & stays[:, :-2]
    alike = np.zeros(length.shape)
    for own in y:
        between = total(np.diff(taken(own, order)) ** 2 * are_pairs) / total(are_pairs).clip(1)
        within = total((own[:, 3:] - own[:, :-3]) ** 2 * spans) / total(spans).clip(1)
        alike += (1 - within / between.clip(1e-300)).clip(0) / len(y)
    is_clear = np.minimum(total(are_pairs), total(spans)) * alike**2 > _CLEAR_VISITS
    return np.where(
        is_long & comes_back & is_clear & (alike > _LEAST_ALIKE), (length - 1) * alike, 0
    )


def _visit_length(glimpses: Glimpses, keys: np.ndarray, n_places: np.ndarray) -> np.ndarray:
    """In rows. If all visits end where runs do, it shows in how often two runs share a place."""
    follows, is_same = _follows(glimpses), np.diff(keys) == 0
    skips = ~follows & (glimpses.weights[:, 1:] > 0)
    n_moves, n_runs = total(follows & ~is_same), total(skips) + 1
    same = (total(skips & is_same) / n_runs - 1 / n_places).clip(0, 1 - 1e-9)
    by_runs = (glimpses.counts + glimpses.n_rows * same * (2 - same) / (1 - same)) / n_runs
    return np.where(n_moves > 0, total(follows) / n_moves.clip(1), by_runs)


def _follows(glimpses: Glimpses) -> np.ndarray:
    """`[set, row - 1]`: whether a row came straight after the one before it."""
    return (np.diff(glimpses.runs) == 0) & (glimpses.weights[:, 1:] > 0)


def _in_a_row(glimpses: Glimpses) -> np.ndarray:
    """So many equal rows follow each other, on average."""
    follows = _follows(glimpses)
    changes = np.diff(np.concatenate([glimpses.axes, glimpses.responses])).any(axis=0)
    return total(follows).clip(1) / total(follows & changes).clip(1)


def _typical_steps(sizes: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The mean of all but the longest tenth, which go from one track to the next."""
    ordered, n = np.sort(np.where(moves, sizes, np.inf)), 0.9 * total(moves * 1.0)
    is_kept = np.arange(ordered.shape[-1]) < n
    return np.where(is_kept, ordered, 0).sum(axis=-1, keepdims=True) / n.clip(1)


def noise_between_rows(glimpses: Glimpses) -> np.ndarray:
    """`[response, set]`: the variance that the steps from each row to the next would imply."""
    follows = _follows(glimpses)
    return (
        (np.diff(glimpses.responses) ** 2 * follows).sum(axis=2) / follows.sum(axis=1).clip(1) / 2
    )


def memory_of(glimpses: Glimpses, responses: np.ndarray) -> np.ndarray:
    """From the mean squared differences at three lags, which a smooth curve raises as `lag²`."""
    follows = _follows(glimpses)
    is_run = follows[:, 2:] & follows[:, 1:-1] & follows[:, :-2]
    n, lags = total(is_run * 1.0).clip(1), []
    for lag in (1, 2, 3):
        squares = (responses[..., lag:] - responses[..., :-lag]) ** 2
        # Each lag takes all the pairs within the four rows, so that chance moves them alike.
        within = sum(squares[..., k : k + is_run.shape[1]] for k in range(4 - lag)) / (4 - lag)
        lags.append(within * is_run)
    first, second, third = lags
    bends = second - first - 0.6 * (third - second)
    bend, rise, step = (
        own.sum(axis=-1, keepdims=True) / n for own in (bends, second - first, first)
    )
    noise = np.sqrt(np.sum((bends - bend * is_run) ** 2, axis=-1, keepdims=True)) / n
    lingers = (bend > _STANDARD_ERRORS * noise) & (bend > _LEAST_BEND * rise) & (rise > 0)
    # The mean squares at lags 3 and 1 have the ratio 1 + ρ + ρ².
    ratio = third.sum(axis=-1, keepdims=True) / (n * step).clip(1e-300)
    correlation = (np.sqrt(ratio.clip(1) - 0.75) - 0.5).clip(1e-9, 1 - 1e-9)
    memory = np.where(lingers, -1 / np.log(correlation), 0)
    return memory.min(axis=0)


def _copies(glimpses: Glimpses) -> np.ndarray:
    """Whole numbers and the like repeat by chance, and those are no copies."""
    keys, counts = (row_keys(glimpses.axes), row_keys(glimpses.responses)), glimpses.counts
    of_both, n_repeats = count_ties(np.add(*keys), counts)
    if not of_both.any():
        return of_both + 1
    (of_x, x_repeats), (of_y, y_repeats) = (count_ties(key, counts) for key in keys)
    by_chance = of_x * of_y / (counts * (counts - 1)).clip(1)
    are_copies = (of_both > 0.9 * np.minimum(of_x, of_y)) & (of_both > 1.5 * by_chance)
    # A few crowded places may have most of the pairs, like the doses at which all or none respond.
    are_copies &= 0.9 * (counts - n_repeats) < counts - np.minimum(x_repeats, y_repeats)
    seen, in_a_row = counts / (counts - n_repeats), _in_a_row(glimpses)
    # A glimpse holds the copies that follow each other, but only its share of the others.
    scattered = np.minimum(
        1 + 2 * (seen - 1) * glimpses.n_rows / counts, seen * glimpses.n_rows / counts
    )
    copies = np.where(in_a_row > 1 + (seen - 1) / 8, in_a_row, scattered)
    # If no run ever leaves its row, the copies may be any number.
    copies = np.where(in_a_row < total(_follows(glimpses)), copies, scattered)
    return np.where(are_copies, np.where(glimpses.n_rows == counts, seen, copies), 1.0)
