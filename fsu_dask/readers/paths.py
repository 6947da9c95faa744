"""Which files the inputs name, how to get at their bytes, and what to say when one won't open."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from fsu_dask.errors import InputError

_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip", ".zst")
SUFFIXES = {
    **dict.fromkeys((".csv", ".tsv", ".tab", ".psv", ".txt", ".dat"), "csv"),
    **dict.fromkeys((".parquet", ".parq", ".pq"), "parquet"),
    **dict.fromkeys((".nc", ".nc4", ".cdf", ".h5", ".hdf5", ".he5"), "netcdf"),
    **dict.fromkeys((".xlsx", ".xlsm"), "xlsx"),
    **dict.fromkeys((".jsonl", ".ndjson"), "jsonl"),
    **dict.fromkeys((".feather", ".arrow", ".arrows", ".ipc"), "arrow"),
    **dict.fromkeys((".fits", ".fit"), "fits"),
    **{f".{name}": name for name in ("ecsv", "npy", "zarr", "xls", "ods", "npz")},
}
_ZARR_MARKERS = {"zarr.json", ".zarray", ".zgroup"}
# Hidden files, the lock of an open workbook, and what Spark, Dask and macOS write beside data.
_BOOKKEEPING = re.compile(r"\..*|~\$.*|_(SUCCESS|temporary|(common_|spark_)?metadata)|__MACOSX")
_NOTES = re.compile(r"(readme|licen[cs]e|credits?|notes?|changelog)\b[^.]*(\.txt)?", re.IGNORECASE)


def require(module: str, extra: str, purpose: str) -> Any:
    """Import a module that comes with an extra, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module}. In the fsu-dask folder, run: "
            f'pip install ".[{extra}]"'
        ) from error


def is_url(path: str) -> bool:
    return "://" in path


def locate(path: str) -> tuple[Any, str]:
    """The fsspec file system of a path or URL, and the name within it."""
    import fsspec

    if not is_url(path):
        return fsspec.filesystem("file"), path
    if path.startswith(("s3://", "s3a://")):
        require("s3fs", "s3", "Reading from S3")
    return fsspec.core.url_to_fs(path)


def open_binary(path: str) -> Any:
    filesystem, name = locate(path)
    return filesystem.open(name, "rb")


def suffix_of(path: str) -> str:
    """In lower case, and without that of a compression."""
    stem, suffix = os.path.splitext(path.lower().rstrip("/"))
    return os.path.splitext(stem)[1] or ".csv" if suffix in _COMPRESSED_SUFFIXES else suffix


@contextmanager
def reading(path: str) -> Iterator[None]:
    """Name the file in any failure to read it: each library has errors of its own for damage."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise InputError(
            f"Can't read {path}: {reason.splitlines()[0].rstrip('.')}. "
            "Check that it is whole, readable and in the expected format."
        ) from error


def expand_inputs(inputs: Sequence[str]) -> list[str]:
    """Globs and folders expanded to absolute paths or URLs. A Zarr store counts as one file.

    >>> expand_inputs([__file__]) == [os.path.abspath(__file__)]
    True
    """
    if not inputs:
        raise InputError("No input was given. Name at least one file.")
    found: dict[str, str] = {}
    for given in map(os.fspath, inputs):
        with reading(given):
            # A file that two patterns match, or that a link names again, must not count twice.
            for path in _expand(given):
                found.setdefault(path if is_url(path) else os.path.realpath(path), path)
    return list(found.values())


def _expand(given: str) -> list[str]:
    path = given.removeprefix("file://")
    if not is_url(path):
        path = os.path.abspath(os.path.expanduser(path))
    filesystem, name = locate(path) if is_url(path) else (_local_files(), path)
    if path.startswith(("http://", "https://")) or "::" in path:
        return [path]
    if not filesystem.exists(name) and glob.escape(given) == given:
        raise InputError(f"The input {given} doesn't exist. Check the path.")
    matches = [name] if filesystem.exists(name) else _glob(filesystem, name)
    if not matches:
        raise InputError(f"No file matches {given}. Check the pattern.")
    files = []
    for match in matches:
        files += _data_files(filesystem, match.rstrip("/")) if filesystem.isdir(match) else [match]
    if not files:
        raise InputError(f"The folder {given} holds no data files. Name the files themselves.")
    return [filesystem.unstrip_protocol(file) for file in files] if is_url(path) else files


def _local_files() -> Any:
    from fsspec.implementations.local import LocalFileSystem

    class FollowingLinks(LocalFileSystem):
        """fsspec's own listings leave out what is in a linked folder."""

        def info(self, path: Any, **settings: Any) -> dict[str, Any]:
            return super().info(path) | ({"type": "directory"} if os.path.isdir(path) else {})

    return FollowingLinks()


