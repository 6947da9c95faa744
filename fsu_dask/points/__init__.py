"""The engine for scattered points, whose trees take the place of the partition and the sweep."""
