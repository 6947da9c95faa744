"""A stored result's names and attributes, as a Dataset without values."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

Described = tuple[Sequence[Hashable], Mapping[Any, Any]]  # a variable's dimensions and attributes


def hollow_dataset(variables: Mapping[Any, Described], attrs: Mapping[Any, Any]) -> xr.Dataset:
    empty = {name: (dims, np.empty([0] * len(dims))) for name, (dims, _) in variables.items()}
    return xr.Dataset(empty, attrs=attrs)
