"""The bytes of a file, at any offset, whatever its compression and encoding."""

import codecs
import threading
import uuid
import zipfile
from collections import deque
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import lru_cache
from typing import Any

import pyarrow
from fsspec.compression import compr

from fsu_dask.errors import InputError, warn
from fsu_dask.readers.encoding import detect_encoding, marked_encoding
from fsu_dask.readers.paths import locate, open_binary
from fsu_dask.runtime.scratch import ScratchFile

# A packed file up to this size is one task's work. A larger one is unpacked once, and split.
SPLIT_PACKED_BYTES = 16 * 2**20

_PIECE_BYTES = 2**20
_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ": "xz",
    b"PK\x03\x04": "zip",
    b"\x28\xb5\x2f\xfd": "zstd",
    **{b"BZh%d1AY" % level: "bz2" for level in range(1, 10)},
}
# What this process has unpacked for tasks that came from another.
_unpacked: deque[tuple[str, ScratchFile]] = deque(maxlen=4)
_unpacking = threading.Lock()


class InMemory:
    def __init__(self, data: bytes) -> None:
        self.data, self.size = data, len(data)

    def read(self, start: int, stop: int) -> bytes:
        return self.data[start:stop]


class Stored:
    def __init__(self, path: str) -> None:
        filesystem, name = locate(path)
        self.path, self.size = path, int(filesystem.size(name))

    def read(self, start: int, stop: int) -> bytes:
        stop = min(stop, self.size)
        filesystem, name = locate(self.path)
        data = filesystem.cat_file(name, start=start, end=stop) if start < stop else b""
        if len(data) == self.size:  # a web server that ignores ranges
            data = data[start:stop]
        if len(data) < stop - start:
            raise InputError(f"{self.path} changed while it was read. Run again once it is whole.")
        return data


Bytes = InMemory | Stored | ScratchFile


class Content:
    """A file's unpacked bytes. Those of text are in `encoding`: UTF-8 or a one-byte code page."""

    def __init__(self, path: str, stored: Bytes | None = None) -> None:
        self.path, self.stored = path, stored or Stored(path)
        start = self.stored.read(0, 8)
        found = (name for mark, name in _COMPRESSIONS.items() if start.startswith(mark))
        self.compression = next(found, None)
        self.encoding, self.guessed_encoding = "utf-8", ""
        self._recode_from: str | None = None
        self._token = uuid.uuid4().hex
        self._kept: ScratchFile | None = None
        self._is_copy = False

    @classmethod
    def of_text(cls, path: str, given: str | None, sample_bytes: int) -> "Content":
        content = cls(path)
        marked = marked_encoding(content.head(4))
        encoding = given and _codec(given)
        if marked and encoding and marked[:6] != encoding[:6]:
            warn(f"--encoding had no effect: the first bytes of {path} show {marked}.")
        if not (encoding := marked or encoding):
            sample = content.head(sample_bytes)
            end = len(sample) if len(sample) < sample_bytes else max(map(sample.rfind, b"\r\n"))
            encoding = detect_encoding(sample[:end])
            content.guessed_encoding = "" if encoding == "utf-8" else encoding
        # Elsewhere, a byte that looks like a delimiter may be part of another character.
        decoded = bytes(range(256)).decode(encoding, "replace")
        if len(decoded) == 256 and decoded[:128].encode() == bytes(range(128)):
            content.encoding = encoding
        elif encoding != "utf-8":
            content._recode_from = encoding
        return content

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_kept": None, "_is_copy": True}

    @property
    def is_packed(self) -> bool:
        return bool(self.compression or self._recode_from)

    @property
    def is_split(self) -> bool:
        return not self.is_packed or self.stored.size > SPLIT_PACKED_BYTES

    def head(self, size: int) -> bytes:
        if not self.is_packed:
            return self.stored.read(0, size)
        head = bytearray()
        with closing(self._pieces()) as pieces:
            while len(head) < size and (piece := next(pieces, None)) is not None:
                head += piece
        return bytes(head[:size])

    def open(self) -> Bytes:
        if not self.is_packed:
            return self.stored
        if not self.is_split:
            return _unpack_small(self)
        with _unpacking:
            if self._kept is None and not self._is_copy:
                self._kept = self._unpack()
            file = self._kept or dict(_unpacked).get(self._token)
            if file is None:
                file = self._unpack()
                _unpacked.append((self._token, file))
            return file

    def _unpack(self) -> ScratchFile:
        file = ScratchFile()
        for piece in self._pieces():
            try:
                file.append(piece)
            except OSError as error:
                raise InputError(
                    f"Can't unpack {self.path} into the scratch folder: {error.strerror}. "
                    "Set TMPDIR to a folder with more room."
                ) from error
        return file

    def _pieces(self) -> Any:
        with self.stream() as stream:
            pieces: Iterator[bytes] = iter(lambda: stream.read(_PIECE_BYTES), b"")
            if self._recode_from:
                pieces = (text.encode() for text in codecs.iterdecode(pieces, self._recode_from))
            try:
                yield from pieces
            except UnicodeError:
                raise not_text(self.path) from None

    @contextmanager
    def stream(self) -> Iterator[Any]:
        with open_binary(self.path) as file, self._decompressed(file) as stream:
            yield stream

    def _decompressed(self, file: Any) -> Any:
        if self.compression == "zstd":  # for which fsspec would need a further package
            return pyarrow.CompressedInputStream(file, "zstd")
        if self.compression != "zip":
            return compr[self.compression](file, mode="rb")
        names = [n for n in zipfile.ZipFile(file).namelist() if n[-1] != "/" and "MACOSX" not in n]
        if len(names) != 1:
            raise InputError(f"{self.path} holds {len(names)} files, not one. Unpack it first.")
        return compr["zip"](file, filename=names[0])


# Detection opens one file several times in a row.
_unpack_small = lru_cache(maxsize=1)(Content._unpack)


def _codec(given: str) -> str:
    try:
        return codecs.lookup(given).name.removesuffix("-sig")
    except LookupError:
        raise InputError(f"Unknown --encoding {given!r}. Give one such as cp1250.") from None


def not_text(path: str) -> InputError:
    remedy = "Save the table as CSV or Parquet, or give --format or --encoding."
    return InputError(f"{path} is not text, nor in a format that is read. {remedy}")
