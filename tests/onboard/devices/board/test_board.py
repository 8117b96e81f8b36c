import fcntl
import struct
import termios
import time
from unittest import mock

import numpy as np
import pytest
import serial

from hostlink.formats.board import lines as board_lines
from hostlink.formats.board.line_settings import LineSettings
from hostlink.formats.common.settings import parse
from hostlink.model.errors import InputError
from hostlink.model.events import Drive, Pwm, Sample, Ticks
from onboard.devices.board import reader as board_module
from onboard.devices.board.reader import Board
from onboard.devices.board.writes import UNREAD_POSES
from onboard.devices.device import Cause, Fault
from onboard.devices.ports import choose_port, find_ports, open_port
from onboard.devices.probe import probe_board
from onboard.devices.settings import SerialSettings
from tests.onboard.devices.faults import Bridge, Sketch, board_on, wait_for_recovery
from tests.onboard.devices.support import repeating, running, wait_for_cause, wait_until
from tests.onboard.pty_port import PtyPort


def test_lines_become_events_on_the_monotonic_clock_and_nothing_is_written_back(tmp_path):
    sketch, began_s = Sketch(tmp_path / "port"), time.monotonic()
    with board_on(sketch, timeout=30.0) as (board, events):
        wait_until(lambda: len(events) > 10)
        assert sketch.port.read() == b""
        assert events[8:10] == [Drive(events[8].time_s, 0.2, 0.1), Sample(events[8].time_s, {"temp": 21.5})]
        assert began_s < events[0].time_s <= events[10].time_s < time.monotonic()
        wait_until(lambda: "channels temp" in board.status().detail)


def test_lines_survive_any_splitting_any_ending_and_an_endless_line(tmp_path):
    port, events = PtyPort(tmp_path / "port"), []
    with running(Board(SerialSettings(str(port.path), timeout=30.0), events.append)) as board:
        wait_until(lambda: port.write(b"v:0,omega:0\n") or events)
        for piece in (b"x" * 3000, b"\nv:1,om", b"ega:0\rv:2,omega:0\r", b"\nv:3,omega:0.", b"5\n"):
            port.write(piece)
            time.sleep(0.02)
        wait_until(lambda: Drive in map(type, events) and events[-2] == Drive(events[-2].time_s, 3, 0.5))
        assert [event.speed_m_s for event in events if isinstance(event, Drive) and event.speed_m_s] == [1, 2, 3]
        assert board.counts == {board_lines.TOO_LONG: 1}
    port.unplug()


def test_a_backlog_keeps_the_spacing_of_its_stamps(tmp_path):
    sketch, held = Sketch(tmp_path / "port"), []
    with board_on(sketch, timeout=30.0) as (_, events):
        wait_until(lambda: len(events) > 20)
        sketch.mangle = lambda line: held.append(line.replace(b"v:0.20", b"v:0.30")) or b""
        wait_until(lambda: len(held) >= 25)
        sketch.port.write(b"".join(held[:10]))
        late = wait_until(
            lambda: len(found := [e for e in events if getattr(e, "speed_m_s", 0) == 0.3]) == 10 and found
        )
    stamps_s = [board_lines.parse_line(line).ms / 1000 for line in held[:10]]
    assert np.diff([event.time_s for event in late]) == pytest.approx(np.diff(stamps_s), rel=0.02, abs=0.003)


def test_a_bridge_is_asked_only_for_its_encoders_and_not_while_it_boots(tmp_path):
    bridge, opened_s = Bridge(tmp_path / "port"), time.monotonic()
    with board_on(bridge, 0.005, protocol="ros_arduino_bridge") as (_, events):
        wait_until(lambda: len(events) >= 6)
        assert bridge.port.is_at(57600)
    assert bridge.first_heard_s - opened_s >= board_module.BOOT_S
    assert bridge.heard.replace(b"e\r", b"") == b""
    assert [(e.left, e.right) for e in events if isinstance(e, Ticks)][:3] == [(30, -20), (60, -40), (90, -60)]


def test_the_only_port_is_found_and_several_are_listed(tmp_path):
    sketch, events = Sketch(tmp_path / "ttyUSB0"), []
    other = PtyPort(tmp_path / "ttyUSB1")
    for name, target in (
        ("by-id/usb-CH340", "ttyUSB0"),
        ("by-path/usb-0:1", "ttyUSB0"),
        ("by-path/usb-0:2", "ttyUSB1"),
    ):
        (tmp_path / "serial" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "serial" / name).symlink_to(tmp_path / target)
    assert [path.name for path in find_ports(tmp_path)] == ["usb-CH340", "usb-0:2"]
    assert choose_port("auto", tmp_path, avoid=[str(other.path)]).name == "usb-CH340"
    with repeating(sketch.step, 0.02), running(Board(SerialSettings(), events.append, dev=tmp_path)) as board:
        assert "usb-0:2" in wait_for_cause(board, Cause.SEVERAL).detail
        other.unplug()
        wait_for_recovery(board, events)
        sketch.port.unplug()
        wait_for_cause(board, Cause.ABSENT)


