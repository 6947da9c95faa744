"""Which parts' rows a result holds, so that none is counted twice or lost in a replacement."""

import hashlib
import uuid
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from fsu_dask.errors import InputError
from fsu_dask.results.labelling import GROUP_SIZES
from fsu_dask.results.text_lists import as_list

PARTS = "parts"  # the identities of the parts whose rows a result holds
LIKE_PARTS = "like_parts"  # some of those in the totals that it was made like, and doesn't hold

Attrs = Mapping[Any, Any]
_UNKNOWN = "unknown-"


def identity(fingerprint: object | None) -> str:
    """The same rows give the same part again. Without a fingerprint of them, each is a new one."""
    text = uuid.uuid4().hex if fingerprint is None else repr(fingerprint)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def parts_in(attrs: Attrs) -> list[str]:
    """A result without identities is known by its row counts, which others may share."""
    if not attrs.get("keep_sums"):
        return []
    if PARTS in attrs:
        return list(map(str, as_list(attrs[PARTS])))
    return [f"{_UNKNOWN}{int(attrs.get('n_samples', 0))}-{int(attrs.get('n_dropped', 0))}"]


def lineage_of_like(total: Attrs) -> dict[str, list[str]]:
    """The attribute of a part that was made like `total`. One part of that is in all its heirs."""
    founders = [*as_list(total.get(LIKE_PARTS, []))[:1], *parts_in(total)[:1]]
    return {LIKE_PARTS: founders} if founders else {}


def merged_lineage(parts: Sequence[Attrs]) -> dict[str, list[str]]:
    held = dict.fromkeys(name for attrs in parts for name in parts_in(attrs))
    likes = dict.fromkeys(name for attrs in parts for name in as_list(attrs.get(LIKE_PARTS, [])))
    lacking = [name for name in likes if name not in held]
    return {PARTS: list(held)} | ({LIKE_PARTS: lacking} if lacking else {})


def check_each_once(results: Sequence[xr.Dataset], names: Sequence[str]) -> None:
    """Refuse to merge two results that hold the same part, unless with different groups of it."""
    holders: dict[str, list[int]] = {}
    for place, ds in enumerate(results):
        for part in (own for own in parts_in(ds.attrs) if not own.startswith(_UNKNOWN)):
            for earlier in holders.setdefault(part, []):
                if _share_groups(results[earlier], ds):
                    raise InputError(
                        f"{names[earlier]} and {names[place]} hold the same rows, which would "
                        "count twice. Leave out the one that was merged already. If they are "
                        "other rows with the very same values, name the new part yourself, as "
                        f'with part.attrs["{PARTS}"] = ["second visit"].'
                    )
            holders[part].append(place)


def _share_groups(first: xr.Dataset, second: xr.Dataset) -> bool:
    if (by := first.attrs.get("by")) not in first.indexes:
        return True
    return bool(_filled_groups(first, by).isin(_filled_groups(second, by)).any())


def _filled_groups(ds: xr.Dataset, by: Any) -> Any:
    sizes = ds[GROUP_SIZES].transpose(by, ...).to_numpy()
    return ds.indexes[by][sizes.reshape(len(sizes), -1).any(axis=1)]


def check_succession(stored: Attrs, new: Attrs, target: str) -> None:
    """Refuse a result that goes on from the one at `target`, but lacks some of its rows."""
    before, after = set(parts_in(stored)), set(parts_in(new))
    if before - after and before & {*after, *as_list(new.get(LIKE_PARTS, []))}:
        raise InputError(
            f"The output {target} holds rows that the new result lacks, which would be lost. "
            f"Save the new rows elsewhere, and merge them with {target} as it is now. To start "
            "afresh, remove it first."
        )
