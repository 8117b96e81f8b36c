"""ROS bags as runs. ROS 1 bags are written by ROS's own library."""

import io
import json
import math
import shutil
import tracemalloc
from collections import deque

import numpy as np
import pytest
import tomli_w
from PIL import Image
from pyproj import Geod

from fieldslap.cli import main
from hostlink.formats.tables import read_columns, write_table
from hostlink.model.errors import InputError
from hostlink.model.events import Drive, Fix, Frame, Gyro, Sample
from onboard.maths.se2 import arc_step
from onboard.replay.sources import Choices, open_source, open_sources
from onboard.saved_map.file import read_map
from onboard.sim.simulation import Scenario, Simulation
from tests.hostlink.formats.bags.support import KINDS, Said, write_bag

EPOCH_NS = 1_700_000_000 * 10**9
ORIGIN = (151.2, -33.9)


def said(topic, kind, time_s, delay_s=0.0, **fields):
    stamp_ns = EPOCH_NS + round(time_s * 1e9)
    fields = {name.replace("__", "."): value for name, value in fields.items()}
    return Said(topic, kind, stamp_ns + round(delay_s * 1e9), stamp_ns, fields)


def odometry(time_s, x_m, y_m, heading_rad, topic="/odom", **more):
    place = {"pose.pose.position.x": x_m, "pose.pose.position.y": y_m}
    turn = {"pose.pose.orientation.z": math.sin(heading_rad / 2), "pose.pose.orientation.w": math.cos(heading_rad / 2)}
    return said(topic, "nav_msgs/Odometry", time_s, 0.01, **place, **turn, **more)


def fix(time_s, x_m, y_m, sigma_m, status=0):
    """Placed by a geodesic, which is not how the product projects."""
    lon, lat, _ = Geod(ellps="WGS84").fwd(*ORIGIN, math.degrees(math.atan2(x_m, y_m)), math.hypot(x_m, y_m))
    covariance = np.diag([sigma_m**2] * 3).ravel().tolist()
    fields = {"longitude": lon, "latitude": lat, "position_covariance": covariance, "status.status": status}
    return said("/gps/fix", "sensor_msgs/NavSatFix", time_s, 0.3, **fields)


def straight(seconds=10, start=(0.0, 0.0)):
    times_s = np.arange(10 * seconds) / 10
    return [odometry(t, start[0] + 0.5 * t, start[1], 0.0) for t in times_s.tolist()] + [
        said("/temp", "sensor_msgs/Temperature", t, temperature=20 + t) for t in times_s[::2].tolist()
    ]


def events(path, kind, *topics):
    source = open_source(path, choices=Choices(topics=[topic.split("=") for topic in topics]))
    return source, [event for event in source.events() if isinstance(event, kind)]


@pytest.fixture(scope="module")
def drive(tmp_path_factory):
    """One simulated drive with a mirror camera, as a run folder and as messages that are logged with delays."""
    folder = tmp_path_factory.mktemp("run")
    scenario = Scenario(duration_s=14, spacing_m=0.3, frames=True, frame_period_s=0.96, fix_sigma_m=0.3)
    simulation = Simulation(scenario)
    tables = simulation.tables()
    tables["area"]["origin"] = ORIGIN
    (folder / "run.toml").write_text(tomli_w.dumps(tables))
    messages, poses, (x_m, y_m, heading_rad) = [], [], (7.0, -2.0, 1.0)  # the odometry has a frame of its own

    def stamp(event):
        return (EPOCH_NS + round(event.time_s * 1e9)) / 10**9

    for event in simulation.odometry():
        messages.append(odometry(event.time_s, x_m, y_m, heading_rad))
        poses.append([stamp(event), x_m, y_m, math.sin(heading_rad / 2), math.cos(heading_rad / 2)])
        turn_rad = event.turn_rate_rad_s * scenario.command_period_s
        step = arc_step(heading_rad, event.speed_m_s * scenario.command_period_s, turn_rad)
        x_m, y_m, heading_rad = x_m + step[0], y_m + step[1], heading_rad + turn_rad
    samples, fixes, frames = list(simulation.samples()), list(simulation.fixes()), list(simulation.frames())
    first, second = list(samples[0].values)[:2]
    for event in samples:
        messages.append(
            said(f"/{first}", "sensor_msgs/Temperature", event.time_s, 0.2, temperature=event.values[first])
        )
        messages.append(said(f"/{second}", "std_msgs/Float64", event.time_s, data=event.values[second]))
    messages += [fix(event.time_s, event.x_m, event.y_m, event.sigma_m) for event in fixes]
    for number, event in enumerate(frames):
        (folder / f"{number}.jpg").write_bytes(event.image)
        messages.append(said("/mirror", "sensor_msgs/CompressedImage", event.time_s, 0.5, data=event.image))
    write_table(folder / "commands.csv", ["t", "x", "y", "qz", "qw"], poses)
    write_table(
        folder / "samples.csv", ["t", first, second], ([stamp(e), e.values[first], e.values[second]] for e in samples)
    )
    write_table(folder / "fixes.csv", ["t", "x", "y", "sigma"], ([stamp(e), e.x_m, e.y_m, e.sigma_m] for e in fixes))
    write_table(folder / "frames.csv", ["t", "image"], ([stamp(e), f"{n}.jpg"] for n, e in enumerate(frames)))
    return folder, messages, simulation


