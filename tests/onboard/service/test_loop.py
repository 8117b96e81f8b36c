import errno
import math
import os
import threading
import time

import numpy as np
import pytest

from hostlink.link.host.client import RobotClient
from hostlink.model.estimates import PoseState
from hostlink.model.events import Drive, Frame, Sample
from hostlink.recording.reader import Recording
from onboard.engine.step import Engine
from onboard.service.checkpoints import checkpointer
from onboard.service.console.commands import Console
from onboard.service.inbox import FRAMES_SHED
from onboard.service.journal import Journal
from tests.onboard.service.harness import wait_for


def assert_same_map(summary, before):
    assert summary.channels == before.channels == ("temp",) and np.ptp(before.mean) > 1
    np.testing.assert_allclose(summary.mean, before.mean, atol=1e-6)
    np.testing.assert_allclose(summary.sd, before.sd, atol=1e-6)


def position(estimate):
    return estimate.x_m, estimate.y_m


def test_a_restart_resumes_the_map_and_the_pose(start_robot):
    first = start_robot()
    first.drive(4)
    before, pose = first.summary(), first.engine.estimate
    first.stop()
    second = start_robot()
    assert_same_map(second.summary(), before)
    assert position(second.engine.estimate) == pytest.approx(position(pose), abs=1e-6)
    assert second.engine.estimate.var_x_m2 == pytest.approx(pose.var_x_m2, rel=0.1)


def test_a_reboot_keeps_the_map_and_widens_the_pose(start_robot, monkeypatch):
    first = start_robot()
    first.drive(4)
    first.stop()
    monkeypatch.setattr(checkpointer, "boot_id", lambda: "another boot")
    second = start_robot()
    pose, summary = second.engine.estimate, second.summary()
    assert position(pose) == pytest.approx(position(first.engine.estimate), abs=1e-3)
    assert pose.var_x_m2 > 100 * first.engine.estimate.var_x_m2
    assert summary.sd.min() < 0.5 and summary.channels == ("temp",)
    assert pose.state == PoseState.LOST and not pose.mapping


def test_a_replay_of_the_recording_agrees_with_the_robot_across_a_reboot(start_robot, monkeypatch, tmp_path):
    first = start_robot()
    first.drive(7)
    first.stop()
    monkeypatch.setattr(checkpointer, "boot_id", lambda: "another boot")
    second = start_robot()
    second.heading_rad = first.heading_rad
    second.drive(5)
    second.stop()
    replayed, states = Engine(second.loop.config), set()
    for event in Recording(tmp_path).events():
        if estimate := replayed.step(event):
            states.add(estimate.state)
    assert PoseState.LOST in states and replayed.estimate.state == second.engine.estimate.state != PoseState.LOST
    assert position(replayed.estimate) == pytest.approx(position(second.engine.estimate), abs=1e-3)


def test_a_robot_that_always_boots_on_its_start_mark_keeps_its_map_and_is_not_lost(start_robot, monkeypatch):
    first = start_robot()
    first.drive(4)
    first.stop()
    monkeypatch.setattr(checkpointer, "boot_id", lambda: "another boot")
    second = start_robot(state={"after_reboot": "start"})
    assert position(second.engine.estimate) == (0, 0) and second.engine.estimate.mapping
    assert_same_map(second.summary(), first.engine.snapshot().summary())


def test_a_robot_that_was_driving_when_it_stopped_is_less_sure_by_the_distance_missed(start_robot):
    first = start_robot()
    first.drive(2, then_park=False)
    first.stop()
    time.sleep(0.4)
    second = start_robot()
    pose = second.engine.estimate
    assert math.sqrt(pose.var_x_m2) > 0.19
    second.wait(2, readings=False)
    assert position(second.engine.estimate) == pytest.approx(position(pose), abs=1e-3)  # the old command has ended


def test_the_pose_is_resumed_even_where_it_moved_without_changing_the_map(start_robot):
    first = start_robot()
    first.drive(2, readings=False)
    first.stop()
    assert position(start_robot().engine.estimate) == pytest.approx(position(first.engine.estimate), abs=0.011)


def test_an_edited_start_moves_the_robot_and_keeps_the_map(start_robot):
    first = start_robot()
    first.drive(4)
    first.stop()
    second = start_robot(start={"x": 1.0, "y": 2.0})
    assert position(second.engine.estimate) == (1.0, 2.0) and second.summary().channels == ("temp",)


