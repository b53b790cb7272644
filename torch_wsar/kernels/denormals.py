"""Treat the smallest floats as zero while a kernel runs.

Posterior weights fade through that range all the time in float32, and Intel's CPUs take a hundred times
longer over them. The mode belongs to the thread, so it is put back afterwards.
"""

import platform
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torch_wsar.kernels.jit import kernel

_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH = 0x8040  # In the MXCSR register: results and operands.


def _exchange(typing: Any, wanted: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word, kind = args[0].type, ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        mode = cgutils.alloca_once(builder, word)

        def move(instruction: str) -> None:
            function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{instruction}")
            builder.call(function, [builder.bitcast(mode, cgutils.voidptr_t)])

        move("stmxcsr")
        before = builder.load(mode)
        builder.store(builder.or_(builder.and_(before, word(~_FLUSH)), args[0]), mode)
        move("ldmxcsr")
        return builder.and_(before, word(_FLUSH))

    return types.int32(types.int32), generate


_exchanged: Callable[..., Any] = intrinsic(_exchange)


@kernel("")
def _set_flushing(bits: int) -> int:
    return int(_exchanged(bits))


def flushed(run: Callable[[int, int], object], first: int, last: int) -> None:
    if not _X86:
        run(first, last)
        return
    before = _set_flushing(_FLUSH)
    try:
        run(first, last)
    finally:
        _set_flushing(before)
