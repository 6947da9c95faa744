"""What has no meaning for a quantile."""

from fsu_dask.errors import InputError
from fsu_dask.stages.sample.job import Job

_MOST_AXES = 3


def check_for_quantiles(job: Job) -> None:
    options, model = job.options, job.model
    if options.robust:
        raise InputError(
            "quantile doesn't go with robust: a quantile heeds no outlier's size as it is, and "
            "taking weight from far rows would make it another quantile. Leave out robust."
        )
    if model.kernel.negative:
        raise InputError(
            f"quantile needs a kernel that is never negative, unlike {options.kernel!r}: with "
            "negative weights, a window's rows are no distribution."
        )
    if model.n_axes > _MOST_AXES:
        raise InputError(
            f"quantile takes one to three axes, and x has {model.n_axes}: on more, a window holds "
            "too few rows to tell their distribution. Smooth fewer columns, or make one of them by."
        )
    if options.keep_sums:
        raise InputError(
            "keep_sums doesn't go with quantile: a quantile depends on the order of all the rows, "
            "so there are no sums that add. Call regress on the parts together."
        )
