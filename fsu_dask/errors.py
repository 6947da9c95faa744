"""The error and the warning that users see, neither of which gives away a password."""

import difflib
import inspect
import re
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from urllib.parse import unquote

# A password may hold "/" and "@". "host:80/" begins a path, and "a.csv::" chains URLs.
_BEFORE_PASSWORD = r"[^/\s:@]+:(?!\d+/|:)"
_USER_INFO = re.compile(rf"(?<=://)(?:{_BEFORE_PASSWORD}(?:(?!::\w+://)\S)*|[^/\s]*)@")
# Elsewhere than on the web, "?" may be a wildcard.
_QUERY = re.compile(
    r"(?P<web>\b(?:https?|az|abfss?)://[^\s?]*)\?[^\s'\"]*|(?P<other>://[^\s?#]*)[?#]\w[\w-]*=[^\s'\"]*"
)
_SECRET_PARAMETER = r"(?i:[?&#][\w-]*(?:sig|token|key|secret|pass|credential|auth)[\w-]*=)"
_SURE_SECRET = re.compile(rf"://{_BEFORE_PASSWORD}\S*@|://\S*{_SECRET_PARAMETER}")
_SHORTEST_SECRET = 6  # to be looked for on its own, outside its URL


class InputError(ValueError):
    """A bad argument or bad data. The message names it and the remedy."""

    def __init__(self, *args: object) -> None:
        secrets = {own for arg in args if isinstance(arg, str) for own in _secrets_in(arg)}
        super().__init__(*(_hidden(arg, secrets) for arg in args))
        _hide_in_chain(sys.exception(), secrets)  # a traceback prints the error being handled too


class SmoothingWarning(UserWarning):
    """The result is exact, but probably not the one that was wanted."""


def unknown_name(kind: str, name: object, choices: Iterable[object]) -> InputError:
    """The error for a name that isn't among `choices`, with the nearest as a suggestion."""
    known = [str(choice) for choice in choices]
    by_folded = {choice.casefold(): choice for choice in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    hint = f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(known[:30]) + (", …" if len(known) > 30 else "")
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {listed}.")


def warn(message: str) -> None:
    """Give a `SmoothingWarning` at the user's own line, however deep the call is."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("fsu_dask."):
        level, frame = level + 1, frame.f_back
    # From a worker's task, Dask's own function also sends the warning to the client.
    give = getattr(sys.modules.get("distributed"), "warn", warnings.warn)
    give(without_credentials(message), SmoothingWarning, level)


def without_credentials(text: str) -> str:
    """`text` with the user, password and query of each URL removed.

    >>> without_credentials("https://me:secret@host/a.csv?token=1")
    'https://host/a.csv'
    """
    return _QUERY.sub(r"\g<web>\g<other>", _USER_INFO.sub("", text))


def holds_secret(text: str) -> bool:
    """Whether a URL in it has a password or a signature, and not just a user or some query."""
    return _SURE_SECRET.search(text) is not None


@contextmanager
def keeping_secrets(*addresses: object) -> Iterator[None]:
    """Other libraries' errors leave the block without credentials, above all these addresses'."""
    try:
        yield
    except BaseException as error:
        _hide_in_chain(error, {own for address in addresses for own in _secrets_in(str(address))})
        raise


def _secrets_in(text: str) -> set[str]:
    """Libraries also quote parts of a URL, such as its path or a password taken for a port."""
    users = [match[0] for match in _USER_INFO.finditer(text)]
    queries = [m[0][len(m["web"] or m["other"]) :].rstrip(".,:;") for m in _QUERY.finditer(text)]
    parts = [user[:-1].partition(":")[2] for user in users]
    parts += re.findall(rf"{_SECRET_PARAMETER}([^&\s]*)", " ".join(queries))
    found = {*users, *queries, *(part for part in parts if len(part) >= _SHORTEST_SECRET)}
    return {spelled for own in found if len(own) > 2 for spelled in (own, unquote(own))}


def _hidden(value: object, secrets: Collection[str]) -> object:
    if not isinstance(value, str):
        return value
    text = without_credentials(value)
    for secret in sorted(secrets, key=len, reverse=True):
        text = text.replace(secret, "***")
    return text


def _hide_in_chain(first: BaseException | None, secrets: set[str]) -> None:
    chain: dict[int, BaseException] = {}
    waiting = [first]
    while waiting:
        if (error := waiting.pop()) is not None and id(error) not in chain:
            chain[id(error)] = error
            waiting += [error.__cause__, error.__context__, *getattr(error, "exceptions", ())]
    with suppress(Exception):  # the error that is being reported matters more
        secrets = secrets.union(*(_secrets_in(str(error)) for error in chain.values()))
    for error in chain.values() if secrets else ():
        with suppress(Exception):
            _hide_in(error, secrets)


def _hide_in(error: BaseException, secrets: Collection[str]) -> None:
    if (text := _hidden(str(error), secrets)) == str(error):
        return
    error.args = tuple(_hidden(arg, secrets) for arg in error.args)
    for name in ("strerror", "filename", "filename2"):
        if isinstance(value := getattr(error, name, None), str):
            setattr(error, name, _hidden(value, secrets))
    if _hidden(str(error), secrets) != str(error):  # it words its message anew, from objects
        error.args = (text,)
    if _hidden(str(error), secrets) != str(error):
        kind = type(error)
        own = {"__str__": lambda _: text, "__module__": kind.__module__, "__slots__": ()}
        error.__class__ = type(kind.__name__, (kind,), own)
