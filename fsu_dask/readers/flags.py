"""Warning of readers' flags that had no bearing on the files that were read."""

from dataclasses import fields

from fsu_dask.errors import warn
from fsu_dask.readers.markers import as_date, as_number
from fsu_dask.readers.options import ReadOptions
from fsu_dask.readers.source import Source


def warn_of_unused_flags(options: ReadOptions, sources: list[Source], formats: set[str]) -> None:
    kinds = {field.dtype.kind for source in sources for field in source.fields.values()}
    for option in fields(options):
        own, for_dates = option.metadata["formats"], "dates" in option.metadata
        is_used = set(own) & set(formats) and ("M" in kinds or not for_dates)
        if not is_used and getattr(options, option.name) not in (None, ()):
            scope = f"{'columns of dates in ' * for_dates}{' and '.join(own)} files"
            warn(f"--{option.name.replace('_', '-')} had no effect: it applies to {scope}.")
    if {"csv", "xlsx"} & set(formats):
        return
    # The times of these formats are stored as numbers.
    has_numbers = bool(kinds & set("iuf") or {"netcdf", "zarr"} & set(formats))
    for marker in options.na_value or ():
        if not (
            (has_numbers and as_number(marker) is not None)
            or ("M" in kinds and as_date(marker) is not None)
            or "O" in kinds
        ):
            warn(
                f"--na-value {marker} had no effect: no column can hold it. It takes numbers as "
                "-99.9, and dates as 9999-12-31."
            )
