"""What a statistic declares, and the kernel sums from which it is finished."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, ClassVar, Generic, Literal, NamedTuple, TypeVar

import numpy as np

from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.keywords import Options
from fsu_dask.spec.model import Model
from fsu_dask.stages.partition.cells import Axis
from fsu_dask.stages.sample.groups import Groups
from fsu_dask.stages.sums.channels import Channel, KernelChannels, kernel_sum
from fsu_dask.stages.sweep.split import Region, Variables, shape_of


class Units(NamedTuple):
    axes: Sequence[str]  # of each column's lengths, or empty where it has none
    response: Mapping[str, str]  # the attributes that all responses share


class Variable(NamedTuple):
    name: str
    dtype: type = float
    dims: tuple[Literal["response", "axis", "term"], ...] = ()  # after those of the places
    attrs: Callable[[Units], Mapping[str, str]] | None = None
    blank: float = np.nan  # where there is no value
    n_terms: int = 0

    def shape(self, model: Model) -> tuple[int, ...]:
        """At one place."""
        sizes = {"axis": model.n_axes, "response": model.n_responses, "term": self.n_terms}
        return tuple(sizes[dim] for dim in self.dims)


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
    groups: tuple[int, ...] = ()  # their number, if the grid is repeated for each

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.groups, *map(len, self.points[:1] if self.scattered else self.points))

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
    order: Sequence[int] = ()  # of the axes, if it isn't that of the input

    def allocate(self, shape: tuple[int, ...]) -> Variables:
        _, variables, channels = self.outputs
        return {v.name: np.empty(shape + v.shape(channels.model), v.dtype) for v in variables}

    def blank(self, out: Variables, index: Any) -> None:
        for variable in self.outputs.variables:
            out[variable.name][index] = variable.blank

    def finish(self, out: Variables, sums: np.ndarray, places: Places) -> None:
        """Write the variables of some places, whose kernel sums are `sums[place, channel]`."""
        own = KernelSums(self, sums, places)
        for statistic in self.outputs.statistics:
            statistic.finish(own, out)

    def finish_groups(
        self, out: Variables, sums: np.ndarray, places: Places, weights: np.ndarray,
        centres: np.ndarray,
    ) -> None:  # fmt: skip
        """The same for `sums[group, place, channel]`, with `weights` and `centres` as in `Groups`.

        A group without weight has no density.
        """
        spread = (slice(None), *[None] * len(places.points))
        weight, squared = np.where(weights > 0, weights, np.nan).T
        own = replace(
            self, response_centres=np.zeros(centres.shape[1]), weight=weight[spread],
            squared_weight=squared[spread],
        )  # fmt: skip
        own.finish(out, sums.reshape(-1, sums.shape[-1]), places._replace(groups=(len(weights),)))
        if "estimate" in out:
            out["estimate"] += centres[spread]


@dataclass(frozen=True)
class GridSolver:
    solver: Solver
    axes: Sequence[Axis]  # without that of the groups
    groups: Groups | None = None

    def allocate(self, shape: tuple[int, ...]) -> Variables:
        return self.solver.allocate(shape)

    def fill(self, out: Variables, sums: np.ndarray, region: Region) -> None:
        at = self.solver.outputs.channels.model.group_axis
        if at is None or self.groups is None:
            self.solver.finish(out, sums, self.places(region))
            return
        some, places = region[at], self.places((*region[:at], *region[at + 1 :]))
        sums = np.ascontiguousarray(np.moveaxis(sums.reshape(*shape_of(region), -1), at, 0))
        own = self.allocate(sums.shape[:-1]) if at else out
        totals = self.groups.weights[some], self.groups.centres[some]
        self.solver.finish_groups(own, sums, places, *totals)
        for name in own if at else ():
            out[name][...] = np.moveaxis(own[name], 0, at)

    def places(self, region: Region | None = None) -> Places:
        parts = list(zip(self.axes, region or [slice(None)] * len(self.axes), strict=True))
        return Places([a.grid[own] for a, own in parts], [a.bandwidth[own] for a, own in parts])


class KernelSums:
    """The sums of some places, and what several statistics derive from them."""

    solutions: np.ndarray  # left by the fit: see `Fits`

    def __init__(self, solver: Solver, values: np.ndarray, places: Places) -> None:
        self.solver, self.values, self.channels = solver, values, solver.outputs.channels
        self.model, self.places = self.channels.model, places
        self.shape = places.shape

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
