"""The kernel density, which every result holds."""

from collections.abc import Iterable

import numpy as np

from fsu_dask.spec.keywords import Options
from fsu_dask.spec.model import Model
from fsu_dask.stages.solve.statistic import KernelSums, Statistic, Units, Variable, grouped
from fsu_dask.stages.sums.channels import Channel, kernel_sum, row_count
from fsu_dask.stages.sweep.split import Variables

_NONE_BEYOND = ("density", "n_points", "standard_error")


class Density(Statistic):
    temporaries = 4

    def variables(self, model: Model, options: Options) -> Iterable[Variable]:
        yield Variable("density", attrs=per_volume)

    def channels(self, model: Model) -> Iterable[Channel]:
        if not model.kernel.is_endless:
            yield Channel((), 0, (0,) * model.n_axes)  # the sweep wants the count first
            yield row_count(model)
            yield kernel_sum(model, kernel_power=0)
        yield kernel_sum(model)

    def finish(self, sums: KernelSums, out: Variables) -> None:
        np.multiply(sums.mass / sums.weight, sums.peaks, out=out["density"])

    def blank(self, sums: KernelSums, out: Variables) -> None:
        zero_beyond_natural_bounds(sums, [out[name] for name in _NONE_BEYOND if name in out])


def zero_beyond_natural_bounds(sums: KernelSums, variables: Iterable[np.ndarray]) -> None:
    """There the sums are only the mirror's image."""
    walls, places = sums.solver.boundaries, sums.places
    if not any(own.is_natural for own in walls):
        return
    pairs = zip(walls, places.points, strict=True)
    is_inside = places.product(
        (not b.is_natural) | ((b.low <= z) & (z <= b.high)) for b, z in pairs
    )
    for values in variables if not is_inside.all() else ():
        values *= is_inside


def per_volume(units: Units) -> dict[str, str]:
    volume = grouped(" ".join(map(grouped, units.axes)))
    return {"units": f"1/{volume}"} if all(units.axes) else {}
