import contextlib
import shutil

import pytest

from tests.release.support import V1


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture(autouse=True)
def released_host_keys(tmp_path, monkeypatch):
    """The user's own pairings are neither read nor changed."""
    monkeypatch.setenv("XDG_CONFIG_HOME", str(shutil.copytree(V1 / "host", tmp_path / "host")))
