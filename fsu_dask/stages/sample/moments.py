"""A weighted mean and covariance that merge stably, at any offset and scale."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from fsu_dask.simd.columns import Columns, scaled_products


@dataclass(frozen=True)
class Moments:
    weight: float
    centre: np.ndarray  # near the mean
    offset: np.ndarray  # from the centre to the mean, which their sum would round away
    unit: np.ndarray
    scaled_covariance: np.ndarray  # in `unit`, so that squares stay in range

    @property
    def mean(self) -> np.ndarray:
        return self.centre + self.offset

    @property
    def deviation(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diag(self.scaled_covariance), 0)) * self.unit

    @property
    def correlation(self) -> np.ndarray:
        scale = self.deviation / self.unit
        return self.scaled_covariance / np.outer(scale, scale)

    @classmethod
    def of(
        cls, columns: Columns, weights: np.ndarray | None, extents: np.ndarray, crossed: bool
    ) -> "Moments":
        """For a chunk with positive weight, whose columns have these `extents`.

        Unless `crossed`, only the diagonal of the covariance means anything.
        """
        n, ends = len(columns[0]), extents.tolist()
        units = [max(high / 2 - low / 2, 1e-300) for low, high, _, _ in ends]
        unit = np.array(units)
        if weights is None and not crossed and min(units) > 1e-100 and max(units) < 1e100:
            mean, squares = extents[:, 2] / (unit * n), np.diag(extents[:, 3] / (unit * unit * n))
            if _keeps_its_digits(mean, squares):
                centre = np.array([column.item(0) for column in columns])
                return cls(float(n), centre, mean * unit, unit, squares - mean[:, None] * mean)
        centre = np.array([sorted(x[:: n // 16 + 1].tolist())[min(n, 16) // 4] for x in columns])
        for _ in range(2):
            lower = scaled_products(columns, weights, centre, unit, crossed)
            weight = lower.item(0)
            sums = np.where(lower, lower, lower.T) / weight
            mean, squares = sums[1:, 0], sums[1:, 1:]
            found = cls(weight, centre, mean * unit, unit, squares - mean[:, None] * mean)
            if _keeps_its_digits(mean, squares):
                break
            centre = found.mean
        return found

    @classmethod
    def together(cls, parts: Sequence["Moments"]) -> "Moments":
        weights, centres, offsets, units, covariances = (
            np.array([getattr(part, field.name) for part in parts]) for field in fields(cls)
        )
        shares, heaviest = (weights / weights.sum())[:, None], weights.argmax()
        gaps = (centres - centres[heaviest]) + (offsets - offsets[heaviest])
        unit, shift = np.maximum(units, abs(gaps)).max(axis=0), (shares * gaps).sum(axis=0)
        apart, ratios = gaps / unit - shift / unit, units / unit
        each = covariances * ratios[..., None] * ratios[:, None] + apart[..., None] * apart[:, None]
        covariance = (shares[..., None] * each).sum(axis=0)
        return cls(weights.sum(), centres[heaviest], offsets[heaviest] + shift, unit, covariance)


def _keeps_its_digits(mean: np.ndarray, squares: np.ndarray) -> bool:
    """They cancel if the centre was far from the weight."""
    pairs = zip(mean.tolist(), squares.diagonal().tolist(), strict=True)
    return all(own * own <= 0.99 * square for own, square in pairs)
