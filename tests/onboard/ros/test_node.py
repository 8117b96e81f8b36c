"""`fieldslap ros` with real rclpy and Fast DDS, which `make ros` installs in an environment of their own."""

import cmath
import functools
import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest

from fieldslap.cli import main
from hostlink.formats.tables import read_columns
from tests.hostlink.formats.bags.support import write_bag
from tests.onboard.ros.drive import SPACING_M, drive
from tests.support import ROOT, require

ROS_PYTHON = ROOT / os.environ.get("ROS_VENV", ".venv-ros") / "bin" / "python"
# Fast DDS finds its peers through shared memory too, so that is the test's own as well.
ALONE = [
    "unshare",
    "--map-root-user",
    "--net",
    "--mount",
    "--pid",
    "--fork",
    "--kill-child",
    "--mount-proc",
    "sh",
    "-c",
]
ALONE += ['ip link set lo up && mount -t tmpfs none /dev/shm && "$@"', "sh"]


@functools.cache
def can_be_alone():
    return shutil.which("unshare") and not subprocess.run([*ALONE, "true"], capture_output=True, check=False).returncode


def run_live(folder, bag, flags, with_tf2, **plan):
    require(ROS_PYTHON.exists(), "needs rclpy: run `make ros`")
    require(can_be_alone(), "rclpy needs unshare, ip, and the right to make namespaces")
    plan = {"bag": str(bag), "flags": [*map(str, flags), "--out", str(folder / "live")], "capture": None} | plan
    (folder / "plan.json").write_text(json.dumps(plan))
    paths = [ROOT, sysconfig.get_path("purelib"), *[Path(__file__).with_name("stand_in")] * with_tf2]
    environment = {"PYTHONPATH": os.pathsep.join(map(str, paths)), "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST"}
    environment |= {"ROS_HOME": str(folder)}
    words = [*ALONE, ROS_PYTHON, Path(__file__).with_name("robot.py"), folder / "plan.json"]
    subprocess.run(words, env=os.environ | environment, check=True, timeout=280)
    heard = json.loads((folder / "heard.json").read_text())
    assert heard["code"] == 0, (folder / "node.log").read_text()
    return heard | {"log": (folder / "node.log").read_text()}


def track(folder):
    poses = read_columns(folder / "poses.csv", ["t", "x", "y"])
    return poses["t"], poses["x"] + 1j * poses["y"]


def largest_gap_m(folder, other):
    (times_s, places), (other_s, others) = track(folder), track(other)
    return np.abs(places - np.interp(times_s, other_s, others)).max()


@pytest.fixture(scope="module")
def driven(tmp_path_factory):
    """Played at ten times its speed, on a simulator's clock."""
    folder = tmp_path_factory.mktemp("ros")
    messages, odometry = drive()
    bag = write_bag(folder, "sqlite", messages)
    heard = run_live(folder, bag, [], with_tf2=True, rate=10, clock=True, capture=str(folder / "captured"))
    assert main(["replay", str(bag), "--out", str(folder / "replayed")]) == 0
    return folder, heard, odometry


def test_a_live_drive_gives_the_track_that_replay_gives_for_its_bag(driven):
    folder, heard, (odometry_s, odometry, _) = driven
    times_s, places = track(folder / "live")
    assert largest_gap_m(folder / "replayed", folder / "live") < SPACING_M
    assert np.abs(places - np.interp(times_s, odometry_s, odometry)).max() > 2 * SPACING_M  # the map did correct it
    assert (times_s[0], times_s[-1]) == pytest.approx(track(folder / "replayed")[0][[0, -1]], abs=0.2)
    assert "simulated time" in heard["log"]
    assert "temp is 0.1 m forward and -0.05 m left" in heard["log"]


def test_capture_records_the_node_and_watch_shows_it(driven):
    assert driven[1]["watched"]["health"]["devices"]["ros"]
    assert json.loads((driven[0] / "captured" / "summary.json").read_text())["units"] == {"light": "lx", "temp": "°C"}
    assert largest_gap_m(driven[0] / "captured", driven[0] / "live") < 0.01


def test_another_process_gets_the_pose_and_the_transform_that_leads_to_it(driven):
    folder, heard, (odometry_s, odometry, headings_rad) = driven
    time_s, (x_m, y_m, heading_rad) = heard["pose"]["t"], heard["pose"]["pose"]
    assert complex(x_m, y_m) == pytest.approx(np.interp(time_s, *track(folder / "live")), abs=0.01)
    covariance = np.reshape(heard["covariance"], (6, 6))[np.ix_([0, 1, 5], [0, 1, 5])]
    assert np.linalg.eigvalsh(covariance).min() > 0
    for link in (heard["tf"], heard["map_to_odom"]):
        (east_m, north_m, turn_rad), in_odom = link["pose"], np.interp(time_s, odometry_s, odometry)
        assert (link["frame"], link["child"], link["t"] > odometry_s[-1]) == ("map", "odom", True)
        assert complex(east_m, north_m) + cmath.rect(1, turn_rad) * in_odom == pytest.approx(
            complex(x_m, y_m), abs=0.05
        )
        turned = cmath.rect(1, turn_rad + np.interp(time_s, odometry_s, headings_rad))
        assert turned == pytest.approx(cmath.rect(1, heading_rad), abs=0.05)


def test_another_process_gets_the_map_and_the_verdict(driven):
    folder, heard, _ = driven
    field = read_columns(folder / "live" / "field.csv", ["x", "y", "temp", "temp_sd"])
    written = {(round(x, 3), round(y, 3)): each for x, y, *each in zip(*field.values(), strict=True)}
    sure = np.array([row for row in heard["cloud"] if row[4] < 0.5])
    means = [written[round(x, 3), round(y, 3)][0] for x, y in sure[:, :2]]
    west_m, south_m, cell_m = heard["grid_corner"]
    shades = [heard["grid"][int((y - south_m) / cell_m)][int((x - west_m) / cell_m)] for x, y in sure[:, :2]]
    assert len(sure) > 20
    assert np.corrcoef([means, sure[:, 3], shades]).min() > 0.98
    assert heard["diagnostics"]["fieldslap: estimator"] == [0, "good"]


def test_on_a_saved_map_it_takes_an_initial_pose_with_no_clock_and_no_tf2(driven, tmp_path):
    bag = write_bag(tmp_path, "sqlite", drive(seconds=6)[0])
    flags = ["--map", driven[0] / "live", "--localise-only", "--topic", "motion=/odom"]
    heard = run_live(tmp_path, bag, flags, with_tf2=False, rate=5, clock=False, initial_pose=[1.0, -0.5, 2.0])
    assert heard["pose"]["pose"] == pytest.approx([1.0, -0.5, 2.0], abs=0.3)  # it is a moment behind the robot
    assert "nothing is published on /tf, since the package tf2_msgs is not installed" in heard["log"]
    assert (tmp_path / "live" / "map.fsmap").read_bytes() == (driven[0] / "live" / "map.fsmap").read_bytes()


def test_with_no_rclpy_it_says_how_to_get_it(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "rclpy", None)
    assert main(["ros"]) == 1
    assert "source /opt/ros/DISTRO/setup.bash" in capsys.readouterr().err
