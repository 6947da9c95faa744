"""Bands for the truth: from the parts that the sums give to `lower` and `upper`."""
