"""Lazy polars frames and DuckDB relations, whose rows may come in another order in each run."""

from collections.abc import Sequence
from typing import Any

from fsu_dask.errors import InputError
from fsu_dask.inputs.libraries import is_instance


def is_lazy_frame(data: Any) -> bool:
    return is_instance(data, "polars", "LazyFrame")


def is_query(data: Any) -> bool:
    return is_lazy_frame(data) or is_instance(data, "duckdb", "DuckDBPyRelation")


def check_one_run(columns: Sequence[tuple[str, object | None]]) -> None:
    """Refuse to pair a query's rows with any others. Each name comes with its run, if any."""
    name_of = {run: name for name, run in columns}
    for run, name in name_of.items():
        if run is not None and len(name_of) > 1:
            raise InputError(
                f"Column {name!r} comes from a query, whose rows may come in another order in each "
                "run, so it can't be paired with columns from elsewhere. Pass one query with all "
                'the columns, and name those that are no axes, as in regress(query, "y", '
                'weights="w", by="g"). Or run it with collect() or to_arrow_table(), and take the '
                "columns from that table."
            )