@pytest.fixture
def track(tmp_path, monkeypatch):
    monkeypatch.setattr("hostlink.report.run_report.write_report", lambda *_: None)

    def run(*words):
        assert main([*map(str, words), "--out", str(tmp_path / "out")]) == 0
        poses = read_columns(tmp_path / "out/poses.csv", ["t", "x", "y", "heading"])
        return np.column_stack(list(poses.values())), json.loads((tmp_path / "out/summary.json").read_text())

    return run


def test_a_drive_gives_one_track_as_a_run_folder_and_as_each_kind_of_bag(drive, track, tmp_path):
    folder, messages, _ = drive
    expected, _ = track("replay", folder)
    assert len(expected) > 80 and np.ptp(expected[:, 1]) > 0.5
    for kind in KINDS:
        poses, summary = track("replay", write_bag(tmp_path, kind, messages), "--config", folder / "run.toml")
        np.testing.assert_allclose(poses, expected, rtol=0, atol=1e-5)
        assert summary["origin"] == {"lon": ORIGIN[0], "lat": ORIGIN[1]}
        assert {path.name for path in (tmp_path / "out").glob("*.tif")} == set(summary["rasters"])


@pytest.mark.parametrize("command", ["replay", "refine"])
def test_a_bag_needs_no_config_and_its_track_is_in_the_right_place(drive, track, tmp_path, command):
    _, messages, simulation = drive
    poses, summary = track(command, write_bag(tmp_path, "mcap", messages))
    origin = summary["origin"]
    bearing, _, distance_m = Geod(ellps="WGS84").inv(*ORIGIN, origin["lon"], origin["lat"])
    placed_m = poses[:, 1:3] + distance_m * np.array([np.sin(np.radians(bearing)), np.cos(np.radians(bearing))])
    true_m = simulation.robot.pose_at(poses[:, 0] - EPOCH_NS / 1e9)[:, :2]
    assert np.sqrt(np.mean(np.sum((placed_m - true_m) ** 2, axis=1))) < 0.35  # a fix is 0.42 m off
    assert not summary["poses_not_mapping"] and "fft1" in summary["hypotheses"]


def test_with_no_fixes_the_start_is_the_odometrys_and_the_spacing_suits_the_drive(tmp_path):
    config = open_source(write_bag(tmp_path, "sqlite", straight(start=(40.0, -7.0)))).config
    assert (config.start.x, config.start.y, config.area.origin) == (40, -7, None)
    assert (config.area.x, config.area.y, config.area.spacing) == (None, None, 0.25)
    far = [odometry(t, 5.0 * t, 0.0, 0.0) for t in range(60)] + straight()[100:]
    assert open_source(write_bag(tmp_path, "mcap", far)).config.area.spacing == 4


def test_a_bag_takes_a_saved_maps_spacing_and_origin_and_is_placed_on_it_by_its_fixes(track, tmp_path):
    def with_fixes(east_m):
        return straight() + [fix(time_s, east_m + 0.5 * time_s, 0.0, 0.05) for time_s in range(10)]

    (tmp_path / "coarse.toml").write_text("area.spacing = 0.5")
    _, summary = track("replay", write_bag(tmp_path, "mcap", with_fixes(0)), "--config", tmp_path / "coarse.toml")
    choices = Choices(saved_map=read_map(tmp_path / "out"))
    bag = write_bag(tmp_path, "sqlite", with_fixes(3))
    config = open_source(bag, choices=choices).config
    assert (config.area.spacing, config.area.origin) == (0.5, tuple(summary["origin"].values()))
    assert (config.start.x, config.start.y, config.start.sigma) == pytest.approx((3, 0, 0.05), abs=0.01)
    assert open_source(bag, fixes=False, choices=choices).config.start.unknown == ("position", "heading")


