"""Whether other multiples of the rule predict the preview's responses clearly better."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import product

import numpy as np

from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.preview import Preview
from fsu_dask.windows.defaults.trial import NEGLIGIBLE_ERROR, Trial, without_copies

WidthsAt = Callable[[np.ndarray, float], np.ndarray]  # of sorted places and a factor
Octaves = tuple[float, ...]  # each axis's factor, as a power of two

# Noise that is correlated in time would pull an unbounded factor to zero.
_FEWEST_OCTAVES, _MOST_OCTAVES = -2, 2
_CLEAR_GAIN = 0.05  # of the rule's error
_COST_PER_OCTAVE = 0.015  # that an axis must gain to stay away from the rule
_STANDARD_ERRORS = 2.5  # so that a few rows at the rim decide nothing
_SCORED_ROWS = 2048
_FEWEST_ROWS = 20


def choose_factors(
    preview: Preview, model: Model, widths: Sequence[WidthsAt], free: Sequence[bool]
) -> list[float]:
    """Each axis's multiple of the rule: one, unless the leave-one-out error shows a clear gain."""
    rule = (0.0,) * model.n_axes
    preview = without_copies(preview)
    if len(preview.weights) < _FEWEST_ROWS:
        return [1.0] * model.n_axes
    trial = Trial(preview, model, _SCORED_ROWS)

    @cache
    def along(axis: int, octaves: float) -> np.ndarray:
        places, back = np.unique(trial.columns[axis, trial.scored], return_inverse=True)
        return widths[axis](places, 2.0**octaves)[back]

    @cache
    def squares(octaves: Octaves) -> np.ndarray:
        return trial.squared_errors(np.array([along(*own) for own in enumerate(octaves)]))

    # Each response counts by its relative error, so that its units don't matter.
    scales = trial.shares @ squares(rule) + NEGLIGIBLE_ERROR

    def gains(octaves: Octaves) -> np.ndarray:
        return ((squares(rule) - squares(octaves)) / scales).mean(axis=1)

    # A preview has fewer rows per window than the sample, so it favours wide windows unduly.
    most = _MOST_OCTAVES if preview.is_whole else 0
    best = _search(lambda octaves: float(trial.shares @ gains(octaves)), np.array(free), most)
    gain = trial.shares @ gains(best)
    noise = math.sqrt(np.sum(np.square(trial.shares * (gains(best) - gain))))
    is_clear = gain > max(_CLEAR_GAIN, _STANDARD_ERRORS * noise)
    return [2.0**own for own in (best if is_clear else rule)]


def _search(gain: Callable[[Octaves], float], free: np.ndarray, most: int) -> Octaves:
    """All axes together, and then each on its own. A lone axis takes half steps."""
    best = np.zeros(len(free))

    def worth(octaves: np.ndarray) -> float:
        return gain(tuple(octaves)) - _COST_PER_OCTAVE * np.abs(octaves).sum()

    def move_to(octaves: np.ndarray) -> bool:
        octaves = octaves.clip(_FEWEST_OCTAVES, most) + 0.0
        if octaves.sum() < min(_FEWEST_OCTAVES, -len(free)):  # a map would break into patches
            return False
        is_better = worth(octaves) > worth(best)
        best[:] = octaves if is_better else best
        return is_better

    for common in (-1.0, -2.0):
        move_to(common * free)
    if gain(tuple(-1.0 * free)) < -_CLEAR_GAIN:  # or else there is too little variance to remove
        move_to(1.0 * free)
    is_alone = len(free) == 1
    if is_alone and gain(tuple(best)) < _CLEAR_GAIN:
        return (0.0,)
    for direction, step in product(np.eye(len(free))[free], (-0.5, 0.5) if is_alone else (-1, 1)):
        while move_to(best + step * direction):
            pass
    return tuple(best.tolist())
