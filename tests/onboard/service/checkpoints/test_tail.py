"""A start replays what was recorded after the last checkpoint."""

import errno
import math
import os
import shutil

import numpy as np
import pytest

from hostlink.model.estimates import PoseState
from hostlink.model.events import Drive, ResetMap, Sample, Ticks
from hostlink.recording.reader import Recording
from hostlink.recording.segments import Mark
from onboard.engine.step import Engine
from onboard.service.checkpoints import checkpointer, pacing, replay_guard, resume
from onboard.service.checkpoints import store as store_module
from onboard.service.checkpoints.pacing import Pacer
from onboard.service.checkpoints.replay_guard import ReplayGuard
from onboard.service.console.commands import Console
from onboard.service.journal import Journal
from tests.onboard.service.harness import TABLES, wait_for

POISON = Sample(0.0, {"temp": 666.0})


@pytest.fixture
def start(start, monkeypatch):
    """At the default interval, with no checkpoint due but the first."""
    monkeypatch.setattr(pacing, "SHORTEST_S", math.inf)
    monkeypatch.setattr(pacing, "LONGEST_S", math.inf)
    return start


def save(robot):
    assert "saved in" in Console(robot.loop, Journal()).answer("save")[0]


def crashed_with_a_tail(start, **tables):
    """Saved under way, after 1 m of 4."""
    robot = start(**tables)
    robot.drive(1, then_park=False)
    save(robot)
    written = robot.store.bytes_written
    robot.send(*(robot.drive_events(3)[1:]))  # the command in force is from before the checkpoint
    robot.park()
    robot.crash()
    assert robot.store.bytes_written == written
    return robot


def assert_resumed(robot, crashed):
    now, before = robot.summary(), crashed.engine.snapshot().summary()
    assert np.ptp(before.mean) > 1
    # Not exact: a restored engine begins a new sample at the checkpoint, so later ones average other readings.
    assert np.max(np.abs(now.mean - before.mean) / before.sd) < 0.5
    assert now.sd.mean() == pytest.approx(before.sd.mean(), rel=0.02)
    pose, was = robot.engine.estimate, crashed.engine.estimate
    assert (pose.x_m, pose.y_m) == pytest.approx((was.x_m, was.y_m), abs=0.01) and pose.state != PoseState.LOST


def test_the_tail_brings_back_the_map_and_pose_and_is_not_recorded_twice(start, tmp_path):
    first = crashed_with_a_tail(start)
    readings = [event for event in Recording(tmp_path).events() if isinstance(event, Sample) and event.values]
    poses = len(list(Recording(tmp_path).poses()))
    second = start(first)
    assert_resumed(second, first)
    second.stop()
    assert [event for event in Recording(tmp_path).events() if isinstance(event, Sample) and event.values] == readings
    assert len(list(Recording(tmp_path).poses())) - poses < 10


def test_several_crashes_with_no_checkpoint_between_lose_nothing(start):
    robot = crashed_with_a_tail(start)
    for metres in (1, 0, 1.5):
        robot = start(robot)
        robot.drive(metres)
        robot.crash()
        assert robot.store.bytes_written == 0
    assert_resumed(start(robot), robot)


def test_after_a_reboot_the_tail_is_mapped_though_the_clock_has_begun_again(start, monkeypatch):
    first = crashed_with_a_tail(start)
    monkeypatch.setattr(checkpointer, "boot_id", lambda: "another boot")
    second = start(first, time_s=first.time_s - 5000)
    assert second.engine.estimate.state == PoseState.LOST and second.engine.estimate.time_s == second.time_s
    np.testing.assert_allclose(second.summary().mean, first.engine.snapshot().summary().mean, atol=0.1)
    Console(second.loop, Journal()).answer("set pose 0.5 0.5 0")
    second.send(Drive(second.time_s, 0.2), Drive(second.time_s + 2, 0.0))
    second.wait(5, readings=False)
    second.crash()
    third = start(second).engine.estimate
    assert (third.x_m, third.y_m) == pytest.approx((0.9, 0.5), abs=0.01) and third.state != PoseState.LOST


def test_the_tail_is_replayed_under_the_config_that_it_was_recorded_with(start):
    first = crashed_with_a_tail(start, motion=TABLES["motion"] | {"lag": 0.25})
    assert_resumed(start(first, motion=TABLES["motion"] | {"speed_gain": 0.5}), first)


def test_encoder_ticks_go_on_across_the_checkpoint(start):
    wheels = {"track": 0.2, "diameters": [1 / math.pi] * 2, "ticks_per_turn": 1000}
    first = start(wheels=wheels)
    for step in range(13):
        first.send(Ticks(first.time_s + step / 2, 100 * min(step, 8), 100 * min(step, 8)))
        first.send(Sample(first.time_s + step / 2, {"temp": 20.0 + step / 10}))
        if step == 3:
            save(first)
    first.time_s += 6
    first.crash()
    assert start(first, wheels=wheels).engine.estimate.x_m == pytest.approx(0.8, abs=0.005)


def test_a_chosen_checkpoint_comes_back_without_its_tail(start):
    first = start()
    first.drive(3)
    save(first)
    chosen = first.store.current()[0].read_bytes()
    before = first.summary()
    first.send(ResetMap(first.time_s))
    first.crash()
    (first.store.folder / "restore.ckpt").write_bytes(chosen)
    start(first).crash()
    np.testing.assert_allclose(start(first).summary().mean, before.mean)


