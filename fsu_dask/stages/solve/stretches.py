"""The sums of short stretches of an axis, in which a band looks for noise that lingers."""

from collections.abc import Iterable

import numpy as np

from fsu_dask.spec.keywords import Options
from fsu_dask.spec.model import Model
from fsu_dask.stages.solve.density import Density
from fsu_dask.stages.solve.statistic import KernelSums, Statistic, Variable
from fsu_dask.stages.sums.channels import Channel, kernel_sum
from fsu_dask.stages.sweep.split import Variables

STRETCHES = "stretches"
# The means are weighted by w, and the variance by w².
STRETCH_TERMS = ("w", "effective rows", "mean x", "mean y", "variance of y")


class Stretches(Statistic):
    """Each place's window is one stretch, under the rectangular kernel."""

    def variables(self, model: Model, options: Options) -> Iterable[Variable]:
        yield Variable(STRETCHES, dims=("response", "term"), n_terms=len(STRETCH_TERMS), blank=0)

    def channels(self, model: Model) -> Iterable[Channel]:
        yield from Density().channels(model)
        yield from (kernel_sum(model, (1,)), kernel_sum(model, (), 2))
        for r in range(model.n_responses):
            yield kernel_sum(model, (), 1, [r])
            yield from (kernel_sum(model, (), 2, [r] * n) for n in (1, 2))

    @np.errstate(all="ignore")
    def finish(self, sums: KernelSums, out: Variables) -> None:
        model, mass, (z,), (h,) = sums.model, sums.mass, sums.places.points, sums.places.widths
        squares = sums[kernel_sum(model, (), 2)]
        x = z + h * sums[kernel_sum(model, (1,))] / mass
        for r, terms in enumerate(np.moveaxis(out[STRETCHES], (-2, -1), (0, 1))):
            mean = sums[kernel_sum(model, (), 1, [r])] / mass
            first, second = (sums[kernel_sum(model, (), 2, [r] * n)] / squares for n in (1, 2))
            variance = np.maximum(second - mean * (2 * first - mean), 0)
            found = mass, mass / squares * mass, x, mean + sums.totals.centres[..., r], variance
            for term, values in zip(terms, found, strict=True):
                term[...] = np.where(mass > 0, values, 0)