def test_a_port_that_cannot_be_opened_says_why(tmp_path):
    (tmp_path / "notes").write_text("text")
    with pytest.raises(Fault, match="not a serial port"):
        open_port(tmp_path / "notes", 115200)
    denied = mock.patch("os.open", side_effect=PermissionError(13, "Permission denied"))  # root is never refused
    with denied, pytest.raises(Fault, match="no permission") as raised:
        open_port(tmp_path / "notes", 115200)
    assert "dialout" in raised.value.status.fix


@pytest.mark.parametrize(("dtr", "rts"), [(True, True), (False, False), (True, False)])
def test_dtr_and_rts_are_set_as_the_port_opens(tmp_path, dtr, rts):
    sketch, levels, real_ioctl = Sketch(tmp_path / "port"), [], fcntl.ioctl

    def ioctl(descriptor, request, *rest):  # a pty has no modem lines, so this stands for the driver
        if request not in (termios.TIOCMBIS, termios.TIOCMBIC):
            return real_ioctl(descriptor, request, *rest)
        levels.append((struct.unpack("I", rest[0])[0], request == termios.TIOCMBIS))

    with mock.patch("fcntl.ioctl", ioctl), board_on(sketch, dtr=dtr, rts=rts) as (board, events):
        wait_for_recovery(board, events)
    assert levels == [(termios.TIOCM_DTR, dtr), (termios.TIOCM_RTS, rts)]


def test_a_silent_board_ends_its_pwm_command(tmp_path):
    port, events = PtyPort(tmp_path / "port"), []
    lines = LineSettings.from_tables({"labels": {"pwm_left": "a", "pwm_right": "b"}, "motors": {}})
    with running(Board(SerialSettings(str(port.path), timeout=0.2), events.append, lines)):
        wait_until(lambda: port.write(b"a:90,b:80\n") or events)
        wait_until(lambda: events[-1] == Pwm(events[-2].time_s, 0, 0))
    assert events[0] == Pwm(events[0].time_s, 90, 80)
    port.unplug()


def test_a_board_that_never_reads_its_poses_is_still_heard(tmp_path):
    sketch, line = Sketch(tmp_path / "port"), b"p" * 2999 + b"\n"  # long, so that the kernel's buffer soon fills
    with board_on(sketch, pose_rate=50.0, timeout=30.0) as (board, events):
        board.pose_line = lambda: line
        wait_until(lambda: board.counts[UNREAD_POSES] > 3)
        wait_for_recovery(board, events)
        unread, heard = board.counts[UNREAD_POSES], bytearray()
        board.pose_line = lambda: b"fresh\n"
        wait_until(lambda: heard.extend(sketch.port.read()) or b"\nfresh\n" in heard)
    assert unread and all(part in (b"fresh", b"p" * len(part)) for part in heard.split(b"\n")[:-1])


def test_a_probe_reports_channels_and_leaves_a_held_port_alone(tmp_path):
    sketch = Sketch(tmp_path / "port")
    settings = SerialSettings(str(sketch.port.path))
    with repeating(sketch.step, 0.02):
        probe = probe_board(settings, seconds=30)
        assert probe.status.ok and "channels temp" in probe.status.detail
        with serial.Serial(settings.port, 9600, exclusive=True):
            assert probe_board(settings, seconds=30).status.cause == Cause.IN_USE
            assert sketch.port.is_at(9600)
    sketch.port.unplug()
    assert probe_board(SerialSettings("none")).status.ok


def test_a_board_cannot_put_control_characters_in_its_status(tmp_path):
    sketch = Sketch(tmp_path / "port")
    sketch.mangle = lambda line: b"\x1b[2Jall is well, and there is nothing to see\r\n"
    with board_on(sketch) as (board, _):
        detail = wait_for_cause(board, Cause.WRONG_FORMAT).detail
    assert detail.isprintable() and "all is well" in detail


@pytest.mark.parametrize(
    "table",
    [
        {"port": ""},
        {"baud": 1200},
        {"protocol": "ros"},
        {"poll_rate": 1e6},
        {"pose_rate": 5, "protocol": "ros_arduino_bridge"},
    ],
)
def test_unusable_settings_are_refused(table):
    with pytest.raises(InputError, match=next(iter(table))):
        parse(table, SerialSettings, "robot.toml")
