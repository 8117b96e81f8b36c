import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hostlink.formats.gps.fixes import MapOrigin
from hostlink.formats.mavlink.events import AS_STATED, GAPS, REBOOTS, VehicleEvents
from hostlink.formats.mavlink.packets import DAMAGED, Framer
from hostlink.formats.mavlink.telemetry import Telemetry
from hostlink.model.events import Carried, Drive, Fix, Gyro, Sample
from tests.hostlink.formats.mavlink import boat
from tests.hostlink.formats.mavlink.boat import mavlink
from tests.hostlink.formats.mavlink.damage import damaged, damages

STATES = list(boat.survey(lanes=2))
TURNING = next(number for number, state in enumerate(STATES) if state.yaw_rate_rad_s) + 2
PACKETS = [boat.packet(message) for state in STATES[:8] for message in boat.messages(state)]


def read(data, kind=object, counts=None, **options):
    """The events of a stream that arrives all at once, at a time of 0."""
    counts, origin = Counter() if counts is None else counts, MapOrigin(boat.LAKE)
    telemetry = Telemetry(counts)
    events = VehicleEvents(
        lambda position, time_s: origin.place(position, time_s, AS_STATED, counts), counts, **options
    )
    reports = (report for packet in Framer(counts).feed(data, last=True) for report in telemetry.reports(packet, 0.0))
    return [event for report in reports for event in events.take(report) if isinstance(event, kind)]


def only(states, *names):
    each = (message for state in states for message in boat.messages(state, wheels=True))
    return b"".join(boat.packet(message) for message in each if message.get_type() in names)


def gps(stamp_us=1, fix_type=3, eph=150, h_acc=0):
    message = mavlink.MAVLink_gps_raw_int_message(
        stamp_us, fix_type, 473100000, 85500000, 0, eph, 0, 0, 0, 9, h_acc=h_acc
    )
    return boat.packet(message)


def test_fixes_are_metres_east_and_north_with_their_stated_accuracy():
    fixes = read(boat.stream(STATES), Fix)
    errors_m = [(fix.x_m - state.east_m, fix.y_m - state.north_m) for fix, state in zip(fixes, STATES, strict=True)]
    assert np.sqrt(np.mean(np.square(errors_m))) == pytest.approx(0.3, rel=0.15)
    assert {fix.sigma_m for fix in fixes} == {0.3}


def test_with_no_stated_accuracy_the_dilution_and_the_kind_of_fix_give_one():
    data = gps(1) + gps(1) + gps(2, fix_type=6) + gps(3, eph=65535) + gps(4, fix_type=1)
    assert [fix.sigma_m for fix in read(data, Fix)] == pytest.approx([4.5, 0.03, 6.0])


def test_the_autopilots_estimate_serves_once_a_second_where_there_are_no_fixes():
    assert len(read(only(STATES[:20], "GLOBAL_POSITION_INT"), Fix)) == 5


def test_a_left_turn_is_anticlockwise_and_the_heading_is_from_east():
    drives = read(boat.stream(STATES), Drive)
    assert (drives[0].heading_rad, abs(drives[-1].heading_rad)) == pytest.approx((0, math.pi), abs=1e-6)
    turning = drives[TURNING]
    assert (turning.speed_m_s, turning.turn_rate_rad_s, turning.sideways_m_s) == pytest.approx((2, 0.5, 0), abs=0.01)


def test_with_no_gyro_the_headings_give_the_turn_rate():
    assert read(only(STATES, "GLOBAL_POSITION_INT"), Drive)[TURNING].turn_rate_rad_s == pytest.approx(0.5, abs=0.01)


def test_a_current_moves_the_boat_sideways():
    heading_north_going_east = mavlink.MAVLink_global_position_int_message(1, 473100000, 85500000, 0, 0, 0, 50, 0, 0)
    (drive,) = read(boat.packet(heading_north_going_east), Drive)
    assert (drive.speed_m_s, drive.sideways_m_s, drive.heading_rad) == pytest.approx((0, -0.5, math.pi / 2))


@pytest.mark.parametrize("others, track_m", [(["RAW_IMU"], None), ([], 0.5), (["ATTITUDE"], None)])
def test_wheels_give_the_speed_and_the_best_source_gives_the_turn(others, track_m):
    drive = read(only(STATES, "WHEEL_DISTANCE", *others), Drive, track_m=track_m)[TURNING]
    assert (drive.speed_m_s, drive.turn_rate_rad_s) == pytest.approx((2, 0.5), abs=0.01)
    assert (drive.heading_rad is not None) == (others == ["ATTITUDE"])


