"""Lines as boards print them, through the real `fieldslap run` on a pty. Each case plugs the board in anew."""

import contextlib
import itertools
import json
import math
import os
import random
import re
import time
from collections import Counter
from pathlib import Path

import pytest

from hostlink.formats.board.lines import SKIPPED, format_line
from hostlink.link.host.client import RobotClient
from hostlink.model.events import Compass, Drive, Fix, Gyro, Pwm, Sample, Session, Ticks
from hostlink.recording.reader import Recording
from hostlink.recording.records import MapRecord
from onboard.engine.step import Engine
from onboard.replay.sources import open_source
from tests.board_prints import SHAPES, degrees_at, drive, gga
from tests.onboard.devices.receiver import HOME, Gpsd
from tests.onboard.devices.support import repeating
from tests.onboard.pty_port import PtyPort
from tests.onboard.service.harness import Service, pose_in, robot_tables, wait_for

M = "ms:{ms},v:0.200,omega:0.000"
WIDE = {"x": [-20.0, 20.0], "y": [-20.0, 20.0], "spacing": 2.0}
WHEELS = {"track": 0.2, "diameters": [0.065, 0.065], "ticks_per_turn": 1440}


class Robot:
    def __init__(self, folder, serial=(), **tables):
        tables = robot_tables(
            folder, **{"area": WIDE, "link": {"listen": "127.0.0.1:0", "sync_interval": 0.2}} | tables
        )
        del tables["field"]
        tables["serial"] |= serial
        self.port = PtyPort(folder / "board")
        self.service = Service(folder, tables)

    def __enter__(self):
        self.service.wait_ready()
        return self

    def __exit__(self, *_):
        self.service.__exit__()
        self.port.unplug()
        assert "Traceback" not in self.service.log

    def plug_in_anew(self):
        self.port.unplug()
        self.says("board      FAULT: .* (is not there|was unplugged)")
        self.port.plug()
        held = Path(f"/proc/{self.service.process.pid}/fd")

        def is_open():
            with contextlib.suppress(FileNotFoundError):
                return os.path.realpath(self.port.path) in map(os.readlink, held.iterdir()) and self.port.is_at(115200)

        wait_for(is_open, "the port to be opened")
        time.sleep(0.1)  # opening it ends with throwing away what has come
        self.since_s, self.counts_before = time.monotonic(), self.counts()

    @contextlib.contextmanager
    def printing(self, text, first="", period_s=0.03):
        """The lines of `text`, which `/` parts, again and again."""
        self.plug_in_anew()
        self.port.write(first.encode())

        def step():
            lines = text.replace("{ms}", str(round((time.monotonic() - self.since_s) * 1000) + 1200))
            self.port.write(lines.replace(" / ", "\r\n").encode() + b"\r\n")

        with repeating(step, period_s):
            yield

    def says(self, pattern, command="status"):
        return wait_for(lambda: re.search(pattern, self.service.ask(command)), lambda: self.service.ask(command), 40)

    def counts(self):
        return Counter({cause: int(n) for n, cause in re.findall(r"(?m)^ *(\d+)  (\S.*)$", self.service.ask("errors"))})

    def counted(self, cause):
        return wait_for(lambda: (self.counts() - self.counts_before)[cause], self.counts, 40)

    def events(self, kind, least=5):
        """Those that have been recorded since the board was plugged in."""

        def recorded():
            time.sleep(0.2)
            found = [e for e in Recording(self.service.state_dir).events() if e.time_s > self.since_s]
            found = [e for e in found if isinstance(e, kind) and getattr(e, "values", True)]
            return len(found) >= least and found

        return wait_for(recorded, lambda: self.service.ask("status"), 40)

    def drives_straight(self):
        assert {(e.speed_m_s, e.turn_rate_rad_s) for e in self.events(Drive)} == {(0.2, 0.0)}


@pytest.fixture(scope="module")
def robot(tmp_path_factory):
    """With no table for the board's lines, as when it is installed."""
    with Robot(tmp_path_factory.mktemp("robot")) as robot:
        yield robot


