"""`fieldslap capture` and the live client, against the real link over loopback."""

import contextlib
import json
import os
import pty
import shutil
import signal
import socket
import subprocess
import sys
import threading

import numpy as np
import pytest

from fieldslap.cli import main
from hostlink.link.host import connection
from hostlink.link.host.client import RobotClient
from hostlink.link.host.connection import Connection
from hostlink.link.host.download import Download
from hostlink.model.events import Frame
from hostlink.recording import recorder
from hostlink.recording.reader import Recording
from hostlink.recording.records import MapRecord
from tests.hostlink.link.support import Relay, Robot, held_poses, numbers_in, read_csv, smooth_map, wait_for
from tests.support import FIELDSLAP


@pytest.fixture(autouse=True)
def quick_flushes(monkeypatch):
    monkeypatch.setattr(recorder, "FLUSH_INTERVAL_S", 0.05)


def capture(out_dir, *words):
    return main(["capture", *words, "--out", str(out_dir), "--seconds", "0"])


@contextlib.contextmanager
def downloading(address, out_dir, inputs=True):
    """A capture without its result folder, whose report takes most of the time."""
    download = Download(Connection(address), out_dir, inputs, wait_s=60)
    (thread := threading.Thread(target=download.run, daemon=True)).start()
    try:
        yield download
        wait_for(lambda: download.connection.heard_s)
    finally:
        download.stop = True
        thread.join(120)
        download.release()
    assert download.complete and download.failure is None


def fetch(address, out_dir, inputs=True):
    with downloading(address, out_dir, inputs):
        pass


def test_a_late_host_gets_every_pose_every_input_and_the_exact_map(tmp_path, capsys):
    out, field = tmp_path / "out", smooth_map(channels=("temp", "=cmd()\x1b[2J"))
    with Robot(tmp_path / "state") as robot:
        robot.record(Frame(100.0, os.urandom(1 << 20)))
        robot.drive(3000)
        robot.link.publish_map(field)
        robot.link.publish_health({"counts": {"bad lines": 2}, "warnings": ["hot\x1b[2J"]})
        assert capture(out, robot.address) == 0
    rows = read_csv(out / "poses.csv")
    assert [float(row["x"]) for row in rows] == list(range(3000)) and float(rows[7]["cov_xy"]) == -0.125
    assert list(Recording(out).events()) == robot.events
    assert np.array_equal(Recording(out).newest(MapRecord).summary().mean, field.mean)
    assert np.allclose([float(row["temp"]) for row in read_csv(out / "field.csv")], field.mean[0].ravel(), atol=1e-5)
    summary = json.loads((out / "summary.json").read_text())
    assert summary["dropped"] == {"bad lines": 2} and summary["link"]["complete"] and summary["link"]["exact_map"]
    printed = capsys.readouterr()
    assert "3,000 poses" in printed.out and "\x1b" not in printed.out + printed.err
    assert (out / "report.html").exists() and (out / "trajectory.tum").exists()


def test_a_capture_resumes_and_can_fetch_the_inputs_later(tmp_path):
    out = tmp_path / "out"
    with Robot(tmp_path / "state") as robot, Relay(robot.address) as relay:
        robot.drive(2000)
        fetch(relay.address, out, inputs=False)
        assert not Recording(out).has_inputs
        first_bytes = relay.to_host
        robot.drive(10)
        fetch(relay.address, out, inputs=False)
        assert relay.to_host < 1.1 * first_bytes
        fetch(relay.address, out)
    assert numbers_in(out) == list(range(2010)) and list(Recording(out).events()) == robot.events


def test_an_outage_and_a_reboot_neither_repeat_nor_hide_a_pose(tmp_path):
    out, state = tmp_path / "out", tmp_path / "state"
    with Relay(None) as relay, RobotClient(relay.address, history=99) as client, downloading(relay.address, out):
        with Robot(state, time_s=9000.0) as robot:
            relay.target = robot.address
            robot.drive(10)
            wait_for(lambda: held_poses(out) == 10 and client.state.pose)
            relay.target = None
            wait_for(lambda: not client.connected)
            robot.drive(10)
        with Robot(state, number=20, time_s=5.0) as robot:
            robot.drive(10)
            relay.target = robot.address
            taken = []
            wait_for(lambda: taken.extend(client.take_poses()) or (len(taken) >= 30 and held_poses(out) >= 30))
            robot.drive(5)  # a robot that is stopping waits for its capture
            robot.link.publish_map(smooth_map())
        with Robot(state, number=35, time_s=50.0) as robot:
            relay.target = robot.address
            wait_for(lambda: robot.link.host_count == 2)
            robot.drive(1)
            wait_for(lambda: held_poses(out) == 36)
    recording = Recording(out)
    assert numbers_in(out) == list(range(36)) and [each.x_m for each in taken] == list(range(30))
    assert np.all(np.diff([each.time_s for each in recording.estimates()]) > 0) and not recording.counts
    assert recording.newest(MapRecord).exact


