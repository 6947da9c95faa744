"""The subcommands, their help, and the parsing of a command line into settings."""

import argparse
import difflib
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NoReturn

from fsu_dask.command import settings, values
from fsu_dask.command.settings import Setting
from fsu_dask.errors import InputError, unknown_name
from fsu_dask.spec.keywords import NOT_FOR_PAIRS
from fsu_dask.version import __version__

PROGRAM = "fsu-dask"


@dataclass(frozen=True)
class Subcommand:
    summary: str
    usage: str
    examples: tuple[str, ...]
    operands: tuple[tuple[Setting, str | None], ...]  # each with its argparse `nargs`
    groups: dict[str, tuple[Setting, ...]]


def _job_groups(density: bool, regression: bool) -> dict[str, tuple[Setting, ...]]:
    return {
        "columns": (
            settings.X,
            *([settings.Y] if regression else []),
            settings.WEIGHTS,
            settings.TIMEZONE,
        ),
        "output": settings.OUTPUT,
        "smoothing": settings.SMOOTHING
        + settings.DENSITY * density
        + settings.REGRESSION * regression,
        "grid or points": settings.GRID,
        "groups, series and parts": settings.PARTS,
        "picture": settings.LOOK,
        "computing": settings.CLUSTER,
        "reading (detected unless given)": settings.READING,
    }


def _pairs_groups() -> dict[str, tuple[Setting, ...]]:
    left_out = {*NOT_FOR_PAIRS, "dry_run"}
    groups = _job_groups(density=True, regression=False) | {"output": (_TREE, *settings.OUTPUT[1:])}
    titles = {"grid or points": "grid"}
    return {
        titles.get(title, title): tuple(own for own in members if own.name not in left_out)
        for title, members in groups.items()
    }


_CONFIG = Setting("config", values.path, "CONFIG", "a TOML file; its keys are named as the flags")
_RESULT = Setting(
    "result", values.path, "RESULT", "a Zarr store or NetCDF file that fsu-dask wrote"
)
_PICTURE = Setting("out", values.path, "FILE", "the picture to draw: .png, .svg or .pdf")
_STORE = Setting(
    "out", values.path, "STORE", "path or URL of the result; it may be one of the parts"
)
_TREE = Setting("out", values.path, "STORE", "path or URL of the Zarr store")
_TABLE = Setting("out", values.path, "FILE", "a .csv or .parquet file (default: print CSV)")
_METHOD = Setting(
    "method",
    values.word,
    "HOW",
    "linear (default), or idw for inverse distance weighting",
    choices=("linear", "idw"),
)
_POINT_COLUMNS = replace(settings.X, help="the column for each axis, if its name differs")
_WRITING = (settings.OVERWRITE, settings.QUIET)

