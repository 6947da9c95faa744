"""What a statistic declares, and the kernel sums from which it is finished."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, ClassVar, Generic, Literal, NamedTuple, TypeVar, cast

import numpy as np

from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.keywords import Options
from fsu_dask.spec.model import Model
from fsu_dask.stages.partition.cells import Axis
from fsu_dask.stages.sample.totals import Totals
from fsu_dask.stages.sums.channels import Channel, KernelChannels
from fsu_dask.stages.sweep.split import Region, Variables, shape_of

# What a job is `asking` for, if it is only a step towards the result.
ESTIMATE_ALONE = {"standard_error": False, "confidence": None, "keep_sums": False}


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

    def blank(self, sums: "KernelSums", out: Variables) -> None:
        """Once all have finished, take away the values of places that mustn't have any."""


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
    sets: tuple[int, ...] = ()  # the leading axes along which the places are repeated

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.sets, *map(len, self.points[:1] if self.scattered else self.points))

    def within(self, region: Sequence[slice]) -> "Places":
        """`region` has a slice for each axis of a grid, or one for all of the scattered points."""
        cuts = [*region] * (len(self.points) if self.scattered else 1)
        points, widths = ([a[cut] for a, cut in zip(b, cuts, strict=True)] for b in self[:2])
        return Places(points, widths, self.scattered, self.sets)

    def product(self, factors: Iterable[np.ndarray]) -> np.ndarray:
        """At each place, the product of a factor from each axis."""
        return reduce(np.multiply if self.scattered else np.multiply.outer, factors)


@dataclass(frozen=True)
class Solver:
    """It finishes kernel sums into a result's variables, wherever the sums come from."""

    outputs: Outputs[KernelChannels]
    extents: Sequence[tuple[float, float] | None]  # of the summed rows along each axis, if known
    boundaries: Sequence[Boundary]
    transform: np.ndarray  # from the input's columns to the axes
    order: Sequence[int] = ()  # of the axes, if it isn't that of the input
    line: np.ndarray | None = None  # the whole grid, sorted, if a curve stays within its rows

    @cached_property
    def peak(self) -> float:
        """What turns `𝒦` into a density, per unit of the input's columns, for bandwidths of one."""
        model = self.outputs.channels.model
        d, peak = model.n_axes, model.kernel.peak
        scale = peak / (d * 2 ** (d - 1)) if model.additive else peak**d
        return float(scale * abs(np.linalg.det(self.transform)))

    @cached_property
    def open_extents(self) -> np.ndarray:
        """`[axis, (low, high)]`: infinite where that is unknown, or where images lie beyond."""
        pairs, endless = zip(self.extents, self.boundaries, strict=True), (-np.inf, np.inf)
        return np.array(
            [ends if ends and b.kind == "open" else endless for ends, b in pairs], float
        )

    @cached_property
    def noise(self) -> float:
        """Of a kernel mass, per unit of its window's weight."""
        model = self.outputs.channels.model
        return float(model.kernel.noise(np.zeros(1), model.tolerance)[0])

    def allocate(self, shape: tuple[int, ...]) -> Variables:
        _, variables, channels = self.outputs
        return {v.name: np.empty(shape + v.shape(channels.model), v.dtype) for v in variables}

    def blank(self, out: Variables, index: Any) -> None:
        for variable in self.outputs.variables:
            out[variable.name][index] = variable.blank

    def finish(self, out: Variables, sums: np.ndarray, places: Places, totals: Totals) -> None:
        """This writes the variables of `sums[place, channel]`. `totals` broadcast to the places."""
        found = KernelSums(self, sums, places, totals)
        for statistic in self.outputs.statistics:
            statistic.finish(found, out)
        for statistic in self.outputs.statistics:
            statistic.blank(found, out)


@dataclass(frozen=True)
class GridSolver:
    """It finishes the regions of a grid as the sweep hands them on."""

    solver: Solver
    axes: Sequence[Axis]  # without that of the sets
    totals: Totals

    @cached_property
    def _places(self) -> Places:
        return places_of(self.axes)

    def allocate(self, shape: tuple[int, ...]) -> Variables:
        return self.solver.allocate(shape)

    def fill(self, out: Variables, sums: np.ndarray, region: Region) -> None:
        places, at = self._places, self.solver.outputs.channels.model.group_axis
        if at is None:
            self.solver.finish(out, sums, places.within(region), self.totals)
            return
        sums = np.ascontiguousarray(np.moveaxis(sums.reshape(*shape_of(region), -1), at, 0))
        places = places.within((*region[:at], *region[at + 1 :]))._replace(sets=sums.shape[:1])
        by_set = self.allocate(places.shape) if at else out
        totals = self.totals[region[at]].beside(len(self.axes))
        self.solver.finish(by_set, sums.reshape(-1, sums.shape[-1]), places, totals)
        for name in by_set if at else ():
            out[name][...] = np.moveaxis(by_set[name], 0, at)


def places_of(axes: Sequence[Axis]) -> Places:
    return Places([axis.grid for axis in axes], [axis.bandwidth for axis in axes])


class KernelSums:
    """The sums of some places, and what several statistics derive from them."""

    solutions: np.ndarray  # left by the fit: see `Fits`

    def __init__(self, solver: Solver, values: np.ndarray, places: Places, totals: Totals) -> None:
        self.solver, self.values, self.channels = solver, values, solver.outputs.channels
        self.model, self.places, self.totals = self.channels.model, places, totals
        self.shape = places.shape
        # Before Python 3.12, a `cached_property` would let only one task at a time work these out.
        # `Σ w` over all of a set's rows is NaN if that has none, so that it has no density.
        self.weight = np.where(totals.weight > 0, totals.weight, np.nan)
        self._mass = self._peaks = cast(np.ndarray | None, None)

    def __getitem__(self, channel: Channel) -> np.ndarray:
        return self._column(self.channels.outputs[channel])

    def _column(self, place: int) -> np.ndarray:
        return self.values[:, place].reshape(self.shape)

    @property
    def mass(self) -> np.ndarray:
        """`Σ w 𝒦`, and zero where that is only rounding."""
        if self._mass is None:
            kernel, mass = self.model.kernel, self._column(self.channels.mass_place)
            if kernel.has_edges:
                weight = self._column(self.channels.weight_place)
                self._mass = np.where(mass > self.solver.noise * weight, mass, 0.0)
            else:
                self._mass = mass if kernel.negative else np.maximum(mass, 0.0)
        return self._mass

    @property
    def peaks(self) -> np.ndarray:
        """What turns `𝒦` into a density, per unit of the input's columns."""
        if self._peaks is None:
            first, *others = map(np.reciprocal, self.places.widths)
            self._peaks = self.places.product([first * self.solver.peak, *others])
        return self._peaks


def grouped(units: str) -> str:
    return f"({units})" if re.search(r"[ /*]", units) else units
