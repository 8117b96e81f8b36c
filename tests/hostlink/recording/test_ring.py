"""What a full ring gives up first, and where a replay of what is left begins."""

import math
import os

import pytest
from mcap.reader import make_reader

from fieldslap.cli import main
from hostlink.model.estimates import Estimate, PoseState
from hostlink.model.events import Carried, Drive, Frame, Sample, Session, Start
from hostlink.recording import recorder, records, streams
from hostlink.recording.reader import OVERWRITTEN_FRAMES, Recording
from hostlink.recording.segments import Origin, Record
from hostlink.recording.streams import Position, Stream
from tests.hostlink.link.support import CONFIG, Robot

ORIGIN = Origin("log", 1)
RING_BYTES = 400_000


def true_pose(time_s):
    """Round a circle of 2 m at 0.5 m/s."""
    return 2 * math.sin(time_s / 4), 2 - 2 * math.cos(time_s / 4), math.remainder(time_s / 4, math.tau)


def estimate(time_s):
    return Estimate(time_s, *true_pose(time_s), 0.04, 0.0, 0.09, 0.01, PoseState.DEAD_RECKONING, True, 0.0, 0.0)


def drive(robot, steps, name_bytes=500):
    for _ in range(steps):
        robot.time_s += 0.2
        robot.record(Drive(robot.time_s, 0.5, 0.25))
        robot.record(Sample(robot.time_s, {os.urandom(name_bytes).hex(): 1.0}))
        robot.link.publish_pose(estimate(robot.time_s))


def assert_on_the_circle(start, within=1e-6):
    assert isinstance(start, Start)
    assert (start.x_m, start.y_m, start.heading_rad) == pytest.approx(true_pose(start.time_s), abs=within)
    assert (start.sigma_m, start.heading_sigma_rad) == pytest.approx((0.3, 0.1), abs=0.02)


def fill(folder, events, origin=ORIGIN):
    stream = Stream(folder, "inputs", RING_BYTES)
    for event in events:
        data = records.encode_event(event)
        stream.append(origin, records.kind_in(data), Record(stream.end.sequence, event.time_s, data))
    stream.close()
    assert sum(path.stat().st_size for path in folder.iterdir()) <= RING_BYTES
    return stream


def with_frames(times_s):
    for time_s in map(float, times_s):
        yield from (Drive(time_s, 0.5), Sample(time_s, {"temp": time_s}), Frame(time_s, os.urandom(4000)))


@pytest.mark.parametrize("restarts", [1, 4])
def test_frames_go_before_motion_and_readings(tmp_path, restarts):
    events = [Session(0.0, CONFIG), *with_frames(range(400))]
    for first in range(0, len(events), size := math.ceil(len(events) / restarts)):
        stream = fill(tmp_path, events[first : first + size])
    recording = Recording(tmp_path)
    held = list(recording.events())
    overwritten = recording.counts[OVERWRITTEN_FRAMES]
    assert 300 < overwritten < 350 and not recording.gaps
    assert held == [Sample(e.time_s, {}) if isinstance(e, Frame) and e.time_s < overwritten else e for e in events]
    batch = stream.read(Position(1, 0), 1 << 20)
    assert (
        len(batch.records) > 10 and [records.decode_event(each) for each in batch.records] == held[: len(batch.records)]
    )
    with (tmp_path / "inputs-000001.mcap").open("rb") as file:
        topics = {channel.topic for _, channel, _ in make_reader(file, validate_crcs=True).iter_messages()}
    assert topics == {"/session", "/drive", "/sample"}


def test_a_ring_full_of_old_readings_still_has_room_for_a_drives_frames(tmp_path):
    fill(tmp_path, (Sample(float(number), {os.urandom(500).hex(): 1.0}) for number in range(1000)))
    fill(tmp_path, with_frames(range(1000, 1200)))
    frames = [event for event in Recording(tmp_path).events() if isinstance(event, Frame)]
    assert 4000 * len(frames) > 0.3 * RING_BYTES


def test_a_host_that_is_reading_a_file_when_its_frames_go_misses_no_record(tmp_path):
    stream, events = Stream(tmp_path, "inputs", RING_BYTES), list(with_frames(range(300)))
    wanted = Position(1, 0)
    for number, event in enumerate(events):
        data = records.encode_event(event)
        stream.append(ORIGIN, records.kind_in(data), Record(number, event.time_s, data))
        stream.flush(sync=False)
        if number % 3 == 0:
            batch = stream.read(wanted, 1)
            assert batch.first == wanted and len(batch.records) == 1
            wanted = Position(1, wanted.sequence + 1)
    stream.close()
    assert Recording(tmp_path).has_inputs and wanted.sequence == 300