def test_the_gyro_is_a_measurement_of_its_own_where_the_wheels_give_the_turn():
    assert read(only(STATES, "WHEEL_DISTANCE", "RAW_IMU"), Gyro, track_m=0.5)[TURNING].turn_rate_rad_s == 0.5


@pytest.mark.parametrize(
    "message",
    [
        mavlink.MAVLink_raw_imu_message(1, 0, 0, 0, 0, 0, 0, 200, 100, 400),
        mavlink.MAVLink_scaled_imu2_message(1, 0, 0, 0, 0, 0, 0, 200, 100, 400),
        mavlink.MAVLink_highres_imu_message(1, 0, 0, 0, 0, 0, 0, 0.2, 0.1, 0.4, 0, 0, 0, 0, 0),
    ],
    ids=lambda message: message.get_type(),
)
def test_the_magnetic_field_is_in_microteslas_forward_left_and_up(message):
    assert read(boat.packet(message))[0].values == pytest.approx({"mag": math.hypot(20, 10, 40)})
    parts = read(boat.packet(message), vector_parts=["mag_x", "mag_y"])[0].values
    assert parts == pytest.approx({"mag_x": 20, "mag_y": -10, "mag_z": -40})


def test_only_a_sound_downward_range_is_a_depth():
    ranges = [(250, 25), (250, 0), (10, 25), (5000, 25)]
    data = b"".join(
        boat.packet(mavlink.MAVLink_distance_sensor_message(1, 30, 5000, cm, 1, 0, way, 0)) for cm, way in ranges
    )
    assert [sample.values for sample in read(data)] == [{"depth": 2.5}]


def test_a_companions_named_values_are_read_and_its_attitude_is_not():
    said = [mavlink.MAVLink_named_value_float_message(9, b"pH", value) for value in (7.5, math.nan)]
    said += [mavlink.MAVLink_attitude_message(9_000_000, 0, 0, -1, 0, 0, 0)]
    data = boat.stream(STATES[:4]) + b"".join(boat.packet(each, component=191) for each in said)
    events = read(data + only(STATES[4:5], "GLOBAL_POSITION_INT"), Sample | Drive, channels=["pH"])
    assert [event for event in events if isinstance(event, Sample)] == [Sample(0.75, {"pH": 7.5})]
    assert events[-1].heading_rad == pytest.approx(0, abs=1e-6)


def test_version_1_and_signed_packets_are_read():
    message, signer = mavlink.MAVLink_named_value_float_message(9, b"pH", 7.5), mavlink.MAVLink(None, 1, 1)
    signer.signing.secret_key, signer.signing.sign_outgoing = bytes(32), True
    data = gps() + boat.packet(message, force_mavlink1=True) + message.pack(signer) + boat.packet(message)
    assert len(read(data, Sample)) == 3


def test_another_vehicle_changes_nothing():
    mixed = b"".join(
        boat.stream([own]) + boat.stream([other], 2) for own, other in zip(STATES, STATES[::-1], strict=True)
    )
    assert read(mixed) == read(boat.stream(STATES))


@pytest.mark.parametrize("later, cause", [(STATES[60:80], GAPS), (STATES[:20], REBOOTS)])
def test_after_a_gap_or_a_reboot_the_pose_is_in_doubt_before_any_reading(later, cause):
    counts = Counter()
    events = read(boat.stream(STATES[:40] + later), counts=counts)
    before = len(read(boat.stream(STATES[:40])))
    assert counts[cause] == 1
    assert [type(event) for event in events[before:] if isinstance(event, Carried | Sample)][:2] == [Carried, Sample]
    readings_s = [event.time_s for event in events if isinstance(event, Sample)]
    assert readings_s == sorted(readings_s)


@given(damages(0, sum(map(len, PACKETS))), st.integers(1, 300))
def test_every_packet_that_damage_left_whole_is_found_however_the_bytes_arrive(edits, size):
    data, framer = damaged(b"".join(PACKETS), edits), Framer(Counter())
    found = [packet.data for at in range(0, len(data), size) for packet in framer.feed(data[at : at + size])]
    found += [packet.data for packet in framer.feed(b"", last=True)]
    assert set(found) == {packet for packet in PACKETS if packet in data}


def test_a_damaged_packet_is_counted_once():
    counts = Counter()
    read(damaged(b"".join(PACKETS), [(len(PACKETS[0]) + 20, 3, b"\xfe\x01\xfe")]), counts=counts)
    assert counts == {DAMAGED: 1}
