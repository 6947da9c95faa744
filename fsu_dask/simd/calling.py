"""One compiled loop calls another by its address.

Called by name, the other would be copied into it, and be optimised and compiled a second time.
"""

from typing import Any

import numba
from numba import types
from numba.extending import intrinsic


def entry_of(loop: Any, *arguments: Any) -> int:
    """The address of a `loop` that returns nothing, as it is compiled for such `arguments`."""
    loop.compile(kinds := tuple(map(numba.typeof, arguments)))
    result = loop.overloads[kinds]
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def _call_entry(typing_context: Any, address: Any, arguments: Any) -> Any:
    """Nothing checks that the tuple of `arguments` has the types that `entry_of` was shown."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kinds, convention = list(signature.args[1]), context.call_conv
        loop = builder.inttoptr(
            values[0], convention.get_function_type(types.none, kinds).as_pointer()
        )
        fields = [builder.extract_value(values[1], place) for place in range(len(kinds))]
        convention.call_function(builder, loop, types.none, kinds, fields)

    return types.none(types.int64, arguments), generate


call_entry: Any = intrinsic(_call_entry)