def _glob(filesystem: Any, pattern: str) -> list[str]:
    # A folder such as "data [2024]" that exists is meant literally.
    folder = os.path.dirname(pattern)
    while folder.strip("/") and not filesystem.isdir(folder):
        folder = os.path.dirname(folder)
    matches = filesystem.glob(glob.escape(folder) + pattern[len(folder) :])
    below = {match: set(match[len(folder) :].split("/")) for match in matches}
    visible = [match for match in matches if not any(map(_BOOKKEEPING.fullmatch, below[match]))]
    return sorted(visible, key=_natural_order)


def _natural_order(path: str) -> list[Any]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", path))]


def _data_files(filesystem: Any, folder: str) -> list[str]:
    """The files with a format's suffix, and any other that begins as they do."""
    files = sorted(_walk(filesystem, folder), key=_natural_order)
    unlike_notes = [file for file in files if not _NOTES.fullmatch(os.path.basename(file))]
    sure = [file for file in unlike_notes if suffix_of(file) in SUFFIXES or file == folder]
    sure = sure or [file for file in unlike_notes if suffix_of(file) in ("", ".json")]
    sure = sure or [file for file in files if suffix_of(file) == ".txt"]
    chosen = set(sure)
    if others := [file for file in files if file not in chosen]:
        usual = [_first_words(filesystem, file) for file in sure[:10]]
        for file in others:
            words = _first_words(filesystem, file)
            if any(2 * len(words & own) > len(words | own) for own in usual):
                chosen.add(file)
    kinds = {SUFFIXES.get(suffix, suffix) for suffix in map(suffix_of, chosen) if suffix}
    if len(kinds) > 1:
        raise InputError(
            f"The folder {folder} mixes {' and '.join(sorted(kinds))} files. "
            f"Choose with a pattern such as '{folder}/*{os.path.splitext(sure[0])[1]}'."
        )
    return [file for file in files if file in chosen]


def _first_words(filesystem: Any, file: str) -> set[bytes | int]:
    """Those of the first line, with places for numbers, or else a binary format's signature."""
    start = filesystem.cat_file(file, start=0, end=4096) if filesystem.isfile(file) else b""
    if b"\0" in start:
        return {start[:4]}
    words = re.findall(rb"[\w.+-]+", next(iter(start.lower().strip().splitlines()), b""))
    return {word if word[:1].isalpha() else place for place, word in enumerate(words)}


def _walk(filesystem: Any, folder: str) -> Iterator[str]:
    for parent, folders, files in filesystem.walk(folder, on_error="raise"):
        if "_delta_log" in folders:
            raise InputError(f"{parent} is a Delta table, which keeps deleted rows. Export it.")
        if _ZARR_MARKERS & set(files):
            folders.clear()
            yield parent
        else:
            folders[:] = [name for name in folders if not _BOOKKEEPING.fullmatch(name)]
            yield from (f"{parent}/{n}" for n in files if n and not _BOOKKEEPING.fullmatch(n))
