"""What ROS's conventions say of a bag's messages, and how real drivers depart from them."""

import json
import math

import numpy as np
import pytest

from fieldslap.cli import main
from hostlink.formats.tables import read_columns
from hostlink.model.events import Drive, Event, Fix, Gyro, Sample
from tests.hostlink.formats.bags.support import write_bag
from tests.hostlink.formats.bags.test_bags import events, fix, odometry, said, straight

FIELD_UT = np.array([20.0, 5.0, -40.0])  # forward, left and up
HALF = math.sqrt(0.5)
# Each mounting's quaternion, and the sensor's x, y and z axes in the robot's.
UPRIGHT = (0.0, 0.0, 0.0, 1.0), np.eye(3)
ROLLED_OVER = (1.0, 0.0, 0.0, 0.0), np.diag([1.0, -1, -1])
PITCHED_OVER = (0.0, 1.0, 0.0, 0.0), np.diag([-1.0, 1, -1])
FACING_LEFT = (0.0, 0.0, HALF, HALF), np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]])
ON_ITS_SIDE = (HALF, 0.0, 0.0, HALF), np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
NOSE_UP = (0.0, -HALF, 0.0, HALF), np.array([[0.0, 0, 1], [0, 1, 0], [-1, 0, 0]])
TILTED = (0.0, math.sqrt(0.1), 0.0, math.sqrt(0.9)), np.array([[0.8, 0, -0.6], [0, 1, 0], [0.6, 0, 0.8]])


def vector(name, values):
    return {f"{name}.{axis}": float(value) for axis, value in zip("xyz", values, strict=True)}


def imu(axes, gravity=9.8):
    fields = vector("angular_velocity", axes @ (0, 0, 0.3)) | vector("linear_acceleration", axes @ (0, 0, gravity))
    return said("/imu/data", "sensor_msgs/Imu", 0.1, header__frame_id="imu_link", **fields)


def magnetic(values, frame="imu_link", topic="/imu/mag", time_s=0.2):
    return said(topic, "sensor_msgs/MagneticField", time_s, header__frame_id=frame, **vector("magnetic_field", values))


def transforms(*links, topic="/tf_static", time_s=0.0, kind="tf2_msgs/TFMessage"):
    return said(topic, kind, time_s, transforms=list(links))


@pytest.fixture
def read(tmp_path):
    """The source, the turn rates and the magnetic readings of a bag that also has odometry."""

    def run(*messages, kind="mcap", topics=()):
        path = write_bag(tmp_path, kind, [odometry(0, 0.0, 0.0, 0.0), odometry(1, 0.5, 0.0, 0.0), *messages])
        source, found = events(path, Gyro | Sample, *topics)
        rates = [each.turn_rate_rad_s for each in found if isinstance(each, Gyro)]
        return source, rates, [list(each.values.values()) for each in found if isinstance(each, Sample) and each.values]

    return run


@pytest.mark.parametrize("mounting", [UPRIGHT, ROLLED_OVER, ON_ITS_SIDE, NOSE_UP, TILTED])
def test_gravity_turns_the_gyro_and_the_magnetometer_alike(read, mounting):
    _, axes = mounting
    source, rates, fields = read(imu(axes), magnetic(1e-6 * axes @ FIELD_UT))
    assert rates == pytest.approx([0.3]) and fields == [pytest.approx(FIELD_UT)]
    assert len(source.warnings()) == (mounting is not UPRIGHT)


@pytest.mark.parametrize("mounting", [PITCHED_OVER, FACING_LEFT, TILTED])
@pytest.mark.parametrize("gravity", [9.8, 0.0])
def test_tf_static_gives_the_mounting_that_gravity_cannot(read, mounting, gravity):
    quaternion, axes = mounting
    links = transforms(("base_link", "imu_link", quaternion))
    source, rates, fields = read(links, imu(axes, gravity), magnetic(1e-6 * axes @ FIELD_UT))
    assert rates == pytest.approx([0.3]) and fields == [pytest.approx(FIELD_UT)] and not source.warnings()


@pytest.mark.parametrize(
    ("kind", "topic", "message_type"),
    [
        ("sqlite", "/tf_static", "tf2_msgs/TFMessage"),
        ("ros1", "/tf_static", "tf2_msgs/TFMessage"),
        ("ros1", "/tf", "tf/tfMessage"),
    ],
)
def test_a_magnetometer_has_a_mounting_of_its_own_through_a_chain_of_frames(read, kind, topic, message_type):
    chain = [("/base_link", "mast", FACING_LEFT[0]), ("mast", "/compass", ON_ITS_SIDE[0])]
    links = [transforms(*chain, topic=topic, time_s=time_s, kind=message_type) for time_s in (0.0, 0.5)]
    reading = magnetic(1e-6 * ON_ITS_SIDE[1] @ FACING_LEFT[1] @ FIELD_UT, "compass")
    _, rates, fields = read(*links, imu(ROLLED_OVER[1]), reading, kind=kind)
    assert rates == pytest.approx([0.3]) and fields == [pytest.approx(FIELD_UT)]


def test_a_placeholder_transform_gives_way_to_gravity_even_if_the_gyro_is_not_used(read):
    _, axes = ROLLED_OVER
    messages = transforms(("base_link", "imu_link", UPRIGHT[0])), imu(axes), magnetic(1e-6 * axes @ FIELD_UT)
    source, rates, fields = read(*messages, topics=["gyro=none"])
    assert not rates and fields == [pytest.approx(FIELD_UT)] and "transforms do not" in source.warnings()[0]


def test_a_separate_magnetometer_is_not_turned_with_the_imu(read):
    source, _, fields = read(imu(ROLLED_OVER[1]), magnetic(1e-6 * FIELD_UT, "compass", "/compass/field"))
    assert fields == [pytest.approx(FIELD_UT)] and "how /compass/field is mounted" in source.warnings()[1]


