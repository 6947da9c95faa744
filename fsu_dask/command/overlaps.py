"""Refuse an output that the next run of the same job would take for input."""

import glob
import re
from collections.abc import Sequence

from fsspec.utils import glob_translate

from fsu_dask.errors import InputError
from fsu_dask.store.location import Location, locate


def check_outside_inputs(out: str, inputs: Sequence[str], files: Sequence[str]) -> None:
    """`inputs` are files, folders and patterns as they were given, and `files` what they name."""
    target = locate(out)
    for given in inputs:
        source = locate(given)
        if type(source.fs) is type(target.fs) and _would_find(source, target, files):
            raise InputError(
                f"The output {out} would be part of the input {given}, so a later run would read "
                "it as rows. Choose an output elsewhere, or a pattern that doesn't match it."
            )


def _would_find(source: Location, target: Location, files: Sequence[str]) -> bool:
    if source.fs.isdir(source.path):
        # A link in the folder may lead to another.
        below = {file.rpartition("/")[0] for file in files if file.startswith(f"{source}/")}
        return any(_names_below(folder, target) for folder in (source, *map(locate, below)))
    if source.fs.exists(source.path) or glob.escape(source.path) == source.path:
        return False
    folder = source.parent
    while folder.path and not folder.fs.isdir(folder.path):
        folder = folder.parent
    pattern = re.compile(glob_translate(source.path[len(folder.path) + 1 :]))
    names = _names_below(folder, target)
    # A folder that matches is read whole.
    return any(pattern.match("/".join(names[: k + 1])) for k in range(len(names)))


def _names_below(folder: Location, target: Location) -> list[str]:
    """Those that lead from the folder to the target. Empty if it is outside, or hidden."""
    for outer, inner in ((folder.real_path, target.real_path), (folder.path, target.path)):
        start = f"{outer.rstrip('/')}/"
        names = inner.removeprefix(start).split("/")
        if inner.startswith(start) and not any(name.startswith(".") for name in names):
            return names
    return []
