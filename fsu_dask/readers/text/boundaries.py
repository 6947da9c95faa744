"""Cutting a file between rows, without reading it from the start."""

import codecs
import math
import re
from collections.abc import Callable
from functools import partial
from typing import Any

from fsu_dask.readers.content import Bytes, Content, InMemory
from fsu_dask.readers.source import BLOCK_BYTES, Block
from fsu_dask.readers.text.dialect import MAX_ROW_BYTES, TOO_LONG, BadLine, Dialect

_WINDOW_BYTES = 2**16


def byte_blocks(content: Content, read: Callable[..., Any], step: int | None = None) -> list[Block]:
    """Blocks that share out a file. `read` takes the start and the stop of a range of bytes."""
    size = content.open().size
    step = step or BLOCK_BYTES if content.is_split else size + 1
    starts = range(0, size, step)
    return [Block(partial(read, at, at + step), math.nan, min(step, size - at)) for at in starts]


def lines_between(content: Content, start: int, stop: int, first: int = 0) -> bytes:
    """The lines from byte `first` on that belong to a range. Adjacent ranges share them out."""
    file = content.open()
    cuts = [line_start(file, min(at, file.size)) if at > first else first for at in (start, stop)]
    return file.read(*cuts).removeprefix(codecs.BOM_UTF8)


def line_start(file: Bytes, offset: int) -> int:
    """The start of the first line after `offset`, which may lie inside a quoted cell."""
    return _after(file, offset, re.compile(rb"[^\r\n]*+(?:\r\n?|\n)"))


def row_start(file: Bytes, offset: int, first: int, dialect: Dialect) -> int:
    """The start of the first row after `offset`, given that one starts at `first`.

    It depends on nothing but the file, so that two tasks agree on the cut between them.
    """
    if offset <= first or offset >= file.size:
        return min(max(offset, first), file.size)
    line = line_start(file, offset)
    if dialect.is_spaced or not _is_quoted(file, line, first, dialect):
        return line
    quote, delimiter = (re.escape(mark.encode()) for mark in (dialect.quote, dialect.delimiter))
    closing = rb"(?:[^%b]++|%b%b)*+%b" % (quote, quote, quote, quote)
    rest = rb"[^%b\r\n]*+" % delimiter
    cell = rb"%b *+(?:%b%b|(?!%b))%b" % (delimiter, quote, closing, quote, rest)
    return _after(file, line, re.compile(rb"%b%b(?:%b)*+(?:\r\n?|\n)" % (closing, rest, cell)))


def ends_in_quotes(rows: bytes, dialect: Dialect) -> bool:
    return dialect.quote.encode() in rows and _is_quoted(InMemory(rows), len(rows), 0, dialect)


def _after(file: Bytes, offset: int, pattern: re.Pattern[bytes]) -> int:
    for size in (_WINDOW_BYTES, MAX_ROW_BYTES + 1):
        data = file.read(offset, offset + size)
        found = pattern.match(data)
        if found and found.end() < len(data):
            return offset + found.end()
        if offset + size >= file.size:
            return file.size
    raise BadLine(offset, TOO_LONG)


def _is_quoted(file: Bytes, offset: int, first: int, dialect: Dialect) -> bool:
    """Whether the line that starts at `offset` continues a quoted cell.

    An even run of quotes changes nothing. An odd run at the start of a cell opens or closes
    one. Any other odd run either closes a cell or is plain text, so that what follows it is
    unquoted in both cases: the search backwards can stop there.
    """
    quote = dialect.quote.encode()
    cell_starts = (b"", b"\r", b"\n", dialect.delimiter.encode())
    is_comment = re.compile(dialect.prose_pattern.encode()).match
    quoted = False
    stop = last_odd_run = offset
    size = _WINDOW_BYTES
    while stop > first and last_odd_run - stop <= MAX_ROW_BYTES:
        start = max(first, stop - size)
        data = file.read(start, stop)
        if start > first and quote in data:
            # Whole lines only, so that no run of quotes is cut.
            cut = re.search(rb"[\r\n]|\Z", data).end()  # type: ignore[union-attr]
            start, data = start + cut, data[cut:]
        end = len(data)
        while (last := data.rfind(quote, 0, end)) >= 0:
            end = last
            while data[end - 1 : end] == quote:
                end -= 1
            if (last - end) % 2:
                continue
            line = data.rfind(b"\n", 0, end) + 1
            before = data[max(line, data.rfind(b"\r", line, end) + 1) : end]
            if before.rstrip(b" ")[-1:] not in cell_starts or is_comment(before):
                return quoted
            quoted = not quoted
            last_odd_run = start + end
        stop = start
        if not data and size > MAX_ROW_BYTES:
            break
        size = min(4 * size, MAX_ROW_BYTES // 8 if data else MAX_ROW_BYTES + 1)
    return quoted
