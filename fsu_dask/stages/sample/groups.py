"""The groups that a pass finds in the sample, with what each one's result is scaled by."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fsu_dask.inputs.groups import (
    LabelColumn,
    Labels,
    check_label_count,
    places_among,
    storable,
    united,
)
from fsu_dask.stages.sample.centres import nearest_zero
from fsu_dask.stages.sample.codes import count_codes, looked_up, ranges_by_code


@dataclass(frozen=True)
class Groups:
    names: pd.Index
    sizes: np.ndarray  # of usable rows
    weights: np.ndarray  # [group, (Σ w, Σ w²)]
    centres: np.ndarray  # [group, response]

    def __len__(self) -> int:
        return len(self.names)

    @property
    def n_filled(self) -> int:
        return int(np.count_nonzero(self.sizes))

    @property
    def typical_size(self) -> float:
        return float(np.median(self.sizes[self.sizes > 0]))

    def codes(self, labels: Labels) -> np.ndarray:
        """Each row's group as a float, or -1 if it is none of these."""
        return looked_up(labels.codes, places_among(self.names, labels.names), -1.0)

    def joined_to(self, columns: list[np.ndarray], n_axes: int, labels: Labels) -> list[np.ndarray]:
        """With the groups as a further axis, and each response less its group's centre."""
        places = places_among(self.names, labels.names)
        codes = looked_up(labels.codes, places, -1.0)
        centred = [looked_up(labels.codes, centres[places], 0.0) for centres in self.centres.T]
        for y, centres in zip(columns[n_axes:], centred, strict=False):
            np.subtract(y, centres, out=centres)
        return [*columns[:n_axes], codes, *centred, *columns[n_axes + len(centred) :]]

    def settled(self, column: LabelColumn, n_rows: int) -> "Groups":
        """Once all the rows are seen: in the order of the categories, if there are any."""
        check_label_count(self.n_filled, n_rows, column.name, is_whole=True)
        if column.categories is None:
            return self
        listed = storable(column.categories).unique()
        further = self.names[places_among(listed, self.names) < 0]
        names = listed.append(further) if len(further) else listed
        return _added(names, [self], [places_among(names, self.names)])


@np.errstate(over="ignore")  # huge weights are rescaled, and the pass repeated
def find_groups(
    labels: Labels, lost: np.ndarray, responses: Sequence[np.ndarray], weights: np.ndarray | None
) -> Groups:
    """Of a chunk. `lost` are the codes of dropped rows, whose labels are groups all the same."""
    sizes, counted = count_codes(labels.codes, len(labels.names)), labels.codes
    totals = [sizes, sizes]
    if weights is not None:
        codes = labels.codes.astype(np.intp, copy=False)
        totals = [np.bincount(codes, own, len(sizes)) for own in (weights, np.square(weights))]
        counted = codes if weights.all() else np.where(weights > 0, codes, -1)
    is_seen = sizes > 0
    is_seen[lost[lost >= 0]] = True
    centres = np.zeros((len(sizes), len(responses)))
    for r, y in enumerate(responses):
        centres[:, r] = nearest_zero(*ranges_by_code(counted, len(sizes), y).T)
    found = sizes, np.stack(totals, 1) * 1.0, centres
    return merge_groups([Groups(storable(labels.names[is_seen]), *(own[is_seen] for own in found))])


def merge_groups(parts: Sequence[Groups]) -> Groups:
    names, places = united([part.names for part in parts])
    return _added(names, parts, places)


def _added(names: pd.Index, parts: Sequence[Groups], places: Sequence[np.ndarray]) -> Groups:
    at, sizes = np.concatenate(places), np.concatenate([part.sizes for part in parts])
    weights = np.concatenate([part.weights for part in parts])
    centres = np.zeros((len(names), parts[0].centres.shape[1]))
    counted = np.where(weights[:, 0] > 0, at, -1)
    for r, own in enumerate(np.concatenate([part.centres for part in parts]).T):
        centres[:, r] = nearest_zero(*ranges_by_code(counted, len(names), own).T)
    sizes, *totals = (np.bincount(at, own, len(names)) for own in (sizes, *weights.T))
    return Groups(names, sizes.astype(np.int64), np.stack(totals, 1), centres)
