"""Settings shared by all tests."""

import gc
import os

from hypothesis import HealthCheck, settings

# For the tests' workers too. Their self-monitoring takes a share of a core, and nobody reads it.
for name, value in {
    "WORKER__PROFILE__ENABLED": "False",
    "ADMIN__TICK__INTERVAL": "500ms",
    "ADMIN__SYSTEM_MONITOR__GIL__ENABLED": "False",
}.items():
    os.environ.setdefault(f"DASK_DISTRIBUTED__{name}", value)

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
