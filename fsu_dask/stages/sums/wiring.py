"""How the sums of a cell feed those of a window, as sparse maps between channels."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np


class Wiring(NamedTuple):
    """A sparse linear map between channels, whose coefficients are a column of a table.

    Output `o` is the sum of `table[entry, column] * input[source]` over the
    `(entry, source)` pairs in `terms[ends[o - 1]:ends[o]]`.
    """

    ends: np.ndarray
    terms: np.ndarray


@dataclass(frozen=True)
class AxisWiring:
    """What the steps along one axis do to the channels."""

    shift: Wiring
    contraction: Wiring
    counted: bool  # channel 0 counts points, so empty cells can be skipped

    @classmethod
    def joining(cls, shift: Wiring, counted: bool) -> "AxisWiring":
        """Moves cells to one origin and adds them, with no kernel."""
        return cls(shift, unchanged(len(shift.ends)), counted)

    @cached_property
    def key(self) -> tuple[bytes, ...]:
        """Equal for axes that are wired alike, in any job or process."""
        return tuple(array.tobytes() for array in (*self.shift, *self.contraction))

    @property
    def n_in(self) -> int:
        return len(self.shift.ends)

    @property
    def n_out(self) -> int:
        return len(self.contraction.ends)


def wiring_of(rows: Iterable[Sequence[tuple[int, int]]]) -> Wiring:
    listed = list(rows)
    terms = np.array([term for row in listed for term in row], np.int32).reshape(-1, 2)
    return Wiring(np.cumsum([len(row) for row in listed], dtype=np.int32), terms)


def unchanged(n_channels: int) -> Wiring:
    """Each channel times the first row of the table."""
    return wiring_of([(0, i)] for i in range(n_channels))
