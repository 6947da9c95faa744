"""Bandwidth rules of thumb. Each sets the kernel's standard deviation, from which `h` follows."""

from typing import Any

from fsu_dask.spec.model import Model

SELECTORS = ("plugin", "cv")
NORMAL_REFERENCE = "normal_reference"
NORMAL_QUARTILE_RANGE = 1.3489795003921634


def robust_spread(deviation: float, quartile_range: float) -> float:
    """The smaller of two estimates of σ. Tied data has no quartile range, and uses the other."""
    return min(deviation, quartile_range / NORMAL_QUARTILE_RANGE) or deviation


def rule_of_thumb(rule: str, spread: Any, model: Model, n_effective: Any) -> Any:
    """The spread and the number of rows may be arrays."""
    d = model.n_axes
    size = n_effective if rule == "scott" else n_effective * (d + 2) / 4
    return spread * size ** (-1 / (d + 4)) / model.kernel.deviation(d, model.additive)
