"""Fixes from a host: the clocks, the Python API and standard input."""

import io
import math
import socket
import sys
import time
import types

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fieldslap.cli import main
from hostlink.formats.tables.cells import AmbiguousCell, BadCell
from hostlink.link.host.fixes import TAKEN, ClockOffset, FixSender
from hostlink.link.host.send_fixes import FixLines
from hostlink.link.robot import server
from hostlink.model.errors import InputError, RunError
from tests.hostlink.link.support import Relay, Robot, wait_for


@pytest.fixture
def robot(tmp_path):
    with Robot(tmp_path / "state") as robot:
        yield robot


def set_robot_clock(monkeypatch, ahead_s):
    clock = types.SimpleNamespace(**{**vars(time), "monotonic": lambda: time.monotonic() + ahead_s})
    monkeypatch.setattr(server, "time", clock)


@given(st.floats(-1e6, 1e6), st.lists(st.tuples(st.floats(0, 2), st.floats(0, 2)), min_size=1, max_size=20))
def test_the_offset_is_within_its_stated_error_which_is_half_the_best_round_trip(offset_s, delays_s):
    clock = ClockOffset()
    for sent_s, (out_s, back_s) in enumerate(delays_s):
        clock.add(sent_s, sent_s + out_s + offset_s, sent_s + out_s + back_s)
    assert clock.best.error_s == pytest.approx(min(map(sum, delays_s)) / 2, abs=1e-9)
    assert abs(clock.best.offset_s - offset_s) <= clock.best.error_s + 1e-8


def test_the_offset_follows_a_laptop_that_has_slept():
    clock = ClockOffset()
    clock.add(0.0, 50.0005, 0.001)
    clock.add(1.0, 651.02, 1.04)
    assert clock.best.offset_s == pytest.approx(650)


def test_a_fix_lands_on_the_robots_clock_before_and_after_a_reboot(tmp_path, monkeypatch):
    with Relay(None) as relay, FixSender(relay.address, timeout_s=0) as sender:
        for ahead_s in (5000.0, -40.0):
            wait_for(lambda: not sender.connected)
            assert not sender.send(0, 0, 1)
            set_robot_clock(monkeypatch, ahead_s)
            with Robot(tmp_path / "state") as robot:
                relay.target = robot.address
                wait_for(lambda: sender.connected and sender.clock_error_s < 0.1)
                assert sender.clock_offset_s == pytest.approx(ahead_s, abs=0.1)
                before_s = time.monotonic()
                assert sender.send(1.5, -2.0, 0.05, time_s=time.time() - 0.3)
                after_s = time.monotonic()
                (fix,) = wait_for(robot.link.take_fixes)
            assert (fix.x_m, fix.y_m, fix.sigma_m) == (1.5, -2.0, 0.05)
            assert before_s - 0.1 <= fix.time_s - ahead_s + 0.3 <= after_s + 0.1
    assert sender.counts["not sent: the link was down"] == 2 and sender.counts.total() == 4


def test_every_fix_is_accounted_for(robot):
    with FixSender(robot.address, timeout_s=60) as sender:
        assert sender.send(1, 2, 0.1) and not sender.send(1, 2, 0.1, time.time() - 3)
        for bad in ((math.nan, 0, 1), (0, math.inf, 1), (0, 0, 0), (0, 0, 1, math.nan)):
            with pytest.raises(InputError):
                sender.send(*bad)
    assert sender.counts == {TAKEN: 1, "not sent: too old, or from the future": 1}
    assert not sender.send(1, 2, 0.1)


def test_a_robot_that_takes_no_fixes_keeps_only_so_many(robot, monkeypatch):
    monkeypatch.setattr(server, "MAX_QUEUED_FIXES", 5)
    with FixSender(robot.address, timeout_s=60) as sender:
        for number in range(20):
            sender.send(number, 0, 1)
    assert [fix.x_m for fix in robot.link.take_fixes()] == [0, 1, 2, 3, 4]
    assert sender.counts == {TAKEN: 5, "refused by the robot: too old, or too many": 15}


def test_a_robot_that_is_off_is_an_error_that_says_so():
    with socket.socket() as off, pytest.raises(RunError, match=r"127\.0\.0\.1:\d+: (cannot connect|no answer)"):
        off.bind(("127.0.0.1", 0))
        FixSender(f"127.0.0.1:{off.getsockname()[1]}", timeout_s=0.3)


def send_fixes(monkeypatch, robot, data, *words):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    code = main(["send-fixes", robot.address, *words])
    return code, [(fix.x_m, fix.y_m, fix.sigma_m) for fix in robot.link.take_fixes()]


@pytest.mark.parametrize(
    "data",
    [
        b"1.5 -2 0.05\n",
        b"# from the camera\r\n\r\n1.5, -2",
        "y (m);x (m);sigma\r\n-2;1,5;0,05\r\n".encode("utf-16"),
        '\ufeff"X","Y","quality"\n"1.5","-2",good\n'.encode(),
    ],
)
def test_lines_are_read_as_people_write_them(robot, monkeypatch, data):
    assert send_fixes(monkeypatch, robot, data, "--sigma", "0.05") == (0, [(1.5, -2.0, 0.05)])


def test_bad_lines_are_skipped_counted_and_named(robot, monkeypatch, capsys, caplog):
    data = b"1 2 nan\n12.5 1 2 0.1\n" + b"9" * 100_000 + b"\n1 2\n3 4 0.5\n"
    assert send_fixes(monkeypatch, robot, data) == (0, [(3.0, 4.0, 0.5)])
    assert "4 bad lines" in capsys.readouterr().out and "line 2: t is" in caplog.text
    assert send_fixes(monkeypatch, robot, b"1 2\n") == (2, [])
    assert "line 1: no sigma" in capsys.readouterr().err.splitlines()[-1]


def test_fixes_that_did_not_reach_the_robot_fail_the_command(robot, monkeypatch, capsys):
    monkeypatch.setattr(server, "MAX_QUEUED_FIXES", 1)
    assert send_fixes(monkeypatch, robot, b"1 2 0.5\n3 4 0.5\n") == (1, [(1.0, 2.0, 0.5)])
    assert "1 of 2 fixes" in capsys.readouterr().err


def test_a_lines_time_is_its_own_or_its_arrival_less_the_latency():
    before_s = time.time()
    assert before_s <= FixLines(None, 0.5).parse("1 2 3")[3] + 0.5 <= time.time()
    assert FixLines(None, 0.5).parse(f"{(now_s := time.time())} 1 2 3") == (1, 2, 3, now_s)


@given(st.lists(st.text('0123456789.,;-e \txyt:#"', max_size=20), max_size=8))
def test_any_line_gives_a_finite_fix_or_a_cause(lines):
    parser = FixLines(0.1, 0.0)
    for line in lines:
        try:
            assert all(map(math.isfinite, parser.parse(line) or ()))
        except (BadCell, AmbiguousCell) as error:
            assert str(error)
