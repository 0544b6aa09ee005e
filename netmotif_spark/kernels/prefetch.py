"""Asks the processor for memory that a kernel will soon read. It is a hint, and never changes a result."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from netmotif_spark.kernels.jit import inlined_kernel

CACHE_LINE_BYTES = 64
# The arguments of llvm.prefetch
FOR_READING = 0
KEEP_IN_EVERY_CACHE = 3
IS_DATA = 1


def _prefetch(typing_context: Any, array: Any, place: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        options = [cgutils.int32_t(it) for it in (FOR_READING, KEEP_IN_EVERY_CACHE, IS_DATA)]
        form = ir.FunctionType(ir.VoidType(), [it.type for it in (address, *options)])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [address.type], form)
        builder.call(hint, [address, *options])
        return context.get_dummy_value()

    return types.none(array, types.intp), emit


# prefetch(array, place), where `place` counts through a contiguous array and may lie past its end
prefetch: Any = intrinsic(_prefetch)


@inlined_kernel
def prefetch_rows(array: np.ndarray, first: int, after: int) -> None:
    """Asks the processor for rows that will soon be read."""
    width = array.strides[0] // array.itemsize
    for place in range(first * width, after * width, CACHE_LINE_BYTES // array.itemsize):
        prefetch(array, place)
    prefetch(array, after * width - 1)  # Rows need not start where a line does.
