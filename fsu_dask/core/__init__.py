"""Compiled loops on plain arrays: box sums, the sweep and the local solves."""
