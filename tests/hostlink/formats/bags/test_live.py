"""The live reader on encoded messages, with no ROS."""

from collections import Counter
from itertools import pairwise
from pathlib import Path

import pytest

from hostlink.formats.bags import storage
from hostlink.formats.bags.bag import Bag
from hostlink.formats.bags.live import CLOCK_RESTARTS, TOO_EARLY, Heard, LiveReader
from hostlink.formats.bags.storage import Storage
from hostlink.model.events import Carried, Drive, Sample
from onboard.replay.sources import open_source
from tests.hostlink.formats.bags.support import write_bag
from tests.hostlink.formats.bags.test_bags import fix, odometry, said, straight
from tests.onboard.ros.drive import drive

TURNED_LEFT = (0.0, 0.0, 0.5**0.5, 0.5**0.5)


def encoded(folder, messages):
    bag = Storage(write_bag(folder, "sqlite", messages))
    return list(bag.messages(bag.kinds))


def read_live(messages, first=10, named=()):
    """The first few are heard before the topics are chosen."""
    counts = Counter()
    heard = Heard()
    for message in messages[:first]:
        heard.add(message)
    reader = LiveReader(Bag(Path("ROS"), named, heard=heard), lambda place: None, counts)
    events = [*reader.catch_up(heard), *(event for message in messages[first:] for event in reader.events(message))]
    return reader, [*events, *reader.rest()], +counts


def driven_m(events):
    drives = [event for event in events if isinstance(event, Drive)]
    return sum(one.speed_m_s * (later.time_s - one.time_s) for one, later in pairwise(drives))


@pytest.mark.parametrize("rate", [1, 20, 0.1])
def test_live_messages_give_the_bags_events_at_any_rate_and_with_no_clock(tmp_path, rate):
    messages = encoded(tmp_path, drive(seconds=8)[0])
    played = [each._replace(logged_ns=10**18 + round(each.logged_ns / rate)) for each in messages]
    assert read_live(played)[1] == list(Bag(tmp_path / "sqlite").events(None))


def test_events_are_held_no_longer_than_messages_are_late(tmp_path):
    messages = encoded(tmp_path, straight())
    reader = read_live(messages[:20])[0]
    given = [event for message in messages[20:] for event in reader.events(message)]
    assert messages[-1].logged_ns / 1e9 - given[-1].time_s < 0.35


def test_a_topic_that_is_always_late_is_waited_for(tmp_path):
    slow = [said("/ph", "sensor_msgs/Range", tenths / 10, 0.9, range=1.0) for tenths in range(90)]
    _, events, counts = read_live(encoded(tmp_path, straight() + slow), first=30)
    times_s = [event.time_s for event in events[40:]]
    assert (times_s, counts) == (sorted(times_s), {})


def test_time_goes_on_when_a_bag_is_played_again(tmp_path):
    messages = encoded(tmp_path, straight(start=(3.0, 0.0)))
    _, events, counts = read_live(
        messages + [each._replace(logged_ns=each.logged_ns + 11 * 10**9) for each in messages]
    )
    times_s = [event.time_s for event in events]
    assert times_s == sorted(times_s)
    assert (counts[CLOCK_RESTARTS], sum(isinstance(event, Carried) for event in events)) == (1, 1)
    assert driven_m(events) == pytest.approx(2 * 4.95, abs=0.01)


@pytest.mark.parametrize("step_ns", [None, 10**15])
def test_a_clock_that_starts_at_0_or_is_stepped_costs_no_reading(tmp_path, step_ns):
    unstamped = [said("/ph", "std_msgs/Float32", tenths / 10 + 0.05, data=7.0) for tenths in range(1, 90)]
    messages = encoded(tmp_path, straight() + unstamped)
    first_ph = next(number for number, each in enumerate(messages) if each.topic == "/ph")
    early = [each._replace(logged_ns=each.logged_ns - step_ns if step_ns else 0) for each in messages[:first_ph]]
    _, events, counts = read_live(early + messages[first_ph:])
    assert events[-1].time_s - events[0].time_s == pytest.approx(9.9, abs=0.01)
    assert (sum(len(event.values) for event in events if isinstance(event, Sample)), counts) == (50 + 89, {})


