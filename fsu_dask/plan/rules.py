"""Bandwidth rules of thumb, as the standard deviation of a Gaussian kernel."""

SELECTORS = ("plugin", "cv")
RULES = ("scott", "silverman", *SELECTORS)
DEFAULT_RULE = "normal_reference"
_NORMAL_QUARTILE_RANGE = 1.3489795003921634


def robust_spread(deviation: float, quartile_range: float) -> float:
    """The smaller of two estimates of σ. Tied data has no quartile range, and uses the other."""
    return min(deviation, quartile_range / _NORMAL_QUARTILE_RANGE) or deviation


def rule_of_thumb(rule: str, spread: float, n_effective: float, n_axes: int) -> float:
    size = n_effective if rule == "scott" else n_effective * (n_axes + 2) / 4
    return float(spread * size ** (-1 / (n_axes + 4)))
