"""Quantiles of `y` near each place: a trend, plus the window's quantile of what that leaves."""
