"""What the engines have in common, so that an estimator can take any of them."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol

from fsu_dask.rows.rows import Rows
from fsu_dask.stages.sample.totals import Totals
from fsu_dask.windows.windows import Windows


class Estimates(NamedTuple):
    # Each is `[*places, *sets, *its own axes]`, and a Dask array for lazy input.
    variables: dict[str, Any]
    totals: Totals  # of each set
    rows: Rows  # as the pass has found them, if it was the first
    # With kept sums, what a merged band needs that has no places: each is `[*sets, *its own axes]`.
    of_sets: Mapping[str, Any] = MappingProxyType({})


class Smoother(Protocol):
    """Rows with their windows and places. Every task is planned, but nothing is summed yet."""

    @property
    def rows(self) -> Rows: ...

    @property
    def windows(self) -> Windows: ...

    @property
    def n_passes(self) -> int:
        """The input has been read so many times once the estimates are made."""

    def for_rows(self, rows: Rows) -> "Smoother":
        """The same windows and places serve other columns of these rows, or another question."""

    def estimates(self) -> Estimates:
        """The tasks that make the kernel sums finish them too, while they are in cache."""
