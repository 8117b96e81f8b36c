"""Compiling kernels in a process of their own, since the compiler never gives back the 100 MB or so that it takes."""

import contextlib
import functools
import json
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import Any, ParamSpec

from numba.core import event

log = logging.getLogger(__name__)

Arguments = ParamSpec("Arguments")

_CHILD = """
import importlib, json, sys
sys.path[:], module, name, args, kwargs = json.loads(sys.argv[1])
getattr(importlib.import_module(module), name).__wrapped__(*args, **kwargs)
"""


class _NotCached(BaseException):
    """Not an Exception, so that nothing between a kernel and `compiled_apart` takes it for a fault."""


class _RefuseToCompile(event.Listener):
    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def on_start(self, _event: Any) -> None:
        if threading.get_ident() == self._thread:
            raise _NotCached

    def on_end(self, _event: Any) -> None:
        return None


def compiled_apart(warm_up: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """Decorate a module's function that calls each of its kernels. A child process fills numba's cache if need be."""

    @functools.wraps(warm_up)
    def load(*args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        with contextlib.suppress(_NotCached), event.install_listener("numba:compile", _RefuseToCompile()):
            return warm_up(*args, **kwargs)
        log.info("compiling %s, which is done once", warm_up.__module__.rpartition(".")[0])
        call = json.dumps([[os.fspath(path) for path in sys.path], warm_up.__module__, warm_up.__name__, args, kwargs])
        with contextlib.suppress(OSError):
            subprocess.run([sys.executable, "-P", "-c", _CHILD, call], stdin=subprocess.DEVNULL, capture_output=True)
        warm_up(*args, **kwargs)  # whatever the child failed to do is done, or fails aloud, here

    return load