def test_a_full_disk_that_cannot_take_the_frames_out_still_makes_room(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Stream, "_rewrite", refuse)
    fill(tmp_path, events := list(with_frames(range(200))))
    assert list(Recording(tmp_path).events())[-30:] == events[-30:]


@pytest.mark.parametrize("captured", [False, True])
def test_a_cut_recording_begins_at_its_recorded_pose_though_the_poses_are_gone(tmp_path, monkeypatch, captured):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    monkeypatch.setitem(recorder.RING_SHARES, "poses", 0.03)
    monkeypatch.setattr(streams, "SEGMENTS_IN_A_RING", 4)
    with Robot(tmp_path / "robot", ring_mb=0.3) as robot:
        drive(robot, 700)
    if captured:
        with Robot(tmp_path / "robot", ring_mb=0.3, time_s=robot.time_s + 1) as again:
            assert main(["capture", again.address, "--out", str(tmp_path / "host"), "--seconds", "0"]) == 0
    recording = Recording(tmp_path / ("host" if captured else "robot"))
    session, start, command, *rest = (event for event in recording.events() if event.time_s <= robot.time_s)
    assert session == Session(start.time_s, CONFIG) and start.time_s > 110
    assert next(recording.estimates()).time_s > start.time_s + 10
    assert_on_the_circle(start)
    assert command == Drive(start.time_s, 0.5, 0.25) and rest[1:] == robot.events[-len(rest) + 1 :]


@pytest.mark.parametrize("gone", [slice(0, 2), slice(2, 4)])
def test_a_gap_with_no_opening_is_bridged_from_the_recorded_poses(tmp_path, monkeypatch, gone):
    monkeypatch.setattr(streams, "opening", lambda *_: ())  # as earlier releases recorded
    with Robot(tmp_path, ring_mb=1.0) as robot:
        robot.record(Start(robot.time_s, *true_pose(robot.time_s), 0.3, 0.1))
        drive(robot, 400)
    for path in streams.segment_paths(tmp_path / "recording", "inputs")[gone]:
        path.unlink()
    events = list(Recording(tmp_path).events())
    last = max(index for index, event in enumerate(events) if isinstance(event, Session))
    assert events[last].time_s > 105 and events[last + 1].time_s == events[last + 2].time_s
    assert_on_the_circle(events[last + 1])


@pytest.mark.parametrize("rebooted", [False, True])
def test_a_recording_that_is_cut_at_a_restart_begins_where_the_robot_stopped_or_is_unsure(tmp_path, rebooted):
    with Robot(tmp_path) as first:
        drive(first, 20)
    with Robot(tmp_path, time_s=500.0) as second:
        if rebooted:
            second.record(Carried(second.time_s))
        second.record(Sample(second.time_s, {"temp": 20.0}))
    for name in ("inputs", "poses"):
        (tmp_path / f"recording/{name}-000001.mcap").unlink()
    events = list(Recording(tmp_path).events())
    start = [event for event in events if isinstance(event, Start)][-1]
    assert [type(event) for event in events[:2]] == [Session, Start] and Carried not in map(type, events)
    assert (start.x_m, start.y_m) == pytest.approx(true_pose(first.time_s)[:2]) and (start.sigma_m > 10) == rebooted


def test_one_missing_record_does_not_move_the_robot(tmp_path):
    with Robot(tmp_path) as robot:
        drive(robot, 5)
        robot.link.record(Frame(robot.time_s, bytes(records.MAX_RECORD_BYTES + 1)))
        drive(robot, 5)
    recording = Recording(tmp_path)
    assert list(recording.events()) == robot.events and len(recording.gaps) == 1


def test_a_service_that_restarts_in_a_loop_does_not_push_the_drive_out(tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "MAX_RING_SEGMENTS", 12)
    fill(tmp_path, events := [Session(0.0, CONFIG), *with_frames(range(20))])
    for start in range(2, 30):
        fill(tmp_path, [Session(100.0 * start, CONFIG)], Origin("log", start))
    assert len(list(tmp_path.iterdir())) <= 12 and list(Recording(tmp_path).events())[: len(events)] == events