def test_ticks_with_no_wheels_are_named_everywhere_and_the_service_runs_on(robot):
    with robot.printing("ms:{ms},left:310,right:312"), RobotClient(robot.service.endpoint) as host:
        robot.says(r"warning +board: left and right .* Add \[wheels\]")
        robot.counted("board ticks with no [wheels]")
        wait_for(lambda: "Add [wheels]" in str(host.state.health.get("warnings")), "the host to be told")
        wait_for(lambda: "Add [wheels]" in robot.service.log, "the journal")
        robot.says(r"left +\d+ +310 +left: the left wheel's ticks", "labels")


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (f"{M} / Left: 31 Front: 80 Right: 45", r'Left and Right .* left = "none"'),
        (f"{M} / V:7.4,I:0.5", r'v and V are both taken for v. To make V a channel, set \[labels\] v = "v"'),
        (f"{M} / Heading:1.571", r'Heading is not used until.* heading = "Heading \(rad\)"'),
        (f"{M},Heading:90.4", r'looks like degrees.* compass = "Heading \(deg\)"'),
        (f"{M} / {gga(0, *HOME)}", r'add \[gps\] source = "board"'),
    ],
    ids=["sonar", "battery", "heading", "degrees", "nmea"],
)
def test_other_lines_are_explained_and_the_motion_is_followed(robot, text, warning):
    with robot.printing(text):
        robot.says(f"warning +board: .*{warning}")
        robot.drives_straight()
        assert {event.heading_rad for event in robot.events(Drive)} == {None}
        assert (robot.counts() - robot.counts_before).keys() - {"board readings under a new label"}


def test_the_tail_of_a_line_as_the_port_opens_is_skipped(robot):
    with robot.printing(f"{M},left:9,right:9", first="ega:0.000,left:9,right:9\r\n"):
        assert robot.counted("board cut lines") == 1
        robot.drives_straight()
        assert "warning    board" not in robot.service.ask("status")


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("ms:{ms},v:0.000,omega:28.6", r'degrees a second.* omega = "omega \(deg/s\)"'),
        ("ms:{ms},v:180,omega:0.000", r'v = "v \(mm/s\)"'),
        ("AccelX:0.1,AccelY:0.0,GyroZ:0.01", "nothing reports motion"),
        ("1200,0.200,0.000,21.4", r"numbers with no names.* \[serial\] columns"),
    ],
    ids=["degrees a second", "v:180", "no motion", "bare columns"],
)
def test_values_that_give_a_mistake_away_are_named(robot, text, warning):
    with robot.printing(text):
        robot.says(warning)


@pytest.mark.parametrize(
    ("text", "first", "values"),
    [
        ("v:0.2 / omega:0.0 / temp:21.4", "", {"temp": 21.4}),
        (">v:0.2 / >omega:0.0 / >temp:21.4", "", {"temp": 21.4}),
        (f"{M},Temp: 21.4 *C", "", {"Temp (*C)": 21.4}),
        (f"{M},Soil moisture:500", "", {"Soil moisture": 500}),
        (f"{M} / Temperature = 21.40 *C", "", {"Temperature (*C)": 21.4}),
        ("ms={ms},v=0.2,omega=0,temp=21.4", "", {"temp": 21.4}),
        ('{"ms":{ms},"v":0.2,"omega":0,"temp":21.4}', "", {"temp": 21.4}),
        ("{ms},0.200,0.000,21.4", "ms,v,omega,temp\r\n", {"temp": 21.4}),
    ],
)
def test_each_shape_is_read(robot, text, first, values):
    with robot.printing(text, first):
        robot.drives_straight()
        assert robot.events(Sample)[-1].values == values
        robot.says(f"channels .*{re.escape(*values)}")


def test_obvious_labels_play_their_roles(robot):
    with robot.printing("millis:{ms},v(cm/s):20,omega:0,gyro:0.01,compass:90,temp:21.4"):
        robot.drives_straight()
        assert {event.turn_rate_rad_s for event in robot.events(Gyro)} == {0.01}
        assert {event.bearing_rad for event in robot.events(Compass)} == {math.pi / 2}
        assert robot.events(Sample)[-1].values == {"temp": 21.4}


def test_four_lines_together_every_2_s_lose_no_distance(robot):
    with robot.printing(f"{M} / temp:21.4 / Front:80 / I:0.5", period_s=2.0):
        first = robot.events(Drive, least=3)[-1]  # by when it knows the pace; one of these may be a stop
        robot.since_s, faults = first.time_s - 1e-6, robot.counts()["board faults: silent"]
        commands = robot.events(Drive, least=3)
        assert {each.speed_m_s for each in commands} == {0.2} and robot.counts()["board faults: silent"] == faults
    poses = [pose for pose in Recording(robot.service.state_dir).estimates() if pose.time_s >= commands[0].time_s]
    reckoned_m = math.dist(*((pose.reckoned_x_m, pose.reckoned_y_m) for pose in (poses[0], poses[-1])))
    assert reckoned_m == pytest.approx(0.2 * (poses[-1].time_s - poses[0].time_s), abs=0.01) and reckoned_m > 0.35


