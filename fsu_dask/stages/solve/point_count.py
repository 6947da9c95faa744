"""The number of points in each window of a bounded kernel."""

from collections.abc import Iterable

import numpy as np

from fsu_dask.spec.keywords import Options
from fsu_dask.spec.model import Model
from fsu_dask.stages.solve.statistic import KernelSums, Statistic, Variable
from fsu_dask.stages.sums.channels import row_count
from fsu_dask.stages.sweep.split import Variables


class PointCount(Statistic):
    def variables(self, model: Model, options: Options) -> Iterable[Variable]:
        return [Variable("n_points", np.int64, blank=0)] * model.kernel.has_edges

    def finish(self, sums: KernelSums, out: Variables) -> None:
        out["n_points"][...] = sums[row_count(sums.model)]
