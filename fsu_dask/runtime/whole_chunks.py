"""Read a Zarr store that `save` wrote, where a chunk that isn't there has been lost.

Zarr takes a missing chunk for an empty one, since other writers leave those out.
"""

import re
from collections.abc import Collection, Mapping
from typing import Any

import zarr
from zarr.abc.store import Store
from zarr.codecs import BloscCodec
from zarr.storage import WrapperStore

from fsu_dask.errors import InputError
from fsu_dask.version import FORMAT_ATTRIBUTE

# Every release has compressed its numbers so, and no library does by default.
COMPRESSION: dict[str, Any] = {"cname": "lz4", "clevel": 1, "shuffle": "shuffle"}

_CHUNK = re.compile(r"(?P<array>.+)/c(/\d+)*")


class WholeChunks(WrapperStore[Store]):
    """Raises InputError for a missing chunk of the `complete` arrays."""

    get_sync = None  # or newer releases of Zarr would read past `get`

    def __init__(self, store: Store, address: str, complete: Collection[str]) -> None:
        super().__init__(store)
        self.address, self.complete = address, complete

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"  # workers log it, and the address may hold a password

    __str__ = __repr__

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await super().get(key, prototype, byte_range)
        chunk = _CHUNK.fullmatch(key)
        if content is None and chunk and chunk["array"] in self.complete:
            raise InputError(
                f"The result {self.address} is damaged: its chunk {key} can't be found. "
                "Restore it from a copy, or compute it again."
            )
        return content


def checked_if_ours(address: str, group: str) -> Any:
    """What xarray should open to read this group of an input."""
    node = zarr.open_group(address, mode="r", path=group)
    if FORMAT_ATTRIBUTE not in node.attrs:
        return address
    complete = written_whole({array.path: array for array in node.array_values()})
    return WholeChunks(node.store, address, complete)


def arrays_of(group: zarr.Group) -> dict[str, zarr.Array]:
    """At any depth, by their paths."""
    members = group.members(max_depth=None)
    return {path: member for path, member in members if isinstance(member, zarr.Array)}


def written_whole(arrays: Mapping[str, zarr.Array]) -> frozenset[str]:
    """The arrays that `save` wrote: its numbers, and their coordinates of other types."""
    complete = set(filter(lambda path: _has_our_compression(arrays[path]), arrays))
    for path in list(complete):
        array, group = arrays[path], path[: path.rfind("/") + 1]
        dims = getattr(array.metadata, "dimension_names", None) or ()
        listed = str(array.attrs.get("coordinates", "")).split()
        complete.update(f"{group}{name}" for name in (*dims, *listed))
    # CF can't list a coordinate with a space in its name.
    spaced = [path for path in arrays if " " in path.rpartition("/")[2]] if complete else []
    labels = [p for p in spaced if "calendar" in arrays[p].attrs or arrays[p].dtype.kind in "OT"]
    return frozenset(complete.union(labels))


def _has_our_compression(array: zarr.Array) -> bool:
    if array.metadata.zarr_format != 3:
        return False
    codecs: list[Any] = [own.to_dict() for own in array.compressors if isinstance(own, BloscCodec)]
    return any(COMPRESSION.items() <= own["configuration"].items() for own in codecs)
