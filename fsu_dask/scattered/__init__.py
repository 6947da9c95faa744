"""Exact values at scattered points, which take the place of the partition and the sweep."""
