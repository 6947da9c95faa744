"""Named tuples of arrays and integers as rows of numbers, which a compiled loop reads back.

Numba compiles a loop anew for each length of a tuple of them, and takes each array apart at every
call. A table of such rows has one type, and is made once.
"""

import ctypes
from collections.abc import Iterator, Sequence
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fsu_dask.simd.lanes import INT

_POINTER_AT = ctypes.c_void_p.from_address


def address_of(array: np.ndarray) -> int:
    """NumPy's C interface keeps it right after the object's head. Its Python ways are slow."""
    if not isinstance(array, np.ndarray):
        raise TypeError("Only an array has an address.")
    return _POINTER_AT(id(array) + object.__basicsize__).value or 0


class Packer:
    """It packs records whose fields have the types of those of an `example`.

    In a compiled loop, `read(table, row)` gives a record back. The caller keeps its arrays alive.
    """

    def __init__(self, example: tuple[Any, ...]) -> None:
        self._example, self.read = example, _reader(example)

    def row(self, record: tuple[Any, ...]) -> list[int]:
        return list(_numbers(record, self._example))

    def table(self, records: Sequence[tuple[Any, ...]]) -> np.ndarray:
        return np.array([self.row(record) for record in records], np.int64)


def _numbers(record: tuple[Any, ...], example: tuple[Any, ...]) -> Iterator[int]:
    for field, like in zip(record, example, strict=True):
        if isinstance(like, np.ndarray):
            if field.dtype != like.dtype or field.ndim != like.ndim or not field.flags.c_contiguous:
                raise TypeError(
                    f"A packed array must be contiguous {like.dtype}, like its example."
                )
            yield address_of(field)
            yield from field.shape
        elif isinstance(like, tuple):
            yield from _numbers(field, like)
        else:
            yield field


def _reader(example: tuple[Any, ...]) -> Any:
    width = len(list(_numbers(example, example)))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        row = context.cast(builder, arguments[1], signature.args[1], types.int64)
        start = builder.gep(data, [builder.mul(row, INT(width))])
        numbers = iter([builder.load(builder.gep(start, [INT(k)])) for k in range(width)])
        return _value(context, builder, signature.return_type, numbers)

    def read(typing_context: Any, table: Any, row: Any) -> Any:
        return numba.typeof(example)(table, types.unliteral(row)), generate

    return intrinsic(read)


def _value(context: Any, builder: Any, kind: Any, numbers: Iterator[Any]) -> Any:
    if isinstance(kind, types.NamedTuple | types.NamedUniTuple):
        fields = [_value(context, builder, own, numbers) for own in kind.types]
        return context.make_tuple(builder, kind, fields)
    if not isinstance(kind, types.Array):
        return context.cast(builder, next(numbers), types.int64, kind)
    array = context.make_array(kind)(context, builder)
    data = builder.inttoptr(next(numbers), array.data.type)
    size = INT(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    shape, strides = [next(numbers) for _ in range(kind.ndim)], [size]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    shape, strides = (cgutils.pack_array(builder, own) for own in (shape, strides))
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None
    )
    return array._getvalue()


def _array_at(typing_context: Any, address: Any, shape: Any, kind: Any) -> Any:
    """In a compiled loop, the memory at an `address` as an array of a NumPy `kind`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        numbers = arguments[0], *cgutils.unpack_tuple(builder, arguments[1])
        return _value(context, builder, signature.return_type, iter(numbers))

    array = types.Array(kind.dtype, len(shape), "C")
    return array(types.int64, types.UniTuple(types.int64, len(shape)), kind), generate


array_at: Any = intrinsic(_array_at)


def _part(typing_context: Any, array: Any, first: Any, size: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        numbers = builder.ptrtoint(builder.gep(data, [arguments[1]]), INT), arguments[2]
        return _value(context, builder, array, iter(numbers))

    return array(array, types.int64, types.int64), generate


# `part(array, first, size)` of a flat array is a slice without any check.
part: Any = intrinsic(_part)