@pytest.mark.parametrize(
    ("unit", "microteslas"), [("", 1e6), ("gauss", 100), ("microteslas", 1), ("milligauss", 0.1), ("nanoteslas", 1e-3)]
)
def test_the_earths_field_tells_a_magnetometers_unit(read, unit, microteslas):
    source, _, fields = read(magnetic((0, 0, 0), time_s=0.1), magnetic(FIELD_UT / microteslas))
    assert fields == [pytest.approx(FIELD_UT)] and source.counts == {"/imu/mag: messages with no reading": 1}
    assert [f"taken as {unit} " in warning for warning in source.warnings()] == [True] * bool(unit)


@pytest.mark.parametrize("missing", [0, 2])
def test_an_axis_that_is_not_reported_leaves_the_others(read, missing):
    _, axes = ROLLED_OVER
    reading = 1e-6 * axes @ FIELD_UT
    reading[missing] = math.nan
    source, _, fields = read(imu(axes), magnetic(reading))
    assert fields == [pytest.approx(np.delete(FIELD_UT, missing))]
    assert source.channels == tuple(f"imu_mag_{axis}" for axis in "xyz".replace("xyz"[missing], ""))
    assert bool(source.config.vectors) == (missing == 2)


def test_a_range_outside_its_limits_is_discarded(read):
    ranges = [said("/sonar", "sensor_msgs/Range", n / 8, range=n / 2, min_range=0.5, max_range=2.0) for n in range(6)]
    source, _, values = read(*ranges, said("/sonar", "sensor_msgs/Range", 0.9, range=9.0))  # which states no limits
    assert values == [[0.5], [1], [1.5], [2], [9]]
    assert source.counts == {"/sonar: ranges outside the sensor's limits": 2}


def test_a_fix_of_unknown_status_is_used_and_an_unknown_covariance_is_not_exact(tmp_path):
    stated = [(0.5, -2), (0.5, -1), (0.0, 0), (math.nan, 0), (1e7, 0)]
    fixes = [fix(t, 0.5 * t, 0.0, sigma_m, status) for t, (sigma_m, status) in enumerate(stated)]
    source, found = events(write_bag(tmp_path, "mcap", straight() + fixes), Fix)
    assert [each.sigma_m for each in found] == [0.5, 3, 3] and source.counts == {"/gps/fix: messages with no fix": 2}


SPEEDS = {
    "Twist": ("geometry_msgs/Twist", "linear.x"),
    "TwistStamped": ("geometry_msgs/TwistStamped", "twist.linear.x"),
    "measured": ("geometry_msgs/TwistWithCovarianceStamped", "twist.twist.linear.x"),
    "Odometry": ("nav_msgs/Odometry", "twist.twist.linear.x"),
}


@pytest.mark.parametrize(
    ("kind", "times_s", "moving_s", "stops"),
    [
        ("Twist", np.arange(0, 5, 0.1), 5.4, 1),
        ("TwistStamped", np.r_[0:5:0.1, 20:25:0.1], 10.8, 2),
        ("Twist", np.arange(0, 5, 1.0), 5.5, 1),
        ("Twist", np.array([0.0, 20.0]), 1.0, 2),
        ("measured", np.r_[0:2:0.1, 3:5:0.1], 6.9, 1),
        ("Odometry", np.arange(0, 5, 0.1), 6.9, 1),
    ],
)
def test_the_robot_stops_when_its_speeds_cease(tmp_path, kind, times_s, moving_s, stops):
    message_type, field = SPEEDS[kind]
    messages = [said("/speeds", message_type, t, **{field: 0.4}) for t in times_s.tolist()]
    messages += [said("/temp", "sensor_msgs/Temperature", t, temperature=20.0) for t in range(60)]
    source, found = events(write_bag(tmp_path, "mcap", messages), Event)
    assert (all_times_s := [each.time_s for each in found]) == sorted(all_times_s)
    drives = np.array([(each.time_s, each.speed_m_s) for each in found if isinstance(each, Drive)])
    assert drives[-1, 1] == 0 and np.diff(drives[:, 0]) @ drives[:-1, 1] == pytest.approx(0.4 * moving_s, abs=1e-4)
    assert f"/speeds fell silent {'once' if stops == 1 else '2 times'}" in source.warnings()[0]


@pytest.mark.parametrize("command", ["replay", "refine"])
@pytest.mark.parametrize("others", ["odometry and a gyro", "nothing", "a sonar out of range"])
def test_a_bag_with_nothing_to_map_gives_a_track(tmp_path, monkeypatch, command, others):
    monkeypatch.setattr("hostlink.report.run_report.write_report", lambda *_: None)
    times_s = (np.arange(101) / 10).tolist()
    messages = [fix(t, 0.0, 0.5 * t, 0.05) for t in times_s[::5]]
    if others != "nothing":
        messages += [odometry(t, 0.5 * t, 0.0, 0.0) for t in times_s]
        messages += [said("/imu", "sensor_msgs/Imu", t, angular_velocity__z=1e-3 * math.sin(9 * t)) for t in times_s]
    if others == "a sonar out of range":
        messages += [said("/sonar", "sensor_msgs/Range", t, range=9.0, max_range=4.0) for t in times_s]
    assert main([command, str(write_bag(tmp_path, "mcap", messages)), "--out", str(tmp_path / "out")]) == 0
    poses = read_columns(tmp_path / "out/poses.csv", ["x", "y"])
    assert len(poses["x"]) > 20 and (poses["x"][-1], poses["y"][-1]) == pytest.approx((0, 5), abs=0.15)
    assert any("only a track" in each for each in json.loads((tmp_path / "out/summary.json").read_text())["warnings"])
