"""The real command as a process, with a board on a pseudo-terminal."""

import contextlib
import logging
import os
import shutil
import signal
import time

import pytest
import tomli_w

from fieldslap.cli import main
from hostlink.link.host.client import RobotClient
from hostlink.recording.reader import Recording
from onboard.runtime.service_settings import StateSettings
from onboard.saved_map.file import read_map
from onboard.service import journal
from onboard.service.journal import BURST, Journal
from tests.onboard.service.harness import TABLES, CirclingBoard, Service, pose_in, robot_tables, wait_for
from tests.onboard.service.kills import kill_repeatedly
from tests.support import require


def test_a_minimal_config_maps_from_a_board_that_comes_late_and_stops_cleanly(tmp_path, capsys):
    tables = robot_tables(tmp_path, camera={"source": "none"})
    del tables["area"], tables["field"], tables["motion"]
    with Service(tmp_path, tables, WATCHDOG_USEC="1000000") as service:
        service.wait_ready()
        with RobotClient(service.endpoint) as host:
            first = wait_for(lambda: host.state.pose, "a pose with no board at all")
            wait_for(lambda: host.state.pose.time_s > first.time_s, "another")
            wait_for(lambda: any(n.startswith("STATUS=") and "is not there" in n for n in service.notices), "STATUS")
            with contextlib.closing(CirclingBoard(tmp_path / "board")) as board:
                wait_for(lambda: "board      ok" in service.ask("status"), "the board")
                board.speed_m_s = 1.0
                wait_for(
                    lambda: host.state.map and host.state.map.channels == ("temp",) and host.state.pose.y_m > 1, "a map"
                )
                assert main(["run", "--config", str(service.config)]) == 1
                assert "another `fieldslap run`" in capsys.readouterr().err
                main(["doctor", "--config", str(service.config)])
                report = capsys.readouterr().out
                assert "ok   board port     the service is reading" in report and "ok   numpy" in report
                assert service.stop() == 0
    assert service.notices.index("READY=1") < service.notices.index("WATCHDOG=1") < service.notices.index("STOPPING=1")
    assert "Traceback" not in service.log and service.log.endswith("stopped\n")
    assert list(service.state_dir.glob("checkpoints/*.ckpt"))


def test_it_maps_and_saves_under_the_units_system_call_filter(tmp_path):
    require(shutil.which("systemd-analyze"), "needs systemd-analyze, from the systemd package")
    service = Service(tmp_path, robot_tables(tmp_path), ["-m", "tests.onboard.service.filtered"])
    with service, contextlib.closing(CirclingBoard(tmp_path / "board")) as board:
        service.wait_ready()
        board.speed_m_s = 2.0
        with RobotClient(service.endpoint) as host:
            wait_for(lambda: host.state.map and host.state.map.channels, "a map")
        assert "saved in" in service.ask("save") and service.stop() == 0


def test_with_no_state_folder_the_map_and_recording_are_kept_in_the_users(tmp_path, state_home, capsys):
    tables = {**TABLES, "serial": {"port": str(tmp_path / "board")}}
    with Service(tmp_path, tables) as service, contextlib.closing(CirclingBoard(tmp_path / "board")) as board:
        service.wait_ready()
        service.state_dir = folder = next((state_home / "fieldslap").iterdir())
        board.speed_m_s = 1.0
        wait_for(lambda: (pose := pose_in(service.ask("pose"))) and pose[1] > 0.5, "a drive")
        assert main(["console", "--config", str(service.config), "pose"]) == 0 and "heading" in capsys.readouterr().out
        assert service.stop(signal.SIGINT) == 0
    assert str(folder) in service.log and folder.stat().st_mode & 0o777 == 0o700
    assert len(read_map(folder).ground.samples.poses) > 3 and list(Recording(folder).estimates())


@pytest.mark.parametrize("variable", [None, "", "relative"])
def test_the_users_state_folder_is_under_the_home_folder_by_default(tmp_path, monkeypatch, variable):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    monkeypatch.delenv("XDG_STATE_HOME")
    if variable is not None:
        monkeypatch.setenv("XDG_STATE_HOME", variable)
    folders = {
        StateSettings().folder(tmp_path / name) for name in ("a/robot.toml", "b/robot.toml", "b/../a/robot.toml")
    }
    assert len(folders) == 2 and {folder.parent for folder in folders} == {tmp_path / ".local/state/fieldslap"}


def test_a_state_folder_that_cannot_be_made_only_gives_warnings(tmp_path):
    (tmp_path / "file").touch()
    tables = {**TABLES, "serial": {"port": "none"}, "state": {"dir": str(tmp_path / "file/state")}}
    with Service(tmp_path, tables, RUNTIME_DIRECTORY=str(tmp_path)) as service:
        service.wait_ready().state_dir = tmp_path
        assert "error: cannot save" in service.ask("save")
        assert wait_for(lambda: pose_in(service.ask("pose")), "a pose") and service.stop() == 0


def test_sigterm_during_the_start_ends_it_cleanly(tmp_path):
    with Service(tmp_path, robot_tables(tmp_path)) as service:
        wait_for(lambda: any(notice.startswith("EXTEND_TIMEOUT_USEC=") for notice in service.notices), "the start")
        assert service.stop() == 0 and "Traceback" not in service.log


def test_kills_at_random_moments_lose_no_map(tmp_path):
    losses_s = kill_repeatedly(tmp_path, ["losing power", "writing a tile", "rebuilding"], seed=0, longest_drive_s=2.0)
    assert losses_s and max(losses_s) <= 5


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"area": None, "field": {"persist": False}}, "needs an [area] with bounds"),
        ({"state": {"dri": "x"}}, "did you mean dir?"),
        ({"state": {"dir": __file__}}, "is not a folder"),
        ({"start": {"x": 50.0}}, "outside"),
        ({"area": {"x": [0, 5000], "y": [0, 5000], "spacing": 0.01}}, "spacing"),
        ({"serial": {"port": "/dev/ttyX"}, "console": {"port": "/dev/ttyX"}}, "the console needs its own"),
    ],
)
def test_a_bad_config_exits_2_with_one_line(tmp_path, capfd, change, words):
    tables = {name: table for name, table in robot_tables(tmp_path, **change).items() if table is not None}
    (tmp_path / "robot.toml").write_text(tomli_w.dumps(tables))
    assert main(["run", "--config", str(tmp_path / "robot.toml")]) == 2
    (line,) = capfd.readouterr().err.splitlines()
    assert "robot.toml" in line and words in line


def test_the_log_has_priorities_drops_repeats_and_never_blocks(monkeypatch):
    reading, writing = os.pipe()
    monkeypatch.setattr(journal, "STDERR", writing)
    monkeypatch.setenv("JOURNAL_STREAM", f"{os.fstat(writing).st_dev}:{os.fstat(writing).st_ino}")
    with open(reading) as stream, Journal().installed() as handler:
        for _ in range(100):
            logging.getLogger("onboard").warning("a board said %s", "\x1b[2J\n<0>")
        assert [stream.readline() for _ in range(BURST)] == ["<4>a board said \\x1b[2J\\n<0>\n"] * BURST
        assert handler.counts["log lines dropped as repeats"] == 100 - BURST
        for line in range(2000):  # far more than the pipe and the queue hold, with nobody reading
            handler.handle(logging.LogRecord("onboard", logging.INFO, "file", line, "x" * 900, None, None))
            time.sleep(0)
        assert handler.counts["log lines dropped unread"] > 0
        stream.close()
    os.close(writing)
