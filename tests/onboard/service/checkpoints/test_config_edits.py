"""The map and the pose outlast an edit to the config, its undoing, and damage to every checkpoint."""

import cmath
import dataclasses
import errno
import math
import os
import shutil

import numpy as np
import pytest

from fieldslap.cli import main
from hostlink.formats.gps.fixes import local_metres
from hostlink.model.estimates import PoseState
from hostlink.model.events import Drive, Fix, Sample, Start
from hostlink.recording.reader import Recording
from onboard.config import load_config
from onboard.saved_map.file import MAP_NAME, read_map
from onboard.service.checkpoints import checkpointer, kept, pacing
from onboard.service.checkpoints.store import CheckpointStore
from onboard.service.console.commands import Console
from onboard.service.journal import Journal
from onboard.service.saved_maps.files import write_own_map
from onboard.sim.simulation import Scenario, Simulation
from tests.onboard.service.harness import RADIUS_M, TABLES, on_circle, temperature, wait_for

AREA = TABLES["area"]
EDITS = {
    "spacing": {"area": AREA | {"spacing": 0.3}},
    "bounds": {"area": AREA | {"x": [-2.0, 3.0]}},
    "no bounds": {"area": {"spacing": 0.25}},
    "field": {"field": {"hypotheses": [[0.8, 2.5], [1.5, 2.0]], "noise": 0.1}},
    "vectors": {"vectors": {"b": ["bx", "by"]}},
}


def saved_map(robot):
    return robot.loop.call(robot.engine.snapshot, 60).saved_map()


def ask(robot, *lines):
    console = Console(robot.loop, Journal())
    return "\n".join(text for line in lines for text in console.answer(line))


def assert_in_place(robot):
    pose = robot.engine.estimate
    assert (pose.x_m, pose.y_m) == pytest.approx(on_circle(robot.heading_rad), abs=0.05) and pose.mapping
    assert math.remainder(pose.heading_rad - robot.heading_rad, math.tau) == pytest.approx(0, abs=0.05)


def assert_maps_the_arc(robot, metres):
    """Against the true field, at the sites that the drive passed."""
    summary = robot.summary()
    mean, sd = (grid[summary.channels.index("temp")] for grid in (summary.mean, summary.sd))
    for x_m, y_m in map(on_circle, np.arange(0.3, metres - 0.3, 0.3) / RADIUS_M):
        row, column = np.abs(summary.y_m - y_m).argmin(), np.abs(summary.x_m - x_m).argmin()
        assert mean[row, column] == pytest.approx(temperature(summary.x_m[column], summary.y_m[row]), abs=0.6)
        assert sd[row, column] < 0.8


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_and_its_undoing_keep_every_sample_and_the_pose(start, edit):
    first = start()
    first.drive(2.5)
    count = saved_map(first).reading_counts()["temp"]
    first.stop()
    second = start(first, **EDITS[edit])
    assert saved_map(second).reading_counts()["temp"] == count and not second.loop.standing_warnings
    assert second.engine.estimate.var_x_m2 >= 0.99 * first.engine.estimate.var_x_m2
    assert_in_place(second)
    assert_maps_the_arc(second, 2.5)
    second.drive(2)
    second.stop()
    third = start(second)
    assert_in_place(third)
    assert_maps_the_arc(third, 4.5)
    third.stop()
    assert len(list(start(third).store.kept_folder.iterdir())) == 2  # a copy for each edit, and none for a restart


@pytest.mark.parametrize("edit", EDITS)
def test_a_recording_that_spans_an_edit_replays_to_the_robots_map(start, edit, tmp_path):
    first = start()
    first.drive(2.5)
    first.stop()
    second = start(first, **EDITS[edit])
    second.drive(2)
    own = saved_map(second)
    second.stop()
    assert main(["replay", str(tmp_path / "recording"), "--out", str(tmp_path / "out")]) == 0
    replayed = read_map(tmp_path / "out")
    assert (replayed.config.area, replayed.config.field) == (own.config.area, own.config.field)
    assert replayed.ground.samples.poses[-1] == pytest.approx(own.ground.samples.poses[-1], abs=0.25)
    assert replayed.ground.samples.poses[0, :2] == pytest.approx((0, 0), abs=0.25)


