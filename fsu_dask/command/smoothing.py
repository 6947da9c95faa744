"""`density`, `regress`, `pairs` and `run`: from files to a store, a picture and a summary."""

import os
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import xarray as xr

import fsu_dask as fsu
from fsu_dask.cluster import check_visible, connect
from fsu_dask.command import console, settings, targets
from fsu_dask.command.arguments import read_job, with_numbers_as_labels
from fsu_dask.command.outputs import check_outputs, command_line, is_lazy, kept, report
from fsu_dask.command.overlaps import check_outside_inputs
from fsu_dask.errors import InputError
from fsu_dask.readers import expand_inputs
from fsu_dask.results.trees import as_tree, panels_of
from fsu_dask.runtime.progress import show_progress
from fsu_dask.store.install import clear_temporary_folder, temporary_place
from fsu_dask.store.saving import check_suits_a_tree


def smooth(given: Mapping[str, Any], words: Sequence[str], method: str) -> None:
    started = time.perf_counter()
    _check_complete(given, method == "regress")
    out, overwrite, quiet = given.get("out"), given.get("overwrite", False), given.get("quiet")
    inputs = expand_inputs(given["input"])
    at = [] if given.get("at", "sample") == "sample" else [given["at"]]
    points = expand_inputs(at) if at else inputs
    is_table = "at" in given and targets.suffix_of(out or "") in targets.TABLE_SUFFIXES
    if is_table and "dim" in given:
        raise InputError("Series make no table of rows. Give an --out that ends in .zarr or .nc.")
    if method == "pairs" and out is not None:
        check_suits_a_tree(out)
    if not given.get("dry_run"):
        check_outputs(
            given, is_table, [*inputs, *points], [given["like"]] if "like" in given else []
        )
        if out is not None:
            check_outside_inputs(out, [*given["input"], *at], [*inputs, *points])
        clear_temporary_folder()

    with (
        connect(**settings.chosen(given, settings.CLUSTER)) as client,
        show_progress(not quiet),
        ExitStack() as scratch,
    ):
        store = None if given.get("dry_run") or is_table else out
        check_visible(client, list(dict.fromkeys([*inputs, *points])), store)
        x, y, keywords, record = read_job(given, inputs, points)
        if given.get("dry_run"):
            console.say(fsu.explain(x, y, **keywords))
            return
        if method == "pairs":
            tree = _tree(x, keywords, given, inputs, _provenance(given, words) | record)
            if out is not None:
                fsu.save(tree, out, overwrite)
            _report_dropped(
                max(panels_of(tree).values(), key=lambda ds: ds.attrs["n_dropped"]), "up to "
            )
            report(tree, given, started)
            return
        result = fsu.density(x, **keywords) if y is None else fsu.regress(x, y, **keywords)
        if "response" in result.dims and len(given.get("y", ())) == 1:
            result = result.isel(response=0, drop=True)
        result = with_numbers_as_labels(result, given, inputs)
        result.attrs.update(_provenance(given, words) | record)

        may_not_fit = is_lazy(result) and bool(given.keys() & {"at", "dim"})
        if store is None and may_not_fit and client is None:
            store = scratch.enter_context(temporary_place()).path
        result = kept(result, store, given)
        if out is not None and is_table:
            from fsu_dask.command.points import rows_with_values  # Arrow loads slowly
            from fsu_dask.command.tables import is_typed, write_table

            rows = rows_with_values(result, points, settings.read_options(given), is_typed(out))
            write_table(rows, out, overwrite)

        _report_dropped(result)
        report(result, given, started)


def _tree(
    x: Any, keywords: Mapping[str, Any], given: Mapping[str, Any], inputs: Sequence[str],
    provenance: Mapping[str, Any],
) -> xr.DataTree:  # fmt: skip
    panels = panels_of(fsu.pairs(x, **keywords))
    tree = as_tree({key: with_numbers_as_labels(ds, given, inputs) for key, ds in panels.items()})
    tree.attrs.update(provenance)
    return tree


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
    if "dim" in given and not given.keys() & {"x", "like"}:
        raise InputError(f"With dim, name the variable of each axis. Add {needs('x', 'NAME')}.")
    for role in ("x", "y"):
        names = given.get(role, [])
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"{role} names the column {repeated[0]!r} twice. Give it once.")


def _provenance(given: Mapping[str, Any], words: Sequence[str]) -> dict[str, Any]:
    inputs = [path if targets.is_url(path) else os.path.abspath(path) for path in given["input"]]
    record = {
        "command": command_line(words),
        "inputs": [console.printable(path) for path in inputs],
    }
    reading = settings.chosen(given, settings.READING)
    return record | ({"read_options": reading} if reading else {})


def _report_dropped(result: xr.Dataset, bound: str = "") -> None:
    """Even with --quiet: a result that lacks some rows must not pass for a complete one."""
    if dropped := result.attrs["n_dropped"]:
        total = dropped + result.attrs["n_samples"]
        console.note(
            f"dropped {bound}{dropped:,} of {total:,} rows with missing or infinite values."
        )
