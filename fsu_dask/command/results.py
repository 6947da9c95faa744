"""`info`, `plot` and `interpolate`: the subcommands that start from a stored result."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import fsu_dask as fsu
from fsu_dask.command import console, describe, settings, targets
from fsu_dask.command.overlaps import check_outside_inputs
from fsu_dask.readers import expand_inputs
from fsu_dask.results.dimensions import Result, as_result
from fsu_dask.store import open_result


def info(given: Mapping[str, Any]) -> None:
    console.say(describe.details(open_result(given["result"])))


def draw(results: Sequence[Result], picture: str, given: Mapping[str, Any]) -> None:
    figure = fsu.plot(results, **settings.chosen(given, settings.LOOK))
    with targets.whole_file(picture, given.get("overwrite", False)) as stream:
        figure.savefig(stream, format=targets.suffix_of(picture)[1:], dpi=150)


def plot(given: Mapping[str, Any]) -> None:
    if "out" not in given:
        raise fsu.InputError("No picture to draw. Add --out result.png.")
    picture, overwrite, paths = given["out"], given.get("overwrite", False), given["result"]
    targets.check_file(picture, targets.PICTURE_SUFFIXES, overwrite, paths)
    names = list(map(console.printable, paths))
    stems = [PurePath(name).stem for name in names]
    named = {"label": stems if len(set(stems)) == len(paths) else names} if paths[1:] else {}
    draw(list(map(open_result, paths)), picture, {**named, **given})
    if not given.get("quiet"):
        console.say(f"Wrote {picture}.")


def interpolate(given: Mapping[str, Any]) -> None:
    from fsu_dask.command.points import InterpolatedTable
    from fsu_dask.command.tables import is_typed, write_csv, write_table

    out, overwrite = given.get("out", "-"), given.get("overwrite", False)
    result = as_result(open_result(given["result"]))
    inputs = expand_inputs(given["input"])
    if out != "-":
        targets.check_file(out, targets.TABLE_SUFFIXES, overwrite, [*inputs, given["result"]])
        check_outside_inputs(out, given["input"], inputs)
    method, options = given.get("method", "linear"), settings.read_options(given)
    table = InterpolatedTable(result, inputs, given.get("x"), method, options, is_typed(out))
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
