"""Real numba kernels, compiled by child processes that each stop at a limit on their memory."""

import os
import subprocess
import sys

import pytest

from tests.support import ROOT

KERNELS = """
import os
import numba
from onboard.runtime import compiling

compiling.PIECE_BYTES = 1
with open(os.environ["STARTS"], "a") as starts:
    starts.write("*")

@numba.njit(cache=True)
def double(x):
    return 2 * x

@numba.njit(cache=True)
def quadruple(x):
    return double(double(x))

@numba.njit(cache=True)
def negate(x):
    return -x

@compiling.compiled_apart
def warm_up():
    assert negate(quadruple(1)) == -4
"""
SCRIPT = """
import logging, numba, kernels
logging.basicConfig(level=logging.INFO)
kernels.warm_up()
print(len(kernels.quadruple.stats.cache_hits), len(kernels.negate.stats.cache_hits), numba.njit(lambda x: x**0.5)(9.0))
"""


def run(folder, source):
    """Return the script's words and log, and how many children it started."""
    (folder / "kernels.py").write_text(source)
    paths = {
        "PYTHONPATH": f"{folder}{os.pathsep}{ROOT}",
        "NUMBA_CACHE_DIR": str(folder),
        "STARTS": str(folder / "starts"),
    }
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=os.environ | paths, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split(), done.stderr, len((folder / "starts").read_text()) - 1


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux says how much memory a process holds")
def test_each_child_goes_on_from_the_last_and_the_parent_can_still_compile(tmp_path):
    words, log, children = run(tmp_path, KERNELS)
    assert words == ["1", "1", "3.0"] and children == 2 and "compiled 3 kernels" in log


def test_a_cache_that_keeps_nothing_does_not_start_children_for_ever(tmp_path):
    words, _, children = run(tmp_path, KERNELS + "numba.core.caching.Cache.save_overload = lambda *_: None\n")
    assert words == ["0", "0", "3.0"] and children <= 2
