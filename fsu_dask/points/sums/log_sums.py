"""The logarithm of an unbounded kernel's sum, also where the sum itself underflows."""

import math
from itertools import product

import numpy as np

from fsu_dask.points.sums.direct import Direct
from fsu_dask.points.sums.summing import NEGLIGIBLE, TreeSummer
from fsu_dask.points.sums.tree import Tree, tree_order
from fsu_dask.points.sums.views import Probes, View, images_near
from fsu_dask.stages.sort.whole import in_first_order


@np.errstate(divide="ignore", over="ignore", invalid="ignore")
def log_kernel_sums(summer: TreeSummer, tree: Tree, probes: Probes) -> np.ndarray:
    """`log Σ w K / K(0)` for a kernel that is never negative, counted from each nearest row."""
    model, order = summer.channels.model, tree_order(probes.z, summer.units)[0]
    z, h = probes.z.take(order, axis=1), probes.h.take(order, axis=1)
    logs, nobody = np.full(len(order), -np.inf), np.full(len(order), -1)
    spans = tree.spans_of(None, len(order))
    for images in product(*images_near(model, summer.boundaries, probes)):
        limit = NEGLIGIBLE + math.log(summer.weight) - logs
        view = View.of(model, z, h, images, limit, nobody, spans)
        limit, exponents, weights = summer.limits_by_nearest(tree, view)
        points = np.flatnonzero(limit)
        direct = Direct(summer.channels, tree, view._replace(limit=limit))
        sums = direct.sums(points, boosts=exponents[points])[:, summer.channels.place()]
        # Very far out, rounding may lose even the nearest row.
        own = np.log(np.maximum(sums, weights[points])) - exponents[points]
        logs[points] = np.logaddexp(logs[points], own)
    return in_first_order(logs, order)
