"""What a command does with the result that it makes: store it, draw it and sum it up."""

import shlex
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import xarray as xr

import fsu_dask as fsu
from fsu_dask.command import console, describe, settings, targets
from fsu_dask.command.parser import PROGRAM
from fsu_dask.command.results import draw
from fsu_dask.errors import InputError
from fsu_dask.results.dimensions import Result
from fsu_dask.runtime.progress import compute, persist
from fsu_dask.store import check_target, open_result
from fsu_dask.store.editions import ReplacedError

# A store under one of these names would be a folder that poses as a file.
_FILE_SUFFIXES = {
    *targets.PICTURE_SUFFIXES,
    *targets.TABLE_SUFFIXES,
    *(".jpg", ".jpeg", ".json", ".h5", ".npy", ".toml", ".tsv", ".txt", ".xlsx", ".zip"),
}


def check_outputs(
    given: Mapping[str, Any], is_table: bool, inputs: Sequence[str], others: Sequence[str] = ()
) -> None:
    """`others` are results that the job reads. A new result may replace them, but no file may."""
    out, picture, overwrite = given.get("out"), given.get("plot"), given.get("overwrite", False)
    if out is not None and is_table:
        targets.check_file(out, targets.TABLE_SUFFIXES, overwrite, inputs)
    elif out is not None:
        if targets.suffix_of(out) in _FILE_SUFFIXES:
            raise InputError(
                f"The result is a Zarr store or a NetCDF file, so it can't be {out}: name it like "
                "result.zarr or result.nc. --plot draws a picture, and --at or "
                "`fsu-dask interpolate` writes a table."
            )
        check_target(out, overwrite, inputs, from_rows=bool(inputs))
    if picture is not None:
        protected = [*inputs, *others, *filter(None, [out])]
        targets.check_file(picture, targets.PICTURE_SUFFIXES, overwrite, protected)
    if look := settings.chosen(given, settings.LOOK):
        from fsu_dask.plots.look import Look  # matplotlib loads slowly

        if picture is None and "config" not in given:
            raise InputError(f"--{next(iter(look))} shapes a picture. Add --plot result.png.")
        Look.of(**{name: value for name, value in look.items() if name != "label"})


def command_line(words: Sequence[str]) -> str:
    return shlex.join([PROGRAM, *map(console.printable, words)])


def is_lazy(result: xr.Dataset) -> bool:
    return any(variable.chunks for variable in result.data_vars.values())


def kept(result: xr.Dataset, store: str | None, given: Mapping[str, Any]) -> xr.Dataset:
    """Saved if there is a `store`, and in a form that needs no more computing."""
    if store is not None:
        fsu.save(result, store, overwrite=given.get("overwrite", False))
        return open_result(store) if is_lazy(result) else result
    if is_lazy(result):
        (result,) = (persist if "at" in given else compute)(result, stage="sweep")
    return result


def report(result: Result, given: Mapping[str, Any], started: float) -> None:
    if "plot" in given:
        try:
            draw([result], given["plot"], given)
        except ReplacedError as error:
            raise InputError(
                f"{given['out']} was written, but another run replaced it before it was drawn. "
                "Draw it with `fsu-dask plot`."
            ) from error
    if not given.get("quiet"):
        written = " and ".join(given[name] for name in ("out", "plot") if name in given)
        # The run has succeeded, also if the next has already replaced its result.
        with suppress(ReplacedError):
            console.say(describe.summary(result))
        console.say(f"Wrote {written} in {time.perf_counter() - started:.1f} s.")
