"""`density`, `regress` and `run`: from files to a stored result, a picture and a summary."""

import os
import shlex
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from tempfile import TemporaryDirectory
from typing import Any

import xarray as xr

import fsu_dask as fsu
from fsu_dask.cluster import check_visible, connect
from fsu_dask.command import console, describe, settings, targets
from fsu_dask.command.arguments import read_job
from fsu_dask.command.parser import PROGRAM
from fsu_dask.command.results import draw
from fsu_dask.errors import InputError
from fsu_dask.readers import expand_inputs
from fsu_dask.runtime.progress import compute, persist, show_progress
from fsu_dask.runtime.scratch import temporary_folder
from fsu_dask.store import check_target, open_result

# A store under one of these names would be a folder that poses as a file.
_FILE_SUFFIXES = {
    *targets.PICTURE_SUFFIXES,
    *targets.TABLE_SUFFIXES,
    *(".jpg", ".jpeg", ".json", ".h5", ".npy", ".toml", ".tsv", ".txt", ".xlsx", ".zip"),
}


def smooth(given: Mapping[str, Any], words: Sequence[str], regression: bool) -> None:
    started = time.perf_counter()
    _check_complete(given, regression)
    out, picture = given.get("out"), given.get("plot")
    overwrite, quiet = given.get("overwrite", False), given.get("quiet", False)
    inputs = expand_inputs(given["input"])
    points = inputs if given.get("at", "sample") == "sample" else expand_inputs([given["at"]])
    is_table = "at" in given and targets.suffix_of(out or "") in targets.TABLE_SUFFIXES
    if not given.get("dry_run"):
        _check_outputs(out, is_table, picture, overwrite, [*inputs, *points])

    with (
        connect(**settings.chosen(given, settings.CLUSTER)) as client,
        show_progress(not quiet),
        ExitStack() as scratch,
    ):
        store = None if given.get("dry_run") or is_table else out
        check_visible(client, list(dict.fromkeys([*inputs, *points])), store)
        x, y, keywords = read_job(given, inputs, points)
        if given.get("dry_run"):
            console.say(fsu.explain(x, y, **keywords))
            return
        result = fsu.density(x, **keywords) if y is None else fsu.regress(x, y, **keywords)
        if "response" in result.dims and len(given.get("y", ())) == 1:
            result = result.isel(response=0, drop=True)
        result.attrs.update(_provenance(given, words))

        is_lazy = any(variable.chunks for variable in result.data_vars.values())
        if store is None and is_lazy and "at" in given and client is None:  # it may not fit
            folder = scratch.enter_context(TemporaryDirectory(dir=temporary_folder()))
            store = os.path.join(folder, "values.zarr")
        if store is not None:
            fsu.save(result, store, overwrite=overwrite)
            result = open_result(store) if is_lazy else result
        elif is_lazy:
            (result,) = (persist if "at" in given else compute)(result, stage="sweep")
        if out is not None and is_table:
            from fsu_dask.command.points import rows_with_values  # Arrow loads slowly
            from fsu_dask.command.tables import write_table

            write_table(
                rows_with_values(result, points, settings.read_options(given)), out, overwrite
            )

        _report_dropped(result)
        if picture is not None:
            draw(result, picture, overwrite)
        if not quiet:
            written = " and ".join(name for name in (out, picture) if name is not None)
            console.say(describe.summary(result))
            console.say(f"Wrote {written} in {time.perf_counter() - started:.1f} s.")


def _check_complete(given: Mapping[str, Any], regression: bool) -> None:
    def needs(name: str, example: str) -> str:
        return f'{name} = "{example}"' if "config" in given else f"--{name} {example}"

    if not given.get("input"):
        raise InputError(f"No input. Add {needs('input', 'data.csv')}.")
    if regression and not given.get("y"):
        raise InputError(f"No column to estimate. Add {needs('y', 'COLUMN')}.")
    if not regression and (misplaced := settings.chosen(given, settings.REGRESSION)):
        raise InputError(
            f"{next(iter(misplaced))} applies to a regression. "
            f"Remove it, or add {needs('y', 'COLUMN')}."
        )
    if regression and (misplaced := settings.chosen(given, settings.DENSITY)):
        raise InputError(f"{next(iter(misplaced))} applies to a density. Remove it, or remove y.")
    if not (given.keys() & {"out", "plot"} or given.get("dry_run")):
        raise InputError(
            f"No output. Add {needs('out', 'result.zarr')}, {needs('plot', 'result.png')} or both."
        )
    for role in ("x", "y"):
        names = given.get(role, [])
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"{role} names the column {repeated[0]!r} twice. Give it once.")


def _check_outputs(
    out: str | None, is_table: bool, picture: str | None, overwrite: bool, inputs: Sequence[str]
) -> None:
    if out is not None and is_table:
        targets.check_file(out, targets.TABLE_SUFFIXES, overwrite, inputs)
    elif out is not None:
        if targets.suffix_of(out) in _FILE_SUFFIXES:
            raise InputError(
                f"The result is a Zarr store or a NetCDF file, so it can't be {out}: name it like "
                "result.zarr or result.nc. --plot draws a picture, and --at or "
                "`fsu-dask interpolate` writes a table."
            )
        check_target(out, overwrite, inputs)
    if picture is not None:
        protected = inputs if out is None else [*inputs, out]
        targets.check_file(picture, targets.PICTURE_SUFFIXES, overwrite, protected)


def _provenance(given: Mapping[str, Any], words: Sequence[str]) -> dict[str, Any]:
    inputs = [path if targets.is_url(path) else os.path.abspath(path) for path in given["input"]]
    record = {
        "command": shlex.join([PROGRAM, *map(console.printable, words)]),
        "inputs": [console.printable(path) for path in inputs],
    }
    if "weights" in given:
        record["weights_column"] = given["weights"]
    if given.get("point_bandwidth", "abramson") != "abramson":
        record["point_bandwidth_column"] = given["point_bandwidth"]
    reading = settings.chosen(given, settings.READING)
    return record | ({"read_options": reading} if reading else {})


def _report_dropped(result: xr.Dataset) -> None:
    """Even with --quiet: a result that lacks some rows must not pass for a complete one."""
    if dropped := result.attrs["n_dropped"]:
        total = dropped + result.attrs["n_samples"]
        console.note(f"dropped {dropped:,} of {total:,} rows with missing or infinite values.")