def test_a_start_that_fixes_are_yet_to_find_outlasts_a_restart_and_an_export(start, tmp_path):
    first = start(area={"spacing": 0.25})
    first.send(*first.drive_events(0.2))
    first.time_s += 1.0
    first.send(Sample(first.time_s, {}))
    first.stop()
    second = start(first, area={"spacing": 0.25})
    events = [Drive(second.time_s, 0.5)]
    for step in range(1, 60):  # it drives north, and not east
        events += [Fix(second.time_s + step / 5, 30.0, 40.0 + step / 10, 0.1), Sample(second.time_s + step / 5, {})]
    second.send(*events)
    live = second.engine.estimate
    assert (live.x_m, live.y_m, live.heading_rad) == pytest.approx((30.0, 45.9, math.pi / 2), abs=0.1)
    assert not second.engine.counts
    second.stop()
    assert main(["export", str(tmp_path / "recording"), "--out", str(tmp_path / "out"), "--format", "run"]) == 0
    assert load_config([tmp_path / "out/run-2/run.toml"]).start.unknown == ("position", "heading")


def test_an_edit_after_a_crash_keeps_the_tail_too(start, monkeypatch):
    monkeypatch.setattr(pacing, "SHORTEST_S", math.inf)
    monkeypatch.setattr(pacing, "LONGEST_S", math.inf)
    first = start()
    first.drive(1, then_park=False)
    ask(first, "save")
    first.send(*first.drive_events(3)[1:])
    first.park()
    first.crash()
    second = start(first, **EDITS["spacing"])
    assert_in_place(second)
    second.drive(1)
    second.crash()
    third = start(second)
    assert_in_place(third)
    assert_maps_the_arc(third, 5)


def test_an_edit_with_a_reboot_leaves_the_robot_lost_on_its_map_until_it_finds_itself(start, monkeypatch):
    first = start()
    first.drive(7)
    first.stop()
    monkeypatch.setattr(checkpointer, "boot_id", lambda: "another boot")
    second = start(first, **EDITS["spacing"])
    assert second.engine.estimate.state == PoseState.LOST
    second.drive(9)
    pose = second.engine.estimate
    assert pose.mapping and (pose.x_m, pose.y_m) == pytest.approx(on_circle(second.heading_rad), abs=0.15)


