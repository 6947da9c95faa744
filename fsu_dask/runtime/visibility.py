"""Check that a cluster's workers see the same files as this process.

An address is a URL, or an absolute path with its links as the user gave them: each machine may
resolve those in its own way.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import fsspec

from fsu_dask.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

# A worker answers nothing else while it looks, so a long list of files is sampled.
MAX_CHECKED_INPUTS = 32

_REMEDY = "Use a file system that all machines share, or a URL that the workers have access to."


def check_inputs_visible(client: "Client | None", inputs: Sequence[str]) -> None:
    if client is None or not inputs:
        return
    addresses = [*inputs[:: -(-len(inputs) // MAX_CHECKED_INPUTS)], inputs[-1]]
    here = _sizes(addresses)
    for worker, there in _sizes_on_workers(client, addresses).items():
        for address, own, theirs in zip(addresses, here, there, strict=True):
            if own is not None and theirs != own:
                problem = "can't see the input" if theirs is None else "sees another file at"
                raise InputError(f"The worker {worker} {problem} {address}. {_REMEDY}")


def check_output_visible(client: "Client", new_file: str, output: str) -> None:
    """A file made just now tells a shared folder from a private one with the same path."""
    for worker, (size,) in _sizes_on_workers(client, [new_file]).items():
        if size is None:
            raise InputError(f"The worker {worker} can't see the output {output}. {_REMEDY}")


def _sizes_on_workers(client: "Client", addresses: list[str]) -> dict[str, list[int | None]]:
    sizes = {}
    for worker, answer in client.run(_sizes, addresses, on_error="return").items():
        if isinstance(answer, list):
            sizes[worker] = answer
        elif not isinstance(answer, OSError):  # a worker that has just died is no obstacle
            raise InputError(
                f"The worker {worker} can't run fsu-dask: {answer}. "
                "Install the same version there, and restart it."
            )
    return sizes


def _sizes(addresses: list[str]) -> list[int | None]:
    return [_size(address) for address in addresses]


def _size(address: str) -> int | None:
    """The bytes of a file, 0 for a folder, and None for what can't be reached for any reason."""
    try:
        is_url = "://" in address
        fs, path = fsspec.url_to_fs(address) if is_url else (fsspec.filesystem("file"), address)
        fs.invalidate_cache()
        info = fs.info(path)
    except Exception:
        return None
    return (info["size"] or 0) if info["type"] == "file" else 0
