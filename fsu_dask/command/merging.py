"""`merge`: from stored parts to the stored result of all their rows."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import fsu_dask as fsu
from fsu_dask.cluster import check_visible, connect
from fsu_dask.command import settings
from fsu_dask.command.outputs import check_outputs, command_line, kept, report
from fsu_dask.errors import InputError
from fsu_dask.runtime.progress import show_progress
from fsu_dask.store.location import locate


def merge(given: Mapping[str, Any], words: Sequence[str]) -> None:
    started, parts, out = time.perf_counter(), given["parts"], given.get("out")
    if not given.keys() & {"out", "plot"}:
        raise InputError("No output. Add --out total.zarr, --plot total.png or both.")
    places = [locate(part) for part in parts]
    for k, place in enumerate(places):
        if any(place.holds(other) and other.holds(place) for other in places[:k]):
            raise InputError(f"{parts[k]} is given twice, so its rows would count twice.")
    check_outputs(given, is_table=False, inputs=[], others=parts)
    with (
        connect(**settings.chosen(given, settings.CLUSTER)) as client,
        show_progress(not given.get("quiet")),
    ):
        check_visible(client, [], out)  # a part is checked when it is opened
        result = fsu.merge(parts)
        result.attrs["command"] = command_line(words)
        report(kept(result, out, given), given, started)
