import os
import signal
import uuid
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from tests import tiers
from tests.support import SHARED, require

# A shell's `&` ignores Ctrl-C, and the commands that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)  # before `-m` chooses
def pytest_collection_modifyitems(items):
    for item in items:
        if tiers.is_slow(item.nodeid, item.fixturenames):
            item.add_marker("slow")


def pytest_terminal_summary(terminalreporter):
    if skipped := terminalreporter.stats.get("skipped"):
        terminalreporter.write_line(
            tiers.skip_summary([each.longrepr[2].removeprefix("Skipped: ") for each in skipped])
        )


@pytest.fixture(scope="session", autouse=True)
def _state_home_of_the_suite(tmp_path_factory):
    """A robot with no `[state] dir` must not write to the real home folder, even from a fixture of a wide scope."""
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state-home"))


@pytest.fixture(autouse=True)
def state_home(_state_home_of_the_suite, monkeypatch):
    """Each test has its own, so that none resumes another's map. Only a robot creates it."""
    path = Path(os.environ["XDG_STATE_HOME"]) / uuid.uuid4().hex[:8]
    monkeypatch.setenv("XDG_STATE_HOME", str(path))
    return path


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real recordings, which is not part of the repository."""
    require((SHARED / "data").is_dir(), "the real recordings are not in ../shared/data")
    return SHARED / "data"
