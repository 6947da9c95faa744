"""The package version, and those of the stored formats."""

__version__ = "0.2.0"

FORMAT_ATTRIBUTE = "fsu_dask_format"
# A result has the lowest format that can hold it, so that older releases open it too.
PLAIN_FORMAT = 1
CALENDAR_FORMAT = 2
POINTS_FORMAT = 3
PARTS_FORMAT = 4  # groups, series or kept sums
SCALES_FORMAT = 5  # a logarithmic axis, or a tree of pairs
FORMAT_VERSION = SCALES_FORMAT  # the newest
