"""Loading kernels from numba's cache, and compiling those that it lacks in other processes."""

import contextlib
import functools
import gc
import importlib
import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ParamSpec

from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from onboard.runtime import heap
from onboard.runtime.compile_process import UNFINISHED, compile_in_pieces
from onboard.runtime.compiler_trims import trim_compiler

Arguments = ParamSpec("Arguments")

PIECE_BYTES = 270_000_000  # A child that holds this much leaves the next kernel to another.

_is_child = threading.Event()


class _NotCached(BaseException):
    """It is no Exception, so that nothing between a kernel and `compiled_apart` takes it for a fault."""


class _RefuseToCompile(event.Listener):
    def on_start(self, _event: Any) -> None:
        raise _NotCached

    def on_end(self, _event: Any) -> None:
        return None


class _StopWhenFull(event.Listener):
    """It prints each cached kernel that is compiled, and ends the process between two of them."""

    def __init__(self) -> None:
        self._has_compiled = False

    def on_start(self, event: Any) -> None:
        if event.data["dispatcher"].stats.cache_path:
            if self._has_compiled:  # Until then there are only imports, which are slow to search and leave no garbage.
                heap.release_unused()
            gc.freeze()
            if self._has_compiled and heap.resident_bytes() > PIECE_BYTES:
                os._exit(UNFINISHED)

    def on_end(self, event: Any) -> None:
        if (kernel := event.data["dispatcher"]).stats.cache_path:
            self._has_compiled = True
            print(kernel.py_func.__module__, kernel.py_func.__name__, event.data["args"], flush=True)


def compiled_apart(warm_up: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """Decorate a module's function that calls each of its kernels. Child processes fill numba's cache if need be."""

    def is_cached(*args: Arguments.args, **kwargs: Arguments.kwargs) -> bool:
        with contextlib.suppress(_NotCached), _only_loading(), heap.collector_paused():
            warm_up(*args, **kwargs)
            return True
        return False

    @functools.wraps(warm_up)
    def load(*args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        if not _is_child.is_set():
            if is_cached(*args, **kwargs):
                return
            compile_in_pieces(warm_up.__module__, warm_up.__name__, args, kwargs)
            if is_cached(*args, **kwargs):
                return
        warm_up(*args, **kwargs)  # Whatever the children failed to do is done, or fails aloud, here.

    return load


def compile_a_piece(module: str, function: str, args: Sequence[Any], kwargs: Mapping[str, Any]) -> None:
    """Run a child of `compile_in_pieces`, and end it."""
    _is_child.set()
    gc.disable()  # Collecting only between functions is quicker.
    trim_compiler()
    with event.install_listener("numba:compile", _StopWhenFull()):
        getattr(importlib.import_module(module), function)(*args, **kwargs)
    os._exit(0)


@contextlib.contextmanager
def _only_loading() -> Iterator[None]:
    """Before it loads a kernel, numba imports all that it could compile. Here it only starts its runtime."""
    context = cpu_target.target_context
    with global_compiler_lock, event.install_listener("numba:compile", _RefuseToCompile()):
        vars(context)["refresh"] = functools.partial(rtsys.initialize, context)
        try:
            yield
        finally:
            vars(context).pop("refresh", None)
