"""Beginning on a saved map, writing one, and exchanging them with a host."""

import csv
import shutil

import numpy as np
import pytest
import tomli_w

from fieldslap.cli import main
from hostlink.formats.common.settings import parse
from hostlink.link.host.map_transfer import send_map
from hostlink.model.errors import InputError
from hostlink.model.estimates import PoseState
from hostlink.model.events import Drive, Sample, Session
from hostlink.recording.reader import Recording
from onboard.config import Config
from onboard.engine.state import StateMismatch
from onboard.engine.step import Engine
from onboard.saved_map.file import MAP_NAME, encode_map, read_map
from onboard.service.checkpoints.file import decode
from onboard.service.console.commands import Console
from onboard.service.journal import Journal
from tests.onboard.service.harness import (
    RADIUS_M,
    TABLES,
    Service,
    on_circle,
    pose_in,
    robot_tables,
    temperature,
    wait_for,
)

NO_BOUNDS = {"spacing": 0.25}
ORIGIN = (11.0, 48.0)


def map_bytes(metres=7.0, channel="temp", **area):
    """Another robot's map of the harness's circle."""
    engine = Engine(parse(TABLES | {"area": NO_BOUNDS | area}, Config, "test"))
    engine.step(Drive(0.0, 0.5, 0.5 / RADIUS_M))
    for step in range(1, round(metres / 0.05)):
        engine.step(Sample(step / 10, {channel: temperature(*on_circle(step * 0.05 / RADIUS_M))}))
    engine.flush()
    return encode_map(engine.snapshot().saved_map())


@pytest.fixture(scope="module")
def site():
    return map_bytes(origin=ORIGIN)


@pytest.fixture
def site_path(site, tmp_path):
    (tmp_path / "site.fsmap").write_bytes(site)
    return tmp_path / "site.fsmap"


