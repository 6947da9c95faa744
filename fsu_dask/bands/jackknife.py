"""The noise of clustered rows, from how the answer moves when one fold at a time is left out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fsu_dask.bands.folds import FoldSums
from fsu_dask.bands.sites import Sites, blockwise
from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.keywords import Options
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.totals import Totals
from fsu_dask.stages.solve.band_parts import CENTRE, ERROR, FREEDOM, ONE_ROW
from fsu_dask.stages.solve.kept_sums import FOLDS
from fsu_dask.stages.solve.outputs import outputs_at_points
from fsu_dask.stages.solve.statistic import Places, Solver

_SUMS_AT_ONCE = 2**19


@dataclass(frozen=True)
class Jackknife:
    solver: Solver  # for which all the places lie at one end of the rows

    @classmethod
    def of(
        cls, model: Model, options: Options, extents: np.ndarray, boundaries: Sequence[Boundary],
        transform: np.ndarray,
    ) -> "Jackknife":  # fmt: skip
        """`extents` are `[axis, (low, high)]`."""
        model = replace(model.expanded, sums_for=FOLDS, within_rows=False)
        outputs = outputs_at_points(model, replace(options, keep_sums=False), 0)
        lengths = [
            (0.0, high - low) if own.kind == "open" else None
            for (low, high), own in zip(extents.tolist(), boundaries, strict=True)
        ]
        return cls(Solver(outputs, lengths, [Boundary()] * len(lengths), transform))

    def errors(
        self, variables: Mapping[str, Any], folds: FoldSums, totals: Totals, sites: Sites
    ) -> dict[str, Any]:
        """These take the place of the variables that hold for independent rows."""
        model, found = self.solver.outputs.channels.model, {}
        of_sets = sites.beside(folds.weights), sites.beside(totals.table)
        signature = f"(f,t),(f),(k){',()' * model.n_axes}->(r),(r),(r)"
        of_estimate, of_centre, freedom = (
            own if model.n_responses else own[..., 0]
            for own in blockwise(
                self, signature, folds.sums, *of_sets, *sites.widths, r=max(model.n_responses, 1)
            )
        )
        # Where the variable is blank, or zero beyond a natural bound, so is its error.
        value = variables["estimate" if model.n_responses else "density"]
        mask = 0 * value + (1 if model.n_responses else value != 0)
        if "standard_error" in variables:
            found["standard_error"] = of_estimate * mask
        if CENTRE in variables:
            # Where few folds bear on a place, they may agree by chance.
            found[ERROR] = np.maximum(of_centre * mask, np.fmax(variables[ERROR], 0))
            ratio = found[ERROR] / np.where(variables[ERROR] > 0, variables[ERROR], np.inf)
            one_row = variables[ONE_ROW] * np.fmax(ratio, 1) ** 2
            is_alone = np.isnan(of_centre) & (model.n_responses > 0)
            found[ONE_ROW] = np.where(is_alone, np.fmax(one_row, 1), one_row)
            found[FREEDOM] = np.fmin(variables.get(FREEDOM, np.inf), freedom)
        return found

    def __call__(self, sums: np.ndarray, *others: np.ndarray) -> tuple[np.ndarray, ...]:
        """The standard errors of the estimate and of a band's centre, and their freedom."""
        weights, totals, *widths = others
        shape, (n_folds, n_terms) = sums.shape[:-2], sums.shape[-2:]
        own = [np.broadcast_to(table, (*shape, table.shape[-1])) for table in (weights, totals)]
        arrays, size = [sums, *own, *(np.broadcast_to(h, shape) for h in widths)], math.prod(shape)
        found = np.empty((3, size, max(self.solver.outputs.channels.model.n_responses, 1)))
        step = _SUMS_AT_ONCE // (n_folds * n_terms) + 1
        for first in range(0, size, step):
            at = np.unravel_index(np.arange(first, min(first + step, size)), shape)
            found[:, first : first + step] = self._of_some(*(array[at] for array in arrays))
        return tuple(found.reshape(3, *shape, found.shape[-1]))

    @np.errstate(all="ignore")
    def _of_some(
        self, sums: np.ndarray, weights: np.ndarray, totals: np.ndarray, *widths: np.ndarray
    ) -> Sequence[np.ndarray]:
        channels, (n, n_folds, _) = self.solver.outputs.channels, sums.shape
        places = Places([np.zeros(n)] * len(widths), widths, True, (n_folds,))
        others, out = _of_the_others(weights.T), self.solver.allocate(places.shape)
        left_out = _of_the_others(sums.swapaxes(0, 1)).reshape(n_folds * n, -1)
        self.solver.finish(out, left_out, places, Totals(totals).with_weights(others, others))
        is_fit = channels.model.n_responses > 0
        # A fold without rows in a window says nothing of a fit there, but much of a density.
        masses = (abs(sums[..., channels.mass_place]) if is_fit else weights).T[..., None]
        shares = masses / masses.sum(axis=0)
        counts = shares > 1e-9
        n_counted, errors = counts.sum(axis=0), []
        for name in ("estimate" if is_fit else "density", CENTRE):
            values = out.get(name, out["density"]).reshape(n_folds, n, -1)
            gaps = np.where(counts, values - np.where(counts, values, 0).sum(axis=0) / n_counted, 0)
            scale = np.where(n_counted > 1, np.sqrt(1 - 1 / n_counted), np.nan)
            errors.append(np.hypot.reduce(gaps, axis=0) * scale)
        return np.broadcast_arrays(*errors, 1 / (shares**2).sum(axis=0) - 1)


def _of_the_others(values: np.ndarray) -> np.ndarray:
    """For each fold along the first axis. Taking one from the total could leave only rounding."""
    others, before, after = np.empty(values.shape), *np.zeros((2, *values.shape[1:]))
    for fold, own in enumerate(values):
        others[fold] = before
        before += own
    for fold in reversed(range(len(values))):
        others[fold] += after
        after += values[fold]
    return others
