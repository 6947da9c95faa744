"""Settings shared by all tests."""

import gc

from hypothesis import HealthCheck, settings

# No deadline: the first example may have to wait for Numba to compile.
settings.register_profile(
    "quick",
    max_examples=30,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_make_parametrize_id(val, argname):
    """A packed file holds the time, and parallel workers must all collect the same names."""
    return argname if isinstance(val, bytes) else None


def pytest_collection_finish():
    """Dask makes objects by the million, and each full collection would walk all the modules."""
    gc.freeze()
    gc.set_threshold(50_000)
