"""Interpolating each point in the grid of its own group."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from fsu_dask.errors import warn
from fsu_dask.inputs.groups import LabelColumn, places_among


@dataclass(frozen=True)
class OwnGroups:
    names: pd.Index  # the result's
    column: LabelColumn  # the points'

    def evaluate(
        self, evaluate: Callable[[Sequence[np.ndarray], Any], np.ndarray],
        columns: Sequence[np.ndarray], values: Any,
    ) -> np.ndarray:  # fmt: skip
        """From `values[group, *grid, field]`. The points' last column holds their labels.

        A further field is each point's group, or -1 if its label is none of them.
        """
        labels = self.column.of_block(columns[-1])
        codes = np.append(places_among(self.names, labels.names), -1)[labels.codes]
        if codes.max(initial=-1) < 0 <= labels.codes.max(initial=-1):
            warn(
                f"No label in {self.column.name or 'by'!r} is one of the result's groups, so the "
                "points get no values. Give their labels as by, or leave that column out."
            )
        out = np.full((len(codes), values.shape[-1] + 1), np.nan)
        out[:, -1], order = codes, np.argsort(codes, kind="stable")
        starts = np.searchsorted(codes[order], np.arange(len(self.names) + 1))
        for group, (first, end) in enumerate(pairwise(starts.tolist())):
            if len(rows := order[first:end]):
                out[rows, :-1] = evaluate([own[rows] for own in columns[:-1]], values[group])
        return out
