"""The console through a real pseudo-terminal and its Unix socket, on a running loop."""

import contextlib
import io
import os
import sys

import numpy as np
import pytest

from fieldslap.cli import main
from onboard.service.checkpoints.file import decode
from onboard.service.console import ports as console_ports
from onboard.service.console.commands import CONFIRM_PROMPT, PROMPT, Console
from onboard.service.console.ports import SerialConsole, SocketConsole
from onboard.service.console.unix_socket import SOCKET_NAME
from onboard.service.journal import Journal
from tests.onboard.pty_port import PtyPort
from tests.onboard.service.harness import pose_in, wait_for


class Terminal:
    def __init__(self, robot, path):
        self.port = PtyPort(path)
        self.console = SerialConsole(str(path), 115200, lambda: Console(robot.loop, Journal()))
        self.read_until(PROMPT)

    def read_until(self, ending, timeout_s=60):
        screen = bytearray()
        wait_for(lambda: screen.extend(self.port.read()) or screen.endswith(ending.encode()), lambda: screen, timeout_s)
        return screen.decode("ascii")

    def type(self, line, prompt=PROMPT):
        self.port.write(line.encode() + b"\r")
        return self.read_until(prompt)


@pytest.fixture
def robot(start_robot):
    robot = start_robot()
    robot.drive(4)
    wait_for(lambda: robot.loop.summary and robot.loop.summary.channels, "a map")
    return robot


@pytest.fixture
def terminal(robot, tmp_path):
    terminal = Terminal(robot, tmp_path / "uart")
    yield terminal
    terminal.console.close()
    terminal.port.unplug()


def test_every_command_answers_on_a_plain_terminal(robot, terminal):
    for line, words in [
        ("help", "set pose X Y HEADING"),
        ("STATUS", "channels   temp"),
        ("map", "R is the robot"),
        ("map temp sd", "temp sd:"),
        ("map tmp", "did you mean temp?"),
        ("timing", "checkpoint"),
        ("errors", "no errors"),
        ("save", "saved in"),
        ("stats", "did you mean status?"),
    ]:
        screen = terminal.type(line)
        assert screen.startswith(f"{line}\r\n") and words in screen and "\n" not in screen.replace("\r\n", "")
    estimate = robot.engine.estimate
    assert pose_in(terminal.type("pose"))[:2] == pytest.approx((estimate.x_m, estimate.y_m), abs=1e-3)


def test_set_pose_moves_the_robot_and_refuses_what_cannot_be_meant(robot, terminal):
    for line in ("set", "set pose 1 2", "set pose 1 nan 0", "set pose 0,5 1 0", "set pose 9 9 0", "set pose 1 1 90"):
        assert "error:" in terminal.type(line)
    assert pose_in(terminal.type("set pose -1 2 1.5 0.2")) == (-1, 2, 1.5, 0.2)


def test_a_reset_asks_first_and_keeps_a_copy(robot, terminal):
    before = robot.summary()
    for answer in ("no", "", "status"):
        terminal.type("reset map", CONFIRM_PROMPT)
        assert "unchanged" in terminal.type(answer)
    robot.store.kept_folder.parent.mkdir(exist_ok=True)
    robot.store.kept_folder.touch()  # so that no copy can be made
    terminal.type("reset map", CONFIRM_PROMPT)
    assert "nothing was changed" in terminal.type("yes")
    np.testing.assert_array_equal(robot.summary().mean, before.mean)
    robot.store.kept_folder.unlink()
    terminal.type("map reset", CONFIRM_PROMPT)
    assert "erased" in terminal.type("yes")
    assert np.ptp(robot.summary().mean) < 1e-9 if robot.summary().channels else True
    robot.stop()
    (copy,) = robot.store.kept_folder.iterdir()
    robot.engine.restore(decode(copy.read_bytes())[0])
    np.testing.assert_allclose(robot.engine.snapshot().summary().mean, before.mean)


def test_text_from_a_board_cannot_steer_the_terminal(robot, terminal):
    robot.link._counts["\x1b[2Jµ"] += 1
    assert r"\x1b[2J\xb5" in wait_for(lambda: "2J" in (screen := terminal.type("errors")) and screen, "the count")


def test_a_stuck_noisy_or_unplugged_terminal_never_stalls_the_loop_and_recovers(robot, terminal, monkeypatch):
    monkeypatch.setattr(console_ports, "WRITE_TIMEOUT_S", 0.05)

    def answers_again():
        terminal.port.write(b"\rpose\r")
        screen = bytearray()
        with contextlib.suppress(AssertionError):
            return wait_for(lambda: screen.extend(terminal.port.read()) or b"heading" in screen, "a pose", 0.5)

    wait_for(lambda: terminal.port.write(b"map\r" * 4) or terminal.console.counts, "the unread terminal to fill")
    robot.drive(1)
    wait_for(answers_again, "recovery from being stuck", timeout_s=5)
    terminal.port.write(np.random.default_rng(0).bytes(4000))
    robot.drive(1)
    wait_for(answers_again, "recovery from noise", timeout_s=5)
    terminal.port.unplug()
    wait_for(lambda: not terminal.console.status().ok, "the fault")
    robot.drive(1)
    terminal.port.plug()
    wait_for(answers_again, "recovery from unplugging", timeout_s=5)
    assert robot.engine.estimate.time_s == pytest.approx(robot.time_s)


def test_the_shell_gives_the_same_even_from_a_folder_too_deep_for_a_socket(robot, tmp_path, capsys, monkeypatch):
    folder = tmp_path / ("deep" * 30)
    folder.mkdir()
    command = ["console", "--state", str(folder)]
    assert main([*command, "pose"]) == 1 and "no service is running" in capsys.readouterr().err
    with contextlib.closing(SocketConsole(folder / SOCKET_NAME, lambda: Console(robot.loop, Journal()))):
        assert os.stat(folder / SOCKET_NAME).st_mode & 0o007 == 0
        assert main([*command, "set", "pose", "-1", "2", "-0.5"]) == 0
        assert pose_in(capsys.readouterr().out)[:3] == (-1, 2, -0.5)
        assert main([*command, "nonsense"]) == 1
        monkeypatch.setattr(sys, "stdin", io.StringIO("reset map\r\nno\r\nmap\r\nquit\r\nhelp\r\n"))
        assert main(command) == 0
        printed = capsys.readouterr().out
        assert "unchanged" in printed and "temp mean" in printed and "this list" not in printed
