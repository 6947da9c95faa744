"""Straight-line code for one job's tables, compiled once the loop that reads them has cost as much.

Such code does the same arithmetic in the same order as that loop, so the bits are the same.
"""

import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from fsu_dask.simd.lanes import VECTOR, instruction

INT, DOUBLE = ir.IntType(64), ir.DoubleType()
# `emit(builder, *arguments)` writes a function of integers, and may give one that it returns.
Emit = Callable[..., Any]


class Straight:
    """`address` stays 0 until the code is there. It is freed with this object."""

    def __init__(self) -> None:
        self.address, self._spent, self._lock = 0, 0.0, threading.Lock()

    def count(self, share: float, write: Callable[[], tuple[Emit, int]]) -> None:
        """The loop is about to take this `share` of the time that compiling would.

        `write` gives the code, and the number of its arguments.
        """
        self._spent += share
        if self._spent >= 1 and self._lock.acquire(blocking=False):  # for good: only one compiles
            self._engine = _compiled(*write())
            self.address = self._engine.get_function_address("straight")


@lru_cache(maxsize=256)
def straight_code(*_key: object) -> Straight:
    """The same object for the same key, in any job of this process."""
    return Straight()


@instruction(types.int64)
def run_straight(builder: Any, address: Any, arguments: Any) -> Any:
    """Call the code with a tuple of integers."""
    values = cgutils.unpack_tuple(builder, arguments)
    signature = ir.FunctionType(INT, [INT] * len(values))
    return builder.call(builder.inttoptr(address, signature.as_pointer()), values)


def pointer(builder: Any, start: Any, offset: Any = 0, kind: Any = VECTOR) -> Any:
    """To what lies `offset` bytes after an address."""
    first = builder.inttoptr(start, ir.IntType(8).as_pointer())
    offset = INT(offset) if isinstance(offset, int) else offset
    return builder.bitcast(builder.gep(first, [offset]), kind.as_pointer())


def read(builder: Any, start: Any, offset: Any = 0, kind: Any = VECTOR) -> Any:
    return builder.load(pointer(builder, start, offset, kind), align=1)


def write(builder: Any, value: Any, start: Any, offset: Any = 0) -> None:
    builder.store(value, pointer(builder, start, offset, value.type), align=1)


def _compiled(emit: Emit, n_arguments: int) -> Any:
    """By LLVM's code generator alone: the code is written as it is meant to run."""
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(INT, [INT] * n_arguments), "straight")
    builder = ir.IRBuilder(function.append_basic_block())
    result = emit(builder, *function.args)
    builder.ret(INT(0) if result is None else result)
    binding.initialize_native_target()  # Numba may not have run in this process yet
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_default_triple().create_target_machine(
        binding.get_host_cpu_name(), _host_features(), opt=2, jit=True
    )
    parsed = binding.parse_assembly(str(module), binding.create_context())
    engine = binding.create_mcjit_compiler(parsed, machine)
    engine.finalize_object()
    return engine


def _host_features() -> str:
    try:
        return str(binding.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM can't tell them on every system, and then goes by the name
        return ""
