"""Leaving out work that numba's compiler does for nothing. It changes numba, so it is only for a child process."""

from typing import Any

from llvmlite import binding
from numba.core.codegen import CPUCodeLibrary
from numba.core.compiler import Flags
from numba.core.cpu import CPUContext

_PYTHON_WRAPPER = "_ZN7cpython"  # how the name begins of a function that unpacks Python's arguments for a kernel


def trim_compiler() -> None:
    binding.set_option("", "-unroll-runtime=false")  # Unrolling these short loops only lengthens their compiling.
    # No function is passed as a value, so none needs a C wrapper. numba's own have no option to leave it out.
    _set_method(CPUContext, "create_cfunc_wrapper", lambda *_, **__: None)
    _set_method(Flags, "__hash__", _hash_flags)
    _optimise_only_kernels()
    _leave_wrappers_unoptimised()
    _free_pass_managers()


def _set_method(owner: type, name: str, method: Any) -> None:
    setattr(owner, name, method)


def _hash_flags(flags: Any) -> int:
    """numba's own hash omits the values, so each look-up of a function compares all the flags that it has met."""
    return hash((flags.error_model, bool(flags.fastmath), flags.no_cpython_wrapper, flags.no_cfunc_wrapper))


def _optimise_only_kernels() -> None:
    """What Python cannot call is run only as a copy within each kernel that calls it, and is optimised there."""
    optimise = binding.ModulePassManager.run

    def optimise_kernel(manager: Any, module: Any, *more: Any, **options: Any) -> None:
        if any(function.name.startswith(_PYTHON_WRAPPER) for function in module.functions):
            optimise(manager, module, *more, **options)

    _set_method(binding.ModulePassManager, "run", optimise_kernel)


def _leave_wrappers_unoptimised() -> None:
    """They are long, and spend their time in Python's own functions."""
    add_module = CPUCodeLibrary.add_ir_module

    def add_marked_module(library: Any, module: Any) -> None:
        for function in module.functions:
            if function.name.startswith(_PYTHON_WRAPPER):
                function.attributes.add("noinline")  # LLVM demands it with the next.
                function.attributes.add("optnone")
        add_module(library, module)

    _set_method(CPUCodeLibrary, "add_ir_module", add_marked_module)


def _free_pass_managers() -> None:
    """llvmlite 0.50 never frees them, since an empty method of their first base class hides the one that would."""
    if managers := getattr(binding, "newpassmanagers", None):
        for kind in (managers.ModulePassManager, managers.FunctionPassManager):
            if "_dispose" not in vars(kind) and (dispose := vars(managers.NewPassManager).get("_dispose")):
                _set_method(kind, "_dispose", dispose)
