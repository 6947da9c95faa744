"""Every accepted form of input, reduced to plain columns."""

from fsu_dask.inputs.table import MAX_AXES, Column, Table, as_table
from fsu_dask.inputs.values import as_seconds

__all__ = ["MAX_AXES", "Column", "Table", "as_seconds", "as_table"]
