"""Sums of `y` less one centre, as sums of `y` less another."""

import math
from collections.abc import Sequence

import numpy as np

from fsu_dask.spec.model import Model
from fsu_dask.stages.sums.channels import Channel


def recentred(
    sums: np.ndarray, channels: Sequence[Channel], model: Model, gaps: np.ndarray
) -> np.ndarray:
    """`sums[..., channel]` about centres that are lower by `gaps[..., response]`."""
    if not gaps.any():
        return sums
    place, moved = {channel: index for index, channel in enumerate(channels)}, sums.copy()
    for index, channel in enumerate(channels):
        # The factors of y come first, and are all of one response.
        power = sum(column < model.n_axes + model.n_responses for column in channel.columns)
        for fewer in range(1, power + 1):
            lower = sums[..., place[channel._replace(columns=channel.columns[fewer:])]]
            gap = gaps[..., channel.columns[0] - model.n_axes]
            moved[..., index] += math.comb(power, fewer) * gap**fewer * lower
    return moved
