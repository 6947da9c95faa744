"""The kernel sums of some points over some rows, within one task."""