def test_readings_from_long_before_the_odometry_are_not_mapped_at_its_first_pose(tmp_path):
    early = [said("/temp", "sensor_msgs/Temperature", step / 100 - 70, temperature=-1.0) for step in range(6000)]
    _, events, counts = read_live(encoded(tmp_path, early + straight()), first=6030)
    assert [event.values["temp"] for event in events if isinstance(event, Sample)][:1] == [20]
    assert counts == {TOO_EARLY: 6000}


def test_a_channel_may_begin_late_and_a_late_magnetometer_is_named(tmp_path):
    late = [said("/ph", "std_msgs/Float32", 5.0, data=7.0), said("/mag", "sensor_msgs/MagneticField", 5.0)]
    messages = encoded(tmp_path, straight() + late)
    reader, events, _ = read_live(messages)
    assert [event.values["ph"] for event in events if isinstance(event, Sample) and "ph" in event.values] == [7.0]
    assert reader.late_topics == {"/mag": "magnetic"}
    assert "/ph" not in read_live(messages, named=[("channel", "/temp")])[0].bag.topics.roles


def test_odometry_that_turns_out_to_have_only_speeds_is_followed(tmp_path):
    speeds = [odometry(tenths / 10, 0, 0, 0, **{"twist.twist.linear.x": 0.5 * (tenths >= 20)}) for tenths in range(220)]
    assert driven_m(read_live(encoded(tmp_path, speeds))[1]) > 9.6


def test_a_start_waits_for_the_motion_and_for_each_named_topic(tmp_path):
    heard, messages = Heard(), encoded(tmp_path, straight())
    assert heard.lacking([("gyro", "none")]) == ["an Odometry, Twist or NavSatFix topic"]
    for message in messages:
        heard.add(message)
    assert heard.lacking([("channel", "temp"), ("magnetic", "/mag")]) == ["/mag"]


def test_a_bags_transforms_place_its_sensors_unless_the_config_does(tmp_path):
    links = [
        ("base_link", "mast", TURNED_LEFT, (0.5, 0.0, 1.0)),
        ("mast", "antenna", TURNED_LEFT, (0.2, 0.0, 0.0)),
        ("base_link", "compass", (0, 0, 0, 1), (-0.3, 0.1, 0.0)),
        ("base_link", "unmeasured", (0, 0, 0, 1), (0.0, 0.0, 0.0)),
    ]
    messages = [said("/tf_static", "tf2_msgs/TFMessage", 0, transforms=links), fix(1.0, 0.5, 0, 1.0)]
    messages[1].fields["header.frame_id"] = "antenna"
    field = {"magnetic_field.x": 2e-5, "magnetic_field.z": -4e-5, "header.frame_id": "compass"}
    messages += [said("/mag", "sensor_msgs/MagneticField", 1, **field)]
    for topic, frame in (("/lux", "mast"), ("/uv", "unmeasured")):
        messages += [said(topic, "sensor_msgs/Illuminance", 1, header__frame_id=frame)]
    (config := tmp_path / "own.toml").write_text("[sensors.lux]\nposition = [1.0, 2.0]\n[sensors.mag]\nlag = 0.1\n")
    source = open_source(write_bag(tmp_path, "mcap", straight() + messages), [config])
    positions_m = {name: sensor.position for name, sensor in source.config.sensors.items()}
    assert positions_m == {"gps": (0.5, 0.2), "mag": (-0.3, 0.1), "mag_z": (-0.3, 0.1), "lux": (1.0, 2.0)}
    assert (source.config.sensors["mag"].lag, source.units["lux"], source.units["mag_x"]) == (0.1, "lx", "µT")


@pytest.mark.parametrize("broken", ["Message", "uncompressed"])
def test_a_bug_is_not_called_a_damaged_bag(tmp_path, monkeypatch, broken):
    path = write_bag(tmp_path, "sqlite", straight())
    monkeypatch.setattr(storage, broken, lambda *_: {}["a bug"])
    with pytest.raises(KeyError, match="a bug"):
        Bag(path)