@pytest.fixture
def start(start_robot, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    return lambda **tables: start_robot(tmp_path / "state", **{"area": NO_BOUNDS, "state": {}} | tables)


def samples(robot):
    return len(robot.loop.call(robot.engine.snapshot).saved_map().ground.samples.poses)


def samples_in(path):
    return len(read_map(path).ground.samples.poses)


def ask(robot, line):
    return Console(robot.loop, Journal()).answer(line)[0]


def kept(robot):
    return sorted(robot.store.kept_folder.glob("*"))


def test_a_restart_goes_on_from_the_work_done_since_until_the_file_changes(start, site_path):
    tables = {"state": {"map": str(site_path)}, "start": {}}
    first = start(**tables)
    assert samples(first) == samples_in(site_path) and first.engine.estimate.state != PoseState.LOST
    first.drive(2)
    worked = samples(first)
    first.crash()
    second = start(time_s=first.time_s, **tables)
    assert samples(second) == worked > samples_in(site_path) and not kept(second)
    assert second.loop.config.state.map_taken == first.loop.config.state.map_taken is not None
    second.stop()
    site_path.write_bytes(map_bytes(3.0))
    third = start(**tables)
    assert samples(third) == samples_in(site_path) < worked
    (old,) = kept(third)
    assert "replaced" in old.name and len(decode(old.read_bytes()).arrays["atlas/places_m"]) == worked


def test_with_no_start_it_is_lost_until_it_finds_itself_and_only_localising_leaves_the_map(start, site_path):
    tables = {"state": {"map": str(site_path), "localise_only": True}}
    robot = start(**tables)
    assert robot.engine.estimate.state == PoseState.LOST
    before = robot.summary()
    assert ask(robot, "set pose 0.05 0 0").startswith("x 0.050")
    robot.drive(4)
    pose = robot.engine.estimate
    assert (pose.x_m, pose.y_m) == pytest.approx(on_circle(robot.heading_rad), abs=0.15) and not pose.mapping
    assert "only localising" in ask(robot, "reset map")
    robot.crash()
    again = start(time_s=robot.time_s, **tables)
    np.testing.assert_array_equal(again.summary().mean, before.mean)
    assert (again.engine.estimate.x_m, again.engine.estimate.y_m) == pytest.approx((pose.x_m, pose.y_m), abs=0.05)


def test_the_robots_own_file_is_written_once_and_is_no_new_map_to_it(start, tmp_path):
    first, own = start(), tmp_path / "state" / MAP_NAME
    assert "nothing has been mapped" in ask(first, "save map")
    first.drive(3)
    first.loop.checkpointer.worker.wait(60)
    before = first.store.bytes_written
    assert [ask(first, "save map") for _ in range(2)] == [f"the map is in {own}"] * 2
    assert first.store.bytes_written - before == own.stat().st_size and samples_in(own) == samples(first)
    first.stop()
    second = start(state={"map": str(own.parent)}, start={})
    second.drive(2)
    ask(second, "save map")
    second.stop()
    assert len(kept(start(state={"map": str(own.parent)}, start={}))) == 1


def test_a_host_sends_a_map_that_outlasts_a_crash_and_the_recording_replays_on_it(start, site_path, tmp_path):
    robot = start(state={"checkpoint_interval": 1.0})
    robot.drive(1)
    robot.loop.origin.adopt((12.0, 50.0))  # as a first fix would have
    assert main(["send-map", robot.link.endpoint, str(site_path)]) == 0
    assert samples(robot) == samples_in(site_path) and robot.engine.estimate.state == PoseState.LOST
    assert len(kept(robot)) == 1 and robot.loop.config.area.origin == ORIGIN
    robot.drive(9)
    pose = robot.engine.estimate
    assert pose.mapping and (pose.x_m, pose.y_m) == pytest.approx(on_circle(robot.heading_rad), abs=0.15)
    assert main(["fetch-map", robot.link.endpoint, "--out", str(tmp_path)]) == 0
    assert samples_in(tmp_path / MAP_NAME) == (worked := samples(robot)) > samples_in(site_path)
    wait_for(lambda: not decode(robot.store.current()[0].read_bytes()).note.lost, "a checkpoint once found", 10)
    robot.crash()

    sessions = [event for event in Recording(tmp_path / "state").events() if isinstance(event, Session)]
    label = sessions[-1].config["state"]["map_taken"]
    assert "map_taken" not in sessions[0].config["state"]
    (tmp_path / "since").mkdir()
    for path in (tmp_path / "state/recording").glob("inputs-*"):
        if label.encode() in path.read_bytes():
            shutil.copy(path, tmp_path / "since")
    assert main(["replay", str(tmp_path / "since"), "--map", str(site_path), "--out", str(tmp_path / "out")]) == 0
    with (tmp_path / "out/poses.csv").open() as file:
        last = list(csv.DictReader(file))[-1]
    assert (float(last["x"]), float(last["y"])) == pytest.approx((pose.x_m, pose.y_m), abs=0.05)

    again = start(time_s=robot.time_s)
    assert samples(again) == pytest.approx(worked, abs=2) and again.loop.origin.degrees == ORIGIN


def test_a_map_that_is_refused_leaves_all_as_it_was_and_the_sender_is_told_why(start, site, monkeypatch):
    def refuse(_):
        raise StateMismatch("it is too large for this computer")

    robot = start(area=NO_BOUNDS | {"origin": [12.0, 50.0]})
    robot.drive(2)
    before, plain = robot.summary(), map_bytes(1.0)
    for data, cause in [
        (b"junk", "is not a map file"),
        (site[:-100], "is damaged"),
        (site, "its origin is"),
        (map_bytes(1.0, spacing=0.3), "its spacing is 0.3"),
        (map_bytes(1.0, channel="co2"), "its channels are co2, and the robot's are temp"),
        (map_bytes(0.0), "nothing is mapped"),
    ]:
        with pytest.raises(InputError, match=cause):
            send_map(robot.link.endpoint, data)
    monkeypatch.setattr(robot.engine, "load_map", refuse)
    with pytest.raises(InputError, match="too large for this computer"):
        send_map(robot.link.endpoint, plain)
    assert not kept(robot)
    robot.store.kept_folder.rmdir()
    robot.store.kept_folder.touch()
    with pytest.raises(InputError, match="cannot keep the old map"):
        send_map(robot.link.endpoint, plain)
    np.testing.assert_array_equal(robot.summary().mean, before.mean)
    assert robot.engine.estimate.mapping


def test_the_watchdog_is_fed_while_a_map_is_taken(start, site, monkeypatch):
    robot, beats = start(), []
    load_map = robot.engine.load_map

    def slow_load(saved):
        count = len(beats)
        wait_for(lambda: len(beats) > count + 1, "the watchdog to be fed", timeout_s=10)
        load_map(saved)

    monkeypatch.setattr(robot.loop.notifier, "feed_watchdog", beats.append)
    monkeypatch.setattr(robot.engine, "load_map", slow_load)
    send_map(robot.link.endpoint, site)
    assert samples(robot) > 0


def test_the_command_takes_its_area_from_the_map_and_leaves_a_map_file(tmp_path, site_path):
    tables = {name: table for name, table in robot_tables(tmp_path).items() if name not in ("area", "field")}
    with Service(tmp_path, tables, flags=["--map", site_path, "--localise-only"]) as service:
        service.wait_ready()
        wait_for(lambda: pose_in(service.ask("pose")), "a pose")
        assert "lost" in service.ask("pose") and "longitude 11.0" in service.ask("status")
        assert "only localising" in service.ask("reset map") and service.stop() == 0
    assert samples_in(service.state_dir) == samples_in(site_path)


@pytest.mark.parametrize(("length", "spacing", "words"), [(-9, 0.25, "is damaged"), (None, 0.4, "its spacing is")])
def test_a_bad_map_stops_the_start_and_fails_the_doctor(tmp_path, site_path, capfd, length, spacing, words):
    site_path.write_bytes(site_path.read_bytes()[:length])
    tables = robot_tables(tmp_path, area={"spacing": spacing}, serial={"port": "none"})
    tables["state"]["map"] = str(site_path)
    (tmp_path / "robot.toml").write_text(tomli_w.dumps(tables))
    assert main(["run", "--config", str(tmp_path / "robot.toml")]) == 2
    (line,) = capfd.readouterr().err.splitlines()
    assert "site.fsmap" in line and words in line and not list((tmp_path / "state").iterdir())
    if length:
        assert main(["doctor", "--config", str(tmp_path / "robot.toml")]) == 1 and words in capfd.readouterr().out
