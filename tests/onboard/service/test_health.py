"""Telling a dead channel from a slow one, and the verdict's way from the engine to a capture."""

import json

import numpy as np
import pytest

from fieldslap.cli import main
from hostlink.model.estimates import Grade, Verdict
from hostlink.model.events import Sample
from hostlink.recording.saved import open_saved
from onboard.service.health import ChannelWatch
from tests.onboard.service.harness import TABLES, wait_for


def silences(times_s, until_s):
    """The tenths of a second at which a channel that is read at these times is called silent."""
    watch, waiting, silent = ChannelWatch(), list(times_s), []
    for now_s in np.arange(0, until_s, 0.1).round(1):
        while waiting and waiting[0] <= now_s:
            watch.observe(Sample(waiting.pop(0), {"a": 1.0}))
        if watch.silent(now_s):
            assert "a" not in watch.latest
            silent.append(now_s)
    return silent


@pytest.mark.parametrize("period_s", [0.03, 1.0, 5.0, 30.0])
def test_a_slow_or_uneven_sensor_is_not_dead(period_s):
    times_s = np.cumsum(period_s * np.random.default_rng(0).uniform(0.7, 1.3, 60))
    assert silences(times_s, times_s[-1]) == []


def test_a_sensor_that_reads_in_bursts_is_learnt_and_an_outage_is_not():
    bursts_s = (10 * np.arange(12)[:, None] + 0.05 * np.arange(5)).ravel()
    assert max(silences(bursts_s, 115)) < 20
    silent_s = silences(np.r_[np.arange(0, 10.01, 0.05), np.arange(40, 40.51, 0.05)], 45)
    assert [silent_s[0], next(each for each in silent_s if each > 40)] == pytest.approx([12, 42.5], abs=0.11)


def test_the_verdict_the_units_and_the_origin_reach_a_capture_with_no_inputs(start_robot, tmp_path, monkeypatch):
    robot = start_robot(tmp_path / "state", area=TABLES["area"] | {"origin": [11.123456789, 48.123456789]})
    robot.loop.units = {"temp": "°C", "depth": "m"}
    robot.drive(1)
    monkeypatch.setattr(robot.engine, "verdict", lambda: Verdict(Grade.DOUBTFUL, ("few revisits",)))
    wait_for(lambda: robot.loop.health.verdict.reasons and robot.loop.summary.channels, "the verdict and the map")
    assert "verdict doubtful: few revisits" in robot.loop.health.status_line(None)
    assert main(["capture", robot.link.endpoint, "--out", str(tmp_path / "out"), "--seconds", "0", "--no-inputs"]) == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (summary["verdict"], summary["reasons"]) == ("doubtful", ["few revisits"])
    assert summary["origin"] == {"lon": 11.123456789, "lat": 48.123456789} and summary["rasters"] == ["field.tif"]
    assert summary["units"] == {"temp": "°C"} == open_saved(tmp_path / "out" / "recording")[0].units(["temp"])
    assert "Verdict: doubtful" in (tmp_path / "out" / "report.html").read_text()


def test_a_stuck_sensor_is_a_fault_and_not_a_remark(start_robot):
    robot = start_robot()
    robot.drive(3, then_park=False)
    events = robot.drive_events(30)
    robot.send(*(Sample(event.time_s, {"temp": 20.0}) if isinstance(event, Sample) else event for event in events))
    assert "temp is stuck" in wait_for(lambda: robot.loop.health.faults, "the fault", timeout_s=30)[0]
