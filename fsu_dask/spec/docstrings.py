"""The parts of the estimators' docstrings that follow from their keywords."""

import inspect
import textwrap
from collections.abc import Callable
from typing import TypeVar

from fsu_dask.spec.keywords import DECLARED, PER_AXIS

_Function = TypeVar("_Function", bound=Callable[..., object])

_DATA = {
    "x": "Up to 8 columns: an array of shape (N,) or (N, d), a table (pandas, Dask, polars, "
    "DuckDB, Arrow, astropy), a mapping of names to columns or an xarray Dataset.",
    "y": "One column or several, in any such form, or their names in the table x. Rows pair up "
    "with those of x by xarray's labels, and else by position.",
    "weights": "One non-negative weight per row, or the name of such a column in the table x.",
}
_PER_AXIS = " Give one value for all axes, a list with one for each, or a mapping by name."
_ERRORS = """Raises
    ------
    InputError
        A ValueError for a bad argument, bad data or a grid that can't fit in memory. Its message
        names the remedy.

    Warns
    -----
    SmoothingWarning
        If the result is exact but probably unwanted, as on a grid that skips some of the data."""


def with_keywords(function: _Function) -> _Function:
    """Fill in `{parameters}` and `{errors}`."""
    entries = ["Parameters\n----------"]
    for name in inspect.signature(function).parameters:
        text = _DATA.get(name) or DECLARED[name].description + _PER_AXIS * (name in PER_AXIS)
        entries += [name, textwrap.indent(textwrap.fill(text, 88), "    ")]
    sections = {"parameters": "\n".join(entries), "errors": inspect.cleandoc(_ERRORS)}
    function.__doc__ = inspect.cleandoc(function.__doc__ or "").format(**sections)
    return function
