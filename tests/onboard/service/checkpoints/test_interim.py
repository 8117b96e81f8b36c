"""Poses are published while a long tail is replayed, and the real engine then takes over in time order."""

import threading
import time

import numpy as np
import pytest

from hostlink.model.estimates import PoseState
from hostlink.model.events import Drive, Sample
from hostlink.recording.reader import Recording
from onboard.engine.step import Engine
from onboard.service.checkpoints import checkpointer
from onboard.service.loop import LiveLoop
from tests.onboard.service.checkpoints.test_tail import crashed_with_a_tail, start  # noqa: F401 (a fixture)
from tests.onboard.service.harness import wait_for

SPEED_M_S = 0.3


@pytest.mark.parametrize("rebooted", [False, True])
def test_poses_follow_the_wheels_while_the_tail_is_replayed(start, monkeypatch, tmp_path, rebooted):  # noqa: F811
    was = crashed_with_a_tail(start, time_s=time.monotonic() - 30).engine.estimate
    begin, step, loops, interim = LiveLoop.begin, Engine.step, [], []

    def driving_begin(loop, time_s):
        loops.append(loop)
        loop.inbox.put(Drive(time_s, SPEED_M_S))
        begin(loop, time_s)

    def slow_step(engine, event):
        """The tail is held up until there have been enough poses."""
        poses = loops[0].checkpointer.interim
        if engine is loops[0].engine and isinstance(event, Sample) and event.values and len(interim) < 6:
            threading.Event().wait(0.11)
            interim.extend([poses.estimate] if poses.estimate else [])
        return step(engine, event)

    monkeypatch.setattr(LiveLoop, "begin", driving_begin)
    monkeypatch.setattr(Engine, "step", slow_step)
    if rebooted:
        monkeypatch.setattr(checkpointer, "boot_id", lambda: "another boot")
    robot = start(time_s=(began_s := time.monotonic()))
    wait_for(lambda: not robot.loop.checkpointer.interim.is_active, "the real engine to take over")
    robot.stop()

    assert len(interim) == 6
    for pose in interim:
        ahead_m = SPEED_M_S * (pose.time_s - began_s) * np.array([np.cos(was.heading_rad), np.sin(was.heading_rad)])
        assert (pose.x_m - was.x_m, pose.y_m - was.y_m) == pytest.approx(tuple(ahead_m), abs=0.01)
        assert pose.var_x_m2 >= was.var_x_m2 and not pose.mapping and (pose.state == PoseState.LOST) == rebooted
    recording = Recording(tmp_path)
    recorded = list(recording.estimates())
    assert sum(not pose.mapping for pose in recorded) >= 6 and not any("order" in cause for cause in recording.counts)
    assert rebooted or recorded[-1].state != PoseState.LOST
