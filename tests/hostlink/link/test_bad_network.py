"""A robot and `fieldslap capture` in two network namespaces, with 30% of the packets lost each way.

The robot is the real link fed with numbered poses at 5 Hz, each with a frame. The two runs go at once, since
they mostly wait.
"""

import dataclasses
import json
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from hostlink.model.events import Frame, Session
from hostlink.recording.reader import Recording
from tests.hostlink.link.network import ROBOT_IP, Network, can_make_namespaces
from tests.hostlink.link.support import held_poses, numbers_in, pair, read_csv, wait_for
from tests.support import FIELDSLAP, ROOT, require

ADDRESS = f"{ROBOT_IP}:7707"
LOSS_PERCENT, OUTAGE_S, FRAME_BYTES = 30, 60, 100
PATIENCE_S = 240
AFTER_RESTART = 10_000


class Trial(Network):
    def __init__(self, folder, keys):
        super().__init__()
        self.state, self.out, self.keys = folder / "state", folder / "out", keys

    def start_robot(self, first=0):
        words = [self.state, ADDRESS, "--frame-bytes", FRAME_BYTES, "--first", first]
        command = [sys.executable, "-m", "tests.hostlink.link.made_up_robot", *words]
        robot = self.start(self.robot, command, stdout=subprocess.PIPE, cwd=ROOT)
        assert json.loads(robot.stdout.readline()) == [ADDRESS]
        return robot

    def start_capture(self):
        words = ["capture", ADDRESS, "--out", self.out, "--wait", PATIENCE_S]
        return self.start(self.host, ["env", f"XDG_CONFIG_HOME={self.keys}", *FIELDSLAP, *words])

    def wait_for_more(self, count):
        wanted = held_poses(self.out) + count
        wait_for(lambda: held_poses(self.out) >= wanted, PATIENCE_S, every_s=0.5)

    def finish(self, robot, capture):
        """Park the robot, press Ctrl-C on the host, and return the robot's own tally and the host's poses."""
        robot.send_signal(signal.SIGUSR1)
        tally = json.loads(robot.stdout.readline())
        capture.send_signal(signal.SIGINT)
        assert capture.wait(PATIENCE_S) == 0
        rows = read_csv(self.out / "poses.csv")
        summary = json.loads((self.out / "summary.json").read_text())
        assert np.all(np.diff([float(row["t"]) for row in rows]) > 0)
        assert summary["link"]["complete"] and summary["link"]["exact_map"]
        assert not [cause for cause in tally["counts"] if "not recorded" in cause or "fault" in cause]
        return tally, [int(float(row["x"])) for row in rows]


def by_session_clock(folder):
    """A recording's events, each timed from the start of its session."""
    events = []
    for event in Recording(folder).events():
        if isinstance(event, Session):
            began_s = event.time_s
        events.append(dataclasses.replace(event, time_s=round(event.time_s - began_s, 9)))
    return events


def through_an_outage(trial):
    robot, capture = trial.start_robot(), trial.start_capture()
    trial.wait_for_more(5)
    trial.lose(100)
    time.sleep(3)
    held = held_poses(trial.out)
    time.sleep(OUTAGE_S - 3)
    assert held_poses(trial.out) <= held + 50  # the wire really was dead
    trial.lose(LOSS_PERCENT)
    tally, numbers = trial.finish(robot, capture)
    assert numbers == list(range(tally["next"])) and len(numbers) > 5 * OUTAGE_S * 0.9
    events = list(Recording(trial.out).events())
    assert events == list(Recording(trial.state).events())
    assert sum(isinstance(event, Frame) for event in events) == len(numbers)


def through_kills(trial):
    robot, capture = trial.start_robot(), trial.start_capture()
    trial.wait_for_more(5)
    capture.kill()
    capture.wait()
    capture = trial.start_capture()
    trial.wait_for_more(15)
    trial.lose(100)  # so that the robot's disk alone can give the poses before its death
    time.sleep(4)
    robot.kill()
    robot.wait()
    flushed, last_made = numbers_in(trial.state), int((trial.state / "last-pose").read_text())
    robot = trial.start_robot(AFTER_RESTART)
    trial.lose(LOSS_PERCENT)
    trial.wait_for_more(5)
    tally, numbers = trial.finish(robot, capture)
    assert flushed == list(range(len(flushed))) and last_made - flushed[-1] <= 10  # 5 is a second, on an idle machine
    # The kernel goes on sending what a dead process left in its socket, so the host may hold more than the disk.
    survivors = sum(number < AFTER_RESTART for number in numbers)
    assert survivors >= len(flushed) and numbers == [*range(survivors), *range(AFTER_RESTART, tally["next"])]
    # Those extra poses may also move the next session's start on by a second.
    assert by_session_clock(trial.out) == by_session_clock(trial.state)


@pytest.mark.timeout(900)
def test_every_pose_comes_exactly_once_through_loss_an_outage_and_kills(tmp_path, monkeypatch):
    require(can_make_namespaces(), "needs root, unshare, nsenter, ip and nft")

    def run(scenario, trial):
        with trial:
            trial.lose(LOSS_PERCENT)
            scenario(trial)

    trials = {}
    for scenario in (through_an_outage, through_kills):
        trials[scenario] = trial = Trial(tmp_path / scenario.__name__, tmp_path / scenario.__name__ / "keys")
        monkeypatch.setenv("XDG_CONFIG_HOME", str(trial.keys))
        pair(trial.state, ADDRESS)
    with ThreadPoolExecutor() as pool:
        list(pool.map(run, trials, trials.values()))
