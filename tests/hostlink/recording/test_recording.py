"""The ring and its files: what goes in comes out, by our reader and by the mcap library, however a file is harmed."""

import errno
import os
import struct
import threading
import typing
from collections import Counter

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mcap.reader import make_reader
from mcap.writer import Writer

from hostlink.model.errors import InputError
from hostlink.model.events import (
    Carried,
    Compass,
    Drive,
    Event,
    Fix,
    Frame,
    Gyro,
    Pwm,
    ResetMap,
    Sample,
    Session,
    Start,
    Ticks,
)
from hostlink.recording import recorder, records, segments
from hostlink.recording.reader import MALFORMED_RECORDS, Recording, is_recording
from hostlink.recording.segments import Origin, Record, SegmentWriter
from hostlink.recording.streams import Position, Stream
from tests.hostlink.link.support import CONFIG, Robot, held_poses, numbers_in, pose, smooth_map, wait_for

ORIGIN = Origin("log", 1)
NUMBERS = st.floats(-1e12, 1e12)
EVENTS = st.one_of(
    st.builds(Session, NUMBERS, st.just(CONFIG)),
    st.builds(Start, *[NUMBERS] * 6),
    st.builds(Drive, NUMBERS, NUMBERS, NUMBERS, st.none() | NUMBERS),
    st.builds(Ticks, NUMBERS, NUMBERS, NUMBERS, st.none() | NUMBERS, st.booleans()),
    st.builds(Sample, NUMBERS, st.dictionaries(st.text(), NUMBERS, max_size=3)),
    st.builds(Frame, NUMBERS, st.binary(), st.text()),
    st.builds(Fix, *[NUMBERS] * 4),
    st.builds(Pwm, NUMBERS, NUMBERS, NUMBERS, st.none() | NUMBERS),
    st.builds(Gyro, NUMBERS, NUMBERS),
    st.builds(Compass, NUMBERS, NUMBERS),
    st.builds(ResetMap, NUMBERS),
    st.builds(Carried, NUMBERS),
)


def add_poses(stream, numbers, origin=ORIGIN):
    for number in numbers:
        stream.append(origin, "pose", Record(number, number, records.encode_pose(pose(number, number), None)))
    stream.flush(sync=False)


@pytest.fixture(scope="module")
def flushed_file(tmp_path_factory):
    """The bytes of a finished file of 50 poses, and its size after each of its five flushes."""
    folder = tmp_path_factory.mktemp("flushed")
    stream, sizes = Stream(folder, "poses"), []
    for first in range(0, 50, 10):
        add_poses(stream, range(first, first + 10))
        sizes.append((folder / "poses-000001.mcap").stat().st_size)
    stream.close()
    return (folder / "poses-000001.mcap").read_bytes(), sizes


@pytest.fixture(scope="module")
def read_bytes(tmp_path_factory):
    """The pose numbers and counts that a file with these bytes gives. One that is refused counts that."""
    path = tmp_path_factory.mktemp("harmed") / "poses-000001.mcap"

    def read(data):
        path.write_bytes(data)
        try:
            recording = Recording(path)
        except InputError as error:
            assert str(path) in str(error)
            return [], Counter(refused=1)
        return [int(each.x_m) for each in recording.estimates()], recording.counts

    return read


def test_every_kind_of_event_can_be_recorded():
    assert set(records._EVENT_KINDS.values()) == set(typing.get_args(Event))


@given(EVENTS)
def test_an_event_keeps_every_bit(event):
    assert records.decode_event(records.encode_event(event)) == event


def test_the_mcap_library_reads_what_the_robot_recorded(tmp_path):
    with Robot(tmp_path) as robot:
        robot.drive(20)
        robot.link.publish_map(field := smooth_map())
    with next(tmp_path.glob("recording/poses-*")).open("rb") as file:
        found = list(make_reader(file, validate_crcs=True).iter_messages())
    assert {(channel.topic, channel.message_encoding) for _, channel, _ in found} == {("/pose", "msgpack")}
    assert [(each.sequence, msgpack.unpackb(each.data)[2]) for _, _, each in found] == [(n, n) for n in range(20)]
    recording = Recording(tmp_path)
    assert list(recording.events()) == robot.events
    assert np.array_equal(next(recording.maps())[1].mean, field.mean) and not recording.counts


