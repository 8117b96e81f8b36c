from contextlib import closing

import pytest

from hostlink.formats.board.lines import RESETS
from hostlink.report.results import ResultWriter
from onboard.field.gmrf.map import NARROWED
from tests.hostlink.dashboard.browser import Browser
from tests.hostlink.support import ODD_NAME, POSES, drive, field, pose, started_link


@pytest.fixture(scope="session")
def recording(tmp_path_factory):
    """A robot's state folder after two sessions. The first ends with a map that is 100 warmer than the last."""
    folder = tmp_path_factory.mktemp("robot")
    for numbers, offset in ((range(20), 100.0), (range(20, POSES), 0.0)):
        with closing(started_link(folder)) as link:
            drive(link, numbers, offset)
    return folder


@pytest.fixture(scope="session")
def result(tmp_path_factory):
    """A result folder of the same drive, whose truth lies 0.3 m east of every pose."""
    folder, poses = tmp_path_factory.mktemp("result"), [pose(number) for number in range(POSES)]
    truth = {"t": [p.time_s for p in poses], "x": [p.x_m + 0.3 for p in poses], "y": [p.y_m for p in poses]}
    with ResultWriter(folder, ODD_NAME) as writer:
        for number, estimate in enumerate(poses, 1):
            writer.add(estimate, number / 1000)
        writer.finish(field(), {ODD_NAME: 1234, "never": 0, NARROWED: 7, RESETS: 1}, [ODD_NAME], truth=truth)
    return folder


@pytest.fixture(scope="session")
def chromium():
    with Browser() as browser:
        yield browser


@pytest.fixture
def browser(chromium):
    chromium.screen(1280, 800)
    chromium.complaints()
    yield chromium
    chromium.get("about:blank")  # a page left open would keep asking for its data
