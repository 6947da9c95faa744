"""The one table of settings. Each is both a flag and a key of the config file."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from fsu_dask.command import values
from fsu_dask.command.per_axis import PerAxis
from fsu_dask.errors import InputError, unknown_name
from fsu_dask.readers.options import ReadOptions
from fsu_dask.spec.keywords import DECLARED, PER_AXIS, RIVALS, SHAPES_OF_LIKE, Keyword


@dataclass(frozen=True)
class Setting:
    name: str
    convert: values.Converter
    metavar: str
    help: str
    shape: Literal["one", "many", "per axis"] = "one"
    choices: tuple[str, ...] = ()

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    @property
    def is_switch(self) -> bool:
        return self.convert in (values.switch, values.switch_or_auto)

    def from_flags(self, given: Any) -> Any:
        """The value of a switch, or of the texts that followed each use of the flag."""
        if isinstance(given, bool):
            return given
        try:
            if self.shape == "per axis":
                return PerAxis.from_flags(self.convert, given)
            converted = [self._single(text) for text in given]
        except values.Expected as expected:
            shown = " and ".join(map(repr, given))
            hint = " AXIS=VALUE sets one axis." if self.shape == "per axis" else ""
            raise InputError(f"{self.flag} takes {expected}, not {shown:.200}.{hint}") from None
        return converted if self.shape == "many" else converted[-1]

    def from_config(self, given: Any) -> Any:
        try:
            if self.shape == "per axis":
                return PerAxis.from_config(self.convert, given)
            if self.shape == "one":
                return self._single(given)
            return [self._single(item) for item in (given if isinstance(given, list) else [given])]
        except values.Expected as expected:
            raise InputError(f"{self.name} takes {expected}, not {given!r:.200}.") from None

    def _single(self, given: Any) -> Any:
        value = self.convert(given)
        if self.choices and value not in self.choices:
            raise unknown_name(self.name, given, self.choices)
        return value


def _keyword_setting(name: str, keyword: Keyword) -> Setting:
    converter, _, metavar = keyword.flag.partition(" ")
    help = keyword.description + (f" Default: {keyword.default}." if keyword.default else "")
    if name in PER_AXIS:
        return Setting(name, getattr(values, converter), f"[AXIS=]{metavar}", help, "per axis")
    return Setting(name, getattr(values, converter), metavar, help)


def _reader_setting(option: dataclasses.Field[Any]) -> Setting:
    choices = tuple(option.metadata.get("choices", ()))
    kinds: dict[type, tuple[values.Converter, str]] = {
        bool: (values.switch, ""),
        int: (values.whole_number, "N"),
        str: (values.text, "{" + "|".join(choices) + "}" if choices else "TEXT"),
    }
    convert, metavar = kinds[option.metadata["type"]]
    shape: Literal["one", "many"] = "many" if option.metadata.get("repeat") else "one"
    return Setting(option.name, convert, metavar, option.metadata["help"], shape, choices)


INPUT = Setting("input", values.path, "INPUT", "files, folders, globs or URLs", "many")
X = Setting(
    "x",
    values.column,
    "COLUMN",
    "a column to use as an axis, or a field of its times such as time.dayofyear; repeat for more "
    "(default: all the other columns)",
    "many",
)
Y = Setting("y", values.column, "COLUMN", "a column to estimate; repeat for more", "many")
WEIGHTS = Setting("weights", values.column, "COLUMN", "a column of non-negative weights")
TIMEZONE = Setting(
    "timezone",
    values.time_zone,
    "ZONE",
    "where fields such as time.hour are read off the clock (default: the column's own zone)",
)
PLOT = Setting("plot", values.path, "FILE", "a picture to draw: .png, .svg or .pdf")
OVERWRITE = Setting("overwrite", values.switch, "", "replace outputs that exist")
QUIET = Setting("quiet", values.switch, "", "no summary, progress or warnings")

SMOOTHING, GRID, DENSITY, REGRESSION, PARTS = (
    tuple(_keyword_setting(name, own) for name, own in DECLARED.items() if own.group == group)
    for group in ("smoothing", "grid", "density", "regression", "parts")
)
OUTPUT = (
    Setting(
        "out",
        values.path,
        "STORE",
        "path or URL of the result: Zarr, or NetCDF for .nc; with --at also .csv or .parquet",
    ),
    PLOT,
    OVERWRITE,
    QUIET,
    Setting("dry_run", values.switch, "", "print the plan and write nothing"),
)
LOOK = (
    Setting(
        "levels", values.shares, "P[,P...]", "shares of the mass to outline (default: 68%,95%)"
    ),
    Setting("cmap", values.text, "NAME", "a matplotlib colour map, such as magma"),
    Setting("vmin", values.number, "V", "the low end of the colours, or of a curve's height"),
    Setting("vmax", values.number, "V", "the high end"),
    Setting("norm", values.word, "{linear|log}", "their scale", choices=("linear", "log")),
    Setting(
        "frame", values.word, "{bulk|all}", "all includes far outliers", choices=("bulk", "all")
    ),
    Setting("title", values.text, "TEXT", "in place of the picture's own"),
    Setting("label", values.text, "TEXT", "for the legend; repeat for each result", "many"),
    Setting("color", values.text, "COLOR", "of curves and contours, such as red or '#0072b2'"),
    Setting("linestyle", values.text, "STYLE", "solid, dashed, dotted or dashdot"),
    Setting("linewidth", values.number, "POINTS", "of curves and contours"),
)
CLUSTER = (
    Setting("scheduler", values.text, "ADDRESS", "a running Dask scheduler"),
    Setting("scheduler_file", values.path, "FILE", "the file that a Dask scheduler wrote"),
    Setting("workers", values.count, "N", "start a local cluster of N processes"),
    Setting("memory_limit", values.byte_size, "SIZE", "memory per worker, such as 2GiB"),
)
READING = tuple(_reader_setting(option) for option in dataclasses.fields(ReadOptions))

KEYWORDS = (*SMOOTHING, *GRID, *DENSITY, *REGRESSION, *PARTS)
JOB = (INPUT, X, Y, WEIGHTS, TIMEZONE, *KEYWORDS, *OUTPUT, *LOOK, *CLUSTER, *READING)

# A flag from one of these groups displaces the others in the config file.
_ALTERNATIVES = (*map(set, RIVALS), {"scheduler", "scheduler_file", "workers"})


def chosen(given: Mapping[str, Any], group: Iterable[Setting]) -> dict[str, Any]:
    return {setting.name: given[setting.name] for setting in group if setting.name in given}


def read_options(given: Mapping[str, Any]) -> ReadOptions:
    options: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in chosen(given, READING).items()
    }
    return ReadOptions(**options)


def override(config: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of a config file, with the flags laid over them."""
    displaced = {name for group in _ALTERNATIVES if group & flags.keys() for name in group}
    displaced |= set(SHAPES_OF_LIKE if "like" in flags else ())
    former_axes = [name for name in config.get("x", ()) if name not in flags.get("x", [name])]
    merged = {
        name: value.without(former_axes) if isinstance(value, PerAxis) else value
        for name, value in config.items()
        if name in flags or name not in displaced
    }
    for name, value in flags.items():
        earlier = merged.get(name)
        merged[name] = earlier.overridden_by(value) if isinstance(earlier, PerAxis) else value
    return merged