def test_a_running_robot_flushes_by_itself(tmp_path):
    assert recorder.FLUSH_INTERVAL_S <= 1
    with Robot(tmp_path) as robot:
        robot.drive(3)
        wait_for(lambda: held_poses(tmp_path) == 3)


def test_a_file_cut_at_any_byte_opens_up_to_its_last_flush(flushed_file, read_bytes):
    data, sizes = flushed_file
    for length in range(sizes[-1] + 1):
        numbers, counts = read_bytes(data[:length])
        assert numbers == list(range(10 * sum(size <= length for size in sizes))) and counts, length


def test_zeros_where_the_last_writes_should_be_lose_only_those(flushed_file, read_bytes):
    data, sizes = flushed_file
    numbers, counts = read_bytes(data[: sizes[2] + 40] + bytes(4096))
    assert numbers == list(range(30)) and counts[segments.CUT_FILES] == 1


@given(st.data())
def test_damage_is_counted_and_never_gives_a_wrong_pose(flushed_file, read_bytes, data):
    whole, sizes = flushed_file
    for _ in range(10):
        start = data.draw(st.integers(0, sizes[-1]))
        junk = data.draw(st.binary(max_size=12) | st.just(b"\xff" * 8))
        numbers, counts = read_bytes(whole[:start] + junk + whole[start + data.draw(st.integers(0, 12)) :])
        assert numbers == sorted(set(numbers)) and set(numbers) <= set(range(50))
        assert len(numbers) == 50 or counts


def test_a_damaged_chunk_costs_only_its_own_poses_and_they_are_named(flushed_file, tmp_path):
    data, sizes = flushed_file
    (tmp_path / "poses-000001.mcap").write_bytes(data[: sizes[1] - 9] + b"?" * 9 + data[sizes[1] :])
    recording = Recording(tmp_path)
    assert [each.x_m for each in recording.estimates()] == [*range(10), *range(20, 50)]
    assert list(map(str, recording.gaps)) == ["poses 10 to 19 are missing, after t = 9.00 s and before t = 20.00 s"]


def test_a_chunk_that_claims_to_be_huge_is_not_unpacked(flushed_file, read_bytes):
    data, sizes = flushed_file
    harmed = bytearray(data)
    struct.pack_into("<Q", harmed, sizes[0] + 9 + 16, 1 << 40)
    numbers, counts = read_bytes(harmed)
    assert len(numbers) == 40 and counts[segments.DAMAGED_CHUNKS] == 1


@given(st.lists(st.binary(max_size=40), min_size=1, max_size=5))
def test_records_that_are_junk_in_a_sound_file_are_counted(tmp_path_factory, junk):
    folder = tmp_path_factory.mktemp("junk")
    for name in ("poses", "inputs", "maps"):
        stream = Stream(folder, name)
        for number, data in enumerate(junk):
            stream.append(ORIGIN, "junk", Record(number, 0.0, data))
        stream.close()
    recording = Recording(folder)
    assert not [*recording.poses(), *recording.events(), *recording.maps()]
    assert recording.counts[MALFORMED_RECORDS] == 3 * len(junk)


