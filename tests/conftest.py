"""Settings shared by all tests."""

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
