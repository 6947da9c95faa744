"""A weighted mean and covariance that merge stably, at any offset and scale."""

from dataclasses import dataclass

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
        n, (low, high, plain, squares) = len(columns[0]), extents.T
        unit = np.maximum(high / 2 - low / 2, 1e-300)
        if weights is None and not crossed and (np.abs(np.log10(unit)) < 100).all():
            mean, centre = plain / unit / n, np.array([column[0] for column in columns])
            squares = np.diag(squares / unit**2 / n)
            if _keeps_its_digits(mean, squares):
                return cls(float(n), centre, mean * unit, unit, squares - np.outer(mean, mean))
        centre = np.array([np.sort(column[:: n // 16 + 1])[min(n, 16) // 4] for column in columns])
        for _ in range(2):
            sums = scaled_products(columns, weights, centre, unit, crossed)
            weight = sums[0, 0]
            sums = (sums + np.tril(sums, -1).T) / weight
            mean, squares = sums[1:, 0], sums[1:, 1:]
            found = cls(weight, centre, mean * unit, unit, squares - np.outer(mean, mean))
            if _keeps_its_digits(mean, squares):
                break
            centre = found.mean
        return found

    def merged(self, other: "Moments") -> "Moments":
        weight = self.weight + other.weight
        own_share, other_share = self.weight / weight, other.weight / weight
        gap = (other.centre - self.centre) + (other.offset - self.offset)
        unit = np.maximum(np.maximum(self.unit, other.unit), np.abs(gap))
        covariance = own_share * other_share * np.outer(gap / unit, gap / unit)
        for share, part in ((own_share, self), (other_share, other)):
            ratio = part.unit / unit
            covariance += share * part.scaled_covariance * np.outer(ratio, ratio)
        return Moments(weight, self.centre, self.offset + other_share * gap, unit, covariance)


def _keeps_its_digits(mean: np.ndarray, squares: np.ndarray) -> bool:
    """They cancel if the centre was far from the weight."""
    return bool((mean**2 <= 0.99 * np.diag(squares)).all())
