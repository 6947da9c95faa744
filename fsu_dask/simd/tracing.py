"""Code for fixed tables, which a piece of a compiled loop writes when it is run in Python.

The piece gets its tables as they are, and a `Value` for all that is known only at run time. Python
then takes the loops and branches that the tables decide, and only instructions and arithmetic on
values leave any code.

A piece can be traced if it never branches on a value. It may loop over `range(0, value, step)`,
provided that no variable carries anything from one turn to the next.
"""

from collections.abc import Callable, Iterator
from functools import partial, partialmethod
from types import FunctionType
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import is_jitted

from fsu_dask.simd.lanes import DOUBLE, EMITTERS, INT, counting, entry, item, load, store


class Value:
    """A number, a vector or an array that is known only when the code runs."""

    def __init__(self, builder: ir.IRBuilder, llvm: ir.Value) -> None:
        self.builder, self.llvm = builder, llvm

    def _refuse_branch(self, *_: object) -> bool:
        raise TypeError("A traced piece can't branch on a value that is known only at run time.")

    def _combine(self, of_integers: str, of_floats: str, other: Any) -> "Value":
        emit = getattr(self.builder, of_integers if self.llvm.type == INT else of_floats)
        return Value(self.builder, emit(self.llvm, as_llvm(other)))

    def __rshift__(self, n_bits: int) -> "Value":
        return Value(self.builder, self.builder.ashr(self.llvm, INT(n_bits)))

    # Python's defaults for these two would take one branch without a word.
    __bool__ = __eq__ = _refuse_branch
    __add__ = __radd__ = partialmethod(_combine, "add", "fadd")
    __mul__ = __rmul__ = partialmethod(_combine, "mul", "fmul")
    __sub__ = partialmethod(_combine, "sub", "fsub")


class Registers:
    """A stand-in for `array[start:]`. It reads each position once, and never writes to memory."""

    def __init__(self, array: Any, start: Any = 0) -> None:
        self.array, self.start = array, start
        self.held: dict[int, Value] = {}


def traced(function: Callable[..., Any], builder: ir.IRBuilder) -> Callable[..., Any]:
    """Copy `function` so that it, and the pieces that it calls, write their code to `builder`."""
    names = function.__globals__ | {"range": partial(_range, builder)}
    for name in function.__code__.co_names:
        callee: Any = names.get(name)
        if is_jitted(callee):
            names[name] = traced(callee.py_func, builder)
        elif callable(callee) and callee in EMITTERS:
            names[name] = partial(_execute, builder, callee)
    return FunctionType(function.__code__, names)


def as_llvm(argument: Any) -> Any:
    if isinstance(argument, tuple):
        return tuple(map(as_llvm, argument))
    if isinstance(argument, Value):
        return argument.llvm
    return DOUBLE(argument) if isinstance(argument, float) else INT(argument)


def _range(builder: ir.IRBuilder, *limits: Any) -> Iterator[Any]:
    """A range that ends at a value becomes a loop in the code. Any other is unrolled."""
    match limits:
        case 0, Value() as end, step:
            with counting(builder, end.llvm, step) as index:
                yield Value(builder, index)
        case _:
            yield from range(*limits)


def _execute(builder: ir.IRBuilder, instruction: Any, *arguments: Any) -> Any:
    """An instruction on a table or on registers is done now. Any other is written."""
    match arguments:
        case np.ndarray() as table, position if instruction is entry:
            return table.item(position)
        case Registers() as registers, position, vector if instruction is store:
            registers.held[position] = vector
            return None
        case Registers() as registers, position if instruction in (load, item):
            if position not in registers.held:
                in_memory = registers.array, registers.start + position
                registers.held[position] = _execute(builder, instruction, *in_memory)
            return registers.held[position]
    result = EMITTERS[instruction](builder, *as_llvm(arguments))
    if isinstance(result, tuple):
        return tuple(Value(builder, part) for part in result)
    return None if result is None else Value(builder, result)
