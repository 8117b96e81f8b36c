"""The processor time and peak memory of whole processes, for any checkout of the project. It needs Linux."""

import contextlib
import os
import re
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from tests.release.support import environment
from tests.support import FIELDSLAP, ROOT

# A child's peak starts at that of the process that forked it, so a small one must stand between.
MEASURE = """
import os, subprocess, sys
child = subprocess.Popen(sys.argv[1:], stdout=sys.stderr)
_, status, usage = os.wait4(child.pid, 0)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6, os.waitstatus_to_exitcode(status))
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float


class Work(NamedTuple):
    """A job whose input is ready. Each function takes a checkout and an empty folder, and returns a Cost.

    A peer runs after today's code, and is given that run's folder.
    """

    measure: Callable
    peers: dict = {}  # noqa: RUF012 (never changed)


def variables(code):
    """For a process that imports that checkout, whatever the working folder, and keeps its kernels there."""
    return environment(code) | {"PYTHONSAFEPATH": "1", "NUMBA_CACHE_DIR": ""}


def process_cost(words, code=ROOT, exits=(0,), stdin=b"", cwd=None, **more_variables):
    command = [sys.executable, "-c", MEASURE, *map(str, words)]
    env = variables(code) | more_variables
    done = subprocess.run(command, env=env, cwd=cwd, input=stdin, capture_output=True, check=True)
    seconds, peak_mb, exit_code = map(float, done.stdout.split())
    if exit_code not in exits:
        raise ChildProcessError(f"exit {exit_code:g}: {done.stderr.decode(errors='replace')[-1000:].strip()}")
    return Cost(seconds, peak_mb)


def program(*words, **options):
    """A function for Work. The process runs in the folder, so relative paths and any keys stay in it."""
    return lambda code, folder: process_cost(words, code, cwd=folder, XDG_CONFIG_HOME=str(folder), **options)


def command(*words, **options):
    return program(*FIELDSLAP, *words, **options)


def megabytes(pid, key):
    """A size from a running process's status, or 0 if it has just ended."""
    with contextlib.suppress(OSError, TypeError):
        return int(re.search(rf"{key}:\s+(\d+) kB", Path(f"/proc/{pid}/status").read_text())[1]) * 1024 / 1e6
    return 0.0


def cost_so_far(pid):
    """Of a running process. The time includes that of its children that have ended."""
    ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:15]
    return Cost(sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK"), megabytes(pid, "VmHWM"))


def family(pid):
    with contextlib.suppress(OSError):
        yield pid
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            for child in children.read_text().split():
                yield from family(int(child))
