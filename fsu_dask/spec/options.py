"""From a call's keywords to checked `Options`, with the rules that join several of them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.spec.checks import one_of
from fsu_dask.spec.kernels import KERNELS
from fsu_dask.spec.kernels.family import Kernel
from fsu_dask.spec.keywords import PER_JOB, RIVALS, Options
from fsu_dask.spec.units import matrix_in_units


def check_options(
    keywords: Mapping[str, Any], units: Sequence[str | None], regression: bool
) -> Options:
    """`units` are those of the axes' lengths."""
    given = {name: value for name, value in keywords.items() if value is not None}
    for group in RIVALS:
        if len(both := [name for name in group if name in given]) > 1:
            raise InputError(f"{' and '.join(both)} exclude each other. Give only one.")
    checked: dict[str, Any] = {} if regression else {"degree": 0}
    for name, own in PER_JOB.items():
        if name in given and (own.check or own.choices):
            checked[name] = checked_value(name, given[name])
    if "bandwidth_matrix" in given:
        matrix = matrix_in_units(given["bandwidth_matrix"], units)
        checked["bandwidth_matrix"] = _matrix(matrix, len(units))
    options = Options(**checked)
    _check_together(options, kernel := KERNELS[options.kernel])
    _check_points(options, kernel, len(units))
    _check_additive(options)
    if options.combine != "auto":
        return options
    return replace(options, combine="additive" if kernel.has_edges and units[3:] else "product")


def checked_value(name: str, value: Any) -> Any:
    own = PER_JOB[name]
    return own.check(name, value) if own.check else one_of(name, value, get_args(own.choices))


def _check_together(options: Options, kernel: Kernel) -> None:
    if options.combine == "additive" and not kernel.has_edges:
        raise InputError(
            f'combine="additive" needs a kernel of bounded support: a sum of {kernel.name} '
            'kernels has no finite integral. Use combine="product".'
        )
    if options.tolerance != Options.tolerance and not kernel.is_approximate:
        raise InputError(
            f'tolerance applies to kernel="gaussian" alone: {kernel.name!r} is exact. Leave it out.'
        )
    if options.share_windows is False and (options.neighbors or options.point_bandwidth):
        name = "neighbors" if options.neighbors else "point_bandwidth"
        raise InputError(
            f"share_windows=False gives each set its own chosen bandwidth, and {name} takes the "
            "place of that. Leave out one of the two."
        )
    if options.rotate and options.bandwidth_matrix is not None:
        raise InputError("bandwidth_matrix brings its own rotation. Leave out rotate.")
    if options.lasso and options.standard_error:
        raise InputError("A lasso fit has no standard error. Use ridge, or leave one of them out.")
    if options.simultaneous and not options.confidence:
        raise InputError("simultaneous describes a band. Give its level too, as confidence=0.95.")
    if options.lasso and kernel.negative:
        raise InputError(f"lasso needs a kernel that is never negative, unlike {kernel.name!r}.")
    if (options.ridge or options.lasso) and not options.degree:
        name = "ridge" if options.ridge else "lasso"
        raise InputError(f"{name} shrinks slopes, and degree=0 has none. Use degree=1 or more.")


def _check_points(options: Options, kernel: Kernel, n_axes: int) -> None:
    if options.leave_one_out and options.at != "sample":
        raise InputError('leave_one_out needs at="sample": only there has each value its own row.')
    if options.at and options.spacing != Options.spacing:
        raise InputError(
            "spacing shapes a generated grid, and with at there is none. Leave it out."
        )
    if not options.point_bandwidth:
        return
    if n_axes > 1 or options.rotate:
        raise InputError(
            "point_bandwidth needs a single axis, without rotate: on several, windows must follow "
            "the grid. Use neighbors for windows that adapt to the data."
        )
    if not kernel.has_edges:
        raise InputError(
            f"point_bandwidth needs a kernel of bounded support: with one h per row, the "
            f"{kernel.name} kernel's exponential doesn't split into a factor for the row and one "
            'for the grid point. Use one such as "epanechnikov" or "triweight".'
        )


def _check_additive(options: Options) -> None:
    reasons = [
        (options.robust, "robust: a robust fit's weights"),
        (options.point_bandwidth == "abramson", 'point_bandwidth="abramson": its bandwidths'),
    ]
    for is_given, what in reasons:
        if options.keep_sums and is_given:
            raise InputError(
                f"keep_sums doesn't go with {what} depend on all the rows, so its sums don't add."
            )
    if options.keep_sums and options.leave_one_out:
        raise InputError(
            "keep_sums doesn't go with leave_one_out: each point's sums lack another row, so they "
            "are those of no one sample."
        )


def _matrix(value: Any, n_axes: int) -> np.ndarray:
    try:
        matrix = np.atleast_2d(np.array(value, float))
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (n_axes, n_axes) or not np.isfinite(matrix).all():
        raise InputError(
            f"bandwidth_matrix must hold {n_axes} × {n_axes} finite numbers: a row and a column "
            "for each axis."
        )
    deviations = np.sqrt(np.abs(np.diag(matrix)))
    if (np.abs(matrix - matrix.T) > 1e-10 * np.outer(deviations, deviations)).any():
        raise InputError("bandwidth_matrix must be symmetric.")
    matrix = matrix / 2 + matrix.T / 2
    if not (deviations.all() and np.linalg.eigh(matrix)[0][0] > 0) or (
        np.linalg.eigvalsh(matrix / np.outer(deviations, deviations))[0] < 1e-14
    ):
        raise InputError("bandwidth_matrix must be positive definite, like a covariance matrix.")
    return matrix
