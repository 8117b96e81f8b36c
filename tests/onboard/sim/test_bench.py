"""`fieldslap bench`, and compiling in a child process."""

import os
import re
import subprocess
import sys

import pytest

from tests.support import ROOT, fieldslap

KERNELS = """
import numba
from onboard.runtime.compiling import compiled_apart

@numba.njit(cache=True)
def double(x):
    return 2 * x

@compiled_apart
def warm_up(value):
    assert double(value) == 2 * value
"""


def test_bench_measures_the_configs_map_and_gives_a_verdict(tmp_path):
    config = tmp_path / "robot.toml"
    config.write_text("[area]\nx = [0, 2.4]\ny = [0, 1.1]\nspacing = 0.1\n[camera]\nsource = 'none'\n")
    done = fieldslap("bench", "--config", config)
    assert done.returncode == 0, done.stderr
    mean_ms, slow_ms, rate_hz = re.search(r"25 x 12 .* MB +(\S+) ms +(\S+) ms .* s +(\S+)\n", done.stdout).groups()
    assert 0 < float(mean_ms) <= float(slow_ms)
    assert float(rate_hz) <= 1000 / (float(slow_ms) - 0.05) + 1
    assert re.search(r"sustain.*\n.*memory hold at most (\d+) x \1 sites", done.stdout)


@pytest.mark.parametrize("options", [["--sides", "3"], ["--no-camera", "--channels", "0"]], ids=" ".join)
def test_bench_refuses_what_it_cannot_measure(options):
    done = fieldslap("bench", *options)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert options[-2] in done.stderr


@pytest.mark.parametrize(("python", "compiled_here"), [(sys.executable, 0), ("/no/such/python", 1)])
def test_a_child_compiles_the_kernels_unless_it_cannot(tmp_path, python, compiled_here):
    (tmp_path / "some_kernels.py").write_text(KERNELS)
    script = f"import sys, some_kernels as k; sys.executable = {python!r}; k.warm_up(2)"
    script += "; print(len(k.double.stats.cache_hits))"
    environment = os.environ | {"PYTHONPATH": f"{tmp_path}:{ROOT}", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True)
    assert int(done.stdout) == 1 - compiled_here
