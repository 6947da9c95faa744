"""Which parts' rows a result holds, and whether it may take the place of a stored one."""

from collections.abc import Mapping
from typing import Any

from fsu_dask.errors import InputError
from fsu_dask.results.text_lists import as_list

PARTS = "parts"  # the identities of the parts whose rows a result holds


def check_succession(stored: Mapping[Any, Any], new: Mapping[Any, Any], target: str) -> None:
    """Refuse a result that would lose rows of the one at `target`. Both are root attributes."""
    before, after = (set(as_list(attrs.get(PARTS, []))) for attrs in (stored, new))
    if before & after and before - after:
        raise InputError(
            f"The output {target} holds rows that the new result lacks, which would be lost. "
            f"Merge with {target} as it is now, or choose another output."
        )