def test_a_later_bag_takes_the_firsts_spacing_and_origin(tmp_path):
    near = straight() + [fix(t, 0.5 * t, 0.0, 0.05) for t in range(10)]
    far = [odometry(t, 5.0 * t, 0.0, 0.0) for t in range(60)] + [fix(t, 5.0 * t, 40.0, 0.05) for t in range(60)]
    bags = write_bag(tmp_path, "mcap", near), write_bag(tmp_path, "sqlite", far + straight()[100:])
    first, later = (source.config for source in open_sources(bags, (), True, None))
    assert later.area == first.area and (later.start.x, later.start.y) == pytest.approx((0, 40), abs=0.01)


def test_bags_of_different_ground_make_one_map_with_no_config(track, tmp_path):
    bags = [write_bag(tmp_path, kind, straight(start=start)) for kind, start in (("mcap", (0, 0)), ("sqlite", (30, 9)))]
    poses, summary = track("replay", *bags)
    assert poses[-1, 1:3] == pytest.approx((34.9, 9), abs=0.1) and not summary["poses_not_mapping"]
    sites = read_columns(tmp_path / "out/field.csv", ["x", "y", "temp"])
    for x_m, y_m in ((2, 0), (32, 9)):
        assert sites["temp"][(sites["x"] == x_m) & (sites["y"] == y_m)] == pytest.approx([24], abs=0.3)
    assert not np.any(np.abs(sites["x"] - 17) < 3)


@pytest.mark.parametrize("kind", ["ros1", "mcap"])
def test_each_type_of_message_becomes_its_event(tmp_path, kind):
    pixels = np.random.default_rng(0).integers(0, 256, (4, 18, 3), np.uint8)
    image = {"height": 4, "width": 16, "step": 54, "encoding": "bgr8", "data": pixels.tobytes()}
    messages = [
        said("/cmd_vel", "geometry_msgs/Twist", 0, linear__x=0.5, linear__y=0.1, angular__z=-0.2),
        said("/imu", "sensor_msgs/Imu", 0.1, angular_velocity__z=0.3, linear_acceleration__z=-9.8),
        said("/imu/mag", "sensor_msgs/MagneticField", 0.2, magnetic_field__x=2e-5, magnetic_field__z=4e-5),
        said("/light", "sensor_msgs/Illuminance", 0.3, illuminance=300.0),
        said("/air/pressure", "sensor_msgs/FluidPressure", 0.3, fluid_pressure=101325.0),
        said("/wet", "sensor_msgs/RelativeHumidity", 0.3, relative_humidity=0.5),
        said("/sonar", "sensor_msgs/Range", 0.3, range=1.5),
        said("/sonar", "sensor_msgs/Range", 0.35, range=math.inf),
        said("/co2", "std_msgs/UInt16", 0.3, data=412),
        said("/note", "std_msgs/String", 0.3, data="hello"),
        said("/camera/image", "sensor_msgs/Image", 0.4, **image),
        said("/camera/depth/image", "sensor_msgs/Image", 0.4, **image),
        fix(0.5, 0, 0, 1, status=-1),
    ]
    source, found = events(write_bag(tmp_path, kind, messages), Drive | Gyro | Sample | Frame | Fix)
    drive, gyro, vector, scalars, frame = found
    assert drive == Drive(1.7e9, 0.5, -0.2, None, 0.1)
    assert gyro.turn_rate_rad_s == -0.3 and "-z axis of /imu is up" in source.warnings()[0]
    assert vector.values == pytest.approx({"imu_mag_x": 20, "imu_mag_y": 0, "imu_mag_z": -40})
    assert scalars.values == {"light": 300, "air_pressure": 101325, "wet": 0.5, "sonar": 1.5, "co2": 412}
    np.testing.assert_array_equal(Image.open(io.BytesIO(frame.image)), pixels[:, :16, ::-1])
    assert source.counts == {"/sonar: readings that are not finite": 1, "/gps/fix: messages with no fix": 1}


def test_an_ambiguity_lists_the_topics_and_the_flag_settles_it(tmp_path):
    other = [odometry(t, -t, 0.0, 0.0, "/odometry/filtered") for t in (0.0, 1.0)]
    path = write_bag(tmp_path, "sqlite", [*straight(), *other, said("/cmd_vel", "geometry_msgs/Twist", 0)])
    with pytest.raises(InputError, match="motion could be /odom or /odometry/filtered: choose with --topic motion="):
        open_source(path)
    assert events(path, Drive, "motion=odometry/filtered")[1][0].speed_m_s == -1
    for topic, cause in (("motion=/temp", "motion takes Odometry"), ("gyro=/imu", "no such topic"), ("giro=x", "gyro")):
        with pytest.raises(InputError, match=cause):
            events(path, Drive, topic)


