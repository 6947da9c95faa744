"""`info`, `plot` and `interpolate`: the subcommands that start from a stored result."""

import sys
from collections.abc import Mapping
from typing import Any

import xarray as xr

import fsu_dask as fsu
from fsu_dask.command import console, describe, settings, targets
from fsu_dask.readers import expand_inputs
from fsu_dask.store import open_result


def info(given: Mapping[str, Any]) -> None:
    console.say(describe.details(open_result(given["result"])))


def draw(result: xr.Dataset, picture: str, overwrite: bool) -> None:
    figure = fsu.plot(result)
    with targets.whole_file(picture, overwrite) as stream:
        figure.savefig(stream, format=targets.suffix_of(picture)[1:], dpi=150)


def plot(given: Mapping[str, Any]) -> None:
    if "out" not in given:
        raise fsu.InputError("No picture to draw. Add --out result.png.")
    picture, overwrite = given["out"], given.get("overwrite", False)
    targets.check_file(picture, targets.PICTURE_SUFFIXES, overwrite, [given["result"]])
    draw(open_result(given["result"]), picture, overwrite)
    if not given.get("quiet"):
        console.say(f"Wrote {picture}.")


def interpolate(given: Mapping[str, Any]) -> None:
    from fsu_dask.command.points import InterpolatedTable
    from fsu_dask.command.tables import write_csv, write_table

    out, overwrite = given.get("out", "-"), given.get("overwrite", False)
    result = open_result(given["result"])
    inputs = expand_inputs(given["input"])
    if out != "-":
        targets.check_file(out, targets.TABLE_SUFFIXES, overwrite, [*inputs, given["result"]])
    table = InterpolatedTable(
        result, inputs, given.get("x"), given.get("method", "linear"), settings.read_options(given)
    )
    if out == "-":
        write_csv(table, sys.stdout.buffer)
        sys.stdout.flush()
        return
    write_table(table, out, overwrite)
    if not given.get("quiet"):
        console.say(f"Wrote {table.n_rows:,} rows to {out}.")
        if table.n_blank:
            reason = "they are incomplete, off the grid or far from the data"
            console.say(f"{table.n_blank:,} of them have no value: {reason}.")
