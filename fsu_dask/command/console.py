"""What the command prints: without credentials, and without control codes from the data."""

import re
import sys
from typing import TextIO

from fsu_dask.errors import without_credentials

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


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