@pytest.mark.parametrize("clock", ["right", "behind"])
def test_a_robot_that_has_lost_its_newest_records_hides_none_of_its_next(tmp_path, monkeypatch, clock):
    """A power cut takes the last seconds, and a restored card much more. Either way, numbers are used again."""
    out, state = tmp_path / "out", tmp_path / "state"
    with Robot(state) as robot:
        robot.drive(10)
    shutil.copytree(state, tmp_path / "backup")
    wall_s = recorder.time.time()
    monkeypatch.setattr(recorder.time, "time", lambda: wall_s + 100)
    with Robot(state, number=10) as robot:
        robot.drive(10)
        fetch(robot.address, out)
    monkeypatch.setattr(recorder.time, "time", lambda: wall_s + (200 if clock == "right" else 50))
    for first in (20, 25):
        with Robot(tmp_path / "backup", number=first) as robot:
            robot.drive(5)
            fetch(robot.address, out)
    recording = Recording(out)
    assert [each.x_m for each in recording.estimates()] == list(range(30)) and not recording.gaps


def test_a_wiped_robot_is_captured_after_its_earlier_self(tmp_path):
    for first in (0, 10):
        with Robot(tmp_path / f"state{first}", number=first) as robot:
            robot.drive(10)
            fetch(robot.address, tmp_path / "out")
    assert numbers_in(tmp_path / "out") == list(range(20))


def test_the_host_is_told_exactly_what_the_ring_overwrote(tmp_path, caplog):
    out = tmp_path / "out"
    with Robot(tmp_path / "state", ring_mb=0.1) as robot:
        robot.drive(5)
        fetch(robot.address, out)
        robot.drive(1200)
    with Robot(tmp_path / "state", number=1205, time_s=robot.time_s) as robot:
        oldest = numbers_in(tmp_path / "state")[0]
        assert capture(out, robot.address) == 0
    assert oldest > 5 and numbers_in(out) == [*range(5), *range(oldest, 1205)]
    gap = json.loads((out / "summary.json").read_text())["link"]["gaps"][0]
    assert (gap["stream"], gap["first"], gap["last"]) == ("poses", 5, oldest - 1)
    assert f"the robot no longer holds poses 5 to {oldest - 1}" in caplog.text


def test_a_robot_with_no_disk_still_gives_its_live_poses(tmp_path):
    (tmp_path / "file").touch()
    with Robot(tmp_path / "file/state") as robot, downloading(robot.address, tmp_path / "out"):
        wait_for(lambda: robot.link.host_count)
        robot.drive(10)
        wait_for(lambda: held_poses(tmp_path / "out") == 10)
    assert numbers_in(tmp_path / "out") == list(range(10))


def test_live_poses_pass_a_backlog(tmp_path):
    with Robot(tmp_path / "state", bulk_budget=1000) as robot:
        for _ in range(30):
            robot.record(Frame(100.0, os.urandom(100_000)))
        download = Download(Connection(robot.address), tmp_path / "out", inputs=True, wait_s=0)
        (thread := threading.Thread(target=download.run, daemon=True)).start()
        wait_for(lambda: download.connection.received_bytes > 100_000)
        robot.drive(5)
        wait_for(lambda: held_poses(tmp_path / "out") == 5)
        assert download.connection.received_bytes < 1_000_000 and "inputs" in download.catching_up
        download.stop = True  # the backlog would take most of an hour
        thread.join(60)
        download.release()
    assert not thread.is_alive() and not download.complete


def test_a_capture_waits_for_as_long_as_inputs_arrive(tmp_path):
    with Robot(tmp_path / "state", bulk_budget=20_000) as robot:
        for _ in range(24):  # 6 s of them
            robot.record(Frame(100.0, os.urandom(5000)))
        robot.drive(1)
        assert capture(tmp_path / "out", robot.address, "--wait", "3") == 0
    assert list(Recording(tmp_path / "out").events()) == robot.events


