"""What a statistic declares, and the kernel sums from which it is finished."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.keywords import Options
from fsu_dask.spec.model import Model
from fsu_dask.stages.partition.cells import Axis
from fsu_dask.stages.sums.channels import Channel, Channels, kernel_sum
from fsu_dask.stages.sweep.split import Region, Variables


class Units(NamedTuple):
    axes: Sequence[str]  # of each column's lengths, or empty where it has none
    response: Mapping[str, str]  # the attributes that all responses share


class Variable(NamedTuple):
    name: str
    dtype: type = float
    dims: tuple[Literal["response", "axis"], ...] = ()  # after those of the grid
    attrs: Callable[[Units], Mapping[str, str]] | None = None

    def shape(self, model: Model) -> tuple[int, ...]:
        """At one grid point."""
        return tuple(model.n_axes if dim == "axis" else model.n_responses for dim in self.dims)


@dataclass(frozen=True)
class Statistic:
    temporaries: ClassVar[int] = 0  # floats per grid point that it adds to a task's peak memory
    uses_solutions: ClassVar[bool] = False  # it reads `KernelSums.solutions`

    def variables(self, model: Model, options: Options) -> Iterable[Variable]:
        """What it adds to this job's result, which may be nothing."""
        raise NotImplementedError

    def channels(self, model: Model) -> Iterable[Channel]:
        """The kernel sums that it needs."""
        return ()

    def finish(self, sums: "KernelSums", out: Variables) -> None:
        """Write its variables. Those of earlier statistics are in `out` already."""
        raise NotImplementedError


class Outputs(NamedTuple):
    """What a job's statistics need and give."""

    statistics: tuple[Statistic, ...]
    variables: list[Variable]
    channels: Channels

    @property
    def keeps_solutions(self) -> bool:
        is_used = any(statistic.uses_solutions for statistic in self.statistics)
        return is_used or bool(self.channels.model.lasso)


@dataclass(frozen=True)
class Solver:
    outputs: Outputs
    options: Options
    axes: Sequence[Axis]
    boundaries: Sequence[Boundary]
    transform: np.ndarray  # from the input's columns to `axes`
    response_centres: np.ndarray
    weight: float  # Σ w
    squared_weight: float  # Σ w²

    def allocate(self, shape: tuple[int, ...]) -> Variables:
        _, variables, channels = self.outputs
        return {v.name: np.empty(shape + v.shape(channels.model), v.dtype) for v in variables}

    def fill(self, out: Variables, sums: np.ndarray, region: Region) -> None:
        """Write the variables of a region, whose kernel sums are `sums[point, channel]`."""
        own = KernelSums(self, sums, region)
        for statistic in self.outputs.statistics:
            statistic.finish(own, out)


class KernelSums:
    """The sums of a region of the grid, and what several statistics derive from them."""

    solutions: np.ndarray  # left by the fit: see `Fits`

    def __init__(self, solver: Solver, values: np.ndarray, region: Region) -> None:
        self.solver, self.values, self.channels = solver, values, solver.outputs.channels
        self.model = self.channels.model
        self.points = [axis.grid[part] for axis, part in zip(solver.axes, region, strict=True)]
        self.widths = [axis.bandwidth[part] for axis, part in zip(solver.axes, region, strict=True)]
        self.shape = tuple(map(len, self.points))

    def __getitem__(self, channel: Channel) -> np.ndarray:
        return self.values[:, self.channels.outputs[channel]].reshape(self.shape)

    @cached_property
    def mass(self) -> np.ndarray:
        """`Σ w 𝒦`, and zero where that is only rounding."""
        model, mass = self.model, self[kernel_sum(self.model)]
        if model.kernel.has_edges:
            noise = model.kernel.noise(np.zeros(1), model.tolerance)[0]
            return np.where(mass > noise * self[kernel_sum(model, kernel_power=0)], mass, 0.0)
        return mass if model.kernel.negative else np.maximum(mass, 0.0)

    @cached_property
    def peaks(self) -> np.ndarray:
        """What turns `𝒦` into a density, per unit of the input's columns."""
        d, peak = self.model.n_axes, self.model.kernel.peak
        scale = peak / (d * 2 ** (d - 1)) if self.model.additive else peak**d
        scale *= abs(np.linalg.det(self.solver.transform))
        first, *others = (1 / h for h in self.widths)
        return reduce(np.multiply.outer, [first * scale, *others])


def grouped(units: str) -> str:
    return f"({units})" if re.search(r"[ /*]", units) else units
