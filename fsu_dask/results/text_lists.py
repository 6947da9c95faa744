"""Attributes that are lists, in the forms in which files give them back."""

import json
from typing import Any

import numpy as np

TextList = list  # pickles of release 0.2.0 name this, and so load with plain lists


def as_list(attribute: Any) -> list[Any]:
    """Restore an attribute that was a list before it went through a file, or still is one.

    NetCDF gives a list of one back as its item, and NetCDF-3 holds a list of text as JSON.
    """
    if isinstance(attribute, str) and attribute.startswith('["') and attribute.endswith('"]'):
        return json.loads(attribute)
    return list(attribute) if isinstance(attribute, list) else np.atleast_1d(attribute).tolist()
