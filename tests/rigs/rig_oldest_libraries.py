"""The suite with numpy 1.24, scipy 1.10 and Pillow 9.4, as on Raspberry Pi OS Bookworm.

FIELDSLAP_RIG_TESTS gives pytest other arguments, such as one folder of tests.
"""

import os
import shlex
import subprocess
import sys

import pytest

from tests.rigs.workshop import bench, copy_sources, once, run
from tests.support import SHARED, require

OLDEST = {"numpy": "1.24.2", "scipy": "1.10.1", "pillow": "9.4.0"}


@pytest.mark.timeout(7200)
def test_the_suite_passes_with_bookworms_numpy_and_scipy():
    require(sys.version_info[:2] == (3, 11), "these libraries have no wheels for a Python after 3.11")
    folder = bench("oldest")
    python = once(folder / "venv", lambda venv: run(sys.executable, "-m", "venv", venv)) / "bin/python"
    sources = copy_sources(folder / "sources")
    (folder / SHARED.name).unlink(missing_ok=True)
    (folder / SHARED.name).symlink_to(SHARED)
    pins = [f"{name}=={version}" for name, version in OLDEST.items()]
    run(python, "-m", "pip", "install", "--editable", f"{sources}[test]", *pins)
    for name, version in OLDEST.items():
        assert run(python, "-c", f"import importlib.metadata as m; print(m.version('{name}'))").strip() == version
    print(run(python, "-c", "import numba; print('numba', numba.__version__)"), end="", flush=True)
    command = [python, "-m", "pytest", "-q", *shlex.split(os.environ.get("FIELDSLAP_RIG_TESTS", "-n 2"))]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    assert subprocess.run(command, cwd=sources, env=environment, check=False).returncode == 0