def test_a_full_disk_during_an_edit_costs_no_checkpoint(start, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    first = start()
    first.drive(3)
    first.stop()
    original = first.store.current()[0].read_bytes()
    monkeypatch.setattr(CheckpointStore, "keep", full)
    monkeypatch.setattr("onboard.service.checkpoints.store.LEAST_APPENDED_BYTES", 0)
    second = start(first, **EDITS["spacing"])
    assert_maps_the_arc(second, 3)
    for _ in range(8):
        ask(second, "save")
    assert original in [path.read_bytes() for path in second.store.kept_folder.iterdir()]


def test_channels_that_become_a_vector_are_turned_into_the_room_and_back(start):
    first, field, iron = start(), 20 + 5j, 7 - 3j
    events = [Drive(first.time_s, 0.5, 0.5 / RADIUS_M)]
    for step in range(1, 126):
        read = field * cmath.rect(1, -step * 0.05 / RADIUS_M) + iron
        events.append(Sample(first.time_s + step / 10, {"bx": read.real, "by": read.imag}))
    first.time_s += 12.5
    first.send(*events, Drive(first.time_s, 0.0))
    first.stop()
    raw = first.engine.snapshot().saved_map().ground.samples.values
    second = start(first, **EDITS["vectors"])
    ground = saved_map(second).ground
    np.testing.assert_allclose(ground.hard_irons, [[7, -3]], atol=0.5)
    room = ground.samples.room_values(second.engine.front_end.vectors)
    np.testing.assert_allclose(room, np.tile([20, 5], (len(raw), 1)), atol=1.0)
    second.stop()
    np.testing.assert_allclose(saved_map(start(second)).ground.samples.values, raw, atol=1e-6)


@pytest.mark.parametrize("command", ["replay", "refine"])
def test_a_recording_that_spans_a_new_origin_gives_one_map_with_the_cameras_exposure(start, command, tmp_path):
    tables = {"gps": {"source": "gpsd"}}
    first = start(area={"origin": [11.0, 48.0]}, **tables)
    first.drive(2)
    first.stop()
    second = start(first, area={"origin": [11.0001, 47.9999]}, camera={"exposure": 0.01}, **tables)
    second.drive(2)
    own = saved_map(second)
    second.stop()
    assert main([command, str(tmp_path / "recording"), "--out", str(tmp_path / "out")]) == 0
    made = read_map(tmp_path / "out")
    assert made.config.area.origin == (11.0001, 47.9999) and made.config.camera.exposure == 0.01
    assert made.ground.samples.poses[[0, -1], :2] == pytest.approx(own.ground.samples.poses[[0, -1], :2], abs=0.25)


def test_a_map_that_an_earlier_release_put_aside_is_named_after_an_edit(start):
    first = start()
    first.drive(1)
    first.stop()
    first.store.kept_folder.mkdir()
    shutil.copy(first.store.current()[0], first.store.kept_folder / "0001-unmatched-map.ckpt")
    assert "0001-unmatched-map.ckpt holds a map" in start(first, **EDITS["spacing"]).loop.standing_warnings[0]


def test_a_new_origin_moves_the_map_and_the_pose_of_a_robot_with_a_gps(start):
    old, new, tables = [11.0, 48.0], [11.0001, 47.9999], {"gps": {"source": "gpsd"}}
    first = start(area={"origin": old}, **tables)
    first.drive(2)
    places_m = saved_map(first).ground.samples.poses[:, :2]
    first.stop()
    second, step_m = start(first, area={"origin": new}, **tables), np.array(local_metres(old, new)[:2])
    assert step_m == pytest.approx((-7.46, 11.12), abs=0.01)
    np.testing.assert_allclose(saved_map(second).ground.samples.poses[:, :2], places_m + step_m, atol=1e-6)
    pose = second.engine.estimate
    assert (pose.x_m, pose.y_m) == pytest.approx(on_circle(second.heading_rad) + step_m, abs=0.05)
    second.stop()
    third = start(second, area={}, **tables)  # or the next fix would set another
    assert third.loop.origin.degrees == tuple(new) and third.engine.estimate.x_m == pytest.approx(pose.x_m, abs=1e-3)


class CameraDrive:
    def __init__(self, **changes):
        scenario = Scenario(seed=2, duration_s=12.0, size_m=(2.4, 2.4), spacing_m=0.2, frames=True, **changes)
        simulation = Simulation(scenario)
        self.events = list(simulation.events())
        self.tables = simulation.tables() | {"field": {}}
        self.calibrated = self.tables | {"mirror": self.tables["mirror"] | {"radii": [30.0, 50.0]}}

    def play(self, robot, from_s, to_s):
        base_s = robot.time_s - from_s
        events = [dataclasses.replace(e, time_s=base_s + e.time_s) for e in self.events if from_s <= e.time_s < to_s]
        robot.time_s = base_s + to_s
        robot.loop.call(lambda: [robot.loop.handle(event) for event in (*events, Drive(robot.time_s, 0.0))], 120)
        robot.wait(3, readings=False)
        return saved_map(robot).reading_counts()


@pytest.fixture(scope="module")
def camera_drive():
    return CameraDrive()


def test_a_new_mirror_sets_the_cameras_channels_aside_until_it_is_undone(start, camera_drive, tmp_path):
    first = start(**camera_drive.tables)
    before = camera_drive.play(first, 0, 8)
    first.stop()
    written = write_own_map(first.engine.snapshot(), first.store).read_bytes()
    board = next(name for name in before if not name.startswith("fft"))

    second = start(first, **camera_drive.calibrated)
    assert saved_map(second).reading_counts().get("fft1", 0) == 0 < before["fft1"]
    assert "fft1, fft2, fft3, fft4: mapped with another [mirror]" in second.loop.standing_warnings[0]
    assert second.engine.estimate.x_m == pytest.approx(first.engine.estimate.x_m, abs=1e-3)
    between = camera_drive.play(second, 8, 12)
    assert between[board] > before[board] and 0 < between["fft1"] < before["fft1"]
    second.stop()
    write_own_map(second.engine.snapshot(), second.store)
    assert [path.read_bytes() for path in second.store.kept_folder.glob("*.fsmap")] == [written]

    third = start(second, **camera_drive.tables)
    after = saved_map(third)
    assert (after.reading_counts()["fft1"], after.reading_counts()[board]) == (before["fft1"], between[board])
    assert len(after.ground.views.poses) == len(first.engine.snapshot().saved_map().ground.views.poses) > 0
    assert third.engine.estimate.x_m == pytest.approx(second.engine.estimate.x_m, abs=1e-3)
    ask(third, "reset map", "yes")
    third.stop()
    assert sum(saved_map(start(third, **camera_drive.calibrated)).reading_counts().values()) == 0


def test_fewer_features_keep_theirs_and_a_robot_with_only_a_camera_is_never_put_at_its_start(start, monkeypatch):
    drive = CameraDrive(fields=())
    first = start(**drive.tables)
    before = drive.play(first, 0, 6)
    first.stop()
    second = start(first, **drive.tables, features={"channels": ["fft3", "fft1"]})
    assert saved_map(second).reading_counts() == {"fft3": before["fft3"], "fft1": before["fft1"]}
    second.stop()
    monkeypatch.setattr(checkpointer, "boot_id", lambda: "another boot")
    third = start(second, **drive.calibrated)
    assert third.engine.estimate.var_x_m2 > 1 and not any(saved_map(third).reading_counts().values())
    drive.play(third, 6, 8)
    third.stop()
    fourth = start(third, **drive.tables)
    assert saved_map(fourth).reading_counts() == before and fourth.engine.estimate.state == PoseState.LOST


@pytest.mark.parametrize("harm", ["damaged", "damaged and edited", "deleted"])
def test_with_no_good_checkpoint_it_begins_lost_on_the_map_file_and_says_so(start, tmp_path, harm):
    first = start()
    first.drive(4)
    first.stop()
    count = read_map(write_own_map(first.engine.snapshot(), first.store)).reading_counts()
    for path in first.store.current():
        path.write_bytes(path.read_bytes()[:200])
    if harm == "deleted":
        shutil.rmtree(first.store.folder)
    second = start(first, **(EDITS["spacing"] if "edited" in harm else {}))
    assert second.engine.estimate.state == PoseState.LOST and saved_map(second).reading_counts() == count
    assert f"so the robot began on {tmp_path / MAP_NAME}" in ask(second, "status")
    assert_maps_the_arc(second, 4)
    second.stop()
    assert read_map(write_own_map(second.engine.snapshot(), second.store)).reading_counts() == count
    third = start(second)
    assert saved_map(third).reading_counts() == count and "began on" not in ask(third, "status")


def test_with_nothing_that_can_be_read_it_says_so_and_overwrites_nothing(start, tmp_path):
    first = start()
    first.drive(2)
    first.stop()
    for path in [*first.store.current(), tmp_path / MAP_NAME]:
        path.write_bytes(b"FSLAPSIT and then rubbish")
    second = start(first)
    assert "no checkpoint or map file could be read" in ask(second, "status")
    second.drive(1)
    ask(second, "save map")
    assert {path.suffix for path in second.store.kept_folder.iterdir()} == {".ckpt", ".fsmap"}


def test_the_map_file_is_replaced_by_more_of_the_same_map_and_kept_otherwise(start, tmp_path):
    robot = start()
    for _ in range(2):
        robot.drive(1)
        ask(robot, "save map")
    assert not robot.store.kept_folder.exists()
    first_site = (tmp_path / MAP_NAME).read_bytes()
    ask(robot, "reset map", "yes")
    robot.drive(4)
    ask(robot, "save map")
    assert [path.read_bytes() for path in robot.store.kept_folder.glob("*.fsmap")] == [first_site]


def test_a_chosen_checkpoint_does_not_bring_back_its_old_pose(start):
    first = start()
    first.drive(3)
    ask(first, "save")
    chosen = first.store.current()[0].read_bytes()
    first.drive(2)
    first.stop()
    (first.store.folder / "restore.ckpt").write_bytes(chosen)
    assert start(first).engine.estimate.state == PoseState.LOST


def test_a_recording_that_begins_on_a_resumed_pose_states_it(start, tmp_path):
    first = start()
    first.drive(2)
    first.stop()
    shutil.rmtree(tmp_path / "recording")
    start(first).stop()
    _, placed, *_ = Recording(tmp_path).events()
    assert isinstance(placed, Start) and (placed.x_m, placed.y_m) == pytest.approx(on_circle(2.0), abs=0.05)


def test_status_names_the_kept_maps_and_warns_before_they_fill_the_disk(start, monkeypatch):
    robot = start()
    robot.drive(1)
    assert "kept" not in ask(robot, "status").replace(str(robot.store.state_dir), "")
    ask(robot, "reset map", "yes")
    assert f"kept       {robot.store.kept_folder} holds" in ask(robot, "status")
    assert "no longer need" not in ask(robot, "status")
    usage = shutil.disk_usage(robot.store.folder)._replace(free=5 * robot.store.kept_usage.size_bytes)
    monkeypatch.setattr(kept.shutil, "disk_usage", lambda _: usage)
    ask(robot, "save")
    wait_for(lambda: "delete those that you no longer need" in ask(robot, "status"), "the warning", 10)