@pytest.mark.parametrize("harm", ["cut", "pruned", "absent"])
def test_a_harmed_tail_leaves_the_checkpoint_and_no_false_pose(start, tmp_path, harm):
    first = start(link=TABLES["link"] | {"ring_mb": 0.1 if harm == "pruned" else 10})
    first.drive(2, then_park=False)
    save(first)
    saved = first.summary()
    first.loop.checkpointer.save_if_due = lambda _: None
    first.drive(8)
    first.crash()
    paths = sorted((tmp_path / "recording").glob("inputs-*.mcap"))
    if harm == "cut":
        os.truncate(paths[-1], paths[-1].stat().st_size // 2)
    elif harm == "pruned":
        assert len(paths) > 1
        paths[0].unlink()
    else:
        shutil.rmtree(tmp_path / "recording")
    second = start(first, time_s=first.time_s + 5)
    assert np.mean(second.summary().sd) < 1.01 * np.mean(saved.sd)
    assert math.sqrt(second.engine.estimate.var_x_m2) > 1
    assert second.store.counts[resume.TAILS_CUT] == (harm == "pruned")


def test_an_input_that_the_engine_raises_on_is_skipped(start, monkeypatch):
    first = start()
    first.drive(1, then_park=False)
    save(first)
    first.drive(1, then_park=False)
    first.loop.call(lambda: first.link.record(POISON))
    first.drive(2)
    first.crash()
    step = Engine.step

    def fragile_step(engine, event):
        if event == POISON:
            engine.maps.reset()
            raise FloatingPointError
        return step(engine, event)

    monkeypatch.setattr(Engine, "step", fragile_step)
    second = start(first)
    assert_resumed(second, first)
    assert second.store.counts[resume.SKIPPED] == 1
    wait_for(lambda: second.store.bytes_written, "a checkpoint past it")


def dying_at(path, index):
    """The guard of the start after one that died with this input in hand."""
    guard = ReplayGuard(path, Mark("run", 7))
    with guard.watching():
        guard.take(index)
        left = path.read_bytes()
    path.write_bytes(left)
    return ReplayGuard(path, Mark("run", 7))


def test_kills_during_the_replay_cost_nothing_but_two_deaths_at_one_input_skip_it(tmp_path):
    path = tmp_path / "guard"
    for index in (5, 90, 31):
        guard = dying_at(path, index)
        assert (guard.skipped, guard.limit) == ([], None)
    guard = dying_at(path, 31)
    assert (guard.skipped, guard.limit) == ([31], None)
    assert ReplayGuard(path, Mark("run", 8)).skipped == []
    for index in range(replay_guard.MAX_CRASHES - 4):
        guard = dying_at(path, index)
    assert guard.limit == 0


def test_a_recording_that_drops_an_input_brings_a_checkpoint_forward(start):
    robot = start(state={"checkpoint_interval": 1.0})
    robot.drive(1)
    save(robot)
    written = robot.store.bytes_written
    robot.drive(1)
    robot.loop.call(lambda: robot.link.record(Sample(robot.time_s, {"x" * (5 << 20): 1.0})))
    wait_for(lambda: robot.store.bytes_written > written, "a checkpoint", timeout_s=10)


def test_a_long_halt_is_not_replayed(start, monkeypatch):
    monkeypatch.setattr(checkpointer, "BOOKMARK_EVERY_S", 0.0)
    first = start(state={"checkpoint_interval": 0.1})
    first.drive(3)
    save(first)
    first.wait(30)
    wait_for(lambda: (note := first.store.load_pose()) and note.bookmark.time_s == first.time_s, "a bookmark")
    first.crash()
    stepped, step = [], Engine.step
    monkeypatch.setattr(Engine, "step", lambda engine, event: stepped.append(event) or step(engine, event))
    assert_resumed(start(first), first)
    assert len(stepped) < 10


def test_on_a_full_disk_the_robot_says_so_and_keeps_its_pose_even_over_a_restart(start, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    first = start(state={"checkpoint_interval": 0.1})
    first.drive(1)
    save(first)
    first.stop()
    monkeypatch.setattr(store_module, "write_atomically", full)
    monkeypatch.setattr("hostlink.recording.streams.SegmentWriter", full)
    second = start(first, state={"checkpoint_interval": 0.1})
    second.drive(2)
    wait_for(lambda: any("the disk is full" in text for text in second.loop.health.warnings), "the warning")
    second.stop()
    was, pose = second.engine.estimate, start(second).engine.estimate
    assert was.y_m > 1.9 and (pose.x_m, pose.y_m) == pytest.approx((was.x_m, was.y_m), abs=0.01)


@pytest.mark.parametrize("size_bytes", [1e3, 7e5, 5e6, 5e7])
def test_checkpoints_keep_to_the_budget_unless_the_longest_interval_forbids(size_bytes):
    pacer, times_s = Pacer(), []
    for now_s in range(36_000):
        if pacer.is_due(now_s, int(len(times_s) * size_bytes)):
            pacer.saved(now_s)
            times_s.append(now_s)
    expected_s = np.clip(size_bytes / pacing.BUDGET_BYTES_S, pacing.SHORTEST_S, pacing.LONGEST_S)
    np.testing.assert_allclose(np.diff(times_s), expected_s, atol=2)
