"""The types of the public functions' arguments, for type checkers and for readers."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fsu_dask.spec.keywords import BoundaryKind, ScaleKind


class HasColumns(Protocol):
    @property
    def columns(self) -> object: ...


class ArrowStream(Protocol):
    def __arrow_c_stream__(self) -> object: ...


_Entry = TypeVar("_Entry")
# Text is a date, a duration or a rule.
_Value: TypeAlias = float | str | datetime.date | datetime.timedelta | np.generic
_Values: TypeAlias = _Value | Sequence[_Value | None] | ArrayLike
_EachAxis: TypeAlias = _Entry | Sequence[_Entry | None] | Mapping[str, _Entry] | None

Data: TypeAlias = ArrayLike | Sequence[object] | Mapping[str, object] | HasColumns | ArrowStream
PerAxisValues: TypeAlias = _EachAxis[_Values]
PerAxisBoundary: TypeAlias = _EachAxis[BoundaryKind]
PerAxisScale: TypeAlias = _EachAxis[ScaleKind]
PerAxisFactor: TypeAlias = _EachAxis[float]