SUBCOMMANDS = {
    "density": Subcommand(
        "estimate the density of some columns",
        "INPUT... --x COLUMN --out STORE [options]",
        (
            "density flights.csv --x hour --x distance --out where.zarr --plot where.png",
            "density 'logs/*.parquet' --x hour --bounds 0:24 --boundary periodic --out day.zarr",
            "density flights.csv --x arr_delay --by carrier --plot carriers.png",
        ),
        ((settings.INPUT, "+"),),
        _job_groups(density=True, regression=False),
    ),
    "regress": Subcommand(
        "estimate the local mean of a column, or its quantiles",
        "INPUT... --x COLUMN --y COLUMN --out STORE [options]",
        (
            "regress flights.csv --x hour --y arr_delay --bandwidth 0.75 --out delay.zarr",
            "regress flights.csv --x departure --y arr_delay --bandwidth 7d --plot year.png",
            "regress flights.csv --x hour --y arr_delay --robust 3 --at sample --out fitted.csv",
            "regress cube.nc --x time --y temperature --dim time --out smooth.zarr",
            "regress cube.nc --x time.dayofyear --y tmax --dim time --quantile 0.9 --out hot.zarr",
            "regress wages.csv --x age --y wage --confidence 0.95 --cluster firm --plot band.png",
        ),
        ((settings.INPUT, "+"),),
        _job_groups(density=False, regression=True),
    ),
    "pairs": Subcommand(
        "estimate the density of each column and each pair, for a corner plot",
        "INPUT... [--x COLUMN]... --out STORE [options]",
        (
            "pairs chain.csv --weights weight --out pairs.zarr --plot corner.png",
            "pairs flights.csv --x hour --x distance --x arr_delay --by origin --plot corner.pdf",
        ),
        ((settings.INPUT, "+"),),
        _pairs_groups(),
    ),
    "run": Subcommand(
        "run the job in a TOML file; flags and inputs override it",
        "CONFIG [INPUT...] [options]",
        ("run configs/flights.toml", "run configs/flights.toml --bandwidth hour=2 --dry-run"),
        ((_CONFIG, None), (settings.INPUT, "*")),
        _job_groups(density=True, regression=True),
    ),
    "merge": Subcommand(
        "join results that kept their sums into that of all their rows",
        "RESULT... --out STORE [options]",
        ("merge total.zarr today.zarr --out total.zarr --overwrite",),
        ((replace(_RESULT, name="parts", shape="many"), "+"),),
        {
            "output": (_STORE, settings.PLOT, *_WRITING),
            "picture": settings.LOOK,
            "computing": settings.CLUSTER,
        },
    ),
    "info": Subcommand(
        "show what a result holds and how it was made",
        "RESULT",
        ("info delay.zarr",),
        ((_RESULT, None),),
        {},
    ),
    "plot": Subcommand(
        "draw a result, or several in one picture",
        "RESULT... --out FILE [options]",
        (
            "plot delay.zarr --out delay.png",
            "plot before.zarr after.zarr --label before --label after --levels 50%,90% --out a.pdf",
        ),
        ((replace(_RESULT, shape="many"), "+"),),
        {"output": (_PICTURE, *_WRITING), "picture": settings.LOOK},
    ),
    "interpolate": Subcommand(
        "add a result's values to a table of points",
        "RESULT POINTS... [--out FILE] [options]",
        ("interpolate delay.zarr flights.csv --out fitted.csv",),
        ((_RESULT, None), (replace(settings.INPUT, metavar="POINTS"), "+")),
        {
            "interpolation": (_POINT_COLUMNS, _METHOD),
            "output": (_TABLE, *_WRITING),
            "reading (detected unless given)": settings.READING,
        },
    ),
    "compile": Subcommand(
        "compile ahead of time, so that no first job has to",
        "[options]",
        ("compile",),
        (),
        {"output": (settings.QUIET,)},
    ),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def _new_parser(prog: str, usage: str, description: str, examples: Sequence[str]) -> _Parser:
    return _Parser(
        prog=prog,
        usage=f"{prog} {usage}",
        description=description,
        epilog="examples:\n" + "\n".join(f"  {PROGRAM} {example}" for example in examples),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )


def _top_parser() -> _Parser:
    listing = "\n".join(f"  {name:<13}{sub.summary}" for name, sub in SUBCOMMANDS.items())
    parser = _new_parser(
        PROGRAM,
        "COMMAND ...",
        "Exact kernel density estimation and local regression, at any data size.\n\n"
        f"commands (each has its own --help):\n{listing}",
        [sub.examples[0] for sub in SUBCOMMANDS.values()],
    )
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    return parser


def _subparser(name: str) -> _Parser:
    sub = SUBCOMMANDS[name]
    description = f"{sub.summary[0].upper()}{sub.summary[1:]}."
    parser = _new_parser(f"{PROGRAM} {name}", sub.usage, description, sub.examples)
    for operand, nargs in sub.operands:
        # Without a default, argparse lists an optional operand among the missing ones.
        parser.add_argument(
            operand.name, nargs=nargs, default=[], metavar=operand.metavar, help=operand.help
        )
    for title, members in sub.groups.items():
        group = parser.add_argument_group(title)
        for setting in members:
            how: dict[str, Any] = {"action": "append", "metavar": setting.metavar}
            if setting.is_switch:
                # "--no-..." is needed only to undo a config file or a detection.
                detected = setting in settings.READING or setting.convert is values.switch_or_auto
                undoable = name == "run" or detected
                how = {"action": argparse.BooleanOptionalAction if undoable else "store_true"}
            group.add_argument(
                setting.flag, default=None, help=setting.help.replace("%", "%%"), **how
            )
    return parser


def _attach_values(words: Sequence[str], flags: Sequence[Setting]) -> list[str]:
    """Write `--bounds -3:3` as `--bounds=-3:3`, since argparse would see two flags."""
    takes_value = {setting.flag for setting in flags if not setting.is_switch}
    joined: list[str] = []
    for word in words:
        if joined and joined[-1] in takes_value and not re.match(r"--\w|-h$", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _refuse_unknown(name: str, word: str, flags: Sequence[Setting]) -> NoReturn:
    flag = word.partition("=")[0]
    owners = [
        other
        for other, sub in SUBCOMMANDS.items()
        if any(setting.flag == flag for group in sub.groups.values() for setting in group)
    ]
    if owners:
        problem = f"{flag} is a flag of `{PROGRAM} {owners[0]}`, not of `{name}`."
    elif word.startswith("-") and flag != "--input":
        names = [setting.flag[2:] for setting in flags]
        typed = flag.lstrip("-").lower()
        nearest = difflib.get_close_matches(typed, names, n=1)
        nearest += [known for known in names if typed and known.startswith(typed)]
        problem = f"Unknown flag {flag}." + (f" Did you mean --{nearest[0]}?" if nearest else "")
    else:
        problem = (
            f"Unexpected argument {word!r}. Usage: {PROGRAM} {name} {SUBCOMMANDS[name].usage}."
        )
    raise InputError(f"{problem} See `{PROGRAM} {name} --help`.")


def _refuse_stray_values(
    words: Sequence[str], inputs: Sequence[str], flags: Sequence[Setting]
) -> None:
    """In `--x a b` and `--rotate true`, argparse takes the last word for an input."""
    by_flag = {setting.flag: setting for setting in flags}
    for word, following in pairwise(words):
        flag, _, value = word.partition("=")
        may_be_path = re.search(r"[/\\*?]|\.[^\W\d]", following) or os.path.exists(following)
        if flag not in by_flag or following not in inputs or may_be_path:
            continue
        if by_flag[flag].is_switch:
            raise InputError(f"{flag} takes no value, and there is no input {following!r}.")
        if by_flag[flag].shape != "one" and not following.startswith("="):
            raise InputError(f"Repeat the flag for each value: {flag} {value} {flag} {following}")
        raise InputError(
            f"There is no input {following!r}. If it belongs to {flag}, "
            "write that value without spaces, or in quotes."
        )


def parse(words: Sequence[str]) -> tuple[str, dict[str, Any]]:
    """The subcommand and the settings that were given. `--help` raises SystemExit."""
    if not words or words[0] == "help":
        words = [*words[1:], "--help"]
    name = words[0]
    if name not in SUBCOMMANDS:
        _top_parser().parse_known_args([name])
        if name.startswith("-") or "." in name:
            example = (
                f"run {name}" if name.endswith(".toml") else SUBCOMMANDS["density"].examples[0]
            )
            raise InputError(f"The command comes first, as in: {PROGRAM} {example}")
        raise unknown_name("command", name, SUBCOMMANDS)

    sub = SUBCOMMANDS[name]
    flags = [setting for group in sub.groups.values() for setting in group]
    parser, rest = _subparser(name), _attach_values(words[1:], flags)
    parsed, unknown = parser.parse_known_intermixed_args(rest)
    if unknown:
        _refuse_unknown(name, unknown[0], flags)
    _refuse_stray_values(rest, getattr(parsed, "input", None) or [], flags)
    given = {}
    for setting in [*flags, *(operand for operand, _ in sub.operands)]:
        raw = getattr(parsed, setting.name)
        if raw not in (None, []):
            given[setting.name] = setting.from_flags([raw] if isinstance(raw, str) else raw)
    return name, given
