"""Imports run one way, and the commands that need no kernels do not wait for numba."""

import ast
import subprocess
import sys

import pytest

import fieldslap
from fieldslap.cli import COMMANDS
from tests.support import ROOT

ORDER = ("hostlink", "onboard", "calibration", "fieldslap", "tests")


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield node.module.split(".")[0]


def loaded_by(code):
    script = f"import sys\n{code}\nprint(*sys.modules, file=sys.stderr)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT, check=True)
    return set(done.stderr.split())


@pytest.mark.parametrize("package", ORDER[:-1])
def test_imports_run_one_way(package):
    forbidden = {*ORDER[ORDER.index(package) + 1 :], *["numba"] * (package == "hostlink")}
    found = {(path.name, name) for path in (ROOT / package).rglob("*.py") for name in forbidden & set(imported(path))}
    assert not found


def test_no_help_loads_numba_or_matplotlib():
    code = f"""
import contextlib
from fieldslap.cli import main
for words in [[], *([name] for name in {list(COMMANDS)})]:
    with contextlib.suppress(SystemExit):
        main([*words, "--help"])
"""
    loaded = loaded_by(code)
    assert {module for module, _ in COMMANDS.values()} <= loaded
    assert not loaded & {"numba", "matplotlib", "picamera2"}


def test_the_robots_loop_loads_nothing_of_the_hosts():
    loaded = loaded_by("import onboard.service.startup, onboard.engine")
    assert not loaded & {"matplotlib", "calibration", "picamera2"}


def test_every_public_name_loads():
    assert all(getattr(fieldslap, name).__name__ == name for name in fieldslap.__all__)
    assert not hasattr(fieldslap, "Engine")