def test_with_wheels_counts_that_are_no_ticks_and_a_gyro_are_named(tmp_path):
    with Robot(tmp_path, wheels=WHEELS) as robot:
        with robot.printing("ms:{ms},left:180,right:180"):
            robot.says(r'never change.* If they are PWM commands, set \[labels\] pwm_left = "left"')
        with robot.printing("ms:{ms},left:{ms},right:{ms},omega:0.3"):
            robot.says(r'If it is a gyro, set \[labels\] gyro = "omega \(rad/s\)"')
            robot.counted("board motion values with no partner")
            assert robot.events(Ticks)[-1].left > 1200


def test_a_bridge_that_only_answers_0_0_is_named(tmp_path):
    with (
        Robot(tmp_path, {"protocol": "ros_arduino_bridge", "baud": 115200}, wheels=WHEELS) as robot,
        robot.printing("0 0"),
    ):
        robot.says("never change.* on a Mega it always answers 0 0")


def test_labels_columns_motors_and_gps_reach_the_engine_and_the_recording_replays_alike(tmp_path):
    labels = {"pwm_left": "left", "pwm_right": "right", "gyro": "gz (deg/s)", "compass": "Heading (deg)", "v": "v"}
    serial = {"columns": ["ms", "left", "right", "temp"], "pose_rate": 20}
    tables = {"labels": labels, "motors": {"track": 0.2, "top_speed": 0.51}, "gps": {"source": "board"}}
    with Robot(tmp_path, serial, **tables) as robot:
        with robot.printing("{ms},100,100,21.4 / gz:45,Heading:90 / V:7.4,I:0.5"):
            wait_for(lambda: (pose := pose_in(robot.service.ask("pose"))) and math.hypot(*pose[:2]) > 0.1, "motion")
            assert {(e.left, e.right) for e in robot.events(Pwm)} == {(100, 100)}
            assert {e.turn_rate_rad_s for e in robot.events(Gyro)} == {math.pi / 4}
            assert {e.bearing_rad for e in robot.events(Compass)} == {math.pi / 2}
            robot.says("channels +temp, V, I")
            wait_for(
                lambda: re.search(rb"(?m)^pose1:([-.\d]+,){8}[-.\d]+\*[0-9A-F]{4}\n", robot.port.read()), "a target"
            )
        fixes = (gga(n, *degrees_at(HOME, n, 0)) for n in range(2))
        with robot.printing(" / ".join(["{ms},100,100,21.4", *fixes, gga(3, *HOME)[:-1], gga(4, *HOME, quality=0)])):
            assert {(round(e.x_m, 2), round(e.y_m, 2), e.sigma_m) for e in robot.events(Fix)} == {
                (0, 0, 2.7),
                (1, 0, 2.7),
            }
            robot.counted("gps sentences cut or with a bad checksum")
            robot.counted("gps reports with no fix")
            robot.says("gps +ok")
        assert robot.service.stop() == 0
    source = open_source(robot.service.state_dir)
    engine, events = Engine(source.config), list(source.events())
    replayed = [(pose.time_s, pose.x_m, pose.y_m, pose.heading_rad) for pose in map(engine.step, events) if pose]
    recorded = Recording(robot.service.state_dir).estimates()
    assert replayed == [(pose.time_s, pose.x_m, pose.y_m, pose.heading_rad) for pose in recorded]
    sessions = (event for event in Recording(robot.service.state_dir).events() if isinstance(event, Session))
    origins = [session.config["area"].get("origin") for session in sessions]
    assert origins == [None, pytest.approx(HOME, abs=1e-8)]


