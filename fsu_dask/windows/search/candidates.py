"""The bandwidths that one axis may take, and what it means to end up at their edge."""

import math
from dataclasses import dataclass, replace

from fsu_dask.spec.model import Model
from fsu_dask.windows.search.ladder import RUNGS_PER_OCTAVE
from fsu_dask.windows.search.lattice import Cells
from fsu_dask.windows.search.outline import Outline

# The least standard deviation of the kernel.
_LEAST_STEPS = 0.75  # of rounding; less leaves a comb in the estimate
_LEAST_CELLS = {0: 0.4, 1: 0.4, 2: 0.75, 3: 0.75}  # by degree
_NEAR_THE_EDGE = RUNGS_PER_OCTAVE // 4
_FAR = 3 * RUNGS_PER_OCTAVE


@dataclass(frozen=True)
class Ladder:
    """Rung 0 is the reference."""

    reference: float
    cell_width: float
    outline: Outline
    free: bool
    lowest: int = 0
    highest: int = 0
    ends_at_rounding: bool = False
    abandoned: bool = False

    @classmethod
    def of(
        cls, model: Model, cells: Cells, outline: Outline, reference: float, free: bool
    ) -> "Ladder":
        if not free:
            return cls(reference, cells.width, outline, free)
        deviation = reference * model.kernel.deviation(model.n_axes, model.additive)
        rounded = _LEAST_STEPS * outline.rounding.gap
        least = max(_LEAST_CELLS[model.degree] * cells.width, rounded)
        most = max(cells.length * (1 if model.n_responses else 0.5), least)
        lowest, highest = (
            math.ceil(RUNGS_PER_OCTAVE * math.log2(end / deviation)) for end in (least, most)
        )
        return cls(
            reference,
            cells.width,
            outline,
            free,
            lowest,
            highest,
            least == rounded,
        )

    def bandwidth(self, rung: int) -> float:
        return self.reference * 2 ** (rung / RUNGS_PER_OCTAVE)

    def needs_finer_cells(self, rung: int) -> bool:
        return self._is_cramped(rung) and not self.ends_at_rounding

    def has_collapsed(self, rung: int) -> bool:
        """Repeated rows confirm each other at any bandwidth, unless each cell is one step."""
        is_harmless = self.ends_at_rounding and self.outline.rounding.origin is not None
        return self._is_cramped(rung) and self.outline.has_repeats and not is_harmless

    def abandon(self) -> "Ladder":
        rung = max(self.lowest, 0)
        return replace(self, free=False, lowest=rung, highest=rung, abandoned=True)

    def advice(self, rung: int) -> str | None:
        """Why the search ended at an edge, if it did, and the remedy."""
        if self.abandoned:
            return (
                "Repeated values drive the optimum towards zero, so this is a rule of thumb. Drop "
                "duplicate rows and placeholder values, or give this axis's bandwidth as a number."
            )
        if self.free and rung == self.lowest and self.ends_at_rounding:
            return (
                f"The values lie about {self.outline.rounding.gap:.4g} apart, and less would only "
                "show that rounding. Use unrounded data, or give this axis's bandwidth as a number."
            )
        if self.needs_finer_cells(rung):
            return (
                "The data has finer detail than the search resolves, such as a spike or repeated "
                "rows. Transform a skewed column, or give this axis's bandwidth as a number."
            )
        if self.free and rung > self.highest - 2 * _NEAR_THE_EDGE:
            return (
                "Along this axis alone, the data shows no detail that a smaller bandwidth would "
                "fit better. If you expect some, give this axis's bandwidth as a number."
            )
        return None

    def _is_cramped(self, rung: int) -> bool:
        # The cells blur repeated values, which can halt a collapse some way above the edge.
        is_suspect = self.outline.has_repeats and rung < min(self.lowest + _FAR, -_FAR)
        return self.free and (is_suspect or rung < self.lowest + _NEAR_THE_EDGE)
