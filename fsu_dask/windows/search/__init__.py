"""Data-driven bandwidths: one reduction onto a fine lattice, then a search on that lattice."""
