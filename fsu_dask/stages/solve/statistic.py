"""What a statistic declares, and the kernel sums from which it is finished."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import ClassVar, Generic, Literal, NamedTuple, TypeVar

import numpy as np

from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.keywords import Options
from fsu_dask.spec.model import Model
from fsu_dask.stages.partition.cells import Axis
from fsu_dask.stages.sums.channels import Channel, KernelChannels, kernel_sum
from fsu_dask.stages.sweep.split import Region, Variables


class Units(NamedTuple):
    axes: Sequence[str]  # of each column's lengths, or empty where it has none
    response: Mapping[str, str]  # the attributes that all responses share


class Variable(NamedTuple):
    name: str
    dtype: type = float
    dims: tuple[Literal["response", "axis"], ...] = ()  # after those of the places
    attrs: Callable[[Units], Mapping[str, str]] | None = None

    def shape(self, model: Model) -> tuple[int, ...]:
        """At one place."""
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


_Channels = TypeVar("_Channels", bound=KernelChannels, covariant=True)


class Outputs(NamedTuple, Generic[_Channels]):
    """What a job's statistics need and give."""

    statistics: tuple[Statistic, ...]
    variables: list[Variable]
    channels: _Channels

    @property
    def keeps_solutions(self) -> bool:
        is_used = any(statistic.uses_solutions for statistic in self.statistics)
        return is_used or bool(self.channels.model.lasso)


class Places(NamedTuple):
    """Where sums were taken: on the grid of these axes, or at one `scattered` point per entry."""

    points: Sequence[np.ndarray]
    widths: Sequence[np.ndarray]
    scattered: bool = False

    def product(self, factors: Iterable[np.ndarray]) -> np.ndarray:
        """At each place, the product of a factor from each axis."""
        return reduce(np.multiply if self.scattered else np.multiply.outer, factors)


@dataclass(frozen=True)
class Solver:
    outputs: Outputs[KernelChannels]
    options: Options
    extents: Sequence[tuple[float, float] | None]  # of the summed rows along each axis, if known
    boundaries: Sequence[Boundary]
    transform: np.ndarray  # from the input's columns to the axes
    response_centres: np.ndarray
    weight: float | np.ndarray  # Σ w, or that for each place
    squared_weight: float | np.ndarray  # Σ w²

    def allocate(self, shape: tuple[int, ...]) -> Variables:
        _, variables, channels = self.outputs
        return {v.name: np.empty(shape + v.shape(channels.model), v.dtype) for v in variables}

    def finish(self, out: Variables, sums: np.ndarray, places: Places) -> None:
        """Write the variables of some places, whose kernel sums are `sums[place, channel]`."""
        own = KernelSums(self, sums, places)
        for statistic in self.outputs.statistics:
            statistic.finish(own, out)


@dataclass(frozen=True)
class GridSolver:
    solver: Solver
    axes: Sequence[Axis]

    def allocate(self, shape: tuple[int, ...]) -> Variables:
        return self.solver.allocate(shape)

    def fill(self, out: Variables, sums: np.ndarray, region: Region) -> None:
        parts = list(zip(self.axes, region, strict=True))
        places = Places([a.grid[own] for a, own in parts], [a.bandwidth[own] for a, own in parts])
        self.solver.finish(out, sums, places)


class KernelSums:
    """The sums of some places, and what several statistics derive from them."""

    solutions: np.ndarray  # left by the fit: see `Fits`

    def __init__(self, solver: Solver, values: np.ndarray, places: Places) -> None:
        self.solver, self.values, self.channels = solver, values, solver.outputs.channels
        self.model, self.places = self.channels.model, places
        self.shape = (len(values),) if places.scattered else tuple(map(len, places.points))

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
        first, *others = (1 / h for h in self.places.widths)
        return self.places.product([first * scale, *others])


def grouped(units: str) -> str:
    return f"({units})" if re.search(r"[ /*]", units) else units
