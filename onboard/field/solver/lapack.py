"""SciPy's BLAS and LAPACK, callable in place from numba kernels that are cached and hold no GIL.

Each routine takes one tuple of its Fortran arguments: numbers by value, arrays as the address of their first element.
It returns its last integer argument, which is LAPACK's `info`. Fortran sees a C-ordered array transposed, so its
lower triangle is numpy's upper one. Given arrays of single precision, it calls its counterpart for those.
"""

from typing import Any

from llvmlite import binding, ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

LOWER, LEFT, RIGHT, PLAIN, TRANSPOSED = (ord(letter) for letter in "LLRNT")

# Each wrapper that is left out is quicker to compile. Only kernels can be called from Python.
_NO_C_WRAPPER: dict[str, Any] = {"no_cfunc_wrapper": True}
_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
kernel = njit(cache=True, nogil=True, error_model="numpy", **_NO_C_WRAPPER)
helper = njit(nogil=True, error_model="numpy", **_NO_WRAPPERS)


def as_helper(compiled: Any) -> Any:
    """For calling a kernel that most configs never call from Python. It is then compiled only as part of its caller."""
    return helper(compiled.py_func)


def _routine(library: str, name: str) -> Any:
    # A cached kernel cannot hold an address, but it can hold a symbol that each process binds afresh.
    symbols = {types.float64: f"fieldslap_{name}", types.float32: f"fieldslap_s{name[1:]}"}
    for symbol in symbols.values():
        address = get_cython_function_address(f"scipy.linalg.cython_{library}", symbol.removeprefix("fieldslap_"))
        binding.add_symbol(symbol, address)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real = next(kind.dtype for kind in signature.args[0] if isinstance(kind, types.Array))
        pointers, last_integer = [], None
        for kind, value in zip(signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            elif isinstance(kind, types.Float):
                pointer = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, real))
            else:
                pointer = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, types.int32))
                last_integer = pointer
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbols[real]), pointers)
        return builder.load(last_integer)

    def routine(_typing_context: Any, arguments: Any) -> Any:
        return types.int32(arguments), generate

    return intrinsic(routine)


dgemm, dsymm, dsyrk, dtrmm, dtrsm = (_routine("blas", name) for name in ("dgemm", "dsymm", "dsyrk", "dtrmm", "dtrsm"))
dgesv, dlauum, dposv, dpotrf, dtrtri = (
    _routine("lapack", name) for name in ("dgesv", "dlauum", "dposv", "dpotrf", "dtrtri")
)
