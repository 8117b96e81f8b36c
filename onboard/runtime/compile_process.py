"""Filling numba's cache from a series of child processes. This module does not import numba.

The compiler never gives memory back, so each child stops at a limit and the next goes on from the cache.
"""

import contextlib
import json
import logging
import os
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from typing import Any

log = logging.getLogger(__name__)

UNFINISHED = 75  # The exit code of a child that has stopped at its limit.
PROGRESS_EVERY_S = 10.0

_CHILD = """
import json, os, sys
os.environ["NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING"] = "1"  # Typing raises and drops thousands of errors.
sys.path[:], *call = json.loads(sys.argv[1])
from onboard.runtime.compiling import compile_a_piece
compile_a_piece(*call)
"""


def compile_in_pieces(module: str, function: str, args: Sequence[Any], kwargs: Mapping[str, Any]) -> None:
    """Compile the kernels that a function calls. If that fails, the caller meets the fault when it calls them."""
    call = json.dumps([[os.fspath(path) for path in sys.path], module, function, args, kwargs])
    command, compiled = [sys.executable, "-P", "-c", _CHILD, call], set[bytes]()
    began_s = logged_s = time.monotonic()
    while True:
        before = len(compiled)
        try:
            child = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
            )
        except OSError:
            return
        with child, contextlib.ExitStack() as stack:
            stack.callback(child.kill)  # A signal that stops this process must not wait for the compiler.
            for kernel in child.stdout or ():
                if not compiled:
                    log.info("compiling kernels, which is done once and may take some minutes on a small computer")
                compiled.add(kernel)
                if (now_s := time.monotonic()) - logged_s >= PROGRESS_EVERY_S:
                    logged_s = now_s
                    log.info("compiling: %d kernels in %.0f s so far", len(compiled), now_s - began_s)
            child.wait()
            stack.pop_all()
        # A child that only repeats the last one's work cannot write to the cache.
        if child.returncode != UNFINISHED or len(compiled) == before:
            break
    if compiled:
        log.info("compiled %d kernels in %.0f s", len(compiled), time.monotonic() - began_s)
