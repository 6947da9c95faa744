"""A curve's windows, which narrow where it bends and widen where it is straight or noisy.

Every width of a ladder is scored in every stretch of the axis. A path through that table pays for
each step between rungs, and the choice is the mean of all paths, weighted by their likelihood.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from fsu_dask.windows.chooser.rowwise import at_ranks, interpolated, total
from fsu_dask.windows.chooser.validation import COST_OF_BENDING, Losses, Validation, added_by

_RUNGS, _MOST_STRETCHES, _ROWS_PER_STRETCH = 22, 32, 12
_STEEPEST = 0.6  # below one, each window's ends move on with its place
_LEAST_NOISE = 0.1  # of the overall one, or a stretch of zeros would decide everything
# In the units of χ², and tuned on known curves and on real tables:
_COST_OF_AN_OCTAVE = 6.0  # between one stretch and the next
_COST_OF_VARYING = 1.5
_COST_OF_A_FREEDOM = 0.7, 3.0  # beside the two that it costs anyway: from a line to a wiggly curve
_FREEDOMS_PER_COST = 40


def choose_curves(
    validation: Validation,
    floors: Mapping[int, np.ndarray],
    lowest: np.ndarray,
    highest: np.ndarray,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each degree of the `floors` gets its widths and their score.

    The ladder runs between these octaves, which are `[set, 1]`.
    """
    (line,), degrees, n_rungs = validation.lines, list(floors), _RUNGS
    ladder = highest + (lowest - highest) * np.linspace(0, 1, n_rungs)
    widths = np.maximum(np.exp2(ladder).reshape(-1, 1), floors[degrees[0]].repeat(n_rungs, 0))
    stretches, tried = _Stretches(validation), validation.repeated(n_rungs)
    tables, curves = stretches.tables(tried, tried.losses([widths], degrees)), []
    for (degree, floor), table in zip(floors.items(), tables, strict=True):
        overall = table.sum(axis=2)
        overall[:, 0] -= COST_OF_BENDING
        rung, score = _mean_rung(overall), overall.min(axis=1)
        rung[overall.argmin(axis=1) == 0] = 0
        same = np.maximum(np.exp2(_rounded(at_ranks(ladder, rung))), floor)
        octaves = _rounded(at_ranks(ladder, _mean_path(table, ladder[:, 0] - ladder[:, 1])))
        h = np.exp2(interpolated(line.places, stretches.middles, octaves))
        h = np.maximum(line.no_steeper_than(_STEEPEST, h), floor)
        (own,) = stretches.scores(validation, validation.losses([h], [degree]))
        own = own.sum(axis=2)[:, 0] + _COST_OF_VARYING
        curves.append((np.where((own < score)[:, None], h, same), np.minimum(own, score)))
    return curves


class _Stretches:
    """They hold like numbers of cells, and each weighs its errors by its own noise."""

    def __init__(self, validation: Validation) -> None:
        counts, (line,) = validation.counts(0), validation.lines
        n_cells = total(np.sign(counts))
        n = np.minimum(n_cells, validation.n_independent[:, None] / _ROWS_PER_STRETCH)
        n = np.floor(n + 1e-6).clip(1, _MOST_STRETCHES)
        self.size, self.n_sets = int(n.max()), validation.n_sets
        self.of_cells = (np.arange(counts.shape[1]) * n // n_cells.clip(1)).astype(int)
        centres = (np.minimum(np.arange(self.size), n - 1) + 0.5) * n_cells / n - 0.5
        self.middles, self.n_used = at_ranks(line.places, centres), n
        self._codes: dict[int, np.ndarray] = {}  # of the filled cells' stretches, by the rungs
        self.weights = self._added(validation, validation.cell_weights)[:, 0]
        self.per_error, self.for_quirks = np.empty(0), validation.dependence.cost_of_a_freedom
        self.rows_per_weight = validation.n_independent[:, None] / total(self.weights).clip(1e-300)

    def tables(self, tried: Validation, losses: Sequence[Losses]) -> list[np.ndarray]:
        """This measures the noise too, as the least error that any rung leaves nearby."""
        errors = np.concatenate([self._added(tried, own.errors) for own in losses], axis=2)
        apart = np.subtract.outer(*[np.arange(self.size)] * 2)
        near = np.maximum(1 - abs(apart) / 3, 0)
        noise = (errors @ near).min(axis=2) / (self.weights @ near).clip(1e-300)
        overall = errors.sum(axis=3).min(axis=2)[..., None] / total(self.weights).clip(1e-300)
        noise = np.maximum(noise, _LEAST_NOISE * overall).clip(1e-200)
        self.per_error = (self.rows_per_weight / noise)[:, :, None]
        return self.scores(tried, losses)

    def scores(self, tried: Validation, losses: Sequence[Losses]) -> list[np.ndarray]:
        """Each is `[set, rung, stretch]`, in the units of χ²."""
        return [
            (self._added(tried, own.errors) * self.per_error).mean(axis=0)
            + self._cost(self._added(tried, own.freedoms))
            for own in losses
        ]

    def _cost(self, freedoms: np.ndarray) -> np.ndarray:
        """The wigglier a stretch, the likelier it follows rows that only seem independent."""
        as_if_all, (least, most) = freedoms * self.n_used[..., None], _COST_OF_A_FREEDOM
        cost = np.minimum(least + as_if_all / _FREEDOMS_PER_COST, most)
        return freedoms * (cost + self.for_quirks[..., None])

    def _added(self, tried: Validation, values: np.ndarray) -> np.ndarray:
        (sets, cells), n_rungs = tried.indices, tried.n_sets // self.n_sets
        if n_rungs not in self._codes:
            self._codes[n_rungs] = sets * self.size + self.of_cells[sets // n_rungs, cells]
        sums = added_by(self._codes[n_rungs], values, tried.n_sets * self.size)
        return sums.reshape(*values.shape[:-1], self.n_sets, n_rungs, self.size)


def _rounded(octaves: np.ndarray) -> np.ndarray:
    """This keeps the rounding of the sums, which varies with the chunks, out of the widths."""
    return np.round(64 * octaves + 0.1) / 64


def _likelihoods(scores: np.ndarray) -> np.ndarray:
    """The rungs are the second axis."""
    return np.exp(np.maximum((scores.min(axis=1, keepdims=True) - scores) / 2, -300))


def _mean_rung(scores: np.ndarray) -> np.ndarray:
    likelihoods = _likelihoods(scores)
    return total(likelihoods * np.arange(scores.shape[1])) / total(likelihoods)


def _mean_path(table: np.ndarray, octaves_per_rung: np.ndarray) -> np.ndarray:
    """`[set, stretch]`: the mean rung, by the forward-backward algorithm."""
    likelihoods, rungs = _likelihoods(table), np.arange(table.shape[1])
    distances = abs(np.subtract.outer(rungs, rungs)) * octaves_per_rung[:, None, None]
    steps = np.exp(-_COST_OF_AN_OCTAVE / 2 * distances)
    steps /= np.sqrt(steps.sum(axis=1, keepdims=True) * steps.sum(axis=2, keepdims=True))
    chances = likelihoods.copy()
    for order in (slice(None), slice(None, None, -1)):
        carried, own, found = np.ones(table.shape[:2]), likelihoods[..., order], chances[..., order]
        for stretch in range(1, table.shape[2]):
            carried = np.einsum("sij,sj->si", steps, carried * own[..., stretch - 1])
            carried /= total(carried)
            found[..., stretch] *= carried
    return np.einsum("srb,r->sb", chances, rungs) / chances.sum(axis=1)
