"""The package version, and that of the stored format."""

__version__ = "0.2.0"

FORMAT_ATTRIBUTE = "fsu_dask_format"
FORMAT_VERSION = 6  # of every result that this release makes