def test_checkpoints_follow_a_changing_map_and_cease_while_the_robot_is_parked(start_robot):
    robot = start_robot()
    for _ in range(2):
        written = robot.store.bytes_written
        robot.drive(3)
        wait_for(lambda: robot.store.bytes_written > written, "a checkpoint")  # noqa: B023
    robot.wait(5)
    assert "saved in" in Console(robot.loop, Journal()).answer("save")[0]
    written = robot.store.bytes_written
    for _ in range(5):
        robot.wait(10)
        time.sleep(0.1)
    assert robot.store.bytes_written == written
    robot.stop()
    assert robot.store.bytes_written == written + (robot.store.folder / "pose.json").stat().st_size


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_failing_disk_gives_a_warning_and_the_map_is_saved_once_it_mends(start_robot, monkeypatch, code):
    def fail(_):
        raise OSError(code, os.strerror(code))

    robot = start_robot(state={})
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fail)
        robot.drive(3)
        warning = f"{os.strerror(code)}; the map is only in memory"
        wait_for(lambda: any(warning in text for text in robot.loop.health.warnings), "the warning")
        assert any(warning in text for text in robot.loop.health.faults)
        robot.drive(1)
        assert not robot.store.current()
    wait_for(lambda: robot.store.current() and not robot.loop.checkpointer.warnings(), "recovery", timeout_s=5)


def test_neither_a_stuck_disk_nor_a_stuck_summary_stalls_the_loop(start_robot, monkeypatch):
    robot, freed, stuck = start_robot(), threading.Event(), []

    def hang(original):
        def hung(*arguments):
            stuck.append(original)
            freed.wait()
            return original(*arguments)

        return hung

    monkeypatch.setattr(robot.store, "save", hang(robot.store.save))
    monkeypatch.setattr(robot.link, "publish_map", hang(robot.link.publish_map))
    try:
        robot.drive(3)
        wait_for(lambda: len(stuck) == 2, "both jobs to hang")
        robot.drive(3)
        assert robot.engine.estimate.time_s == pytest.approx(robot.time_s)
    finally:
        freed.set()
    wait_for(robot.store.current, "recovery", timeout_s=5)


def test_overload_sheds_and_counts_frames_but_no_command_and_ends_with_its_cause(start_robot, monkeypatch, tmp_path):
    robot, stepped, frame_cost_s = start_robot(), [], [0.1]
    step = robot.engine.step

    def slow_step(event):
        stepped.append(event)
        time.sleep(frame_cost_s[0] * isinstance(event, Frame))
        return step(event)

    monkeypatch.setattr(robot.engine, "step", slow_step)
    commands = [Drive(robot.time_s + number / 100, number / 1000) for number in range(60)]
    for command in commands:
        robot.loop.inbox.put(command)
        robot.loop.inbox.put(Frame(command.time_s, b"not a picture"))
        time.sleep(0.005)
    robot.settle()
    shed = robot.loop.inbox.counts[FRAMES_SHED]
    assert shed > 0 and shed + sum(isinstance(event, Frame) for event in stepped) == 60
    assert [event for event in stepped if isinstance(event, Drive)] == commands
    wait_for(lambda: robot.loop.health.counts.get(FRAMES_SHED) == shed, "the count in the health report")
    frame_cost_s[0] = 0.0
    robot.send(Frame(robot.time_s + 1, b"not a picture"))
    assert robot.loop.inbox.counts[FRAMES_SHED] == shed
    robot.stop()
    recorded = [event for event in Recording(tmp_path).events() if isinstance(event, Drive | Frame)]
    assert recorded == [event for event in stepped if isinstance(event, Drive | Frame)]


def test_the_watchdog_is_fed_only_while_the_loop_turns(start_robot, monkeypatch):
    robot, beats, entered, freed = start_robot(), [], threading.Event(), threading.Event()
    monkeypatch.setattr(robot.loop.notifier, "feed_watchdog", beats.append)
    monkeypatch.setattr(robot.engine, "step", lambda _: (entered.set(), freed.wait(), None)[-1])
    wait_for(lambda: beats, "a beat")
    robot.loop.inbox.put(Sample(robot.time_s + 1, {}))
    entered.wait()
    count = len(beats)
    time.sleep(0.3)
    stuck_count = len(beats)
    freed.set()
    assert stuck_count == count
    wait_for(lambda: len(beats) > count, "recovery", timeout_s=5)


def test_a_host_that_comes_late_gets_the_pose_the_map_and_the_health(start_robot):
    robot = start_robot()
    robot.drive(4)
    with RobotClient(robot.link.endpoint) as host:
        wait_for(
            lambda: host.state.pose and host.state.map and host.state.map.channels and "timing" in host.state.health,
            "a report",
        )
        assert position(host.state.pose) == pytest.approx(position(robot.engine.estimate), abs=1e-5)