def test_files_of_others_and_of_newer_versions_are_refused_by_name(tmp_path, monkeypatch):
    with (tmp_path / "ros.mcap").open("wb") as file:
        (writer := Writer(file)).start(profile="ros2")
        writer.finish()
    with pytest.raises(InputError, match=r"ros\.mcap: an MCAP file, but not a fieldslap recording"):
        Recording(tmp_path / "ros.mcap")
    assert not is_recording(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(segments, "FORMAT_VERSION", 2)
        add_poses(stream := Stream(tmp_path, "poses"), range(3))
        stream.close()
    with pytest.raises(InputError, match="version 2 was written by a newer fieldslap"):
        Recording(tmp_path)


def test_the_ring_keeps_its_size_and_replays_with_its_beginning_overwritten(tmp_path):
    for start in range(3):
        with Robot(tmp_path, ring_mb=0.2, time_s=100.0 * start) as robot:
            for number in range(100):
                robot.record(Sample(robot.time_s + number, {os.urandom(4000).hex(): 1.0}))
        assert 100_000 < sum(path.stat().st_size for path in tmp_path.glob("recording/*")) <= 200_000
    recording = Recording(tmp_path)
    session, start, *samples = recording.events()
    assert session.config == CONFIG and samples == robot.events[-len(samples) :]
    assert [(gap.first, gap.last) for gap in recording.gaps] == [(0, 302 - len(samples))]
    assert start.sigma_m > 10 and start.heading_sigma_rad > 3  # this robot recorded no pose


@given(st.integers(0, 70), st.integers(0, 2000))
def test_reading_from_any_number_gives_the_rest_once(tmp_path_factory, first, max_bytes):
    stream = Stream(tmp_path_factory.mktemp("stream"), "poses")
    for session, numbers in ((1, range(15)), (1, range(15, 30)), (2, range(30, 45)), (2, range(50, 65))):
        add_poses(stream, numbers, Origin("log", session))
    wanted, found = Position(1 if first < 30 else 2, first), []
    while (batch := stream.read(wanted, max_bytes)).records:
        found += [records.decode_pose(each).x_m for each in batch.records]
        wanted = Position(batch.first.session, batch.first.sequence + len(batch.records))
        assert found[-1] == wanted.sequence - 1 and batch.more == (found[-1] < 64)
    stream.close()
    assert found == [number for number in (*range(45), *range(50, 65)) if number >= first]


def test_after_a_reboot_time_runs_on_by_the_same_amount_in_every_stream(tmp_path):
    for first, time_s in ((0, 5000.0), (10, 20.0), (20, 30.0)):
        with Robot(tmp_path, number=first, time_s=time_s) as robot:
            robot.drive(10)
    recording = Recording(tmp_path)
    times_s = [each.time_s for each in recording.estimates()]
    assert numbers_in(tmp_path) == list(range(30)) and np.all(np.diff(times_s) > 0)
    assert times_s == [event.time_s for event in recording.events() if isinstance(event, Sample)]
    assert times_s[20] - times_s[10] == pytest.approx(10) and not recording.counts


def test_a_full_disk_gives_a_warning_and_a_named_gap_and_then_recording_goes_on(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(recorder, "FLUSH_INTERVAL_S", 0.02)
    with Robot(tmp_path) as robot:
        robot.drive(5)
        wait_for(lambda: held_poses(tmp_path) == 5)
        with monkeypatch.context() as patch:
            patch.setattr(SegmentWriter, "add", fail)
            robot.drive(5)
            wait_for(lambda: robot.link.counts["poses not recorded: the disk failed"] == 5)
            assert "No space left" in robot.link.warnings()[0]
        robot.drive(5)
        wait_for(lambda: not robot.link.warnings())
    assert numbers_in(tmp_path) == [*range(5), *range(10, 15)]


def test_a_stuck_disk_holds_up_neither_the_loop_nor_more_than_its_queue(tmp_path, monkeypatch):
    freed, add = threading.Event(), SegmentWriter.add
    monkeypatch.setattr(SegmentWriter, "add", lambda *args: freed.wait() and add(*args))
    monkeypatch.setattr(recorder, "MAX_QUEUED_BYTES", 100_000)
    with Robot(tmp_path) as robot:
        for number in range(100):
            robot.record(Frame(number, bytes(10_000)))
        dropped = robot.link.counts["inputs not recorded: the disk is too slow"]
        freed.set()
    assert dropped >= 89 and len(list(Recording(tmp_path).events())) == 101 - dropped


def test_two_writers_cannot_share_a_folder(tmp_path):
    with Robot(tmp_path), pytest.raises(InputError, match="another fieldslap is recording here"):
        Robot(tmp_path)
