"""Comparing a group, a series or a merged result with a job of its own."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal


def assert_same_values(found, expected, within=1e-9):
    """Every variable of `expected`, to a share of its largest value.

    A fit's standard error divides by the normal matrix twice, and so rounds by more.
    """
    for name, own in expected.drop_vars(["sums", "totals"], errors="ignore").data_vars.items():
        values, wanted = found[name].transpose(*own.dims).values, own.values
        if wanted.dtype.kind == "i":
            assert_array_equal(values, wanted, err_msg=name)
        else:
            largest = np.abs(np.nan_to_num(wanted)).max(initial=0)
            largest *= 1000 if name == "standard_error" and "estimate" in expected else 1
            assert_allclose(values, wanted, rtol=0, atol=within * largest, err_msg=name)


def assert_blank(ds):
    assert ds.density.isnull().all()
    assert "n_points" not in ds or not ds.n_points.any()
    assert "estimate" not in ds or (ds.estimate.isnull().all() and (ds["degree"] == -1).all())
