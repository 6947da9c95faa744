"""The group of each point, among those of a result."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fsu_dask.errors import warn
from fsu_dask.inputs.groups import LabelColumn, places_among
from fsu_dask.results.sets import taken_on_threads


@dataclass(frozen=True)
class PointGroups:
    """The points' labels are in `column`, and the result's groups are `names`."""

    names: pd.Index
    column: LabelColumn

    def codes(self, block: Any, on_threads: bool = False) -> np.ndarray:
        """Find the place of each label of a block among the groups, or -1 if it is none of them."""
        labels = self.column.of_block(block)
        places = np.append(places_among(self.names, labels.names), -1)
        places = places.astype(np.min_scalar_type(-len(self.names) - 1))
        codes = taken_on_threads(places, labels.codes) if on_threads else places[labels.codes]
        if codes.max(initial=-1) < 0 <= labels.codes.max(initial=-1):
            warn(
                f"No label in {self.column.name or 'by'!r} is one of the result's groups, so the "
                "points get no values. Give their labels as by, or leave that column out."
            )
        return codes
