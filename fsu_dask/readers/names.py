"""Column names: tidying those in a file, and finding the one that was asked for."""

import unicodedata
from collections.abc import Sequence

from fsu_dask.errors import InputError, unknown_name
from fsu_dask.text import INVISIBLE, as_seen

Rows = Sequence[Sequence[str]]


def folded(name: str) -> str:
    """The name without its letter case, Unicode form or surplus spaces."""
    return as_seen(name.casefold()).casefold()


def tidy_names(cells: Sequence[str]) -> list[str]:
    """Names from a header row. A column without one is called x0, x1, ... by its place."""
    names = [unicodedata.normalize("NFC", cell).translate(INVISIBLE) for cell in cells]
    names = [" ".join(name.split()) for name in names]
    taken = set(map(folded, names))
    return [
        name or (f"unnamed{index}" if f"x{index}" in taken else f"x{index}")
        for index, name in enumerate(names)
    ]


def find_column(name: str, available: Sequence[str], path: str) -> int:
    """The place of the column with this name, or at this place, counted from 0, if none has it."""
    for form in (str, as_seen, folded):
        wanted = form(name)
        matches = [index for index, other in enumerate(available) if form(other) == wanted]
        if len(matches) == 1:
            return matches[0]
        if matches:
            choices = " or ".join(f"{index} ({available[index]!r})" for index in matches)
            raise InputError(
                f"{path}: the column name {name!r} is ambiguous. "
                f"Give the exact name or the place, counted from 0: {choices}."
            )
    if name.isascii() and name.isdigit() and int(name) < len(available):
        return int(name)
    raise InputError(f"{path}: {unknown_name('column', name, available)}")


def select(names: Sequence[str] | None, available: Sequence[str], path: str) -> dict[str, int]:
    """The place of each wanted column, by the name that it was asked for. None wants all."""
    if names is not None:
        return {name: find_column(name, available, path) for name in names}
    places: dict[str, int] = {}
    for index, name in enumerate(available):
        while name in places:
            name = f"{name}_{index}"
        places[name] = index
    return places


def choose_table(
    tables: Sequence[tuple[str, Rows]], wanted: Sequence[str], given: str | None, path: str
) -> int:
    """Among titles with their first rows, the one given, or the only one with the wanted names."""
    titles = [title for title, _ in tables]
    if given is not None:
        if folded(given) in map(folded, titles):
            return list(map(folded, titles)).index(folded(given))
        if given.isdecimal() and 1 <= int(given) <= len(titles):
            return int(given) - 1
        raise InputError(f"{path}: {unknown_name('sheet', given, titles)}")
    names = set(map(folded, wanted))
    filled = [k for k, (_, rows) in enumerate(tables) if rows]
    fitting = [k for k in filled if any(names <= set(map(folded, row)) for row in tables[k][1])]
    if len(choices := fitting or filled or [0]) > 1:
        listed = ", ".join(repr(titles[k] or k + 1) for k in choices)
        have = "several" if fitting else "none of the"
        raise InputError(f"{path}: {have} tables have these columns. Give --sheet: {listed}.")
    return choices[0]
