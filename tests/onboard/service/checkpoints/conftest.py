import pytest


@pytest.fixture
def start(start_robot):
    """`after` goes on where that robot stopped."""

    def start(after=None, **tables):
        robot = start_robot(**({"state": {}, "time_s": after and after.time_s} | tables))
        robot.heading_rad = after.heading_rad if after else 0.0
        return robot

    return start
