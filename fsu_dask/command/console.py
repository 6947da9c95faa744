"""What the command prints: without credentials, and without control codes from the data."""

import re
import sys
from typing import TextIO

_USER_INFO = re.compile(r"(?<=://)[^/\s]*@|(?<=://)[^/\s:@]+:(?!\d+/|:)[^\s@]*@")
_QUERY = re.compile(
    r"(\b(?:https?|az|abfss?)://[^\s?]*)\?[^\s'\"]*|(://[^\s?]*)\?\w[\w-]*=[^\s'\"]*"
)
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def without_credentials(text: str) -> str:
    """`text` with the user, password and query of each URL removed.

    >>> without_credentials("https://me:secret@host/a.csv?token=1")
    'https://host/a.csv'
    """
    return _QUERY.sub(r"\1\2", _USER_INFO.sub("", text))


def printable(text: str) -> str:
    return _CONTROL.sub(lambda code: ascii(code[0])[1:-1], without_credentials(text))


def _write(text: str, stream: TextIO | None) -> None:
    if stream is not None:
        encoding = stream.encoding or "utf-8"
        encodable = printable(text).encode(encoding, "backslashreplace").decode(encoding)
        print(encodable, file=stream, flush=True)


def say(text: str) -> None:
    _write(text, sys.stdout)


def note(text: str) -> None:
    _write(f"fsu-dask: {text}", sys.stderr)