def test_odometry_that_has_only_speeds_is_followed(tmp_path):
    messages = [odometry(t, 0.0, 0.0, 0.0, twist__twist__linear__x=0.4) for t in (0.0, 1.0)]
    _, drives = events(write_bag(tmp_path, "mcap", [*messages, straight()[-1]]), Drive)
    assert [drive.speed_m_s for drive in drives] == [0.4, 0.4, 0]


def test_an_ordinary_camera_is_left_out_where_there_are_other_channels(tmp_path, track):
    encoded = io.BytesIO()
    Image.fromarray(np.random.default_rng(0).integers(0, 256, (12, 16), np.uint8)).resize((320, 240)).save(
        encoded, "JPEG"
    )
    frames = [said("/front", "sensor_msgs/CompressedImage", t, data=encoded.getvalue()) for t in range(5)]
    path = write_bag(tmp_path, "mcap", straight() + frames)
    _, summary = track("replay", path)
    assert list(summary["hypotheses"]) == ["temp"] and "--topic frames=/front" in summary["warnings"][0]
    assert len(events(path, Frame, "frames=/front")[1]) == 5


def test_stamps_on_other_clocks_and_a_silent_odometry_keep_the_order_and_the_distance(tmp_path):
    messages = [each for each in straight(100) if each.topic == "/temp" or not 20e9 < each.stamp_ns - EPOCH_NS < 80e9]
    clocks = {"/odom": EPOCH_NS - 10**9, "/temp": 10**15}
    path = write_bag(
        tmp_path, "sqlite", [each._replace(stamp_ns=each.stamp_ns - clocks[each.topic]) for each in messages]
    )
    _, found = events(path, Drive | Sample)
    times_s = [event.time_s for event in found]
    drives = np.array([(event.time_s, event.speed_m_s) for event in found if isinstance(event, Drive)])
    assert times_s == sorted(times_s) and np.ptp(times_s) == pytest.approx(99.9, abs=0.05)
    assert np.diff(drives[:, 0]) @ drives[:-1, 1] == pytest.approx(0.5 * 99.9)
    assert sum(isinstance(event, Sample) for event in found) == 500


@pytest.mark.parametrize(
    ("kind", "compression"),
    [("ros1", "none"), ("ros1", "bz2"), ("ros1", "lz4"), ("sqlite", "none"), ("mcap", "none"), ("mcap", "MESSAGE")],
)
def test_a_cut_bag_gives_what_it_holds_with_a_warning(tmp_path, kind, compression):
    path = write_bag(tmp_path, kind, straight(40), compression)
    source, whole = events(path, Sample)
    assert len(whole) == 200 and not source.warnings()
    file = path if kind == "ros1" else next(path.glob(f"{kind}*"))
    file.write_bytes(file.read_bytes()[: int(0.7 * file.stat().st_size)])
    for _ in range(2):  # then without the metadata, which a killed recorder never writes
        source, found = events(path, Sample)
        assert 80 < len(found) < 190 and found == whole[: len(found)]
        assert ["cut short" in warning for warning in source.warnings()] == [True]
        if path.is_dir():
            (path / "metadata.yaml").unlink(missing_ok=True)


@pytest.mark.parametrize("kind", KINDS)
def test_damage_anywhere_gives_events_or_a_message(tmp_path, kind):
    path, rng = write_bag(tmp_path, kind, straight(2)), np.random.default_rng(0)
    file = path if kind == "ros1" else next(path.glob(f"{kind}*"))
    whole, read = file.read_bytes(), 0
    for place in rng.integers(0, len(whole), 24).tolist():
        file.write_bytes(whole[:place] + (rng.bytes(40) + whole[place + 40 :]) * (place % 2))
        try:
            read += bool(events(path, Sample)[1])
        except InputError as error:
            assert str(path) in str(error)
    assert read >= 6


def test_a_long_bag_is_read_in_the_memory_of_a_short_one(tmp_path):
    def peak_bytes(frames):
        image = {"height": 100, "width": 1000, "step": 1000, "encoding": "mono8", "data": bytes(100_000)}
        messages = [said("/pano", "sensor_msgs/Image", t, **image) for t in range(frames)]
        messages += [odometry(t, 0.01 * t, 0.0, 0.0) for t in range(frames)]
        path = write_bag(tmp_path / "bag", "sqlite", messages)
        source = open_source(path)
        tracemalloc.start()
        try:
            assert isinstance(deque(source.events(), maxlen=1)[0], Frame)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
            shutil.rmtree(path)

    assert peak_bytes(200) < peak_bytes(20) + 500_000
