"""The package version, and that of the stored format."""

__version__ = "0.1.0"
FORMAT_VERSION = 1