def test_an_unfinished_capture_exits_1_with_its_results_and_can_be_resumed(tmp_path, capsys):
    out = tmp_path / "out"
    with Robot(tmp_path / "state") as robot, Relay(robot.address, bytes_s=200_000) as relay:
        robot.drive(3)
        for _ in range(30):
            robot.record(Frame(200.0, os.urandom(20_000)))
        robot.drive(1)

        def lose_the_link():
            wait_for(lambda: relay.to_host > 100_000)
            relay.target = None

        threading.Thread(target=lose_the_link, daemon=True).start()
        assert capture(out, relay.address) == 1 and "the capture is unfinished" in capsys.readouterr().err
        assert len(read_csv(out / "poses.csv")) == 4
        assert capture(out, robot.address) == 0
    assert list(Recording(out).events()) == robot.events


def test_a_users_file_in_the_way_stops_a_capture_before_it_begins(tmp_path, capsys):
    (out := tmp_path / "out").mkdir()
    (out / "poses.csv").write_text("mine")
    with Robot(tmp_path / "state") as robot:
        robot.drive(3)
        assert capture(out, robot.address) == 2 and "poses.csv: is in the way" in capsys.readouterr().err
        assert main(["fetch-map", robot.address, "--out", str(out / "poses.csv")]) == 2
    assert {path.name: path.read_text() for path in out.iterdir()} == {"poses.csv": "mine"}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells how much of a message has come")
def test_a_frame_that_takes_longer_than_the_silence_allowed_still_arrives(tmp_path, monkeypatch):
    monkeypatch.setattr(connection, "SILENCE_S", 2.5)
    with Robot(tmp_path / "state") as robot, Relay(robot.address, bytes_s=20_000) as relay:
        robot.record(Frame(100.0, os.urandom(70_000)))
        robot.drive(1)
        fetch(relay.address, tmp_path / "out")
    assert list(Recording(tmp_path / "out").events()) == robot.events


def test_several_robots_get_a_folder_each_and_one_that_is_off_spoils_nothing(tmp_path, capsys):
    with Robot(tmp_path / "a") as first, Robot(tmp_path / "b", number=50) as second, socket.socket() as off:
        off.bind(("127.0.0.1", 0))
        first.drive(3)
        second.drive(2)
        assert capture(tmp_path / "out", first.address, f"127.0.0.1:{off.getsockname()[1]}", second.address) == 1
    assert "is `fieldslap run` running there?" in capsys.readouterr().err
    folders = {path.name: numbers_in(path) for path in (tmp_path / "out").iterdir()}
    assert folders == {first.address.replace(":", "_"): [0, 1, 2], second.address.replace(":", "_"): [50, 51]}


def test_ctrl_c_on_a_terminal_finishes_the_files(tmp_path):
    screen, terminal = pty.openpty()
    with Robot(tmp_path / "state") as robot:
        robot.drive(7)
        command = [*FIELDSLAP, "capture", robot.address, "--out", tmp_path / "out"]
        with subprocess.Popen(command, stderr=terminal, stdout=terminal) as process:
            try:
                shown = bytearray()
                wait_for(lambda: shown.extend(os.read(screen, 4096)) or b"7 poses" in shown)
                robot.drive(3)
                process.send_signal(signal.SIGINT)
                assert process.wait(120) == 0
            finally:
                process.kill()
    os.close(screen)
    os.close(terminal)
    assert len(read_csv(tmp_path / "out/poses.csv")) == 10
    assert all(path.read_bytes().endswith(b"MCAP0\r\n") for path in tmp_path.glob("out/recording/*.mcap"))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["robot:port"], "is not an address"),
        (["127.0.0.1:70000"], "is not an address"),
        (["127.0.0.1:1", "127.0.0.1:1"], "is named twice"),
        (["127.0.0.1:1", "--wait", "nan"], "--wait must be a number"),
        ([f"127.0.0.1:{port}" for port in range(1, 70)], "past the limit of 64"),
    ],
)
def test_bad_arguments_exit_2_with_one_line_and_leave_nothing(tmp_path, capsys, words, cause):
    assert capture(tmp_path / "out", *words) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not (tmp_path / "out").exists()


def test_the_client_holds_the_newest_health_and_panorama(tmp_path):
    with Robot(tmp_path) as robot, RobotClient(robot.address, panorama=True) as client:
        robot.link.publish_health({"a": 1, "b": 2})
        robot.link.publish_panorama(np.zeros((8, 32, 3), np.uint8))
        wait_for(lambda: client.state.health == {"a": 1, "b": 2} and client.panorama)
        robot.link.publish_health({"b": 3})
        wait_for(lambda: client.state.health == {"b": 3})
        assert client.panorama.startswith(b"\xff\xd8") and client.age_s is not None
