"""What a job estimates, apart from where."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from fsu_dask.inputs.weighing import Weighing
from fsu_dask.spec.kernels.family import Kernel


@dataclass(frozen=True)
class Model:
    """What is estimated, apart from where."""

    kernel: Kernel
    additive: bool
    n_axes: int
    n_responses: int  # 0 for a density
    weighted: bool  # a row ends in the weight of all its copies
    degree: int
    ridge: float
    lasso: float
    tolerance: float
    limited: bool  # a fit leans out from its points only so far, and stays in the range of y
    within_rows: bool = False  # each set's curve is blank beyond its own rows
    row_widths: bool = False  # each row has a bandwidth of its own
    series_length: int = 0  # terms of an approximate kernel's expansion over a cell
    cell_width: float = 0.0  # the most, in bandwidths, over which that expansion holds
    group_axis: int | None = None  # where the groups come among the tensor's axes
    cumulative: bool = False  # the sums are of the kernel's integral, for a `cdf` alone
    counted: bool = False  # a row stands for some copies
    weighs_copies: bool = False  # and those have a weight of their own
    sums_for: str = ""  # "folds" or "stretches", if a band wants just the sums of those

    # A row's columns are its axes, its responses, and any bandwidth and `weighing`.
    @property
    def response_columns(self) -> range:
        return range(self.n_axes, self.n_axes + self.n_responses)

    @property
    def width_column(self) -> int:
        return self.response_columns.stop

    @property
    def weighing_columns(self) -> slice:
        return slice(self.width_column + self.row_widths, self.n_columns)

    @property
    def weight_column(self) -> int:
        return self.width_column + self.row_widths + 2 * self.weighs_copies

    @property
    def n_columns(self) -> int:
        return self.weight_column + self.weighted

    @property
    def weighing(self) -> Weighing:
        return Weighing(self.weighs_copies if self.counted else self.weighted, self.counted)

    def weighed(self, weighing: Weighing) -> "Model":
        return replace(
            self, weighted=weighing.n_given > 0, counted=weighing.has_counts,
            weighs_copies=weighing.has_both,
        )  # fmt: skip

    @property
    def expanded(self) -> "Model":
        """The same estimate is made from each copy as a row of its own."""
        return self.weighed(Weighing(self.weighing.has_weights))

    def weight_factors(self, power: int) -> tuple[int, ...]:
        """The product of these columns is `Σ wᵖᵒʷᵉʳ` over a row's copies.

        They count from the first one after the responses, as if no row had a bandwidth.
        """
        first = self.width_column
        if not self.counted:
            return (first,) * (power * self.weighted)
        return (first + 2, *[first + 1] * (power - 1)) if self.weighs_copies and power else (first,)

    @property
    def n_tensor_axes(self) -> int:
        return self.n_axes + (self.group_axis is not None)

    @property
    def joins_cells(self) -> bool:
        """Whether a cell may be of any width."""
        return not self.series_length

    @property
    def limits_lean(self) -> bool:
        """Under a kernel that turns negative, the lean has no bound even at a row."""
        return self.limited and self.degree > 0 and not self.kernel.negative

    def n_terms(self, degree: np.ndarray) -> np.ndarray:
        """The coefficients of polynomials of these degrees. Degree -1 has none."""
        d = self.n_axes
        return np.array([math.comb(d + p, d) for p in range(-1, self.degree + 1)])[degree + 1]


@cache
def monomials(n_axes: int, degree: int) -> tuple[tuple[int, ...], ...]:
    """Exponents up to a total degree, by rising degree, the linear ones in the axes' order."""
    return tuple(
        tuple(chosen.count(axis) for axis in range(n_axes))
        for total in range(degree + 1)
        for chosen in itertools.combinations_with_replacement(range(n_axes), total)
    )
