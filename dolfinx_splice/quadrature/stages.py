"""Compiled functions that others call by their address.

Numba compiles a callee into each of its callers, and optimises it again at every level. A *stage*
is compiled once and cached by itself, so several ranks can each compile one at the same time.
"""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.cgutils import if_unlikely
from numba.extending import intrinsic

_NUMBERS = types.UniTuple(types.int64, 3)
_addresses: dict[Any, int] = {}


def _outline(value: Any) -> Any:
    """All that decides numba's type, which takes a millisecond to find for a tile."""
    if isinstance(value, tuple):
        return type(value), *map(_outline, value)
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    return type(value)


def _compile(function: Any, shared: tuple[Any, ...]) -> int:
    kinds = numba.typeof(shared), _NUMBERS
    if kinds not in function.overloads:
        function.compile(types.int64(*kinds))
    found = function.overloads[kinds]
    return int(found.library.get_pointer_to_function(found.fndesc.llvm_func_name))


def find_addresses(stages: Sequence[Any], shared: tuple[Any, ...]) -> list[int]:
    """Compile or load these, each of which takes ``shared`` and three integers, and returns one."""
    outline = _outline(shared)
    for function in stages:
        if (function, outline) not in _addresses:
            _addresses[function, outline] = _compile(function, shared)
    return [_addresses[function, outline] for function in stages]


@intrinsic
def call_stage(_: Any, address: Any, shared: Any, numbers: Any) -> Any:
    """``call_stage(address, shared, numbers)``. The address must be one for this ``shared``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convention, kinds = context.call_conv, signature.args[1:]
        kind = convention.get_function_type(types.int64, kinds)
        callee = builder.inttoptr(args[0], kind.as_pointer())
        status, result = convention.call_function(builder, callee, types.int64, kinds, args[1:])
        with if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    return types.int64(types.uint64, shared, _NUMBERS), generate
