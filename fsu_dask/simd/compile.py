"""How every loop is compiled: without the GIL, on one thread, cached on disk."""

from collections.abc import Callable
from typing import Any

import numba
from numba import types

from fsu_dask.simd.cache import attach_cache
from fsu_dask.simd.compilers import LoopCompiler, PieceCompiler

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` on first use. There is no fastmath: it would delete compensation."""
    dispatcher = numba.njit(pipeline_class=LoopCompiler, **_OPTIONS, **options)(function)
    if dispatcher is not function:  # it is with NUMBA_DISABLE_JIT
        attach_cache(dispatcher)
    return dispatcher


def in_place(function: Callable[..., Any]) -> Any:
    """A compiled loop that allocates nothing, and so needn't count references to its tuples."""
    return compiled(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Any:
    """A piece of a compiled loop, merged into its caller. It can't allocate or return arrays.

    In return it counts no references, which would cost two atomic operations per array and call.
    """
    options: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False}
    piece: Any = numba.njit(pipeline_class=PieceCompiler, **_OPTIONS, **options)(function)
    if template_for := getattr(piece, "get_call_template", None):
        # Or it would be compiled anew for each constant that it is called with.
        piece.get_call_template = lambda kinds, named: template_for(
            tuple(map(types.unliteral, kinds)), named
        )
    return piece
