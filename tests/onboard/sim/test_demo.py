"""`fieldslap demo`, as a user runs it. The estimator's accuracy on its drive is in `tests.studies.study_demo`."""

import contextlib
import json
import os
import re
import signal
import socket
import subprocess

import numpy as np
import pytest
from PIL import Image

from hostlink.model.events import Frame, Ticks
from hostlink.recording.reader import Recording
from tests.onboard.devices.support import wait_until
from tests.support import FIELDSLAP, fieldslap


@contextlib.contextmanager
def driving_demo(folder):
    """A long demo whose scratch files are in `folder / "scratch"`, once it drives, and its robot's address."""
    (folder / "scratch").mkdir()
    command = [*FIELDSLAP, "demo", "--seconds", "200", "--out", folder / "my demo"]
    environment = {**os.environ, "TMPDIR": str(folder / "scratch")}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as demo:
        try:
            host, port = next(
                found for line in demo.stdout if (found := re.search(r"watch (\S+):(\d+)", line))
            ).groups()
            yield demo, (host, int(port))
        finally:
            demo.kill()


def is_listening(address):
    with socket.socket() as probe:
        return probe.connect_ex(address) == 0


def test_a_signal_ends_the_drive_and_still_reports_its_errors_over_an_earlier_demo(tmp_path):
    out = tmp_path / "my demo"
    (out / "recording").mkdir(parents=True)
    (out / "recording" / "earlier.mcap").touch()
    (out / "summary.json").write_text('{"version": 1, "title": "fieldslap demo"}')
    with driving_demo(tmp_path) as (demo, address):
        assert is_listening(address)
        assert "dead reckoning by" in demo.stdout.readline()
        demo.send_signal(signal.SIGTERM)  # taken as Ctrl-C, which a background job would ignore
        printed = demo.stdout.read()
        assert demo.wait() == 0
    assert not is_listening(address) and not list((tmp_path / "scratch").iterdir())
    assert not (out / "recording" / "earlier.mcap").exists()

    assert str(out / "report.html") in printed and f"watch '{out}'" in printed
    assert "Position RMSE" in (out / "report.html").read_text()
    with Image.open(out / "demo.png") as picture:
        assert picture.width > 1000
    summary = json.loads((out / "summary.json").read_text())
    units = {"temp (°C)": "°C", "mag (µT)": "µT", "light (lx)": "lx"}
    assert units.keys() <= summary["hypotheses"].keys() and units.items() <= summary["units"].items()
    assert f"verdict on itself: {summary['verdict']}" in printed and isinstance(summary["reasons"], list)
    assert {Frame, Ticks} <= set(map(type, Recording(out).events()))

    truth = np.loadtxt(out / "truth.csv", delimiter=",", skiprows=1)
    times_s, x_m, y_m = np.loadtxt(out / "poses.csv", delimiter=",", skiprows=1, usecols=(0, 1, 2)).T
    true_s, true_x_m, true_y_m = truth[(times_s[0] <= truth[:, 0]) & (truth[:, 0] <= times_s[-1]), :3].T
    errors_m = np.hypot(np.interp(true_s, times_s, x_m) - true_x_m, np.interp(true_s, times_s, y_m) - true_y_m)
    rmse_m = np.sqrt(np.mean(errors_m**2))
    assert float(re.search(r"with the map +(\S+) m", printed)[1]) == pytest.approx(rmse_m, abs=0.001)
    assert rmse_m < 0.4 < np.ptp(x_m)


def test_the_robot_does_not_outlive_a_killed_demo(tmp_path):
    with driving_demo(tmp_path) as (_, address):
        assert is_listening(address)
    wait_until(lambda: not is_listening(address))


def test_a_result_that_is_not_a_demos_is_left_alone(tmp_path):
    (tmp_path / "recording").mkdir()
    (tmp_path / "summary.json").write_text('{"version": 1, "title": "Capture of a field day"}')
    refused = fieldslap("demo", "--out", tmp_path)
    assert refused.returncode == 2 and "is in the way" in refused.stderr
    assert {path.name for path in tmp_path.iterdir()} == {"recording", "summary.json"}


@pytest.mark.parametrize(("flag", "value"), [("--seconds", "nan"), ("--seconds", "1e9"), ("--seed", "-1")])
def test_a_bad_flag_is_named(tmp_path, flag, value):
    refused = fieldslap("demo", flag, value, "--out", tmp_path / "out")
    assert refused.returncode == 2 and flag in refused.stderr and not (tmp_path / "out").exists()
