"""The cumulative distribution. Its windows reach down to the first row, so it is swept apart."""

from collections.abc import Iterable

import numpy as np

from fsu_dask.spec.keywords import Options
from fsu_dask.spec.model import Model
from fsu_dask.stages.solve.statistic import ESTIMATE_ALONE, KernelSums, Statistic, Variable
from fsu_dask.stages.sums.basis import INTEGRATED
from fsu_dask.stages.sums.channels import Channel, kernel_sum
from fsu_dask.stages.sweep.split import Variables

CDF = Variable("cdf")
# What a job is `asking` for, if its only variable is to be the `cdf`.
INTEGRAL_ALONE = {"cumulative": True, **ESTIMATE_ALONE}


class Cumulative(Statistic):
    temporaries = 1

    def variables(self, model: Model, options: Options) -> Iterable[Variable]:
        yield CDF

    def channels(self, model: Model) -> Iterable[Channel]:
        if not model.kernel.is_endless:
            yield Channel((), 0, (0,) * model.n_axes)  # the sweep wants the count first
        yield integral_sum(model)

    def finish(self, sums: KernelSums, out: Variables) -> None:
        model, cdf = sums.model, out[CDF.name]
        n_terms = model.n_axes if model.additive else 1
        np.divide(sums[integral_sum(model)], n_terms * sums.weight, out=cdf)
        if not model.kernel.negative:
            np.clip(cdf, 0, 1, out=cdf)


def integral_sum(model: Model) -> Channel:
    return kernel_sum(model, (INTEGRATED,) * model.n_axes)
