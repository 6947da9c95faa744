"""Reading a job from a TOML file, also one that was saved on Windows."""

import glob
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from fsu_dask.command import settings, values
from fsu_dask.command.targets import is_url
from fsu_dask.errors import InputError, unknown_name, warn
from fsu_dask.readers.encoding import decode, detect_encoding, marked_encoding

MAX_CONFIG_BYTES = 64 * 2**20

_BY_KEY = {setting.name: setting for setting in settings.JOB}
_PATH_KEYS = [
    setting.name for setting in settings.JOB if setting.convert in (values.path, values.points)
]
_STRING = r""""[^"\n]*"|'[^'\n]*'"""
_PATH_ASSIGNMENT = re.compile(
    rf"""^[ \t]*["']?(?:{"|".join(_PATH_KEYS).replace("_", "[-_]")})["']?[ \t]*=[ \t]*"""
    rf"""(?:{_STRING}|\[(?:{_STRING}|#.*+|[\s,])*+\])""",
    re.MULTILINE,
)
# Text copied from a web page brings odd spaces and code fences. Strings are matched to spare them.
_PASTED = re.compile(rf"({_STRING})|[\u00a0\u2000-\u200b\u202f\u3000]|^```\w*$", re.MULTILINE)


def read_config(file: str) -> dict[str, Any]:
    """The file's settings, with its paths made relative to the working directory."""
    try:
        table = _parse(_read_text(file))
        config: dict[str, Any] = {}
        for key, value in table.items():
            name = key.replace("-", "_")
            if name not in _BY_KEY:
                raise _unknown_key(key, value)
            if name in config:
                raise InputError(f"{name} is set twice.")
            config[name] = _BY_KEY[name].from_config(value)
        folder = os.path.dirname(file)
        for name in config.keys() & _PATH_KEYS:
            if name == "input":
                config[name] = [_locate_input(folder, path) for path in config[name]]
            elif name == "at":
                config[name] = (
                    config[name]
                    if config[name] == "sample"
                    else _locate_input(folder, config[name])
                )
            else:
                config[name] = _locate(folder, config[name])
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    return config


def _read_text(file: str) -> str:
    if os.path.isdir(file):
        raise InputError("This is a folder. `run` takes a TOML file.")
    with open(file, "rb") as stream:
        raw = stream.read(MAX_CONFIG_BYTES + 1)
    if len(raw) > MAX_CONFIG_BYTES:
        raise InputError(f"Over {MAX_CONFIG_BYTES >> 20} MiB, so no config file. `run` takes TOML.")
    marked = marked_encoding(raw)
    encoding = marked or detect_encoding(raw)
    text = decode(raw, encoding).removeprefix("\ufeff")
    if "\0" in text:
        raise InputError("This is not a text file. `run` takes a TOML file.")
    if not marked and encoding != "utf-8":
        warn(f"{file} is not UTF-8, so it was read as {encoding}. Save it as UTF-8.")
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")


def _keep_backslashes(string: re.Match[str]) -> str:
    r"""TOML would read "data\new.csv" with a line break, and refuse "C:\Users"."""
    quoted = string[0]
    is_escaped = "\\" not in re.sub(r"\\(\\|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})", "", quoted)
    return quoted if is_escaped or quoted[0] == "'" else quoted.replace("\\", "\\\\")


def _parse(text: str) -> dict[str, Any]:
    text = _PASTED.sub(lambda found: found[1] or " ", text)
    text = _PATH_ASSIGNMENT.sub(lambda line: re.sub(_STRING, _keep_backslashes, line[0]), text)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        message = f"Not valid TOML: {error}."
        if where := re.search(r"at line (\d+)", message):
            line = text.split("\n")[int(where[1]) - 1].strip()
            message += f" The line is: {line:.120}"
        raise InputError(
            f'{message}\nWrite key = value, with text in straight quotes: kernel = "biweight"'
        ) from None


def _unknown_key(key: str, value: Any) -> InputError:
    if isinstance(value, dict) and value.keys() & _BY_KEY.keys():
        return InputError(f"Settings stand at the top of the file. Remove the line [{key}].")
    if key in ("command", "method"):
        return InputError(f"Remove {key}: a job with y is a regression, and any other a density.")
    return unknown_name("key", key, _BY_KEY)


def _locate(folder: str, path: str) -> str:
    if is_url(path):
        return path
    if os.name != "nt" and not os.path.lexists(os.path.join(folder, path)):
        if re.match(r"[A-Za-z]:[\\/]|\\\\", path):
            raise InputError(f"{path} is a Windows location. Give the path on this machine.")
        path = path.replace("\\", "/")
    joined = os.path.join(folder, os.path.expanduser(path))
    # "configs/../results" reads better as "results", unless a link makes them differ.
    tidy = os.path.normpath(joined)
    return tidy if Path(tidy).resolve() == Path(joined).resolve() else joined


def _locate_input(folder: str, path: str) -> str:
    is_pattern = glob.escape(path) != path and not os.path.exists(_locate(folder, path))
    return _locate(glob.escape(folder) if is_pattern else folder, path)
