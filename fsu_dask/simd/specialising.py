"""Pieces of loops, compiled for one job's tables once the general loop would cost as much.

Both versions come from one source and are compiled for one processor. So they give the same bits,
and a job may change from one to the other at any time.
"""

import threading
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types

from fsu_dask.simd.lanes import DOUBLE, INT, instruction
from fsu_dask.simd.tracing import Value, traced

# The kinds of parameter. The caller passes an array as its address.
INTEGER, FLOAT_ARRAY, INTEGER_ARRAY = INT, DOUBLE.as_pointer(), INT.as_pointer()
_SYMBOL = "specialised"
_SETTINGS: Any = numba.config  # which has an attribute for each NUMBA_ variable


class Specialised:
    """Machine code that is freed with this object. Its `address` is 0 until it is compiled."""

    def __init__(self) -> None:
        self.address, self._spent, self._compiling = 0, 0.0, threading.Lock()

    def count(self, share: float) -> None:
        """Note that the general loop has taken this `share` of the time of compiling."""
        self._spent += share

    def compile_if_due(
        self, share: float, function: Callable[..., None], frozen: Sequence[Any],
        parameters: Sequence[ir.Type],
    ) -> None:  # fmt: skip
        """Compile `function(*frozen, *parameters)`, if all shares and this one add up to one.

        That holds Python's lock for some time, so a job calls this before its tasks start.
        """
        # This lock is never released: one thread compiles, and any others go on without the code.
        is_due = self._spent + share >= 1 and self._compiling.acquire(blocking=False)
        if is_due and (processor := _processor()):
            self._engine = _compile(_trace(function, frozen, parameters), *processor)
            self.address = self._engine.get_function_address(_SYMBOL)


@lru_cache(maxsize=256)
def specialised_for(*_key: Hashable) -> Specialised:
    """Every job of this process gets the same object for the same key."""
    return Specialised()


@instruction(types.none)
def run_specialised(builder: Any, address: Any, arguments: Any) -> None:
    """Call the code at `address` with a tuple of integers."""
    signature = ir.FunctionType(ir.VoidType(), [INT] * len(arguments))
    builder.call(builder.inttoptr(address, signature.as_pointer()), arguments)


def _trace(
    function: Callable[..., None], frozen: Sequence[Any], parameters: Sequence[ir.Type]
) -> ir.Module:
    module = ir.Module()
    definition = ir.Function(module, ir.FunctionType(ir.VoidType(), parameters), _SYMBOL)
    builder = ir.IRBuilder(definition.append_basic_block())
    traced(function, builder)(*frozen, *(Value(builder, value) for value in definition.args))
    builder.ret_void()
    return module


def _compile(module: ir.Module, cpu_name: str, features: str) -> binding.ExecutionEngine:
    """Traced code is unrolled and inlined already, so it needs only LLVM's code generator."""
    binding.initialize_native_target()  # Numba may not have run in this process yet
    binding.initialize_native_asmprinter()
    target = binding.Target.from_default_triple()
    machine = target.create_target_machine(cpu_name, features, opt=2, jit=True)
    parsed = binding.parse_assembly(str(module), binding.create_context())
    engine = binding.create_mcjit_compiler(parsed, machine)
    engine.finalize_object()
    return engine


def _processor() -> tuple[str, str] | None:
    """Return the name and the features of the processor that Numba compiles for.

    Told only one of the two, Numba takes the other from the host. Code without the host's part
    could round differently from Numba's, so there is then no processor to specialise for.
    """
    name, features = _SETTINGS.CPU_NAME, _SETTINGS.CPU_FEATURES
    if name is None and features is None:
        return binding.get_host_cpu_name(), _host_features()
    return None if name is None or features is None else (name, features)


def _host_features() -> str:
    try:
        features = str(binding.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM can't tell them on every system, and then goes by the name
        return ""
    return features if _SETTINGS.ENABLE_AVX else features.replace("+avx", "-avx")