def test_a_sensor_carried_by_gpsds_fixes_maps_and_its_origin_survives_a_restart(tmp_path):
    with Gpsd(tmp_path) as daemon:
        tables = {"gps": {"source": daemon.source, "sigma": 0.05}}  # a step within a fix's error may be the receiver's
        with Robot(tmp_path, **tables) as robot, robot.printing("depth:4.{ms}"):
            robot.says("origin +longitude 11.5166000.., latitude 48.1173000")
            for east_m in range(1, 6):
                daemon.receiver.place_m = (east_m, 0)
                wait_for(lambda: pose_in(robot.service.ask("pose"))[0] > east_m - 0.2, "the pose")  # noqa: B023
            robot.says("channels +depth")
            assert "warning    board" not in robot.service.ask("status") and robot.service.stop() == 0
        sd = Recording(tmp_path / "state").newest(MapRecord).summary().sd[0, 10]  # along y = 0, every 2 m from -20
        assert sd[12] < sd[8]
        assert json.loads((tmp_path / "state/origin.json").read_text())["version"] == 1
        with Robot(tmp_path, **tables) as robot:
            robot.plug_in_anew()
            assert (robot.events(Fix)[-1].x_m) == pytest.approx(5, abs=0.01)
            daemon.receiver.place_m = (900, 0)
            robot.says("outside the .area")
            assert "new origin" in robot.service.ask("reset map", "yes")
            robot.says("origin +longitude 11.528")
    assert list(tmp_path.glob("state/checkpoints/kept/*.origin.json"))


def hostile_lines(seed):
    """Bytes at random; lines of every shape, whole, cut, joined and damaged; extreme numbers; endless new labels."""
    rng = random.Random(seed)
    whole = [line for shape in SHAPES.values() for line in shape.text(drive(4)).encode().splitlines()]
    whole += [gga(n, *place).encode() for n, place in enumerate([HOME, (-170, -48), degrees_at(HOME, 9e5, 0)])]
    labels = ["ms", "v", "omega", "left", "right", "heading", "gz", "c", "a", "b", "temp", "Left", "V", "crc"]
    numbers = ["0", "1", "-99", "4294967295", "1e12", "-1e12", "1e-300", "1e999", "nan", "ovf", "99.9", "0.2"]

    def damaged():
        line = bytearray(rng.choice(whole))
        line[rng.randrange(len(line))] = rng.randrange(256)
        return bytes(line)

    makers = [
        lambda: rng.randbytes(rng.choice([3, 40, 1500])),
        lambda: rng.choice(whole),
        lambda: rng.choice(whole)[rng.randrange(9) : rng.randrange(60)] + rng.choice([b"", rng.choice(whole)]),
        damaged,
        lambda: ",".join(f"{label}:{rng.choice(numbers)}" for label in rng.sample(labels, rng.randint(1, 6))).encode(),
        lambda: b"new%d: 1 unit%d" % (rng.getrandbits(30), rng.getrandbits(9)),
    ]
    while True:
        yield from filter(bytes.strip, re.split(rb"[\r\n]", rng.choice(makers)()))


def test_no_bytes_stop_it_or_grow_it_and_every_line_is_used_or_counted(tmp_path):
    labels = {"gyro": "gz", "compass": "c", "pwm_left": "a", "pwm_right": "b"}  # and no [motors] for them
    tables = {"wheels": WHEELS, "labels": labels, "gps": {"source": "board"}}
    lines, sent, resident_mb = hostile_lines(0), 0, []
    with Robot(tmp_path, {"baud": 115200}, **tables) as robot:
        robot.plug_in_anew()
        # Each new channel takes a map's memory, up to the limit of channels. That is reached first.
        names = ["temp", "speed", "turn", *(f"channel{n}" for n in range(32))]
        robot.port.write_all(format_line(dict.fromkeys(names, 1), checksum=True))
        sent += 1
        for _ in range(3):
            for line in itertools.islice(lines, 2000):
                robot.port.write_all(line + b"\n")
            robot.port.write_all(
                format_line({"ms": 1, "left": 0, "right": 0}, checksum=True)
            )  # whatever waits is settled by it
            sent += 2001
            robot.says("(?m)^0 events are waiting", "timing")

            def accounted():
                used = int(robot.says(r"(\d+) lines used", "labels")[1])
                counts = robot.counts()
                return used + sum(counts[cause] for cause in SKIPPED)

            wait_for(lambda: accounted() == sent, lambda: (accounted(), sent), 60)  # noqa: B023
            resident_mb.append(int(Path(f"/proc/{robot.service.process.pid}/statm").read_text().split()[1]) / 256)
        assert "board faults: failed" not in robot.counts() and resident_mb[2] < resident_mb[1] + 10
        with robot.printing(M):
            robot.drives_straight()
        assert robot.service.stop() == 0
